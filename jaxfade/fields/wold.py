"""Complex fields that are a sum of Wold components."""

import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from jaxfade.core import checks
from jaxfade.core.field import Field
from jaxfade.core.gaussian import log_density, misfit, refuse_singular
from jaxfade.core.grid import MAX_GRID_POINTS
from jaxfade.core.model import MAX_DENSE_POINTS
from jaxfade.core.numerics import compiled, complex_dtype, nan_unless, standard_numerics, unfused
from jaxfade.core.plan import Plan
from jaxfade.core.pytree import is_concrete, static
from jaxfade.core.stream import Stream
from jaxfade.models.wold import (
    Evanescent,
    FilteredNoise,
    Harmonic,
    MovingAverage,
    frequency_pairs,
    lattice_points,
)

Component = MovingAverage | Evanescent | Harmonic
SINGULAR_REMEDY = "add a MovingAverage whose two variances are positive"


class WoldPlan(Plan):
    field: "WoldField"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.field.shape

    def draw(self, stream: Stream) -> Complex[Array, "batch *shape"]:
        parts = self.field._random_parts
        values = jnp.broadcast_to(_mean(self.field), (stream.batch, *self.shape))
        for index, part in enumerate(parts):
            values += part._draw(stream.branch(index), self.shape)
        return values


