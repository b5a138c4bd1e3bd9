"""The commands that fit measurements. They work in 64 bits, so that error bars can be trusted."""

import io
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxfade import plot
from jaxfade.cli.shared import Report, check_outputs, given, refuse_together
from jaxfade.core import checks
from jaxfade.core.atomic import atomic_write
from jaxfade.core.grid import Grid
from jaxfade.inference.fit_clusters import fit_clusters
from jaxfade.inference.fit_shadowing import ShadowingFit, fit_shadowing
from jaxfade.inference.result import FitResult
from jaxfade.io.channels import load_channels
from jaxfade.io.extras import require
from jaxfade.io.measurements import DriveTest, load_drive_test
from jaxfade.io.models import encode, save_model
from jaxfade.models.factor import angles
from jaxfade.models.sphere import VonMisesFisher

_PLOTTED_ANTENNAS, _PLOTTED_ROWS = 256, 3000


def _prepare(arguments: Namespace, *inputs: str | None) -> Any:
    """Check the outputs before the fit. Returns the figure to draw on, if one is wanted."""
    check_outputs([arguments.save, arguments.plot], [arguments.file, *inputs])
    if arguments.plot is None:
        return None
    if Path(arguments.plot).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot must end in .png, .pdf or .svg; got {arguments.plot!r}")
    return require("matplotlib.figure", "plot", "--plot").Figure((11, 4), layout="constrained")


def _finish(arguments: Namespace, model: Any, figure: Any, draw: Callable[..., None]) -> None:
    picture = io.BytesIO()
    if figure is not None:
        draw(*figure.subplots(1, 2))
        figure.savefig(picture, format=Path(arguments.plot).suffix[1:].lower())
    if arguments.save is not None:
        save_model(model, arguments.save)
    if figure is not None:
        with atomic_write(arguments.plot) as file:
            file.write(picture.getvalue())


def _with_error(value: Any, error: Any) -> str:
    return f"{value:.5g} +- {error:.2g}" if np.isfinite(error) else f"{value:.5g} (not identified)"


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
        warnings.warn(
            f"the array spans only {extent:.2g} wavelengths; if its positions are in metres, "
            "pass --frequency",
            stacklevel=1,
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
            lines.append(f"  cluster {index + 1}: {_with_error(cone(result.model), error)} degrees")
    return lines


@jax.enable_x64(True)
def clusters(arguments: Namespace) -> Report:
    """Fit clusters to snapshots."""
    figure = _prepare(arguments, arguments.positions)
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
                lines.append(f"  {name:<14}{_with_error(row[name], row[name + '_error'])}")
    lines += [
        f"{name:<16}{_with_error(getattr(result, name), errors[name])}"
        for name in ("power", "noise")
    ]
    lines += [
        f"log_likelihood  {result.log_likelihood:.2f}",
        *_geometry_notes(points[mask], result),
    ]
    _finish(arguments, result.model, figure, draw)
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


def _draw_drive_test(test: DriveTest, fit: ShadowingFit, left: Any, right: Any) -> None:
    distances = np.linalg.norm(test.positions - test.transmitter, axis=-1)
    line = float(fit.intercept_db) - 10 * float(fit.exponent) * np.log10(distances)
    left.semilogx(distances, test.gain_db, ".", markersize=2, label="measured", rasterized=True)
    ends = [distances.argmin(), distances.argmax()]
    left.semilogx(distances[ends], line[ends], label="fitted path loss")
    left.set(xlabel="distance (m)", ylabel="gain (dB)")
    left.legend()

    some = np.random.default_rng(0).permutation(len(line))[:_PLOTTED_ROWS]
    first, second = (some[index] for index in np.triu_indices(len(some), 1))
    apart = np.linalg.norm(test.positions[first] - test.positions[second], axis=-1)
    rest = (test.gain_db - line) / float(fit.sigma_db)
    edges = np.linspace(0, 4 * float(fit.model.length), 21)
    counts, lags, products = (
        np.histogram(apart, edges, weights=w)[0] for w in (None, apart, rest[first] * rest[second])
    )
    seen = counts > 0
    plot.correlation(
        (lags[seen] / counts[seen])[:, None], products[seen] / counts[seen], fit.model, ax=right
    )
    right.set_ylabel("covariance of the residuals over sigma_db squared")


@jax.enable_x64(True)
def shadowing(arguments: Namespace) -> Report:
    """Fit path loss, shadowing and noise to a drive test."""
    figure = _prepare(arguments)
    columns = ("x", "y", "latitude", "longitude", "gain", "path_loss")
    options = given(
        arguments, *columns, "transmitter", "min_distance", "missing", "decimal", "encoding"
    )
    test = load_drive_test(arguments.file, **options)
    fit = fit_shadowing(*test)
    errors = fit.standard_errors()
    values = {
        name: getattr(fit, name) for name in ("intercept_db", "exponent", "sigma_db", "noise_db")
    }
    shown = values | {"length": fit.model.length}
    lines = [
        f"{len(test.gain_db):,} rows: {fit.message}",
        *(f"{name:<16}{_with_error(value, errors[name])}" for name, value in shown.items()),
        f"log_likelihood  {fit.log_likelihood:.1f}",
        "The intercept is the gain at 1 m; the length is the 1/e distance in metres.",
    ]
    _finish(arguments, fit.model, figure, lambda *axes: _draw_drive_test(test, fit, *axes))
    fields = {
        "model": encode(fit.model),
        "log_likelihood": fit.log_likelihood,
        "converged": fit.converged,
    }
    return values | fields | {"standard_errors": errors, "rows": len(test.gain_db)}, lines
