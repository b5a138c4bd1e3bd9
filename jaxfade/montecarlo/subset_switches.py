"""The switches in a statistic's program, behind which a cause of a rare event can hide.

min(a, b) does not move with a until a < b, and 1 / a + 1 / b hardly does. `where(z > 5, a, b)` says
nothing of how near z is to 5. Each of these outcomes is a switch: two numbers, and it is on when
the first is no greater than the second.
"""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, Var
from jaxtyping import Array, Bool, Float, PyTree

from jaxfade.core.closure import Captured
from jaxfade.core.numerics import real_dtype

MAX_SWITCHES = 4096
# How many turns are read of a loop whose length is not known.
_TURNS = 16
# The guards within the metrics are no causes, and each would cost a search.
_OWN_FOLDER = str(Path(__file__).parents[1])
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")
_KINDS = {
    **dict.fromkeys(["min", "reduce_min", "argmin", "cummin"], "min"),
    **dict.fromkeys(["max", "reduce_max", "argmax", "cummax"], "max"),
    **dict.fromkeys(["add", "sub", "reduce_sum", "cumsum", "dot_general"], "sum"),
    **dict.fromkeys(["lt", "le", "gt", "ge", "sign"], "test"),
    **dict.fromkeys(["sort", "top_k"], "rank"),
}


class Switches(NamedTuple):
    """Outcomes that hold where `low <= high`.

    Attributes:
        picks: `high` is a candidate for the greatest of several numbers, and `low` is the greatest.
        summed: Those numbers are the sizes of a sum's terms.
        rivalled: It can be crowded out, as it is a test or has random rivals.
    """

    low: Float[Array, "..."]
    high: Float[Array, "..."]
    picks: Bool[Array, "..."]
    summed: Bool[Array, "..."]
    rivalled: Bool[Array, "..."]


class _Term(NamedTuple):
    value: Any
    random: bool = False


def _site(low: Any, high: Any, picks: bool, summed: bool, rivalled: bool) -> Switches:
    low, high = (x.astype(real_dtype()).ravel() for x in jnp.broadcast_arrays(low, high))
    return Switches(low, high, *(jnp.full(low.shape, x) for x in (picks, summed, rivalled)))


def least_of(values: Float[Array, " n"]) -> Switches:
    """For each value, that it is the least."""
    return _site(-jnp.nanmin(values), -values, True, False, True)


def _evaluate(jaxpr: Any, equation: Any, values: Sequence[Any]) -> list[Any]:
    inputs = [Var(atom.aval) for atom in equation.invars]
    steps = [equation.replace(invars=inputs)]
    alone = jaxpr.replace(constvars=[], invars=inputs, eqns=steps, outvars=equation.outvars)
    return jax.core.eval_jaxpr(alone, [], *values)


def _candidates(equation: Any, values: list[Array]) -> Float[Array, "n ..."] | None:
    """The numbers that an operation on arrays sums, sorts or picks from, along the first axis."""
    name, params = equation.primitive.name, equation.params
    if name == "dot_general":
        (left, right), batch = params["dimension_numbers"]
        if len(left) != 1:
            return None

        def term(*parts: Array) -> Array:
            first, second = map(jnp.expand_dims, parts, (left, right))
            return jax.lax.dot_general(first, second.astype(first.dtype), ((left, right), batch))

        return jax.vmap(term, (*left, *right))(*values)
    axes = params.get("axes", (params.get("axis", params.get("dimension", -1)),))
    moved = jnp.moveaxis(values[0], axes, range(len(axes)))
    return moved.reshape(-1, *moved.shape[len(axes) :]) if moved.size else None


