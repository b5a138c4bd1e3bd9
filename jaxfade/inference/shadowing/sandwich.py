"""The error of a fit to single readings above a floor, under the fitted correlation."""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from jaxfade.inference.shadowing.survey import Spread, invert, lags
from jaxfade.inference.shadowing.trend import Points, Trend
from jaxfade.inference.vecchia import shuffled

_SAMPLED_ROWS = 1000


def _information(cut: np.ndarray, logged: bool) -> tuple[np.ndarray, ...]:
    """That of one standard normal reading above `cut`: on its mean, mixed, and on its log scale."""
    density, above = np.exp(-(cut**2) / 2) / np.sqrt(2 * np.pi), ndtr(-cut)
    if logged:
        shift = density * (cut + density / ndtr(cut))
        return above + shift, density + cut * shift, 2 * above + cut * density + cut**2 * shift
    hazard = density / above
    shift = hazard * (cut - hazard)
    return 1 + shift, hazard + cut * shift, 2 + cut * hazard + cut**2 * shift


def sandwich_variances(
    points: Points, weights: np.ndarray, trend: Trend, spread: Spread, level: float, logged: bool
) -> Float[np.ndarray, " p+1"]:
    """Those of the trend's parameters and of the logarithm of the total deviation.

    The two scores of a reading are taken to correlate with another's by rho and rho^2. That is
    exact without a floor, and a floor only weakens it.
    """
    total = spread.signal + spread.noise
    cut = np.clip((level - trend.at(points)) / total**0.5, -8, 6)
    on_mean, mixed, on_scale = _information(cut, logged)
    slopes = trend.slopes(points) * np.sqrt(on_mean / total)[:, None]
    rest = np.sqrt(np.maximum(on_scale - mixed**2 / on_mean, 0))
    roots = np.column_stack([slopes, mixed / on_mean**0.5]), np.column_stack([0 * slopes, rest])
    inverse = invert(np.sum([root.T * weights @ root for root in roots], axis=0))
    unknown = np.isinf(inverse)

    some = shuffled(len(points))[:_SAMPLED_ROWS]
    rho = spread.signal / total * np.exp(-lags(points[some], points[some], spread.length))
    np.fill_diagonal(rho, 0)
    variances = np.where(unknown.diagonal(), np.inf, 0)
    for power, root in enumerate(roots, 1):
        pulls = weights[:, None] * root @ np.where(unknown, 0, inverse)
        shared = np.sum(rho**power @ pulls[some] * pulls[some], axis=0)
        variances += np.sum(pulls**2, axis=0) + shared * (len(points) / len(some)) ** 2
    return np.maximum(variances, 0)
