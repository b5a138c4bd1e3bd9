"""Many like pytrees as one, so that a single program serves them all."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxfade.core.pytree import is_concrete


def like_groups(trees: Sequence[PyTree]) -> list[list[int]]:
    """The numbers of the trees, gathered by structure, shapes and types."""
    found: dict[Any, list[int]] = {}
    for number, tree in enumerate(trees):
        leaves, structure = jax.tree.flatten(tree)
        kinds = tuple((np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
        found.setdefault((structure, kinds), []).append(number)
    return list(found.values())


def stacked(trees: Sequence[PyTree]) -> PyTree:
    """Like trees as one, with a leading axis. A leaf that is concrete in all stays concrete."""

    def stack(*leaves: Any) -> Array:
        if not is_concrete(leaves):
            return jnp.stack(leaves)
        # On the host, so that no program is compiled for each number of members.
        with jax.ensure_compile_time_eval():
            return jax.device_put(np.stack(leaves))

    return jax.tree.map(stack, *trees)
