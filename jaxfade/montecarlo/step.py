"""The compiled step of a Monte Carlo run: many chunks on each device, reduced to moments."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree, UInt32

from jaxfade.core.numerics import compiled
from jaxfade.core.plan import Plan, draw_chunk
from jaxfade.core.stream import Cursor
from jaxfade.montecarlo import moments
from jaxfade.montecarlo.moments import Moments


@compiled("chunk")
def measure(plan: Plan, metric: Callable[[Array], PyTree], cursor: Cursor, chunk: int) -> PyTree:
    """The metric of each of the next `chunk` realisations."""
    return jax.vmap(lambda h: jax.tree.map(jnp.asarray, metric(h)))(draw_chunk(plan, cursor, chunk))


@compiled("chunk", "mesh")
def step(
    plan: Plan,
    metric: Callable[[Array], PyTree],
    cursor: Cursor,
    count: UInt32[Array, ""],
    chunk: int,
    mesh: Mesh | None,
) -> list[Moments]:
    """The moments of each leaf of the metric over the next `count` realisations.

    `count` is traced, so no count recompiles: the last chunk ignores its surplus.
    """

    def run(plan: Plan, metric: Any, cursor: Cursor, count: Array) -> list[Moments]:
        devices = 1 if mesh is None else mesh.size
        device = 0 if mesh is None else jax.lax.axis_index(mesh.axis_names)

        def of_chunk(first: Array) -> list[Moments]:
            values = jax.tree.leaves(measure(plan, metric, cursor.advanced(first), chunk))
            wanted = first + jnp.arange(chunk, dtype=jnp.uint32) < count
            return [moments.of_chunk(leaf, wanted) for leaf in values]

        def add(carry: tuple[Array, list[Moments]]) -> tuple[Array, list[Moments]]:
            first, totals = carry
            return first + devices * chunk, list(map(moments.merged, totals, of_chunk(first)))

        first = jnp.asarray(device * chunk, jnp.uint32)
        empty = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(of_chunk, first))
        totals = jax.lax.while_loop(lambda carry: carry[0] < count, add, (first, empty))[1]
        if mesh is None:
            return totals
        return [moments.across_devices(total, mesh.axis_names) for total in totals]

    if mesh is None:
        return run(plan, metric, cursor, count)
    everywhere = PartitionSpec()
    sharded = jax.shard_map(
        run, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
    )
    return sharded(plan, metric, cursor, count)
