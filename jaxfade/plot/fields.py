"""Plots of realisations."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Float, Inexact

from jaxfade.core import checks
from jaxfade.core.grid import Grid, check_grid
from jaxfade.plot.canvas import RANGE_DB, axes_or_new, decibels, show_image

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _on_grid(name: str, values: Any, grid: Grid) -> np.ndarray:
    check_grid(grid)
    array = np.asarray(checks.numbers(name, values, complex_ok=name == "h"))
    if array.shape != grid.shape or grid.ndim > 3:
        raise ValueError(
            f"{name} must be one realisation of shape {grid.shape}, on up to 3 axes; "
            f"got shape {array.shape}"
        )
    return array[..., 0] if grid.ndim == 3 else array


def _over_space(
    ax: "Axes | None", values: np.ndarray, grid: Grid, unit: str, label: str, **style: Any
) -> "Axes":
    ax = axes_or_new(ax)
    # A unit is the user's text, so it is never parsed as mathematics.
    ax.set_xlabel(f"x ({unit})", parse_math=False)
    if values.ndim == 1:
        ax.plot(grid.axes()[0], values)
        ax.set_ylabel(label)
        return ax
    sides = zip(grid.shape[:2], grid.spacing, strict=False)
    show_image(ax, values, [edge * d for n, d in sides for edge in (-0.5, n - 0.5)], label, **style)
    ax.set_ylabel(f"y ({unit})", parse_math=False)
    return ax


def realisation(h: Inexact[ArrayLike, "*shape"], grid: Grid, *, ax: "Axes | None" = None) -> "Axes":
    """The power of one realisation in dB, on a line, a plane, or a volume's slice at z = 0.

    Examples:
        >>> grid = jf.Grid((8, 8), 0.25)
        >>> h = jf.PlaneWaveSeries(grid).sample(jax.random.key(0))
        >>> jf.plot.realisation(h, grid).get_xlabel()
        'x (wavelengths)'
    """
    power = decibels(abs(_on_grid("h", h, grid)) ** 2)
    return _over_space(
        ax, power, grid, "wavelengths", "power (dB)", vmin=np.nanmax(power) - RANGE_DB
    )


def shadow_map(
    shadowing_db: Float[ArrayLike, "*shape"],
    grid: Grid,
    *,
    unit: str = "m",
    ax: "Axes | None" = None,
) -> "Axes":
    """One map of shadowing in dB, on a grid whose lengths are in `unit`.

    Examples:
        >>> jf.plot.shadow_map(np.eye(4), jf.Grid((4, 4), 10.0)).get_ylabel()
        'y (m)'
    """
    values = _on_grid("shadowing_db", shadowing_db, grid)
    limit = np.abs(values).max()
    return _over_space(
        ax, values, grid, unit, "shadowing (dB)", cmap="RdBu_r", vmin=-limit, vmax=limit
    )
