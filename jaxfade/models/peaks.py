"""Peaks of a density that fall between the nodes of a rule: finding them, and their own nodes."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfade.core.numerics import normalised

Density = Callable[[Float[Array, "n 3"]], Float[Array, " n"]]

# In radians: a peak's own nodes run from the first distance to the second.
_INNERMOST, CAP = 1e-6, 0.1
_SCAN_ROWS, _ZOOMS = 512, 8


def _around(centres: Float[Array, "*k 3"], east: Array, north: Array) -> Float[Array, "*k n 3"]:
    """The directions at these small offsets (n,) from each centre."""
    helper = jnp.where(jnp.abs(centres[..., :1]) < 0.7, jnp.eye(3)[0], jnp.eye(3)[1])
    first = normalised(jnp.cross(centres, helper))
    ahead = jnp.sqrt(1 - east**2 - north**2)
    axes = zip((ahead, east, north), (centres, first, jnp.cross(centres, first)), strict=True)
    return jnp.asarray(sum(part[:, None] * axis[..., None, :] for part, axis in axes))


def _rings(centres: Array, radii: np.ndarray, spokes: int) -> Float[Array, "*k n 3"]:
    points = np.outer(radii, np.exp(2j * np.pi * np.arange(spokes) / spokes)).ravel()
    return _around(centres, jnp.asarray(points.real), jnp.asarray(points.imag))


def cap_rule(
    peaks: Float[Array, "k 3"], order: int
) -> tuple[Float[Array, "k n 3"], Float[np.ndarray, " n"], int]:
    """Nodes round each peak, their shares of the sphere, and how many of the last lie on the rim.

    Radii are evenly spaced in their logarithm, so one rule serves every width.
    """
    rings, spokes = 32 + order // 2, 8 + order // 8
    radii = np.geomspace(_INNERMOST, CAP, rings)
    step = math.log(CAP / _INNERMOST) / (rings - 1)
    shares = radii**2 / np.sqrt(1 - radii**2) * step / (2 * spokes)
    return _rings(peaks, radii, spokes), np.repeat(shares, spokes), spokes


def split_at_peaks(
    peaks: Float[Array, "k 3"],
    directions: Float[Array, "n 3"],
    values: Float[Array, " n"],
    near: Float[Array, "k m 3"],
    near_values: Float[Array, "k m"],
    spokes: int,
) -> tuple[Float[Array, " n"], Float[Array, "k m"]]:
    """A density with each peak cut off at the level of its cap's rim, and what was cut off."""
    levels = jax.lax.stop_gradient(jnp.max(near_values[:, -spokes:], axis=1))

    def gaps(points: Array) -> Array:
        return jnp.sum((points[..., None, :] - peaks) ** 2, axis=-1)

    inside = jnp.min(gaps(directions), axis=-1) < CAP**2
    ceiling = jnp.where(inside, levels[jnp.argmin(gaps(directions), axis=-1)], jnp.inf)
    own = jnp.argmin(gaps(near), axis=-1) == jnp.arange(len(peaks))[:, None]
    excess = jnp.where(own, jnp.maximum(near_values - levels[:, None], 0), 0)
    return jnp.minimum(values, ceiling), excess


def sharpest_peak(
    density: Density, known: Float[Array, "k 3"] | None, max_concentration: float
) -> tuple[Float[Array, "3"], Float[Array, ""]]:
    """The peak that stands out most on a fine scan, and the share of the power that a rule for
    `max_concentration` would miss in it. The scan sees concentrations up to about 1e6.
    """
    zenith = (jnp.arange(_SCAN_ROWS)[:, None] + 0.5) * (math.pi / _SCAN_ROWS)
    azimuth = jnp.arange(2 * _SCAN_ROWS) * (math.pi / _SCAN_ROWS)
    parts = jnp.sin(zenith) * jnp.cos(azimuth), jnp.sin(zenith) * jnp.sin(azimuth), jnp.cos(zenith)
    grid = jnp.stack(jnp.broadcast_arrays(*parts), axis=-1).reshape(-1, 3)
    values = density(grid).reshape(_SCAN_ROWS, -1)
    padded = jnp.pad(values, [(3, 3), (0, 0)], constant_values=-jnp.inf)
    contrast = (values - jnp.maximum(padded[:-6], padded[6:])).ravel()
    if known is not None:
        apart = jnp.min(jnp.sum((grid[:, None] - known) ** 2, axis=-1), axis=-1) > (CAP / 4) ** 2
        contrast = jnp.where(apart, contrast, -jnp.inf)
    east, north = (jnp.asarray(axis.ravel()) for axis in np.mgrid[-1:1:9j, -1:1:9j])

    def zoom(centre: Array, width: Array) -> tuple[Array, None]:
        tried = _around(centre, width * east, width * north)
        return normalised(tried[jnp.argmax(density(tried))]), None

    widths = jnp.asarray(2 * math.pi / _SCAN_ROWS * 0.3 ** np.arange(_ZOOMS))
    peak = jax.lax.scan(zoom, grid[jnp.argmax(contrast)], widths)[0]
    near, shares, spokes = cap_rule(peak[None], 0)
    # A resolved density falls by less than a third within this radius.
    ring = _rings(peak, np.array([0.5 / math.sqrt(max_concentration)]), spokes)
    heights = density(jnp.concatenate([near[0], ring]))
    level = jnp.max(heights[-spokes:])
    excess = jnp.sum(shares * jnp.maximum(heights[:-spokes] - level, 0))
    total = jnp.average(jnp.minimum(values, level).mean(axis=1), weights=jnp.sin(zenith[:, 0]))
    return peak, jnp.where(heights[0] > 1.5 * level, excess / (excess + total), 0)
