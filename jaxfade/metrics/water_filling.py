"""The capacity of a link whose transmitter knows the channel."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from jaxfade.core.numerics import (
    adjoint,
    compiled,
    nan_unless,
    negligible,
    scaled,
    standard_numerics,
)
from jaxfade.metrics import arguments, gram, modes, small
from jaxfade.metrics.batches import (
    each,
    flattened,
    repaired,
    shard_by_shard,
    whole_batch,
    with_derivative,
)
from jaxfade.metrics.gram import Matrix, Scalar, diagonal, real_inner


@standard_numerics
def water_filling_capacity(
    channel: Inexact[ArrayLike, "*batch nr nt"],
    snr: Float[ArrayLike, "*#batch"] | None = None,
    *,
    snr_db: Float[ArrayLike, "*#batch"] | None = None,
) -> Float[Array, "*batch"]:
    """The sum of log2(max(mu g_k, 1)) in bit/s/Hz, over the squared singular values g_k of H.

    The level mu makes the powers max(mu - 1 / g_k, 0) sum to `snr`, which is linear; or give
    `snr_db`. First and second derivatives are right at repeated and zero singular values too.

    Examples:
        >>> print(f"{jf.water_filling_capacity(jnp.diag(jnp.array([1.0, 0.01])), snr=3.0):.3f}")
        2.000
    """
    matrix = arguments.matrices("channel", channel)
    return shard_by_shard(_in_bits, [matrix], arguments.linear_snr(snr, snr_db, matrix.shape[:-2]))


def _in_bits(channel: Array, snr: Array) -> Array:
    return _in_nats(modes.tall(channel), nan_unless(snr >= 0, snr)) / math.log(2)


_decompose = whole_batch(functools.partial(flattened, functools.partial(each, modes.decompose)))


class _Filling(NamedTuple):
    """In units where the best gain is 1. An unused mode has floor 1 and power 0."""

    unit: Float[Array, "*batch 1"]
    used: Bool[Array, "*batch n"]
    floors: Float[Array, "*batch n"]
    powers: Float[Array, "*batch n"]
    level: Float[Array, "*batch 1"]

    @property
    def weights(self) -> Float[Array, "*batch n"]:
        """p / (1 + p g): the derivative of the capacity in each gain."""
        return self.powers / self.level * self.floors


def _fill(gains: Float[Array, "*batch n"], snr: Scalar) -> _Filling:
    unit, ranks = gains[..., :1], jnp.arange(1, gains.shape[-1] + 1)
    empty = gains <= negligible() * unit
    floors = jnp.where(empty, 1, unit / jnp.where(empty, 1, gains))
    # Measuring from the best mode's floor avoids cancellation at low SNR.
    depths = floors - 1
    heights = (snr[..., None] * unit + jnp.cumsum(depths, axis=-1)) / ranks
    height = jnp.min(jnp.where(empty & (ranks > 1), jnp.inf, heights), axis=-1, keepdims=True)
    used = (ranks == 1) | (~empty & (height > depths))
    powers = jnp.where(used, height - depths, 0)
    return _Filling(unit, used, jnp.where(used, floors, 1), powers, 1 + height)


@compiled()
def _by_modes(channel: Matrix, snr: Scalar) -> Scalar:
    filling = _fill(modes.gains(channel), snr)
    return jnp.sum(jnp.log1p(filling.powers / filling.floors), axis=-1)


@compiled()
def _if_all_used(channels: Matrix, snr: Scalar) -> Scalar:
    """With every mode under water, the capacity is ln det(mu G), and n mu is snr + tr G^-1."""
    product = gram.gram(scaled(channels, jnp.sqrt(snr)[:, None, None]))
    lower, factor = gram.factors(product)
    inverse = adjoint(factor) @ factor
    level = jnp.mean(diagonal(inverse), axis=-1) + 1 / product.shape[-1]
    value = jnp.sum(jnp.log(level[:, None] * diagonal(lower) ** 2), axis=-1)
    # The norm of the inverse bounds the highest floor.
    covered = real_inner(*[inverse / level[:, None, None]] * 2) <= 1
    risk = jnp.sum(diagonal(product) * diagonal(inverse), axis=-1)
    trusted = covered & (risk <= gram.DETERMINANT_RISK * value) & jnp.isfinite(value)
    return repaired(value, trusted, _by_modes, channels, snr)


def _in_nats_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    # The powers are optimal, so their own change adds nothing.
    half_gradient, slope = _slopes(*primals)
    return _in_nats(*primals), 2 * real_inner(half_gradient, tangents[0]) + slope * tangents[1]


@with_derivative(_in_nats_jvp)
def _in_nats(channel: Matrix, snr: Scalar) -> Scalar:
    # Only a matrix that is far from square is likely to have no weak mode.
    rows, columns = channel.shape[-2:]
    if rows < 2 * columns or small.is_small(channel) or gram.is_curve(channel, snr):
        return _by_modes(channel, snr)
    return flattened(_if_all_used, channel, snr)


def _slopes_of(filling: _Filling, images: Matrix, vectors: Array) -> tuple[Matrix, Scalar]:
    weights = filling.weights / jnp.where(filling.unit == 0, 1, filling.unit)
    half_gradient = scaled(images, weights[..., None, :]) @ adjoint(vectors)
    return half_gradient, (filling.unit / filling.level)[..., 0]


def _divided_differences(filling: _Filling, gains: Float[Array, "*batch n"]) -> Array:
    """(w_i - w_j) / (g_i - g_j) at a fixed level, which stays finite where two gains meet."""

    def pairs(values: Array) -> tuple[Array, Array]:
        return values[..., :, None], values[..., None, :]

    (a, b), gaps = pairs(filling.floors), jnp.subtract(*pairs(gains))
    within = a * b * ((a + b) / filling.level[..., None] - 1)
    across = jnp.subtract(*pairs(filling.weights)) / jnp.where(gaps == 0, 1, gaps)
    return jnp.where(jnp.logical_and(*pairs(filling.used)), within, across)


def _slopes_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    gains, images, vectors = _decompose(primals[0])
    filling = _fill(gains, primals[1])
    unit, used, floors, _, level = filling
    norm = jax.lax.rsqrt(jnp.where(unit == 0, 1, unit))[..., None]
    reached, moved = scaled(images, norm), scaled(tangents[0] @ vectors, norm)
    half = adjoint(reached) @ moved
    sinking = jnp.where(used, 2 * floors**2 * diagonal(half), 0)
    rise = tangents[1][..., None] * unit - sinking.sum(-1, keepdims=True)
    rise /= used.sum(-1, keepdims=True)
    reweighting = _divided_differences(filling, gains * norm[..., 0] ** 2) * (half + adjoint(half))
    lift = jnp.where(used, (floors / level) ** 2, 0) * rise
    change = moved * filling.weights[..., None, :] + reached * lift[..., None, :]
    change = scaled(change + reached @ reweighting, norm) @ adjoint(vectors)
    return _slopes_of(filling, images, vectors), (change, (-unit / level * rise / level)[..., 0])


@with_derivative(_slopes_jvp)
def _slopes(channel: Matrix, snr: Scalar) -> tuple[Matrix, Scalar]:
    """Half the gradient in H, which is H w(H^H H) for the weights w, and the slope in the SNR."""
    gains, images, vectors = _decompose(channel)
    return _slopes_of(_fill(gains, snr), images, vectors)
