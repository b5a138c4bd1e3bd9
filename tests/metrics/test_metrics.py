import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.optimize
import scipy.special

import jaxfade as jf
from tests.helpers import assert_gradient, close, key, sigmas

CHANNELS = np.random.default_rng(0).normal(size=(6, 3, 5, 2)) @ [1, 1j]


def test_half_wavelength_lines_give_telatars_capacity():
    receive, transmit, snr = 4, 6, 10.0

    def integrand(x):
        extra = transmit - receive
        terms = [
            scipy.special.eval_genlaguerre(k, extra, x) ** 2 / scipy.special.poch(k + 1, extra)
            for k in range(receive)
        ]
        return np.log2(1 + snr / transmit * x) * sum(terms) * x**extra * np.exp(-x)

    expected = scipy.integrate.quad(integrand, 0, 100)[0]
    for kind in (jf.ExactPlaneWaves, jf.PlaneWaveSeries):
        link = jf.MimoChannel(kind(jf.Grid(receive, 0.5)), kind(jf.Grid(transmit, 0.5)))
        result = jf.monte_carlo(key(), link, lambda h: jf.capacity(h, snr), 20_000)
        assert abs(result.mean - expected) < sigmas(2) * result.standard_error


def test_capacity_is_a_log_determinant_even_for_a_singular_channel_at_high_snr():
    gram = CHANNELS @ CHANNELS.conj().swapaxes(1, 2)
    close(jf.capacity(CHANNELS, 7.0), np.log2(np.linalg.det(np.eye(3) + 1.4 * gram).real), 1e-5)
    close(jf.capacity(np.ones((32, 32)), 1e6), np.log2(1 + 32e6), rtol=1e-5)
    close(jf.capacity(np.eye(2), 8.0, transmit_antennas=8), 2.0, rtol=1e-6)


def test_water_filling_matches_a_root_finder():
    snrs = np.geomspace(1e-4, 100, len(CHANNELS))
    expected = []
    for channel, snr in zip(CHANNELS, snrs, strict=True):
        gains = np.linalg.svd(channel, compute_uv=False) ** 2
        level = scipy.optimize.brentq(
            lambda m, g=gains, s=snr: (m - 1 / g).clip(0).sum() - s, 0, 1e3
        )
        expected.append(np.log2((level * gains).clip(1)).sum())
    close(jax.jit(jax.vmap(jf.water_filling_capacity))(CHANNELS, snrs), expected, rtol=1e-5)
    assert jf.water_filling_capacity(np.zeros((2, 2)), 1.0) == 0


def test_gradients_match_finite_differences(x64):
    def total(parts):
        channel = CHANNELS[0] + parts[0] * CHANNELS[1] + 1j * parts[1] * CHANNELS[2]
        capacities = jf.capacity(channel, parts[2]) + jf.water_filling_capacity(channel, parts[2])
        return capacities + jf.effective_degrees_of_freedom(channel)

    assert_gradient(total, [0.3, -0.2, 0.4])


def test_effective_degrees_of_freedom():
    gains = np.linalg.svd(CHANNELS, compute_uv=False) ** 2
    expected = gains.sum(-1) ** 2 / (gains**2).sum(-1)
    close(jf.effective_degrees_of_freedom(1e-12 * CHANNELS.swapaxes(1, 2)), expected, rtol=1e-5)
    close(jf.effective_degrees_of_freedom(np.diag([2.0, 1, 1]), is_covariance=True), 16 / 6, 1e-6)


def test_histogram_and_outage_match_numpy_and_pass_nan_on():
    values, edges = CHANNELS.real, np.linspace(-1, 2, 8)
    close(jf.histogram(values, edges), np.histogram(values, edges)[0] / values.size, 1e-7)
    close(jf.outage(values, edges), [np.mean(values < edge) for edge in edges], 1e-7)
    for metric in (jf.histogram, jf.outage):
        assert np.isnan(metric(jnp.array([0.0, jnp.nan]), edges)).all()
