"""Where a field may be read, and whether positions are precise enough to read it."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfade.core import checks
from jaxfade.core.grid import Grid
from jaxfade.core.rounding import unless_rounded
from jaxfade.core.warn import UnitWarning, warn

Origin = tuple[float, ...] | None
_LEAST_SPACING = 0.01


def origin_of(value: Any, lengths: range) -> Origin:
    """A field's `origin` argument, kept in float64. `lengths` are the allowed dimensions."""
    if value is None:
        return None
    place = tuple(checks.setting("origin", x) for x in checks.as_sequence(value))
    if len(place) not in lengths:
        allowed = " to ".join(map(str, sorted({lengths[0], lengths[-1]})))
        raise ValueError(f"origin must have {allowed} coordinates; got {len(place)}")
    return place


def query_spacing(spacing: float) -> None:
    """Warn of a spacing in wavelengths that looks like one in metres."""
    if spacing < _LEAST_SPACING * (1 - 1e-6):
        warn(
            f"a spacing of {spacing:g} wavelengths is very small; if it is in metres, "
            "use Grid.from_metres, or divide positions by the wavelength",
            UnitWarning,
        )


def grid_spans(grid: Grid) -> tuple[float, float, float]:
    """The longest lag along x, y and z."""
    x, y, z, *_ = (*((n - 1) * d for n, d in zip(grid.shape, grid.spacing, strict=True)), 0.0, 0.0)
    return x, y, z


def offsets_from(origin: Origin, given: Any, points: checks.Numbers, allowed: Any) -> Any:
    """Checked points relative to the origin, guarded as by `unless_rounded`."""
    cure = "pass them as a NumPy float64 array, and give the field an origin"
    points = unless_rounded(given, points, allowed, cure)
    if origin is None:
        return points
    dimension = max(points.shape[-1], len(origin))
    return checks.padded(points, dimension) - checks.padded(np.array(origin), dimension)


class Region(NamedTuple):
    """A box, relative to the origin, within which any two positions are rightly correlated.

    Attributes:
        low: Its lowest corner.
        high: Its highest.
        cure: How to get a larger one.
        rounded: Whether only the length of a lag counts, and that of its part across the x axis.
            The region is then the box's ball, cut by its cylinder about that axis.
    """

    low: tuple[float, ...]
    high: tuple[float, ...]
    cure: str
    rounded: bool = False

    def _fits(self, spans: Any) -> Any:
        """Whether something this wide along each axis is no wider than the region."""
        sides = np.subtract(self.high, self.low) * (1 + 1e-6)
        if not self.rounded:
            return (spans <= sides).all(axis=-1)
        # The rule's slack covers a small step outside, such as a finite difference.
        whole, across = (
            (spans[..., k:] ** 2).sum(axis=-1) <= (math.hypot(*sides[k:]) + 0.05) ** 2
            for k in (0, 1)
        )
        return whole & across

    def _holds(self, points: Any) -> Any:
        return self._fits(2 * abs(points - np.add(self.low, self.high) / 2))

    def admits(self, points: checks.Numbers, field: Any) -> Any:
        """Warn of concrete points outside; for traced ones, say which are inside, as (..., 1).

        Each point is judged alone, since the others may come in another call.
        """
        known = checks.peek(points)
        if known is None:
            return self._holds(jax.lax.stop_gradient(points))[..., None]
        listed = known.reshape(-1, known.shape[-1]).astype(float)
        listed = listed[np.isfinite(listed).all(axis=-1)]
        if len(listed) and not self._allows(listed, field):
            sides = ", ".join(f"{b - a:.4g}" for a, b in zip(self.low, self.high, strict=True))
            warn(
                f"positions, here or with those of earlier calls, leave the box of ({sides}) at "
                "the field's origin, beyond which it is wrongly correlated; "
                f"{self.cure}, or say where the box lies with origin="
            )
        return True

    def _allows(self, points: np.ndarray, field: Any) -> bool:
        """Without an origin the box may lie anywhere, so long as all calls agree where."""
        inside = bool(self._holds(points).all())
        if field.origin is not None:
            return inside
        corners = np.stack([points.min(axis=0), points.max(axis=0)])
        memories = [vars(field).setdefault("_visited", [])]
        if not inside:
            memories.append(_visited_outside(self))
        # One point says nothing of where a box is, and a speck is likely latitude and longitude.
        allowed = inside or np.ptp(corners, axis=0).max() > 1e-3 * max(self.high)
        for memory in memories:
            seen = np.concatenate([corners, *(earlier for earlier, _ in memory)])
            all_inside = inside and all(was_inside for _, was_inside in memory)
            agrees = all_inside or self._fits(np.ptp(seen, axis=0))
            hull = np.stack([seen.min(axis=0), seen.max(axis=0)])
            memory[:] = [(hull, all_inside) if agrees else (corners, inside)]
            allowed &= agrees
        return bool(allowed)


@functools.lru_cache(maxsize=256)
def _visited_outside(region: Region) -> list[Any]:
    """Shared by like fields, as a loop may build its field anew for each slot of a track."""
    return []
