"""One compiled optimisation loop for every fit."""

import enum
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from jaxfade.core import checks
from jaxfade.core.linalg import unbatched_on_cpu
from jaxfade.core.numerics import Function, compiled, epsilon
from jaxfade.inference.line_search import Point, line_search

MAX_STEPS = 10**6
# Steps without progress after which a line search is taken to have reached rounding.
_PATIENCE = 4
# Between these two stages comes the one that probes what is left to gain.
_SEARCHING, _DONE = 0, 2


class Status(enum.IntEnum):
    CONVERGED = 0
    OUT_OF_STEPS = 1
    STALLED = 2
    NOT_FINITE = 3
    COLLAPSED = 4
    UNCORRELATED = 5


ADVICE = {
    Status.CONVERGED: "the fit converged",
    Status.OUT_OF_STEPS: (
        "the fit did not converge within max_steps; raise it, start again from result.model, or "
        "change the optimiser's learning rate"
    ),
    Status.STALLED: (
        "the fit did not converge: it stopped improving on a slope. Turn on jax_enable_x64, hold "
        "some parameters fixed, or raise the model's max_concentration if it has one"
    ),
    Status.NOT_FINITE: (
        "the fit did not converge: the loss is not finite at the start. Check the data, give a "
        "singular model some noise, and raise the model's max_concentration if it has one"
    ),
    Status.COLLAPSED: (
        "the fit did not converge to a model: noise took nearly all the power. Start from a "
        "broader model or use fit_clusters, and check the unit of the positions"
    ),
    Status.UNCORRELATED: (
        "the fit did not converge to a length: the readings show no correlated shadowing. "
        "Measure at places closer together"
    ),
}


class Search(NamedTuple):
    """How to search. It is hashable, so that a fit can take it as a static argument."""

    optimizer: Any = None
    max_steps: int = 500
    # A gradient that counts as flat, for a loss that is too noisy to reach the default.
    flat: float = 0.0


def search_settings(optimizer: Any, max_steps: int | None) -> Search:
    """Check a user's choice of optimiser."""
    if optimizer is not None:
        wanted = "an optax optimiser, such as optax.adam(0.05)"
        checks.instance("optimizer", optimizer, optax.GradientTransformation, wanted)
    if max_steps is None:
        max_steps = 500 if optimizer is None else 2000
    return Search(optimizer, checks.whole_number("max_steps", max_steps, 1, MAX_STEPS))


