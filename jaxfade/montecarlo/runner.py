"""Runs the compiled step over a range of realisations, on threads and within memory."""

import contextlib
from collections.abc import Generator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxfade.core import checks, devices
from jaxfade.core.closure import Captured
from jaxfade.core.drawing import MAX_SAMPLE_VALUES
from jaxfade.core.plan import Plan
from jaxfade.core.precompiled import Precompiled, precompiled
from jaxfade.core.stream import Cursor, cursor_at
from jaxfade.core.threads import in_order
from jaxfade.montecarlo import moments, schedule
from jaxfade.montecarlo.moments import Moments
from jaxfade.montecarlo.step import step


class Runner:
    """Gives the moments of a metric block by block.

    The blocks come in order, so a run gives the same bits on any number of cores.
    """

    def __init__(
        self,
        plan: Plan,
        metric: Captured,
        origin: Cursor,
        count: int,
        chunk: int | None,
        mesh: Mesh | None,
        threads: int | None,
        may_stop: bool = False,
    ) -> None:
        self._key, self._mesh, self._threads = np.asarray(origin.key), mesh, threads
        work, device_count = max(plan.work, 1), 1 if mesh is None else mesh.size
        memory = schedule.accelerator_bytes(mesh)
        threaded = mesh is None and memory is None
        self._schedule = schedule.Schedule(work, device_count, memory, threaded, may_stop)
        outputs = sum(shape.size for shape in jax.tree.leaves(metric.shapes))
        self._may_shrink = chunk is None
        self.chunk = self._schedule.first_chunk(plan, outputs, count) if chunk is None else chunk
        checks.within_limit(
            "the values in a chunk",
            self.chunk * max(work, outputs),
            MAX_SAMPLE_VALUES // 4,
            "lower chunk",
        )
        checks.within_limit(
            "the realisations drawn at once", self.chunk * device_count, 2**30, "lower chunk"
        )
        self._fixed = self._placed((plan, metric))
        self._program = self._compiled(self.chunk)
        if self._may_shrink:
            self._fit_memory()

    def _fit_memory(self) -> None:
        """Shrink the chunk until the compiled program's scratch, the metric's included, fits."""
        budget = self._schedule.scratch_budget(self.chunk)
        while self.chunk > 1 and self._program.scratch_bytes > budget:
            chunk = schedule.power_of_two_below(self.chunk * budget / self._program.scratch_bytes)
            smaller = self._compiled(chunk)
            if smaller.scratch_bytes > 0.9 * self._program.scratch_bytes:
                return
            self.chunk, self._program = chunk, smaller

    def _placed(self, tree: Any) -> Any:
        return jax.device_put(tree) if self._mesh is None else devices.replicated(tree, self._mesh)

    def _range(self, first: int, length: int) -> tuple[Cursor, Any]:
        where = cursor_at(self._key, first), np.uint32(length)
        return where if self._mesh is None else self._placed(where)

    def _compiled(self, chunk: int) -> Precompiled:
        return precompiled(step, (*self._fixed, *self._range(0, 0)), chunk, self._mesh)

    def _thread_count(self) -> int:
        return self._program.threads(self._threads) if self._schedule.threaded else 1

    def _run(self, block: tuple[int, int]) -> tuple[int, list[Moments]]:
        totals = self._program.run(*self._fixed, *self._range(*block))
        return block[1], list(map(moments.on_host, totals))

    def over(self, done: int, count: int) -> Generator[tuple[int, list[Moments]], None, None]:
        """The length and the moments of each block from realisation `done` up to `count`."""
        while done < count:
            blocks = self._schedule.blocks(self.chunk, done, count)
            results = in_order(self._run, blocks, self._thread_count())
            try:
                with contextlib.closing(results):
                    for length, totals in results:
                        done += length
                        yield length, totals
            except jax.errors.JaxRuntimeError as error:
                # Processes of a cluster could not agree to try again.
                together = self._mesh is not None and self._mesh.is_multi_process
                can_retry = self._may_shrink and self.chunk > 1 and not together
                if not (can_retry and "RESOURCE_EXHAUSTED" in str(error)):
                    raise
                self.chunk //= 2
                self._program = self._compiled(self.chunk)
