"""A Fourier series on a torus, evaluated on its grid or at any points.

Coefficients have shape (batch, bins of the last axis, ..., bins of the first axis), so each axis
is innermost when its turn comes. A real series keeps only the last axis's non-negative bins and
stands for the real part of their sum.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from jaxfade.core import checks
from jaxfade.core.grid import Grid
from jaxfade.core.numerics import map_in_blocks, phasor, real_dtype, safe_sqrt, scaled
from jaxfade.core.pytree import Pytree, static
from jaxfade.fields.embedding import MAX_EMBEDDING_POINTS, signed_steps
from jaxfade.models.quadrature import gauss_legendre

_BLOCK_VALUES = 2**20


def bins(torus: tuple[int, ...], real: bool) -> list[np.ndarray]:
    """The whole frequencies that the series holds along each axis."""
    steps = [signed_steps(points) for points in torus]
    return [*steps[:-1], np.arange(torus[-1] // 2 + 1)] if real else steps


def mirror_counts(points: int) -> np.ndarray:
    """How many bins each non-negative one stands for: 1 at zero and Nyquist, else 2."""
    return np.where(2 * np.arange(points // 2 + 1) % points == 0, 1.0, 2.0)


class Synthesis(Pytree):
    """Turns coefficients into values."""

    torus: tuple[int, ...] = static()
    real: bool = static()
    shape: tuple[int, ...] = static()

    def work(self) -> int:
        return math.prod(self.torus) // (1 + self.real)

    def gain(self) -> Float[Array, "..."]:
        """What to multiply the coefficients by first; it fuses into their generator for free."""
        return jnp.ones(())

    def __call__(
        self, coefficients: Complex[Array, "batch *bins"]
    ) -> Inexact[Array, "batch *shape"]:
        raise NotImplementedError


class GridSynthesis(Synthesis):
    """Inverse FFTs, one axis at a time, dropping the padding as soon as it appears."""

    def gain(self) -> Float[Array, "..."]:
        counts = mirror_counts(self.torus[-1]) if self.real else np.ones(1)
        return jnp.asarray(math.prod(self.torus) / counts).reshape(-1, *[1] * (len(self.torus) - 1))

    def __call__(self, coefficients: Array) -> Array:
        values = coefficients
        for axis, points in enumerate(self.shape[:-1]):
            values = jnp.moveaxis(jnp.fft.ifft(values)[..., :points], -1, axis + 1)
        if not self.real:
            return jnp.fft.ifft(values)[..., : self.shape[-1]]
        # A real FFT does the work of half a complex one. Only on a CPU is it sure to ignore the
        # imaginary parts at zero and Nyquist.
        inner = jnp.asarray(mirror_counts(self.torus[-1]) - 1)
        values = jax.lax.platform_dependent(
            values, cpu=lambda v: v, default=lambda v: jax.lax.complex(v.real, v.imag * inner)
        )
        return jnp.fft.irfft(values, self.torus[-1])[..., : self.shape[-1]]


class PointSynthesis(Synthesis):
    """Values at points, kept as whole cells and fractions so that far ones lose no precision."""

    cells: Int[Array, "n d"]
    fractions: Float[Array, "n d"]

    def _at(self, prepared: Array, cells: Array, fractions: Array) -> Complex[Array, "n batch"]:
        raise NotImplementedError

    def _evaluate(self, prepared: Array, values_a_point: int) -> Array:
        def at(rows: Int[Array, " block"]) -> Array:
            return self._at(prepared, self.cells[rows], self.fractions[rows])

        block = max(_BLOCK_VALUES // (values_a_point * len(prepared)), 64)
        values = map_in_blocks(at, jnp.arange(len(self.cells)), block)
        values = values.T.reshape(len(prepared), *self.shape)
        return values.real if self.real else values


def _product_modulo(left: Array, right: Array, modulus: int) -> Array:
    """left x right mod modulus for residues, four bits at a time where int32 would overflow."""
    if modulus**2 < 2**31:
        return left * right % modulus
    total = jnp.zeros((), jnp.uint32)
    for shift in range(24, -1, -4):
        digit = (right.astype(jnp.uint32) >> shift) & 15
        total = (16 * total + left.astype(jnp.uint32) * digit) % modulus
    return total


class DirectSynthesis(PointSynthesis):
    """For few points: the sum itself, one axis at a time."""

    def __call__(self, coefficients: Array) -> Array:
        return self._evaluate(coefficients, max(math.prod(coefficients.shape[1:-1]), self.torus[0]))

    def _at(self, prepared: Array, cells: Array, fractions: Array) -> Array:
        values = prepared
        for axis, (steps, points) in enumerate(
            zip(bins(self.torus, self.real), self.torus, strict=True)
        ):
            whole = _product_modulo(cells[:, axis, None], jnp.asarray(steps % points), points)
            phases = phasor((whole + fractions[:, axis, None] * jnp.asarray(steps)) / points)
            values = jnp.einsum("p...k,pk->p..." if axis else "...k,pk->p...", values, phases)
        return values


def _window_width() -> int:
    return 16 if real_dtype() == np.float64 else 8


def _window(offset: Array) -> Array:
    """The "exponential of a semicircle" of Barnett, Magland and af Klinteberg, on [-1, 1]."""
    return jnp.exp(2.3 * _window_width() * (safe_sqrt(1 - offset**2) - 1))


class SpreadSynthesis(PointSynthesis):
    """For many points: a non-uniform FFT, which agrees with the direct sum to rounding."""

    def work(self) -> int:
        return max(math.prod(self.torus) * 2 ** len(self.torus), len(self.cells))

    def gain(self) -> Float[Array, "..."]:
        width = _window_width()
        nodes, weights = map(checks.on_device, gauss_legendre(4 * width))
        gain = jnp.ones(())
        for steps, points in zip(bins(self.torus, self.real), self.torus, strict=True):
            waves = jnp.cos(jnp.asarray(steps[:, None] * np.pi * width / (2 * points)) * nodes)
            transform = width * jnp.sum(waves * weights * _window(nodes), axis=-1)
            gain = gain[..., None] * (2 * points / transform)
        return gain.T

    def __call__(self, coefficients: Array) -> Array:
        fine = coefficients
        for axis, (steps, points) in enumerate(
            zip(bins(self.torus, self.real), self.torus, strict=True)
        ):
            ahead = int(np.sum(steps >= 0))
            gap = jnp.zeros((*fine.shape[:-1], 2 * points - len(steps)), fine.dtype)
            fine = jnp.fft.ifft(jnp.concatenate([fine[..., :ahead], gap, fine[..., ahead:]], -1))
            fine = jnp.moveaxis(fine, -1, axis + 1)
        fine = fine.real if self.real else fine
        return self._evaluate(fine.reshape(len(fine), -1), _window_width() ** len(self.torus))

    def _at(self, prepared: Array, cells: Array, fractions: Array) -> Array:
        width, count = _window_width(), len(cells)
        index, weight = jnp.zeros((count, 1), jnp.int32), jnp.ones((count, 1))
        for axis, points in enumerate(self.torus):
            place = 2 * fractions[:, axis, None]
            near = jnp.floor(place) + jnp.arange(1 - width // 2, 1 + width // 2)
            taps = (2 * cells[:, axis, None] + near.astype(jnp.int32)) % (2 * points)
            window = _window((near - place) * (2 / width))
            index = (index[:, :, None] * (2 * points) + taps[:, None]).reshape(
                count, index.shape[1] * width
            )
            weight = (weight[:, :, None] * window[:, None]).reshape(index.shape)
        return scaled(prepared[:, index], weight).sum(axis=-1).T


def synthesis_at(
    grid: Grid, torus: tuple[int, ...], real: bool, points: checks.Numbers
) -> PointSynthesis:
    """The cheaper way to evaluate the series at points of shape (..., d)."""
    steps = points.reshape(-1, grid.ndim) / np.array(grid.spacing)
    cells = steps // 1
    count, terms = len(steps), math.prod(torus)
    fine = terms * 2**grid.ndim
    # Rough costs, in multiply-adds of a matrix product.
    direct = count * (terms + 200 * sum(torus))
    spread = 400 * fine + 60 * count * _window_width() ** grid.ndim
    kind = (
        SpreadSynthesis if spread < direct and fine <= 2 * MAX_EMBEDDING_POINTS else DirectSynthesis
    )
    return kind(
        torus=torus,
        real=real,
        shape=points.shape[:-1],
        cells=(cells % np.array(torus)).astype(np.int32),
        fractions=checks.on_device(steps - cells),
    )
