"""Arrays of elements with patterns, polarisation, a rotation and coupling."""

import math
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxfade.channels import antennas_checks, elements
from jaxfade.channels.antennas_covariance import antenna_pairs
from jaxfade.channels.antennas_field import AntennaField
from jaxfade.channels.elements import Dipole
from jaxfade.channels.impedance import warn_of_mismatch
from jaxfade.core import checks
from jaxfade.core.field import Field
from jaxfade.core.grid import Grid, position_list
from jaxfade.core.model import Geometry, Model, PairLags, rounded_reach
from jaxfade.core.numerics import normalised, standard_numerics
from jaxfade.core.pytree import static
from jaxfade.models.integrated import DEFAULT_MAX_LAG
from jaxfade.models.patterns import Pattern

MAX_ELEMENTS = 2**24

Angles = Float[ArrayLike, "..."] | Sequence[Any]


class Antennas(Geometry):
    """Elements at given positions, in wavelengths at the carrier.

    An element slanted by z has the field sqrt(gain) (cos z, sin z) along the zenith and azimuth
    unit vectors of the array's own frame, as in model 2 of 3GPP TR 38.901. A slanted `Dipole` is
    turned by z about the x axis. With S slants and P positions there are N = S P elements: every
    position at the first slant, then every position at the second.

    Args:
        positions: A `Grid`, or shape (P, d) with missing trailing coordinates zero.
        pattern: A `CosinePattern`, `Tr38901Pattern` or `Dipole`; by default gain 1 everywhere.
            Its boresight is in the frame of `positions`.
        slants: Radians from vertical, of shape (S,). Shape (S, P) gives each position its own.
        rotation: Turns positions, patterns and polarisation about the origin. Either (bearing,
            downtilt, roll) in radians, for Rz(bearing) Ry(downtilt) Rx(roll), or a 3 x 3 matrix.
        coupling: C of shape (N, N), such as `coupling_matrix` gives. The ports see C h.
        slants_deg: `slants` in degrees.
        rotation_deg: The three angles of `rotation` in degrees.
        max_lag: With a pattern, the longest traced lag that `correlation_matrix`, `fading` and
            fits resolve; longer ones give NaN. By default 16 wavelengths, or the array's size.
        max_concentration: Likewise the narrowest traced cluster, by default 256, and the largest
            traced exponent of a `CosinePattern`, by default 64.

    Examples:
        >>> jf.Antennas([[0, 0, 0], [0, 0.5, 0]], slants_deg=[0, 90]).size
        4
    """

    positions: Float[Array, "places 3"]
    pattern: Pattern | None
    slants: Float[Array, "..."] | None
    rotation: Float[Array, "..."] | None
    coupling: Complex[Array, "n n"] | None
    max_lag: float = static()
    max_concentration: float | None = static()

    def __init__(
        self,
        positions: Float[ArrayLike, "*shape d"] | Sequence[Any] | Grid,
        *,
        pattern: Pattern | None = None,
        slants: Angles | None = None,
        rotation: Angles | None = None,
        coupling: Complex[ArrayLike, "n n"] | None = None,
        slants_deg: Angles | None = None,
        rotation_deg: Angles | None = None,
        max_lag: float | None = None,
        max_concentration: float | None = None,
    ) -> None:
        if isinstance(positions, Grid):
            _check_count(positions.size)
        points = checks.padded(position_list(positions, 3), 3)
        if pattern is not None:
            wanted = "a CosinePattern, a Tr38901Pattern or a Dipole"
            checks.instance("pattern", pattern, Pattern, wanted)
        if max_lag is None:
            known = checks.peek(points)
            extent = 0.0 if known is None else float(np.linalg.norm(np.ptp(known, axis=0)))
            max_lag = max(rounded_reach(extent), DEFAULT_MAX_LAG)
        if max_concentration is not None:
            max_concentration = checks.setting("max_concentration", max_concentration, minimum=0)
        super().__init__(
            positions=checks.on_device(points),
            pattern=pattern,
            slants=antennas_checks.slants(slants, slants_deg),
            rotation=antennas_checks.rotation(rotation, rotation_deg),
            coupling=None,
            max_lag=checks.setting("max_lag", max_lag, above=0),
            max_concentration=max_concentration,
        )
        _check_layout(self)
        if isinstance(points, np.ndarray):
            antennas_checks.warn_of_metres(points)
            antennas_checks.warn_of_misreadings(points, pattern, self.slants)
            vars(self)["_given"] = points.copy()
        if coupling is not None:
            shape = (self.size, self.size)
            vars(self)["coupling"] = checks.parameter("coupling", coupling, shape, complex_ok=True)
            warn_of_mismatch(self)

    @classmethod
    def panel(
        cls,
        rows: int,
        columns: int,
        *,
        spacing: Float[ArrayLike, "..."] | Sequence[float] = 0.5,
        pattern: Pattern | None = None,
        **options: Any,
    ) -> Self:
        """The panel of 3GPP TR 38.901: centred in the y-z plane, and facing +x.

        Element number row + rows (column + columns slant) counts from the top row down, with
        columns along +y, as in Sionna.

        Args:
            rows: Elements along z.
            columns: Elements along y.
            spacing: In wavelengths: one distance, or (vertical, horizontal). It may be traced.
            pattern: One with the default boresight, +z, is turned to face +x with +z up.
            **options: `slants`, `rotation`, `coupling` and the rest, as for `Antennas`.

        Examples:
            >>> base = jf.Antennas.panel(4, 8, pattern=jf.Tr38901Pattern(), slants_deg=[-45, 45])
            >>> print(base.size, base.pattern.boresight, base.positions[1])
            64 [1. 0. 0.] [ 0.   -1.75  0.25]
        """
        rows, columns = checks.whole_number("rows", rows), checks.whole_number("columns", columns)
        _check_count(rows * columns)
        steps = checks.numbers("spacing", spacing)
        if steps.shape not in ((), (2,)):
            raise ValueError(
                f"spacing must be one distance or (vertical, horizontal); got shape {steps.shape}"
            )
        checks.within("spacing", steps, above=0)
        column, row = np.divmod(np.arange(rows * columns), rows)
        cells = np.stack([0 * row, column - (columns - 1) / 2, (rows - 1) / 2 - row], axis=-1)
        return cls(_scaled_cells(cells, steps), pattern=elements.facing_x(pattern), **options)

    @property
    def size(self) -> int:
        """N, the number of elements."""
        return self._layout[0] * self.positions.shape[-2]

    @property
    def _layout(self) -> tuple[int, ...]:
        """The kinds of element as a table: (elements at one position, 1 or P)."""
        axes = self.pattern.axis.shape[:-1] if isinstance(self.pattern, Dipole) else ()
        slants = () if self.slants is None else (*self.slants.shape, 1)[:2]
        return np.broadcast_shapes((1, 1), axes, slants)

    @property
    def _kinds(self) -> Int[np.ndarray, " n"]:
        """Each element's place on the kind axis of `_fields`. It depends on shapes alone."""
        table = np.arange(math.prod(self._layout)).reshape(self._layout)
        return np.broadcast_to(table, (len(table), len(self.positions))).ravel()

    @property
    def _is_plain(self) -> bool:
        """Whether every element is vertical and omnidirectional. There may still be coupling."""
        return self.pattern is None and self.slants is None and self.rotation is None

    @property
    def _max_exponent(self) -> float:
        """The narrowest `CosinePattern` to resolve, which nearby and traced values share."""
        assert self.pattern is not None
        needed = 2.0 ** math.ceil(math.log2(self.pattern._sharpness()))
        return max(needed, self.max_concentration or 0.0)

    def _places(self) -> Float[Array, "n 3"]:
        """Where each element is, after the rotation."""
        return jnp.tile(self._turned(self.positions), (self._layout[0], 1))

    def _fields(self, directions: Float[Array, "*shape 3"]) -> Float[Array, "*shape kinds 2"]:
        """Each kind's field along the global zenith and azimuth unit vectors."""
        if self.rotation is None and not isinstance(self.pattern, Dipole):
            return elements.slanted(self.pattern, self._kind_slants(), directions[..., None, :])
        basis = elements.spherical_basis(directions)
        return jnp.sum(self._vectors(directions)[..., None, :] * basis[..., None, :, :], axis=-1)

    def _vectors(self, directions: Float[Array, "*shape 3"]) -> Float[Array, "*shape kinds 3"]:
        """Each kind's field along x, y and z."""
        return self._own_vectors(directions[..., None, :], np.arange(math.prod(self._layout)))

    def _own_vectors(
        self, directions: Float[Array, "*shape #n 3"], kinds: Any = None
    ) -> Float[Array, "*shape n 3"]:
        """Each element's field towards a direction of its own: Q g(Q^T u) for the rotation Q."""
        if kinds is None:
            kinds = self._kinds
        local = self._unturned(directions)
        if isinstance(self.pattern, Dipole):
            axes = self.pattern._axes(self._kind_slants(), self._layout)[kinds]
            return self._turned(self.pattern._vectors(axes, local))
        parts = elements.slanted(self.pattern, self._kind_slants()[kinds], local)
        return self._turned(jnp.sum(parts[..., None] * elements.spherical_basis(local), axis=-2))

    def _own_fields(self, bearings: Float[Array, "*shape n 3"]) -> Float[Array, "*shape n 2"]:
        """`_fields` of each element towards a near point, which each sees along its own bearing.

        The two polarisations are those of the mean bearing, as each bearing's own would spin round
        a point above the array.
        """
        central = normalised(jnp.sum(bearings, axis=-2, keepdims=True) + 1e-9)
        if isinstance(self.pattern, Dipole):
            basis = elements.spherical_basis(central)
            return jnp.sum(self._own_vectors(bearings)[..., None, :] * basis, axis=-1)
        units = self._replace(pattern=None)._fields(central[..., 0, :])[..., self._kinds, :]
        return elements.amplitude(self.pattern, self._unturned(bearings))[..., None] * units

    def _turned(self, vectors: Float[Array, "*shape 3"]) -> Float[Array, "*shape 3"]:
        """From the array's own frame to the global one."""
        if self.rotation is None:
            return vectors
        return vectors @ elements.rotation_matrix(self.rotation).T

    def _unturned(self, vectors: Float[Array, "*shape 3"]) -> Float[Array, "*shape 3"]:
        if self.rotation is None:
            return vectors
        return vectors @ elements.rotation_matrix(self.rotation)

    def _precise_positions(self) -> checks.Numbers:
        """The positions before rounding, unless the array has been through a transformation."""
        return checks.numbers("positions", vars(self).get("_given", self.positions))

    def _pairs(self, model: Model) -> tuple[PairLags, float | None]:
        return antenna_pairs(self, model)

    def _fading(self, model: Model, tolerance: float) -> Field:
        return AntennaField(self, model, tolerance)

    def _kind_slants(self) -> Float[Array, " kinds"]:
        slants = jnp.zeros(1) if self.slants is None else self.slants
        return jnp.broadcast_to(slants.reshape(len(slants), -1), self._layout).ravel()


