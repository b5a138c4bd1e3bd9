"""The path-loss line, and the search for the site that it falls away from."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import scipy.optimize
import scipy.spatial
import scipy.special
from jaxtyping import Bool, Float

from jaxfade.inference.vecchia import shuffled

Points = Float[np.ndarray, "n d"]
_SCANNED_PLACES, _SCANNED_SITES, _STARTS = 1000, 24, 4
_WIDTHS, _DRAWS = (0.005, 0.02, 0.08, 0.3), 50


def extent(points: Points) -> float:
    """The longest side of the box round the points."""
    return float(np.ptp(points, axis=0).max())


def _distances(sites: Points, points: Points) -> Float[np.ndarray, "sites n"]:
    return np.maximum(scipy.spatial.distance.cdist(sites, points), 1e-100)


class Trend(NamedTuple):
    """intercept - 10 exponent log10 |p - site|. The `free` coordinates of the site are fitted."""

    line: Float[np.ndarray, "2"]
    site: Float[np.ndarray, " d"]
    free: Bool[np.ndarray, " d"]

    def vector(self) -> Float[np.ndarray, " p"]:
        return np.append(self.line, self.site[self.free])

    def with_vector(self, vector: Float[np.ndarray, " p"]) -> Self:
        site = self.site.copy()
        site[self.free] = vector[2:]
        return self._replace(line=vector[:2], site=site)

    def distances(self, points: Points) -> Float[np.ndarray, " n"]:
        return _distances(self.site[None], points)[0]

    def at(self, points: Points) -> Float[np.ndarray, " n"]:
        return self.line[0] - 10 * self.line[1] * np.log10(self.distances(points))

    def slopes(self, points: Points) -> Float[np.ndarray, "n p"]:
        """The derivatives of `at` by each entry of `vector`."""
        distances = self.distances(points)
        pull = (points - self.site)[:, self.free] / distances[:, None] ** 2
        return np.column_stack(
            [np.ones(len(points)), -10 * np.log10(distances), 10 / np.log(10) * self.line[1] * pull]
        )

    def refitted(
        self, points: Points, values: np.ndarray, whiten: Callable[..., np.ndarray] = np.asarray
    ) -> Self:
        """The least-squares line for this site."""
        columns = whiten(np.column_stack([self.slopes(points)[:, :2], values]))
        return self._replace(line=np.linalg.lstsq(columns[:, :2], columns[:, 2])[0])


def site_limits(points: Points) -> tuple[np.ndarray, np.ndarray]:
    """A site is sought no further from the readings than they extend."""
    return points.min(axis=0) - extent(points), points.max(axis=0) + extent(points)


def likely_sites(trend: Trend, points: Points, values: np.ndarray) -> list[np.ndarray]:
    """Sites, well apart, from which the readings fall most nearly on a line."""
    some = shuffled(len(points))[:_SCANNED_PLACES]
    size, low, high = extent(points), points.min(axis=0), points.max(axis=0)
    across = np.linspace(low - size / 2, high + size / 2, _SCANNED_SITES).T
    # Level readings cannot tell above from below, so a height starts above them.
    axes = [*across[:2], *high[2:, None] + size / 20]
    strongest = points[np.argsort(-values)[:8]] + size / 100
    sites = np.where(trend.free, [*itertools.product(*axes), *strongest], trend.site)
    logs = np.log(_distances(sites, points[some]))
    logs -= logs.mean(axis=1, keepdims=True)
    slopes = logs @ values[some] / np.maximum(np.linalg.norm(logs, axis=1), 1e-100)
    sites = sites[np.argsort(slopes)]
    chosen: list[np.ndarray] = []
    while len(sites) and len(chosen) < _STARTS:
        chosen.append(sites[0])
        sites = sites[np.linalg.norm(sites - sites[0], axis=1) > size / 50]
    return chosen


def _mirrored(trend: Trend, points: Points) -> np.ndarray:
    """The site's image on the other side of the nearest stretch of the route."""
    near = points[np.argsort(trend.distances(points))[: max(len(points) // 5, 3)], :2]
    normal = np.linalg.svd(near - near.mean(axis=0), full_matrices=False)[2][-1]
    image = trend.site.copy()
    image[:2] -= 2 * normal * ((image[:2] - near.mean(axis=0)) @ normal)
    return np.where(trend.free, image, trend.site)


def best_trends(
    trend: Trend, points: Points, values: np.ndarray, whiten: Callable[..., np.ndarray] = np.asarray
) -> list[tuple[float, Trend]]:
    """Local optima of the whitened sum of squares, with that sum, the best first."""
    if not trend.free.any():
        trend = trend.refitted(points, values, whiten)
        return [(float(np.sum(whiten(values - trend.at(points)) ** 2)), trend)]
    low, high = site_limits(points)

    def descend(site: np.ndarray) -> tuple[float, Trend]:
        # Readings that rise with distance would put the site in the deepest shadow.
        bounds = np.r_[-np.inf, 0, low[trend.free]], np.r_[np.inf, np.inf, high[trend.free]]
        start = trend._replace(site=site).refitted(points, values, whiten)
        found = scipy.optimize.least_squares(
            lambda vector: whiten(trend.with_vector(vector).at(points) - values),
            np.clip(start.vector(), *bounds),
            lambda vector: whiten(trend.with_vector(vector).slopes(points)),
            bounds,
            x_scale="jac",
            ftol=1e-4 / len(points),
            max_nfev=60,
        )
        return 2 * found.cost, trend.with_vector(found.x)

    optima = sorted(map(descend, likely_sites(trend, points, values)), key=lambda item: item[0])
    return sorted([*optima, descend(_mirrored(optima[0][1], points))], key=lambda item: item[0])


def site_scatter(
    optima: list[tuple[float, Trend]],
    points: Points,
    values: np.ndarray,
    whiten: Callable[..., np.ndarray],
) -> Float[np.ndarray, "p p"]:
    """The mean square distance from the best trend of all others, weighed by their likelihood.

    Each strong reading makes a dimple in the likelihood of the site, so the curvature at the best
    one says too little of the error. This samples round every optimum at several widths.
    """
    best, rng = optima[0][1], np.random.default_rng(0)
    near = [trend.site[best.free] for squares, trend in optima if squares < optima[0][0] + 15]
    clouds = list(itertools.product(near, extent(points) * np.array(_WIDTHS)))
    centres, widths = map(np.array, zip(*clouds, strict=True))
    level, white = whiten(np.column_stack([np.ones(len(points)), values])).T
    moves, scores = [], []
    for centre, width in clouds:
        draws = centre + width * rng.normal(size=(_DRAWS, len(centre)))
        sites = np.tile(best.site, (_DRAWS, 1))
        sites[:, best.free] = draws
        losses = whiten(-10 * np.log10(_distances(sites, points).T))
        means = level @ losses / (level @ level)
        losses -= level[:, None] * means
        products = white @ losses
        exponents = np.maximum(products / np.sum(losses**2, axis=0), 0)
        intercepts = level @ white / (level @ level) - exponents * means
        apart = _distances(centres, draws) / widths[:, None]
        densities = -(apart**2) / 2 - len(centre) * np.log(widths[:, None])
        moves.append(np.column_stack([intercepts, exponents, draws]) - best.vector())
        scores.append(exponents * products / 2 - np.logaddexp.reduce(densities))
    shifts = np.concatenate(moves)
    return shifts.T * scipy.special.softmax(np.concatenate(scores)) @ shifts
