"""Runs the compiled step over a range of realisations: in what chunks, and on which threads."""

import contextlib
import math
from collections.abc import Generator, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxfade.core import checks, devices
from jaxfade.core.closure import Captured
from jaxfade.core.field import MAX_SAMPLE_VALUES, Plan, chunk_size
from jaxfade.core.numerics import real_dtype
from jaxfade.core.stream import Cursor, cursor_at
from jaxfade.montecarlo import moments
from jaxfade.montecarlo.moments import Moments
from jaxfade.montecarlo.precompiled import Precompiled, precompiled
from jaxfade.montecarlo.step import step
from jaxfade.montecarlo.threads import in_order, usable_cores

# Values that a device draws between two visits to the host: about a tenth of a second on a CPU.
_BLOCK_VALUES = 2**24
# Each visit maps its scratch memory afresh, so a device draws at least this many realisations,
# or half as many at the start.
_LEAST_A_BLOCK = 8
# More merges than this in a row would show in float32.
_MAX_CHUNKS_A_BLOCK = 1024
# A visit costs milliseconds. Early blocks are still only a fraction of what came before: a small
# one if the run may stop early, and otherwise one that shares a short run among the threads.
_RAMP_TO_STOP, _RAMP_TO_SHARE = 8, 2
# A thread waits during its visit, so a core gets two if each needs less memory than this.
_LIGHT_BYTES = 2**25
# Scratch memory of one step on a CPU, unless the field alone needs more.
_CPU_STEP_BYTES = 2**27


def _accelerator_bytes(mesh: Mesh | None) -> int | None:
    """The memory of the device that draws, or None for a CPU."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if mesh is not None:
        chosen = mesh.local_devices[0]
    elif not isinstance(chosen, jax.Device):
        chosen = jax.local_devices(backend=chosen)[0] if chosen else jax.local_devices()[0]
    if chosen.platform == "cpu":
        return None
    return int((chosen.memory_stats() or {}).get("bytes_limit", 2**33))


def _power_of_two_below(number: float) -> int:
    return 1 << max(int(number), 1).bit_length() - 1


class Runner:
    """Gives the moments of a metric block by block.

    The blocks' edges depend on neither the threads nor where a run resumed, and the blocks come
    in order, so a run gives the same bits on any number of cores.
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
        self._work, self._memory = max(plan.work, 1), _accelerator_bytes(mesh)
        self._devices = 1 if mesh is None else mesh.size
        outputs = sum(shape.size for shape in jax.tree.leaves(metric.shapes))
        self._may_stop = may_stop
        self._may_shrink = chunk is None
        self.chunk = self._first_chunk(plan, outputs, count) if chunk is None else chunk
        checks.within_limit(
            "the values in a chunk",
            self.chunk * max(self._work, outputs),
            MAX_SAMPLE_VALUES // 4,
            "lower chunk",
        )
        checks.within_limit(
            "the realisations drawn at once", self.chunk * self._devices, 2**30, "lower chunk"
        )
        self._fixed = self._placed((plan, metric))
        self._program = self._compiled(self.chunk)
        if self._may_shrink:
            self._fit_memory()

    def _first_chunk(self, plan: Plan, outputs: int, count: int) -> int:
        if self._memory is None:
            values = devices.CPU_CHUNK_VALUES
            # The count is left out here, so that no count recompiles.
            return max(min(chunk_size(plan, values), 8 * values // outputs), 1)
        values = min(_power_of_two_below(self._memory / 256), 4 * devices.ACCELERATOR_CHUNK_VALUES)
        share = _power_of_two_below(2 * -(-count // self._devices) - 1)
        most = min(values // outputs, share, 2**30 // self._devices)
        return max(min(chunk_size(plan, values), most), 1)

    def _fit_memory(self) -> None:
        """Shrink the chunk until the compiled program's scratch, the metric's included, fits."""
        field_bytes = 16 * real_dtype().itemsize * self.chunk * self._work
        budget = max(_CPU_STEP_BYTES, field_bytes) if self._memory is None else self._memory // 4
        while self.chunk > 1 and self._program.scratch_bytes > budget:
            chunk = _power_of_two_below(self.chunk * budget / self._program.scratch_bytes)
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

    def _blocks(self, done: int, count: int) -> Iterator[tuple[int, int]]:
        """Each block's first realisation and length."""
        stride = self.chunk * self._devices
        realisations = max(_BLOCK_VALUES // self._work, _LEAST_A_BLOCK)
        chunks = min(2 ** math.ceil(math.log2(-(-realisations // self.chunk))), _MAX_CHUNKS_A_BLOCK)
        if self._memory is not None:
            chunks = max(chunks, _LEAST_A_BLOCK)
        fewest = _power_of_two_below(_LEAST_A_BLOCK // 2 // self.chunk)
        if not (self._may_stop or self._is_threaded):
            fewest = chunks
        ramp = _RAMP_TO_STOP if self._may_stop else _RAMP_TO_SHARE
        while done < count:
            block = stride * min(max(_power_of_two_below(done // stride // ramp), fewest), chunks)
            end = min((done // block + 1) * block, count)
            yield done, end - done
            done = end

    @property
    def _is_threaded(self) -> bool:
        return self._mesh is None and self._memory is None

    def _thread_count(self) -> int:
        if not self._is_threaded:
            return 1
        usual = usable_cores() * (2 if self._program.scratch_bytes < _LIGHT_BYTES else 1)
        return min(self._threads or usual, self._program.most_threads)

    def _run(self, block: tuple[int, int]) -> tuple[int, list[Moments]]:
        totals = self._program.run(*self._fixed, *self._range(*block))
        return block[1], list(map(moments.on_host, totals))

    def over(self, done: int, count: int) -> Generator[tuple[int, list[Moments]], None, None]:
        """The length and the moments of each block from realisation `done` up to `count`."""
        while done < count:
            results = in_order(self._run, self._blocks(done, count), self._thread_count())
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
