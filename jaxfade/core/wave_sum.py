"""Sums of plane waves that come in upgoing and downgoing pairs."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from jaxfade.core import checks
from jaxfade.core.numerics import compiled, map_in_blocks, phasor
from jaxfade.core.pytree import Pytree, static

MAX_TABLE_VALUES = 2**27
_BLOCK_VALUES = 2**21


class Wavenumbers(Pytree):
    """Rows of waves that share an x component, in cycles a wavelength.

    With coefficients a (going up) and b (going down), pair (i, j) contributes
    ((a + b) cos(2 pi z_ij z) + i (a - b) sin(2 pi z_ij z)) exp(2 pi i (x_i x + y_ij y)).
    """

    x: Float[Array, " rows"]
    y: Float[Array, "rows columns"]
    z: Float[Array, "rows columns"]
    # True if the rows' second half is the first with x negated, and the columns' likewise in y.
    mirrored: bool = static()


def migrate(
    total: Complex[Array, "..."], difference: Complex[Array, "..."], turn: Complex[Array, "..."]
) -> Complex[Array, "..."]:
    """The coefficient of a pair at the height where its upgoing wave has turned by `turn`."""
    return total * turn.real + 1j * difference * turn.imag


class Evaluator(Pytree):
    """Evaluates a sum of waves at fixed points."""

    shape: tuple[int, ...] = static()
    # True where every point has z = 0, so that only the sum of each pair matters.
    flat: bool = static()
    # How many sums it takes to repay reading or building the phases.
    least_batch: ClassVar[int] = 16

    def work(self) -> int:
        """About how many values one evaluation holds at a time."""
        raise NotImplementedError

    def __call__(
        self,
        total: Complex[Array, "batch rows columns"],
        difference: Complex[Array, "batch rows columns"] | None,
    ) -> Complex[Array, "batch *shape"]:
        raise NotImplementedError


class ProductEvaluator(Evaluator):
    """On all combinations of some x, y and z, the sum is two matrix products."""

    along_x: Inexact[Array, "rows nx"]
    along_y: Inexact[Array, "rows columns ny"]
    along_z: Complex[Array, "rows nz columns"]
    chosen: Array | None

    def work(self) -> int:
        rows, columns, ny = self.along_y.shape
        return self.along_z.shape[1] * max(rows, self.along_x.shape[1]) * max(columns, ny)

    def __call__(self, total: Array, difference: Array | None) -> Array:
        batch = total.shape[0]
        coefficients = total[:, :, None]
        if difference is not None:
            coefficients = migrate(coefficients, difference[:, :, None], self.along_z)
        values = self._products(coefficients).reshape(batch, -1)
        if self.chosen is not None:
            values = values[:, self.chosen]
        return values.reshape(batch, *self.shape)

    def _products(
        self, coefficients: Complex[Array, "batch rows nz columns"]
    ) -> Complex[Array, "batch nx ny nz"]:
        rows = jnp.einsum("bizj,ijy->ibzy", coefficients, self.along_y)
        return jnp.einsum("ix,ibzy->bxyz", self.along_x, rows)


class MirroredEvaluator(ProductEvaluator):
    """Opposite waves join into a cosine and a sine, whose real tables halve the products' work."""

    def _products(self, coefficients: Array) -> Array:
        for axis in (1, 3):
            first, second = jnp.split(coefficients, 2, axis)
            coefficients = join_opposites(first, second, axis)
        by_row = coefficients.swapaxes(0, 1)
        parts = jnp.stack([by_row.real, by_row.imag], axis=1)
        rows = parts.reshape(len(parts), -1, parts.shape[-1]) @ self.along_y
        values = self.along_x.T @ rows.reshape(len(rows), -1)
        values = values.reshape(len(values), *parts.shape[1:-1], -1)
        return jax.lax.complex(values[:, 0], values[:, 1]).transpose(1, 0, 3, 2)


