"""The base of every model and field: a frozen dataclass that JAX can flatten."""

import dataclasses
import enum
from typing import Any, Self

import jax


class Domain(enum.Enum):
    """The set a parameter lives in. Fits and bounds keep it there."""

    FREE = "free"
    POSITIVE = "positive"
    SPHERE = "sphere"
    SIMPLEX = "simplex"
    KNOWN = "known"


def static() -> Any:
    """Declare a hashable attribute that is part of the tree's structure."""
    return dataclasses.field(metadata={"static": True})


def leaf(domain: Domain) -> Any:
    """Declare a parameter that is confined to `domain`."""
    return dataclasses.field(metadata={"domain": domain})


class Pytree:
    """Makes each subclass a frozen dataclass and registers it with JAX.

    Unflattening skips `__init__`, because JAX fills trees with gradients, batches and
    placeholders that no argument check would accept.
    """

    def __init__(self, **attributes: Any) -> None:
        vars(self).update(attributes)

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, init=False)(cls)
        declared = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = tuple(item.name for item in declared if item.metadata.get("static"))
        dynamic = tuple(item.name for item in declared if item.name not in fixed)

        def flatten(tree: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(tree, name)) for name in dynamic]
            return children, tuple(getattr(tree, name) for name in fixed)

        def unflatten(structure: tuple[Any, ...], children: Any) -> Any:
            tree = object.__new__(cls)
            vars(tree).update(zip(fixed + dynamic, (*structure, *children), strict=True))
            return tree

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def _replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed, unchecked and without cached set-up."""
        tree = object.__new__(type(self))
        for item in dataclasses.fields(self):  # type: ignore[arg-type]
            vars(tree)[item.name] = changes.get(item.name, getattr(self, item.name))
        return tree


def is_concrete(tree: Any) -> bool:
    """Whether no leaf of `tree` is being traced."""
    return not any(isinstance(value, jax.core.Tracer) for value in jax.tree.leaves(tree))
