"""What a user's function reads when a model is built from it.

A model keeps the function in its static part, where `jit` would know it by identity alone. A
`Reading` beside it holds the function's program and the numbers that it read, so a new model is
never stale, and an old one keeps its numbers. They are no leaves, lest an optimiser decay them.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfade.core.closure import Captured, capture
from jaxfade.core.numerics import Function, nan_unless, real_dtype
from jaxfade.core.program import values_digest
from jaxfade.core.pytree import Domain, Pytree, is_concrete, leaf, static

UserFunction = Callable[[PyTree, Array], Array]
_PROBE_ROWS = 7, 11


@dataclasses.dataclass(frozen=True)
class _Held:
    """Concrete numbers as a static value."""

    digest: str
    numbers: dict[int, list[Any]] = dataclasses.field(compare=False, repr=False)


def _probe(function: UserFunction, params: PyTree, shape: Sequence[int], dtype: Any) -> Captured:
    with jax.enable_x64(dtype == np.float64):
        return capture(function, params, jax.ShapeDtypeStruct(shape, dtype), derivatives=False)


def _same(first: list[Any], second: list[Any]) -> bool:
    def equal(a: Any, b: Any) -> bool:
        return a is b or (is_concrete((a, b)) and values_digest([a]) == values_digest([b]))

    return len(first) == len(second) and all(map(equal, first, second))


class Reading(Pytree):
    """The programs and numbers of a function, for points with each number of coordinates."""

    programs: tuple[tuple[int, str], ...] = static()
    params: Any = static()
    dtype: Any = static()
    # Whether the numbers are the same for any number of points, and so can be arguments.
    movable: bool = static()
    held: _Held | None = static()
    numbers: dict[int, list[Any]] | None = leaf(Domain.KNOWN)

    def __init__(self, function: UserFunction, params: PyTree, dimensions: Sequence[int]) -> None:
        leaves, structure = jax.tree.flatten(params)
        kinds = tuple(jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) for x in leaves)
        probe = functools.partial(
            _probe, function, jax.tree.unflatten(structure, kinds), dtype=real_dtype()
        )
        found, movable = {}, False
        for dimension in dimensions:
            try:
                found[dimension] = probe((_PROBE_ROWS[0], dimension))
                if len(found) == 1:
                    other = probe((_PROBE_ROWS[1], dimension))
                    movable = _same(found[dimension].numbers, other.numbers)
            except Exception:
                # It may be written for another dimension. A real fault shows in the real call.
                continue
            if dimension >= 3 and found:
                break
        numbers = {dimension: captured.numbers for dimension, captured in found.items()}
        concrete = is_concrete(numbers)
        super().__init__(
            programs=tuple((d, captured.program.digest) for d, captured in found.items()),
            params=(structure, kinds),
            dtype=real_dtype(),
            movable=movable,
            held=_Held(values_digest(jax.tree.leaves(numbers)), numbers) if concrete else None,
            numbers=None if concrete else numbers,
        )

    def call(self, function: UserFunction, params: PyTree, points: Float[Array, "n d"]) -> Array:
        """`function(params, points)` with the numbers that it read when the model was built."""
        if not self.programs:
            return jnp.asarray(function(params, points))
        programs = dict(self.programs)
        dimension = points.shape[1] if points.shape[1] in programs else max(programs)
        kept = (self.held.numbers if self.held else cast(dict, self.numbers))[dimension]
        like = self.params[0].unflatten(self.params[1])
        now = _probe(function, like, (_PROBE_ROWS[0], dimension), self.dtype)
        real = capture(function, params, points, derivatives=False)
        if now.program.digest == programs[dimension]:
            if _same(real.numbers, now.numbers):
                return jnp.asarray(real._replace(numbers=kept)(params, points))
            if _same(kept, now.numbers):
                return jnp.asarray(real(params, points))
            if not is_concrete(kept):
                pairs = zip(kept, now.numbers, strict=True)
                unchanged = jnp.array([jnp.array_equal(*pair) for pair in pairs]).all()
                return nan_unless(unchanged, jnp.asarray(real(params, points)))
        raise ValueError(
            "function reads something that has changed since the model was built; build the "
            "model again, or put what changes in params"
        )

    def _opened(self) -> "Reading":
        if self.held is None or not self.movable or self.dtype != real_dtype():
            return self
        return self._replace(held=None, numbers=self.held.numbers)


def opened(tree: PyTree) -> PyTree:
    """`tree` with the numbers of its readings as leaves, so that new ones need no compiling."""

    def is_reading(node: Any) -> bool:
        return isinstance(node, Reading)

    if not any(map(is_reading, jax.tree.leaves(tree, is_reading))):
        return tree
    return jax.tree.map(lambda x: x._opened() if is_reading(x) else x, tree, is_leaf=is_reading)


def opening(function: Function) -> Function:
    """For a compiled function that takes a model first and returns none: pass it `opened`."""

    @functools.wraps(function)
    def wrapped(model: Any, *args: Any, **kwargs: Any) -> Any:
        return function(opened(model), *args, **kwargs)

    return cast(Function, wrapped)
