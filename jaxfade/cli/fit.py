"""`jaxfade fit`. It works in 64 bits, so that error bars can be trusted."""

from argparse import Namespace
from typing import Any

import jax
import numpy as np

from jaxfade import plot
from jaxfade.cli.results import prepare_outputs, with_error, write_outputs
from jaxfade.cli.shared import Report, given, refuse_together
from jaxfade.core import checks
from jaxfade.core.grid import Grid
from jaxfade.core.warn import warn
from jaxfade.inference.fit_clusters import fit_clusters
from jaxfade.inference.result import FitResult
from jaxfade.io.channels import load_channels
from jaxfade.io.models import encode
from jaxfade.models.factor import angles
from jaxfade.models.sphere import VonMisesFisher

_PLOTTED_ANTENNAS = 256


def _cluster_rows(result: FitResult) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    bound = result.bound()
    errors, rows = bound.standard_errors(), []
    for index, part in enumerate(result.model.components):
        row = {"weight": result.model.weights[index], "weight_error": errors["weights"][index]}
        if isinstance(part, VonMisesFisher):
            variances = bound.variance_of(lambda m, k=index: angles(m.components[k].direction))  # type: ignore[misc]
            for name, angle, variance in zip(
                ("zenith", "azimuth"), angles(part.direction), variances, strict=True
            ):
                row |= {
                    f"{name}_deg": np.degrees(angle),
                    f"{name}_deg_error": np.degrees(variance**0.5),
                }
            row["concentration"] = part.concentration
            row["concentration_error"] = errors[f"components[{index}].concentration"]
        rows.append(row)
    return rows, errors


def _geometry_notes(points: np.ndarray, result: FitResult) -> list[str]:
    extent, rank = (
        np.ptp(points, axis=0).max(),
        np.linalg.matrix_rank(points - points.mean(0), rtol=1e-5),
    )
    if extent < 0.5 and result.noise > result.power / 10:  # type: ignore[operator]
        warn(
            f"the array spans only {extent:.2g} wavelengths; if its positions are in metres, "
            "pass --frequency"
        )
    if rank == 2:
        return ["A planar array cannot tell its two sides apart; one side is shown."]
    if rank == 3:
        return []
    axis = np.linalg.svd(points - points.mean(0), full_matrices=False)[2][0]
    axis = checks.padded(axis * np.sign(axis[np.abs(axis).argmax()]), 3)
    lines = [f"A line sees only the angle from its axis {axis.round(3).tolist()}:"]
    for index, part in enumerate(result.model.components):
        if isinstance(part, VonMisesFisher):

            def cone(model: Any, k: int = index) -> Any:
                return jax.numpy.degrees(jax.numpy.arccos(model.components[k].direction @ axis))

            error = result.bound().variance_of(cone) ** 0.5
            lines.append(f"  cluster {index + 1}: {with_error(cone(result.model), error)} degrees")
    return lines


@jax.enable_x64(True)
def clusters(arguments: Namespace) -> Report:
    """Fit clusters to snapshots."""
    figure = prepare_outputs(arguments, arguments.positions)
    refuse_together(arguments, "positions", "shape")
    if len(given(arguments, "shape", "spacing")) == 1:
        raise ValueError("--shape and --spacing go together")
    points, samples = load_channels(
        arguments.file,
        positions=Grid(arguments.shape, arguments.spacing)
        if arguments.shape
        else arguments.positions,
        **given(
            arguments,
            "samples_variable",
            "positions_variable",
            "antenna_axis",
            "coordinate_axis",
            "frequency",
        ),
    )
    dead = [checks.whole_number("--dead", index, 0, len(points) - 1) for index in arguments.dead]
    mask = ~np.isin(np.arange(len(points)), dead)
    result = fit_clusters(
        points, samples, mask=mask, **given(arguments, "clusters", "max_clusters", "diffuse")
    )
    rows, errors = _cluster_rows(result)

    def draw(left: Any, right: Any) -> None:
        shown = np.flatnonzero(mask)[:_PLOTTED_ANTENNAS]
        measured = samples[:, shown].T @ samples[:, shown[0]].conj() / len(samples)
        plot.factor(result.model, ax=left)
        plot.correlation(points[shown] - points[shown[0]], measured, result, ax=right)

    lines = [f"{len(samples):,} snapshots at {mask.sum():,} antennas: {result.message}"]
    for number, row in enumerate(rows, 1):
        lines.append(f"cluster {number}" if "concentration" in row else "diffuse part")
        for name in ("zenith_deg", "azimuth_deg", "concentration", "weight"):
            if name in row:
                lines.append(f"  {name:<14}{with_error(row[name], row[name + '_error'])}")
    lines += [
        f"{name:<16}{with_error(getattr(result, name), errors[name])}"
        for name in ("power", "noise")
    ]
    lines += [
        f"log_likelihood  {result.log_likelihood:.2f}",
        *_geometry_notes(points[mask], result),
    ]
    write_outputs(arguments, result.model, figure, draw)
    fields = {
        name: getattr(result, name)
        for name in ("power", "noise", "log_likelihood", "converged", "losses")
    }
    return {
        "model": encode(result.model),
        **fields,
        "standard_errors": errors,
        "clusters": rows,
    }, lines
