"""The Monte Carlo driver."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, PyTree
from tqdm import tqdm

from jaxfade.core import checks, devices
from jaxfade.core.atomic import PathLike, check_writable
from jaxfade.core.field import MAX_SAMPLE_VALUES, Field, Plan, chunk_size
from jaxfade.core.numerics import standard_numerics
from jaxfade.core.pytree import Pytree, is_concrete, static
from jaxfade.core.stream import MAX_INDEX, cursor_at
from jaxfade.core.warn import NotFiniteWarning, warn
from jaxfade.montecarlo import checkpoint as checkpoints
from jaxfade.montecarlo import moments
from jaxfade.montecarlo.moments import Moments
from jaxfade.montecarlo.step import measure, step

# Values drawn between two visits to the host: about a tenth of a second on a CPU.
_BLOCK_VALUES = 2**25
# Each visit maps its scratch memory afresh, so a device draws at least this many realisations.
_LEAST_A_BLOCK = 8
# More merges than this in a row would show in float32.
_MAX_CHUNKS_A_BLOCK = 1024
# A standard error from fewer realisations is too rough to stop on.
_LEAST_BEFORE_STOPPING = 100


@dataclasses.dataclass(frozen=True)
class MonteCarloResult:
    """The estimates of a run, as NumPy values of 64 bits in the metric's own structure.

    Attributes:
        mean: The mean of each entry over its finite values.
        standard_error: That of the mean. For a complex entry, the root of both parts' variances.
        count: How many realisations were drawn.
        nan_count: For each entry, how many of them gave NaN or infinity and were left out.

    See `monte_carlo` for an example.
    """

    mean: PyTree
    standard_error: PyTree
    count: int
    nan_count: PyTree


def _default_chunk(plan: Plan, metric_values: int, mesh: Mesh | None) -> int:
    device = jax.local_devices()[0] if mesh is None else mesh.local_devices[0]
    values = devices.CPU_CHUNK_VALUES
    if device.platform != "cpu":
        # A chunk lives in several buffers at once, so it takes a small share of the memory.
        memory = (device.memory_stats() or {}).get("bytes_limit", 2**33)
        values = min(2 ** int(np.log2(memory / 256)), 4 * devices.ACCELERATOR_CHUNK_VALUES)
    return max(min(chunk_size(plan, values), 8 * values // metric_values), 1)


def _blocks(done: int, count: int, block: int) -> Iterator[tuple[int, int]]:
    """Each block's first realisation and length. Edges do not depend on where a run resumed."""
    while done < count:
        end = min((done // block + 1) * block, count)
        yield done, end - done
        done = end


def _precise(totals: list[Moments], rtol: float, atol: float) -> bool:
    pairs = map(moments.estimates, totals)
    # An event that has not happened yet has mean 0 and error 0, which shows no precision.
    return all(np.all(error < atol + rtol * abs(mean)) for mean, error in pairs)


@standard_numerics
def monte_carlo(
    key: PRNGKeyArray,
    field: Field,
    metric: Callable[[Array], PyTree],
    count: int | float,
    *,
    chunk: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 1.0,
    rtol: float = 0.0,
    atol: float = 0.0,
) -> MonteCarloResult:
    """The mean of a metric over `field.sample(key, (count,))`, in constant memory.

    The answer does not depend on `chunk` or `mesh`, up to rounding. Values that are NaN or
    infinite are left out, counted and warned of.

    Args:
        key: A typed or legacy JAX key.
        field: Any field.
        metric: Maps one realisation to a pytree of arrays, under `jit` and `vmap`. Reuse the
            function to avoid recompiling; bind changing arrays with `jax.tree_util.Partial`.
        count: How many realisations, up to 2^62. A whole float such as 1e9 will do.
        chunk: Realisations that a device draws at once. By default it suits the backend.
        mesh: The devices to share the work, such as `device_mesh()`. With several processes, each
            makes the same call and gets the same result.
        progress: Show a progress bar.
        checkpoint: A file to resume from and save to. A later call may ask for a larger count.
        checkpoint_seconds: The least time between saves.
        rtol: Stop early once every standard error is below atol + rtol |mean|. This is checked
            after each block of about 2^25 values, so where it stops can depend on `chunk`
            and `mesh`.
        atol: See `rtol`.

    Examples:
        >>> field = jf.PlaneWaveSeries(jf.Grid((8, 8), 0.5))
        >>> result = jf.monte_carlo(
        ...     jax.random.key(0), field, lambda h: jf.outage(abs(h) ** 2, 0.1), 10_000
        ... )
        >>> bool(abs(result.mean - (1 - np.exp(-0.1))) < 4 * result.standard_error)
        True
    """
    checks.instance("field", field, Field, "a field, such as PlaneWaveSeries(grid)")
    checks.instance("metric", metric, Callable, "a function of one realisation")
    whole = int(count) if isinstance(count, float) and count.is_integer() else count
    count = checks.whole_number("count", whole, 1, MAX_INDEX)
    rtol, atol = checks.setting("rtol", rtol, minimum=0), checks.setting("atol", atol, minimum=0)
    interval = checks.setting("checkpoint_seconds", checkpoint_seconds, minimum=0)
    if mesh is not None:
        devices.check_mesh(mesh)
    plan, origin = field._plan(), cursor_at(key, 0)
    if not is_concrete((plan, origin)):
        raise TypeError("monte_carlo loops on the host; under jit, vmap or grad use field.sample")
    metric = _as_pytree(metric)
    shapes, structure = jax.tree.flatten(measure.eval_shape(plan, metric, origin, 1))  # type: ignore[attr-defined]
    metric_values = sum(shape.size for shape in shapes)
    if not metric_values:
        raise ValueError("metric must return at least one number; got nothing")

    chunk = _default_chunk(plan, metric_values, mesh) if chunk is None else chunk
    chunk = checks.whole_number("chunk", chunk)
    checks.within_limit(
        "the values in a chunk",
        chunk * max(plan.work, metric_values),
        MAX_SAMPLE_VALUES // 4,
        "lower chunk",
    )
    workers = 1 if mesh is None else mesh.size
    stride = chunk * workers
    checks.within_limit("the realisations drawn at once", stride, 2**30, "lower chunk")
    block = max(_BLOCK_VALUES // plan.work, _LEAST_A_BLOCK * workers)
    block = min(block, _MAX_CHUNKS_A_BLOCK * stride)
    if block < 16 * stride:
        block = -(-block // stride) * stride

    done, totals = 0, None
    leads = mesh is None or jax.process_index() == mesh.devices.flat[0].process_index
    if checkpoint is not None:
        path, identity = (
            check_writable(checkpoint),
            checkpoints.identify(field, plan, metric, origin),
        )
        if path.exists():
            done, totals = checkpoints.load(path, identity)
        if mesh is not None and mesh.is_multi_process:
            message = f"checkpoint {path} must be one file that every process can read"
            multihost_utils.assert_equal(np.array(divmod(done, 2**31), np.uint32), message)
        if done > count:
            raise ValueError(
                f"count must be at least the {done:,} in checkpoint {path}; got {count:,}"
            )

    def place(tree: Any) -> Any:
        return tree if mesh is None else devices.replicated(tree, mesh)

    (plan, metric), saved_at = place((plan, metric)), -np.inf
    with tqdm(total=count, initial=done, disable=not (progress and leads), unit_scale=True) as bar:
        for first, length in _blocks(done, count, block):
            if totals and done >= _LEAST_BEFORE_STOPPING and _precise(totals, rtol, atol):
                break
            cursor, wanted = place((cursor_at(key, first), np.uint32(length)))
            latest = list(map(moments.on_host, step(plan, metric, cursor, wanted, chunk, mesh)))
            totals = latest if totals is None else list(map(moments.merged, totals, latest))
            done += length
            bar.update(length)
            if checkpoint is not None and leads and time.monotonic() - saved_at >= interval:
                checkpoints.save(path, identity, done, totals)
                saved_at = time.monotonic()
    assert totals is not None
    if checkpoint is not None and leads:
        checkpoints.save(path, identity, done, totals)
    if (rtol or atol) and not _precise(totals, rtol, atol):
        warn(f"count={count:,} ran out before the wanted precision")
    return _result(structure, totals, done)


def _as_pytree(metric: Any) -> Any:
    """A metric that `jit` can take: its arrays traced, and the function itself static."""
    leaves = jax.tree.leaves(metric)
    if all(isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float) for leaf in leaves):
        return metric
    return _Function(function=metric)


class _Function(Pytree):
    function: Callable[[Array], PyTree] = static()

    def __call__(self, realisation: Array) -> PyTree:
        return self.function(realisation)


def _result(structure: Any, totals: list[Moments], done: int) -> MonteCarloResult:
    means, errors = zip(*map(moments.estimates, totals), strict=True)
    missing = [(done - total.count)[()] for total in totals]
    worst = max(np.max(entries, initial=0) for entries in missing)
    if worst:
        warn(
            f"the metric was NaN or infinite in up to {worst:,} of {done:,} realisations, which "
            "the mean leaves out; see nan_count",
            NotFiniteWarning,
        )
    mean, error, nan_count = map(structure.unflatten, (means, errors, missing))
    return MonteCarloResult(mean, error, done, nan_count)
