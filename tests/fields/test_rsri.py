import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfade as jf
from tests.helpers import assert_covariance, close, key

# The first two straddle the seam at angle pi.
PLACES = np.array([2.0, 2.5, 1.0, 7.0, 0.3]) * np.exp(1j * np.array([3.1, -3.1, 0.0, 1.0, -2.0]))


def xy(places):
    return np.stack([places.real, places.imag], -1)


def angle_and_ratio(places):
    quotient = places[:, None] / places
    return abs(np.angle(quotient)), np.minimum(abs(quotient), 1 / abs(quotient))


def closed_form(angle, ratio):
    """The transform of exp(-u) 2^-(m + 1): a Lorentzian times a Poisson kernel."""
    return (1 / (2 - np.exp(1j * angle))).real / (1 + np.log(ratio) ** 2)


def paper(angle, ratio):
    return np.sinc(angle / np.pi) * np.sinc(np.log(ratio) / np.pi)


@pytest.mark.parametrize("moved", [PLACES, PLACES * np.exp(2j), PLACES * 300, PLACES.conj()])
def test_covariance_survives_rotation_scaling_and_reflection(moved):
    origin = np.array([4_500_000.0, -20.0])
    field = jf.RsriField.from_density(
        xy(moved) + origin,
        lambda u, m: jnp.exp(-u) / 2 ** (m + 1),
        max_radial_frequency=14,
        max_angular_frequency=18,
        transmitter=origin,
    )
    expected, points = closed_form(*angle_and_ratio(PLACES)), xy(moved) + origin
    close(field.covariance_between(points[:, None], points), expected, atol=2e-5)
    h = field.sample(key(), (8000,))
    assert_covariance(h, expected)
    close(field.sample_at(key(), points[::-1], (2,)), h[:2, ::-1], atol=1e-5)


def test_the_papers_example_is_offered_in_a_half_plane_only():
    places = np.array([1.0, 3.0, 40.0, 2.0]) * np.exp(1j * np.array([2.0, 3.0, -2.5, 2 - np.pi]))
    field = jf.RsriField.rectangular(xy(places))
    assert_covariance(field.sample(key(), (20_000,)), paper(*angle_and_ratio(places)))
    close(
        field.covariance_function(*angle_and_ratio(places)), paper(*angle_and_ratio(places)), 1e-5
    )
    for refused in [
        lambda: jf.RsriField.rectangular(xy(PLACES)),
        lambda: field.sample_at(key(), [1.0, 0.5]),
        lambda: jf.RsriField(xy(PLACES), 1.0, 0.5, 1.0),
    ]:
        with pytest.raises(ValueError, match="half-plane"):
            refused()
    assert np.isnan(jax.jit(field.sample_at)(key(), np.array([1.0, 0.5])))


def test_the_check_finds_the_flaw_in_the_papers_example():
    verdict = jf.check_rsri_covariance(paper)
    assert not verdict
    close(verdict.smallest_eigenvalue, -0.048, atol=1e-3)
    assert jf.check_rsri_covariance(paper, half_plane=True)
    assert jf.check_rsri_covariance(closed_form)
    assert not jf.check_rsri_covariance(lambda angle, ratio: 1.0 * (ratio > 0.5), half_plane=True)


def test_the_origin_is_refused():
    with pytest.raises(ValueError, match="transmitter's own place"):
        jf.RsriField([[1.0, 2.0]], 1.0, 1, 1.0, transmitter=(1, 2))