class WoldField(Field):
    """y(n, m) = the sum of its components, on n < shape[0] and m < shape[1].

    The field is Gaussian but not circular, so its likelihood and bounds use the real and imaginary
    parts stacked. They form a dense matrix, for up to 4,096 observed points; sampling does not.

    Args:
        shape: (S, T).
        components: A list of `MovingAverage`, `Evanescent` and `Harmonic`.
        mask: Concrete booleans of that shape, true where the field is observed. It limits the
            stacked moments, the likelihood, fits and bounds; `sample` still fills the rectangle.

    Examples:
        >>> parts = [jf.MovingAverage({(0, 1): 0.5j}, 1.0, 4.0), jf.Harmonic(1.0, (0.1, 0.2))]
        >>> field = jf.WoldField((6, 4), parts)
        >>> field.sample(jax.random.key(0)).shape, field.stacked_covariance().shape
        ((6, 4), (48, 48))
    """

    shape: tuple[int, ...] = static()
    components: tuple[Component, ...]
    packed_mask: bytes | None = static()

    def __init__(
        self,
        shape: Sequence[int],
        components: Sequence[Component],
        *,
        mask: Bool[ArrayLike, "s t"] | None = None,
    ) -> None:
        sizes = checks.sizes("shape", shape)
        if len(sizes) != 2:
            raise ValueError(f"shape must be (S, T); got {sizes}")
        checks.within_limit("the points", math.prod(sizes), MAX_GRID_POINTS, "use a smaller shape")
        checks.instance("components", components, list | tuple, "a list")
        if not components:
            raise ValueError("components must hold at least one component; got none")
        for index, part in enumerate(components):
            checks.instance(f"components[{index}]", part, Component, "a Wold component")
        if not is_concrete(mask):
            raise TypeError("mask must be concrete, as it sets sizes")
        packed = None if mask is None else np.packbits(checks.mask(mask, sizes)).tobytes()
        super().__init__(shape=sizes, components=tuple(components), packed_mask=packed)

    @property
    def mask(self) -> Bool[np.ndarray, "s t"]:
        """True where the field is observed."""
        if self.packed_mask is None:
            return np.ones(self.shape, bool)
        bits = np.unpackbits(np.frombuffer(self.packed_mask, np.uint8), count=math.prod(self.shape))
        return bits.reshape(self.shape).astype(bool)

    @property
    def _random_parts(self) -> list[FilteredNoise]:
        return [part for part in self.components if isinstance(part, FilteredNoise)]

    def _random_power(self) -> Float[Array, ""]:
        return _covariance(self, jnp.zeros(2)).real

    def _in_units_of(self, power: Float[Array, ""]) -> Self:
        return self._replace(components=tuple(part._in_units_of(power) for part in self.components))

    def mean(self) -> Complex[Array, "s t"]:
        """The sum of the harmonics."""
        return _mean(self)

    def covariance(self, lags: Float[ArrayLike, "*shape 2"]) -> Complex[Array, "*shape"]:
        """E[y(p + r) conj(y(p))] about the mean, at whole-number lags r."""
        points = checks.points("lags", lags)
        known = checks.peek(points)
        if points.shape[-1] != 2 or (known is not None and np.any(known % 1)):
            raise ValueError(
                f"lags must be whole numbers of shape (..., 2); got {checks.describe(points)}"
            )
        return _covariance(self, checks.on_device(points))

    def stacked_mean(self) -> Float[Array, " 2*observed"]:
        """The mean of [Re y, Im y], each part holding the observed points in C order."""
        return _stacked(self.mean()[self.mask])

    def stacked_covariance(self) -> Float[Array, "2*observed 2*observed"]:
        """The covariance of [Re y, Im y], each part holding the observed points in C order."""
        advice = "use a smaller shape or a mask"
        checks.within_limit("the observed points", self.mask.sum(), MAX_DENSE_POINTS // 2, advice)
        return _stacked_covariance(self)

    @standard_numerics
    def spectral_density(self, frequencies: Float[ArrayLike, "*shape 2"]) -> Float[Array, "*shape"]:
        """The density of the moving averages at (omega, nu), in cycles a sample.

        The other components are singular: see `Evanescent.spectral_density` for its own.
        """
        pairs = frequency_pairs(frequencies)
        parts = [part for part in self.components if isinstance(part, MovingAverage)]
        return sum((part._density(pairs) for part in parts), jnp.zeros(pairs.shape[:-1]))

    def log_likelihood(self, samples: Complex[ArrayLike, "*batch s t"]) -> Float[Array, ""]:
        """The log-density of the observed points, summed over any leading axes of `samples`."""
        observed = self._observed(samples)
        total = wold_log_likelihood(self.stacked_mean(), self.stacked_covariance(), observed)
        return refuse_singular(total, SINGULAR_REMEDY)

    def _observed(self, samples: Any) -> Float[Array, "snapshots 2*observed"]:
        values = checks.numbers("samples", samples, complex_ok=True)
        if values.shape[-2:] != self.shape or not values.size:
            raise ValueError(
                f"samples must end in the field's shape {self.shape}; got {values.shape}"
            )
        if isinstance(values, np.ndarray):
            checks.finite("samples", np.where(self.mask, values, 0))
        return _stacked(checks.on_device(values.reshape(-1, *self.shape)[:, self.mask]))

    def _make_plan(self) -> WoldPlan:
        return WoldPlan(field=self._replace())


def _stacked(values: Array) -> Array:
    return jnp.concatenate([values.real, values.imag], axis=-1)


def _moments(field: WoldField, first: Int[Array, "... 2"], second: Int[Array, "... 2"]) -> Any:
    zero = jnp.zeros(np.broadcast_shapes(first.shape, second.shape)[:-1], complex_dtype())
    parts = [part._moments(first, second) for part in field._random_parts]
    return jax.tree.map(lambda *terms: sum(terms), (zero, zero), *parts)


@compiled()
def _mean(field: WoldField) -> Complex[Array, "s t"]:
    points = lattice_points(field.shape)
    parts = [part._values(points) for part in field.components if isinstance(part, Harmonic)]
    return sum(parts, jnp.zeros(field.shape, complex_dtype()))


@compiled()
def _covariance(field: WoldField, lags: Float[Array, "*shape 2"]) -> Complex[Array, "*shape"]:
    values = _moments(field, lags.astype(int), jnp.zeros(2, int))[0]
    return nan_unless(jnp.all(lags % 1 == 0, axis=-1), values)


@compiled()
def _stacked_covariance(field: WoldField) -> Float[Array, "2*observed 2*observed"]:
    # The barrier stops XLA from folding, and storing, a table of lags for every pair.
    points = jax.lax.optimization_barrier(jnp.asarray(np.argwhere(field.mask), jnp.int32))
    hermitian, pseudo = unfused(_moments, field, points[:, None], points[None, :])
    total, difference = (hermitian + pseudo) / 2, (hermitian - pseudo) / 2
    return jnp.block([[total.real, -difference.imag], [total.imag, difference.real]])


@compiled()
def wold_log_likelihood(
    mean: Float[Array, " n"], covariance: Float[Array, "n n"], observed: Float[Array, "snapshots n"]
) -> Float[Array, ""]:
    """The summed log-density of real vectors, worked out at unit scale."""
    snapshots, entries = observed.shape
    power = jax.lax.stop_gradient(jnp.mean(jnp.diagonal(covariance)))
    value = misfit(covariance / power, (observed - mean).T / jnp.sqrt(snapshots * power))
    return snapshots * log_density(value + entries * jnp.log(power), entries, real=True)
