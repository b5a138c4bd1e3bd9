"""Fields that are invariant to rotation, scale and reflection about a transmitter."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfade.core import checks, units
from jaxfade.core.numerics import compiled, map_in_blocks, nan_unless, safe_sqrt, standard_numerics
from jaxfade.core.pytree import Domain, is_concrete, leaf, static
from jaxfade.core.rounding import unless_rounded
from jaxfade.core.warn import warn
from jaxfade.fields.continuous import ContinuousField
from jaxfade.fields.log_polar import BLOCK_VALUES, LogPolarPlan
from jaxfade.models.quadrature import gauss_legendre, wave_degree

MAX_TERMS = 2**20
# The continuous measures are discretised for distances that differ by up to this factor.
MAX_RADIUS_RATIO = 1e6
_WHY_HALF_PLANE = (
    "the angle is periodic, so angular frequencies that are not whole numbers give a valid "
    "covariance only within a half-plane about the transmitter"
)


@standard_numerics
def _offsets(name: str, positions: Any, transmitter: Any) -> checks.Numbers:
    points = checks.points(name, positions)
    if points.shape[-1] != 2:
        raise ValueError(f"{name} must have shape (..., 2); got shape {points.shape}")
    offsets = points - transmitter
    known = checks.peek(offsets)
    if known is not None and not known.any(axis=-1).all():
        raise ValueError(
            f"{name} must not include the transmitter's own place: the field is a function of "
            "ln(distance) and the angle, and has no value there"
        )
    # The field's detail grows finer towards the transmitter.
    allowed = 1e-3 * abs(offsets).max(axis=-1, keepdims=True)
    cure = "pass them as a NumPy float64 array, or relative to a transmitter at (0, 0)"
    return unless_rounded(positions, points, allowed, cure) - transmitter


def _enclosing_bearing(offsets: checks.Numbers) -> float:
    """The middle of the narrowest sector that holds the points."""
    known = checks.peek(offsets)
    if known is None:
        raise TypeError("bearing must be given when positions are traced and half_plane=True")
    angles = np.sort(np.arctan2(known[..., 1], known[..., 0]), axis=None)
    gaps = np.diff(angles, append=angles[:1] + 2 * np.pi)
    return float(angles[gaps.argmax()] + gaps.max() / 2 + np.pi) if angles.size else 0.0


class RsriField(ContinuousField):
    """A real field whose covariance depends only on angle and ratio of distances.

    B(t, q) = sum of w_k cos(u_k ln q) cos(m_k t), where t is the angle between two points as seen
    from the transmitter and q is the smaller of their distances over the larger. Tejada's
    Proposition 3.2 allows any m_k, but on the whole plane they must be whole numbers.

    Args:
        positions: Shape (..., 2), in any unit. A realisation has shape positions.shape[:-1].
        radial_frequencies: u_k, in radians a unit of ln(distance).
        angular_frequencies: m_k.
        weights: w_k, non-negative; their sum is the variance. The three broadcast together, to at
            most 2^20 terms.
        transmitter: Shape (2,). It is static, and no position may lie on it.
        half_plane: Allows any m_k, for positions within pi/2 of `bearing`.
        bearing: The middle of that half-plane in radians. By default, that of the positions.
        bearing_deg: The same in degrees.

    Examples:
        >>> field = jf.RsriField([[10.0, 0.0], [0.0, 20.0]], [0.5, 2.0], [1, 3], [0.7, 0.3])
        >>> field.sample(jax.random.key(0), (5,)).shape
        (5, 2)
    """

    offsets: Float[Array, "*shape 2"]
    radial_frequencies: Float[Array, " terms"]
    angular_frequencies: Float[Array, " terms"]
    weights: Float[Array, " terms"]
    transmitter: tuple[float, float] = static()
    bearing: Float[Array, ""] | None = leaf(Domain.KNOWN)

    def __init__(
        self,
        positions: Float[ArrayLike, "*shape 2"],
        radial_frequencies: ArrayLike,
        angular_frequencies: ArrayLike,
        weights: ArrayLike,
        *,
        transmitter: Any = (0.0, 0.0),
        half_plane: bool = False,
        bearing: ArrayLike | None = None,
        bearing_deg: ArrayLike | None = None,
    ) -> None:
        if bearing is not None or bearing_deg is not None:
            bearing = units.angle("bearing", bearing, bearing_deg)
        place = tuple(checks.setting("transmitter", x) for x in checks.as_sequence(transmitter))
        if len(place) != 2:
            raise ValueError(f"transmitter must be (x, y); got {transmitter}")
        offsets = _offsets("positions", positions, np.array(place))
        measure = [
            checks.parameter("radial_frequencies", radial_frequencies, None),
            checks.parameter("angular_frequencies", angular_frequencies, None),
            checks.parameter("weights", weights, None, minimum=0),
        ]
        try:
            terms = math.prod(np.broadcast_shapes(*(part.shape for part in measure)))
        except ValueError:
            shapes = [part.shape for part in measure]
            raise ValueError(f"frequencies and weights must broadcast; got {shapes}") from None
        checks.whole_number("the number of weights", terms, 1, MAX_TERMS)
        angular = checks.peek(measure[1])
        if checks.flag("half_plane", half_plane):
            given = _enclosing_bearing(offsets) if bearing is None else bearing
            bearing = checks.parameter("bearing", given)
        elif bearing is not None:
            raise ValueError("bearing needs half_plane=True")
        elif angular is not None and np.any(angular % 1):
            raise ValueError(
                f"angular_frequencies must be whole, or half_plane=True: {_WHY_HALF_PLANE}"
            )
        radial, turning, shares = (part.ravel() for part in jnp.broadcast_arrays(*measure))
        super().__init__(
            offsets=checks.on_device(offsets),
            radial_frequencies=radial,
            angular_frequencies=turning,
            weights=shares,
            transmitter=place,
            bearing=bearing,
        )
        self._check_side("positions", offsets)
        self._prepare()

    @classmethod
    def from_density(
        cls,
        positions: Float[ArrayLike, "*shape 2"],
        density: Callable[[Array, Array], Array],
        *,
        max_radial_frequency: float,
        max_angular_frequency: int,
        transmitter: Any = (0.0, 0.0),
    ) -> Self:
        """The field with B(t, q) = sum over m of the integral of f(u, m) cos(u ln q) cos(m t) du.

        The integral is by Gauss quadrature, for a smooth f and distances within a factor of 1e6.
        Where a finer rule disagrees by over 1e-3, it warns, or gives NaN under tracing.

        Args:
            positions: As for the class.
            density: f(u, m), non-negative, on arrays that broadcast together.
            max_radial_frequency: u runs from 0 to this, at most 1,000.
            max_angular_frequency: m runs over the whole numbers from 0 to this.
            transmitter: As for the class.

        Examples:
            >>> field = jf.RsriField.from_density(
            ...     [[1.0, 0.0]],
            ...     lambda u, m: jnp.exp(-u) / 2 ** (m + 1),
            ...     max_radial_frequency=20,
            ...     max_angular_frequency=20,
            ... )
            >>> print(f"{field.covariance_function(0.0, np.exp(-1)):.4f}")
            0.5000
        """
        checks.instance("density", density, Callable, "callable as density(u, m)")
        top = checks.setting("max_radial_frequency", max_radial_frequency, above=0, maximum=1000)
        radial, widths = map(checks.on_device, _band(top, math.log(MAX_RADIUS_RATIO)))
        count = checks.whole_number(
            "max_angular_frequency", max_angular_frequency, 0, MAX_TERMS // len(radial) - 1
        )
        angular = checks.on_device(np.arange(count + 1.0)[:, None])
        nodes, shares = gauss_legendre(len(radial) + len(radial) // 2 + 1)
        finer = checks.on_device(top * nodes), checks.on_device(top * shares)
        weights = _resolved_weights(density, angular, (radial, widths), finer)
        return cls(positions, radial, angular, weights, transmitter=transmitter)

    @classmethod
    def rectangular(
        cls,
        positions: Float[ArrayLike, "*shape 2"],
        bandwidth: float = 1.0,
        *,
        transmitter: Any = (0.0, 0.0),
        bearing: ArrayLike | None = None,
        bearing_deg: ArrayLike | None = None,
    ) -> Self:
        """Tejada's example at unit variance: B(t, q) = sin(b ln q) sin(b t) / (b^2 t ln q).

        It is valid only for positions in one half-plane, and refused for others. `bandwidth` is b,
        at most 100. Distances may differ by a factor of up to 1e6.

        Examples:
            >>> field = jf.RsriField.rectangular([[1.0, 0.0], [0.0, 2.0]])
            >>> print(f"{field.covariance_function(np.pi / 2, 1.0):.4f}")
            0.6366
        """
        band = checks.setting("bandwidth", bandwidth, above=0, maximum=100)
        radial, across = _band(band, math.log(MAX_RADIUS_RATIO))
        angular, around = _band(band, math.pi)
        return cls(
            positions,
            radial,
            angular[:, None],
            across * around[:, None] / band**2,
            transmitter=transmitter,
            half_plane=True,
            bearing=bearing,
            bearing_deg=bearing_deg,
        )

    def _check_side(self, name: str, offsets: checks.Numbers) -> None:
        known, bearing = checks.peek(offsets), checks.snapshot(self.bearing)
        if known is not None and bearing is not None:
            ahead = known @ [np.cos(bearing), np.sin(bearing)] / np.linalg.norm(known, axis=-1)
            if np.any(ahead < -1e-6):
                raise ValueError(f"{name} must lie in one half-plane: {_WHY_HALF_PLANE}")

    def _checked_offsets(self, name: str, positions: Any) -> Float[Array, "*shape 2"]:
        offsets = _offsets(name, positions, np.array(self.transmitter))
        self._check_side(name, offsets)
        return checks.on_device(offsets)

    @standard_numerics
    def covariance_function(self, angle: ArrayLike, ratio: ArrayLike) -> Float[Array, "..."]:
        """B(angle, ratio) of what is really drawn, for angles from 0 to pi and ratios above 0."""
        turn = checks.parameter("angle", angle, None, minimum=0, maximum=math.pi + 1e-6)
        return _covariance(self, jnp.log(checks.parameter("ratio", ratio, None, above=0)), turn)

    @standard_numerics
    def covariance_between(
        self, first: Float[ArrayLike, "... 2"], second: Float[ArrayLike, "... 2"]
    ) -> Float[Array, "..."]:
        """The covariance between two sets of positions, which broadcast together."""
        one = _log_polar(self, self._checked_offsets("first", first))
        other = _log_polar(self, self._checked_offsets("second", second))
        return _covariance(self, *jnp.moveaxis(one - other, -1, 0))

    def _locate(self, positions: Any) -> Float[Array, "*shape 2"]:
        return self._checked_offsets("positions", positions)

    def _plan_on(self, points: checks.Numbers) -> LogPolarPlan:
        return _plan(self, checks.on_device(points))

    def _make_plan(self) -> LogPolarPlan:
        return _plan(self, self.offsets)

    def _valid_weights(self) -> Float[Array, " terms"]:
        whole = self.bearing is not None or jnp.all(self.angular_frequencies % 1 == 0)
        return nan_unless(jnp.all(self.weights >= 0) & whole, self.weights)


@standard_numerics
def _resolved_weights(density: Any, angular: Array, *rules: tuple[Array, Array]) -> Array:
    """The weights of the first rule, checked against the variance that the second gives."""
    weights, other = (density(radial, angular) * widths for radial, widths in rules)
    variance = jnp.sum(other)
    missed = jnp.abs(jnp.sum(weights) - variance) > 1e-3 * jnp.abs(variance)
    if not is_concrete(missed):
        return nan_unless(~missed, weights)
    if missed:
        warn(
            "density has steps or peaks that the quadrature does not resolve; smooth it, end "
            "max_radial_frequency at its step, or give RsriField the terms themselves"
        )
    return weights


def _band(top: float, longest: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss nodes and weights on [0, top] for cos(u x) with |x| up to `longest`."""
    nodes, weights = gauss_legendre(wave_degree(top * longest / (4 * math.pi), 1e-12) // 2 + 32)
    return top * nodes, top * weights


@compiled()
def _log_polar(field: RsriField, offsets: Float[Array, "*shape 2"]) -> Float[Array, "*shape 2"]:
    place = offsets[..., 0] + 1j * offsets[..., 1]
    if field.bearing is not None:
        place *= jnp.exp(-1j * field.bearing)
        place = nan_unless(place.real >= -2e-6 * jnp.abs(place), place)
    logarithm = jnp.log(nan_unless(place != 0, place))
    return jnp.stack([logarithm.real, logarithm.imag], axis=-1)


@compiled()
def _plan(field: RsriField, offsets: Float[Array, "*shape 2"]) -> LogPolarPlan:
    radial, angular, weights = (
        field.radial_frequencies,
        field.angular_frequencies,
        field._valid_weights(),
    )
    largest = jnp.where(jnp.max(weights) == 0, 1, jnp.max(weights))
    return LogPolarPlan(
        frequencies=jnp.stack([jnp.tile(radial, 2), jnp.concatenate([angular, -angular])]),
        amplitudes=jnp.tile(safe_sqrt(weights / largest) * jnp.sqrt(largest), 2),
        points=_log_polar(field, offsets),
    )


@compiled()
def _covariance(field: RsriField, log_ratio: Array, angle: Array) -> Array:
    def at(pairs: Float[Array, "block 2"]) -> Float[Array, " block"]:
        radial = jnp.cos(pairs[:, :1] * field.radial_frequencies)
        return (radial * jnp.cos(pairs[:, 1:] * field.angular_frequencies)) @ field._valid_weights()

    pairs = jnp.stack(jnp.broadcast_arrays(log_ratio, angle), axis=-1)
    values = map_in_blocks(at, pairs.reshape(-1, 2), BLOCK_VALUES // len(field.weights))
    return values.reshape(pairs.shape[:-1])
