"""What the estimators take and give."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy.spatial
from jaxtyping import Float, Int

from jaxfade.inference.findings import Finding
from jaxfade.inference.shadowing.descent import Descent
from jaxfade.inference.shadowing.trend import Points, Trend
from jaxfade.inference.vecchia import Block, conditioning_blocks

# In lengths. The correlation there is below the rounding of float64.
_FARTHEST = 37.0
# In extents of the readings.
SHORTEST, LONGEST = 1e-7, 10.0


def lags(first: Points, second: Points, length: float) -> Float[np.ndarray, "m n"]:
    """Distances in lengths. The cap keeps clear of subnormal numbers, which are very slow."""
    distances = scipy.spatial.distance.cdist(first / length, second / length)
    return np.minimum(distances, _FARTHEST, out=distances)


class Survey(NamedTuple):
    """Readings by place. `place` gives each row's index in `points`, `means` and `repeats`."""

    gains: Float[np.ndarray, " rows"]
    place: Int[np.ndarray, " rows"]
    points: Points
    means: Float[np.ndarray, " n"]
    repeats: Int[np.ndarray, " n"]
    blocks: list[Block]

    @classmethod
    def of(cls, positions: Float[np.ndarray, "rows d"], gains: np.ndarray) -> Self:
        _, first, place = np.unique(positions, axis=0, return_index=True, return_inverse=True)
        # The order of first appearance, unlike sorted order, does not depend on the unit or origin.
        first, place = np.unique(first[place.ravel()], return_inverse=True)
        points, repeats = positions[first], np.bincount(place)
        means = np.bincount(place, gains) / repeats
        return cls(gains, place, points, means, repeats, conditioning_blocks(points))

    def averaged(self) -> Self:
        """One reading a place: the mean."""
        ones = np.ones_like(self.repeats)
        return self._replace(gains=self.means, place=np.arange(len(ones)), repeats=ones)


class Spread(NamedTuple):
    """The correlation length, and the variances of the shadowing and of the noise."""

    length: float
    signal: float
    noise: float


def invert(information: Float[np.ndarray, "p p"]) -> Float[np.ndarray, "p p"]:
    """The covariance of estimates, with an infinite variance where the data say nothing."""
    scale = np.sqrt(np.maximum(np.diag(information), 1e-100))
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    null = values < 1e-13
    covariance = (vectors[:, ~null] / values[~null]) @ vectors[:, ~null].T / scale / scale[:, None]
    return covariance + np.diag(np.where(np.sum(vectors[:, null] ** 2, axis=1) > 1e-4, np.inf, 0))


def at_least(covariance: Float[np.ndarray, "p p"], variances: np.ndarray) -> np.ndarray:
    """A covariance with the same correlations and no variance below those given."""
    raised = np.maximum(np.diag(covariance), variances)
    with np.errstate(divide="ignore", invalid="ignore"):
        stretch = np.nan_to_num(np.sqrt(raised / np.diag(covariance)), posinf=0)
        wider = covariance * stretch * stretch[:, None]
    np.fill_diagonal(wider, raised)
    return wider


def orthonormal(columns: Float[np.ndarray, "n p"]) -> tuple[np.ndarray, np.ndarray]:
    """Orthogonal columns of unit mean square with the same span, and the matrix that makes them."""
    scale = np.maximum(np.linalg.norm(columns, axis=0), 1e-100)
    _, values, right = np.linalg.svd(columns / scale, full_matrices=False)
    kept = values > 1e-9
    change = len(columns) ** 0.5 * right[kept].T / values[kept] / scale[:, None]
    return columns @ change, change


class Estimate(NamedTuple):
    """A fit, before it is judged.

    `spread_errors` are those of the length's logarithm and of the two variances. `improvement`
    takes more regressors, one row a place, and gives twice the log-likelihood that they gain and
    how they move the trend. `forecast` is the mean and deviation of each reading given others.
    """

    trend: Trend
    trend_covariance: Float[np.ndarray, "p p"]
    spread: Spread
    spread_errors: Float[np.ndarray, "3"]
    descent: Descent
    log_likelihood: float | None
    improvement: Callable[[np.ndarray], tuple[float, np.ndarray]]
    forecast: tuple[np.ndarray, np.ndarray]
    findings: list[Finding]
