"""The model protocol."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxfade.core import checks
from jaxfade.core.grid import Grid, position_list
from jaxfade.core.numerics import compiled, real_dtype, standard_numerics
from jaxfade.core.pytree import Pytree
from jaxfade.core.rounding import WAVE_PRECISION, unless_rounded

MAX_DENSE_POINTS = 2**13
MAX_COLUMN_VALUES = 2**28


class Model(Pytree):
    """How a field of unit power is correlated: the base of spectral factors and kernels.

    Examples:
        >>> isinstance(jf.Isotropic(), jf.Model)
        True
    """

    @standard_numerics
    def correlation(self, lags: Float[ArrayLike, "*shape d"]) -> Inexact[Array, "*shape"]:
        """c(r) = E[h(p + r) conj(h(p))] at each lag r.

        Spectral factors take lags in wavelengths, with missing trailing coordinates zero, and
        give complex values. Kernels take the unit of their length.

        Examples:
            >>> print(f"{jf.Isotropic().correlation([0.25, 0.0]).real:.4f}")
            0.6366
        """
        check_model("model", self)
        checked = checks.points("lags", lags, self._max_dimension)
        return _correlation(self._resolved_for(longest(checked)), checks.on_device(checked))

    def _correlation(self, lags: Float[Array, "*shape d"]) -> Inexact[Array, "*shape"]:
        raise NotImplementedError

    @property
    def _max_dimension(self) -> int | None:
        return None

    @property
    def _is_spectral(self) -> bool:
        """Whether the model is a distribution of plane waves."""
        return False

    @property
    def _is_stationary(self) -> bool:
        """Whether the correlation depends on the lag alone. If not, `_matrix` gives it."""
        return True

    def _allowed_rounding(self, points: checks.Numbers) -> Any:
        """How far rounding may move any of these points (N, d)."""
        if self._is_spectral or not self._is_stationary:
            return WAVE_PRECISION
        spread = (points.max(axis=0) - points.min(axis=0)).max()
        return 1e-4 * spread + (spread == 0) * (points * points).max() ** 0.5

    def _matrix(self, pairs: "PairLags") -> Inexact[Array, "n n"]:
        """The covariance between all pairs of points."""
        values = self._correlation(pairs.lags)
        return values if pairs.index is None else values[pairs.index]

    def _between(self, first: Float[Array, "n d"], second: Float[Array, "m d"]) -> Array:
        """E[h(p) conj(h(q))] for each p of `first` and q of `second`."""
        return self._correlation(first[:, None] - second[None, :])

    def _check_places(self, places: checks.Numbers) -> None:
        """Refuse places, of shape (N, d), where the model has no value."""

    @property
    def _rank(self) -> int | None:
        """The width of `_columns`, for a model that has them."""
        return None

    def _columns(self, places: Float[Array, "n d"]) -> Inexact[Array, "n rank"]:
        """A with covariance A A^H."""
        raise NotImplementedError

    @property
    def _needs_reach(self) -> bool:
        """Whether `_resolved_for` changes anything."""
        return False

    def _resolved_for(self, longest_lag: float | None) -> Self:
        """The model with any quadrature sized for these lags; None if they are traced."""
        return self


class Geometry(Pytree):
    """Positions whose elements shape what they receive: the base of `Antennas`."""

    @property
    def size(self) -> int:
        """The number of elements."""
        raise NotImplementedError

    def _pairs(self, model: Model) -> tuple["PairLags", float | None]:
        """As `pair_lags`, with a `matrix` that includes the elements."""
        raise NotImplementedError


@compiled()
def _correlation(model: Model, lags: Float[Array, "*shape d"]) -> Inexact[Array, "*shape"]:
    return model._correlation(lags)


def longest(lags: checks.Numbers) -> float | None:
    """The length of the longest lag, or None where the lags are traced."""
    known = checks.peek(lags)
    if known is None:
        return None
    return float(np.sqrt(np.einsum("...i,...i->...", known, known).max(initial=0)))


def rounded_reach(longest_lag: float) -> float:
    """A lag rounded up, so that nearby geometries share one compiled program."""
    return 2 ** (math.ceil(2 * math.log2(max(longest_lag, 1)) - 1e-9) / 2)


def static_reach(model: Model, longest_lag: float | None) -> float | None:
    """What a compiled function must know of its lags, to pass to `_resolved_for`."""
    return rounded_reach(longest_lag) if model._needs_reach and longest_lag is not None else None


def check_model(name: str, model: Any, *, stationary: bool = True) -> None:
    """Refuse anything but a model, and by default one whose correlation is no function of lag."""
    checks.instance(name, model, Model, "a model, such as Isotropic() or Exponential(20.0)")
    if stationary and not model._is_stationary:
        raise TypeError(
            f"{name} must be stationary here, but the correlation of Scatterers is not a function "
            "of the lag alone. Use correlation_matrix, fading, DenseField, fit_samples or a Cluster"
        )


def is_complex(model: Model, dimension: int) -> bool:
    """Whether the model's covariance is complex, on points with this many coordinates."""
    if not model._is_stationary:
        return True
    lag = jax.ShapeDtypeStruct((1, dimension), real_dtype())
    return jax.eval_shape(lambda r: model.correlation(r), lag).dtype.kind == "c"


