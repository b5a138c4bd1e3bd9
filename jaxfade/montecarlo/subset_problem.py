"""A statistic as a function of white noise, and what each search for its event follows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfade.core.closure import Captured
from jaxfade.core.numerics import real_dtype
from jaxfade.core.plan import Plan, colour_noise, noise_plan
from jaxfade.core.program import follow
from jaxfade.core.pytree import Pytree, static
from jaxfade.montecarlo.arguments import read_metric
from jaxfade.montecarlo.subset_switches import MAX_SWITCHES, Switches, least_of, with_switches

# While its switches are off, a search follows their margin, put above this and so above the event.
FAR = 1e30


class Watch(NamedTuple):
    """The switches that have searches of their own.

    Attributes:
        groups: Each switch's search; 0 for none.
        signs: That of both its numbers, if its margin is their ratio; else 0.
        spreads: The unit of a margin that is a difference.
    """

    groups: Int[np.ndarray, " switches"]
    signs: Float[np.ndarray, " switches"]
    spreads: Float[np.ndarray, " switches"]


def margins(xp: Any, switches: Switches, watch: Watch) -> Any:
    """How far each switch is from being on, in NumPy or in JAX."""
    smaller = xp.minimum(watch.signs * switches.low, watch.signs * switches.high)
    return (switches.low - switches.high) / xp.where(watch.signs == 0, watch.spreads, abs(smaller))


class Problem(Pytree):
    """A statistic of white noise, signed so that the event is its lower tail.

    Attributes:
        causes: The user's, if any.
        watch: None while one search has the whole event.
        size: The length of the noise.
    """

    plan: Plan
    statistic: Captured
    causes: Captured | None
    sign: Float[Array, ""]
    watch: Watch | None
    size: int = static()

    def _values(self, noise: Float[Array, "n size"]) -> Float[Array, " n"]:
        return self._signed(jax.vmap(self.statistic)(colour_noise(self.plan, noise)))

    def _signed(self, tree: PyTree) -> Float[Array, " n"]:
        leaves = [leaf.ravel().astype(real_dtype()) for leaf in jax.tree.leaves(tree)]
        return self.sign * jnp.concatenate(leaves)

    def switches(self, noise: Float[Array, "n size"]) -> tuple[Float[Array, " n"], Switches]:
        """The statistic and its switches, in each state."""

        def of_one(drawn: PyTree) -> tuple[Array, Switches]:
            given = [] if self.causes is None else [least_of(self._signed(self.causes(drawn)))]
            return with_switches(self.statistic, drawn, given)

        values, switches = jax.vmap(of_one)(colour_noise(self.plan, noise))
        return self._signed(values), switches

    def guide(
        self, noise: Float[Array, "n size"], group: Int[Array, ""]
    ) -> tuple[Float[Array, " n"], Bool[Array, " n"], Bool[Array, " n"]]:
        """What a group's search follows, which states it owns, and where the statistic is NaN.

        A state belongs to the last group with a switch on, or else to group 0. Each follows the
        statistic on its own states, so their shares add up to the event's probability.
        """
        if self.watch is None:
            raw = self._values(noise)
            return _not_nan(raw), jnp.ones(len(raw), bool), jnp.isnan(raw)
        (raw, switches), groups = self.switches(noise), self.watch.groups
        on, own = switches.low <= switches.high, groups == group
        margin = jnp.where(own, _not_nan(margins(jnp, switches, self.watch)), jnp.inf).min(axis=1)
        inside = (group == 0) | jnp.any(on & own, axis=1)
        value = jnp.where(inside, raw, FAR * (1 + 100 * jnp.log1p(margin)))
        return _not_nan(value), jnp.where(on, groups, 0).max(axis=1) == group, jnp.isnan(raw)

    def is_smooth(self) -> bool:
        """Whether the statistic has a slope, so that any steps in it come from rounding."""

        def slope(noise: Array, change: Array) -> Array:
            return jax.jvp(self._values, (noise,), (change,))[1]

        like = jax.ShapeDtypeStruct((1, self.size), real_dtype())
        try:
            return follow(jax.make_jaxpr(slope)(like, like).jaxpr, [False, True])[0][0]
        except (NotImplementedError, TypeError, ValueError):
            # JAX has no derivative of it, so its steps get no benefit of the doubt.
            return True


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

    wanted = f"up to {MAX_SWITCHES:,} real numbers"
    return Problem(
        plan=plan,
        statistic=read("statistic", statistic, 1, "one real number, such as the least of several"),
        causes=None if causes is None else read("causes", causes, MAX_SWITCHES, wanted),
        sign=np.array(-1 if upper else 1, real_dtype()),
        watch=None,
        size=noise_plan(plan).shape[0],
    )
