"""Users' functions, read afresh at each call of the library.

`jit` knows a function by its identity, and so keeps the first value of every variable that it
reads. Here a function is traced each time and known by what it computes. The numbers that it read
become arguments, so a changed number needs no new compilation.
"""

import dataclasses
import functools
import sysconfig
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var
from jaxtyping import PyTree

from jaxfade.core import program
from jaxfade.core.numerics import standard_numerics
from jaxfade.core.pytree import Pytree, static

_LIBRARY_FOLDERS = (sysconfig.get_path("purelib"), str(Path(__file__).parents[1]))


@dataclasses.dataclass(frozen=True)
class Program:
    """A jaxpr of a function's numbers and then its arguments. Equal ones compute the same."""

    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    digest: str
    arguments: Any
    results: Any
    # What the digest cannot see into, compared by identity.
    opaque: tuple[Any, ...] = dataclasses.field(repr=False)


class Captured(Pytree):
    """A traced function: a pytree whose leaves are the numbers that the function read."""

    numbers: list[Any]
    program: Program = static()

    def __call__(self, *arguments: PyTree) -> PyTree:
        leaves = self.program.arguments.flatten_up_to(arguments)
        results = jax.core.eval_jaxpr(self.program.jaxpr, [], *self.numbers, *leaves)
        return self.program.results.unflatten(map(jnp.asarray, results))

    @property
    def shapes(self) -> PyTree:
        """The shape and type of each result."""
        kinds: list[Any] = [atom.aval for atom in self.program.jaxpr.outvars]
        return self.program.results.unflatten(jax.ShapeDtypeStruct(k.shape, k.dtype) for k in kinds)

    @property
    def uses_arguments(self) -> list[bool]:
        """For each leaf of the result, whether it may depend on the arguments."""
        return self._followed[0]

    @property
    def has_fixed_randomness(self) -> bool:
        """Whether it calls `jax.random` with a key that does not come from the arguments."""
        return "random_bits" in self._followed[1]

    @functools.cached_property
    def _followed(self) -> tuple[list[bool], set[str]]:
        marked = [False] * len(self.numbers) + [True] * self.program.arguments.num_leaves
        return program.follow(self.program.jaxpr, marked)


def _own_copy(value: Any, kind: Any) -> Any:
    """The user may go on to change a NumPy array in place."""
    return value if isinstance(value, jax.Array) else np.array(value, kind.dtype)


def _with_numbers_as_inputs(closed: Any) -> tuple[Jaxpr, list[Any]]:
    jaxpr = closed.jaxpr
    inputs, values = list(jaxpr.constvars), list(closed.consts)

    def lifted(atom: Any) -> Any:
        if not isinstance(atom, Literal) or atom.aval.dtype == jax.dtypes.float0:  # type: ignore[attr-defined]
            return atom
        inputs.append(Var(atom.aval))
        values.append(atom.val)
        return inputs[-1]

    steps = [step.replace(invars=list(map(lifted, step.invars))) for step in jaxpr.eqns]
    outputs = list(map(lifted, jaxpr.outvars))
    numbers = [_own_copy(value, atom.aval) for value, atom in zip(values, inputs, strict=True)]
    changes = {"invars": [*inputs, *jaxpr.invars], "eqns": steps, "outvars": outputs}
    return jaxpr.replace(constvars=[], **changes), numbers


def _opaque_parts(jaxpr: Jaxpr, derivatives: bool) -> tuple[Any, ...]:
    parts = []
    for step in program.equations(jaxpr):
        if "callback" in step.params:
            parts.append(step.params["callback"])
        elif derivatives and step.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            source = step.params["call_jaxpr"].jaxpr.debug_info.func_src_info or ""
            # A user's derivative rule is traced later, and may read anything.
            if " at " in source and not any(folder in source for folder in _LIBRARY_FOLDERS):
                parts.append(object())
    return tuple(parts)


@standard_numerics
def capture(function: Callable[..., PyTree], *examples: Any, derivatives: bool = True) -> Captured:
    """Trace `function` now, for arguments shaped like `examples`.

    Args:
        function: Any function that JAX can trace. What it closes over may be traced too.
        examples: Pytrees of arrays or of `jax.ShapeDtypeStruct`.
        derivatives: Whether the result may be differentiated. If so, a function with a derivative
            rule of the user's own is compiled anew each time.
    """
    # The new function is one that JAX has no trace of.
    closed, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*examples)
    jaxpr, numbers = _with_numbers_as_inputs(closed)
    trees = jax.tree.structure(examples), jax.tree.structure(shapes)
    traced = Program(jaxpr, program.digest(jaxpr), *trees, _opaque_parts(jaxpr, derivatives))
    return Captured(numbers=numbers, program=traced)
