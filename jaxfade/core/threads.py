"""Host threads, which let JAX's one default CPU device use every core."""

import collections
import contextlib
import os
import re
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax

from jaxfade.core.linalg import blas_threads_for

Task = TypeVar("Task")
Result = TypeVar("Result")


def usable_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def must_run_alone(lowered: jax.stages.Lowered) -> bool:
    """Whether a program calls LAPACK on a batch, as a vmapped `jnp.linalg.solve` does.

    XLA spreads such a call over its own threads and blocks one of them to wait. On jaxlib 0.10,
    as many of those calls as there are cores deadlock.
    """
    return re.search(r'@lapack_.*num_batch_dims = "[1-9]', lowered.as_text()) is not None


def in_order(
    work: Callable[[Task], Result], tasks: Iterable[Task], threads: int
) -> Generator[Result, None, None]:
    """`map(work, tasks)` on several threads. Close it to drop the tasks that have not begun.

    `work` should call a program that is already compiled, and wait for its result. Of JAX's
    settings, which belong to a thread, it gets only the precision and the default device.
    """
    if threads == 1:
        yield from map(work, tasks)
        return
    wide, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def run(task: Task) -> Result:
        with jax.enable_x64(wide), jax.default_device(device):
            return work(task)

    pending: collections.deque[Future[Result]] = collections.deque()
    with contextlib.ExitStack() as stack:
        stack.enter_context(blas_threads_for(0))
        pool = ThreadPoolExecutor(threads, "jaxfade")
        stack.callback(pool.shutdown, wait=False, cancel_futures=True)
        for task in tasks:
            pending.append(pool.submit(run, task))
            if len(pending) >= 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
