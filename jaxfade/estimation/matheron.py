"""Matheron's rule, applied to a field's white noise.

A Gaussian field is h = m + A w and its readings are y = b + B w + n, for one white noise w. Given
y, the noise w + B^H K^-1 (y - b - B w - n) has the conditional law, where K = B B^H + cov(n). A and
B are the prior's own plans, and B^H is B's transpose by automatic differentiation. So the result is
exact for what the prior really draws, anywhere, and no matrix has a row for each point of the map.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxfade.core.linalg import eigh, whitener
from jaxfade.core.noise import record, replay
from jaxfade.core.numerics import (
    adjoint,
    compiled,
    map_in_blocks,
    nan_unless,
    safe_sqrt,
    squared_magnitude,
)
from jaxfade.core.plan import Plan, noise_plan
from jaxfade.core.pytree import Pytree
from jaxfade.core.stream import Stream
from jaxfade.estimation.system import System, resolved_variance

_BLOCK_VALUES = 2**21
# Clear of the branches that a prior takes for its sites.
_READING_NOISE = 2**31 - 1


def _size(plan: Plan) -> int:
    return noise_plan(plan).shape[0]


def _colour(plan: Plan, noise: Float[Array, "batch size"]) -> Inexact[Array, "batch values"]:
    """Flat realisations. Plane waves on z = 0 use just the first half of a volume's numbers."""
    batch, wanted = len(noise), _size(plan) // 2
    parts = noise.reshape(batch, 2, -1)[..., :wanted]
    parts = jnp.pad(parts, [(0, 0), (0, 0), (0, wanted - parts.shape[-1])])
    return replay(plan.draw, parts.reshape(batch, -1)).reshape(batch, -1)


def _read(reader: Plan, noise: Array) -> tuple[Array, Callable[[Array], Array]]:
    """b + B w, and the function B^H."""
    values, transposed = jax.vjp(lambda white: _colour(reader, white), noise)
    # Each complex number of unit power is made from two real ones of unit power.
    gain = 2 if jnp.iscomplexobj(values) else 1
    return values, lambda weights: gain * transposed(jnp.conj(weights).astype(values.dtype))[0]


def _cross(target: Plan, reader: Plan, rows: Inexact[Array, "k n"]) -> Inexact[Array, "k values"]:
    """A B^H times each row."""
    zero = jnp.zeros((len(rows), _size(reader)))
    return jax.jvp(lambda white: _colour(target, white), (zero,), (_read(reader, zero)[1](rows),))[
        1
    ]


@compiled()
def mean_of(plan: Plan) -> Inexact[Array, "*shape"]:
    """What a plan draws without noise."""
    return _colour(plan, jnp.zeros((1, _size(plan)))).reshape(plan.shape)


@compiled()
def covariance_of(reader: Plan) -> Inexact[Array, "n n"]:
    """B B^H."""
    count = math.prod(reader.shape)

    def columns(numbers: Array) -> Array:
        return _cross(reader, reader, jax.nn.one_hot(numbers, count))

    transposed = map_in_blocks(columns, jnp.arange(count), _BLOCK_VALUES // reader.work)
    return (transposed.T + jnp.conj(transposed)) / 2


class Readings(Pytree):
    """The readings, solved for."""

    plan: Plan
    values: Inexact[Array, " n"]
    deviations: Float[Array, " n"]
    # W, with W^H W = K^-1, and zero in the columns of readings that are left out.
    whitening: Inexact[Array, "n n"]


@compiled()
def solved_readings(plan: Plan, values: Array, system: System, weights: Array) -> Readings:
    """Readings whose draws are NaN unless their `weights` were found."""
    units = nan_unless(jnp.isfinite(weights).all(), system.units)
    return Readings(
        plan=plan,
        values=values.ravel(),
        deviations=safe_sqrt(jnp.where(system.units == 0, 0, system.noise)),
        whitening=whitener(system.matrix) * units,
    )


class ConditionedPlan(Plan):
    target: Plan
    readings: Readings

    @property
    def shape(self) -> tuple[int, ...]:
        return self.target.shape

    @property
    def work(self) -> int:
        return max(self.target.work, self.readings.plan.work)

    @property
    def least_chunk(self) -> int:
        table = min(self.readings.whitening.size // max(self.work, 1), 256)
        return max(self.target.least_chunk, self.readings.plan.least_chunk, table)

    def draw(self, stream: Stream) -> Inexact[Array, "batch *shape"]:
        readings = self.readings
        white = record(max(self.target, readings.plan, key=_size).draw, stream)
        drawn, transposed = _read(readings.plan, white)
        errors = stream.branch(_READING_NOISE).normal(drawn.shape[1], readings.deviations)
        errors = errors if jnp.iscomplexobj(drawn) else math.sqrt(2) * errors.real
        whitened = (readings.values - drawn - errors) @ readings.whitening.T
        shift = transposed(whitened @ jnp.conj(readings.whitening))
        return _colour(self.target, white + shift).reshape(stream.batch, *self.shape)


@compiled()
def variance_of(plan: ConditionedPlan, system: System, prior: Array) -> Float[Array, "*shape"]:
    """The prior's variance less |W B A^H|^2, summed over a few rows of W at a time."""
    # On K's eigenvectors the rows stay apart in scale, and give the gain's norm for the rounding.
    powers, vectors = eigh(jax.lax.stop_gradient(system.matrix))
    basis = vectors / jnp.sqrt(powers)
    whitening = whitener(adjoint(basis) @ system.matrix @ basis) @ adjoint(basis) * system.units
    steps = -(-len(powers) // max(_BLOCK_VALUES // max(plan.work, 1), 1))
    padding = -len(powers) % steps
    rows = jnp.pad(jnp.conj(whitening), [(0, padding), (0, 0)]).reshape(steps, -1, len(powers))
    weights = jnp.pad(jnp.stack([jnp.ones_like(powers), 1 / powers], 1), [(0, padding), (0, 0)])

    @jax.checkpoint
    def add(sums: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        parts = squared_magnitude(_cross(plan.target, plan.readings.plan, block[0]))
        return sums + block[1].T @ parts, None

    start = jnp.zeros((2, math.prod(plan.shape)))
    explained, gains = jax.lax.scan(add, start, (rows, weights.reshape(steps, -1, 2)))[0]
    prior = nan_unless(jnp.isfinite(plan.readings.whitening).all(), prior.ravel())
    # Two transforms stand between the covariance and the sum, and each adds its rounding.
    terms = 2 * (prior + gains)
    variance = resolved_variance(prior - explained, terms, prior, system.exact)
    return variance.reshape(plan.shape)
