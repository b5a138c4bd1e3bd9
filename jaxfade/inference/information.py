"""The moments of a snapshot, their derivatives, and the Fisher information that they hold.

The subject is a `Scene` seen by `sensors`, or a `WoldField` with None for them. All is at unit
power, which keeps raw channel gains within the range of float32.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxfade.core import checks, linalg
from jaxfade.core.numerics import compiled
from jaxfade.inference import host
from jaxfade.inference.chart import Chart
from jaxfade.inference.observations import Sensors
from jaxfade.inference.parameters import Scene

MAX_DERIVATIVE_VALUES = 2**30
# With more entries in the covariance's derivatives, compiling is worth its time.
_HOST_VALUES = 2**22
_GRAM_VALUES = 2**24


def power_unit(subject: Any) -> Float[Array, ""]:
    """The power of the data that a subject describes, as a constant."""
    power = subject.power + subject.noise if isinstance(subject, Scene) else subject._random_power()
    return jax.lax.stop_gradient(power)


def _moments(subject: Any, sensors: Sensors | None) -> tuple[Array, Array]:
    if sensors is None:
        return subject.stacked_mean(), subject.stacked_covariance()
    return sensors.moments(subject)


@compiled()
def unit_moments(subject: Any, sensors: Sensors | None) -> tuple[Array, Array, Array]:
    """The mean and the covariance at unit power, and the power that is their unit."""
    unit = power_unit(subject)
    return *_moments(subject._in_units_of(unit), sensors), unit


@compiled("known")
def _slopes(subject: Any, sensors: Sensors | None, move: Array, known: tuple[str, ...]) -> Any:
    """The moments' derivatives along a move; and what `Moments` holds."""
    unit, chart = power_unit(subject), Chart(subject, known)
    scaled = Chart(subject._in_units_of(unit), known)
    units = 1 / Chart(chart.subject_at(jnp.ones_like(move))._in_units_of(unit), known).vector
    found = jax.jvp(lambda v: _moments(scaled.subject_at(v), sensors), (scaled.vector,), (move,))
    return found[1], (found[0], unit, units, scaled.vector)


@compiled("known")
def _weighted_gradient(
    subject: Any, sensors: Sensors | None, vector: Array, weights: Any, known: tuple[str, ...]
) -> Array:
    scaled = Chart(subject._in_units_of(power_unit(subject)), known)

    def total(vector: Array) -> Array:
        pairs = zip(weights, _moments(scaled.subject_at(vector), sensors), strict=True)
        return sum(jnp.sum((jnp.conj(weight) * moment).real) for weight, moment in pairs)  # type: ignore[return-value]

    return jax.grad(total)(vector)


