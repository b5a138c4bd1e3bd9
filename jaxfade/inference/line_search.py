"""A line search that evaluates its loss at one place in the program.

That of optax evaluates at two, and XLA compiles each, which doubles the cost of a first fit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

from jaxfade.core.numerics import epsilon

_MAX_TRIALS = 20
# The strong Wolfe conditions: the least share of the promised gain, and the most slope left.
_DECREASE, _CURVATURE = 1e-4, 0.9


class Point(NamedTuple):
    x: Float[Array, " p"]
    loss: Float[Array, ""]
    gradient: Float[Array, " p"]


class _Bracket(NamedTuple):
    """The longest step known to be too short, with its point; and the shortest that is too long."""

    point: Point
    # Their lengths, the loss at the long one, and the next length to try.
    lengths: Float[Array, "4"]
    trials: Array


def line_search(
    evaluate: Callable[[Array], Point],
    start: Point,
    move: Float[Array, " p"],
    whole: Bool[Array, ""],
) -> Point:
    """A point along `move` that meets the strong Wolfe conditions; failing that, the best found.

    With `whole`, it is the end of the move, whatever the loss there.
    """
    descent = start.gradient @ move
    # Rounding can spoil the curvature that L-BFGS has learnt, and turn its move uphill.
    move, descent = jnp.where(descent > 0, -move, move), -jnp.abs(descent)
    rounding = max(8 * epsilon(), 1e-12) * jnp.maximum(1, jnp.abs(start.loss))

    def narrow(bracket: _Bracket) -> _Bracket:
        short, long, long_loss, length = bracket.lengths
        trial = evaluate(start.x + length * move)
        slope = trial.gradient @ move
        # Where rounding hides the gain, the slope alone decides.
        lower = trial.loss <= start.loss + _DECREASE * length * descent + rounding
        met = whole | (lower & (jnp.abs(slope) <= -_CURVATURE * descent))
        too_short = lower & (slope < 0)
        point = optax.tree.where(met | too_short, trial, bracket.point)
        short, long = jnp.where(too_short, length, short), jnp.where(too_short, long, length)
        long_loss = jnp.where(too_short, long_loss, trial.loss)
        # The least of the parabola through the two ends, kept away from both.
        fall = -(point.gradient @ move) * (long - short)
        share = fall / (2 * (long_loss - point.loss + fall))
        share = jnp.where(share > 0, jnp.clip(share, 0.1, 0.7), 0.3)
        length = jnp.where(jnp.isinf(long), 2 * length, short + share * (long - short))
        trials = jnp.where(met, _MAX_TRIALS, bracket.trials + 1)
        return _Bracket(point, jnp.stack([short, long, long_loss, length]), trials)

    first = _Bracket(start, jnp.array([0, jnp.inf, 0, 1], move.dtype), jnp.zeros((), jnp.int32))
    return jax.lax.while_loop(lambda bracket: bracket.trials < _MAX_TRIALS, narrow, first).point
