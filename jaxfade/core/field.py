"""The field protocol, and the loop that draws a batch in cache-sized chunks."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, ArrayLike, Complex, Float, Int, PRNGKeyArray, PyTree, Shaped

from jaxfade.core import checks, devices
from jaxfade.core.noise import noise_size, record, replay
from jaxfade.core.numerics import compiled, guarded, real_dtype, standard_numerics
from jaxfade.core.pytree import Pytree, is_concrete, static
from jaxfade.core.stream import Cursor, Stream, cursor_at

MAX_SAMPLE_VALUES = 2**31

BatchShape = int | Sequence[int]
Start = int | Int[Array, ""]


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


class Field(Pytree):
    """A model placed on a geometry: the base of every sampler.

    Examples:
        >>> isinstance(jf.PlaneWaveSeries(jf.Grid(8, 0.5)), jf.Field)
        True
    """

    @standard_numerics
    def sample(
        self,
        key: PRNGKeyArray,
        shape: BatchShape = (),
        *,
        start: Start = 0,
        mesh: Mesh | None = None,
    ) -> PyTree[Shaped[Array, "..."]]:
        """Draw realisations number start, start + 1, ... in C order.

        Realisation i depends on the key and on i alone, up to rounding.

        Args:
            key: A typed or legacy JAX key.
            shape: The batch shape. One call returns at most 2^31 values a device.
            start: The number of the first realisation, below 2^62. It may be traced.
            mesh: Shards the first batch axis, whose length its device count must divide.

        Returns:
            An array of shape `shape` + the field's own shape; for a `Joint`, a pytree of them.

        Examples:
            >>> field = jf.PlaneWaveSeries(jf.Grid(8, 0.5))
            >>> batch = field.sample(jax.random.key(0), (8,))
            >>> bool(jnp.allclose(batch[5], field.sample(jax.random.key(0), start=5), atol=1e-5))
            True
        """
        return run_plan(self._plan(), key, shape, start, mesh)

    @standard_numerics
    def noise(
        self, key: PRNGKeyArray, shape: BatchShape = (), *, start: Start = 0
    ) -> Float[Array, "... size"]:
        """The independent standard normal numbers behind `sample(key, shape, start=start)`.

        Returns:
            A real array of shape `shape` + (size,), where the size is the field's own.

        Examples:
            >>> field = jf.DenseField(jf.Grid(4, 0.5), jf.Isotropic())
            >>> field.noise(jax.random.key(0), (3,)).shape
            (3, 8)
        """
        return run_plan(noise_plan(self._plan()), key, shape, start)

    @standard_numerics
    def from_noise(self, noise: Float[ArrayLike, "*batch size"]) -> PyTree[Shaped[Array, "..."]]:
        """The realisations that this noise gives, differentiable in it.

        `from_noise(noise(key, shape))` is `sample(key, shape)` up to rounding.

        Examples:
            >>> field, key = jf.DenseField(jf.Grid(4, 0.5), jf.Isotropic()), jax.random.key(0)
            >>> bool(jnp.allclose(field.from_noise(field.noise(key)), field.sample(key), atol=1e-5))
            True
        """
        plan, white = self._plan(), checks.parameter("noise", noise, None)
        wanted = noise_plan(plan).shape
        if white.shape[-1:] != wanted:
            raise ValueError(
                f"noise must have shape (..., {wanted[0]}), as this field's `noise` gives it; "
                f"got shape {white.shape}"
            )
        return colour_noise(plan, white)

    def _make_plan(self) -> Plan:
        raise NotImplementedError

    def _plan(self) -> Any:
        return self._cached("plan", self._make_plan)

    def _cached(self, name: str, compute: Callable[[], Any]) -> Any:
        """Set-up is kept outside the leaves, so it can never go stale against them."""
        slot = f"_{name}_{real_dtype()}"
        if slot in vars(self):
            return vars(self)[slot]
        value = compute()
        if is_concrete(value):
            vars(self)[slot] = value
        return value

    def _prepare(self) -> None:
        """Do the set-up now, so that a `jit` which closes over the field does not repeat it."""
        if is_concrete(self):
            standard_numerics(self._plan)()


def chunk_size(plan: Plan, values: int) -> int:
    """How many realisations make a chunk of about `values` values."""
    work = max(plan.work, 1)
    return max(values // work, min(plan.least_chunk, devices.ACCELERATOR_CHUNK_VALUES // work), 1)


def run_plan(
    plan: Plan, key: PRNGKeyArray, shape: BatchShape, start: Start, mesh: Mesh | None = None
) -> PyTree:
    """Check the arguments of a sampling call, and draw."""
    batch = checks.sizes("shape", shape, minimum=0)
    cursor = cursor_at(key, start)
    if mesh is not None:
        devices.check_mesh(mesh)
        if not batch or batch[0] % mesh.size:
            raise ValueError(
                f"shape must start with a multiple of the mesh's {mesh.size} devices; got {batch}"
            )
    checks.within_limit(
        "the values on one device",
        math.prod(batch + plan.shape) // (1 if mesh is None else mesh.size),
        MAX_SAMPLE_VALUES,
        "draw in pieces with start=, or use monte_carlo",
    )
    if mesh is None:
        values = _draw_batch(plan, cursor, batch)
    else:
        plan, cursor = devices.replicated((plan, cursor), mesh)
        values = _draw_sharded(plan, cursor, batch, mesh)
    return guarded(is_concrete(start) or start >= 0, values)


@compiled("count")
def draw_chunk(plan: Plan, cursor: Cursor, count: int) -> PyTree:
    """The next `count` realisations, all at once."""
    return plan.draw(cursor.stream(count))


def realisation_shapes(plan: Plan) -> PyTree:
    """The shape and type of each array in one realisation."""
    batch = draw_chunk.eval_shape(plan, cursor_at(np.zeros(2, np.uint32), 0), 1)  # type: ignore[attr-defined]
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), batch)


def _blank(plan: Plan, cursor: Cursor, *, count: int, chunk: int) -> PyTree:
    """Zeros for `count` realisations, which vary over the same axes of a user's `shard_map`."""
    like = draw_chunk(plan, cursor, chunk)
    return jax.tree.map(lambda x: jnp.zeros_like(x, shape=(count, *x.shape[1:])), like)


