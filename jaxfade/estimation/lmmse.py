"""The linear estimator of least mean squared error."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxfade.core import checks
from jaxfade.core.grid import Grid
from jaxfade.core.model import MAX_DENSE_POINTS, Model, check_model, correlation_matrix, layout
from jaxfade.core.numerics import compiled, nan_unless, real_dtype, standard_numerics
from jaxfade.core.warn import warn
from jaxfade.estimation import targets, toeplitz
from jaxfade.estimation.result import USE_DOUBLE, Estimate, deferred
from jaxfade.estimation.sensing import Sensing, mixed_covariance, sensing_of, split_batch
from jaxfade.estimation.subspace import reduced_estimate
from jaxfade.estimation.system import settle

# Up to here a factorisation is as quick as the iteration, and needs no noise to converge.
_SMALL_GRID = 512
MAX_SOLVED_VALUES = 2**26

# The estimates in columns, and a function that finds their error.
Found = tuple[Inexact[Array, "n k"], Callable[[], Float[Array, " n"]]]


@standard_numerics
def lmmse(
    model: Any,
    positions: Float[ArrayLike, "*shape d"] | Grid | Any,
    observed: Inexact[ArrayLike, "..."] | Any,
    *,
    noise: ArrayLike,
    power: ArrayLike = 1.0,
    at: Float[ArrayLike, "*points d"] | Grid | Any = None,
    pilots: Inexact[ArrayLike, "received n"] | None = None,
    combiner: Inexact[ArrayLike, "m received"] | None = None,
    subspace: float | None = None,
    rank: int | None = None,
    method: Literal["auto", "dense", "fft"] = "auto",
    tolerance: float | None = None,
    max_steps: int = 2000,
) -> Estimate:
    """Estimate, interpolate or predict a field of zero mean from y = h + noise: simple kriging.

    With K = power R + noise I, and k the covariance of y with the field at a point, the estimate
    there is k^H K^-1 y and its error is power - k^H K^-1 k. Both are differentiable in every
    array and in the model. What rounding or the solver cannot give is NaN, with a warning or an
    error unless it is traced.

    Args:
        model: Any model.
        positions: Where h is: a `Grid`, or shape (..., d) with up to 8,192 points.
        observed: y, real or complex, with any batch axes in front. One set of readings has the
            shape of the positions, or is flat in C order.
        noise: The noise's variance, not in dB: one number, or one a reading. It may be 0.
        power: The field's variance.
        at: Where to estimate: a `Grid` or shape (..., d). By default at `positions`.
        pilots: P, for y = P h + noise with h flat. Nothing is conjugated.
        combiner: W, for y = W (P h + noise), which colours the noise.
        subspace: Use reduced-subspace least squares instead, on the fewest eigenvectors of R that
            hold this share of the power, such as 0.99999.
        rank: Likewise, on this many eigenvectors.
        method: "fft" forms no N x N matrix, and needs a `Grid` and a stationary model. "auto"
            takes it beyond 512 points, and "dense" otherwise.
        tolerance: The relative residual of conjugate gradients. By default 1e-5 (1e-10 in float64).
        max_steps: Their most steps.

    Examples:
        >>> places, values = [[0, 0], [10, 0], [0, 10], [15, 12]], [1, -2, 0.5, 3]
        >>> estimate = jf.lmmse(jf.Exponential(10.0), places, values, noise=0.25, at=[[5, 5]])
        >>> print(f"{estimate.mean[0]:.4f} {estimate.variance[0]:.4f}")
        0.1807 0.6021
    """
    power = checks.parameter("power", power, above=0)
    power = power if checks.peek(power) is not None else nan_unless(power > 0, power)
    readings = checks.batch_of("observed", observed, complex_ok=True)
    default = 1e-5 if real_dtype() == np.float32 else 1e-10
    tolerance = checks.tolerance(default if tolerance is None else tolerance)
    max_steps = checks.whole_number("max_steps", max_steps)
    check_model("model", model)

    sources = positions if isinstance(positions, Grid) else _points("positions", positions, model)
    sensing, shape = sensing_of(layout(positions), noise, pilots, combiner)
    batch, shape = split_batch(readings, shape)
    if at is not None or not sensing.is_direct:
        shape = layout(positions if at is None else at)
    if at is not None and not isinstance(at, Grid):
        at = _points("at", at, model)
    columns = _as_columns(readings, len(batch))
    by_fft = _takes_fft(method, model, sources, sensing)

    dimension = None
    if subspace is not None or rank is not None:
        if at is not None or method == "fft":
            raise ValueError("subspace and rank take neither at nor method='fft'")
        mean, variance, dimension = _reduced(model, sources, power, sensing, columns, subspace, rank)
    elif by_fft and sensing.is_direct:
        solver = toeplitz.solver(model, sources, power, sensing.noise, tolerance, max_steps)
        mean, variance = _iterated(model, sources, at, solver, columns)
    else:
        mean, variance = _factorised(model, sources, at, power, sensing, columns, by_fft)
    mean, converged = _as_batch(mean, batch + shape)
    return deferred(mean, lambda: variance().reshape(shape), converged, dimension)


@compiled("batch_axes")
def _as_columns(readings: Array, batch_axes: int) -> Inexact[Array, "m k"]:
    count = math.prod(readings.shape[batch_axes:])
    return readings.reshape(readings.size // count, count).T


@compiled("shape")
def _as_batch(columns: Inexact[Array, "n k"], shape: tuple[int, ...]) -> tuple[Array, Array]:
    return columns.T.reshape(shape), jnp.isfinite(columns).all()


def _points(name: str, value: Any, model: Model) -> checks.Numbers:
    points = checks.points(name, value, model._max_dimension)
    if points.ndim < 2 or not points.size:
        raise ValueError(
            f"{name} must have shape (N, d) with N at least 1; got shape {points.shape}. "
            "For points on a line, pass x[:, None]"
        )
    return targets.guard_rounding(name, value, points.reshape(-1, points.shape[-1]), model)


def _takes_fft(method: Any, model: Model, sources: Any, sensing: Sensing) -> bool:
    if not isinstance(method, str) or method not in ("auto", "dense", "fft"):
        raise ValueError(f"method must be 'auto', 'dense' or 'fft'; got {checks.describe(method)}")
    possible = isinstance(sources, Grid) and model._is_stationary
    if method == "fft" and not possible:
        raise ValueError("method='fft' needs a stationary model, and positions given as a Grid")
    if method != "auto" or not possible:
        return method == "fft"
    # Under unequal noise, each point's variance would take a solve of its own.
    unequal = sensing.is_direct and len(sensing.noise) > 1
    return sources.size > (MAX_DENSE_POINTS if unequal else _SMALL_GRID)


def _scattered(model: Model, sources: Any, at: Any, power: Array, mixing: Any) -> targets.Scattered:
    sets = [points.positions() if isinstance(points, Grid) else points for points in (sources, at)]
    sizes = [points.shape[-1] for points in sets]
    if sizes[0] != sizes[1] and max(sizes) > (model._max_dimension or 0):
        raise ValueError(f"at must have {sizes[0]} coordinates, like positions; got {sizes[1]}")
    sets = [checks.padded(points, max(sizes)) for points in sets]
    known, reach = checks.snapshot(sets), None
    if known is not None:
        reach = float(np.linalg.norm(np.ptp(np.concatenate(known), axis=0)))
    first, second = map(targets.split, sets)
    return targets.Scattered(
        model=model._resolved_for(reach), power=power, sources=first, points=second, mixing=mixing
    )


def _factorised(
    model: Model, sources: Any, at: Any, power: Array, sensing: Sensing, columns: Array, by_fft: bool
) -> Found:
    mixing = sensing.mixing()
    if by_fft and mixing is not None:
        matrix = toeplitz.toeplitz(model, sources, power)
        own = targets.Tabulated(cross=toeplitz.rows_times(mixing, matrix), prior=power[None])
    else:
        own = _tabulated(correlation_matrix(model, sources), power, mixing)
    if mixing is None:
        places = None if isinstance(sources, Grid) else targets.split(sources)
        system, weights = settle("observed values", columns, own.cross, sensing.noise, places)
    else:
        system, weights = settle("observed values", columns, *mixed_covariance(sensing, own))
    wanted = own if at is None else _scattered(model, sources, at, power, mixing)
    return targets.mean_at(wanted, weights), functools.partial(targets.variance_at, wanted, system)


@compiled()
def _tabulated(correlation: Array, power: Array, mixing: Array | None) -> targets.Tabulated:
    cross = correlation if mixing is None else mixing @ correlation
    return targets.Tabulated(cross=power * cross, prior=power * jnp.diagonal(correlation).real)


def _iterated(
    model: Model, grid: Grid, at: Any, solver: toeplitz.ConjugateGradients, columns: Array
) -> Found:
    power = solver.matrix.power
    weights = toeplitz.weights_of(solver, columns)
    known = checks.peek(weights)
    if known is not None and np.isnan(known).any():
        remedy = f"{USE_DOUBLE}, " if real_dtype() == np.float32 else ""
        warn(
            f"the solver has not converged to a tolerance of {solver.tolerance:g} in max_steps="
            f"{solver.max_steps}, so the estimate is NaN. Raise max_steps or noise, {remedy}or "
            f"use method='dense' for up to {MAX_DENSE_POINTS:,} points"
        )

    points = grid if at is None else at
    elsewhere = functools.partial(_scattered, model, grid, points, power, None)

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
            return toeplitz.variance_on_grid(solver)
        return targets.variance_at(elsewhere(), solver)

    if at is None:
        return toeplitz.product(solver.matrix, weights), variance
    if isinstance(at, Grid) and (finer := toeplitz.finer_grid(grid, at)):
        matrix = toeplitz.toeplitz(model, finer[0], power)
        return toeplitz.refined(matrix, weights, grid.shape, finer[1], at.shape), variance
    return targets.mean_at(elsewhere(), weights), variance


def _reduced(
    model: Model, sources: Any, power: Array, sensing: Sensing, columns: Array, share: Any, rank: Any
) -> tuple[Array, Callable[[], Array], Array]:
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
    covariance = power * correlation_matrix(model, sources)
    if rank is not None:
        rank = checks.whole_number("rank", rank, 1, len(covariance))
    mean, variance, dimension = reduced_estimate(covariance, sensing, columns, rank, share)
    known = checks.peek(mean)
    if known is not None and np.isnan(known).any():
        if np.isnan(jax.lax.stop_gradient(covariance)).any() or sensing.is_direct:
            raise ValueError("model must give a finite, positive semi-definite covariance")
        raise ValueError(
            f"the {len(columns)} readings through pilots or combiner do not determine the "
            f"{dimension} dimensions of the subspace; use a smaller one, or LMMSE"
        )
    return mean, lambda: variance, dimension
