"""Running means and variances that merge without cancellation (Chan, Golub and LeVeque)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxfade.core.numerics import complex_dtype, real_dtype


class Moments(NamedTuple):
    """For each entry of a metric: how many finite values, their mean, and sum |value - mean|^2.

    The squares are in units of `scale`^2, so that raw gains neither underflow nor overflow.
    """

    count: Any
    mean: Any
    squares: Any
    scale: Any


def _power(values: Any) -> Any:
    return values.real**2 + values.imag**2 if values.dtype.kind == "c" else values**2


def _ratio(part: Any, whole: Any) -> Any:
    return part / (whole + (whole == 0))


def of_chunk(values: Array, wanted: Bool[Array, " chunk"]) -> Moments:
    """The moments of the wanted rows of a chunk."""
    values = values.astype(complex_dtype() if jnp.iscomplexobj(values) else real_dtype())
    used = jnp.isfinite(values) & wanted.reshape(-1, *[1] * (values.ndim - 1))
    count = jnp.sum(used, axis=0, dtype=jnp.int32)
    mean = _ratio(jnp.sum(jnp.where(used, values, 0), axis=0), count)
    # A constant's mean must be exact, or its rounding would pass for variation.
    mean = jnp.where(jnp.all(~used | (values == values[0]), axis=0) & used[0], values[0], mean)
    deviations = jnp.where(used, values - mean, 0)
    scale = jnp.max(jnp.abs(deviations), axis=0)
    return Moments(count, mean, jnp.sum(_power(_ratio(deviations, scale)), axis=0), scale)


def merged(first: Moments, second: Moments) -> Moments:
    """The moments of two sets together, for JAX or for NumPy arrays."""
    xp: Any = jnp if isinstance(first.mean, jax.Array) else np
    count = first.count + second.count
    share = _ratio(second.count, count).astype(first.squares.dtype)
    step = second.mean - first.mean
    between = abs(step) * xp.sqrt(share * first.count)
    scale = xp.maximum(xp.maximum(first.scale, second.scale), between)
    within = sum(part.squares * _ratio(part.scale, scale) ** 2 for part in (first, second))
    return Moments(count, first.mean + share * step, within + _ratio(between, scale) ** 2, scale)


def across_devices(own: Moments, axes: tuple[str, ...]) -> Moments:
    """The moments of every device's set together, by sums alone."""
    count = jax.lax.psum(own.count, axes)
    first = jax.lax.psum(jnp.where(jax.lax.axis_index(axes) == 0, own.mean, 0), axes)
    mean = first + jax.lax.psum((own.mean - first) * _ratio(own.count, count), axes)
    between = abs(own.mean - mean) * jnp.sqrt(own.count)
    scale = jax.lax.pmax(jnp.maximum(own.scale, between), axes)
    squares = own.squares * _ratio(own.scale, scale) ** 2 + _ratio(between, scale) ** 2
    return Moments(count, mean, jax.lax.psum(squares, axes), scale)


def on_host(moments: Moments) -> Moments:
    """NumPy arrays of 64 bits, in which a billion realisations still add up."""
    wide = {"i": np.int64, "f": np.float64, "c": np.complex128}
    return Moments(*(np.asarray(part).astype(wide[part.dtype.kind]) for part in moments))


def estimates(moments: Moments) -> tuple[np.ndarray, np.ndarray]:
    """The mean and its standard error; NaN where too few values were finite."""
    count = moments.count
    error = moments.scale * np.sqrt(_ratio(moments.squares, count * (count - 1.0)).clip(0))
    return np.where(count > 0, moments.mean, np.nan)[()], np.where(count > 1, error, np.nan)[()]
