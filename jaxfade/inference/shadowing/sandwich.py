"""The error of a fit to single readings above a floor, under the fitted correlation."""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from jaxfade.inference.shadowing.floor import Floor
from jaxfade.inference.shadowing.survey import Spread, invert, lags, orthonormal
from jaxfade.inference.shadowing.trend import Points, Trend
from jaxfade.inference.vecchia import shuffled

_SAMPLED_ROWS = 1000


def _information(
    points: Points, trend: Trend, spread: Spread, floor: Floor
) -> tuple[np.ndarray, ...]:
    """That of each reading, scaled to unit variance: on its mean, mixed, and on its log scale."""
    cut = np.clip((floor.level - trend.at(points)) / (spread.signal + spread.noise) ** 0.5, -8, 6)
    density, above = np.exp(-(cut**2) / 2) / np.sqrt(2 * np.pi), ndtr(-cut)
    if floor.lost.any():
        shift = density * (cut + density / ndtr(cut))
        return above + shift, density + cut * shift, 2 * above + cut * density + cut**2 * shift
    hazard = density / above
    shift = hazard * (cut - hazard)
    return 1 + shift, hazard + cut * shift, 2 + cut * hazard + cut**2 * shift


def _correlations(points: Points, spread: Spread) -> tuple[np.ndarray, np.ndarray, float]:
    """A sample of the rows, their correlations with one another, and the weight of each pair."""
    some, share = shuffled(len(points))[:_SAMPLED_ROWS], spread.signal / sum(spread[1:])
    rho = share * np.exp(-lags(points[some], points[some], spread.length))
    np.fill_diagonal(rho, 0)
    return some, rho, (len(points) / len(some)) ** 2


def absorbed_by(
    columns: np.ndarray,
    points: Points,
    weights: np.ndarray,
    trend: Trend,
    spread: Spread,
    floor: Floor,
) -> tuple[float, float]:
    """What a fit of these regressors takes from the shadowing, on average.

    That is the variance of the fit at a typical reading, as a share of the total; and twice the
    weighted log-likelihood that it gains, which for independent readings is the regressors' number.
    """
    worth = weights * _information(points, trend, spread, floor)[0]
    basis = orthonormal(columns * np.sqrt(worth)[:, None])[0]
    pulls = basis * np.sqrt(weights / len(points))[:, None]
    some, rho, weight = _correlations(points, spread)
    gain = np.sum(pulls**2) + weight * max(np.sum(rho @ pulls[some] * pulls[some]), 0)
    return float(gain / worth.sum()), float(gain)


def sandwich_variances(
    points: Points, weights: np.ndarray, trend: Trend, spread: Spread, floor: Floor
) -> Float[np.ndarray, " p+1"]:
    """Those of the trend's parameters and of the logarithm of the total deviation.

    The two scores of a reading are taken to correlate with another's by rho and rho^2. That is
    exact without a floor, and a floor only weakens it.
    """
    total = spread.signal + spread.noise
    on_mean, mixed, on_scale = _information(points, trend, spread, floor)
    slopes = trend.slopes(points) * np.sqrt(on_mean / total)[:, None]
    rest = np.sqrt(np.maximum(on_scale - mixed**2 / on_mean, 0))
    roots = np.column_stack([slopes, mixed / on_mean**0.5]), np.column_stack([0 * slopes, rest])
    inverse = invert(np.sum([root.T * weights @ root for root in roots], axis=0))
    unknown = np.isinf(inverse)

    some, rho, weight = _correlations(points, spread)
    variances = np.where(unknown.diagonal(), np.inf, 0)
    for power, root in enumerate(roots, 1):
        pulls = weights[:, None] * root @ np.where(unknown, 0, inverse)
        shared = np.sum(rho**power @ pulls[some] * pulls[some], axis=0)
        variances += np.sum(pulls**2, axis=0) + weight * shared
    return np.maximum(variances, 0)
