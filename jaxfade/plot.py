"""Plots, with matplotlib. Each takes an optional `ax` and returns it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Inexact

from jaxfade.core import checks
from jaxfade.core.grid import Grid, check_grid
from jaxfade.core.model import Model, check_model
from jaxfade.core.numerics import compiled
from jaxfade.inference.parameters import parameters, rebuild
from jaxfade.inference.result import FitResult
from jaxfade.io.extras import require
from jaxfade.models.factor import Factor, angles, check_factor, direction
from jaxfade.models.quadrature import RING_ORDER, Rule, Waves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["correlation", "factor", "lattice_variances", "realisation", "shadow_map"]

_RANGE_DB = 40
# A narrower cluster would fall between the pixels.
_NARROWEST_DRAWN = 3e4


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot", "plotting").subplots(layout="constrained")[1]


def _decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.where(power > 0, power, np.nan))


def _image(
    ax: "Axes", values: np.ndarray, extent: Sequence[float], label: str, **style: Any
) -> None:
    image = ax.imshow(values.T, origin="lower", extent=tuple(extent), **style)  # type: ignore[arg-type]
    ax.figure.colorbar(image, ax=ax, label=label)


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
    ax = _axes(ax)
    # A unit is the user's text, so it is never parsed as mathematics.
    ax.set_xlabel(f"x ({unit})", parse_math=False)
    if values.ndim == 1:
        ax.plot(grid.axes()[0], values)
        ax.set_ylabel(label)
        return ax
    sides = zip(grid.shape[:2], grid.spacing, strict=False)
    _image(ax, values, [edge * d for n, d in sides for edge in (-0.5, n - 0.5)], label, **style)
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
    power = _decibels(abs(_on_grid("h", h, grid)) ** 2)
    return _over_space(
        ax, power, grid, "wavelengths", "power (dB)", vmin=np.nanmax(power) - _RANGE_DB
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


def lattice_variances(
    variances: Float[ArrayLike, "2 *cells"], *, ax: "Axes | None" = None
) -> "Axes":
    """The table from `jaxfade.lattice_variances` in dB, with both hemispheres added.

    Examples:
        >>> jf.plot.lattice_variances(jf.lattice_variances((4, 4))).get_xlabel()
        'cell l (cycles an aperture)'
    """
    table = np.asarray(checks.numbers("variances", variances))
    if table.ndim not in (2, 3) or len(table) != 2:
        raise ValueError(f"variances must come from lattice_variances; got shape {table.shape}")
    ax, power = _axes(ax), _decibels(table.sum(axis=0))
    edges = [side * n // 2 for n in power.shape for side in (-1, 1)]
    ax.set_xlabel("cell l (cycles an aperture)")
    if power.ndim == 1:
        ax.stairs(power, np.arange(edges[0], edges[1] + 1), baseline=None)
        ax.set_ylabel("variance (dB)")
    else:
        _image(
            ax,
            power,
            edges,
            "variance (dB)",
            vmin=max(np.nanmax(power) - _RANGE_DB, np.nanmin(power)),
        )
        ax.set_ylabel("cell m (cycles an aperture)")
    return ax


@compiled()
def _waves(factor: Factor, directions: Any, areas: Any) -> Waves:
    return factor._waves(Rule(directions, areas, np.inf, 4 * RING_ORDER))


def factor(model: Factor, *, ax: "Axes | None" = None) -> "Axes":
    """A factor's density over the sphere, in dB above isotropic.

    Single waves and horizontal factors have no density there, and appear as dots whose area shows
    their power.

    Examples:
        >>> jf.plot.factor(jf.VonMisesFisher(jf.direction(0.5), 40.0)).get_ylabel()
        'zenith (degrees)'
    """
    check_factor("model", model)
    listed = parameters(model)
    named = [item for item in listed if item.name.endswith("concentration")]
    model = rebuild(model, listed, {p.name: jnp.minimum(p.value, _NARROWEST_DRAWN) for p in named})
    zenith, azimuth = (
        np.radians(np.arange(0.25, 180, 0.5)),
        np.radians(np.arange(-179.75, 180, 0.5)),
    )
    areas = np.sin(zenith) / np.sin(zenith).sum() / len(azimuth)
    waves = _waves(model, direction(zenith, azimuth[:, None]), areas)
    ax = _axes(ax)
    if waves.sphere is not None:
        density = _decibels(np.maximum(np.asarray(waves.sphere) / areas, 1e-30))
        label, top = "density (dB above isotropic)", density.max()
        _image(ax, density, (-180, 180, 0, 180), label, vmin=top - _RANGE_DB, aspect="auto")
    down, around = np.degrees(angles(waves.directions))
    ax.scatter(around, down, s=200 * np.asarray(waves.powers), color="tab:red", linewidths=0)
    ax.set(xlabel="azimuth (degrees)", ylabel="zenith (degrees)", xlim=(-180, 180), ylim=(180, 0))
    return ax


def correlation(
    lags: Float[ArrayLike, "*shape d"],
    values: Inexact[ArrayLike, "*shape"],
    fit: FitResult | Model,
    *,
    unit: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A measured correlation against a fitted one, by the length of the lag.

    Args:
        lags: Shape (..., d).
        values: The measured values.
        fit: A fit's result, drawn with its power and noise, or a model at unit power.
        unit: That of the lags: by default wavelengths for a spectral factor, else metres.
        ax: Where to draw.

    Examples:
        >>> jf.plot.correlation([[0.0], [0.5]], [1.0, 0.1], jf.Isotropic()).get_xlabel()
        'lag (wavelengths)'
    """
    model = fit.model if isinstance(fit, FitResult) else fit
    check_model("fit", model)
    points, measured = (
        np.asarray(checks.points("lags", lags)),
        checks.numbers("values", values, complex_ok=True),
    )
    if measured.shape != points.shape[:-1]:
        raise ValueError(f"values must have shape {points.shape[:-1]}; got {measured.shape}")
    lengths, fitted = np.linalg.norm(points, axis=-1), np.asarray(model.correlation(points))
    if isinstance(fit, FitResult):
        fitted = np.asarray(fit.power) * fitted + np.asarray(fit.noise) * (lengths == 0)
    ax = _axes(ax)
    parts: list[Any] = [("real", np.real, "tab:blue"), ("imaginary", np.imag, "tab:orange")]
    for name, part, colour in parts[: 1 + np.iscomplexobj(measured)]:
        suffix = f", {name}" if np.iscomplexobj(measured) else ""
        marks: dict[str, Any] = {"color": colour, "fillstyle": "none"}
        ax.plot(lengths.ravel(), part(measured).ravel(), "o", label="measured" + suffix, **marks)
        ax.plot(lengths.ravel(), part(fitted).ravel(), "+", label="fitted" + suffix, **marks)
    ax.set_xlabel(
        f"lag ({unit or ('wavelengths' if model._is_spectral else 'm')})", parse_math=False
    )
    ax.set_ylabel("correlation (unit of the data squared)")
    ax.legend()
    return ax
