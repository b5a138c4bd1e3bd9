"""The covariance of a stationary model on a grid: products by FFT, and their inverse."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from jaxfade.core import checks
from jaxfade.core.grid import Grid
from jaxfade.core.linalg import whitener
from jaxfade.core.model import Model
from jaxfade.core.numerics import (
    adjoint,
    compiled,
    complex_dtype,
    epsilon,
    map_in_blocks,
    nan_unless,
    real_dtype,
    scaled,
    squared_magnitude,
)
from jaxfade.core.pytree import Pytree, static
from jaxfade.estimation.system import Solver, hermitian_solve
from jaxfade.fields.embedding import MAX_EMBEDDING_POINTS, doubled, every_axis

_BLOCK_VALUES = 2**16


def _filtered(values: Array, gains: Float[Array, "*bins"]) -> Complex[Array, "*bins"]:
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
        return _filtered(jnp.pad(values, widths), self.spectrum)[tuple(map(slice, self.shape))]

    def each(self, function: Callable[[Array], Array], columns: Inexact[Array, "n k"]) -> Array:
        """A linear function of complex values on the grid, applied to each column."""
        rows = columns.T.reshape(-1, *self.shape).astype(complex_dtype())
        mapped = map_in_blocks(jax.vmap(function), rows, _BLOCK_VALUES // self.spectrum.size)
        result = mapped.reshape(columns.shape[::-1]).T
        return result.real if self.real and not jnp.iscomplexobj(columns) else result


@compiled()
def product(matrix: Toeplitz, columns: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
    """R times each column."""
    return matrix.each(matrix.times, columns)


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


class ConjugateGradients(Solver):
    """Solves with R + diag(noise). Missing the tolerance gives NaN, in a derivative too."""

    matrix: Toeplitz
    tolerance: float = static()
    max_steps: int = static()

    def solve(self, columns: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
        return self.matrix.each(self._solve_one, columns)

    def _solve_one(self, right: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
        return hermitian_solve(self._times, jax.lax.stop_gradient(self)._invert, right)

    def _times(self, values: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
        noise = self.noise.reshape(self.matrix.shape if len(self.noise) > 1 else ())
        return self.matrix.times(values) + scaled(values, noise)

    def _invert(self, right: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
        # In units of the largest value and of the power, no square leaves the range of float32.
        size, unit = jnp.max(jnp.abs(right)), self.matrix.power + jnp.min(self.noise)
        right = scaled(right, 1 / jnp.where(size == 0, 1, size))
        nearest = jnp.maximum(self.matrix.nearest + jnp.median(self.noise), epsilon() * unit) / unit

        def times(values: Array) -> Array:
            return scaled(self._times(values), 1 / unit)

        solution, _ = jax.scipy.sparse.linalg.cg(
            times,
            right,
            tol=self.tolerance / 2,
            maxiter=self.max_steps,
            M=functools.partial(_filtered, gains=1 / nearest),
        )
        # The iteration reports nothing, and its own residual goes on falling past the true one.
        # What rounding leaves of that is harmless only while it is far below the noise.
        missed, wanted, found = map(_norm, (right - times(solution), right, solution))
        rounding = 4 * epsilon() * jnp.max(nearest) * found
        floor = jnp.min(self.noise) / unit
        harmless = 0.03 * jnp.maximum(floor * found, jnp.sqrt(floor) * wanted)
        allowed = self.tolerance * wanted + jnp.minimum(rounding, harmless)
        return scaled(solution, nan_unless(missed <= allowed, size / unit))


def solver(
    model: Model, grid: Grid, power: Array, noise: Array, tolerance: float, max_steps: int
) -> ConjugateGradients:
    """The solver for readings at every point of the grid."""
    return ConjugateGradients(
        matrix=toeplitz(model, grid, power),
        scale=power + noise,
        noise=noise,
        exact=(noise == 0).any(),
        tolerance=tolerance,
        max_steps=max_steps,
    )


@compiled()
def weights_of(solver: ConjugateGradients, values: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
    """K^-1 y."""
    return solver.solve(values)


def _norm(values: Array) -> Float[Array, ""]:
    return jnp.sqrt(jnp.sum(squared_magnitude(values)))


@compiled()
def variance_on_grid(solver: ConjugateGradients) -> Float[Array, " n"]:
    """The exact error at every point under uniform noise, by one solve a point of the first slice.

    It is noise x diag(P), for P = (R + noise I)^-1 R. I - P is the inverse of a block Toeplitz
    matrix, so its first block column fixes it (Gohberg and Heinig, 1974): each diagonal block is
    the one before, plus a term from that column, less the same term from its mirror image.
    """
    matrix, noise = solver.matrix, solver.noise[0]
    # Exact readings leave no error, whatever P is.
    solver = solver._replace(noise=jnp.where(noise == 0, matrix.power, solver.noise))
    axis = int(np.argmax(matrix.shape))
    moved = (matrix.shape[axis], *np.delete(matrix.shape, axis).tolist())
    width = math.prod(moved[1:])

    def column(number: Array) -> Complex[Array, "slices width"]:
        impulse = (jnp.arange(math.prod(moved)) == number).astype(complex_dtype())
        impulse = jnp.moveaxis(impulse.reshape(moved), 0, axis)
        # Of the two forms of P, each cancels where the other does not.
        weak = solver.noise[0] > matrix.power
        solved = solver._solve_one(jnp.where(weak, matrix.times(impulse), impulse))
        values = jnp.where(weak, solved, impulse - solver.noise[0] * solved)
        return jnp.moveaxis(values, axis, 0).reshape(-1, width)

    block = _BLOCK_VALUES // matrix.spectrum.size
    columns = map_in_blocks(jax.vmap(column), jnp.arange(width), block)
    corner = columns[:, 0].T
    whitening = whitener(jnp.eye(width) - (corner + adjoint(corner)) / 2)

    def term(number: Array) -> Float[Array, " width"]:
        return jnp.sum(squared_magnitude(jnp.conj(whitening) @ columns[:, number]), axis=0)

    terms = jax.lax.map(term, jnp.arange(moved[0]))[1:]
    changes = jnp.concatenate([jnp.diagonal(corner).real[None], jnp.flip(terms) - terms])
    shares = jnp.cumsum(changes, axis=0)
    # The true answer is the same from the far corner, where all the rounding has gathered.
    symmetric = jnp.max(jnp.abs(jnp.flip(shares) / shares - 1)) < 0.01
    shares = nan_unless(symmetric & jnp.all(shares > 0), (shares + jnp.flip(shares)) / 2)
    return noise * jnp.moveaxis(shares.reshape(moved), 0, axis).ravel()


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
