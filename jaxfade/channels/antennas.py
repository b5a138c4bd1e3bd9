"""Arrays of elements with patterns, polarisation, a rotation and coupling."""

import math
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from jaxfade.channels import elements
from jaxfade.channels.elements import Dipole
from jaxfade.core import checks
from jaxfade.core.grid import Grid, position_list
from jaxfade.core.numerics import standard_numerics
from jaxfade.core.pytree import Pytree
from jaxfade.core.warn import warn
from jaxfade.models.patterns import Pattern

MAX_ELEMENTS = 2**24

Angles = Float[ArrayLike, "..."] | Sequence[Any]


class Antennas(Pytree):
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

    Examples:
        >>> jf.Antennas([[0, 0, 0], [0, 0.5, 0]], slants_deg=[0, 90]).size
        4
    """

    positions: Float[Array, "places 3"]
    pattern: Pattern | None
    slants: Float[Array, "..."] | None
    rotation: Float[Array, "..."] | None
    coupling: Complex[Array, "n n"] | None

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
    ) -> None:
        if isinstance(positions, Grid):
            _check_count(positions.size)
        points = checks.padded(position_list(positions, 3), 3)
        if pattern is not None:
            wanted = "a CosinePattern, a Tr38901Pattern or a Dipole"
            checks.instance("pattern", pattern, Pattern, wanted)
        super().__init__(
            positions=checks.on_device(points),
            pattern=pattern,
            slants=_slants(slants, slants_deg),
            rotation=_rotation(rotation, rotation_deg),
            coupling=None,
        )
        _check_layout(self)
        _warn_of_metres(points)
        if coupling is not None:
            shape = (self.size, self.size)
            vars(self)["coupling"] = checks.parameter("coupling", coupling, shape, complex_ok=True)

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
            **options: `slants`, `rotation`, `coupling` and the `_deg` forms, as for `Antennas`.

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

    def _places(self) -> Float[Array, "n 3"]:
        """Where each element is, after the rotation."""
        places = self.positions
        if self.rotation is not None:
            places = places @ elements.rotation_matrix(self.rotation).T
        return jnp.tile(places, (self._layout[0], 1))

    def _fields(self, directions: Float[Array, "*shape 3"]) -> Float[Array, "*shape kinds 2"]:
        """Each kind's field along the global zenith and azimuth unit vectors."""
        if self.rotation is None and not isinstance(self.pattern, Dipole):
            return elements.slanted(self.pattern, self._kind_slants(), directions)
        basis = elements.spherical_basis(directions)
        return jnp.sum(self._vectors(directions)[..., None, :] * basis[..., None, :, :], axis=-1)

    def _vectors(self, directions: Float[Array, "*shape 3"]) -> Float[Array, "*shape kinds 3"]:
        """Each kind's field along x, y and z: Q g(Q^T u) for the rotation Q."""
        turn = None if self.rotation is None else elements.rotation_matrix(self.rotation)
        local = directions if turn is None else directions @ turn
        if isinstance(self.pattern, Dipole):
            axes = jnp.broadcast_to(self.pattern.axis, (*self._layout, 3)).reshape(-1, 3)
            axes = elements.turned_about(0, self._kind_slants(), axes)
            vectors = self.pattern._vectors(axes, local[..., None, :])
        else:
            parts = elements.slanted(self.pattern, self._kind_slants(), local)
            basis = elements.spherical_basis(local)
            vectors = jnp.sum(parts[..., None] * basis[..., None, :, :], axis=-2)
        return vectors if turn is None else vectors @ turn.T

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


def _radians(name: str, radians: Any, degrees: Any) -> checks.Numbers | None:
    """Angles from whichever of the two forms was given."""
    if radians is not None and degrees is not None:
        raise TypeError(f"give {name} or {name}_deg, not both")
    if radians is None and degrees is None:
        return None
    label, given = (name, radians) if degrees is None else (f"{name}_deg", degrees)
    angles = checks.numbers(label, given)
    checks.finite(label, angles)
    return angles if degrees is None else angles * (math.pi / 180)


def _warn_of_degrees(name: str, angles: checks.Numbers, limits: Any) -> None:
    known = checks.peek(angles)
    if known is not None and np.any(np.abs(known) > np.add(limits, 1e-5)):
        warn(
            f"{name} is in radians, but {np.abs(known).max():g} looks like degrees; "
            f"for degrees, use {name}_deg"
        )


def _slants(radians: Any, degrees: Any) -> Array | None:
    angles = _radians("slants", radians, degrees)
    if angles is None:
        return None
    if angles.ndim > 2 or angles.size == 0:
        name = "slants" if degrees is None else "slants_deg"
        raise ValueError(f"{name} must have shape (S,) or (S, P); got shape {angles.shape}")
    if degrees is None:
        _warn_of_degrees("slants", angles, 2 * math.pi)
    return checks.on_device(angles.reshape(angles.shape or (1,)))


def _rotation(radians: Any, degrees: Any) -> Array | None:
    angles = _radians("rotation", radians, degrees)
    if angles is None:
        return None
    if degrees is not None and angles.shape != (3,):
        raise ValueError(
            f"rotation_deg must be (bearing, downtilt, roll); got shape {angles.shape}"
        )
    if angles.shape not in ((3,), (3, 3)):
        raise ValueError(
            "rotation must be (bearing, downtilt, roll) or a 3 x 3 matrix; "
            f"got shape {angles.shape}"
        )
    known = checks.peek(angles)
    if angles.ndim == 2 and known is not None and not elements.is_rotation(known):
        raise ValueError(f"rotation must be orthogonal with determinant +1; got {known.tolist()}")
    if degrees is None and angles.ndim == 1:
        _warn_of_degrees("rotation", angles, math.pi * np.array([2, 1, 2]))
    return checks.on_device(angles)


def _warn_of_metres(points: checks.Numbers) -> None:
    """Even a holographic array is rarely both this dense and this small."""
    known = checks.peek(points)
    if known is None or not 0 < np.ptp(known, axis=0).max() < 1:
        return
    distances = np.linalg.norm(known - known[0], axis=-1)
    nearest = distances[distances > 0].min()
    if nearest < 0.0499:
        warn(
            f"positions and spacing are in wavelengths, but elements {nearest:.3g} apart look "
            "like metres; divide by the wavelength, or use Grid.from_metres"
        )