def layout(positions: Any) -> tuple[int, ...]:
    """The shape of one value at each of these positions."""
    if isinstance(positions, Grid):
        return positions.shape
    if isinstance(positions, Geometry):
        return (positions.size,)
    return checks.numbers("positions", positions).shape[:-1]


def check_dense_size(count: int, rank: int | None = None) -> None:
    """Refuse too many points for an N x N matrix or, given a rank, for an N x rank one."""
    if rank is None:
        advice = "use a field or a fit that works on a grid"
        checks.within_limit("a dense matrix's rows", count, MAX_DENSE_POINTS, advice)
    else:
        what = "the pairs of an element and a scatterer"
        checks.within_limit(what, count * rank, MAX_COLUMN_VALUES, "use fewer of either")


def dense_positions(model: Model, positions: Any, *, columns: bool = False) -> checks.Numbers:
    """Positions as (N, d), few enough for an N x N matrix, or for any `_columns` if asked."""
    check_model("model", model, stationary=False)
    if isinstance(positions, Geometry):
        raise TypeError(
            "positions must be a Grid or an array here; got Antennas, which go to fading, "
            "correlation_matrix, fit_samples, cramer_rao or Channel"
        )
    rank = model._rank if columns else None
    if isinstance(positions, Grid):
        check_dense_size(positions.size, rank)
    points = position_list(positions, model._max_dimension)
    check_dense_size(len(points), rank)
    model._check_places(points)
    if isinstance(positions, Grid):
        return points
    cure = "subtract their mean in float64 first"
    return unless_rounded(positions, points, model._allowed_rounding(points), cure)


class PairLags(Pytree):
    """Positions, and the differences of all their pairs. Regular arrays repeat most of them."""

    points: Float[Array, "n d"]
    lags: Float[Array, "distinct d"]
    index: Any

    @property
    def size(self) -> int:
        """The number of rows in `matrix`."""
        return self.points.shape[-2]

    def matrix(self, model: Model) -> Inexact[Array, "n n"]:
        return model._matrix(self)


def pair_lags(points: checks.Numbers, model: Model | None = None) -> tuple[PairLags, float | None]:
    """The lags of all pairs, and the longest; none for a `model` that has `_columns`."""
    lags, index = (points[:0], None) if model and model._rank else distinct_lags(points)
    pairs = PairLags(points=checks.on_device(points), lags=checks.on_device(lags), index=index)
    return pairs, longest(lags)


def pairs_of(model: Model, positions: Any) -> tuple[PairLags, float | None]:
    """`pair_lags` for a user's `Grid`, positions or `Antennas`, checked against the model."""
    if not isinstance(positions, Geometry):
        return pair_lags(dense_positions(model, positions), model)
    check_model("model", model, stationary=False)
    check_dense_size(positions.size)
    return positions._pairs(model)


def distinct_lags(points: checks.Numbers) -> tuple[checks.Numbers, np.ndarray | None]:
    """Differences, taken before any rounding, and each pair's index if they are not (N, N, d)."""
    if isinstance(points, np.ndarray):
        levels = [np.unique(column, return_inverse=True) for column in points.T]
        if np.prod([2.0 * len(values) for values, _ in levels]) <= len(points) ** 2 / 2:
            repeated = _repeated_lags(levels)
            if repeated is not None:
                return repeated
    return points[:, None] - points[None, :], None


def _repeated_lags(levels: list[Any]) -> tuple[np.ndarray, np.ndarray] | None:
    """Distinct lags and each pair's place among them, from each axis's distinct coordinates."""
    count = len(levels[0][1])
    index, axes = np.zeros((count, count), np.int32), []
    for values, level in levels:
        steps = (values[:, None] - values[None, :]).ravel()
        # Equal differences of floats disagree in their last bits.
        rounded = np.round(steps / (np.ptp(values) or 1.0), 14)
        _, first, place = np.unique(rounded, return_index=True, return_inverse=True)
        axes.append(steps[first])
        if np.prod([float(len(axis)) for axis in axes]) > count**2 / 2:
            return None
        table = place.reshape(len(values), -1).astype(np.int32)
        index = index * len(first) + table[level[:, None], level[None, :]]
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes)), index


@standard_numerics
def correlation_matrix(
    model: Model, positions: Float[ArrayLike, "*shape d"] | Grid | Geometry
) -> Inexact[Array, "n n"]:
    """R[i, j] = c(p_i - p_j), for up to 8,192 positions flattened in C order.

    For `Scatterers` it is the sum of P a a^H. `Antennas` weight each wave by their fields g, as
    the integral of f(u) g_i . g_j exp(2 pi i u . (p_i - p_j)): the waves are unpolarised, and the
    diagonal is each element's mean gain. Their coupling C then gives C R C^H.

    Examples:
        >>> jf.correlation_matrix(jf.Isotropic(), jf.Grid((4, 2), 0.25)).shape
        (8, 8)
    """
    pairs, longest_lag = pairs_of(model, positions)
    return _matrix(pairs, model._resolved_for(longest_lag))


@compiled()
def _matrix(pairs: PairLags, model: Model) -> Inexact[Array, "n n"]:
    return jnp.asarray(pairs.matrix(model))
