"""The gains of a channel's modes: its squared singular values, with rounding noise set to zero."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from jaxfade.core.linalg import right_singular_vectors, singular_values
from jaxfade.core.numerics import compiled, epsilon, scaled, squared_magnitude
from jaxfade.metrics import small
from jaxfade.metrics.batches import each, flattened, whole_batch

# In roundings of the largest singular value: how large a zero one usually comes out, and at worst.
# A capacity loses as much by dropping a true mode as by keeping a false one. A gradient does not.
_USUAL_NOISE, _WORST_NOISE = 1, 3


def tall(channel: Inexact[Array, "*batch m n"]) -> Complex[Array, "*batch long short"]:
    """A complex matrix with the same singular values and no more columns than rows."""
    channel = channel.astype(jnp.result_type(channel, 1j))
    return channel if channel.shape[-2] >= channel.shape[-1] else channel.mT


def near_one(channel: Inexact[Array, "*batch m n"]) -> tuple[Array, Float[Array, "*batch"]]:
    """The channel over its largest part, and that part. Raw gains underflow in fourth powers."""
    largest = jnp.max(jnp.maximum(abs(channel.real), abs(channel.imag)), axis=(-2, -1))
    largest = jax.lax.stop_gradient(jnp.where(largest == 0, 1, largest))
    return scaled(channel, 1 / largest[..., None, None]), largest


def _resolved(gains: Float[Array, "*batch n"], channel: Array, noise: float) -> Array:
    """Zero for gains that rounding explains, unless a very weak antenna explains them too."""
    power, level = squared_magnitude(channel), jnp.asarray(True)
    for lines in (power.sum(-1), power.sum(-2)):
        weak = (lines > 0) & (lines < epsilon() * lines.max(-1, keepdims=True))
        level &= ~weak.any(-1, keepdims=True)
    return jnp.where(level & (gains < (noise * epsilon()) ** 2 * gains[..., :1]), 0, gains)


@compiled()
def _gains(channels: Complex[Array, "batch m n"]) -> Float[Array, "batch n"]:
    channels, unit = near_one(channels)
    if small.is_small(channels):
        found = small.gains(channels)
    else:
        found = each(singular_values, channels) ** 2
    return _resolved(found, channels, _USUAL_NOISE) * unit[:, None] ** 2


@whole_batch
def gains(channel: Complex[Array, "*batch m n"]) -> Float[Array, "*batch n"]:
    """The eigenvalues of H^H H in descending order, for a tall H."""
    return flattened(_gains, channel)


@compiled()
def decompose(channel: Complex[Array, "m n"]) -> tuple[Array, Array, Array]:
    """The eigenvalues of H^H H in descending order, H V, and the eigenvectors V."""
    rows, columns = channel.shape
    level, unit = near_one(jnp.pad(channel, ((0, max(columns - rows, 0)), (0, 0))))
    values, vectors = right_singular_vectors(level)
    found = _resolved(values**2, level, _WORST_NOISE) * unit**2
    return found, jnp.where(found == 0, 0, channel @ vectors), vectors
