"""The inverse of a stationary covariance on a grid, by conjugate gradients."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from jaxfade.core.grid import Grid
from jaxfade.core.linalg import whitener
from jaxfade.core.model import Model
from jaxfade.core.numerics import (
    adjoint,
    compiled,
    complex_dtype,
    epsilon,
    nan_unless,
    scaled,
    squared_magnitude,
)
from jaxfade.core.pytree import static
from jaxfade.estimation.system import Solver, hermitian_solve
from jaxfade.estimation.toeplitz import Toeplitz, filtered, in_blocks, toeplitz


def _iterate(
    times: Callable, precondition: Callable, right: Array, tolerance: float, max_steps: int
) -> Array:
    """Preconditioned conjugate gradients.

    JAX's own come inside a linear solve, which takes several times as long to trace under `vmap`.
    """
    goal = tolerance * _norm(right)

    def is_short(state: tuple[Any, ...]) -> Array:
        return (state[0] < max_steps) & (_norm(state[2]) > goal)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, solution, residual, direction, before = state
        eased = precondition(residual)
        size = jnp.vdot(residual, eased).real
        direction = eased + scaled(direction, size / before)
        image = times(direction)
        length = size / jnp.vdot(direction, image).real
        solution, residual = solution + scaled(direction, length), residual - scaled(image, length)
        return count + 1, solution, residual, direction, size

    zero = jnp.zeros_like(right)
    return jax.lax.while_loop(is_short, step, (0, zero, right, zero, jnp.ones_like(goal)))[1]


class ConjugateGradients(Solver):
    """Solves with R + diag(noise). Missing the tolerance gives NaN, in a derivative too."""

    matrix: Toeplitz
    tolerance: float = static()
    max_steps: int = static()

    def solve(self, columns: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
        return self.matrix.each(self._solve_rows, columns)

    def _solve_rows(self, rows: Complex[Array, "k *shape"]) -> Complex[Array, "k *shape"]:
        # With `vmap` inside the linear solve and not around it, the iteration is traced once.
        invert = jax.lax.stop_gradient(self)._invert_rows
        return hermitian_solve(jax.vmap(self._times), invert, rows)

    @compiled()
    def _invert_rows(self, rows: Complex[Array, "k *shape"]) -> Complex[Array, "k *shape"]:
        return jax.vmap(self._invert)(rows)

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

        precondition = functools.partial(filtered, gains=1 / nearest)
        solution = _iterate(times, precondition, right, self.tolerance / 2, self.max_steps)
        # The iteration's own residual goes on falling past the true one.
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

    def block(numbers: Array) -> Complex[Array, "k slices width"]:
        impulses = jax.nn.one_hot(numbers, math.prod(moved)).astype(complex_dtype())
        impulses = jnp.moveaxis(impulses.reshape(-1, *moved), 1, axis + 1)
        # Of the two forms of P, each cancels where the other does not.
        weak = solver.noise[0] > matrix.power
        solved = solver._solve_rows(jnp.where(weak, jax.vmap(matrix.times)(impulses), impulses))
        values = jnp.where(weak, solved, impulses - solver.noise[0] * solved)
        return jnp.moveaxis(values, axis + 1, 1).reshape(len(numbers), -1, width)

    columns = in_blocks(block, jnp.arange(width), matrix.spectrum.size)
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
