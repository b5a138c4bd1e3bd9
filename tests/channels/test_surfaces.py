"""Links through a surface, against explicit products and closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import jaxfade as jf
from tests.helpers import close, key, sigmas


def normal(*shape):
    return np.random.default_rng(shape).normal(size=(*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize(("receive", "transmit"), [(2, 3), (4, 1)])
def test_subcarriers_share_the_phases_of_their_realisation(receive, transmit):
    outgoing, incoming = normal(2, 7, receive, 5), normal(7, 5, transmit)
    phases, direct = normal(2, 1, 5).real, normal(receive, transmit)
    expected = outgoing @ (np.exp(1j * phases)[..., None] * np.eye(5)) @ incoming + direct
    close(jf.cascade(outgoing, phases, incoming, direct), expected, 1e-5)


def test_a_vector_is_one_antenna():
    outgoing, phases, incoming = normal(5), normal(3, 5).real, normal(5, 2)
    close(jf.cascade(outgoing, phases, incoming), (outgoing * np.exp(1j * phases)) @ incoming, 1e-5)
    close(jf.cascade(incoming.T, phases, outgoing), jf.cascade(outgoing, phases, incoming), 1e-5)


def test_one_study_gives_the_closed_forms():
    grid = jf.Grid((8, 8), 0.25)
    matrix = np.asarray(jf.correlation_matrix(jf.Isotropic(), grid)).real.astype(float)
    moments = np.pi / 4 * scipy.special.hyp2f1(-0.5, -0.5, 1, np.minimum(matrix**2, 1))
    close([np.sum(matrix**2), np.sum(moments**2)], [224.531, 2603.212], 2e-3)

    def powers(draw):
        a, b, free, other = (draw[name].ravel() for name in ("a", "b", "free", "other"))
        choices = jnp.stack([jnp.zeros(64), jnp.angle(free), -jnp.angle(a * b)])
        independent = jf.cascade(free, -jnp.angle(free * other), other)
        return abs(jnp.append(jf.cascade(a, choices, b), independent)) ** 2

    hop, white = jf.fading(grid), jf.Noise((64,))
    result = jf.monte_carlo(
        key(), {"a": hop, "b": hop, "free": white, "other": white}, powers, 20_000
    )
    expected = np.array([224.531, 64, 2603.212, 2551.140])
    assert np.all(abs(result.mean - expected) < sigmas(4) * result.standard_error)
    assert np.all(result.standard_error < 0.012 * expected)
    # Hardening: 2551.140 / 64^2 is within 1% of its limit.
    mean, error = (np.asarray(x)[3] / 64**2 for x in (result.mean, result.standard_error))
    close(mean, np.pi**2 / 16, atol=sigmas(1) * error, rtol=0.01)


@pytest.mark.parametrize(
    ("shapes", "hint"),
    [
        ([(2, 5), (4,), (5, 3)], "must have shapes"),
        ([(9, 5), (5,), (9, 5)], "batch of single antennas"),
        ([(8, 8), (8, 8), (8, 8)], "flatten"),
        ([(6, 7, 2, 5), (6, 5), (6, 7, 5, 3)], "leading axes"),
        ([(2, 5), (5,), (5, 3), (3, 2)], r"direct .* \(2, 3\)"),
    ],
)
def test_shapes_that_do_not_fit_are_named(shapes, hint):
    with pytest.raises(ValueError, match=hint):
        jf.cascade(*map(np.ones, shapes))


def test_phases_are_real_radians():
    with pytest.warns(jf.JaxfadeWarning, match="degrees"):
        jf.cascade(np.ones(3), [0, 90, 180], np.ones(3))
    with pytest.raises(TypeError, match="phases must hold real"):
        jf.cascade(np.ones(3), jnp.ones(3, complex), np.ones(3))
