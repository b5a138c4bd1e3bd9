"""The commands that write realisations."""

import math
import time
from argparse import Namespace
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from jaxfade.cli.shared import Report, check_outputs, given, refuse_together
from jaxfade.core import checks
from jaxfade.core.field import Field
from jaxfade.core.grid import Grid, product_points
from jaxfade.fields.exact import ExactPlaneWaves
from jaxfade.fields.fading import fading
from jaxfade.fields.rician import Rician
from jaxfade.fields.series import DEFAULT_TOLERANCE, PlaneWaveSeries
from jaxfade.fields.shadow import ShadowMap
from jaxfade.inference.empirical import empirical_correlation
from jaxfade.inference.rician_model import RicianModel
from jaxfade.io.batches import Batches, check_destination, write_batches
from jaxfade.io.models import load_model
from jaxfade.models.factor import direction
from jaxfade.models.kernels import Exponential
from jaxfade.models.mixture import Mixture
from jaxfade.models.sphere import Isotropic, VonMisesFisher

_BATCH_VALUES = 2**22
_CHECKED_LAGS = 2**14
_CHECKED_POINTS = 2**14
_PADDINGS, _MOST_PADDED_POINTS = (2, 4, 8, 16), 2**22


def check_common(arguments: Namespace) -> None:
    """Check the arguments that every drawing command takes."""
    checks.whole_number("--count", arguments.count)
    checks.whole_number("--seed", arguments.seed, 0, 2**32 - 1)
    check_destination(arguments.output)
    check_outputs([arguments.output], [arguments.model])


