"""A statistic as a function of white noise, and the groups of causes that are searched apart."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxfade.core.closure import Captured
from jaxfade.core.field import Plan, colour_noise, noise_plan
from jaxfade.core.numerics import compiled, real_dtype
from jaxfade.core.program import follow
from jaxfade.core.pytree import Pytree, static
from jaxfade.montecarlo.arguments import read_metric
from jaxfade.montecarlo.subset_branches import MAX_BRANCHES, with_branches

MAX_GROUPS = 8
# The causes are compared on this many draws, a few at a time.
_DRAWS, _DRAWS_AT_ONCE = 4096, 512
# Distribution functions of that many draws differ by up to half of this by chance.
_LEAST_GAP = 0.1
_GIVEN = "given"


class Problem(Pytree):
    """A statistic of white noise, signed so that the event is its lower tail.

    Attributes:
        causes: The user's, if any.
        size: The length of the noise.
        fork: The kind of fork whose branches are the causes; None if there is one cause.
        branches: How many causes there are.
    """

    plan: Plan
    statistic: Captured
    causes: Captured | None
    sign: Float[Array, ""]
    size: int = static()
    fork: str | None = static()
    branches: int = static()

    def _measure(self, noise: Float[Array, "n size"], forks: bool) -> tuple[Array, dict[str, Any]]:
        def of_one(realisation: PyTree) -> tuple[Array, dict[str, Array]]:
            if forks and self.causes is None:
                return with_branches(self.statistic, realisation)
            given = {_GIVEN: _flat(self.causes(realisation))} if forks and self.causes else {}
            return _flat(self.statistic(realisation)), given

        found = jax.vmap(of_one)(colour_noise(self.plan, noise))
        value, branches = jax.tree.map(lambda x: self.sign * x.astype(real_dtype()), found)
        return value.ravel(), branches

    def guide(
        self, noise: Float[Array, "n size"], members: Bool[Array, " branches"]
    ) -> tuple[Float[Array, " n"], Bool[Array, " n"], Bool[Array, " n"]]:
        """What a group of causes follows, which states it owns, and where the statistic is NaN.

        A state belongs to the cause that is nearest the statistic. A group follows the statistic on
        its own states and its lowest cause elsewhere, so the groups' shares add up to the event's
        probability whatever the causes are.
        """
        raw, forks = self._measure(noise, self.fork is not None)
        value, owned = _not_nan(raw), jnp.ones(len(raw), bool)
        if self.fork is not None:
            causes = _not_nan(forks[self.fork])
            owned = members[jnp.argmin(abs(causes - value[:, None]), axis=1)]
            value = jnp.where(owned, value, jnp.min(jnp.where(members, causes, jnp.inf), axis=1))
        return value, owned, jnp.isnan(raw)

    def is_smooth(self) -> bool:
        """Whether the statistic has a slope, so that any steps in it come from rounding."""

        def slope(noise: Array, change: Array) -> Array:
            return jax.jvp(lambda at: self._measure(at, False)[0], (noise,), (change,))[1]

        like = jax.ShapeDtypeStruct((1, self.size), real_dtype())
        try:
            return follow(jax.make_jaxpr(slope)(like, like).jaxpr, [False, True])[0][0]
        except (NotImplementedError, TypeError, ValueError):
            # JAX has no derivative of it, so its steps get no benefit of the doubt.
            return True


def _flat(tree: PyTree) -> Array:
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])


def _not_nan(values: Array) -> Array:
    return jnp.where(jnp.isnan(values), jnp.inf, values)


def read_problem(plan: Plan, statistic: Callable, causes: Callable | None, upper: bool) -> Problem:
    """Trace and check the user's functions."""

    def read(name: str, function: Callable, most: int, wanted: str) -> Captured:
        captured = read_metric(function, plan, name)
        shapes = jax.tree.leaves(captured.shapes)
        real = all(jnp.isdtype(x.dtype, ("bool", "integral", "real floating")) for x in shapes)
        if not (real and sum(shape.size for shape in shapes) <= most):
            came = ", ".join(f"{shape.dtype} of shape {shape.shape}" for shape in shapes)
            raise ValueError(f"{name} must return {wanted}; got {came}")
        return captured

    wanted = f"up to {MAX_BRANCHES:,} real numbers"
    return Problem(
        plan=plan,
        statistic=read("statistic", statistic, 1, "one real number, such as the least of several"),
        causes=None if causes is None else read("causes", causes, MAX_BRANCHES, wanted),
        sign=np.array(-1 if upper else 1, real_dtype()),
        size=noise_plan(plan).shape[0],
        fork=None,
        branches=1,
    )


@compiled()
def _probe(problem: Problem, noise: Float[Array, "n size"]) -> tuple[Array, dict[str, Array]]:
    return problem._measure(noise, forks=True)


def _are_causes(values: Float[np.ndarray, " n"], branches: Float[np.ndarray, "n causes"]) -> bool:
    """Whether the statistic is never above a branch, so that any one of them can fail it."""
    known = np.isfinite(values)
    least = (values[known] - 1e-4 * abs(values[known]))[:, None]
    return not np.any(branches[known] < least)


def _grouped(causes: Float[np.ndarray, "n causes"]) -> Bool[np.ndarray, "groups causes"]:
    """Gather causes of like distribution, the lowest first. One of those can stand for another."""
    columns = np.sort(causes.T, axis=1)
    order = np.argsort(columns[:, len(causes) // 2], kind="stable")

    def gap(first: int, second: int) -> float:
        marks = columns[[first, second], :: -(-len(causes) // 64)].ravel()
        counts = [columns[cause].searchsorted(marks) for cause in (first, second)]
        return abs(counts[0] - counts[1]).max() / len(causes)

    gaps = np.array([gap(*pair) for pair in itertools.pairwise(order)])
    widest = np.argsort(-gaps)[: MAX_GROUPS - 1]
    parts = np.split(order, np.sort(widest[gaps[widest] > _LEAST_GAP]) + 1)
    return np.array([np.isin(np.arange(len(order)), part) for part in parts])


def split_causes(problem: Problem, key: np.ndarray) -> tuple[Problem, np.ndarray, int]:
    """The problem with its causes chosen, each group's members, and the evaluations spent."""
    random, shape = np.random.default_rng(key), (_DRAWS_AT_ONCE, problem.size)
    like = jax.ShapeDtypeStruct(shape, real_dtype())
    seen: dict[str, list[Any]] = {kind: [] for kind in _probe.eval_shape(problem, like)[1]}  # type: ignore[attr-defined]
    spent = 0
    while seen and spent < _DRAWS:
        noise = random.standard_normal(shape).astype(real_dtype())
        values, forks = jax.device_get(_probe(problem, jnp.asarray(noise)))
        seen = {
            kind: [*earlier, forks[kind]]
            for kind, earlier in seen.items()
            if kind == _GIVEN or _are_causes(values, forks[kind])
        }
        spent += len(noise)
    # By name, a minimum or maximum comes before a sum. The terms of a count guide nothing.
    for kind in sorted(seen):
        groups = _grouped(np.concatenate(seen[kind]))
        if len(groups) > 1 and (kind != "sum" or problem.is_smooth()):
            return problem._replace(fork=kind, branches=groups.shape[1]), groups, spent
    return problem, np.ones((1, 1), bool), spent
