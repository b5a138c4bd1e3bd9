"""Draws a batch of realisations: in cache-sized chunks, on host threads or over a mesh."""

import collections
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from jaxfade.core import checks, devices
from jaxfade.core.numerics import compiled, guarded
from jaxfade.core.plan import Plan, chunk_size, draw_chunk, realisation_shapes
from jaxfade.core.precompiled import precompiled, runs_now
from jaxfade.core.pytree import is_concrete
from jaxfade.core.stream import Cursor, cursor_at, index_words
from jaxfade.core.threads import in_order, usable_cores

MAX_SAMPLE_VALUES = 2**31
# Values that a host thread draws at a time, and the fewest such blocks that repay starting threads.
_BLOCK_VALUES, _LEAST_BLOCKS = 2**21, 2
# XLA shares a NumPy array's memory only if it starts on a multiple of this many bytes.
_ALIGNMENT = 64

BatchShape = int | Sequence[int]
Start = int | Int[Array, ""]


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
    if mesh is None and _suits_threads(plan, cursor, math.prod(batch)):
        values = _draw_on_threads(plan, cursor, batch)
    elif mesh is None:
        values = _draw_batch(plan, cursor, batch)
    else:
        plan, cursor = devices.replicated((plan, cursor), mesh)
        values = _draw_sharded(plan, cursor, batch, mesh)
    return guarded(is_concrete(start) or start >= 0, values)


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


def _block_size(plan: Plan) -> int:
    chunk = chunk_size(plan, devices.CPU_CHUNK_VALUES)
    return chunk * max(_BLOCK_VALUES // (chunk * max(plan.work, 1)), 1)


def _suits_threads(plan: Plan, cursor: Cursor, count: int) -> bool:
    """Whether this is a large draw of plain numbers, wanted now, on the default CPU device."""
    return (
        count >= _LEAST_BLOCKS * _block_size(plan)
        and usable_cores() > 1
        and is_concrete((plan, cursor))
        and runs_now()
        and devices.default_device().platform == "cpu"
        and jax.sharding.get_abstract_mesh().empty
        and not any(getattr(x, "committed", False) for x in jax.tree.leaves((plan, cursor)))
        and all(isinstance(x.dtype, np.dtype) for x in jax.tree.leaves(realisation_shapes(plan)))
    )


def _aligned_empty(count: int, one: jax.ShapeDtypeStruct) -> np.ndarray:
    size = count * one.size * one.dtype.itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    skip = -room.ctypes.data % _ALIGNMENT
    return room[skip : skip + size].view(one.dtype).reshape(count, *one.shape)


def _draw_on_threads(plan: Plan, cursor: Cursor, batch: tuple[int, ...]) -> PyTree:
    """One XLA program uses further cores poorly, and its memory lacks NumPy's huge pages."""
    count, block, plan = math.prod(batch), _block_size(plan), jax.device_put(plan)
    key, (high, low) = jax.device_get((cursor.key, cursor.index))
    start = int(high) << 32 | int(low)
    program = precompiled(_draw_batch, (plan, cursor_at(key, start)), (block,))
    values = jax.tree.map(functools.partial(_aligned_empty, count), realisation_shapes(plan))

    def fill(first: int) -> None:
        drawn = program.run(plan, Cursor(key=key, index=index_words(start + first)))
        for whole, part in zip(jax.tree.leaves(values), jax.tree.leaves(drawn), strict=True):
            whole[first : first + block] = np.asarray(part)[: count - first]

    collections.deque(in_order(fill, range(0, count, block), program.threads()), maxlen=0)
    return jax.tree.map(lambda x: jax.device_put(x.reshape(batch + x.shape[1:])), values)
