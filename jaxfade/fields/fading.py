"""Chooses the sampler for an array."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxfade.core import checks
from jaxfade.core.field import Field
from jaxfade.core.grid import Grid
from jaxfade.core.model import MAX_DENSE_POINTS, Model, check_model, layout
from jaxfade.core.pytree import is_concrete
from jaxfade.fields.dense import DenseField, is_even
from jaxfade.fields.embedding import MAX_EMBEDDING_POINTS, fast_length, least_torus
from jaxfade.fields.exact import ExactPlaneWaves
from jaxfade.fields.gaussian import GaussianField
from jaxfade.fields.lattice_cells import half_count
from jaxfade.fields.region import grid_spans
from jaxfade.fields.roots import LEAST_THINNED
from jaxfade.fields.series import PlaneWaveSeries
from jaxfade.models.factor import resolution
from jaxfade.models.integrated import DEFAULT_MAX_CONCENTRATION
from jaxfade.models.quadrature import SphereRule
from jaxfade.models.sphere import Isotropic

# Rough costs in nanoseconds on one core: a random number with its passes over memory, a real
# multiply-add in a matrix product, and a point of an FFT.
_NUMBER, _PRODUCT, _FFT_POINT = 5.5, 0.022, 3.0
# Tables with more values than this are read from memory, at half the speed.
_CACHED_VALUES = 2**23
# Set-up counts as if shared by this many realisations.
_TYPICAL_DRAWS = 1e5
# Up to this size the choice is made at once, and is the same for every factor.
_ALWAYS_DENSE = 128
# A torus is tried only where one with no padding would be this much faster.
_LEAST_GAIN = 2.5
_PADDINGS = (1, 1.25, 1.5, 2, 3, 4)


def fading(
    geometry: Grid | Float[ArrayLike, "*shape d"] | Any,
    factor: Model = Isotropic(),
    *,
    tolerance: float = 1e-3,
) -> Field:
    """The fastest circular complex field whose covariance is within `tolerance` at every lag.

    It is a `DenseField` for small arrays; for large ones, `ExactPlaneWaves`, or a `GaussianField`
    or `PlaneWaveSeries` that has been measured to be good enough. **The choice, and so the
    realisation that a key gives, may change between releases.** On large arrays it also depends on
    the factor's values and on whether they are traced; a traced one that the choice cannot resolve
    gives NaN. Name the class to pin the numbers.

    Args:
        geometry: A `Grid`, `Antennas`, or positions (..., d), in wavelengths or a kernel's unit.
            A realisation has the grid's shape, one entry an antenna, or positions.shape[:-1].
        factor: A spectral factor, `Scatterers`, or a kernel such as `Exponential`.
        tolerance: From 1e-6 (1e-13 in float64) to 0.5.

    Examples:
        >>> h = jf.fading(jf.Grid((4, 4), spacing=0.5)).sample(jax.random.key(0), (10,))
        >>> h.shape, h.dtype.name
        ((10, 4, 4), 'complex64')
        >>> array = jf.fading(jf.Grid(4, 1.0), jf.Exponential(-1 / np.log(0.7)))
        >>> print(f"{array.covariance([2.0]):.2f}")  # 0.7 between neighbours
        0.49
    """
    tolerance = checks.tolerance(tolerance)
    if hasattr(geometry, "_fading"):
        return geometry._fading(factor, tolerance)
    if hasattr(factor, "_fading_on"):
        return factor._fading_on(geometry, tolerance)
    check_model("factor", factor, stationary=False)
    if not isinstance(geometry, Grid):
        checks.points("geometry", geometry, factor._max_dimension)
    size = math.prod(layout(geometry))
    if size <= _ALWAYS_DENSE or not factor._is_stationary:
        return DenseField(geometry, factor, real=False)
    if isinstance(geometry, Grid):
        on_grid = _waves_on if factor._is_spectral and geometry.ndim <= 3 else _kernel_on
        return on_grid(geometry, factor, tolerance)
    if size > MAX_DENSE_POINTS and factor._is_spectral and is_concrete(geometry):
        return ExactPlaneWaves.covering(geometry, factor, tolerance=tolerance).at(geometry)  # type: ignore[arg-type]
    return DenseField(geometry, factor, real=False)


def _dense_cost(grid: Grid, model: Model) -> float:
    if grid.size > MAX_DENSE_POINTS:
        return math.inf
    axes = [(n, d) for n, d in zip(grid.shape, grid.spacing, strict=True) if n > 1]
    block = width = grid.size / (2 ** len(axes) if is_even(model) else 1)
    if model._is_spectral and block >= LEAST_THINNED:
        # Waves have two modes a wavelength, and a few more at the edges.
        width *= min(2 * math.prod(min(2 * d + 2 / n, 1) for n, d in axes), 1)
    return grid.size * (1.5 * _NUMBER + 2 * width * _PRODUCT + 0.2 * block**2 / _TYPICAL_DRAWS)


def _kernel_on(grid: Grid, kernel: Model, tolerance: float) -> Field:
    # A traced kernel cannot size its torus, so it stays dense for as long as that is practical.
    torus = grid.size * 1.5 ** sum(n > 1 for n in grid.shape)
    cheaper = _dense_cost(grid, kernel) < torus * (_NUMBER + _FFT_POINT)
    if not cheaper and (is_concrete(kernel) or grid.size > 1024):
        try:
            return GaussianField(grid, kernel, real=False, tolerance=tolerance)
        except ValueError:
            if grid.size > MAX_DENSE_POINTS:
                raise
    return DenseField(grid, kernel, real=False)


def _exact_cost(grid: Grid, factor: Any, tolerance: float) -> float:
    spans, (nx, ny, nz) = grid_spans(grid), (*grid.shape, 1, 1)[:3]
    sharpest = resolution(factor, None, DEFAULT_MAX_CONCENTRATION)
    try:
        reach = math.hypot(*spans), math.hypot(*spans[1:])
        nodes = SphereRule.sized_for(*reach, sharpest, tolerance, factor._covers_sphere)
    except ValueError:
        return math.inf
    rows, columns, products = nodes.rows, nodes.columns, 2
    if not factor._covers_sphere:
        rows, columns, products = 2 * nodes.ring_order, 1, 4
    products *= 1 + (rows * columns * ny > _CACHED_VALUES)
    numbers = rows * columns * (1 if grid.ndim < 3 else 2 + nz / 2) + grid.size / 2
    return numbers * _NUMBER + products * rows * ny * nz * (columns + nx) * _PRODUCT


def _cheaper_series(grid: Grid, factor: Any, cost: float) -> Iterator[PlaneWaveSeries]:
    """Unchecked series that cost less than this, cheapest first."""
    # Only on a line can the ends be right without padding.
    for padding in _PADDINGS[grid.ndim > 1 :]:
        periods = [fast_length(math.ceil(padding * n)) for n in grid.shape[:2]]
        cells = math.prod(
            2 * half_count(n * d) for n, d in zip(periods, grid.spacing, strict=False)
        )
        layers = math.prod(grid.shape[2:])
        if layers * (cells * _NUMBER + math.prod(periods) * _FFT_POINT) > cost:
            return
        paddings = np.divide(periods, grid.shape[:2]).tolist()
        # Past a limit of size, the other fields are left to try.
        with contextlib.suppress(ValueError):
            yield PlaneWaveSeries(grid, factor, padding=paddings, periodic=True)


def _cheaper_embedding(grid: Grid, factor: Any, tolerance: float, cost: float) -> Field | None:
    """A cluster's correlation dies out within a few wavelengths, so a small torus holds it."""
    most = min(cost / (_NUMBER + _FFT_POINT), MAX_EMBEDDING_POINTS)
    if is_even(factor) or most < _LEAST_GAIN * grid.size:
        return None
    torus = least_torus(factor, grid, tolerance)
    if math.prod(torus) <= most:
        with contextlib.suppress(ValueError):
            return GaussianField(grid, factor, real=False, tolerance=tolerance, embedding=torus)
    return None


