"""The gain where it was not measured: kriging about the fitted trend."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import numpy as np
import scipy.spatial
import scipy.special
from jaxtyping import Array, ArrayLike, Float

from jaxfade.core import checks
from jaxfade.core.linalg import blas_threads_for
from jaxfade.core.numerics import compiled
from jaxfade.core.pytree import Pytree
from jaxfade.inference.shadowing.floor import Floor
from jaxfade.inference.shadowing.likelihood import cholesky, solved
from jaxfade.inference.shadowing.survey import Estimate, Spread, Survey, lags
from jaxfade.inference.shadowing.trend import Points, Trend, extent
from jaxfade.inference.vecchia import EXACT_UP_TO, distinct, shuffled

# A tile's neighbours: those nearest its centre, as many nearest its corners, and half as many from
# each thinned set, because noisy readings screen poorly.
_NEAREST, _THINNINGS = 64, (6, 36)
_CHUNK_VALUES, _SQUARES = 2**20, 1024
_SWEEPS, _DAMPING = 12, 0.5
_NODES = np.linspace(-6, 6, 97)


class Prediction(NamedTuple):
    """The normal law of the gain at each place: its mean in dB and its variance in dB^2."""

    mean: Float[Array, "*shape"]
    variance: Float[Array, "*shape"]

    def chance_above(self, level_db: Float[ArrayLike, "..."]) -> Float[Array, "*shape"]:
        """The chance that the gain, without measurement noise, exceeds a level."""
        return _chance_above(self, checks.parameter("level_db", level_db, None))


@compiled()
def _chance_above(prediction: Prediction, level_db: Array) -> Array:
    return jax.scipy.special.ndtr((prediction.mean - level_db) / prediction.variance**0.5)


def _neighbours(
    trees: list[scipy.spatial.KDTree], centres: Points, corners: Points
) -> Iterator[np.ndarray]:
    """Those of each square, from the whole set of places and then from the thinned ones."""
    for start in range(0, len(centres), _SQUARES):
        some = centres[start : start + _SQUARES]
        # Squares share corners, so each is looked up once.
        probes, which = np.unique(np.vstack(some[:, None] + corners), axis=0, return_inverse=True)
        depths = _NEAREST, *[_NEAREST // 2] * len(_THINNINGS)
        found = [tree.query(probes, depth)[1] for tree, depth in zip(trees, depths, strict=True)]
        central = trees[0].query(some, _NEAREST)[1]
        for middle, own in zip(central, which.reshape(len(some), -1), strict=True):
            # The nearest of each corner, then the second of each, and so on.
            around, *thinned = (nearest[own].T.ravel() for nearest in found)
            near = distinct(np.append(middle, around))[: 2 * _NEAREST]
            far = [distinct(nearest)[: _NEAREST // 2] for nearest in thinned]
            yield np.unique(np.concatenate([near, *far]))


def _tiles(points: Points, targets: Points) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Groups of targets, each with the places that predict it.

    The plane is quartered until a square is no wider than the distance from its centre to its
    64th neighbour. The squares depend on the readings alone, so a target's prediction does not
    depend on the other targets.
    """
    waiting = np.arange(len(targets))
    if len(points) <= EXACT_UP_TO:
        yield waiting, np.arange(len(points))
        return
    size, order = extent(points), shuffled(len(points))
    points, targets = points[order, :2], targets[:, :2]
    tree, *thinned = (scipy.spatial.KDTree(points[: len(points) // n]) for n in (1, *_THINNINGS))
    corners = np.array(list(itertools.product([-0.5, 0.5], repeat=points.shape[1])))
    side = size * 2.0 ** math.ceil(math.log2(4 + 2 * np.abs(targets).max() / size))
    while len(waiting):
        squares = np.floor(targets[waiting] / side)
        sorting = np.lexsort(squares.T)
        waiting, squares = waiting[sorting], squares[sorting]
        edges = np.r_[0, np.flatnonzero(np.diff(squares, axis=0).any(axis=1)) + 1, len(waiting)]
        centres = (squares[edges[:-1]] + 0.5) * side
        small = side <= np.maximum(tree.query(centres, [_NEAREST])[0][:, 0], 1e-9 * size)
        neighbours = _neighbours([tree, *thinned], centres[small], side * corners)
        for start, end, near in zip(edges[:-1][small], edges[1:][small], neighbours, strict=True):
            yield waiting[start:end], order[near]
        waiting, side = waiting[np.repeat(~small, np.diff(edges))], side / 2


def _krige(
    points: Points, precisions: np.ndarray, columns: np.ndarray, targets: Points, spread: Spread
) -> tuple[Float[np.ndarray, "targets p"], Float[np.ndarray, " targets"]]:
    """Each column's simple kriging at the targets, and the variance that remains."""
    values, variances = np.empty((len(targets), columns.shape[1])), np.empty(len(targets))
    with blas_threads_for(len(points) if len(points) <= EXACT_UP_TO else _NEAREST):
        for group, near in _tiles(points, targets):
            # In this form a reading may have any precision, zero included.
            roots, sources = np.sqrt(precisions[near] * spread.signal), points[near]
            matrix = np.exp(-lags(sources, sources, spread.length))
            matrix *= np.outer(roots, roots)
            matrix.flat[:: len(near) + 1] += 1
            lower, size = cholesky(matrix), max(_CHUNK_VALUES // len(near), 1)
            white = solved(lower, roots[:, None] * columns[near])
            for part in (group[start : start + size] for start in range(0, len(group), size)):
                shared = np.exp(-lags(targets[part], sources, spread.length)) * roots
                shared = solved(lower, shared.T)
                values[part] = shared.T @ white
                variances[part] = 1 - np.einsum("ij,ij->j", shared, shared)
    return values, spread.signal * np.maximum(variances, 1e-12)


class Predictor(Pytree):
    """What a fit keeps in order to predict. Residuals and floors are relative to the trend."""

    points: Points
    received: Float[np.ndarray, " n"]
    sums: Float[np.ndarray, " n"]
    lost: Float[np.ndarray, " n"]
    floors: Float[np.ndarray, " n"]
    trend: Trend
    trend_covariance: Float[np.ndarray, "p p"]
    spread: Spread

    @classmethod
    def of(cls, survey: Survey, floor: Floor | None, estimate: Estimate) -> Self:
        level, lost = floor or (0.0, np.zeros(len(survey.gains), bool))
        line = estimate.trend.at(survey.points)
        return cls(
            points=survey.points,
            received=np.bincount(survey.place, ~lost),
            sums=np.bincount(survey.place, (survey.gains - line[survey.place]) * ~lost),
            lost=np.bincount(survey.place, lost),
            floors=level - line,
            trend=estimate.trend,
            trend_covariance=estimate.trend_covariance,
            spread=estimate.spread,
        )

    @functools.cached_property
    def _readings(self) -> tuple[np.ndarray, np.ndarray]:
        """A precision and a value for each place.

        A lost reading says that the gain was low. Expectation propagation finds the Gaussian
        reading that says most nearly the same.
        """
        noise, where = self.spread.noise, np.flatnonzero(self.lost)
        measured = np.array([self.received, self.sums]) / noise
        added = np.zeros_like(measured)

        def combined() -> tuple[np.ndarray, np.ndarray]:
            precisions, weighted = measured + added
            return precisions, weighted / np.maximum(precisions, 1e-100)

        for _ in range(_SWEEPS if len(where) else 0):
            precisions, values = combined()
            mean, variance = _krige(
                self.points, precisions, values[:, None], self.points[where], self.spread
            )
            # The law at each place without what its own lost readings add.
            others = np.array([1 / variance, mean[:, 0] / variance]) - added[:, where]
            others[0] = np.maximum(others[0], 1 / self.spread.signal)
            nodes = (others[1] + _NODES[:, None] * others[0] ** 0.5) / others[0]
            below = self.lost[where] * scipy.special.log_ndtr(
                (self.floors[where] - nodes) / noise**0.5
            )
            weights = scipy.special.softmax(below - _NODES[:, None] ** 2 / 2, axis=0)
            mean = np.sum(weights * nodes, axis=0)
            variance = np.sum(weights * (nodes - mean) ** 2, axis=0)
            precision = np.clip(1 / (variance + 1e-100), 1.000001 * others[0], 100 * others[0])
            wanted = np.array([precision, precision * mean]) - others
            added[:, where] += _DAMPING * (wanted - added[:, where])
        return combined()

    def __call__(self, targets: Points) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of the gain, the error of the trend included."""
        if targets.shape[1] < self.points.shape[1]:
            nearest = scipy.spatial.KDTree(self.points[:, :2]).query(targets)[1]
            targets = np.column_stack([targets, self.points[nearest, 2]])
        (precisions, values), trend = self._readings, self.trend
        columns = np.column_stack([values, trend.slopes(self.points)])
        kriged, variance = _krige(self.points, precisions, columns, targets, self.spread)
        # Near readings an error of the trend goes into the residuals and comes back out.
        exposed = trend.slopes(targets) - kriged[:, 1:]
        known = np.isfinite(self.trend_covariance)
        variance += np.sum(exposed @ np.where(known, self.trend_covariance, 0) * exposed, axis=1)
        variance[(abs(exposed[:, ~known.diagonal()]) > 1e-6).any(axis=1)] = np.inf
        singular = np.where((targets == trend.site).all(axis=1), np.nan, 1)
        return singular * (trend.at(targets) + kriged[:, 0]), singular * variance
