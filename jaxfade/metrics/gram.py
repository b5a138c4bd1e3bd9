"""The determinant and the inverse of I + s H^H H, with derivatives of every order.

Forming H^H H is quick, but its rounding can swamp a weak mode. So each result that comes from it
is checked, and those at risk are found again from H itself. The kernels are `compiled` so
that each is traced once, however many branches and derivative rules call it.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxfade.core.linalg import unbatched_on_cpu
from jaxfade.core.numerics import adjoint, compiled, epsilon, scaled, squared_magnitude
from jaxfade.metrics import modes, small
from jaxfade.metrics.batches import each, flattened, repaired, with_derivative

Matrix = Complex[Array, "*batch m n"]
Square = Complex[Array, "*batch n n"]
Scalar = Float[Array, "*batch"]

# Up to this many columns, a QR factor costs no more than the Gram matrix and its Cholesky factor.
_NARROW = 10
# About how many triangular factors an SVD costs.
_LONG_CURVE = 4
# How many roundings of relative error a determinant's logarithm and an inverse may risk.
DETERMINANT_RISK, _INVERSE_RISK = 16, 256
# With this many, a risk is underrated tenfold once in a thousand times.
_PROBES = 4


def _packed_gram(channel: Matrix) -> Float[Array, "*batch n n"]:
    """Re G + Im G for G = H^H H. One is symmetric and one antisymmetric, so this holds both."""
    x, y = channel.real, channel.imag
    return jnp.concatenate([x.mT, y.mT], -1) @ jnp.concatenate([x + y, y - x], -2)


def gram(channel: Matrix) -> Square:
    """H^H H, in half the multiplications of a complex product."""
    packed = _packed_gram(channel)
    return jax.lax.complex((packed + packed.mT) / 2, (packed - packed.mT) / 2)


def real_inner(left: Matrix, right: Matrix) -> Scalar:
    """Re tr(A^H B)."""
    return jnp.sum(left.real * right.real + left.imag * right.imag, axis=(-2, -1))


def gram_power(channel: Matrix) -> Scalar:
    """tr (H^H H)^2."""
    return jnp.sum(_packed_gram(channel) ** 2, axis=(-2, -1))


def _excess(lower: Square, powers: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    """Each pivot of I + G less 1. A pivot near 1 has lost it, but the rest of its row has not."""
    return powers - jnp.sum(jnp.tril(squared_magnitude(lower), -1), axis=-1)


def _from_factor(lower: Complex[Array, "n n"], powers: Float[Array, " n"]) -> Float[Array, ""]:
    """ln det(I + G) from its triangular factor and the diagonal of G."""
    pivots = squared_magnitude(jnp.diagonal(lower))
    return jnp.sum(jnp.where(powers < 1, jnp.log1p(_excess(lower, powers)), jnp.log(pivots)))


@unbatched_on_cpu
def _reflected(rows: Complex[Array, "n m"]) -> Complex[Array, "n n"]:
    """R^T of the transpose's QR, under leftovers. In this layout LAPACK needs no copies."""
    return jnp.linalg.qr(rows.T, mode="raw")[0][:, : len(rows)]


@compiled()
def _by_qr(channel: Complex[Array, "m n"]) -> Float[Array, ""]:
    # With the identity last, the rounding of the large entries does not reach it.
    lower = _reflected(jnp.concatenate([channel.T, jnp.eye(channel.shape[1])], axis=1))
    return _from_factor(lower, jnp.sum(squared_magnitude(channel), axis=0))


def _plus_identity(product: Square) -> Square:
    return product + jnp.eye(product.shape[-1])


_cholesky = functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False)
_solve = functools.partial(jax.lax.linalg.triangular_solve, left_side=True, lower=True)


@unbatched_on_cpu
@compiled()
def _by_cholesky(channel: Complex[Array, "m n"]) -> tuple[Float[Array, ""], Array]:
    """ln det(I + G), and whether to trust it.

    Rounding G moves it by up to tr(D (I + G)^-1 D) roundings, with D^2 the diagonal of G. The
    pivots alone can underrate that a thousandfold, so fixed random probes estimate it.
    """
    product = gram(channel)
    lower, powers = _cholesky(_plus_identity(product)), jnp.diagonal(product).real
    turns = np.random.default_rng(0).random((len(product), _PROBES))
    probes = scaled(jnp.asarray(np.exp(2j * np.pi * turns), lower.dtype), jnp.sqrt(powers)[:, None])
    risk = jnp.sum(squared_magnitude(_solve(lower, probes))) / _PROBES
    value = _from_factor(lower, powers)
    return value, risk <= DETERMINANT_RISK * value


@compiled()
def _by_modes(channel: Matrix, snr: Scalar) -> Scalar:
    return jnp.sum(jnp.log1p(snr[..., None] * modes.gains(channel)), axis=-1)


@compiled()
def _log_dets(channels: Complex[Array, "batch m n"], snr: Float[Array, " batch"]) -> Array:
    received = scaled(channels, jnp.sqrt(snr)[:, None, None])
    if small.is_small(received):
        return small.log_det(received)
    if received.shape[-1] <= _NARROW:
        values = each(_by_qr, received)
    else:
        values, sound = each(_by_cholesky, received)
        values = repaired(values, sound, _by_qr, received)
    # From about 70 dB, the rounding of H would itself pass for modes, and must be told from them.
    quiet = epsilon() * real_inner(received, received) <= values
    return repaired(values, quiet, _by_modes, received, jnp.ones_like(snr))


