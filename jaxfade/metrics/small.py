"""Factorisations of many small matrices, for which a call to LAPACK costs more than its work.

The batch is the last axis and the real and imaginary parts are apart, so every step vectorises.
"""

import itertools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxfade.core.numerics import epsilon

Parts = tuple[Array, Array]


def is_small(matrices: Array) -> bool:
    """Whether to use this module. More columns take too long to compile, and more rows to run."""
    rows, columns = matrices.shape[-2:]
    return columns <= 4 and rows * columns**2 <= 256


def _columns(matrices: Complex[Array, "batch m n"]) -> Parts:
    return matrices.real.T, matrices.imag.T


def _inner(left: Parts, right: Parts) -> Parts:
    (a, b), (x, y) = left, right
    return jnp.sum(a * x + b * y, -2, keepdims=True), jnp.sum(a * y - b * x, -2, keepdims=True)


def _power(parts: Parts) -> Array:
    return jnp.sum(parts[0] ** 2 + parts[1] ** 2, -2, keepdims=True)


def _gram_schmidt(matrices: Complex[Array, "batch m n"]) -> Iterator[tuple[Array, Parts]]:
    """Each column of [H; I] made orthogonal to those before it, and its power less 1.

    Column k keeps its 1 and the zeros below, so they are left out: the excess is a sum of squares,
    and neither a weak channel nor a weak mode is lost in rounding.
    """
    x, y = _columns(matrices)
    for _ in range(len(x)):
        (a, b), x, y = (x[0], y[0]), x[1:], y[1:]
        excess = _power((a, b))
        yield excess[0], (a, b)
        p, q = (part / (1 + excess) for part in _inner((a, b), (x, y)))
        x = jnp.concatenate([x - (p * a - q * b), -p], axis=1)
        y = jnp.concatenate([y - (p * b + q * a), -q], axis=1)


def log_det(matrices: Complex[Array, "batch m n"]) -> Float[Array, " batch"]:
    """ln det(I + H^H H)."""
    return sum(jnp.log1p(excess) for excess, _ in _gram_schmidt(matrices))  # type: ignore[return-value]


def inverse(matrices: Complex[Array, "batch m n"]) -> Complex[Array, "batch n n"]:
    """(I + H^H H)^-1."""
    rows, size = matrices.shape[1:]
    real = imaginary = jnp.zeros(())
    for k, (excess, parts) in enumerate(_gram_schmidt(matrices)):
        a, b = (jnp.pad(part[rows:], ((0, size - k), (0, 0))) for part in parts)
        a += (jnp.arange(size) == k)[:, None]
        real += (a[:, None] * a + b[:, None] * b) / (1 + excess)
        imaginary += (b[:, None] * a - a[:, None] * b) / (1 + excess)
    return jnp.moveaxis(jax.lax.complex(real, imaginary), -1, 0)


def _orthogonalised(left: Parts, right: Parts) -> tuple[Parts, Parts]:
    """Two columns after the rotation that makes them orthogonal."""
    (a, b), (x, y) = left, right
    (p, q), gap = _inner(left, right), (_power(right) - _power(left)) / 2
    overlap = p**2 + q**2
    span = gap + jnp.copysign(jnp.sqrt(gap**2 + overlap), gap)
    span = jnp.where(overlap > epsilon() ** 4, span, jnp.inf)
    p, q = p / span, q / span
    cosine = jax.lax.rsqrt(1 + p**2 + q**2)
    return (
        (cosine * (a - (p * x + q * y)), cosine * (b - (p * y - q * x))),
        (cosine * (x + (p * a - q * b)), cosine * (y + (p * b + q * a))),
    )


def gains(matrices: Complex[Array, "batch m n"]) -> Float[Array, "batch n"]:
    """The squared singular values in descending order, by one-sided Jacobi, for entries near 1."""
    size = matrices.shape[-1]
    x, y = _columns(matrices)
    columns = list(zip(x, y, strict=True))
    pairs = list(itertools.combinations(range(size), 2))
    if size == 2:
        columns = list(_orthogonalised(*columns))
    elif size > 2:
        # The pairs take turns at the front, so that one rotation is compiled. With three columns
        # a cycle meets every pair; with four, a cycle of all but the first does.
        def turn(_: int, old: list[Parts]) -> list[Parts]:
            first, second = _orthogonalised(old[0], old[1])
            if size == 3:
                return [second, old[2], first]
            third, fourth = _orthogonalised(old[2], old[3])
            return [first, third, fourth, second]

        sweeps = 4 if epsilon() > 1e-10 else 6
        columns = jax.lax.fori_loop(0, 3 * sweeps, turn, columns)
    powers = [_power(column)[0] for column in columns]
    for i, j in pairs:
        powers[i], powers[j] = jnp.maximum(powers[i], powers[j]), jnp.minimum(powers[i], powers[j])
    return jnp.stack(powers, axis=-1)