def _draw_in_chunks(plan: Plan, cursor: Cursor, *, count: int, chunk: int) -> PyTree:
    if count <= chunk:
        return draw_chunk(plan, cursor, count)
    steps = -(-count // chunk)
    chunk = -(-count // steps)

    def fill(batch: PyTree, first: Array) -> tuple[PyTree, None]:
        values = draw_chunk(plan, cursor.advanced(first), chunk)
        update = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(update, batch, values), None

    # The last chunk steps back to fit, and so redraws a few realisations identically.
    firsts = jnp.minimum(jnp.arange(steps, dtype=jnp.uint32) * chunk, count - chunk)
    return jax.lax.scan(fill, _blank(plan, cursor, count=count, chunk=chunk), firsts)[0]


@compiled("batch")
def _draw_batch(plan: Plan, cursor: Cursor, batch: tuple[int, ...]) -> PyTree:
    count = math.prod(batch)
    if math.prod(batch + plan.shape) == 0:
        values = _blank(plan, cursor, count=count, chunk=1)
    else:
        small, large = (
            functools.partial(_draw_in_chunks, count=count, chunk=chunk_size(plan, values))
            for values in (devices.CPU_CHUNK_VALUES, devices.ACCELERATOR_CHUNK_VALUES)
        )
        values = jax.lax.platform_dependent(plan, cursor, cpu=small, default=large)
    return jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), values)


@compiled("batch", "mesh")
def _draw_sharded(plan: Plan, cursor: Cursor, batch: tuple[int, ...], mesh: Mesh) -> PyTree:
    share = (batch[0] // mesh.size, *batch[1:])
    firsts = np.array([divmod(k * math.prod(share), 2**32) for k in range(mesh.size)], np.uint32)

    def draw_share(plan: Plan, cursor: Cursor) -> PyTree:
        high, low = jnp.asarray(firsts)[jax.lax.axis_index(mesh.axis_names)]
        return _draw_batch(plan, cursor.advanced(low, high), share)

    return jax.shard_map(
        draw_share,
        mesh=mesh,
        in_specs=PartitionSpec(),
        out_specs=PartitionSpec(mesh.axis_names),
        check_vma=False,
    )(plan, cursor)
