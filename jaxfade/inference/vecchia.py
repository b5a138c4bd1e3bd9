"""Blocks for Vecchia's approximation: the density as a product of small conditional ones."""

from typing import NamedTuple

import numpy as np
import scipy.spatial
from jaxtyping import Float, Int

EXACT_UP_TO = 1500
BLOCK, NEIGHBOURS = 16, 80
# Noisy readings screen poorly, so some neighbours come from a thinned set and reach further.
_DISTANT, _THINNING = 12, 16


class Block(NamedTuple):
    """Point numbers: `given` earlier neighbours, then the block's own."""

    members: Int[np.ndarray, " width"]
    given: int


def compact_groups(
    points: Float[np.ndarray, "n d"], chosen: np.ndarray, size: int
) -> list[np.ndarray]:
    """Halve along the widest axis until no group has more than `size` points."""
    if len(chosen) <= size:
        return [chosen]
    widest = np.ptp(points[chosen], axis=0).argmax()
    ordered = chosen[np.argsort(points[chosen, widest], kind="stable")]
    halves = np.split(ordered, [size * max(round(len(chosen) / (2 * size)), 1)])
    return [group for half in halves for group in compact_groups(points, half, size)]


def distinct(numbers: np.ndarray) -> np.ndarray:
    """Each number once, in the order of first appearance."""
    return numbers[np.sort(np.unique(numbers, return_index=True)[1])]


def nearest_in_turn(
    tree: scipy.spatial.KDTree, points: np.ndarray, depth: int, before: int
) -> np.ndarray:
    """Each point's nearest among the tree's first `before`, then each one's second, and so on."""
    near = tree.query(points, depth)[1]
    earlier = near < before
    return distinct(near[earlier][np.argsort(earlier.cumsum(axis=1)[earlier], kind="stable")])


def shuffled(count: int) -> np.ndarray:
    """An order that is random but always the same. Its beginning is an even sample."""
    return np.random.default_rng(0).permutation(count)


def conditioning_blocks(points: Float[np.ndarray, "n d"]) -> list[Block]:
    """Order points from coarse to fine, and condition each block on the nearest earlier points.

    Random levels that double in size let the early, sparse blocks carry the long distances.
    """
    count, order = len(points), shuffled(len(points))
    if count <= EXACT_UP_TO:
        return [Block(order, 0)]
    blocks, done = [], 0
    while done < count:
        end = min(max(2 * done, BLOCK), count)
        groups = compact_groups(points, order[done:end], BLOCK)
        ordered = np.concatenate([order[:done], *groups])
        tree = scipy.spatial.KDTree(points[ordered])
        sparse = scipy.spatial.KDTree(points[order[: done // _THINNING]])
        for group in groups:
            close = nearest_in_turn(tree, points[group], NEIGHBOURS, done)[: NEIGHBOURS - _DISTANT]
            distant = nearest_in_turn(sparse, points[group], 2 * _DISTANT, sparse.n)
            given = distinct(np.append(ordered[close], order[distant]))[:NEIGHBOURS]
            blocks.append(Block(np.append(given, group), len(given)))
            done += len(group)
    return blocks
