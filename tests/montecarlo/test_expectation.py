"""`expectation` against sums over `sample`, and against closed forms."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfade as jf
from jaxfade.extend.conformance import lowered_for_cuda
from tests.helpers import close, compilations, key, sigmas

ANTENNA = jf.Noise()


def power(h):
    return h.real**2 + h.imag**2


def mean_power(gain, count, **options):
    return jf.expectation(key(), ANTENNA, lambda h: power(gain * h), count, **options)


@pytest.mark.parametrize(
    "options", [{"chunk": 3}, {"chunk": 100, "mesh": "all"}], ids=["nested", "mesh"]
)
def test_it_is_the_mean_over_sample_and_so_is_its_gradient(options):
    options = options | ({"mesh": jf.device_mesh()} if "mesh" in options else {})
    expected = power(np.asarray(ANTENNA.sample(key(), (1001,)), complex)).mean()
    found = jax.jit(jax.value_and_grad(lambda gain: mean_power(gain, 1001, **options)))(3.0)
    close(found, [9 * expected, 6 * expected], rtol=1e-5)


def test_threads_cover_each_realisation_once_and_see_a_changed_number():
    scene, count = {"h": jf.Noise(8), "x": jf.Noise(real=True)}, 2**17 + 1

    def metric(drawn):
        return {"h": gain * drawn["h"], "positive": drawn["x"] > 0}

    gain, drawn = 1.0, jax.device_get(jf.Joint(scene).sample(key(), (count,)))
    expected = {"h": drawn["h"].astype(complex).mean(0), "positive": np.mean(drawn["x"] > 0)}
    chex.assert_trees_all_close(jf.expectation(key(), scene, metric, count), expected, atol=3e-7)
    with compilations() as seen:
        gain = 2.0
        close(jf.expectation(key(), scene, metric, count)["h"], 2 * expected["h"], atol=1e-6)
    assert not seen


def test_gradients_reach_the_field_under_vmap():
    def correlation(spacing):
        pair = jf.DenseField(jnp.array([[0.0], [spacing]]), jf.Isotropic())
        return jf.expectation(key(), pair, lambda h: (h[0] * h[1].conj()).real, 40_000)

    spacings = np.array([0.2, 0.4])
    values, slopes = np.asarray(jax.jit(jax.vmap(jax.value_and_grad(correlation)))(spacings))
    right = np.sinc(2 * spacings)
    slope = (np.cos(2 * np.pi * spacings) - right) / spacings
    # A draw is ((1 + c) a - (1 - c) b) / 2, with a and b the two modes' unit powers.
    misses = (values - right) / np.sqrt((1 + right**2) / 2), (slopes / slope - 1) * np.sqrt(2)
    close(misses, 0, atol=sigmas(4) / np.sqrt(40_000))


def test_memory_in_reverse_mode_does_not_grow_with_the_count():
    def scratch(count):
        gradient = jax.jit(jax.grad(lambda gain: mean_power(gain, count)))
        return gradient.lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert scratch(2**28) < 1.02 * scratch(2**24) < 2**23


def test_a_step_has_no_gradient_and_says_so():
    def outage(gain):
        return jf.expectation(key(), ANTENNA, lambda h: jf.outage(power(gain * h), 1.0), 10)

    with pytest.warns(jf.JaxfadeWarning, match="sigmoid"):
        jax.eval_shape(jax.grad(outage), 1.0)


def test_it_lowers_for_cuda():
    lowered_for_cuda(jax.grad(lambda gain: mean_power(gain, 10**8)), 1.0)
