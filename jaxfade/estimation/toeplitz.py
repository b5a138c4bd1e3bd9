"""The covariance of a stationary model on a grid: products by FFT."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from jaxfade.core import checks, devices
from jaxfade.core.grid import Grid
from jaxfade.core.model import Model
from jaxfade.core.numerics import (
    adjoint,
    compiled,
    complex_dtype,
    map_in_blocks,
    real_dtype,
    scaled,
)
from jaxfade.core.pytree import Pytree, static
from jaxfade.fields.embedding import MAX_EMBEDDING_POINTS, doubled, every_axis

_CPU_BLOCK_VALUES = 2**16


def in_blocks(function: Callable[[Array], Array], rows: Array, values: int) -> Array:
    """A row-wise `function`, with this many values a row: in a CPU's cache, or many at once."""
    few, many = (
        functools.partial(map_in_blocks, function, block=room // values)
        for room in (_CPU_BLOCK_VALUES, devices.ACCELERATOR_CHUNK_VALUES // 8)
    )
    if len(rows) <= max(_CPU_BLOCK_VALUES // values, 1):
        return few(rows)
    return jax.lax.platform_dependent(rows, cpu=few, default=many)


@compiled()
def filtered(values: Array, gains: Float[Array, "*bins"]) -> Complex[Array, "*bins"]:
    return every_axis(jnp.fft.ifftn, scaled(every_axis(jnp.fft.fftn, values), gains))


class Toeplitz(Pytree):
    """R[i, j] = power c(p_i - p_j) on a grid, as the corner of a circulant matrix."""

    spectrum: Float[Array, "*torus"]
    # The eigenvalues of the circulant matrix nearest to R (T. Chan, 1988), which are not negative.
    nearest: Float[Array, "*shape"]
    power: Float[Array, ""]
    real: bool = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.nearest.shape

    def times(self, values: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
        widths = [(0, m - n) for m, n in zip(self.spectrum.shape, self.shape, strict=True)]
        return filtered(jnp.pad(values, widths), self.spectrum)[tuple(map(slice, self.shape))]

    def each(self, function: Callable[[Array], Array], columns: Inexact[Array, "n k"]) -> Array:
        """A linear function of a batch of complex values on the grid, applied to the columns."""
        rows = columns.T.reshape(-1, *self.shape).astype(complex_dtype())
        mapped = in_blocks(function, rows, self.spectrum.size)
        result = mapped.reshape(columns.shape[::-1]).T
        return result.real if self.real and not jnp.iscomplexobj(columns) else result


@compiled()
def product(matrix: Toeplitz, columns: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
    """R times each column."""
    return matrix.each(jax.vmap(matrix.times), columns)


@compiled()
def rows_times(rows: Inexact[Array, "m n"], matrix: Toeplitz) -> Inexact[Array, "m n"]:
    """Each row times R."""
    return adjoint(product(matrix, adjoint(rows)))


def toeplitz(model: Model, grid: Grid, power: Float[Array, ""]) -> Toeplitz:
    """The covariance of `model` at this power on `grid`."""
    size = math.prod(doubled(grid))
    checks.within_limit("the FFT's points", size, MAX_EMBEDDING_POINTS, "use a smaller grid")
    checks.points("positions", np.zeros((1, grid.ndim)), model._max_dimension)
    reach = math.hypot(*(axis[-1] for axis in grid.axes()))
    return _toeplitz(model._resolved_for(reach), grid, power)


@compiled("grid")
def _toeplitz(model: Model, grid: Grid, power: Array) -> Toeplitz:
    steps = [np.arange(1 - n, n) for n in grid.shape]
    if model._needs_reach:
        # A quadrature is two matrix products on lags that it can see to be a grid.
        lags: Any = grid.lags().astype(real_dtype())
    else:
        axes = [checks.on_device(k * d) for k, d in zip(steps, grid.spacing, strict=True)]
        lags = jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1)
    values = power * model._correlation(lags)
    embedded, folded = values, values
    for axis, (n, points) in enumerate(zip(grid.shape, doubled(grid), strict=True)):
        behind, ahead = jnp.split(embedded, [n - 1], axis)
        gap = jnp.zeros((*ahead.shape[:axis], points - 2 * n + 1, *ahead.shape[axis + 1 :]))
        embedded = jnp.concatenate([ahead, gap, behind], axis)
        tapered = jnp.moveaxis(folded, axis, -1) * checks.on_device(1 - np.abs(steps[axis]) / n)
        folded = jnp.moveaxis(
            tapered[..., n - 1 :].at[..., 1:].add(tapered[..., : n - 1]), -1, axis
        )
    return Toeplitz(
        spectrum=every_axis(jnp.fft.fftn, embedded).real,
        nearest=every_axis(jnp.fft.fftn, folded).real,
        power=power,
        real=not jnp.iscomplexobj(values),
    )


def finer_grid(coarse: Grid, fine: Grid) -> tuple[Grid, tuple[int, ...]] | None:
    """A grid of `fine`'s spacing that holds both, and `coarse`'s steps on it, if there is one."""
    if coarse.ndim != fine.ndim:
        return None
    ratios = np.divide(coarse.spacing, fine.spacing)
    steps = np.round(ratios).astype(int)
    ends = (np.array(coarse.shape) - 1) * steps + 1
    shape = np.maximum(ends, fine.shape)
    if not np.allclose(ratios, steps, rtol=1e-12, atol=0) or shape.prod(dtype=float) > 2**24:
        return None
    return Grid(shape.tolist(), fine.spacing), tuple(steps.tolist())


@compiled("coarse", "steps", "shape")
def refined(
    matrix: Toeplitz,
    weights: Inexact[Array, "n k"],
    coarse: tuple[int, ...],
    steps: tuple[int, ...],
    shape: tuple[int, ...],
) -> Inexact[Array, "targets k"]:
    """The estimates on a corner of a `finer_grid`, from weights on every few of its points."""
    count = weights.shape[1]
    places = tuple(slice(0, (n - 1) * k + 1, k) for n, k in zip(coarse, steps, strict=True))
    spread = jnp.zeros((*matrix.shape, count), weights.dtype)
    spread = spread.at[places].set(weights.reshape(*coarse, count))
    values = product(matrix, spread.reshape(math.prod(matrix.shape), count)).reshape(spread.shape)
    return values[tuple(map(slice, shape))].reshape(math.prod(shape), count)