def join_opposites(
    forward: Complex[Array, "..."], backward: Complex[Array, "..."], axis: int
) -> Complex[Array, "..."]:
    """The coefficients of cos(t), then of sin(t), from those of exp(i t) and exp(-i t)."""
    odd = forward - backward
    return jnp.concatenate([forward + backward, jax.lax.complex(-odd.imag, odd.real)], axis)


def cosines_then_sines(phases: Complex[Array, "..."], axis: int) -> Float[Array, "..."]:
    """The real table for `join_opposites`, from phases whose first half is exp(i t)."""
    first = jnp.split(phases, 2, axis)[0]
    return jnp.concatenate([first.real, first.imag], axis)


class ScatteredEvaluator(Evaluator):
    """Anywhere else, each point needs its own phase for each wave."""

    waves: Wavenumbers
    points: Float[Array, "n 3"]
    least_batch: ClassVar[int] = 1024

    def work(self) -> int:
        return max(self.waves.y.size, len(self.points))

    def __call__(self, total: Array, difference: Array | None) -> Array:
        waves = self.waves

        def at(points: Float[Array, "block 3"]) -> Complex[Array, "block batch"]:
            x, y, z = points.T[:, :, None, None]
            across = phasor(x * waves.x[:, None] + y * waves.y)
            if difference is None:
                return jnp.einsum("pij,bij->pb", across, total)
            turn = phasor(z * waves.z)
            even = jnp.einsum("pij,bij->pb", across * turn.real, total)
            return even + 1j * jnp.einsum("pij,bij->pb", across * turn.imag, difference)

        values = map_in_blocks(at, self.points, _BLOCK_VALUES // waves.y.size)
        return values.T.reshape(total.shape[0], *self.shape)


@compiled("shape", "flat")
def product_evaluator(
    waves: Wavenumbers, axes: list[Array], chosen: Array | None, shape: tuple[int, ...], flat: bool
) -> ProductEvaluator:
    """The evaluator on the product of three axes, or on its `chosen` flat indices."""
    x, y, z = axes
    along_x, along_y = phasor(waves.x[:, None] * x), phasor(waves.y[:, :, None] * y)
    if waves.mirrored:
        along_x, along_y = cosines_then_sines(along_x, 0), cosines_then_sines(along_y, 1)
    return (MirroredEvaluator if waves.mirrored else ProductEvaluator)(
        shape=shape,
        flat=flat,
        along_x=along_x,
        along_y=along_y,
        along_z=phasor(waves.z[:, None, :] * z[:, None]),
        chosen=chosen,
    )


def evaluator_at(waves: Wavenumbers, points: checks.Numbers) -> Evaluator:
    """The cheaper evaluator for points of shape (..., d), with d up to 3."""
    shape, flat = points.shape[:-1], points.shape[-1] < 3
    listed = checks.padded(points.reshape(-1, points.shape[-1]), 3)
    if isinstance(listed, np.ndarray) and len(listed):
        flat = not listed[:, 2].any()
        axes, places = zip(*(np.unique(c, return_inverse=True) for c in listed.T), strict=True)
        counts = [len(axis) for axis in axes]
        is_product = np.prod(counts, dtype=float) <= 4 * len(listed)
        tables = max(len(waves.x) * counts[0], waves.y.size * max(counts[1:]))
        if is_product and tables <= MAX_TABLE_VALUES:
            chosen: Any = np.ravel_multi_index(places, counts).astype(np.int32)
            return product_evaluator(waves, list(map(checks.on_device, axes)), chosen, shape, flat)
    return ScatteredEvaluator(shape=shape, flat=flat, waves=waves, points=checks.on_device(listed))


@compiled()
def covariance_of(evaluate: Evaluator, powers: Float[Array, "2 rows columns"]) -> Array:
    """The covariance of independent waves with these upgoing and downgoing powers."""
    up, down = powers[:, None] + 0j
    return evaluate(up + down, None if evaluate.flat else up - down)[0]
