"""Plots of models."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Inexact

from jaxfade.core import checks
from jaxfade.core.model import Model, check_model
from jaxfade.core.numerics import compiled
from jaxfade.inference.parameters import parameters, rebuild
from jaxfade.inference.result import FitResult
from jaxfade.inference.rician_model import RicianModel
from jaxfade.models.factor import Factor, angles, check_factor, direction
from jaxfade.models.mixture import Mixture
from jaxfade.models.quadrature import RING_ORDER, Rule, Waves
from jaxfade.models.sphere import PlaneWave
from jaxfade.plot.canvas import RANGE_DB, axes_or_new, decibels, show_image

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A narrower cluster would fall between the pixels.
_NARROWEST_DRAWN = 3e4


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
    ax, power = axes_or_new(ax), decibels(table.sum(axis=0))
    edges = [side * n // 2 for n in power.shape for side in (-1, 1)]
    ax.set_xlabel("cell l (cycles an aperture)")
    if power.ndim == 1:
        ax.stairs(power, np.arange(edges[0], edges[1] + 1), baseline=None)
        ax.set_ylabel("variance (dB)")
    else:
        show_image(
            ax,
            power,
            edges,
            "variance (dB)",
            vmin=max(np.nanmax(power) - RANGE_DB, np.nanmin(power)),
        )
        ax.set_ylabel("cell m (cycles an aperture)")
    return ax


@compiled()
def _waves(factor: Factor, directions: Any, areas: Any) -> Waves:
    return factor._waves(Rule(directions, areas, np.inf, 4 * RING_ORDER))


def factor(model: Factor | RicianModel, *, ax: "Axes | None" = None) -> "Axes":
    """A factor's density over the sphere, in dB above isotropic.

    Single waves and horizontal factors have no density there, and appear as dots whose area shows
    their power.

    Examples:
        >>> jf.plot.factor(jf.VonMisesFisher(jf.direction(0.5), 40.0)).get_ylabel()
        'zenith (degrees)'
    """
    if isinstance(model, RicianModel):
        model = Mixture([model.scatter, PlaneWave(model.direction)], np.append(1.0, model.k_factor))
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
    ax = axes_or_new(ax)
    if waves.sphere is not None:
        density = decibels(np.maximum(np.asarray(waves.sphere) / areas, 1e-30))
        label, top = "density (dB above isotropic)", density.max()
        show_image(ax, density, (-180, 180, 0, 180), label, vmin=top - RANGE_DB, aspect="auto")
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
    ax = axes_or_new(ax)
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