def write(
    field: Field, name: str, extras: Mapping[str, np.ndarray], arguments: Namespace
) -> tuple[Report, np.ndarray]:
    """Stream the realisations to the output. Returns the report and the first batch."""
    key, count = jax.random.key(np.uint32(arguments.seed)), arguments.count
    size = min(max(_BATCH_VALUES // int(np.prod(field._plan().shape)), 1), count)
    began = time.perf_counter()
    first = np.asarray(field.sample(key, size))
    first_seconds, drawing = time.perf_counter() - began, []

    def pieces() -> Iterator[np.ndarray]:
        with tqdm(total=count, unit=" realisations", disable=arguments.quiet) as bar:
            for start in range(0, count, size):
                began = time.perf_counter()
                batch = np.asarray(field.sample(key, size, start=start))
                drawing.append(time.perf_counter() - began)
                yield batch[: count - start]
                bar.update(min(size, count - start))

    shape = (count, *first.shape[1:])
    kept = {} if check_destination(arguments.output) == ".npy" else dict(extras)
    write_batches(arguments.output, Batches(name, shape, first.dtype, pieces()), kept)
    rate, compiling = size * len(drawing) / sum(drawing), max(first_seconds - drawing[0], 0)
    fields = {"output": arguments.output, "shape": shape, "realisations_per_second": rate}
    lines = [
        f"wrote {arguments.output!r}: {shape} {first.dtype}",
        f"throughput: {rate:,.0f} realisations/s, {rate * first[0].size / 1e6:,.0f} million "
        f"values/s (drawing only; compiling took {compiling:.1f} s)",
    ]
    return (fields, lines), first


def chosen_factor(arguments: Namespace) -> Any:
    """The model that --cluster or --model gives."""
    refuse_together(arguments, "model", "cluster")
    if arguments.model is not None:
        return load_model(arguments.model)
    if arguments.cluster is None:
        return Isotropic()
    if any(len(values) not in (3, 4) for values in arguments.cluster):
        raise ValueError(
            "--cluster takes ZENITH_DEG AZIMUTH_DEG CONCENTRATION and an optional WEIGHT"
        )
    clusters = [VonMisesFisher(direction(*np.radians(v[:2])), v[2]) for v in arguments.cluster]
    return Mixture(clusters, np.array([(*values, 1.0)[3] for values in arguments.cluster]))


def _errors(field: Any, grid: Grid, factor: Any, samples: np.ndarray) -> dict[str, float]:
    """How far the method, and these samples, are from the factor's own correlation."""
    most = int((_CHECKED_LAGS / (32 if factor._needs_reach else 1)) ** (1 / grid.ndim) / 2)
    axes = []
    for axis in grid.axes():
        some = axis[np.unique(np.geomspace(1, len(axis), most).round().astype(int) - 1)]
        some = axis if len(axis) <= most else some
        axes.append(np.concatenate([-some[:0:-1], some]))
    lags = product_points(axes)
    misses = np.abs(np.asarray(field.covariance(lags) - factor.correlation(lags)))
    near = np.all(np.abs(lags) <= np.array(grid.aperture) / 4, axis=-1)

    corner = Grid(
        [min(n, round(_CHECKED_POINTS ** (1 / grid.ndim))) for n in grid.shape], grid.spacing
    )
    lags, values = empirical_correlation(samples[:, *map(slice, corner.shape)], corner)
    middle = tuple(slice(n - 1 - min(n // 4, most), n + min(n // 4, most)) for n in corner.shape)
    measured = np.abs(np.asarray(values)[middle] - np.asarray(factor.correlation(lags[middle])))
    return {
        "sample_correlation_error": measured.max(),
        "covariance_error_near": misses[near].max(),
        "covariance_error": misses.max(),
    }


def _field(arguments: Namespace, grid: Grid, factor: Any) -> Any:
    method = arguments.method
    own, foreign = ("padding", "tolerance") if method == "series" else ("tolerance", "padding")
    if given(arguments, foreign):
        raise ValueError(f"--{foreign} does not apply to --method {method}")
    if method == "series":
        # The report gives the series' error, with advice in the command's own terms.
        return PlaneWaveSeries(grid, factor, periodic=True, **given(arguments, own))
    return (ExactPlaneWaves if method == "exact" else fading)(grid, factor, **given(arguments, own))


def _advice(series: PlaneWaveSeries, error: float) -> str:
    """Names a padding only if it has been measured to be enough."""
    advice = (
        f"The series wraps around, and is off by {error:.2f}; --method auto is right at every lag"
    )
    grid = series.grid
    for padding in _PADDINGS:
        sides = [padding * max(n, 2 * n * d) for n, d in zip(grid.shape, grid.spacing, strict=True)]
        if math.prod(sides[:2]) * math.prod(grid.shape[2:]) > _MOST_PADDED_POINTS:
            break
        if padding > max(series.padding):
            padded = PlaneWaveSeries(grid, series.factor, padding=padding, periodic=True)
            left = padded._error(thorough=True)
            if left <= DEFAULT_TOLERANCE:
                return f"{advice}, and --padding {padding} leaves {left:.2g}."
    return f"{advice}."


def sample(arguments: Namespace) -> Report:
    """Draw small-scale fading, and check its correlation against theory."""
    check_common(arguments)
    if arguments.frequency is None:
        grid = Grid(arguments.shape, arguments.spacing)
    else:
        grid = Grid.from_metres(arguments.shape, arguments.spacing, frequency=arguments.frequency)
    model = chosen_factor(arguments)
    factor = model.scatter if isinstance(model, RicianModel) else model
    field = _field(arguments, grid, factor)
    extras = {}
    if check_destination(arguments.output) != ".npy":
        extras["positions"] = grid.positions().reshape(*grid.shape, -1)
    if isinstance(model, RicianModel):
        rician = Rician(field, model.direction, model.k_factor)
        (fields, lines), first = write(rician, "h", extras, arguments)
        first = (first - np.asarray(rician.mean())) * np.sqrt(1 + np.asarray(model.k_factor))
    else:
        (fields, lines), first = write(field, "h", extras, arguments)
    errors = _errors(field, grid, factor, first)
    fields["field"] = type(field).__name__
    lines += [
        "correlation error against theory, largest over lags:",
        f"  {errors['sample_correlation_error']:.4f}  measured on {len(first):,} realisations, "
        "at short lags",
        f"  {errors['covariance_error_near']:.4f}  of the method, up to a quarter of the aperture",
        f"  {errors['covariance_error']:.4f}  of the method, from edge to edge",
    ]
    if arguments.method == "series" and errors["covariance_error"] > DEFAULT_TOLERANCE:
        fields["advice"] = _advice(field, errors["covariance_error"])
        lines.append(fields["advice"])
    return fields | errors, lines


def shadow(arguments: Namespace) -> Report:
    """Draw maps of shadow fading."""
    check_common(arguments)
    refuse_together(arguments, "scenario", "length", "model", "sigma_db")
    refuse_together(arguments, "model", "length")
    grid = Grid(arguments.shape, arguments.spacing)
    options = given(arguments, "sites", "site_correlation", "periodic", "clip", "tolerance")
    if arguments.scenario is not None:
        scenario, state = arguments.scenario.split("-")
        field = ShadowMap.from_3gpp(grid, scenario, line_of_sight=state == "LOS", **options)
    elif arguments.sigma_db is None or not given(arguments, "length", "model"):
        raise ValueError("give --scenario, or --sigma-db with --length or --model")
    else:
        kernel = (
            Exponential(arguments.length)
            if arguments.model is None
            else load_model(arguments.model)
        )
        field = ShadowMap(grid, kernel, sigma_db=arguments.sigma_db, **options)
    (fields, lines), _ = write(field, "shadowing_db", {}, arguments)
    error = float(field.covariance_error())
    fields |= {"sigma_db": field.sigma_db, "covariance_error": error}
    return fields, [*lines, f"correlation error of the method, largest over all lags: {error:.1e}"]
