"""The separate causes of a rare event.

A search that follows min(a, b) sees only the smaller branch, and misses the other one even if that
wins far down the tail. So the branches are read off the statistic's program, and searched apart.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var
from jaxtyping import Array, Bool, Float, PyTree

from jaxfade.core.closure import Captured

MAX_GROUPS = 8
# Distribution functions of 512 values that differ by less than this may differ by chance.
_LEAST_GAP = 0.15


class _Term(NamedTuple):
    """A value in a program. A scalar made from a minimum or maximum has one value a branch too."""

    value: Any
    random: bool = False
    branches: Any = None
    fork: Any = None


def _kind(equation: Any) -> str:
    return equation.primitive.name.removeprefix("reduce_")


def _evaluate(jaxpr: Any, equation: Any, values: Sequence[Any]) -> list[Any]:
    inputs = [Var(atom.aval) for atom in equation.invars]
    steps = [equation.replace(invars=inputs)]
    alone = jaxpr.replace(constvars=[], invars=inputs, eqns=steps, outvars=equation.outvars)
    return jax.core.eval_jaxpr(alone, [], *values)


def _apply(jaxpr: Any, equation: Any, terms: list[_Term]) -> list[_Term]:
    """One operation on terms."""
    random = [term for term in terms if term.random]
    scalar = [getattr(atom.aval, "size", 0) == 1 for atom in equation.outvars]
    if equation.primitive.name == "jit" and random and any(scalar):
        inner = equation.params["jaxpr"]
        return _run(inner.jaxpr, [*map(_Term, inner.consts), *terms])
    results = _evaluate(jaxpr, equation, [term.value for term in terms])
    if scalar != [True]:
        return [_Term(result, bool(random)) for result in results]

    kind = _kind(equation)
    if kind in ("min", "max") and sum(term.value.size for term in random) > 1:
        nested = [term.fork is not None and _kind(term.fork) == kind for term in random]
        parts = [t.branches if n else t.value for t, n in zip(random, nested, strict=True)]
        return [_Term(results[0], True, jnp.concatenate(list(map(jnp.ravel, parts))), equation)]
    forked = {place: term for place, term in enumerate(terms) if term.fork is not None}
    if len({id(term.fork) for term in forked.values()}) != 1:
        return [_Term(results[0], bool(random))]

    def on_branch(own: dict[int, Array]) -> Array:
        values = [
            own[place].reshape(term.value.shape) if place in own else term.value
            for place, term in enumerate(terms)
        ]
        return _evaluate(jaxpr, equation, values)[0]

    branches = jax.vmap(on_branch)({place: term.branches for place, term in forked.items()})
    return [_Term(results[0], True, branches.ravel(), next(iter(forked.values())).fork)]


def _run(jaxpr: Any, inputs: list[_Term]) -> list[_Term]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[_Term]:
        return [_Term(atom.val) if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        # A copy, so that two calls of one jitted function are two forks.
        results = _apply(jaxpr, equation.replace(), read(equation.invars))
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def with_branches(statistic: Captured, realisation: PyTree) -> tuple[Array, Array]:
    """The statistic, and what it would be on each branch of its last minimum or maximum."""
    inputs = [_Term(leaf, random=True) for leaf in jax.tree.leaves(realisation)]
    (term,) = _run(statistic.program.jaxpr, [*map(_Term, statistic.numbers), *inputs])
    value = jnp.asarray(term.value)
    return value, value if term.fork is None else term.branches


def is_union(values: Float[np.ndarray, " n"], causes: Float[np.ndarray, "n causes"]) -> bool:
    """Whether the statistic follows its lowest branch, so that any one branch can fail it."""
    known = np.isfinite(values)
    misses = abs(causes[known] - values[known, None])
    lowest = np.take_along_axis(misses, causes[known].argmin(axis=1)[:, None], axis=1)
    return bool(np.all(lowest[:, 0] == misses.min(axis=1)))


def grouped(causes: Float[np.ndarray, "n causes"]) -> Bool[np.ndarray, "groups causes"]:
    """Gather causes of like distribution, the lowest first. One of those can stand for another."""
    columns = np.sort(causes.T, axis=1)
    order = np.argsort(columns[:, len(causes) // 2], kind="stable")

    def gap(first: np.ndarray, second: np.ndarray) -> float:
        both = np.concatenate([first, second])
        return abs(first.searchsorted(both) - second.searchsorted(both)).max() / len(first)

    gaps = np.array(list(map(gap, columns[order[:-1]], columns[order[1:]])))
    widest = np.argsort(-gaps)[: MAX_GROUPS - 1]
    parts = np.split(order, np.sort(widest[gaps[widest] > _LEAST_GAP]) + 1)
    return np.array([np.isin(np.arange(len(order)), part) for part in parts])
