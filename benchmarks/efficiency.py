"""The mean squared error of maximum-likelihood estimates over their Cramer-Rao bound.

Each estimate is compared with an efficient one from the same data: a step of Fisher's scoring from
the truth, whose variance is exactly the bound. Their difference has little Monte Carlo noise.
"""

from typing import NamedTuple

import jax
import numpy as np

import jaxfade as jf
from benchmarks.harness import row, table
from benchmarks.scenes import GRID, NOISE, snapshots


class Efficiency(NamedTuple):
    """The ratio with its standard error, and the estimates' rms distance over their scatter."""

    ratio: float
    error: float
    distance: float


def scoring_step(moments, truth, sizes, samples):
    """The efficient estimates' errors (trials, p) and variances, by central differences."""
    truth, kind = np.array(truth, float), np.result_type(samples, float)
    share, count = 1 if np.iscomplexobj(samples) else 0.5, samples.shape[1]
    mean, covariance = (np.asarray(x, kind) for x in moments(*truth))
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    shifts, slopes = [], []
    for step in np.diag(sizes) / 100:
        ends = zip(moments(*truth + step), moments(*truth - step), strict=True)
        shift, slope = ((np.asarray(a, kind) - np.asarray(b)) / (2 * step.sum()) for a, b in ends)
        shifts.append(whitening @ shift)
        slopes.append((whitening @ slope @ whitening.conj().T).ravel())
    shifts, slopes, white = np.array(shifts), np.array(slopes), (samples - mean) @ whitening.T
    excess = white.swapaxes(1, 2) @ white.conj() - count * np.eye(len(mean))
    scores = excess.reshape(len(white), -1) @ slopes.conj().T + 2 * white.sum(1) @ shifts.conj().T
    fisher = count * (slopes @ slopes.conj().T + 2 * shifts @ shifts.conj().T)
    inverse = np.linalg.inv(share * fisher.real)
    return (share * scores.real @ inverse).T, inverse.diagonal()


def compared(misses, efficient, variance, bound):
    misses = np.asarray(misses, float)
    ratios = (variance + misses**2 - efficient**2) / float(bound)
    distance = np.sqrt(np.mean((misses - efficient) ** 2) / variance)
    return Efficiency(ratios.mean(), ratios.std(ddof=1) / np.sqrt(len(ratios)), distance)


def fitted(fit, samples):
    fits = jax.device_get(jax.jit(lambda batch: jax.lax.map(fit, batch))(samples))
    assert fits.converged.mean() > 0.98
    return fits.model


def noisy(model, positions, power, noise):
    matrix = np.asarray(jf.correlation_matrix(model, positions))
    return np.zeros(len(matrix)), power * matrix + noise * np.eye(len(matrix))


def cluster(trials, times=1):
    """One cluster on an 8 x 8 array, from `times` x 100 snapshots at 13 dB."""

    def model(x, y, concentration):
        return jf.VonMisesFisher([x, y, np.sqrt(1 - x * x - y * y)], concentration)

    values, count = [0.259, 0.403, 40.0, 1.0, NOISE], 100 * times
    truth, start = model(*values[:3]), model(0.16, 0.25, 10.0)
    samples = snapshots(np.random.default_rng(0), truth, trials * count).reshape(trials, count, -1)
    found = fitted(lambda h: jf.fit_samples(start, GRID, h), samples)
    steps, variances = scoring_step(
        lambda *p: noisy(model(*p[:3]), GRID, *p[3:]), values, [0.2, 0.2, *values[2:]], samples
    )
    bound = jf.cramer_rao(truth, GRID, count, noise=NOISE).variance
    across = found.direction[:, 0] - values[0], steps[0], variances[0], bound.direction[0]
    width = found.concentration - values[2], steps[2], variances[2], bound.concentration
    return {"direction, x": compared(*across), "concentration": compared(*width)}


def shadowing(trials, times=1):
    """A shadowing length of 20 m, from `times` x 60 maps at 50 places."""
    rng, values, count = np.random.default_rng(1), [20.0, 1.0, 0.2], 60 * times
    places, truth = rng.uniform(0, 100, (50, 2)), jf.Exponential(20.0)
    samples = np.sqrt(2) * snapshots(rng, truth, trials * count, 0.2, places).real
    samples = samples.reshape(trials, count, -1)
    found = fitted(lambda h: jf.fit_samples(jf.Exponential(10.0), places, h), samples)
    steps, variances = scoring_step(
        lambda length, *p: noisy(jf.Exponential(length), places, *p), values, values, samples
    )
    bound = jf.cramer_rao(truth, places, count, noise=0.2).variance.length
    return {"shadowing length": compared(found.length - 20, steps[0], variances[0], bound)}


def harmonic(trials, times=1):
    """A harmonic in coloured noise, from `times` realisations of 10 x 8."""

    def field(omega, nu, real, imaginary, tap_real, tap_imaginary, *variances):
        noise = jf.MovingAverage({(0, 1): tap_real + 1j * tap_imaginary}, *variances)
        return jf.WoldField((10, 8), [jf.Harmonic(real + 1j * imaginary, (omega, nu)), noise])

    def moments(*values):
        return field(*values).stacked_mean(), field(*values).stacked_covariance()

    values = [0.12, 0.3, 2.0, 1.0, 0.0, 0.4, 1.0, 2.0]
    truth, start = field(*values), field(0.13, 0.3, 2.0, 1.0, 0.0, 0.0, 1.0, 2.0)
    mean, covariance = (np.asarray(x, float) for x in moments(*values))
    white = np.random.default_rng(2).standard_normal((trials, times, len(mean)))
    stacked = mean + white @ np.linalg.cholesky(covariance).T
    samples = (stacked[..., :80] + 1j * stacked[..., 80:]).reshape(trials, times, 10, 8)
    found = fitted(lambda y: jf.fit_wold(start, y), samples).components[0].frequency[:, 0]
    steps, variances = scoring_step(moments, values, [0.02, 0.02, *[1] * 6], stacked)
    bound = jf.cramer_rao(truth, snapshots=times).variance.components[0].frequency[0]
    return {"harmonic's frequency": compared(found - 0.12, steps[0], variances[0], bound)}


STUDIES = [cluster, shadowing, harmonic]


def main(trials=500):
    columns = "mean squared error / bound", "its standard error"
    table(f"Efficiency over {trials} trials", "estimate", *columns)
    for study in STUDIES:
        for name, found in study(trials).items():
            row(name, f"{found.ratio:.3f}", f"{found.error:.3f}")
