import numpy as np
import pytest
import scipy.stats

import jaxfade as jf
from tests import helpers
from tests.helpers import assert_gradient, close, pair_differences, unit

RNG = np.random.default_rng(0)
POSITIONS, SAMPLES, MEAN = RNG.normal(size=(6, 3)), RNG.normal(size=(9, 6, 2)) @ [1, 1j], unit(1, 2)


def test_likelihood_matches_scipy_for_complex_real_masked_and_tiny_data():
    matrix = 2 * helpers.cluster(MEAN, 4.0, pair_differences(POSITIONS)) + 0.3 * np.eye(6)
    stacked = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]) / 2
    density = scipy.stats.multivariate_normal
    expected = density(cov=stacked).logpdf(np.hstack([SAMPLES.real, SAMPLES.imag])).sum()
    model = jf.VonMisesFisher(MEAN, 4.0)
    close(jf.log_likelihood(model, POSITIONS, SAMPLES, power=2, noise=0.3), expected, rtol=1e-5)
    tiny = jf.log_likelihood(model, POSITIONS, 1e-9 * SAMPLES, power=2e-18, noise=0.3e-18)
    close(tiny, expected - SAMPLES.size * np.log(1e-18), rtol=1e-5)
    mask = np.arange(6) != 2
    real = np.where(mask, SAMPLES.real, np.nan)
    expected = density(cov=matrix.real[mask][:, mask]).logpdf(real[:, mask]).sum()
    close(
        jf.log_likelihood(model, POSITIONS, real, power=2, noise=0.3, mask=mask), expected, 0, 1e-5
    )


def test_gradients_match_finite_differences(x64):
    def total(p):
        model, samples = jf.VonMisesFisher(p[:3], p[3]), SAMPLES * (1 + 1j * p[4]) + p[4]
        return jf.log_likelihood(model, POSITIONS * p[5], samples, power=p[6], noise=p[7])

    assert_gradient(total, [*MEAN, 4.0, 0.2, 0.7, 2.0, 0.3])


def test_a_singular_covariance_gets_a_message():
    with pytest.raises(ValueError, match="singular"):
        jf.log_likelihood(jf.Isotropic(), jf.Grid(6, 0.01), SAMPLES)


@pytest.mark.parametrize("mask", [None, np.array([[0, 1], [1, 1], [1, 1]], bool)])
def test_empirical_correlation_matches_a_sum_over_pairs(mask):
    grid = jf.Grid((3, 2), (0.5, 0.3))
    kept = np.ones(6, bool) if mask is None else mask.ravel()
    estimate = jf.empirical_correlation(
        np.where(kept, SAMPLES, np.nan).reshape(9, 3, 2), grid, mask=mask
    )
    matrix = (SAMPLES.T @ SAMPLES.conj() / 9)[kept][:, kept]
    differences = pair_differences(grid.positions()[kept])
    matches = [np.isclose(differences, lag).all(-1) for lag in estimate.lags.reshape(-1, 2)]
    close(estimate.values.ravel(), [matrix[match].mean() for match in matches], atol=1e-5)
    close(estimate.pairs.ravel(), [match.sum() for match in matches])
    assert estimate.pairs.sum() == kept.sum() ** 2
