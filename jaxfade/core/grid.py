"""Regular grids."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float

from jaxfade.core import checks
from jaxfade.core.warn import UnitWarning, warn

SPEED_OF_LIGHT = 299_792_458.0
MAX_GRID_POINTS = 2**28


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, init=False)
class Grid:
    """A regular grid whose point i lies at i x spacing, with axes x, y, z in that order.

    A grid is static: it sets array sizes, so it cannot be traced.

    Args:
        shape: Points along each axis, at most 2^28 in all.
        spacing: One distance, or one an axis. In wavelengths for plane-wave fields; in the unit
            of the kernel's length otherwise.

    Examples:
        >>> grid = jf.Grid((4, 2), spacing=(0.5, 0.25))
        >>> grid.positions().shape, grid.aperture
        ((8, 2), (2.0, 0.5))
    """

    shape: tuple[int, ...]
    spacing: tuple[float, ...]

    def __init__(self, shape: int | Sequence[int], spacing: float | Sequence[float]) -> None:
        counts = checks.sizes("shape", shape)
        if not counts:
            raise ValueError("shape must have at least one axis; got ()")
        checks.within_limit(
            "the grid's points", math.prod(counts), MAX_GRID_POINTS, "use a smaller shape"
        )
        steps = checks.per_axis("spacing", spacing, len(counts))
        vars(self).update(
            shape=counts, spacing=tuple(checks.setting("spacing", d, above=0) for d in steps)
        )

    @classmethod
    def from_metres(
        cls, shape: int | Sequence[int], spacing: float | Sequence[float], *, frequency: float
    ) -> Self:
        """A grid in wavelengths, from a spacing in metres and a carrier frequency in hertz.

        Examples:
            >>> round(jf.Grid.from_metres((8,), 0.05, frequency=3e9).spacing[0], 3)
            0.5
        """
        metres = checks.numbers("spacing", spacing)
        checks.within("spacing", metres, above=0)
        return cls(shape, (metres / wavelength(frequency)).tolist())

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of points."""
        return math.prod(self.shape)

    @property
    def aperture(self) -> tuple[float, ...]:
        """shape x spacing along each axis: one spacing more than the longest lag."""
        return tuple(n * d for n, d in zip(self.shape, self.spacing, strict=True))

    def axes(self) -> list[Float[np.ndarray, " _"]]:
        """The coordinates along each axis."""
        return [np.arange(n) * d for n, d in zip(self.shape, self.spacing, strict=True)]

    def positions(self) -> Float[np.ndarray, "size ndim"]:
        """Every point, in the order of a realisation flattened in C order."""
        return product_points(self.axes()).reshape(self.size, self.ndim)

    def lags(self) -> Float[np.ndarray, "*lags ndim"]:
        """Every difference of two points: 2n - 1 along each axis, with zero in the middle."""
        return product_points([np.concatenate([-axis[:0:-1], axis]) for axis in self.axes()])


def wavelength(frequency: float) -> float:
    """The wavelength in metres at a carrier frequency in hertz."""
    # Nobody's carrier is below a kilohertz, but many write 3.5 for 3.5 GHz.
    hertz = checks.setting("frequency (in hertz)", frequency, minimum=1e3)
    if hertz < 1e6:
        warn(
            f"frequency is in hertz, and {hertz:g} has a wavelength of "
            f"{SPEED_OF_LIGHT / hertz:,.0f} m; if it is in megahertz, pass {hertz:g}e6",
            UnitWarning,
        )
    return SPEED_OF_LIGHT / hertz


def product_points(axes: Sequence[np.ndarray]) -> Float[np.ndarray, "*shape d"]:
    """Every combination of one coordinate from each axis."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def check_grid(grid: Any) -> None:
    """Refuse anything but a grid."""
    checks.instance("grid", grid, Grid, "a Grid, such as Grid((64, 64), spacing=0.25)")


def position_list(value: Any, max_dimension: int | None = None) -> checks.Numbers:
    """Positions as an (N, d) array, from a `Grid` or an array of shape (..., d)."""
    array = value.positions() if isinstance(value, Grid) else value
    array = checks.points("positions", array, max_dimension)
    if array.ndim < 2 or array.size == 0:
        raise ValueError(
            f"positions must have shape (N, d) with N at least 1; got shape {array.shape}. "
            "For points on a line, pass x[:, None]"
        )
    return array.reshape(-1, array.shape[-1])
