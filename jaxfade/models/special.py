"""The two entire functions behind the closed-form correlations.

Both take s^2 = a^2 + shift rather than s, since they are even in s and so smooth in s^2, and
both are scaled by exp(-a), since sinh(a) overflows float32 above 89.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxfade.core.checks import on_device
from jaxfade.core.numerics import epsilon, squared_magnitude

# Past this |s|, 14 terms of Hankel's expansion reach double precision.
_HANKEL_FROM = 30.0
_HANKEL = np.cumprod([1.0] + [(2 * k - 1) ** 2 / (8 * k) for k in range(1, 15)])
_BESSEL_NODES = np.cos((np.arange(18) + 0.5) * np.pi / 36)
_SINHC_SERIES = np.array([1 / math.factorial(2 * k + 1) for k in range(10)])
_BESSEL_SERIES = np.array([1 / (4**k * math.factorial(k) ** 2) for k in range(10)])


def _series(coefficients: np.ndarray, x: Array) -> Array:
    total = jnp.zeros_like(x)
    for coefficient in coefficients[::-1].tolist():
        total = total * x + coefficient
    return total


def _near_zero(coefficients: np.ndarray, a: Array, square: Array) -> Array:
    """exp(-a) times a power series in s^2, where |s| < 1."""
    terms = 6 if epsilon() > 1e-10 else 10
    return jnp.exp(-a) * _series(coefficients[:terms], jnp.where(_is_small(square), square, 0))


def _is_small(square: Array) -> Array:
    return squared_magnitude(square) < 1


def _roots(a: Array, shift: Array, used: Array, stand_in: float) -> tuple[Array, Array]:
    """s and s - a, the second without cancellation; harmless values where not `used`."""
    s = jnp.sqrt(jnp.where(used, a * a + shift, stand_in**2))
    return s, jnp.where(used, shift, 0) / (s + a)


def scaled_sinhc(a: Float[Array, ""], shift: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """exp(-a) sinh(s) / s."""
    square = a * a + shift
    small = _is_small(square)
    s, excess = _roots(a, shift, ~small, 1.0)
    near_zero = _near_zero(_SINHC_SERIES, a, square)
    return jnp.where(small, near_zero, (jnp.exp(excess) - jnp.exp(-s - a)) / (2 * s))


def scaled_i0(a: Float[Array, ""], shift: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """exp(-a) I0(s), which is J0(x) at a = 0 and shift = -x^2."""
    square = a * a + shift
    small, large = _is_small(square), squared_magnitude(square) > _HANKEL_FROM**4
    near_zero = _near_zero(_BESSEL_SERIES, a, square)

    # The midpoint rule on I0(s) = mean of cosh(s cos t) converges geometrically.
    s = _roots(a, shift, ~small & ~large, 1.0)[0][..., None] * on_device(_BESSEL_NODES)
    between = jnp.mean(jnp.exp(s - a) + jnp.exp(-s - a), axis=-1) / 2

    s, excess = _roots(a, shift, large, _HANKEL_FROM)
    hankel = _HANKEL[:5] if epsilon() > 1e-10 else _HANKEL
    stokes = jnp.where(s.imag < 0, -1j, 1j)
    growing = jnp.exp(excess) * _series(hankel, 1 / s)
    decaying = stokes * jnp.exp(-s - a) * _series(hankel, -1 / s)
    far = (growing + decaying) / jnp.sqrt(2 * jnp.pi * s)
    return jnp.where(small, near_zero, jnp.where(large, far, between))


def sinc_of_square(square: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """sin(x) / x from x^2."""
    x = jnp.sqrt(jnp.where(square < 1, 1, square))
    return jnp.where(square < 1, _near_zero(_SINHC_SERIES, jnp.zeros(()), -square), jnp.sin(x) / x)


def scaled_sinhc_at_zero_lag(a: Float[Array, ""]) -> Float[Array, ""]:
    """exp(-a) sinh(a) / a."""
    twice = 2 * jnp.where(a < 1, 1, a)
    return jnp.where(a < 1, _near_zero(_SINHC_SERIES, a, a * a), -jnp.expm1(-twice) / twice)


def scaled_i0_at_zero_lag(a: Float[Array, ""]) -> Float[Array, ""]:
    """exp(-a) I0(a), with its one-sided slope at 0."""
    return jnp.where(a < 1, _near_zero(_BESSEL_SERIES, a, a * a), jax.scipy.special.i0e(a))


def cluster_shift(
    concentration: Float[Array, ""], mean: Float[Array, " d"], lags: Float[Array, "*shape d"]
) -> Complex[Array, "*shape"]:
    """s^2 - a^2 = -4 pi^2 |r|^2 + 4 pi i a (mean . r)."""
    along = jnp.sum(lags * mean, axis=-1)
    return -4 * jnp.pi**2 * jnp.sum(lags**2, axis=-1) + 4j * jnp.pi * concentration * along