def _waves_on(grid: Grid, factor: Any, tolerance: float) -> Field:
    dense, exact = _dense_cost(grid, factor), _exact_cost(grid, factor, tolerance)
    # Only a closed form is cheap enough to compare with at every lag.
    if is_concrete(factor) and not factor._needs_reach:
        if embedded := _cheaper_embedding(grid, factor, tolerance, min(dense, exact)):
            return embedded
        # The margin pays for the trials, which cost a set-up each.
        for series in _cheaper_series(grid, factor, min(dense, exact) / 1.1 - 2e4):
            if series._error(thorough=True) <= 0.9 * tolerance:
                return series._held_to(tolerance)
    if math.isinf(min(dense, exact)) and not is_concrete(factor):
        return PlaneWaveSeries(grid, factor, padding=_PADDINGS[-1], tolerance=tolerance)
    if exact < dense or math.isinf(dense):
        try:
            return ExactPlaneWaves(grid, factor, tolerance=tolerance)
        except ValueError as error:
            if math.isinf(dense):
                raise ValueError(
                    f"no field meets tolerance={tolerance:g} on this grid; raise it, or use "
                    f"PlaneWaveSeries with max_lag. For ExactPlaneWaves, {error}"
                ) from None
    return DenseField(grid, factor, real=False)
