"""The separate causes of a rare event.

A search that follows min(a, b), or 1 / (1 / a + 1 / b), sees only the smaller of a and b. It misses
the other even if that one wins far down the tail. So the statistic's program is read for forks:
minima, maxima and sums that give a scalar. A branch is the statistic with one operand in place of
the fork's result. Branches only guide the search, so poor ones cost time but add no bias.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, Var
from jaxtyping import Array, PyTree

from jaxfade.core.closure import Captured

MAX_BRANCHES = 4096
_KINDS = {
    **{"min": "min", "reduce_min": "min", "max": "max", "reduce_max": "max"},
    **{"add": "sum", "reduce_sum": "sum"},
}


class _Fork(NamedTuple):
    """Later forks have higher numbers."""

    number: int
    branches: Array


class _Term(NamedTuple):
    """A value in a program, and its last fork of each kind. `summed` says that it is that sum."""

    value: Any
    random: bool = False
    summed: bool = False
    forks: dict[str, _Fork] = {}  # noqa: RUF012


def _evaluate(jaxpr: Any, equation: Any, values: Sequence[Any]) -> list[Any]:
    inputs = [Var(atom.aval) for atom in equation.invars]
    steps = [equation.replace(invars=inputs)]
    alone = jaxpr.replace(constvars=[], invars=inputs, eqns=steps, outvars=equation.outvars)
    return jax.core.eval_jaxpr(alone, [], *values)


def _passed_on(jaxpr: Any, equation: Any, terms: list[_Term], kind: str) -> _Fork:
    """An operation on each branch of its operands' last fork of this kind."""
    forks = {place: term.forks[kind] for place, term in enumerate(terms) if kind in term.forks}
    last = max(fork.number for fork in forks.values())

    def on_branch(own: dict[int, Array]) -> Array:
        values = [
            own[place].reshape(term.value.shape) if place in own else term.value
            for place, term in enumerate(terms)
        ]
        return _evaluate(jaxpr, equation, values)[0]

    branches = {place: fork.branches for place, fork in forks.items() if fork.number == last}
    return _Fork(last, jax.vmap(on_branch)(branches).ravel())


def _operands(term: _Term, kind: str) -> Array:
    """min(2 min(a, b), c) has three branches, but 1 / (a + b) + c has only two."""
    nested = kind in term.forks and (kind != "sum" or term.summed)
    return term.forks[kind].branches if nested else jnp.ravel(term.value)


def _apply(jaxpr: Any, equation: Any, terms: list[_Term], numbers: Any) -> list[_Term]:
    random = [term for term in terms if term.random]
    scalar = [getattr(atom.aval, "size", 0) == 1 for atom in equation.outvars]
    if equation.primitive.name == "jit" and random and any(scalar):
        inner = equation.params["jaxpr"]
        return _run(inner.jaxpr, [*map(_Term, inner.consts), *terms], numbers)
    results = _evaluate(jaxpr, equation, [term.value for term in terms])
    if scalar != [True]:
        return [_Term(result, bool(random)) for result in results]

    kind, forks = _KINDS.get(equation.primitive.name), {}
    if kind and sum(term.value.size for term in random) > 1:
        branches = jnp.concatenate([_operands(term, kind) for term in random])
        if len(branches) <= MAX_BRANCHES:
            forks[kind] = _Fork(next(numbers), branches)
    summed = kind == "sum" and (kind in forks or any(term.summed for term in random))
    for other in sorted({name for term in terms for name in term.forks} - set(forks)):
        forks[other] = _passed_on(jaxpr, equation, terms, other)
    return [_Term(results[0], bool(random), summed, forks)]


def _run(jaxpr: Any, inputs: list[_Term], numbers: Any) -> list[_Term]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[_Term]:
        return [_Term(atom.val) if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        results = _apply(jaxpr, equation, read(equation.invars), numbers)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def with_branches(statistic: Captured, realisation: PyTree) -> tuple[Array, dict[str, Array]]:
    """The statistic, and the branches of its last fork of each kind."""
    inputs = [_Term(leaf, random=True) for leaf in jax.tree.leaves(realisation)]
    terms = [*map(_Term, statistic.numbers), *inputs]
    (term,) = _run(statistic.program.jaxpr, terms, itertools.count())
    return jnp.asarray(term.value), {kind: fork.branches for kind, fork in term.forks.items()}
