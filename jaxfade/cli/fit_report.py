"""How `jaxfade fit` reports and draws one fit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfade import plot
from jaxfade.cli.results import findings_report, with_error
from jaxfade.cli.shared import Report
from jaxfade.inference.beams import Beams
from jaxfade.inference.result import FitResult
from jaxfade.inference.rician_model import RicianModel, scattering
from jaxfade.io.models import encode
from jaxfade.models.factor import angles
from jaxfade.models.sphere import VonMisesFisher

_PLOTTED_ANTENNAS = 256
_AXIS_ANGLE = "axis_angle_deg"
_ORDER = ("zenith_deg", "azimuth_deg", "concentration", "weight", "k_factor", "k_factor_db")


def _parts(model: Any, axis: np.ndarray | None) -> list[dict[str, Any]]:
    """What is reported of each component, and last of any line of sight."""

    def bearing(direction: Any) -> dict[str, Any]:
        zenith, azimuth = map(jnp.degrees, angles(direction))
        cone = {} if axis is None else {_AXIS_ANGLE: jnp.degrees(jnp.arccos(direction @ axis))}
        return {"zenith_deg": zenith, "azimuth_deg": azimuth, **cone}

    mixture = scattering(model)
    parts = [{"weight": mixture.weights[k]} for k in range(len(mixture.components))]
    for row, part in zip(parts, mixture.components, strict=True):
        if isinstance(part, VonMisesFisher):
            row |= bearing(part.direction) | {"concentration": part.concentration}
    if isinstance(model, RicianModel):
        factor = {"k_factor": model.k_factor, "k_factor_db": 10 * jnp.log10(model.k_factor)}
        parts.append(bearing(model.direction) | factor)
    return parts


class Reporter:
    """Reports the fits to one array, whose working antennas are at `points` (N, 3)."""

    def __init__(self, points: np.ndarray) -> None:
        beams, axis = Beams(points), None
        if beams.rank == 1:
            axis = beams.span[0] * np.sign(beams.span[0][np.abs(beams.span[0]).argmax()]) + 0.0
        self.count, self.rank, self.axis = len(points), beams.rank, axis
        self.parts = jax.jit(lambda model: _parts(model, axis))

    def _rows(self, result: FitResult) -> list[dict[str, Any]]:
        values, errors = result._errors().of(self.parts)
        return [
            row | {f"{name}_error": error for name, error in spread.items()}
            for row, spread in zip(*jax.device_get((values, errors)), strict=True)
        ]

    def _geometry(self, rows: dict[str, dict[str, Any]]) -> list[str]:
        if self.rank == 2:
            return ["A planar array cannot tell its two sides apart; one side is shown."]
        if self.axis is None:
            return []
        return [f"A line sees only the angle from its axis {self.axis.round(3).tolist()}:"] + [
            f"  {title}: {with_error(row[_AXIS_ANGLE], row[_AXIS_ANGLE + '_error'])} degrees"
            for title, row in rows.items()
            if _AXIS_ANGLE in row
        ]

    def report(self, result: FitResult) -> Report:
        """The result by the API's field names, and as text."""
        rows, errors = self._rows(result), result.standard_errors()
        titled = {
            f"cluster {number}" if "concentration" in row else "diffuse part": row
            for number, row in enumerate(rows, 1)
            if "weight" in row
        }
        sight = rows.pop() if isinstance(result.model, RicianModel) else None
        titled = ({"line of sight": sight} if sight else {}) | titled
        count, doubts = round(float(result._evidence.count)), len(result.findings)
        lines = [
            f"{count:,} snapshots at {self.count:,} antennas: {result.message}"
            + (f", but see the {doubts} finding{'s' * (doubts > 1)} below" if doubts else ""),
            f"effective snapshots: {result.effective_snapshots:,.0f}",
        ]
        for title, row in titled.items():
            shown = (name for name in _ORDER if name in row)
            lines += [title, *(f"  {n:<14}{with_error(row[n], row[n + '_error'])}" for n in shown)]
        for name in ("power", "noise"):
            lines.append(f"{name:<16}{with_error(getattr(result, name), errors[name])}")
        if result.gains is not None:
            pairs = enumerate(zip(*jax.device_get((result.gains, errors["gains"])), strict=True))
            lines += ["gains, in amplitude"]
            lines += [f"  antenna {k:<6}{with_error(*pair)}" for k, pair in pairs if pair[0]]
        findings, closing = findings_report(result.findings)
        lines += [f"log_likelihood  {result.log_likelihood:.2f}", *self._geometry(titled), *closing]
        names = "power noise gains log_likelihood converged losses effective_snapshots"
        return {
            "model": encode(result.model),
            **{name: getattr(result, name) for name in names.split()},
            "snapshots": count,
            "standard_errors": errors,
            "clusters": rows,
            "line_of_sight": sight,
            **findings,
        }, lines


def draw_fit(result: FitResult, sky: Any, left: Any, right: Any) -> None:
    """The fitted density; the correlations with the first antenna; and what is left of them."""
    plot.factor(result.model, ax=sky)
    record, shown = result._evidence.record, slice(_PLOTTED_ANTENNAS)
    mean, covariance = result._evidence.fitted_moments(result._subject)
    measured, fitted = record.moment[shown, 0], (covariance[:, 0] + mean * mean[0].conj())[shown]
    lags = np.linalg.norm(record.points[shown] - record.points[0], axis=-1)
    for name, part, colour in (("real", np.real, "tab:blue"), ("imaginary", np.imag, "tab:orange")):
        marks = {"color": colour, "fillstyle": "none"}
        left.plot(lags, part(measured), "o", label=f"measured, {name}", **marks)
        left.plot(lags, part(fitted), "+", label=f"fitted, {name}", **marks)
        right.plot(lags, part(measured - fitted), "o", label=name, **marks)
    chance = (2 / result.effective_snapshots) ** 0.5
    right.axhspan(-chance, chance, color="0.92", zorder=0, label="scatter of Rayleigh data, 95%")
    left.set(xlabel="lag (wavelengths)", ylabel="correlation over the mean power")
    right.set(xlabel="lag (wavelengths)", ylabel="residual: measured - fitted")
    left.legend()
    right.legend()
