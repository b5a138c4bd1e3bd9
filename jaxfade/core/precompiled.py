"""Programs compiled ahead of time, which threads with other JAX settings can share."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfade.core.numerics import real_dtype
from jaxfade.core.pytree import is_concrete
from jaxfade.core.threads import must_run_alone, usable_cores

# The scratch memory of all threads together.
_TOTAL_BYTES = 2**31
# A thread waits during its call, so a core gets two if each needs less memory than this.
_LIGHT_BYTES = 2**25


class Precompiled(NamedTuple):
    """A program, its scratch memory, and the most threads that may run it at once."""

    run: Any
    scratch_bytes: int
    most_threads: int

    def threads(self, wanted: int | None = None) -> int:
        """How many host threads should share its calls."""
        usual = usable_cores() * (2 if self.scratch_bytes < _LIGHT_BYTES else 1)
        return min(wanted or usual, self.most_threads)


@functools.lru_cache(maxsize=64)
def _compile(function: Any, structure: Any, kinds: Any, static: Any, settings: Any) -> Precompiled:
    lowered = function.lower(*structure.unflatten(kinds), *static)
    run = lowered.compile()
    scratch = max(getattr(run.memory_analysis(), "temp_size_in_bytes", 0), 1)
    threads = 1 if must_run_alone(lowered) else max(_TOTAL_BYTES // scratch, 1)
    return Precompiled(run, scratch, threads)


def precompiled(function: Any, arguments: tuple[Any, ...], *static: Any) -> Precompiled:
    """A jitted function, compiled for arguments like these. Its static ones come last."""
    leaves, structure = jax.tree.flatten(arguments)
    kinds = tuple(
        jax.ShapeDtypeStruct(
            x.shape, x.dtype, sharding=x.sharding if getattr(x, "committed", False) else None
        )
        for x in leaves
    )
    settings = real_dtype(), jax.config.jax_default_device  # type: ignore[attr-defined]
    return _compile(function, structure, kinds, static, settings)


def runs_now() -> bool:
    """Whether operations run at once. Inside `jit` they are staged, even on concrete values."""
    return is_concrete(jnp.negative(np.float32(0)))
