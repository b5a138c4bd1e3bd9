"""Spherical waves from points."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.spatial
from jaxtyping import Array, ArrayLike, Complex, Float, Shaped

from jaxfade.core import checks
from jaxfade.core.field import Field
from jaxfade.core.model import Model, PairLags, check_model
from jaxfade.core.numerics import (
    adjoint,
    epsilon,
    nan_unless,
    normalised,
    phasor,
    safe_sqrt,
    scaled,
)
from jaxfade.core.pytree import Domain, leaf
from jaxfade.core.warn import warn
from jaxfade.fields.dense import DenseField

# Points closer than this many wavelengths count as one on top of the other.
TOUCHING = 1e-3
# Squares of ranges, and their gradients, must fit in float32.
MAX_RANGE = 1e12


class Scatterers(Model):
    """Points that each send a spherical wave with an independent Gaussian amplitude.

    R = sum of P a a^H, with a(p) = (|s| / |s - p|) exp(-2 pi i (|s - p| - |s|)) for a point at s.
    The power is 1 at the origin, so put the origin on the array. Far away, a(p) tends to the
    `PlaneWave` from the direction of s. The model is not stationary: it has no `correlation`.

    Args:
        positions: Shape (S, d), in wavelengths in the frame of the array; (d,) for one point.
            Missing trailing coordinates are zero, and fits leave them so.
        powers: Each point's share of the power at the origin, scaled to sum to 1. Equal by default.
        visible: Shape (S, N) or (S, *grid.shape): false where an element does not see a point, or
            an amplitude from 0 to 1. The hidden power is lost. Fits take it as known.

    Examples:
        >>> source = jf.Scatterers([[0.0, 4.0]])
        >>> matrix = jf.correlation_matrix(source, [[0.0], [3.0]])
        >>> print(f"{matrix[1, 1].real:.2f}")  # (4 / 5)^2
        0.64
    """

    positions: Float[Array, "points d"]
    powers: Float[Array, " points"] = leaf(Domain.SIMPLEX)
    visible: Float[Array, "points n"] | None = leaf(Domain.KNOWN)

    def __init__(
        self,
        positions: Float[ArrayLike, "points d"] | Sequence[Any],
        powers: Float[ArrayLike, " points"] | Sequence[float] | None = None,
        *,
        visible: Shaped[ArrayLike, "points *shape"] | None = None,
    ) -> None:
        points = checks.points("positions", positions, 3)
        if points.ndim > 2 or points.size == 0:
            raise ValueError(f"positions must have shape (S, d); got shape {points.shape}")
        points = points.reshape(-1, points.shape[-1])
        known = checks.peek(points)
        if known is not None:
            ranges = np.linalg.norm(known, axis=-1)
            what = "the distance of positions from the origin, where the array belongs,"
            checks.within(what, ranges, minimum=TOUCHING, maximum=MAX_RANGE)
        shares = checks.numbers("powers", np.ones(len(points)) if powers is None else powers)
        super().__init__(
            positions=checks.on_device(points),
            powers=checks.shares("powers", shares, len(points), "positions"),
            visible=None if visible is None else _visibility(visible, len(points)),
        )

    @property
    def _max_dimension(self) -> int | None:
        return 3

    @property
    def _is_stationary(self) -> bool:
        return False

    @property
    def _rank(self) -> int:
        return self.positions.shape[-2]

    def _shares(self) -> Float[Array, " points"]:
        return nan_unless(jnp.all(self.powers >= 0), self.powers / jnp.sum(self.powers))

    def _directions(self) -> Float[Array, "points 3"]:
        """Towards each point from the origin."""
        return normalised(checks.padded(self.positions, 3))

    def _sources(self, places: Float[Array, "*shape 3"]) -> Float[Array, "points *ones 3"]:
        return checks.padded(self.positions, 3).reshape(-1, *[1] * (places.ndim - 1), 3)

    def _bearings(self, places: Float[Array, "*shape 3"]) -> Float[Array, "points *shape 3"]:
        """Towards each point from each place."""
        return normalised(self._sources(places) - places)

    def _steering(
        self, places: Float[Array, "*shape 3"], scale: Float[ArrayLike, "..."] = 1.0
    ) -> Complex[Array, "points *shape"]:
        """a(p) at `scale` times the carrier. The last axis of `shape` runs over the elements."""
        ratio, excess = spreading(self._sources(places), -places)
        if self.visible is not None:
            seen = nan_unless((self.visible >= 0) & (self.visible <= 1), self.visible)
            # Elements that share a position follow one another in whole copies of the array.
            seen = jnp.tile(seen, (1, places.shape[-2] // seen.shape[-1]))
            ratio = ratio * seen.reshape(len(seen), *[1] * (places.ndim - 2), -1)
        return scaled(phasor(-excess * scale), ratio)

    def _columns(self, places: Float[Array, "n d"]) -> Complex[Array, "n points"]:
        return scaled(self._steering(checks.padded(places, 3)).T, safe_sqrt(self._shares()))

    def _matrix(self, pairs: PairLags) -> Complex[Array, "n n"]:
        return self._between(pairs.points, pairs.points)

    def _between(self, first: Float[Array, "n d"], second: Float[Array, "m d"]) -> Array:
        left, right = (self._steering(checks.padded(places, 3)).T for places in (first, second))
        return scaled(left, self._shares()) @ adjoint(right)

    def _correlation(self, lags: Float[Array, "*shape d"]) -> Any:
        check_model("model", self)

    def _check_places(self, places: checks.Numbers) -> None:
        count, known = places.shape[-2], checks.peek(places)
        if known is not None:
            known = checks.padded(known, 3)
        if self.visible is not None:
            self._check_visible(count, known)
        if known is None:
            return
        known = known.reshape(-1, 3)
        sources = checks.peek(self.positions)
        if sources is not None:
            refuse_touching("scatterer", checks.padded(sources, 3), "element", known)
        offset = np.linalg.norm(known.mean(axis=0))
        if offset > 10 * np.ptp(known, axis=0).max() and offset * epsilon() > TOUCHING:
            warn(
                f"the array is {offset:.3g} wavelengths from the origin, where Scatterers have "
                "unit power, and rounding blurs its phases; subtract its centre from all positions"
            )

    def _check_visible(self, count: int, places: np.ndarray | None) -> None:
        """One column an element, or one a position where several elements share each."""
        given = self.visible.shape[-1]  # type: ignore[union-attr]
        fits = count % given == 0
        if fits and places is not None:
            copies = places.reshape(-1, count // given, given, 3)
            fits = bool(np.all(copies == copies[:, :1]))
        if not fits:
            raise ValueError(
                f"visible must have a column for each of {count} elements; got {given}"
            )

    def _fading_on(self, geometry: Any, tolerance: float) -> Field:
        return DenseField(geometry, self)


def spreading(
    path: Float[Array, "... 3"], detour: Float[Array, "... 3"]
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """|path| / |path + detour|, and |path + detour| - |path| with no cancellation.

    Both are NaN where either length is next to nothing.
    """
    # By coordinate, so that XLA fuses it all and stores no array with a last axis of 3.
    parts = [(path[..., axis], detour[..., axis]) for axis in range(3)]
    direct = jnp.sqrt(sum(a**2 for a, _ in parts))
    length = jnp.sqrt(sum((a + b) ** 2 for a, b in parts))
    length = nan_unless((jnp.minimum(length, direct) > TOUCHING / 2) & jnp.isfinite(direct), length)
    return direct / length, sum(b * (b + 2 * a) for a, b in parts) / (length + direct)


def refuse_touching(
    kind: str, points: Float[np.ndarray, "m 3"], other_kind: str, others: Float[np.ndarray, "n 3"]
) -> None:
    """Refuse a source on top of an element, where a spherical wave is infinite."""
    distances, nearest = scipy.spatial.KDTree(points).query(others, distance_upper_bound=TOUCHING)
    if np.isfinite(distances).any():
        other = np.argmax(np.isfinite(distances))
        raise ValueError(
            f"{kind} {nearest[other]} lies on top of {other_kind} {other}; "
            f"keep them at least {TOUCHING:g} wavelengths apart"
        )


def _visibility(visible: Any, count: int) -> Float[Array, "points n"]:
    given = visible if hasattr(visible, "dtype") else np.asarray(visible)
    seen = checks.numbers("visible", given.astype("float32") if given.dtype == bool else visible)
    if seen.ndim < 2 or len(seen) != count or seen.size == 0:
        raise ValueError(
            f"visible must have shape ({count}, N), with a row for each scatterer; "
            f"got shape {seen.shape}"
        )
    return checks.parameter("visible", seen.reshape(count, -1), None, minimum=0, maximum=1)
