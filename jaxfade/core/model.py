"""The model protocol."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxfade.core import checks
from jaxfade.core.grid import Grid, position_list
from jaxfade.core.numerics import compiled, standard_numerics
from jaxfade.core.pytree import Pytree

MAX_DENSE_POINTS = 2**13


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
    def _needs_reach(self) -> bool:
        """Whether `_resolved_for` changes anything."""
        return False

    def _resolved_for(self, longest_lag: float | None) -> Self:
        """The model with any quadrature sized for these lags; None if they are traced."""
        return self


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


def check_model(name: str, model: Any) -> None:
    """Refuse anything but a model."""
    checks.instance(name, model, Model, "a model, such as Isotropic() or Exponential(20.0)")


def layout(positions: Any) -> tuple[int, ...]:
    """The shape of one value at each of these positions."""
    if isinstance(positions, Grid):
        return positions.shape
    return checks.numbers("positions", positions).shape[:-1]


def dense_positions(model: Model, positions: Any) -> checks.Numbers:
    """Positions as (N, d), few enough for an N x N matrix."""
    check_model("model", model)
    advice = "use a field or a fit that works on a grid"
    if isinstance(positions, Grid):
        checks.within_limit("a dense matrix's rows", positions.size, MAX_DENSE_POINTS, advice)
    points = position_list(positions, model._max_dimension)
    checks.within_limit("a dense matrix's rows", len(points), MAX_DENSE_POINTS, advice)
    return points


class PairLags(Pytree):
    """The differences of all pairs of positions. Regular arrays repeat most of them."""

    lags: Float[Array, "distinct d"]
    index: Any

    def matrix(self, model: Model) -> Inexact[Array, "n n"]:
        values = model._correlation(self.lags)
        return values if self.index is None else values[self.index]


def pair_lags(points: checks.Numbers) -> tuple[PairLags, float | None]:
    """The lags of all pairs, and the longest. Differences are taken before any rounding."""
    if isinstance(points, np.ndarray):
        levels = [np.unique(column, return_inverse=True) for column in points.T]
        if np.prod([2.0 * len(values) for values, _ in levels]) <= len(points) ** 2 / 2:
            repeated = _repeated_lags(levels)
            if repeated is not None:
                lags, index = repeated
                return PairLags(lags=checks.on_device(lags), index=index), longest(lags)
    differences = points[:, None] - points[None, :]
    return PairLags(lags=checks.on_device(differences), index=None), longest(differences)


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
    model: Model, positions: Float[ArrayLike, "*shape d"] | Grid
) -> Inexact[Array, "n n"]:
    """R[i, j] = c(p_i - p_j), for up to 8,192 positions flattened in C order.

    Examples:
        >>> jf.correlation_matrix(jf.Isotropic(), jf.Grid((4, 2), 0.25)).shape
        (8, 8)
    """
    pairs, longest_lag = pair_lags(dense_positions(model, positions))
    return _matrix(pairs, model._resolved_for(longest_lag))


@compiled()
def _matrix(pairs: PairLags, model: Model) -> Inexact[Array, "n n"]:
    return jnp.asarray(pairs.matrix(model))
