"""Several fields drawn independently from one key."""

import math
import zlib
from typing import Any

import jax
from jaxtyping import PyTree

from jaxfade.core.field import Field
from jaxfade.core.plan import Plan
from jaxfade.core.pytree import static
from jaxfade.core.stream import Stream


def _is_field(node: Any) -> bool:
    return isinstance(node, Field)


def _branch_number(entry: Any) -> int:
    """An item's place in a list, or a hash of its name, which other names leave alone."""
    if isinstance(entry, jax.tree_util.SequenceKey):
        return entry.idx
    name = entry.key if isinstance(entry, jax.tree_util.DictKey) else getattr(entry, "name", entry)
    return zlib.crc32(str(name).encode("utf-8", "surrogatepass"))


class _JointPlan(Plan):
    parts: list[Plan]
    structure: Any = static()
    branches: tuple[tuple[int, ...], ...] = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(math.prod(part.shape) for part in self.parts),)

    @property
    def work(self) -> int:
        return sum(part.work for part in self.parts)

    @property
    def least_chunk(self) -> int:
        return max(part.least_chunk for part in self.parts)

    def draw(self, stream: Stream) -> PyTree:
        values = []
        for part, numbers in zip(self.parts, self.branches, strict=True):
            own = stream
            for number in numbers:
                own = own.branch(number)
            values.append(part.draw(own))
        return self.structure.unflatten(values)


class Joint(Field):
    """A pytree of fields, drawn independently from one key, in the same structure.

    A part's numbers depend on its name or its place in a list, so adding an entry to a dict leaves
    the other entries' realisations as they were. `monte_carlo` wraps a pytree in this by itself.

    Args:
        fields: Any dict, list, tuple or other pytree whose leaves are fields.

    Examples:
        >>> scene = jf.Joint({"h": jf.Noise((4, 2)), "noise": jf.Noise(4)})
        >>> jax.tree.map(jnp.shape, scene.sample(jax.random.key(0), (10,)))
        {'h': (10, 4, 2), 'noise': (10, 4)}
    """

    fields: PyTree

    def __init__(self, fields: PyTree) -> None:
        super().__init__(fields=_checked("fields", fields))
        self._prepare()

    def _make_plan(self) -> _JointPlan:
        found, structure = jax.tree.flatten_with_path(self.fields, _is_field)
        branches = tuple(tuple(map(_branch_number, path)) for path, _ in found)
        nodes = {path[:end] for path, _ in found for end in range(len(path) + 1)}
        if len({tuple(map(_branch_number, path)) for path in nodes}) < len(nodes):
            raise ValueError("two names in fields would share their random numbers; rename one")
        parts = [field._plan() for _, field in found]
        return _JointPlan(parts=parts, structure=structure, branches=branches)


def _checked(name: str, fields: PyTree) -> PyTree:
    """A copy of the containers, which the user may go on to change."""

    def check(path: Any, node: Any) -> Field:
        if not _is_field(node):
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} must be a field, such as fading(grid) or "
                f"Noise(8); got {type(node).__name__}. Constants belong in the metric"
            )
        return node

    if not jax.tree.leaves(fields, _is_field):
        raise ValueError(f"{name} must hold at least one field; got {fields!r}")
    return jax.tree.map_with_path(check, fields, is_leaf=_is_field)


def as_field(fields: PyTree, name: str = "field") -> Field:
    """A field as it is, and a pytree of fields as their `Joint`."""
    return fields if _is_field(fields) else Joint(_checked(name, fields))
