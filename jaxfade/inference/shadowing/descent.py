"""Minimising a mean over rows, within bounds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Float

from jaxfade.inference.minimise import Status

Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]
# A search stops at a gradient that is about this fraction of its statistical error.
_FLAT_FRACTION = 0.001
_NEWTON_STEPS = 8


class Descent(NamedTuple):
    """Where a search ended, and its loss at the start and after each step."""

    x: np.ndarray
    gradient: np.ndarray
    losses: list[float]
    status: Status


def curvature_at(loss: Loss, found: Descent) -> Float[np.ndarray, "p p"]:
    """The Hessian where a search ended, from differences of gradients."""
    nudged = np.array([loss(x)[1] for x in found.x - 1e-6 * np.eye(len(found.x))])
    differences = (found.gradient - nudged) / 1e-6
    return (differences + differences.T) / 2


def _slope(x: np.ndarray, gradient: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The size of the gradient, except where it pushes against a bound."""
    return np.abs(np.clip(x - gradient, *bounds) - x)


def _newton(
    loss: Loss, x: np.ndarray, bounds: np.ndarray, curvature: np.ndarray, flat: float, steps: int
) -> Descent:
    """Whole BFGS steps from a known curvature, for as long as they go down."""
    value, gradient = loss(x)
    losses = [value]
    while (slope := _slope(x, gradient, bounds)).max() > flat and len(losses) <= steps:
        free, step = slope > 0, np.zeros(len(x))
        step[free] = -np.linalg.lstsq(curvature[np.ix_(free, free)], gradient[free])[0]
        moved = np.clip(x + step, *bounds)
        value, after = loss(moved)
        step, turn = moved - x, after - gradient
        expected = curvature @ step
        if not (value < losses[-1] and min(step @ turn, step @ expected) > 0):
            break
        curvature = curvature + np.outer(turn, turn) / (step @ turn)
        curvature -= np.outer(expected, expected) / (step @ expected)
        x, gradient, losses = moved, after, [*losses, value]
    return Descent(x, gradient, losses, Status.CONVERGED if slope.max() <= flat else Status.STALLED)


def descend(
    loss: Loss,
    start: np.ndarray,
    bounds: np.ndarray,
    rows: float,
    max_steps: int = 200,
    curvature: np.ndarray | None = None,
) -> Descent:
    """Minimise a mean over `rows` that comes with its gradient, between two rows of bounds.

    The `curvature` of a similar loss saves most evaluations. SciPy's bounded search takes none, so
    it is left with what Newton's steps do not finish.
    """
    start, flat, losses = np.clip(start, *bounds), _FLAT_FRACTION / rows**0.5, []
    if curvature is not None and np.isfinite(curvature).all():
        near = _newton(loss, start, bounds, curvature, flat, min(max_steps - 1, _NEWTON_STEPS))
        if near.status == Status.CONVERGED:
            return near
        start, losses = near.x, near.losses
        max_steps -= len(losses) - 1

    def recorded(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loss(x)
        if not losses:
            losses.append(value)
        return value, gradient

    found = scipy.optimize.minimize(
        recorded,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(*bounds),
        callback=lambda intermediate_result: losses.append(intermediate_result.fun),
        options={"maxiter": max_steps, "gtol": flat, "ftol": 1e-13},
    )
    settled = _slope(found.x, found.jac, bounds).max() <= 100 * flat
    stopped = Status.OUT_OF_STEPS if found.nit >= max_steps else Status.STALLED
    return Descent(found.x, found.jac, losses, Status.CONVERGED if settled else stopped)
