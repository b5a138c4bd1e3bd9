"""Meshes of devices, and how much work a device takes at a time."""

from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxfade.core import checks
from jaxfade.core.pytree import is_concrete

# Complex values in a chunk: a CPU wants them in its cache, an accelerator wants to be kept busy.
CPU_CHUNK_VALUES = 2**15
ACCELERATOR_CHUNK_VALUES = 2**25


def device_mesh() -> Mesh:
    """A mesh over every device of every process, for `sample` and `monte_carlo`.

    Examples:
        >>> jf.device_mesh().size == jax.device_count()
        True
    """
    return Mesh(np.array(jax.devices()), ("batch",))


def default_device() -> Any:
    """Where JAX runs a computation whose arrays are tied to no device."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def check_mesh(mesh: Any) -> None:
    """Refuse anything but a mesh."""
    checks.instance("mesh", mesh, Mesh, "a jax.sharding.Mesh, such as jaxfade.device_mesh()")


def replicated(tree: Any, mesh: Mesh) -> Any:
    """`tree` with a copy on each device. Every process must pass the same values."""
    sharding = NamedSharding(mesh, PartitionSpec())

    def place(value: Any) -> Any:
        if not is_concrete(value):
            return value
        if not mesh.is_multi_process:
            return jax.device_put(value, sharding)
        host = np.asarray(value)
        return jax.make_array_from_callback(host.shape, sharding, lambda index: host[index])

    return jax.tree.map(place, tree)
