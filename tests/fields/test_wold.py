import jax
import numpy as np
import pytest
import scipy.stats

import jaxfade as jf
from benchmarks import francos
from tests.helpers import assert_covariance, close, key, sigmas

SHAPE = (4, 3)
MASK = np.arange(12).reshape(SHAPE) % 5 != 1


def stacked(samples):
    return np.concatenate([samples.real, samples.imag], axis=-1)


@pytest.mark.parametrize("slope", [(1, 0), (0, 1), (2, -3)])
def test_moments_match_the_definitions_and_the_samples(slope):
    taps, (alpha, beta) = [1, 0.5 - 0.3j, 0.2j], slope
    evanescent = jf.Evanescent(slope, 0.37, taps[1:], 3.0, 0.5)
    parts = [francos.coloured(), evanescent, jf.Harmonic(2 - 1j, (0.1, -0.3))]
    field = jf.WoldField(SHAPE, parts, mask=MASK)

    # Each point as a linear map of the two white noises, written out term by term.
    points = np.argwhere(MASK)
    plane, line = np.zeros((len(points), 8, 8), complex), np.zeros((len(points), 40), complex)
    for row, (n, m) in enumerate(points):
        for (k, j), tap in {(0, 0): 1, **parts[0].taps}.items():
            plane[row, n - k, m - j] = tap
        carrier = np.exp(2j * np.pi * 0.37 * (n * beta + m * alpha) / (alpha**2 + beta**2))
        line[row, n * alpha - m * beta - np.arange(3)] = carrier * np.array(taps)
    plane = plane.reshape(len(points), -1)
    mixing = np.hstack([plane, 2j * plane, 3**0.5 * line, 0.5**0.5 * 1j * line])
    expected = stacked(mixing.T).T @ stacked(mixing.T)
    mean = stacked((2 - 1j) * np.exp(2j * np.pi * points @ [0.1, -0.3]))

    close(field.stacked_covariance(), expected, atol=2e-5)
    close(field.stacked_mean(), mean, atol=1e-5)
    close(field.covariance(points[:, None] - points), mixing @ mixing.conj().T, atol=2e-5)
    samples = np.asarray(field.sample(key(), (20_000,)))
    assert_covariance(stacked(samples[:, MASK]) - mean, expected)
    density = scipy.stats.multivariate_normal(mean, expected).logpdf(stacked(samples[:3, MASK]))
    close(field.log_likelihood(np.where(MASK, samples[:3], np.nan)), density.sum(), rtol=1e-5)


def test_spectral_density_is_the_transform_of_the_covariance():
    field = jf.WoldField(SHAPE, [francos.coloured()])
    lags, frequencies = (
        jf.Grid((3, 3), 1).lags().reshape(-1, 2),
        np.array([[0.1, 0.3], [-0.4, 0.2]]),
    )
    expected = np.exp(-2j * np.pi * frequencies @ lags.T) @ np.asarray(field.covariance(lags))
    close(field.spectral_density(frequencies), expected, rtol=1e-5)


def test_one_realisation_gives_back_its_parameters_at_any_scale():
    def field(shift, scale=1.0):
        parts = [
            jf.MovingAverage({(0, 1): 0.4 - shift}, scale**2 * (1 + shift), scale**2 * 2),
            jf.Evanescent((1, 1), 0.1 + shift / 20, [], scale**2 * 4, scale**2),
            jf.Harmonic(scale * (2 + 1j - shift), (0.3 + shift / 10, -0.2)),
        ]
        return jf.WoldField((12, 10), parts)

    sample = field(0).sample(key())
    result = jf.fit_wold(field(0.2), sample)
    assert result.converged
    close(result.log_likelihood, result.model.log_likelihood(sample), atol=0.01)
    assert result.log_likelihood > field(0).log_likelihood(sample)
    trees = map(jax.tree.leaves, (result.model, field(0), result.bound().variance))
    for fitted, true, variance in zip(*trees, strict=True):
        assert np.all(abs(fitted - true) ** 2 < sigmas(12) ** 2 * (variance.real + variance.imag))
    raw = jf.fit_wold(field(0.2, 1e-6), 1e-6 * sample)
    for name, scale in [("components[2].amplitude", 1e-6), ("components[2].frequency", 1)]:
        close(raw.standard_errors()[name], scale * result.standard_errors()[name], rtol=0.02)
