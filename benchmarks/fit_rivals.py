"""Two searches for three clusters in NumPy float64, with analytic derivatives and one BLAS thread.

Each stops as soon as it reaches a given log-likelihood, and makes no check of its model.
"""

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.linalg import lapack
from threadpoolctl import ThreadpoolController

import jaxfade as jf
from benchmarks.scenes import GRID

LAGS = GRID.lags().reshape(-1, 2)
SQUARES = 4 * np.pi**2 * (LAGS**2).sum(1, keepdims=True)
CELLS = np.indices(GRID.shape).reshape(2, -1)
INDEX = np.ravel_multi_index(CELLS[:, :, None] - CELLS[:, None] + 7, (15, 15))
# Sums a matrix over the pairs of antennas that share a lag.
BY_LAG = scipy.sparse.csr_array((np.ones(INDEX.size), (INDEX.ravel(), np.arange(INDEX.size))))
AT_ZERO = 1.0 * (SQUARES == 0)
# The data is far more sensitive to a radian than to a neper; `fit_samples` evens that out too.
SCALES = np.repeat([1 / 6, 1], [6, 7])
POOLS = ThreadpoolController()


def first_guess(start):
    """Zeniths, azimuths, and the logarithms of concentrations, powers and noise."""
    angles = np.transpose([jf.angles(part.direction) for part in start.components])
    sizes = [[part.concentration for part in start.components], 0.8 * start.weights, [0.2]]
    return np.concatenate([angles.ravel(), np.log(np.concatenate(sizes))]).astype(float) / SCALES


def evaluated(scaled, sample):
    """The loss an antenna, its gradient, C^-1, and the derivatives of C at each lag."""
    x = scaled * SCALES
    (a, power), noise = np.exp(x[6:12]).reshape(2, 3), np.exp(x[12])
    turn, tilt = np.exp(1j * x[3:6]), np.exp(1j * x[:3])
    # The lags lie in the x-y plane, so a direction counts as x + i y.
    towards = (LAGS[:, :1] + 1j * LAGS[:, 1:]) * turn.conj()
    s = np.sqrt(a**2 - SQUARES + 4j * np.pi * a * towards.real * tilt.imag)
    rising, falling = np.exp(s - a), np.exp(-s - a)
    scale = power * a / (s * -np.expm1(-2 * a))
    parts = scale * (rising - falling)
    lower = lapack.zpotrf((parts.sum(1) + noise * AT_ZERO[:, 0])[INDEX], lower=1)[0]
    inverse = lapack.zpotri(lower, lower=1)[0]
    inverse += np.tril(inverse, -1).conj().T
    solved = inverse @ sample
    by_square = (scale * (rising + falling) - parts / s) / (2 * s)
    by_along = 4j * np.pi * a * by_square
    by_log_a = by_square * (s**2 + a**2 + SQUARES) + parts * (1 - a / np.tanh(a))
    turns = by_along * towards.real * tilt.real, by_along * towards.imag * tilt.imag
    slopes = np.hstack([*turns, by_log_a, parts, noise * AT_ZERO]) * SCALES
    gradient = (BY_LAG @ (inverse - solved @ inverse).conj().ravel() @ slopes).real
    value = 2 * np.log(lower.diagonal().real).sum() + np.trace(solved).real
    return value / 64 + np.log(np.pi), gradient / 64, inverse, slopes


@POOLS.wrap(limits=1)
def scipy_fit(first, samples, target):
    """L-BFGS-B, with as long a memory as `fit_samples` has."""
    sample = samples.T @ samples.conj() / len(samples)

    def stop(intermediate_result):
        if -intermediate_result.fun * samples.size >= target:
            raise StopIteration

    settings = {"method": "L-BFGS-B", "callback": stop, "tol": 1e-12, "options": {"maxcor": 20}}
    found = scipy.optimize.minimize(lambda x: evaluated(x, sample)[:2], first, jac=True, **settings)
    return -found.fun * samples.size


@POOLS.wrap(limits=1)
def scoring_fit(first, samples, target):
    """Fisher's scoring with Marquardt's damping, the usual method of array processing."""
    sample = samples.T @ samples.conj() / len(samples)
    x, damping, best = first, 0.03, evaluated(first, sample)
    for _ in range(200):
        value, gradient, inverse, slopes = best
        if -value * samples.size >= target:
            break
        products = (slopes.T[:, INDEX].reshape(-1, 64) @ inverse).reshape(13, 64, 64)
        fisher = (products.reshape(13, -1) @ products.swapaxes(1, 2).reshape(13, -1).T).real / 64
        while damping < 1e6:
            step = np.linalg.solve(fisher + damping * np.eye(13), gradient)
            step /= max(np.abs(step).max(), 1)
            trial = evaluated(x - step, sample)
            if trial[0] < value:
                x, best, damping = x - step, trial, damping / 5
                break
            damping *= 10
    return -best[0] * samples.size
