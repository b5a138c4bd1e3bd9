"""The linear estimator of least mean squared error."""

import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxfade.channels.link import Channel
from jaxfade.core import checks
from jaxfade.core.grid import Grid
from jaxfade.core.model import MAX_DENSE_POINTS, Geometry, Model, check_model, layout
from jaxfade.core.numerics import compiled, nan_unless, real_dtype, standard_numerics
from jaxfade.core.pytree import is_concrete
from jaxfade.estimation import iteration, routes, targets
from jaxfade.estimation.link import interpolate
from jaxfade.estimation.result import Estimate, deferred
from jaxfade.estimation.sensing import Sensing, sensing_of, split_batch

# Up to here a factorisation is as quick as the iteration, and needs no noise to converge.
_SMALL_GRID = 512
# Up to here it is quicker too, once there is a set of readings for every 32 points.
_BUSY_GRID = 2048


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

    For a `Channel`, `positions` is a boolean mask (T, F) of the pilots, and `observed` is
    h[:, mask] + noise. Each antenna pair is then interpolated over all times and frequencies, or
    at a mask `at`, about the link's mean. A mask (T, F, Nr, Nt) estimates the antennas jointly.

    Args:
        model: Any model, or a `Channel`.
        positions: Where h is: a `Grid`, or up to 8,192 `Antennas` or points of shape (..., d).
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
            takes it beyond 512 points, or 2,048 for a large batch, and "dense" otherwise.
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
    given = checks.batch_of("observed", observed, complex_ok=True)
    readings = _on_automatic_axes(given)
    default = 1e-5 if real_dtype() == np.float32 else 1e-10
    tolerance = checks.tolerance(default if tolerance is None else tolerance)
    max_steps = checks.whole_number("max_steps", max_steps)
    if isinstance(model, Channel):
        if any(x is not None for x in (pilots, combiner, subspace, rank)) or method == "fft":
            raise ValueError(
                "a Channel takes no pilots, combiner, subspace, rank or method='fft'; pass the "
                "mask of its pilots as positions"
            )
        return _placed_like(given, interpolate(model, positions, readings, noise, power, at))
    check_model("model", model, stationary=False)

    sources = _points("positions", positions, model)
    sensing, shape = sensing_of(layout(positions), noise, pilots, combiner)
    batch, shape = split_batch(readings, shape)
    if at is not None:
        if isinstance(positions, Geometry) or isinstance(at, Geometry):
            raise TypeError("at does not go with Antennas, which are estimated at their own ports")
        at, shape = _points("at", at, model), layout(at)
    elif not sensing.is_direct:
        shape = layout(positions)
    columns = _as_columns(readings, len(batch))
    by_fft = _takes_fft(method, model, sources, sensing, math.prod(batch))

    dimension = None
    if subspace is not None or rank is not None:
        if at is not None or method == "fft":
            raise ValueError("subspace and rank take neither at nor method='fft'")
        mean, variance, dimension = routes.reduced(
            model, sources, power, sensing, columns, subspace, rank
        )
    elif by_fft and sensing.is_direct:
        solver = iteration.solver(model, sources, power, sensing.noise, tolerance, max_steps)
        mean, variance = routes.iterated(model, sources, at, solver, columns)
    else:
        mean, variance = routes.factorised(model, sources, at, power, sensing, columns, by_fft)
    mean, converged = _as_batch(mean, batch + shape)
    return _placed_like(given, deferred(mean, variance, shape, converged, dimension))


def _sharding(array: Array) -> NamedSharding | None:
    known = is_concrete(array) and isinstance(array.sharding, NamedSharding)
    return array.sharding if known else None  # type: ignore[return-value]


def _on_automatic_axes(readings: Array) -> Array:
    """The same shards, on a mesh whose axes JAX's solvers accept."""
    if (sharding := _sharding(readings)) is None or not sharding.mesh.explicit_axes:
        return readings
    mesh = sharding.mesh.update(axis_types=(AxisType.Auto,) * len(sharding.mesh.axis_names))
    return jax.device_put(readings, NamedSharding(mesh, sharding.spec))


def _placed_like(readings: Array, estimate: Estimate) -> Estimate:
    """With its mean on the mesh of the readings, and its first batch axis split as theirs is."""
    if (sharding := _sharding(readings)) is not None and is_concrete(estimate.mean):
        spec = sharding.spec[:1] if len(estimate.mean) == len(readings) else ()
        placed = NamedSharding(sharding.mesh, PartitionSpec(*spec))
        vars(estimate)["mean"] = jax.device_put(estimate.mean, placed)
    return estimate


@compiled("batch_axes")
def _as_columns(readings: Array, batch_axes: int) -> Inexact[Array, "m k"]:
    count = math.prod(readings.shape[batch_axes:])
    return readings.reshape(readings.size // count, count).T


@compiled("shape")
def _as_batch(columns: Inexact[Array, "n k"], shape: tuple[int, ...]) -> tuple[Array, Array]:
    return columns.T.reshape(shape), jnp.isfinite(columns).all()


def _points(name: str, value: Any, model: Model) -> Any:
    if isinstance(value, Grid | Geometry):
        return value
    points = checks.points(name, value, model._max_dimension)
    if points.ndim < 2 or not points.size:
        raise ValueError(
            f"{name} must have shape (N, d) with N at least 1; got shape {points.shape}. "
            "For points on a line, pass x[:, None]"
        )
    return targets.unless_blurred(value, points.reshape(-1, points.shape[-1]), model)


def _takes_fft(method: Any, model: Model, sources: Any, sensing: Sensing, sets: int) -> bool:
    if not isinstance(method, str) or method not in ("auto", "dense", "fft"):
        raise ValueError(f"method must be 'auto', 'dense' or 'fft'; got {checks.describe(method)}")
    possible = isinstance(sources, Grid) and model._is_stationary
    if method == "fft" and not possible:
        raise ValueError("method='fft' needs a stationary model, and positions given as a Grid")
    if method != "auto" or not possible:
        return method == "fft"
    if sensing.is_direct and len(sensing.noise) > 1:
        # Under unequal noise, each point's variance would take a solve of its own.
        return sources.size > MAX_DENSE_POINTS
    return sources.size > min(max(_SMALL_GRID, 32 * sets), _BUSY_GRID)
