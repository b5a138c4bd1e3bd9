"""The capacity of a link with equal powers, and its degrees of freedom."""

import math

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxfade.core import checks
from jaxfade.core.numerics import compiled, nan_unless, squared_magnitude, standard_numerics
from jaxfade.metrics import arguments
from jaxfade.metrics.batches import shard_by_shard
from jaxfade.metrics.gram import gram_power, log_det
from jaxfade.metrics.modes import near_one, tall


@standard_numerics
def capacity(
    channel: Inexact[ArrayLike, "*batch nr nt"],
    snr: Float[ArrayLike, "*#batch"] | None = None,
    *,
    snr_db: Float[ArrayLike, "*#batch"] | None = None,
    transmit_antennas: int | None = None,
) -> Float[Array, "*batch"]:
    """log2 det(I + snr / Nt H H^H) in bit/s/Hz: the capacity with equal power on each antenna.

    It costs about one triangular factor, keeps weak modes at any SNR, and has derivatives of every
    order. For its mean over a link, `ergodic_capacity` is quicker.

    Args:
        channel: H, of shape (..., Nr, Nt).
        snr: The total transmit power over the noise power, linear. It broadcasts against the
            batch axes of H.
        snr_db: The same in decibels, in place of `snr`.
        transmit_antennas: Nt, if H is an `AngularChannel` matrix with fewer columns.

    Examples:
        >>> print(f"{jf.capacity(jnp.eye(2), snr=6.0):.3f}")
        4.000
        >>> print(*(f"{x:.2f}" for x in jf.capacity(jnp.eye(2), snr_db=[0, 10, 20])))
        1.17 5.17 11.34
    """
    matrix = arguments.matrices("channel", channel)
    ratio = arguments.linear_snr(snr, snr_db, matrix.shape[:-2])
    count = arguments.transmit_count(matrix.shape, transmit_antennas, matrix)
    return shard_by_shard(equal_power, [matrix], ratio / count)


def equal_power(channel: Inexact[Array, "*batch nr nt"], snr: Float[Array, "*batch"]) -> Array:
    """`capacity` without its checks, for the SNR of one antenna."""
    return log_det(tall(channel), nan_unless(snr >= 0, snr)) / math.log(2)


@standard_numerics
def effective_degrees_of_freedom(
    channel: Inexact[ArrayLike, "*batch nr nt"], *, is_covariance: bool = False
) -> Float[Array, "*batch"]:
    """(tr R)^2 / tr(R^2) with R = H H^H: how many equally strong modes the channel is worth.

    With `is_covariance`, the argument is R itself, such as a `correlation_matrix`.

    Examples:
        >>> print(f"{jf.effective_degrees_of_freedom(jnp.eye(3)):.3f}")
        3.000
    """
    matrix = arguments.matrices("channel", channel)
    if not checks.flag("is_covariance", is_covariance):
        return _channel_freedom(matrix)
    if matrix.shape[-2] != matrix.shape[-1]:
        raise ValueError(f"a covariance must be square; got shape {matrix.shape}")
    return _covariance_freedom(matrix)


@compiled()
def _channel_freedom(channel: Array) -> Array:
    matrix, _ = near_one(tall(channel))
    return jnp.sum(squared_magnitude(matrix), axis=(-2, -1)) ** 2 / gram_power(matrix)


@compiled()
def _covariance_freedom(covariance: Array) -> Array:
    matrix, _ = near_one(covariance)
    trace = jnp.trace(matrix, axis1=-2, axis2=-1).real
    return trace**2 / jnp.sum(squared_magnitude(matrix), axis=(-2, -1))
