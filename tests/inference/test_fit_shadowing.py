import numpy as np
import pytest
import scipy.stats

import jaxfade as jf
from tests.helpers import close, pair_differences, shared, sigmas


def summary(fit, metres=1.0):
    return [fit.exponent, fit.sigma_db, fit.noise_db, fit.model.length * metres]


def test_the_powder_drive_test_in_any_unit_and_place():
    rows = np.loadtxt(shared("data/powder/honors.csv"), delimiter=",", skiprows=1)
    places, gains = rows[:, :2], rows[:, 2]
    fit = jf.fit_shadowing(places, gains, (0, 0))
    assert fit.converged
    close(summary(fit)[:3], [3.217, 4.94, 4.61], rtol=0.03)
    close(fit.model.length, 75.9, rtol=0.1)
    close(fit.log_likelihood, -15659.0, rtol=1e-3)
    close(summary(jf.fit_shadowing(places / 1000, gains), 1000), summary(fit), rtol=2e-3)
    close(summary(jf.fit_shadowing(places + 4.5e6, gains, (4.5e6, 4.5e6))), summary(fit), rtol=2e-3)
    with pytest.raises(ValueError, match="float32"):
        jf.fit_shadowing(np.float32(places + 4.5e6), gains, (4.5e6, 4.5e6))


def test_repeated_positions_give_the_exact_likelihood_and_its_errors():
    rng = np.random.default_rng(0)
    places = rng.uniform(20, 600, (200, 2))[rng.integers(0, 200, 400)]
    distances = np.linalg.norm(pair_differences(places), axis=-1)
    design = np.stack([np.ones(400), -10 * np.log10(np.hypot(*places.T))], -1)

    def covariance(sigma, noise, length):
        return sigma**2 * np.exp(-distances / length) + noise**2 * np.eye(400)

    gains = rng.multivariate_normal(design @ [-30, 3.0], covariance(6, 2, 50))
    fit = jf.fit_shadowing(places, gains)
    exponent, sigma, noise, length = map(float, summary(fit))
    matrix = covariance(sigma, noise, length)
    density = scipy.stats.multivariate_normal(design @ [fit.intercept_db, exponent], matrix)
    close(fit.log_likelihood, density.logpdf(gains), atol=0.01)

    inverse, shape = np.linalg.inv(matrix), np.exp(-distances / length)
    slopes = [2 * sigma * shape, 2 * noise * np.eye(400), sigma**2 * shape * distances / length**2]
    fisher = [[np.sum((inverse @ a) * (b @ inverse)) / 2 for a in slopes] for b in slopes]
    expected = np.sqrt(
        [*np.diag(np.linalg.inv(design.T @ inverse @ design)), *np.diag(np.linalg.inv(fisher))]
    )
    names = ["intercept_db", "exponent", "sigma_db", "noise_db", "length"]
    close([fit.standard_errors()[name] for name in names], expected, rtol=2e-3)
    assert np.all(abs(np.subtract(summary(fit), [3, 6, 2, 50])) < sigmas(4) * expected[1:])