def compiled_fit(*static_names: str) -> Callable[[Function], Function]:
    """`compiled`, for a search that a CPU runs one problem at a time under `vmap`."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def fit(*args: Any, **kwargs: Any) -> Any:
            arrays = inspect.signature(function).bind(*args, **kwargs).arguments
            settings = {name: arrays.pop(name) for name in static_names}
            # Tracing it once serves both the plain and the batched form.
            single = jax.jit(lambda arrays: function(**arrays, **settings))
            return unbatched_on_cpu(single)(dict(arrays))

        return cast(Function, compiled(*static_names)(fit))

    return decorate


class Minimum(NamedTuple):
    """The best point met. `losses` repeats its loss once the search has stopped."""

    params: PyTree
    loss: Float[Array, ""]
    losses: Float[Array, " max_steps+1"]
    steps: Int[Array, ""]
    status: Int[Array, ""]


class _Carry(NamedTuple):
    point: Point
    move: Array
    best: Point
    state: Any
    losses: Array
    steps: Array
    idle: Array
    stage: Array


def _thresholds() -> tuple[float, float]:
    """A gradient that is flat, and a remaining decrease that is negligible."""
    return (2e-6, 3e-5) if epsilon() > 1e-10 else (1e-9, 1e-8)


def minimise(
    loss: Callable[[PyTree], Array], start: PyTree, search: Search, least_gain: Array | float = 0.0
) -> Minimum:
    """Minimise a loss of order 1 over real parameters of order 1.

    A line search stops early once several steps in a row gain less than `least_gain` each.
    """
    x, unravel = ravel_pytree(start)
    objective = jax.jit(lambda x: loss(unravel(x)))
    if x.size == 0:
        value = loss(start)
        status = jnp.where(jnp.isfinite(value), Status.CONVERGED, Status.NOT_FINITE)
        return Minimum(start, value, jnp.full(search.max_steps + 1, value), jnp.asarray(0), status)
    default = optax.chain(optax.scale_by_lbfgs(memory_size=20), optax.scale(-1))
    optimizer = optax.with_extra_args_support(search.optimizer or default)
    state, is_default = optimizer.init(x), search.optimizer is None
    searches = is_default or all(optax.tree.get(state, n) is not None for n in ("value", "grad"))
    flat, negligible = _thresholds()
    flat, negligible = max(flat, search.flat), max(negligible, search.flat)

    def evaluate(x: Array) -> Point:
        value, gradient = jax.value_and_grad(objective)(x)
        return Point(x, value.astype(x.dtype), gradient)

    # The start, each step and the last probe share one evaluation, as XLA compiles every copy.
    def step(carry: _Carry) -> _Carry:
        first, searching = carry.steps < 0, carry.stage == _SEARCHING
        if is_default:
            point = line_search(evaluate, carry.point, carry.move, whole=first | ~searching)
        else:
            point = evaluate(carry.point.x + carry.move)
        rounding = max(2 * epsilon(), 1e-13) * jnp.maximum(1, jnp.abs(carry.best.loss))
        better = (point.loss <= carry.best.loss + rounding) & jnp.isfinite(point.gradient).all()
        best = optax.tree.where(first | (searching & better), point, carry.best)
        gained = first | (point.loss < carry.best.loss - rounding - least_gain)
        idle, steps = jnp.where(gained, 0, carry.idle + 1), carry.steps + searching
        sloped = jnp.max(jnp.abs(point.gradient)) > flat
        moving = idle < (_PATIENCE if searches else search.max_steps)
        going = searching & sloped & moving & jnp.isfinite(point.loss) & (steps < search.max_steps)
        x, value, gradient = point
        move, state = optimizer.update(
            gradient, carry.state, x, value=value, grad=gradient, value_fn=objective
        )
        # Gradients have no natural scale, so ask what is left to gain: if the slope has turned
        # where a straight descent would have gained twice the negligible amount, less remains.
        steepness = jnp.maximum(jnp.linalg.norm(best.gradient), 2 * negligible)
        probe = best.x - 2 * negligible * best.gradient / steepness**2
        return _Carry(
            point._replace(x=jnp.where(going, x, probe)),
            jnp.where(going, move, 0).astype(x.dtype),
            best,
            state,
            carry.losses.at[carry.steps + 1].set(value, mode="drop"),
            steps,
            idle,
            carry.stage + ~going,
        )

    zero, origin = jnp.zeros((), jnp.int32), Point(x, jnp.zeros((), x.dtype), jnp.zeros_like(x))
    losses = jnp.zeros(search.max_steps + 1, x.dtype)
    begin = _Carry(origin, origin.gradient, origin, state, losses, zero - 1, zero, zero)
    end = jax.lax.while_loop(lambda carry: carry.stage != _DONE, step, begin)
    x, value, gradient = end.best
    steepness = jnp.linalg.norm(gradient)
    settled = (steepness <= 2 * negligible) | (jnp.vdot(end.point.gradient, gradient) <= 0)
    stopped = jnp.where(end.steps == search.max_steps, Status.OUT_OF_STEPS, Status.STALLED)
    finished = settled & ((end.steps < search.max_steps) | (not searches))
    status = jnp.where(finished, Status.CONVERGED, stopped)
    status = jnp.where(jnp.isfinite(value) & jnp.isfinite(steepness), status, Status.NOT_FINITE)
    losses = jnp.where(jnp.arange(len(losses)) <= end.steps, end.losses, value)
    return Minimum(unravel(x), value, losses, end.steps, status)
