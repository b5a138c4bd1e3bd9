"""The capacity of a link, and its kin."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxfade.core import checks
from jaxfade.core.linalg import singular_values
from jaxfade.core.numerics import (
    adjoint,
    compiled,
    nan_unless,
    negligible,
    squared_magnitude,
    standard_numerics,
)


def _channel(channel: Any) -> Inexact[Array, "*batch nr nt"]:
    matrix = checks.parameter("channel", channel, None, complex_ok=True)
    if matrix.ndim < 2 or 0 in matrix.shape[-2:]:
        raise ValueError(f"channel must have shape (..., Nr, Nt); got shape {matrix.shape}")
    return matrix


def _link(channel: Any, snr: Any) -> tuple[Array, Array]:
    matrix, ratio = _channel(channel), checks.parameter("snr", snr, None, minimum=0)
    try:
        np.broadcast_shapes(matrix.shape[:-2], ratio.shape)
    except ValueError:
        raise ValueError(
            f"snr must broadcast against the batch shape {matrix.shape[:-2]}; got {ratio.shape}"
        ) from None
    return matrix, ratio


def _gains(channel: Inexact[Array, "*batch nr nt"]) -> Float[Array, "*batch modes"]:
    # Singular values, unlike the Gram matrix's eigenvalues, keep weak modes above rounding.
    return jnp.vectorize(singular_values, signature="(m,n)->(k)")(channel) ** 2


@standard_numerics
def capacity(
    channel: Inexact[ArrayLike, "*batch nr nt"],
    snr: Float[ArrayLike, "*#batch"],
    *,
    transmit_antennas: int | None = None,
) -> Float[Array, "*batch"]:
    """log2 det(I + snr / Nt H H^H) in bit/s/Hz: the capacity with equal power on each antenna.

    Args:
        channel: H, of shape (..., Nr, Nt).
        snr: The total transmit power over the noise power. Linear, not in dB.
        transmit_antennas: Nt, if H is an `AngularChannel` matrix with fewer columns.

    Examples:
        >>> print(f"{jf.capacity(jnp.eye(2), snr=6.0):.3f}")
        4.000
    """
    matrix, ratio = _link(channel, snr)
    count = matrix.shape[-1] if transmit_antennas is None else transmit_antennas
    return _equal_power(matrix, ratio / checks.whole_number("transmit_antennas", count))


@compiled()
def _equal_power(channel: Array, snr: Array) -> Array:
    return jnp.sum(jnp.log1p(nan_unless(snr >= 0, snr)[..., None] * _gains(channel)), -1) / jnp.log(
        2
    )


@standard_numerics
def water_filling_capacity(
    channel: Inexact[ArrayLike, "*batch nr nt"], snr: Float[ArrayLike, "*#batch"]
) -> Float[Array, "*batch"]:
    """The sum of log2(max(mu g_k, 1)) in bit/s/Hz, over the squared singular values g_k of H.

    The level mu makes the powers max(mu - 1 / g_k, 0) sum to `snr`, which is linear.

    Examples:
        >>> print(f"{jf.water_filling_capacity(jnp.diag(jnp.array([1.0, 0.01])), snr=3.0):.3f}")
        2.000
    """
    return _water_filling(*_link(channel, snr))


@compiled()
def _water_filling(channel: Array, snr: Array) -> Array:
    gains = nan_unless(snr >= 0, snr)[..., None] * _gains(channel)
    empty = gains <= negligible()
    floors = 1 / jnp.where(empty, 1, gains)
    # Measuring from the best mode's floor avoids cancellation at low SNR.
    depths = floors - floors[..., :1]
    levels = (1 + jnp.cumsum(depths, axis=-1)) / jnp.arange(1, gains.shape[-1] + 1)
    used = ~empty & (levels > depths)
    last = jnp.maximum(jnp.sum(used, axis=-1, keepdims=True) - 1, 0)
    powers = jnp.where(used, jnp.take_along_axis(levels, last, axis=-1) - depths, 0)
    return jnp.sum(jnp.log1p(powers * gains), axis=-1) / jnp.log(2)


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
    matrix = _channel(channel)
    matrix /= jnp.max(jnp.abs(matrix), axis=(-2, -1), keepdims=True)
    if not checks.flag("is_covariance", is_covariance):
        wide = matrix if matrix.shape[-2] <= matrix.shape[-1] else adjoint(matrix)
        matrix = wide @ adjoint(wide)
    elif matrix.shape[-2] != matrix.shape[-1]:
        raise ValueError(f"a covariance must be square; got shape {matrix.shape}")
    trace = jnp.trace(matrix, axis1=-2, axis2=-1).real
    return trace**2 / jnp.sum(squared_magnitude(matrix), axis=(-2, -1))
