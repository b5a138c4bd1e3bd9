"""Readings that lie near one another, found by dropping them into cells."""

import numpy as np

from jaxfade.inference.shadowing.floor import Floor
from jaxfade.inference.shadowing.survey import Spread
from jaxfade.inference.shadowing.trend import Points, extent

_LEAST_PAIRS, _MOST_PAIRS, _SCALES = 4000, 100_000, 14

Pairs = tuple[np.ndarray, ...]


def _cells(points: Points, side: float, rng: np.random.Generator) -> np.ndarray:
    """A number for the cell of each point, in a randomly shifted grid."""
    corners = np.floor((points - points.min(axis=0)) / side + rng.random(points.shape[1]))
    return np.unique(corners @ np.pi ** (-5.0 * np.arange(points.shape[1])), return_inverse=True)[1]


def pairs_of(points: Points, floor: Floor) -> Pairs:
    """Pairs of rows at all scales of distance, the second of them received, and their weights."""
    rng, found, count = np.random.default_rng(0), [], 0
    while count < _LEAST_PAIRS:
        for scale in range(1, _SCALES):
            cells = _cells(points, 2 * extent(points) / 2**scale, rng)
            order = np.argsort(cells + rng.random(len(cells)))
            same = cells[order[1:]] == cells[order[:-1]]
            first, second = order[1:][same], order[:-1][same]
            # Where rows are absent, a cell is full because its shadowing is high. Only weights
            # that stand for all its pairs keep the choice of a pair blind to the other readings.
            weights = np.bincount(cells)[cells[first]] ** float(not floor.lost.any())
            weights /= weights.mean() if len(weights) else 1
            found += [(first, second, weights), (second, first, weights)]
            count += 2 * len(first)
    first, second, weights = map(np.concatenate, zip(*found, strict=True))
    kept = rng.permutation(np.flatnonzero(~floor.lost[second]))[:_MOST_PAIRS]
    return first[kept], second[kept], weights[kept]


def independence(points: Points, spread: Spread) -> np.ndarray:
    """About how much of an independent reading each one is worth."""
    rng = np.random.default_rng(0)
    shifts = [_cells(points, 2 * spread.length, rng) for _ in range(4)]
    others = np.mean([np.bincount(cells)[cells] - 1 for cells in shifts], axis=0)
    return 1 / (1 + others * spread.signal / (spread.signal + spread.noise))
