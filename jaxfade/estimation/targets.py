"""The points at which a field is estimated, by their covariances with the readings."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxfade.core import checks
from jaxfade.core.model import Model
from jaxfade.core.numerics import adjoint, compiled, map_in_blocks, real_dtype
from jaxfade.core.pytree import Pytree
from jaxfade.core.rounding import unless_rounded
from jaxfade.estimation.system import Solver

BLOCK_VALUES = 2**20

# Takes E[y conj(h)] of shape (readings, targets) and E|h|^2, and gives a row for each target.
Reducer = Callable[[Array, Array], Array]
# Each point as the sum of two rows, so that differences are right however far off the origin is.
Split = Float[Array, "n 2 d"]


class Targets(Pytree):
    def map(self, reducer: Reducer) -> Array:
        raise NotImplementedError


class Tabulated(Targets):
    """Targets whose covariances are at hand."""

    cross: Inexact[Array, "m n"]
    prior: Float[Array, "#n"]

    def map(self, reducer: Reducer) -> Array:
        return reducer(self.cross, self.prior)


class Scattered(Targets):
    """Targets anywhere, a block at a time."""

    model: Model
    power: Float[Array, ""]
    sources: Split
    points: Split
    mixing: Inexact[Array, "m n"] | None

    def map(self, reducer: Reducer) -> Array:
        def block(points: Split) -> Array:
            cross, prior = _between(self.model, self.sources, points)
            cross = cross if self.mixing is None else self.mixing @ cross
            return reducer(self.power * cross, self.power * prior)

        return map_in_blocks(block, self.points, BLOCK_VALUES // len(self.sources))


def _between(model: Model, first: Split, second: Split) -> tuple[Array, Array]:
    """The covariances of two sets of points, and the power at the second."""
    if not model._is_stationary:
        points = second[:, 0]
        power = jax.vmap(lambda point: model._between(point[None], point[None])[0, 0])(points)
        return model._between(first[:, 0], points), power.real
    parts = first[:, None] - second
    return model._correlation(parts[:, :, 0] + parts[:, :, 1]), jnp.ones(len(second))


@compiled()
def mean_at(targets: Targets, weights: Inexact[Array, "m k"]) -> Inexact[Array, "n k"]:
    """The estimates, from K^-1 y."""
    return targets.map(lambda cross, _: adjoint(cross) @ weights)


@compiled()
def variance_at(targets: Targets, solver: Solver) -> Float[Array, " n"]:
    """The estimates' errors."""
    return targets.map(solver.error_variance)


def split(points: checks.Numbers) -> Split:
    """Points with what rounding to the working precision takes from them."""
    if not isinstance(points, np.ndarray):
        return jnp.stack([points, jnp.zeros_like(points)], axis=1)
    rounded = points.astype(real_dtype())
    return checks.on_device(np.stack([rounded, points - rounded], axis=1))


def unless_blurred(given: Any, points: checks.Numbers, model: Model) -> checks.Numbers:
    """Guard points (N, d) that reached us in a type too coarse for the model."""
    cure = "pass them as a NumPy float64 array, or subtract their mean before rounding"
    return unless_rounded(given, points, model._allowed_rounding(points), cure)