def is_curve(channel: Matrix, snr: Scalar) -> bool:
    """Whether each matrix meets so many SNRs that its singular values are the cheaper way."""
    batch = channel.shape[:-2]
    return math.prod(jnp.broadcast_shapes(batch, snr.shape)) > _LONG_CURVE * math.prod(batch)


def _log_det_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    (channel, snr), (_, beams) = primals, resolvent(*primals)
    change = 2 * snr * real_inner(beams, tangents[0]) + tangents[1] * real_inner(beams, channel)
    return log_det(channel, snr), change


@with_derivative(_log_det_jvp)
def log_det(channel: Matrix, snr: Scalar) -> Scalar:
    """ln det(I + s H^H H) for a tall H. The batch axes broadcast, and must be equally many."""
    if is_curve(channel, snr):
        return _by_modes(channel, snr)
    return flattened(_log_dets, channel, snr)


@unbatched_on_cpu
@compiled()
def _factors(matrix: Complex[Array, "n n"]) -> tuple[Array, Array]:
    lower = _cholesky(matrix)
    return lower, _solve(lower, jnp.eye(len(matrix), dtype=matrix.dtype))


def factors(matrices: Square) -> tuple[Square, Square]:
    """The Cholesky factor of each matrix along one batch axis, and its inverse."""
    return each(_factors, matrices)


@compiled()
def _resolvent_by_modes(channel: Complex[Array, "m n"], snr: Float[Array, ""]) -> Any:
    gains, images, vectors = modes.decompose(channel)
    weighted = adjoint(scaled(vectors, 1 / (1 + snr * gains)))
    return vectors @ weighted, images @ weighted


@compiled()
def _resolvents(channels: Complex[Array, "batch m n"], snr: Float[Array, " batch"]) -> Any:
    received = scaled(channels, jnp.sqrt(snr)[:, None, None])
    if small.is_small(received):
        inverse = small.inverse(received)
    else:
        _, factor = factors(_plus_identity(gram(received)))
        inverse = adjoint(factor) @ factor
    # The relative error is about |D P D| roundings, with D^2 the diagonal of s H^H H.
    roots = jnp.sqrt(jnp.sum(squared_magnitude(received), axis=-2))
    balanced = scaled(inverse, roots[:, None] * roots[..., None])
    trusted = jnp.sum(squared_magnitude(balanced), axis=(-2, -1)) <= _INVERSE_RISK**2
    return repaired((inverse, channels @ inverse), trusted, _resolvent_by_modes, channels, snr)


def _resolvent_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    (channel, snr), (inverse, beams) = primals, resolvent(*primals)
    snr, step = snr[..., None, None], tangents[1][..., None, None]
    moved = tangents[0] @ inverse
    half = snr * (adjoint(beams) @ moved)
    inverse_change = -(half + adjoint(half) + step * (adjoint(beams) @ beams))
    mixing = adjoint(snr * tangents[0] + step * channel) @ beams
    return (inverse, beams), (inverse_change, moved - channel @ half - beams @ mixing)


@with_derivative(_resolvent_jvp)
def resolvent(channel: Matrix, snr: Scalar) -> tuple[Square, Matrix]:
    """P = (I + s H^H H)^-1 and H P. The batch axes broadcast, and must be equally many."""
    return flattened(_resolvents, channel, snr)


def diagonal(matrix: Square) -> Float[Array, "*batch n"]:
    """The diagonal of a Hermitian matrix."""
    return jnp.diagonal(matrix, axis1=-2, axis2=-1).real


@compiled()
def _mmse_by_modes(channel: Complex[Array, "m n"]) -> Float[Array, " n"]:
    gains, _, vectors = modes.decompose(channel)
    shares = squared_magnitude(vectors) / (1 + gains)
    return jnp.sum(shares * gains, axis=-1) / jnp.sum(shares, axis=-1)


@compiled()
def _mmse_ratios(channels: Complex[Array, "batch m n"]) -> Float[Array, "batch n"]:
    product = gram(channels)
    (lower, factor), powers = factors(_plus_identity(product)), diagonal(product)
    own = diagonal(factor) ** 2
    others = jnp.sum(jnp.tril(squared_magnitude(factor), -1), axis=-2)
    ratios = (_excess(lower, powers) * own - others) / (own + others)
    # A column loses as many digits as it loses power to the others.
    losses = jnp.where(powers == 0, 0, powers / ratios)
    return repaired(ratios, jnp.sum(losses**2, -1) <= _INVERSE_RISK**2, _mmse_by_modes, channels)


def _mmse_ratios_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    inverse, beams = resolvent(primals[0], jnp.ones((1,) * (primals[0].ndim - 2)))
    errors = diagonal(inverse)[..., None, :]
    change = jnp.conj(beams / errors) * (tangents[0] @ (inverse / errors))
    return mmse_ratios(*primals), 2 * jnp.sum(change.real, axis=-2)


@with_derivative(_mmse_ratios_jvp)
def mmse_ratios(channel: Matrix) -> Float[Array, "*batch n"]:
    """1 / P_kk - 1 for P = (I + H^H H)^-1: each column's SINR under an MMSE receiver."""
    return flattened(_mmse_ratios, channel)
