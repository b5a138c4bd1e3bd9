import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxfade as jf
from tests.helpers import close
from tests.metrics import references

CHANNELS = np.random.default_rng(0).normal(size=(6, 3, 5, 2)) @ [1, 1j]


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


def test_a_long_outage_curve_keeps_its_shape_and_does_not_trip_debug_nans():
    values, limits = CHANNELS.real, np.linspace(-1, 2, 40)
    with jax.debug_nans(True):
        curve, bins = jf.outage(values, limits.reshape(2, 20)), jf.histogram(values, limits[:8])
    close(curve, np.mean(values.reshape(-1, 1) < limits, 0).reshape(2, 20), 1e-7)
    close(bins, np.diff(curve)[0, :7], 1e-7)


# One shape for each way of factorising: written out, QR, and Cholesky with its guard.
@pytest.mark.parametrize(("m", "n", "count"), [(4, 4, 100), (6, 14, 20), (24, 24, 5)])
def test_capacities_are_as_accurate_as_an_svd_from_minus_to_plus_100_db(m, n, count):
    exact = references.hard_channels(m, n, count)
    rounded = exact.astype(np.complex64)
    true_gains, svd_gains = references.gains(exact), references.gains(rounded)
    for snr in 10.0 ** np.arange(-10, 11):
        for metric, reference, share in (
            (jf.capacity, references.equal_power, snr / n),
            (jf.water_filling_capacity, references.water_filling, snr),
        ):
            right = reference(true_gains, share)
            ours, svd = np.asarray(metric(rounded, snr)), reference(svd_gains, share)
            # Both errors are random, so the worst of each kind of channel is compared.
            worst, allowed = (abs(x / right - 1).max(-1) for x in (ours, svd))
            assert np.all(worst < 2e-6 + 4 * allowed), (snr, metric, worst, allowed)


def test_a_curve_in_decibels_and_raw_path_gains():
    levels, gains = np.arange(-20, 50, 10), references.gains(CHANNELS[0])
    right = references.equal_power(gains, 10 ** (levels[:, None] / 10) / 5)
    close(jf.capacity(1e-11 * CHANNELS[0], snr_db=levels + 220), right, rtol=1e-5)
    over_snrs = jax.vmap(lambda level: jf.capacity(CHANNELS[0], snr_db=level))
    close(jax.jit(over_snrs)(levels), right, rtol=1e-5)


def test_rounding_is_no_mode_but_a_weak_antenna_is():
    wave = np.exp(1j * np.outer([0.7, 1.1], np.arange(64)))
    close(jf.water_filling_capacity(np.outer(*wave), 1e12), np.log2(1 + 1e12 * 64**2), rtol=1e-6)
    gains = np.array([1, 1e-14])
    right = references.water_filling(gains, 1e16)
    close(jf.water_filling_capacity(np.diag(gains**0.5), 1e16), right, rtol=1e-6)


@pytest.mark.parametrize("metric", [jf.capacity, jf.water_filling_capacity])
def test_a_wrong_traced_value_gives_nan(metric):
    channels = np.stack([CHANNELS[0], CHANNELS[0] * [1, 1, 1, 1, np.nan], *CHANNELS[2:]])
    rates = jax.jit(metric)(channels, np.array([-1.0, 1, np.nan, 1, 1, 1]))
    assert np.isnan(rates).tolist() == [True] * 3 + [False] * 3


@pytest.mark.parametrize(
    ("given", "advice"),
    [
        ({"snr": [0, 10, 20]}, "as snr_db="),
        ({"snr": jnp.array([5.0, 10, 15])}, "as snr_db="),
        ({"snr_db": [1, 10, 100]}, "as snr="),
    ],
)
def test_a_sweep_in_the_other_unit_is_queried(given, advice):
    for metric in (jf.capacity, jf.water_filling_capacity):
        with pytest.warns(jf.JaxfadeWarning, match=advice):
            metric(np.eye(2), **given)


def test_plausible_snrs_pass_and_impossible_ones_are_refused():
    for snr in ([1, 10, 100], [0, 0.5, 1], [1, 2, 3], [10, 10, 10], [0, 1, 10]):
        close(jf.capacity(np.eye(2), snr), 2 * np.log2(1 + np.array(snr) / 2), rtol=1e-6)
    with pytest.raises(ValueError, match="For decibels, pass snr_db"):
        jf.capacity(np.eye(2), [-10, 0, 10])
    with pytest.raises(ValueError, match="For a linear ratio, pass snr"):
        jf.capacity(np.eye(2), snr_db=1000)
    for given in ({}, {"snr": 1, "snr_db": 0}):
        with pytest.raises(TypeError, match="snr or snr_db"):
            jf.capacity(np.eye(2), **given)
