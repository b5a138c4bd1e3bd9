"""The geometry of the lattice ellipse, in NumPy float64.

By symmetry everything is worked out for the octant of non-negative directions.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfade.core import checks
from jaxfade.models.quadrature import gauss_legendre

MAX_NODES = 2**27
# For each Gauss order, the widest patch that it integrates well, in cluster standard deviations.
_PATCH_WIDTHS = {3: 0.5, 4: 1.3, 5: 2.3, 6: 3.4, 7: 4.6, 8: 5.8}


def half_count(length: float) -> int:
    """ceil(length), forgiving the rounding in a product such as 10 x 0.7."""
    return max(math.ceil(length * (1 - 1e-12)), 1)


def edges(length: float) -> Float[np.ndarray, " edges"]:
    """The direction cosines from 0 to 1 that bound the cells."""
    return np.append(np.arange(half_count(length)) / length, 1.0)


def mirrored(quadrant: Float[np.ndarray, "nx ny"]) -> Float[np.ndarray, "2*nx 2*ny"]:
    """A table for all four quadrants from that of the first."""
    return np.pad(quadrant, [(n, 0) for n in quadrant.shape], mode="symmetric")


def _per_cell(aperture: tuple[float, float], cumulative: np.ndarray) -> np.ndarray:
    x, y = (edges(length)[:-1] for length in aperture)
    meets_disk = x[:, None] ** 2 + y**2 < 1 - 1e-12
    return np.where(meets_disk, np.maximum(np.diff(np.diff(cumulative, axis=0), axis=1), 0), 0)


def _corners(aperture: tuple[float, float]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    x, y = edges(aperture[0])[:, None], edges(aperture[1])[None, :]
    return x, y, np.sqrt(np.maximum(1 - x**2 - y**2, 0))


def solid_angles(aperture: tuple[float, float]) -> Float[np.ndarray, "nx ny"]:
    """The solid angle above each cell, by differencing that above [0, x] x [0, y]."""
    x, y, z = _corners(aperture)
    inside = x * np.arctan2(y, z) + y * np.arctan2(x, z) - np.arctan2(x * y, z)
    return _per_cell(aperture, np.where(z > 0, inside, np.pi / 2 * (x + y - 1)))


def vertical_wavenumbers(aperture: tuple[float, float]) -> Float[np.ndarray, "nx ny"]:
    """u_z at each cell's centre, or its mean above the cell where the rim cuts the cell.

    On a plane of 16 wavelengths at z = 1, that leaves a third of the error of clipping at zero.
    """
    x, y, z = _corners(aperture)

    def strip(t: np.ndarray) -> np.ndarray:
        return (t * np.sqrt(1 - t**2) + np.arcsin(t)) / 2

    # The integral of u_z over a solid angle is the area that it covers in the disk.
    area = _per_cell(aperture, np.where(z > 0, x * y, strip(x) + strip(y) - np.pi / 4))
    mean = np.minimum(area / np.maximum(solid_angles(aperture), 1e-300), 1)
    cx, cy = ((np.arange(half_count(length)) + 0.5) / length for length in aperture)
    centre = np.sqrt(np.maximum(1 - cx[:, None] ** 2 - cy**2, 0))
    return np.where(z[1:, 1:] > 0, centre, mean)


def horizon_arcs(aperture: tuple[float, float]) -> Float[np.ndarray, " edges"]:
    """The azimuths from -pi to pi at which the rim passes from one cell to the next."""
    first = np.concatenate([np.arccos(edges(aperture[0])), np.arcsin(edges(aperture[1]))])
    upper = np.concatenate([first, np.pi - first])
    azimuths = np.sort(np.concatenate([upper, -upper]))
    return azimuths[np.append(True, np.diff(azimuths) > 1e-12)]


class CellRule(NamedTuple):
    """Patches of Gauss nodes, none of which straddles two cells."""

    directions: Float[checks.Numbers, "3 patches nodes"]
    areas: Float[checks.Numbers, "patches nodes"]
    cells: Int[np.ndarray, " patches"]


@functools.lru_cache(maxsize=4)
def cell_rule(aperture: tuple[float, float], max_concentration: float) -> CellRule:
    """A rule that integrates clusters up to `max_concentration` over every cell.

    With u = (sin t, cos t sin p, cos t cos p), a cell is a range of t, and for each t a range of
    p. That range has a square-root singularity where an edge of the cell meets the rim, so the
    cell is cut there, and t = singular point - v^2 removes it.
    """
    deviation = 1 / math.sqrt(max(max_concentration, 100))
    cell_width = 1.3 / min(aperture) / deviation
    order = next((n for n, width in _PATCH_WIDTHS.items() if width >= cell_width), 8)
    patch_width = _PATCH_WIDTHS[order] * deviation
    advice = "use a smaller aperture or a broader cluster, or PlaneWave for a single direction"
    checks.within_limit("the nodes", 4 * np.pi * (order / patch_width) ** 2, MAX_NODES, advice)

    exact = solid_angles(aperture)
    row, column = (np.tile(index, 2) for index in np.nonzero(exact))
    x, y = edges(aperture[0]), edges(aperture[1])
    bottom, top = y[column], y[column + 1]
    past_top = np.arange(len(row)) >= len(row) // 2
    singular = np.arccos(np.where(past_top, bottom, top))
    first = np.maximum(np.arcsin(x[row]), np.where(past_top, np.arccos(top), 0))
    last = np.minimum(np.arcsin(x[row + 1]), singular)
    pieces = np.stack([first, last, singular, bottom, top, row * exact.shape[1] + column])
    first, last, singular, bottom, top, cell = pieces[:, last > first + 1e-14]

    def angle(height: np.ndarray, tilt: np.ndarray) -> np.ndarray:
        return np.arcsin(np.minimum(height / np.maximum(np.cos(tilt), 1e-300), 1))

    low, high = np.sqrt(singular - last), np.sqrt(singular - first)
    ends = np.stack([first, last])
    drift = np.maximum(*(np.ptp(angle(edge, ends), axis=0) for edge in (bottom, top)))
    length = np.hypot(2 * high * (high - low), np.where(top < 1, drift, drift / 2) * np.cos(first))
    breadth = np.max((angle(top, ends) - angle(bottom, ends)) * np.cos(ends), axis=0)
    along, across = (np.maximum(np.ceil(s / patch_width), 1).astype(int) for s in (length, breadth))
    counts = along * across
    checks.within_limit("the nodes", 8.0 * counts.sum() * order**2, MAX_NODES, advice)

    piece = np.repeat(np.arange(len(counts)), counts)
    step_along, step_across = np.divmod(
        np.arange(len(piece)) - (np.cumsum(counts) - counts)[piece], across[piece]
    )
    nodes, weights = gauss_legendre(order)
    dv = ((high - low) / along)[piece, None]
    v = low[piece, None] + dv * (step_along[:, None] + nodes)
    tilt = singular[piece, None] - v**2
    start = angle(bottom[piece, None], tilt)
    dp = (angle(top[piece, None], tilt) - start) / across[piece, None]
    turn = start[..., None] + dp[..., None] * (step_across[:, None, None] + nodes)
    areas = (2 * v * dv * weights * np.cos(tilt) * dp)[..., None] * weights
    sine, cosine = np.sin(tilt)[..., None], np.cos(tilt)[..., None]
    directions = np.stack(np.broadcast_arrays(sine, cosine * np.sin(turn), cosine * np.cos(turn)))

    # Matching each cell's closed form makes a flat density exactly isotropic.
    cells = cell[piece].astype(np.int32)
    areas = areas.reshape(len(piece), -1)
    totals = np.bincount(cells, areas.sum(axis=1), exact.size)
    areas *= (exact.ravel() / np.maximum(totals, 1e-300))[cells, None]
    return CellRule(directions.reshape(3, len(piece), -1), areas, cells)
