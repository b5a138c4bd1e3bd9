"""The base of the spectral factors, and the helpers they share."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfade.core import checks, units
from jaxfade.core.model import Model, check_model
from jaxfade.core.numerics import standard_numerics
from jaxfade.models.quadrature import Rule, Waves

MAX_CONCENTRATION = 1e12


class Factor(Model):
    """A distribution of power over the directions of plane waves."""

    @property
    def _max_dimension(self) -> int | None:
        return 3

    @property
    def _is_spectral(self) -> bool:
        return True

    @property
    def _covers_sphere(self) -> bool:
        """Whether any of the power has a density on the sphere."""
        return False

    @property
    def _is_horizontal(self) -> bool:
        """Whether all the waves travel in the x-y plane."""
        return False

    @property
    def _may_be_rough(self) -> bool:
        """Whether the density may have kinks or steps, so that rules must be tried out."""
        return False

    def _sharpness(self, at_least: float) -> float:
        """The concentration that a rule must resolve.

        A parameter that sets it counts as `at_least` where it is smaller or traced, so that
        nearby values, traced or not, share one rule.
        """
        return 0.0

    def _waves(self, rule: Rule) -> Waves:
        raise NotImplementedError


def check_factor(name: str, factor: Any) -> None:
    """Refuse anything but a spectral factor."""
    if isinstance(factor, Model):
        check_model(name, factor)
    if not (isinstance(factor, Model) and factor._is_spectral):
        raise TypeError(
            f"{name} must be a spectral factor, such as Isotropic() or VonMisesFisher(...); got "
            f"{type(factor).__name__}. Kernels go with GaussianField or DenseField"
        )


def concrete_or(value: Array, at_least: float) -> float:
    """The larger of a parameter and `at_least`, which also stands in for a traced one."""
    known = checks.peek(value)
    return at_least if known is None else max(float(known), at_least)


def resolution(factor: Factor, requested: float | None, default: float) -> float:
    """The `max_concentration` to use: the one asked for, or `default` times a power of two."""
    if requested is None:
        needed = factor._sharpness(default)
        return default * 2.0 ** math.ceil(math.log2(needed / default)) if needed else 0.0
    chosen = checks.setting("max_concentration", requested, minimum=0)
    if factor._sharpness(0.0) > chosen * (1 + 1e-6):
        raise ValueError(
            f"max_concentration must be at least the factor's {factor._sharpness(0.0):g}; "
            f"got {chosen:g}"
        )
    return chosen


@standard_numerics
def direction(
    zenith: Float[ArrayLike, "..."] | None = None,
    azimuth: Float[ArrayLike, "..."] | None = None,
    *,
    zenith_deg: Float[ArrayLike, "..."] | None = None,
    azimuth_deg: Float[ArrayLike, "..."] | None = None,
) -> Float[Array, "... 3"]:
    """The unit vector (sin z cos a, sin z sin a, cos z).

    Args:
        zenith: Radians from +z, which is broadside to a planar grid.
        azimuth: Radians from +x towards +y, by default 0. It broadcasts against `zenith`.
        zenith_deg: Degrees, in place of `zenith`.
        azimuth_deg: Degrees, in place of `azimuth`.

    Examples:
        >>> print(jf.direction(zenith=0.0, azimuth=0.0))
        [0. 0. 1.]
    """
    angles = [
        units.angle("zenith", zenith, zenith_deg),
        units.angle("azimuth", azimuth, azimuth_deg, default=0.0),
    ]
    xp: Any = np if all(isinstance(angle, np.ndarray) for angle in angles) else jnp
    down, around = xp.broadcast_arrays(*angles)
    parts = [xp.sin(down) * xp.cos(around), xp.sin(down) * xp.sin(around), xp.cos(down)]
    return checks.on_device(xp.stack(parts, axis=-1))


def angles(
    direction: Float[ArrayLike, "*shape 3"],
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """The zenith and azimuth of a vector, in radians: the inverse of `direction`.

    Examples:
        >>> [round(float(angle), 4) for angle in jf.angles(jf.direction(0.5, -2.0))]
        [0.5, -2.0]
    """
    vectors = checks.points("direction", direction, 3)
    x, y, z = jnp.moveaxis(checks.on_device(checks.padded(vectors, 3)), -1, 0)
    return jnp.arctan2(jnp.hypot(x, y), z), jnp.arctan2(y, x)


def angles_deg(
    direction: Float[ArrayLike, "*shape 3"],
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """`angles` in degrees.

    Examples:
        >>> [round(float(a)) for a in jf.angles_deg(jf.direction(zenith_deg=30, azimuth_deg=45))]
        [30, 45]
    """
    zenith, azimuth = angles(direction)
    return jnp.degrees(zenith), jnp.degrees(azimuth)


def azimuth_parameter(azimuth: Any, azimuth_deg: Any) -> Array:
    """One azimuth in radians."""
    return checks.parameter("azimuth", units.angle("azimuth", azimuth, azimuth_deg))


def spread_parameter(spread: Any, spread_deg: Any = None) -> Array:
    """An angular standard deviation in radians."""
    if spread is None or spread_deg is not None:
        spread = units.angle("spread", spread, spread_deg)
    name = "spread (in radians; spread_deg takes degrees)"
    return checks.parameter(name, spread, minimum=1e-6, maximum=math.pi + 1e-6)
