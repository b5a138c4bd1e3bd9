"""A Monte Carlo mean that can be compiled, mapped and differentiated."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxfade.core import checks, devices
from jaxfade.core.closure import Captured
from jaxfade.core.drawing import MAX_SAMPLE_VALUES
from jaxfade.core.numerics import compiled, complex_dtype, real_dtype, standard_numerics
from jaxfade.core.plan import Plan, chunk_size, draw_chunk
from jaxfade.core.precompiled import precompiled, runs_now
from jaxfade.core.pytree import is_concrete
from jaxfade.core.stream import Cursor, cursor_at
from jaxfade.core.threads import in_order, usable_cores
from jaxfade.core.warn import warn
from jaxfade.montecarlo.arguments import check_count, read_metric
from jaxfade.montecarlo.joint import as_field

MAX_COUNT = 2**31
# Fewer values than this take less time than starting threads does.
_THREADED_VALUES = 2**20
_INNER_STEPS = 256


@standard_numerics
def expectation(
    key: PRNGKeyArray,
    field: PyTree,
    metric: Callable[[PyTree], PyTree],
    count: int | float,
    *,
    chunk: int | None = None,
    mesh: Mesh | None = None,
) -> PyTree:
    """The mean of a metric over `field.sample(key, (count,))`, under `jit`, `vmap` and `grad`.

    Derivatives reach the field's parameters and whatever the metric closes over. They are those of
    this very mean with the noise held fixed, so they are unbiased if the metric is continuous. In
    reverse mode each chunk is drawn again, so memory does not grow with the count.

    Args:
        key: A typed or legacy JAX key.
        field: Any field, or a pytree of fields.
        metric: Maps one realisation to a pytree of arrays. One NaN makes its mean NaN.
        count: How many realisations, up to 2^31. A whole float such as 1e6 will do.
        chunk: The most realisations that a device draws at once. By default it suits the backend.
        mesh: The devices to share the work. Without one, a call that is not traced uses every
            core of a CPU.

    Returns:
        JAX arrays in the metric's own structure. `monte_carlo` gives standard errors too.

    Examples:
        >>> key, antenna = jax.random.key(0), jf.Noise()
        >>> def power(gain):
        ...     return jf.expectation(key, antenna, lambda h: abs(gain * h) ** 2, 1e5)
        >>> print(f"{jax.grad(power)(3.0):.1f}")
        6.0
    """
    plan, cursor = as_field(field)._plan(), cursor_at(key, 0)
    count = checks.whole_number("count", check_count(count), 1, MAX_COUNT)
    captured = read_metric(metric, plan, derivatives=True)
    values = sum(shape.size for shape in jax.tree.leaves(captured.shapes))
    if mesh is not None:
        devices.check_mesh(mesh)
    on_cpu = (jax.default_backend() if mesh is None else mesh.devices.flat[0].platform) == "cpu"
    if chunk is None:
        room = devices.CPU_CHUNK_VALUES if on_cpu else devices.ACCELERATOR_CHUNK_VALUES // 8
        chunk = max(min(chunk_size(plan, room), 8 * room // values), 1)
    chunk = min(checks.whole_number("chunk", chunk), count)
    held = chunk * max(plan.work, values)
    checks.within_limit("the values in a chunk", held, MAX_SAMPLE_VALUES // 4, "lower chunk")

    inputs = (plan, captured, cursor)
    if mesh is not None:
        plan, captured, cursor = devices.replicated(inputs, mesh)
        return _mean(plan, captured, cursor, count, chunk, mesh)
    repays = on_cpu and count * plan.work >= _THREADED_VALUES
    if not (repays and is_concrete(inputs) and runs_now()):
        return _mean(*inputs, count, chunk, None)
    workers = np.arange(usable_cores(), dtype=np.uint32)
    share = precompiled(_share, (*inputs, workers[0]), count, chunk, len(workers))
    threads = min(len(workers), share.most_threads)
    parts = in_order(lambda k: jax.block_until_ready(share.run(*inputs, k)), workers, threads)
    return functools.reduce(_added, parts)


def _added(first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(jnp.add, first, second)


def _sum_over(term: Callable[[Array], PyTree], length: int, zero: PyTree) -> PyTree:
    """term(0) + ... + term(length - 1). Reverse mode keeps nothing of a term but its number."""
    term = jax.checkpoint(term, prevent_cse=False)
    numbers = jnp.arange(length, dtype=jnp.uint32)
    return jax.lax.scan(lambda total, k: (_added(total, term(k)), None), zero, numbers)[0]


@compiled("count", "chunk", "workers")
def _share(
    plan: Plan, metric: Captured, cursor: Cursor, worker: Any, count: int, chunk: int, workers: int
) -> PyTree:
    """One worker's part of the mean."""
    # A loop within a loop keeps both short, and so the rounding of the sums and of their gradients.
    steps = -(-count // (chunk * workers))
    outer = max(-(-steps // _INNER_STEPS), min(steps, 2))
    inner = -(-steps // outer)
    chunk = -(-count // (workers * outer * inner))

    def of_chunk(number: Array) -> PyTree:
        # The last chunks step back to fit, since a surplus realisation might give NaN.
        first = (number * workers + worker) * np.uint32(chunk)
        start = jnp.minimum(first, np.uint32(count - chunk))
        wanted = start + jnp.arange(chunk, dtype=jnp.uint32) >= first

        def part(values: Array) -> Array:
            values = values.astype(complex_dtype() if jnp.iscomplexobj(values) else real_dtype())
            used = wanted.reshape(-1, *[1] * (values.ndim - 1))
            return jnp.sum(jnp.where(used, values, 0), axis=0) / float(count)

        return jax.tree.map(part, jax.vmap(metric)(draw_chunk(plan, cursor.advanced(start), chunk)))

    def blank(shape: Any) -> Array:
        return jnp.zeros(shape.shape, complex_dtype() if shape.dtype.kind == "c" else real_dtype())

    zero = jax.tree.map(blank, metric.shapes)
    if steps == 1:
        return of_chunk(jnp.uint32(0))
    return _sum_over(
        lambda k: _sum_over(lambda j: of_chunk(k * inner + j), inner, zero), outer, zero
    )


@compiled("count", "chunk", "mesh")
def _mean(
    plan: Plan, metric: Captured, cursor: Cursor, count: int, chunk: int, mesh: Mesh | None
) -> PyTree:
    if mesh is None:
        mean = _share(plan, metric, cursor, np.uint32(0), count, chunk, 1)
    else:

        def on_device(plan: Plan, metric: Captured, cursor: Cursor) -> PyTree:
            worker = jax.lax.axis_index(mesh.axis_names).astype(jnp.uint32)
            share = _share(plan, metric, cursor, worker, count, chunk, mesh.size)
            return jax.lax.psum(share, mesh.axis_names)

        everywhere = PartitionSpec()
        mean = jax.shard_map(
            on_device, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
        )(plan, metric, cursor)
    return _watched(mean, (plan, metric))


@jax.custom_jvp
def _watched(mean: PyTree, inputs: PyTree) -> PyTree:
    """`mean`, with a warning if it is differentiated in inputs of which it is a step function."""
    return mean


@functools.partial(_watched.defjvp, symbolic_zeros=True)
def _watched_derivative(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    if all(isinstance(tangent, SymbolicZero) for tangent in jax.tree.leaves(tangents[0])):
        warn(
            "the gradient of this expectation is exactly zero, because the metric is a step, such "
            "as an outage, or ignores the parameters. Smooth a step with jax.nn.sigmoid"
        )
    return primals[0], tangents[0]
