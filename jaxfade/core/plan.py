"""Plans: what a field works out once, and how one draws a single chunk or its noise."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PyTree, Shaped

from jaxfade.core import devices
from jaxfade.core.noise import noise_size, record, replay
from jaxfade.core.numerics import compiled
from jaxfade.core.pytree import Pytree, static
from jaxfade.core.stream import Cursor, Stream, cursor_at


class Plan(Pytree):
    """What a field works out once from its parameters, in order to draw quickly."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one realisation. A plan that draws a pytree gives its size as (values,)."""
        raise NotImplementedError

    @property
    def work(self) -> int:
        """About how many values one realisation holds in memory while it is drawn."""
        return math.prod(self.shape)

    @property
    def least_chunk(self) -> int:
        """How many realisations it takes to repay reading or building the plan's tables."""
        return 1

    def draw(self, stream: Stream) -> Shaped[Array, "batch *shape"]:
        raise NotImplementedError


class LinearPlan(Plan):
    """A plan whose realisation is a linear map of white circular noise."""

    @property
    def inputs(self) -> int:
        """The length of that noise."""
        raise NotImplementedError

    @property
    def work(self) -> int:
        return max(self.inputs, math.prod(self.shape))

    def colour(self, white: Complex[Array, "batch inputs"]) -> Complex[Array, "batch *shape"]:
        raise NotImplementedError

    def draw(self, stream: Stream) -> Shaped[Array, "batch *shape"]:
        return self.colour(stream.normal(self.inputs))


def chunk_size(plan: Plan, values: int) -> int:
    """How many realisations make a chunk of about `values` values."""
    work = max(plan.work, 1)
    return max(values // work, min(plan.least_chunk, devices.ACCELERATOR_CHUNK_VALUES // work), 1)


@compiled("count")
def draw_chunk(plan: Plan, cursor: Cursor, count: int) -> PyTree:
    """The next `count` realisations, all at once."""
    return plan.draw(cursor.stream(count))


def realisation_shapes(plan: Plan) -> PyTree:
    """The shape and type of each array in one realisation."""
    batch = draw_chunk.eval_shape(plan, cursor_at(np.zeros(2, np.uint32), 0), 1)  # type: ignore[attr-defined]
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), batch)


class _NoisePlan(Plan):
    """Draws the white noise behind another plan's realisations."""

    source: Plan
    size: int = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    def draw(self, stream: Stream) -> Float[Array, "batch size"]:
        return record(self.source.draw, stream)


def noise_plan(plan: Plan) -> Plan:
    """The plan of the noise that `colour_noise` turns into `plan`'s realisations."""
    return _NoisePlan(source=plan, size=_noise_size.eval_shape(plan).size)  # type: ignore[attr-defined]


@compiled()
def _noise_size(plan: Plan) -> Array:
    # As a shape, the size is kept by JAX's cache of traces.
    return jnp.zeros(noise_size(plan.draw))


@compiled()
def colour_noise(plan: Plan, noise: Float[Array, "*batch size"]) -> PyTree:
    """The realisations that this noise gives."""
    batch, count = noise.shape[:-1], math.prod(noise.shape[:-1])
    rows = noise.reshape(count, noise.shape[-1]) if count else jnp.zeros((1, noise.shape[-1]))
    return jax.tree.map(lambda x: x[:count].reshape(batch + x.shape[1:]), replay(plan.draw, rows))