class Moments:
    """A snapshot's moments near the subject's parameters, as arrays of `xp`.

    Attributes:
        unit: The power that is the unit of `covariance`.
        vector: The free parameters at unit power.
        units: What each of those must be multiplied by, to be in the subject's own units.
    """

    def __init__(
        self, subject: Any, sensors: Sensors | None, known: tuple[str, ...], xp: Any
    ) -> None:
        self._given, self._known, self.xp = (subject, sensors), known, xp
        still = xp.zeros(sum(Chart(subject, known).sizes))
        (self.mean, self.covariance), self.unit, self.units, self.vector = self._fetched(
            _slopes(*self._given, still, known)[1]
        )
        self.whitening = host.whitener(self.covariance)

    def _fetched(self, results: Any) -> Any:
        return host.fetched(results) if self.xp is np else results

    def whitened_slopes(
        self, moves: Float[Array, "moves p"]
    ) -> tuple[Inexact[Array, "moves n"], Inexact[Array, "moves n n"]]:
        """W d(mean) and W d(covariance) W^H along each move."""
        whitening, on_host = self.whitening, self.xp is np
        lower = None if on_host else linalg.cholesky(host.constant(self.covariance))

        def whiten(move: Array) -> tuple[Array, Array]:
            mean, slope = self._fetched(_slopes(*self._given, move, self._known)[0])
            if lower is None:
                return whitening @ mean, whitening @ slope @ whitening.conj().T
            return whitening @ mean, linalg.whitened_matrix(slope, whitening, lower)

        return host.mapped(whiten, moves)

    def weighted_gradient(self, weights: tuple[Array, Array], vector: Array) -> Array:
        """The gradient, at `vector`, of the real inner product of the moments with `weights`."""
        return self._fetched(_weighted_gradient(*self._given, vector, weights, self._known))

    def condition(self) -> Float[Array, ""]:
        """The covariance's condition number, roughly, by power iteration."""
        xp, (covariance, whitening) = self.xp, host.constant((self.covariance, self.whitening))

        def largest_gain(apply: Callable[[Array], Array]) -> Array:
            probe = xp.cos(xp.arange(len(covariance)) ** 2.0).astype(covariance.dtype)
            probe = host.folded(lambda v, _: apply(v / xp.linalg.norm(v)), probe, xp.arange(12))
            return xp.linalg.norm(probe)

        inverse = largest_gain(lambda v: ((whitening @ v).conj() @ whitening).conj())
        return largest_gain(lambda v: covariance @ v) * inverse


def with_moments(*static_names: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make `f(moments, *arrays)` a function of (subject, sensors, known, *arrays).

    It runs on the host if the problem is small and concrete. Static arguments go by keyword.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @compiled("known", *static_names)
        def on_device(subject: Any, sensors: Any, known: Any, arrays: Any, **settings: Any) -> Any:
            return function(Moments(subject, sensors, known, jnp), *arrays, **settings)

        @functools.wraps(function)
        def run(subject: Any, sensors: Any, known: Any, *arrays: Any, **settings: Any) -> Any:
            rows = 2 * int(subject.mask.sum()) if sensors is None else sensors.count
            values = sum(Chart(subject, known).sizes) * rows**2
            advice = "use fewer points, or mark some parameters as known"
            what = "the entries of the covariance's derivatives"
            checks.within_limit(what, values, MAX_DERIVATIVE_VALUES, advice)
            if values > _HOST_VALUES or not host.is_eager(subject, sensors, arrays):
                return on_device(subject, sensors, known, arrays, **settings)
            with np.errstate(all="ignore"), linalg.blas_threads_for(rows):
                moments = Moments(subject, sensors, known, np)
                return function(moments, *jax.device_get(arrays), **settings)

        return run

    return decorate


def gram(rows: Inexact[Array, "p ..."]) -> Float[Array, "p p"]:
    """The real inner products of all pairs of rows."""
    flat = rows.reshape(len(rows), -1)

    def products(part: Inexact[Array, "p k"]) -> Float[Array, "p p"]:
        return (part @ part.conj().T).real

    if host.namespace(flat) is np:
        return products(flat)
    # A matrix product copies its operand, which would double the peak memory.
    width = _GRAM_VALUES // len(flat)
    whole = flat.shape[1] // width

    def add(block: Array, total: Array) -> Array:
        return total + products(jax.lax.dynamic_slice_in_dim(flat, block * width, width, axis=1))

    rest = products(flat[:, whole * width :])
    return jax.lax.fori_loop(0, whole, add, rest) if whole else rest


@with_moments()
def fisher_information(moments: Moments) -> tuple[Array, Array, Array]:
    """Equation 51 of Francos for one snapshot, the covariance's condition number, and `units`.

    J_kl = dmu_k' C^-1 dmu_l + tr(C^-1 dC_k C^-1 dC_l) / 2, and twice that for circular data.
    """
    means, covariances = moments.whitened_slopes(moments.xp.eye(len(moments.vector)))
    information = (gram(means) + gram(covariances) / 2) * (2 if jnp.iscomplexobj(means) else 1)
    return information, moments.condition(), moments.units
