"""The Monte Carlo driver."""

import contextlib
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree
from tqdm import tqdm

from jaxfade.core import checks, devices
from jaxfade.core.atomic import PathLike, check_writable
from jaxfade.core.field import Field
from jaxfade.core.numerics import standard_numerics
from jaxfade.core.pytree import is_concrete
from jaxfade.core.stream import cursor_at
from jaxfade.montecarlo import checkpoint as checkpoints
from jaxfade.montecarlo.arguments import check_count, read_metric
from jaxfade.montecarlo.checkpoint import Progress
from jaxfade.montecarlo.identity import identify
from jaxfade.montecarlo.joint import as_field
from jaxfade.montecarlo.result import Goal, MonteCarloResult, summarise
from jaxfade.montecarlo.runner import Runner

MAX_THREADS = 1024
# What may be drawn again to check a checkpoint's metric: about a second's work.
_VALUES_AGAIN, _LEAST_AGAIN = 2**26, 32


def _draw_again(runner: Runner, count: int) -> Progress:
    return functools.reduce(lambda s, block: s.advanced(*block), runner.over(0, count), Progress())


def _agree_on(done: int, mesh: Mesh | None, path: PathLike) -> None:
    """Make the processes of a cluster wait for one another, at the same place in the run."""
    if mesh is not None and mesh.is_multi_process:
        message = f"checkpoint {path} must be one file that every process can read"
        multihost_utils.assert_equal(np.array(divmod(done, 2**31), np.uint32), message)


@standard_numerics
def monte_carlo(
    key: PRNGKeyArray,
    field: Field | PyTree[Field],
    metric: Callable[[Any], PyTree],
    count: int | float,
    *,
    chunk: int | None = None,
    mesh: Mesh | None = None,
    threads: int | None = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 1.0,
    same_metric: bool = False,
    rtol: float = 0.0,
    atol: float = 0.0,
) -> MonteCarloResult:
    """The mean of a metric over `field.sample(key, (count,))`, in constant memory, on every core.

    The answer does not depend on `threads` at all, nor on `chunk` or `mesh` beyond rounding.
    Values that are NaN or infinite are left out, counted and warned of.

    Args:
        key: A typed or legacy JAX key.
        field: Any field, or a pytree of fields, which are drawn independently as by `Joint`.
        metric: Maps one realisation to a pytree of arrays, under `jit` and `vmap`. It is read
            afresh at each call, and compiled again only if more than its numbers changed. For
            random numbers of its own, put `Noise` or `RandomKey` among the fields.
        count: How many realisations, up to 2^62. A whole float such as 1e9 will do.
        chunk: Realisations that a device draws at once. By default it suits the backend and the
            compiled program's memory, and is halved if the memory runs out.
        mesh: The devices to share the work, such as `device_mesh()`. With several processes, each
            makes the same call and gets the same result.
        threads: The most host threads on a CPU without a mesh. By default, up to two a core.
        progress: Show a progress bar.
        checkpoint: A file to resume from and save to. A later call may ask for a larger count.
            One made with another key, field or metric is refused.
        checkpoint_seconds: The least time between saves.
        same_metric: Your word that the metric measures what it did when the checkpoint was made,
            although its code differs. A part of the run is still drawn again and compared.
        rtol: Stop early once every standard error is within atol + rtol |mean|. An entry that has
            not varied needs 3 / count within it. This is checked after each block, so where it
            stops can depend on `chunk` and `mesh`.
        atol: See `rtol`.

    Examples:
        >>> field = jf.PlaneWaveSeries(jf.Grid((8, 8), 0.5))
        >>> result = jf.monte_carlo(
        ...     jax.random.key(0), field, lambda h: jf.outage(abs(h) ** 2, 0.1), 10_000
        ... )
        >>> bool(abs(result.mean - (1 - np.exp(-0.1))) < 4 * result.standard_error)
        True
    """
    field, count = as_field(field), check_count(count)
    rtol, atol = checks.setting("rtol", rtol, minimum=0), checks.setting("atol", atol, minimum=0)
    interval = checks.setting("checkpoint_seconds", checkpoint_seconds, minimum=0)
    chunk = None if chunk is None else checks.whole_number("chunk", chunk)
    threads = None if threads is None else checks.whole_number("threads", threads, 1, MAX_THREADS)
    same_metric = checks.flag("same_metric", same_metric)
    path = None if checkpoint is None else check_writable(checkpoint)
    if mesh is not None:
        devices.check_mesh(mesh)
    plan, origin = field._plan(), cursor_at(key, 0)
    measure = read_metric(metric, plan)
    if not is_concrete((plan, origin, measure)):
        raise TypeError(
            "monte_carlo loops on the host; under jit, vmap or grad use expectation or field.sample"
        )
    runner = Runner(plan, measure, origin, count, chunk, mesh, threads, may_stop=bool(rtol or atol))
    goal, state = Goal(rtol, atol, measure.uses_arguments), Progress()

    if path is not None:
        identity = identify(field, plan, measure, origin)
        if path.exists():
            most = max(_VALUES_AGAIN // plan.work, _LEAST_AGAIN)
            again = functools.partial(_draw_again, runner)
            state = checkpoints.resume(path, identity, again, most, same_metric)
        _agree_on(state.done, mesh, path)
        if state.done > count:
            raise ValueError(
                f"count must be at least the {state.done:,} in checkpoint {path}; got {count:,}"
            )

    leads = mesh is None or jax.process_index() == mesh.devices.flat[0].process_index
    last, saved_at = state.done if goal.is_met(state.totals, state.done) else count, -np.inf
    with (
        tqdm(
            total=count, initial=state.done, disable=not (progress and leads), unit_scale=True
        ) as bar,
        contextlib.closing(runner.over(state.done, last)) as blocks,
    ):
        for length, totals in blocks:
            state = state.advanced(length, totals)
            bar.update(length)
            if goal.is_met(state.totals, state.done):
                break
            if path is not None and leads and time.monotonic() - saved_at >= interval:
                checkpoints.save(path, identity, state)
                saved_at = time.monotonic()
    if path is not None:
        if leads:
            checkpoints.save(path, identity, state)
        # No process may read the file for its next call before it is written.
        _agree_on(state.done, mesh, path)
    return summarise(measure.program.results, state.totals, state.done, goal)
