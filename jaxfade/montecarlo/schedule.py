"""How a run is cut up: into chunks that a device draws at once, and blocks between host visits."""

import dataclasses
import math
from collections.abc import Iterator

from jax.sharding import Mesh

from jaxfade.core import devices
from jaxfade.core.numerics import real_dtype
from jaxfade.core.plan import Plan, chunk_size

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
# Scratch memory of one step on a CPU, unless the field alone needs more.
_CPU_STEP_BYTES = 2**27


def accelerator_bytes(mesh: Mesh | None) -> int | None:
    """The memory of the device that draws, or None for a CPU."""
    chosen = devices.default_device() if mesh is None else mesh.local_devices[0]
    if chosen.platform == "cpu":
        return None
    return int((chosen.memory_stats() or {}).get("bytes_limit", 2**33))


def power_of_two_below(number: float) -> int:
    """The largest power of two up to `number`, and at least 1."""
    return 1 << max(int(number), 1).bit_length() - 1


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The sizes that suit a plan on these devices.

    The blocks' edges depend on neither the threads nor where a run resumed.

    Attributes:
        work: The values that one realisation holds.
        device_count: How many devices share each block.
        memory: The bytes of one accelerator, or None on a CPU.
        threaded: Whether host threads share the blocks.
        may_stop: Whether a goal can end the run after any block.
    """

    work: int
    device_count: int
    memory: int | None
    threaded: bool
    may_stop: bool

    def first_chunk(self, plan: Plan, outputs: int, count: int) -> int:
        """The chunk to compile first, for a metric of `outputs` numbers."""
        if self.memory is None:
            values = devices.CPU_CHUNK_VALUES
            # The count is left out here, so that no count recompiles.
            return max(min(chunk_size(plan, values), 8 * values // outputs), 1)
        values = min(power_of_two_below(self.memory / 256), 4 * devices.ACCELERATOR_CHUNK_VALUES)
        share = power_of_two_below(2 * -(-count // self.device_count) - 1)
        most = min(values // outputs, share, 2**30 // self.device_count)
        return max(min(chunk_size(plan, values), most), 1)

    def scratch_budget(self, chunk: int) -> int:
        """The bytes of scratch memory that one step may take."""
        if self.memory is not None:
            return self.memory // 4
        return max(_CPU_STEP_BYTES, 16 * real_dtype().itemsize * chunk * self.work)

    def blocks(self, chunk: int, done: int, count: int) -> Iterator[tuple[int, int]]:
        """Each block's first realisation and length, from `done` up to `count`."""
        stride = chunk * self.device_count
        realisations = max(_BLOCK_VALUES // self.work, _LEAST_A_BLOCK)
        chunks = min(2 ** math.ceil(math.log2(-(-realisations // chunk))), _MAX_CHUNKS_A_BLOCK)
        if self.memory is not None:
            chunks = max(chunks, _LEAST_A_BLOCK)
        fewest = power_of_two_below(_LEAST_A_BLOCK // 2 // chunk)
        if not (self.may_stop or self.threaded):
            fewest = chunks
        ramp = _RAMP_TO_STOP if self.may_stop else _RAMP_TO_SHARE
        while done < count:
            block = stride * min(max(power_of_two_below(done // stride // ramp), fewest), chunks)
            end = min((done // block + 1) * block, count)
            yield done, end - done
            done = end