def as_antennas(value: Any, name: str = "antennas") -> Antennas:
    """`value` itself, or vertical omnidirectional elements on a `Grid` or at positions."""
    if isinstance(value, Antennas):
        return value
    try:
        return Antennas(value)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be Antennas, a Grid or positions: {error}") from None


@standard_numerics
def _scaled_cells(cells: np.ndarray, steps: checks.Numbers) -> checks.Numbers:
    if not isinstance(steps, np.ndarray):
        cells, steps = checks.on_device(cells), jnp.where(steps > 0, steps, jnp.nan)  # type: ignore[assignment]
    return cells * (steps[np.array([0, 1, 0])] if steps.ndim else steps)


def _check_count(count: int) -> None:
    checks.within_limit("the elements", count, MAX_ELEMENTS, "use a smaller array")


def _check_layout(antennas: Antennas) -> None:
    places = len(antennas.positions)
    try:
        layout = antennas._layout
    except ValueError:
        raise ValueError(
            "slants and the Dipole's axis give different numbers of elements; use axis alone"
        ) from None
    if layout[1] not in (1, places):
        raise ValueError(
            f"slants or the Dipole's axis are given for {layout[1]} positions, but there are "
            f"{places}. To put K elements at every position, give slants of shape (K,) or an "
            "axis of shape (K, 1, 3)"
        )
    _check_count(antennas.size)
