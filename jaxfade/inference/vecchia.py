"""Blocks for Vecchia's approximation: the density as a product of small conditional ones."""

from typing import NamedTuple

import numpy as np
import scipy.spatial
from jaxtyping import Float, Int

EXACT_UP_TO = 1500
BLOCK, NEIGHBOURS = 16, 80
# Noisy readings screen poorly, so some neighbours come from a thinned set and reach further.
_DISTANT, _THINNING = 12, 16


class Blocks(NamedTuple):
    """Rows of point numbers: `given` earlier neighbours, then the block's own. -1 pads both."""

    members: Int[np.ndarray, "blocks width"]
    given: int


def _compact_groups(points: Float[np.ndarray, "n d"], chosen: np.ndarray) -> list[np.ndarray]:
    """Halve along the widest axis until each group fits a block."""
    if len(chosen) <= BLOCK:
        return [chosen]
    widest = np.ptp(points[chosen], axis=0).argmax()
    ordered = chosen[np.argsort(points[chosen, widest], kind="stable")]
    half = BLOCK * max(round(len(chosen) / (2 * BLOCK)), 1)
    return _compact_groups(points, ordered[:half]) + _compact_groups(points, ordered[half:])


def _distinct(numbers: np.ndarray) -> np.ndarray:
    return numbers[np.sort(np.unique(numbers, return_index=True)[1])]


def _nearest_in_turn(tree: scipy.spatial.KDTree, points: np.ndarray, before: int) -> np.ndarray:
    """Each point's nearest among the tree's first `before`, then each one's second, and so on."""
    near = tree.query(points, NEIGHBOURS)[1]
    earlier = near < before
    return _distinct(near[earlier][np.argsort(earlier.cumsum(axis=1)[earlier], kind="stable")])


def conditioning_blocks(points: Float[np.ndarray, "n d"]) -> Blocks:
    """Order points from coarse to fine, and condition each block on the nearest earlier points.

    Random levels that double in size let the early, sparse blocks carry the long distances.
    """
    count = len(points)
    if count <= EXACT_UP_TO:
        return Blocks(np.arange(count)[None], 0)
    shuffled = np.random.default_rng(0).permutation(count)
    rows, done = [], 0
    while done < count:
        end = min(max(2 * done, BLOCK), count)
        groups = _compact_groups(points, shuffled[done:end])
        ordered = np.concatenate([shuffled[:done], *groups])
        tree = scipy.spatial.KDTree(points[ordered])
        sparse = scipy.spatial.KDTree(points[shuffled[: done // _THINNING]])
        for group in groups:
            close = _nearest_in_turn(tree, points[group], done)[: NEIGHBOURS - _DISTANT]
            distant = _nearest_in_turn(sparse, points[group], sparse.n)
            given = _distinct(np.append(ordered[close], shuffled[distant]))[:NEIGHBOURS]
            row = np.full(NEIGHBOURS + BLOCK, -1)
            row[: len(given)], row[NEIGHBOURS : NEIGHBOURS + len(group)] = given, group
            rows.append(row)
            done += len(group)
    return Blocks(np.array(rows), NEIGHBOURS)
