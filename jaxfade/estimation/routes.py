"""The three ways in which `lmmse` solves."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxfade.channels.near_field import Scatterers
from jaxfade.core import checks
from jaxfade.core.grid import Grid
from jaxfade.core.model import MAX_DENSE_POINTS, Geometry, Model, correlation_matrix, layout
from jaxfade.core.numerics import compiled, real_dtype
from jaxfade.core.warn import warn
from jaxfade.estimation import iteration, targets, toeplitz
from jaxfade.estimation.result import has_failed, or_double
from jaxfade.estimation.sensing import Sensing, mixed_covariance
from jaxfade.estimation.subspace import reduced_estimate
from jaxfade.estimation.system import settle, weights_of

MAX_SOLVED_VALUES = 2**26

# The estimates in columns, and a function that finds their error.
Found = tuple[Inexact[Array, "n k"], Callable[[], Float[Array, " n"]]]


def _scattered(model: Model, sources: Any, at: Any, power: Array, mixing: Any) -> targets.Scattered:
    sets = [points.positions() if isinstance(points, Grid) else points for points in (sources, at)]
    sizes = [points.shape[-1] for points in sets]
    if sizes[0] != sizes[1] and max(sizes) > (model._max_dimension or 0):
        raise ValueError(f"at must have {sizes[0]} coordinates, like positions; got {sizes[1]}")
    sets = [checks.padded(points, max(sizes)) for points in sets]
    if not model._is_stationary:
        parts = jax.tree.leaves(model, is_leaf=lambda part: isinstance(part, Scatterers))
        if any(getattr(part, "visible", None) is not None for part in parts):
            raise ValueError("at does not go with visible, which is known only at the positions")
        model._check_places(sets[1])
    known, reach = checks.snapshot(sets), None
    if known is not None:
        reach = float(np.linalg.norm(np.ptp(np.concatenate(known), axis=0)))
    first, second = map(targets.split, sets)
    return targets.Scattered(
        model=model._resolved_for(reach), power=power, sources=first, points=second, mixing=mixing
    )


def factorised(
    model: Model,
    sources: Any,
    at: Any,
    power: Array,
    sensing: Sensing,
    columns: Array,
    by_fft: bool,
) -> Found:
    """By a Cholesky factor of the readings' covariance."""
    mixing = sensing.mixing()
    if by_fft and mixing is not None:
        matrix = toeplitz.toeplitz(model, sources, power)
        own = targets.Tabulated(cross=toeplitz.rows_times(mixing, matrix), prior=power[None])
    else:
        own = _tabulated(correlation_matrix(model, sources), power, mixing)
    if mixing is None:
        places = None if isinstance(sources, Grid | Geometry) else targets.split(sources)
        system, weights = settle("observed values", columns, own.cross, sensing.noise, places)
    else:
        system, weights = settle("observed values", columns, *mixed_covariance(sensing, own))
    wanted = own if at is None else _scattered(model, sources, at, power, mixing)
    return targets.mean_at(wanted, weights), functools.partial(targets.variance_at, wanted, system)


@compiled()
def _tabulated(correlation: Array, power: Array, mixing: Array | None) -> targets.Tabulated:
    cross = correlation if mixing is None else mixing @ correlation
    return targets.Tabulated(cross=power * cross, prior=power * jnp.diagonal(correlation).real)


def iterated(
    model: Model, grid: Grid, at: Any, solver: iteration.ConjugateGradients, columns: Array
) -> Found:
    """By conjugate gradients on a grid."""
    power = solver.matrix.power
    weights, sound = weights_of(solver, columns)
    if has_failed(sound):
        warn(
            f"the solver has not converged to a tolerance of {solver.tolerance:g} in max_steps="
            f"{solver.max_steps}, so the estimate is NaN. Use method='dense' for up to "
            f"{MAX_DENSE_POINTS:,} points, or raise max_steps or noise{or_double()}"
        )

    points = grid if at is None else at
    # Kept, because the caller may reuse the array of points before reading the variance.
    elsewhere = functools.cache(functools.partial(_scattered, model, grid, points, power, None))

    def variance() -> Array:
        whole = at is None and len(solver.noise) == 1
        solves = grid.size // max(grid.shape) if whole else math.prod(layout(points))
        checks.within_limit(
            "the values to solve for in finding the variance",
            solves * grid.size,
            MAX_SOLVED_VALUES,
            "read only .mean, or ask for the variance at a few points with at=",
        )
        if whole:
            return iteration.variance_on_grid(solver)
        return targets.variance_at(elsewhere(), solver)

    if at is None:
        return toeplitz.product(solver.matrix, weights), variance
    if isinstance(at, Grid) and (finer := toeplitz.finer_grid(grid, at)):
        matrix = toeplitz.toeplitz(model, finer[0], power)
        return toeplitz.refined(matrix, weights, grid.shape, finer[1], at.shape), variance
    return targets.mean_at(elsewhere(), weights), variance


def reduced(
    model: Model,
    sources: Any,
    power: Array,
    sensing: Sensing,
    columns: Array,
    share: Any,
    rank: Any,
) -> tuple[Array, Callable[[], Array], Array]:
    """By least squares in a subspace, whose dimension comes last."""
    if share is not None and rank is not None:
        raise ValueError("give subspace or rank, not both")
    if share is not None:
        most = 1 - (1e-6 if real_dtype() == np.float32 else 1e-13)
        share = checks.setting("subspace (a share of the power)", share, above=0)
        if share > most:
            raise ValueError(
                f"subspace must be a share of the power of at most {most} in {real_dtype()}; got "
                f"{share}. For a number of eigenvectors, use rank="
            )
    matrix = correlation_matrix(model, sources)
    if rank is not None:
        rank = checks.whole_number("rank", rank, 1, len(matrix))
    mean, variance, dimension, sound = reduced_estimate(
        matrix, power, sensing, columns, rank, share
    )
    if has_failed(sound):
        if np.isnan(jax.lax.stop_gradient(matrix)).any() or sensing.is_direct:
            raise ValueError("model must give a finite, positive semi-definite covariance")
        raise ValueError(
            f"the {len(columns)} readings through pilots or combiner do not determine the "
            f"{dimension} dimensions of the subspace; use a smaller one, or LMMSE"
        )
    return mean, lambda: variance, dimension
