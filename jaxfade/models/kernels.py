"""Stationary kernels in any dimension."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PyTree

from jaxfade.core import checks, units
from jaxfade.core.model import Model
from jaxfade.core.numerics import nan_unless, negligible, real_dtype, safe_sqrt
from jaxfade.core.pytree import Domain, leaf, static
from jaxfade.models.custom import custom_parameters
from jaxfade.models.reading import Reading, opened

MIN_SMOOTHNESS, MAX_SMOOTHNESS = 0.1, 1000.0
# A custom function is tried on lags of up to this many coordinates, to see what it reads.
_MOST_DIMENSIONS = 16


class RadialKernel(Model):
    """A function of the distance in lengths, along axes that may be stretched and turned."""

    length: Float[Array, "*d"] = leaf(Domain.POSITIVE)
    rotation: Float[Array, ""] | None
    axes: Float[Array, "d d"] | None = leaf(Domain.KNOWN)

    def __init__(
        self,
        length: ArrayLike,
        rotation: ArrayLike | None = None,
        *,
        rotation_deg: ArrayLike | None = None,
    ) -> None:
        if rotation is not None or rotation_deg is not None:
            rotation = units.angle("rotation", rotation, rotation_deg)
        super().__init__(**_geometry(length, rotation))

    def _allowed_rounding(self, points: checks.Numbers) -> Any:
        length = checks.peek(self.length)
        return 1e-3 * (self.length if length is None else length).min()

    def _profile(self, squared: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        raise NotImplementedError

    def _correlation(self, lags: Float[Array, "*shape d"]) -> Float[Array, "*shape"]:
        if self.length.shape not in ((), lags.shape[-1:]):
            raise ValueError(
                f"lags must have {len(self.length)} coordinates, one for each of the kernel's "
                f"lengths; got {lags.shape[-1]}"
            )
        if self.axes is not None:
            turned = nan_unless(_is_orthogonal(self.axes), self.axes)
            lags = lags @ turned
        parts = [lags[..., axis] for axis in range(lags.shape[-1])]
        if self.rotation is not None:
            cosine, sine = jnp.cos(self.rotation), jnp.sin(self.rotation)
            parts[:2] = cosine * parts[0] + sine * parts[1], cosine * parts[1] - sine * parts[0]
        lengths = jnp.broadcast_to(nan_unless(self.length > 0, self.length), len(parts))
        squares = [(part / length) ** 2 for part, length in zip(parts, lengths, strict=True)]
        return self._profile(sum(squares[1:], squares[0]))


def _is_orthogonal(matrix: Any) -> Any:
    return abs(matrix.T @ matrix - np.eye(len(matrix))).max() < 1e-4


def _geometry(length: Any, rotation: Any) -> dict[str, Array | None]:
    lengths = checks.parameter("length", length, None, above=0)
    if lengths.ndim > 1 or lengths.size == 0:
        raise ValueError(f"length must be one number or one an axis; got shape {lengths.shape}")
    if rotation is None:
        return {"length": lengths, "rotation": None, "axes": None}
    if lengths.size < 2:
        raise ValueError(
            "rotation needs one length an axis, such as length=(20, 5); got one length"
        )
    turn = checks.parameter("rotation", rotation, None)
    if turn.ndim == 0:
        return {"length": lengths, "rotation": turn, "axes": None}
    known = checks.peek(turn)
    if turn.shape != 2 * lengths.shape or (known is not None and not _is_orthogonal(known)):
        raise ValueError(
            f"rotation must be an angle, or an orthogonal matrix of shape {2 * lengths.shape}; "
            f"got {checks.describe(turn)} that is not"
        )
    return {"length": lengths, "rotation": None, "axes": turn}


class Exponential(RadialKernel):
    """c(r) = exp(-|r| / length): Gudmundson's model of shadowing.

    Args:
        length: The 1/e distance, in the unit of the lags. One number, or one an axis.
        rotation: Turns those axes: radians from +x towards +y, or an orthogonal matrix with the
            axes as its columns. Fits adjust an angle, but not a matrix.
        rotation_deg: The angle in degrees, in place of `rotation`.

    Examples:
        >>> print(f"{jf.Exponential(20.0).correlation([12.0, 16.0]):.4f}")
        0.3679
    """

    @classmethod
    def from_half_distance(cls, distance: ArrayLike, rotation: ArrayLike | None = None) -> Self:
        """The kernel whose correlation is 1/2 at `distance`, so length = distance / ln 2.

        Examples:
            >>> print(f"{jf.Exponential.from_half_distance(10.0).correlation([10.0]):.4f}")
            0.5000
        """
        half = checks.numbers("distance", distance)
        checks.within("distance", half, above=0)
        return cls(half / math.log(2), rotation)

    def _profile(self, squared: Array) -> Array:
        return jnp.exp(-safe_sqrt(squared))


class Gaussian(RadialKernel):
    """c(r) = exp(-|r|^2 / (2 length^2)), with the arguments of `Exponential`.

    Examples:
        >>> print(f"{jf.Gaussian((20.0, 5.0), rotation=np.pi / 2).correlation([0.0, 20.0]):.4f}")
        0.6065
    """

    def _profile(self, squared: Array) -> Array:
        return jnp.exp(-squared / 2)


class Matern(RadialKernel):
    """c(r) = 2^(1 - v) / Gamma(v) z^v K_v(z), with z = sqrt(2 v) |r| / length.

    Args:
        length: As for `Exponential`.
        smoothness: v, from 0.1 to 1,000. It gives `Exponential` at 1/2 and tends to `Gaussian`.
            It is differentiable like any other parameter.
        rotation: As for `Exponential`.
        rotation_deg: Likewise.

    Examples:
        >>> print(f"{jf.Matern(20.0, smoothness=0.5).correlation([20.0]):.4f}")
        0.3679
    """

    smoothness: Float[Array, ""] = leaf(Domain.POSITIVE)

    def __init__(
        self,
        length: ArrayLike,
        smoothness: ArrayLike,
        rotation: ArrayLike | None = None,
        *,
        rotation_deg: ArrayLike | None = None,
    ) -> None:
        super().__init__(length, rotation, rotation_deg=rotation_deg)
        vars(self)["smoothness"] = checks.parameter(
            "smoothness", smoothness, minimum=MIN_SMOOTHNESS, maximum=MAX_SMOOTHNESS
        )

    def _profile(self, squared: Array) -> Array:
        v = self.smoothness
        v = nan_unless((v >= MIN_SMOOTHNESS * (1 - 1e-6)) & (v <= MAX_SMOOTHNESS), v)
        at_zero = squared <= negligible()
        values = _gamma_mixture(v, jnp.where(at_zero, 1.0, squared) / 2)
        return jnp.where(at_zero, 0 * v + 1, values)


def _gamma_mixture(v: Float[Array, ""], q: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """E[exp(-q / g)] for g gamma-distributed with shape v and mean 1, which is Matern's function.

    JAX has no K_v. In s = ln g the integrand falls off fast both ways, so the trapezoid rule
    converges geometrically.
    """
    nodes, tail = (160, 36.0) if real_dtype() == np.float64 else (64, 18.0)
    width = jnp.sqrt(2 * tail / v)
    last = jnp.log1p(width + tail / v)
    first = jnp.clip(jnp.log(q / tail), -width - tail / v, last - 1e-3)
    first, last = jax.lax.stop_gradient((first, last))
    step = (last - first) / nodes
    # ln(Gamma(v) e^v / v^v), by Stirling's series where the direct form would cancel.
    stirling = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360]
    series = sum(c * v ** -(2.0 * k + 1) for k, c in enumerate(stirling))
    direct = jax.scipy.special.gammaln(v) + v - v * jnp.log(v)
    log_norm = jnp.where(v > 8, jnp.log(2 * jnp.pi / v) / 2 + series, direct)

    @jax.checkpoint
    def add(total: Array, node: Array) -> tuple[Array, None]:
        s = first + node * step
        return total + jnp.exp(v * (s - jnp.expm1(s)) - q * jnp.exp(-s) - log_norm), None

    return step * jax.lax.scan(add, jnp.zeros_like(step), jnp.arange(nodes) + 0.5)[0]


class CustomKernel(Model):
    """Any stationary correlation, real or complex, scaled to 1 at lag zero.

    Args:
        function: `function(params, lags)` maps lags (..., d) to values (...). It must be positive
            semi-definite. The model keeps whatever else it reads as it is now. Define it once to
            avoid recompiling.
        params: A pytree of arrays, which gradients and fits act on.

    Examples:
        >>> def doppler(params, lags):
        ...     return jnp.exp(-abs(lags[..., 0]) + 2j * jnp.pi * params * lags[..., 0])
        >>> print(f"{jf.CustomKernel(doppler, 0.125).correlation([1.0]):.3f}")
        0.260+0.260j
    """

    function: Callable[[PyTree, Array], Array] = static()
    params: PyTree
    reading: Reading

    def __init__(
        self,
        function: Callable[[PyTree, Float[Array, "*shape d"]], Inexact[Array, "*shape"]],
        params: PyTree = None,
    ) -> None:
        arrays = custom_parameters(function, params, "lags")
        reading = Reading(function, arrays, range(1, _MOST_DIMENSIONS + 1))
        super().__init__(function=function, params=arrays, reading=reading)

    def _resolved_for(self, longest_lag: float | None) -> Self:
        return opened(self)

    def _correlation(self, lags: Float[Array, "*shape d"]) -> Inexact[Array, "*shape"]:
        listed = jnp.pad(lags.reshape(-1, lags.shape[-1]), [(1, 0), (0, 0)])
        values = self.reading.call(self.function, self.params, listed)
        if values.shape != (len(listed),):
            raise ValueError(
                f"function must give one value a lag, shape {(len(listed),)}; got {values.shape}"
            )
        power = values[0].real.astype(lags.dtype)
        return (values[1:] / nan_unless(power > 0, power)).reshape(lags.shape[:-1])
