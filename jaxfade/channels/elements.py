"""Single elements as vectors: dipoles, slanted patterns, and the frames they are turned in."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfade.core import checks
from jaxfade.core.numerics import normalised, safe_sqrt
from jaxfade.core.pytree import Domain, leaf, static
from jaxfade.models.patterns import Pattern

# 4 / Cin(2 pi), which makes the mean gain 1.
HALF_WAVE_GAIN = 1.6409223769845853


class Dipole(Pattern):
    """A thin lossless dipole, as the `pattern` of `Antennas`.

    At an angle t from the axis, the field lies in the plane of the axis and the direction. Its
    power gain is 1.641 cos(pi/2 cos t)^2 / sin(t)^2 for a half-wave dipole, and 1.5 sin(t)^2 for
    a short one. Both average to 1 over the sphere.

    Args:
        axis: Shape (3,) for parallel dipoles, or (P, 3) to give each of P positions its own.
            Shape (K, 1, 3) or (K, P, 3) puts K dipoles at every position, so
            `np.eye(3)[:, None]` makes an array tri-polarised.
        short: Whether it is much shorter than a wavelength.

    Examples:
        >>> print(f"{jf.Dipole().gain([1, 0, 0]):.3f}")
        1.641
        >>> jf.Antennas(jf.Grid(4, 0.5), pattern=jf.Dipole(np.eye(3)[:, None])).size
        12
    """

    axis: Float[Array, "*layout 3"] = leaf(Domain.KNOWN)
    short: bool = static()

    def __init__(
        self, axis: Float[ArrayLike, "*layout 3"] | tuple = (0, 0, 1), *, short: bool = False
    ) -> None:
        axes = checks.numbers("axis", axis)
        if not 1 <= axes.ndim <= 3 or axes.shape[-1] != 3 or axes.size == 0:
            raise ValueError(f"axis must have shape (3,), (P, 3) or (K, P, 3); got {axes.shape}")
        checks.finite("axis", axes)
        known = checks.peek(axes)
        if known is not None and not known.any(axis=-1).all():
            raise ValueError("axis must not be the zero vector")
        super().__init__(
            axis=checks.on_device(axes / (axes**2).sum(-1, keepdims=True) ** 0.5),
            short=checks.flag("short", short),
        )

    def _sharpness(self) -> float:
        return 2.0

    def _gain(self, directions: Array) -> Array:
        if self.axis.size != 3:
            raise ValueError(
                f"a gain needs a Dipole with one axis; got shape {self.axis.shape}. "
                "Give dipoles with several axes to Antennas"
            )
        return jnp.sum(self._vectors(self.axis.reshape(3), directions) ** 2, axis=-1)

    def _axes(self, slants: Float[Array, " kinds"], layout: tuple[int, ...]) -> Array:
        """The axis of each kind of element, after its slant."""
        return turned_about(0, slants, jnp.broadcast_to(self.axis, (*layout, 3)).reshape(-1, 3))

    def _vectors(
        self, axes: Float[Array, "... 3"], directions: Float[Array, "... 3"]
    ) -> Float[Array, "... 3"]:
        """The far field, signed so that an upright dipole's is along the zenith unit vector."""
        axes = normalised(axes)
        cosine = jnp.sum(axes * directions, axis=-1, keepdims=True)
        across = cosine * directions - axes
        if self.short:
            return 1.5**0.5 * across
        # cos(pi c / 2) / (1 - c^2), with no 0 / 0 along the axis.
        taper = np.pi / 4 * (jnp.sinc((1 - cosine) / 2) + jnp.sinc((1 + cosine) / 2))
        return HALF_WAVE_GAIN**0.5 * taper * across


def spherical_basis(directions: Float[Array, "*shape 3"]) -> Float[Array, "*shape 2 3"]:
    """The zenith and azimuth unit vectors. At the poles the azimuth is taken as 0."""
    x, y, z = jnp.moveaxis(directions, -1, 0)
    at_pole = x**2 + y**2 < 1e-12
    radius = jnp.sqrt(jnp.where(at_pole, 1.0, x**2 + y**2))
    cosine, sine = jnp.where(at_pole, 1.0, x / radius), jnp.where(at_pole, 0.0, y / radius)
    zenith = jnp.stack([z * cosine, z * sine, -(x * cosine + y * sine)], axis=-1)
    return jnp.stack([zenith, jnp.stack([-sine, cosine, jnp.zeros_like(z)], axis=-1)], axis=-2)


def amplitude(pattern: Pattern | None, directions: Float[Array, "*shape 3"]) -> Array:
    """The root of the gain."""
    if pattern is None:
        return jnp.ones_like(directions[..., 0])
    return safe_sqrt(pattern._gain(directions))


def slanted(
    pattern: Pattern | None, slants: Float[Array, " n"], directions: Float[Array, "*shape #n 3"]
) -> Float[Array, "*shape n 2"]:
    """sqrt(gain) (cos slant, sin slant), along the zenith and azimuth unit vectors."""
    units = jnp.stack([jnp.cos(slants), jnp.sin(slants)], axis=-1)
    return amplitude(pattern, directions)[..., None] * units


def turned_about(axis: int, angle: checks.Numbers, vectors: checks.Numbers) -> Any:
    """Vectors (..., 3) turned about x, y or z by the right-hand rule, in NumPy or in JAX."""
    xp: Any = np if isinstance(vectors, np.ndarray) else jnp
    along, first, second = (vectors[..., (axis + step) % 3] for step in range(3))
    cosine, sine = xp.cos(angle), xp.sin(angle)
    parts = along, cosine * first - sine * second, sine * first + cosine * second
    return xp.stack([parts[(index - axis) % 3] for index in range(3)], axis=-1)


def rotation_matrix(rotation: checks.Numbers) -> Any:
    """Rz(bearing) Ry(downtilt) Rx(roll), or the matrix itself: NaN if that is no rotation."""
    xp: Any = np if isinstance(rotation, np.ndarray) else jnp
    if rotation.ndim == 2:
        return rotation * xp.where(is_rotation(rotation), 1.0, np.nan)
    columns = xp.eye(3, dtype=rotation.dtype)
    for axis in range(3):
        columns = turned_about(axis, rotation[2 - axis], columns)
    return columns.T


def is_rotation(matrix: Any) -> Any:
    """Whether a matrix is orthogonal and mirrors nothing, to about three decimals."""
    xp: Any = np if isinstance(matrix, np.ndarray) else jnp
    error = xp.abs(matrix @ matrix.T - xp.eye(3)).max()
    return (error < 2e-3) & (xp.cross(matrix[0], matrix[1]) @ matrix[2] > 0)


def facing_x(pattern: Any) -> Any:
    """A pattern that faces +z, as those of planar grids do, turned to face +x with +z up."""
    if not isinstance(pattern, Pattern) or not hasattr(pattern, "boresight"):
        return pattern
    vectors = {name: vars(pattern)[name] for name in ("boresight", "up") if name in vars(pattern)}
    known = checks.snapshot(vectors)
    xp: Any = jnp if known is None else np
    vectors = known or vectors
    is_default = xp.all(vectors["boresight"] == np.array([0, 0, 1]))
    if known is not None and not is_default:
        return pattern
    return pattern._replace(
        **{
            name: checks.on_device(xp.where(is_default, xp.roll(vector, 1), vector))
            for name, vector in vectors.items()
        }
    )