def _switches_of(equation: Any, terms: list[_Term]) -> list[Switches]:
    name = equation.primitive.name
    kind, values = _KINDS[name], [jnp.asarray(term.value) for term in terms]
    if not jnp.issubdtype(values[0].dtype, jnp.floating) or jnp.iscomplexobj(values[-1]):
        return []
    if kind == "test":
        first, second = (*values, jnp.zeros(()))[:2]
        return [_site(*pair, False, False, True) for pair in ((first, second), (second, first))]
    if name in ("min", "max", "add", "sub"):
        numbers: Any = jnp.stack(jnp.broadcast_arrays(*values))
        random = slice(0 if terms[0].random else 1, 2 if terms[1].random else 1)
    else:
        numbers, random = _candidates(equation, values), slice(None)
    if numbers is None or len(numbers) < 2:
        return []
    if kind == "rank":
        # Which rank is used is not known here: these are the ones that are usual.
        ranks = sorted({0, min(1, len(numbers) - 2), (len(numbers) - 1) // 2})
        ordered = jnp.sort(numbers, axis=0)
        sides = (ordered[::-1], numbers), (-ordered, -numbers)
        return [_site(top[k], own, True, False, True) for k in ranks for top, own in sides]
    numbers = {"min": jnp.negative, "max": jnp.asarray, "sum": jnp.abs}[kind](numbers)
    own = numbers[random]
    return [_site(numbers.max(axis=0), own, True, kind == "sum", len(own) > 1)]


def _only_if(running: Array, sites: list[Switches]) -> list[Switches]:
    return [site._replace(low=jnp.where(running, site.low, jnp.nan)) for site in sites]


def _looped(turn: Callable, carry: Any, rows: Any, **options: Any) -> tuple[Any, list[Switches]]:
    """A `scan` whose every turn gives its outputs and its switches."""
    carry, (outputs, sites) = jax.lax.scan(turn, carry, rows, **options)
    return [*carry, *outputs], jax.tree.map(jnp.ravel, sites)


def _in_scan(equation: Any, terms: list[_Term]) -> tuple[list[Any], list[Switches]]:
    body = equation.params["jaxpr"]

    def whole(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))

    # What is sliced or stacked has another shape outside the loop than inside.
    carried = whole(equation.outvars, body.jaxpr.outvars)
    unsliced = whole(equation.invars, body.jaxpr.invars)
    fixed, rows = terms[: unsliced - carried], terms[unsliced:]

    def turn(carry: list[Array], row: list[Array]) -> Any:
        own = [_Term(value, term.random) for value, term in zip(row, rows, strict=True)]
        results, sites = _run(body, [*fixed, *(_Term(value, True) for value in carry), *own])
        values = [result.value for result in results]
        return values[:carried], (values[carried:], sites)

    start = [term.value for term in terms[len(fixed) : unsliced]]
    options = {name: equation.params[name] for name in ("length", "reverse")}
    return _looped(turn, start, [term.value for term in rows], **options)


def _in_while(equation: Any, terms: list[_Term]) -> list[Switches]:
    params = equation.params
    tests, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def turn(carry: list[Array], _: None) -> Any:
        state = [_Term(value, True) for value in carry]
        (going,), tested = _run(params["cond_jaxpr"], [*terms[:tests], *state])
        results, sites = _run(params["body_jaxpr"], [*terms[tests:fixed], *state])
        choose = functools.partial(jax.lax.select, going.value)
        following = list(map(choose, [result.value for result in results], carry))
        return following, ([], tested + _only_if(going.value, sites))

    return _looped(turn, [term.value for term in terms[fixed:]], None, length=_TURNS)[1]


def _apply(jaxpr: Any, equation: Any, terms: list[_Term]) -> tuple[list[_Term], list[Switches]]:
    name, params = equation.primitive.name, equation.params
    random = any(term.random for term in terms)
    if random and name in _CALLS:
        inner = params.get("jaxpr", params.get("call_jaxpr"))
        if _OWN_FOLDER not in (getattr(inner, "jaxpr", inner).debug_info.func_src_info or ""):
            return _run(inner, terms)
    if random and name == "scan":
        results, sites = _in_scan(equation, terms)
        return [_Term(result, True) for result in results], sites
    results, sites = _evaluate(jaxpr, equation, [term.value for term in terms]), []
    if random and name == "while":
        sites = _in_while(equation, terms)
    elif random and name == "cond":
        for number, branch in enumerate(params["branches"]):
            sites += _only_if(terms[0].value == number, _run(branch, terms[1:])[1])
    elif random and name in _KINDS:
        sites = _switches_of(equation, terms)
    return [_Term(result, random) for result in results], sites


def _run(program: Any, inputs: list[_Term]) -> tuple[list[_Term], list[Switches]]:
    jaxpr, sites = getattr(program, "jaxpr", program), []
    inputs = [*map(_Term, getattr(program, "consts", ())), *inputs]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[_Term]:
        return [_Term(atom.val) if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        results, found = _apply(jaxpr, equation, read(equation.invars))
        known.update(zip(equation.outvars, results, strict=True))
        sites += found
    return read(jaxpr.outvars), sites


def with_switches(
    statistic: Captured, realisation: PyTree, given: Sequence[Switches] = ()
) -> tuple[Array, Switches]:
    """The statistic and up to `MAX_SWITCHES` switches: those given, then its own from the last."""
    inputs = [_Term(leaf, random=True) for leaf in jax.tree.leaves(realisation)]
    (term,), sites = _run(statistic.program.jaxpr, [*map(_Term, statistic.numbers), *inputs])
    kept, room = [_site(jnp.zeros(0), jnp.zeros(0), False, False, False)], MAX_SWITCHES
    for site in [*given, *reversed(sites)]:
        if len(site.low) <= room:
            kept.append(site)
            room -= len(site.low)
    return jnp.asarray(term.value), jax.tree.map(lambda *parts: jnp.concatenate(parts), *kept)
