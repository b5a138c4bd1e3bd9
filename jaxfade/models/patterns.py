"""Antenna element patterns, and factors seen through them."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfade.core import checks
from jaxfade.core.numerics import nan_unless, normalised, standard_numerics
from jaxfade.core.pytree import Domain, Pytree, leaf
from jaxfade.models.factor import Factor, check_factor, concrete_or, resolution
from jaxfade.models.integrated import DEFAULT_MAX_CONCENTRATION, DEFAULT_MAX_LAG, RoughFactor
from jaxfade.models.quadrature import Rule, Waves

_MAX_EXPONENT = 1000.0


class Pattern(Pytree):
    """The power gain of an element."""

    @standard_numerics
    def gain(self, directions: Float[ArrayLike, "*shape 3"]) -> Float[Array, "*shape"]:
        """The linear power gain towards each direction, relative to an isotropic element."""
        vectors = checks.padded(checks.points("directions", directions, 3), 3)
        return self._gain(normalised(checks.on_device(vectors)))

    def _gain(self, directions: Float[Array, "*shape 3"]) -> Float[Array, "*shape"]:
        raise NotImplementedError

    def _sharpness(self) -> float:
        raise NotImplementedError


class CosinePattern(Pattern):
    """Power gain 2 (q + 1) cos(t)^q at an angle t from boresight, and 0 behind the element.

    Args:
        exponent: q, from 0 to 1,000.
        boresight: Shape (3,). By default +z, the normal of a planar grid.

    Examples:
        >>> print(jf.CosinePattern(2.0).gain([[0, 0, 1], [0, 0, -1]]))
        [6. 0.]
    """

    exponent: Float[Array, ""] = leaf(Domain.KNOWN)
    boresight: Float[Array, "3"] = leaf(Domain.KNOWN)

    def __init__(
        self, exponent: ArrayLike = 1.0, boresight: Float[ArrayLike, "3"] | tuple = (0, 0, 1)
    ) -> None:
        super().__init__(
            exponent=checks.parameter("exponent", exponent, minimum=0, maximum=_MAX_EXPONENT),
            boresight=checks.unit_vector("boresight", boresight),
        )

    def _sharpness(self) -> float:
        return concrete_or(self.exponent, DEFAULT_MAX_CONCENTRATION / 4)

    def _gain(self, directions: Array) -> Array:
        q = nan_unless((self.exponent >= 0) & (self.exponent <= _MAX_EXPONENT), self.exponent)
        cosine = jnp.sum(directions * normalised(self.boresight), axis=-1)
        behind = cosine <= 0
        return 2 * (q + 1) * jnp.where(behind, 0.0, jnp.where(behind, 1.0, cosine) ** q)


class Tr38901Pattern(Pattern):
    """The sector element of 3GPP TR 38.901, Table 7.3-1.

    The gain is 8 - min(12 (e / 65)^2 + 12 (a / 65)^2, 30) dBi, with elevation e and azimuth a in
    degrees from boresight.

    Args:
        boresight: Shape (3,). By default +z, the normal of a planar grid.
        up: The element's vertical, of shape (3,). Its part along the boresight is ignored.

    Examples:
        >>> print(jnp.round(10 * jnp.log10(jf.Tr38901Pattern().gain([[0, 0, 1], [0, 0, -1]]))))
        [  8. -22.]
    """

    boresight: Float[Array, "3"] = leaf(Domain.KNOWN)
    up: Float[Array, "3"] = leaf(Domain.KNOWN)

    def __init__(
        self,
        boresight: Float[ArrayLike, "3"] | tuple = (0, 0, 1),
        up: Float[ArrayLike, "3"] | tuple = (0, 1, 0),
    ) -> None:
        super().__init__(
            boresight=checks.unit_vector("boresight", boresight), up=checks.unit_vector("up", up)
        )
        front, top = checks.peek(self.boresight), checks.peek(self.up)
        if front is not None and top is not None and np.linalg.norm(np.cross(front, top)) < 1e-4:
            raise ValueError(f"up must not be parallel to boresight; got {top} and {front}")

    def _sharpness(self) -> float:
        return 8.0

    def _gain(self, directions: Array) -> Array:
        front = normalised(self.boresight)
        left = normalised(jnp.cross(self.up, front))
        ahead, aside, above = (
            jnp.sum(directions * axis, axis=-1) for axis in (front, left, jnp.cross(front, left))
        )
        # Straight up, the azimuth is undefined and its gradient infinite.
        ahead = jnp.where(ahead**2 + aside**2 < 1e-12, 1e-6, ahead)
        elevation, azimuth = jnp.arctan2(above, jnp.hypot(ahead, aside)), jnp.arctan2(aside, ahead)
        loss_db = 12 * (elevation**2 + azimuth**2) / np.radians(65.0).item() ** 2
        return 10 ** ((8 - jnp.minimum(loss_db, 30)) / 10)


class Patterned(RoughFactor):
    """A factor seen through identical elements: f(u) G(u), scaled back to unit power.

    Fits and bounds take the pattern as known.

    Args:
        factor: Any spectral factor.
        pattern: A `CosinePattern` or a `Tr38901Pattern`.
        max_concentration: As for `CustomFactor`. A traced concentration above it gives NaN.
        max_lag: The longest traced lag, in wavelengths. Longer ones give NaN.

    Examples:
        >>> factor = jf.Patterned(jf.Isotropic(), jf.CosinePattern(1.0))
        >>> print(f"{factor.correlation([0.5]).real:.3f}")  # 2 J1(pi) / pi
        0.181
    """

    factor: Factor
    pattern: Pattern

    def __init__(
        self,
        factor: Factor,
        pattern: Pattern,
        *,
        max_concentration: float | None = None,
        max_lag: float = DEFAULT_MAX_LAG,
    ) -> None:
        check_factor("factor", factor)
        checks.instance("pattern", pattern, Pattern, "a CosinePattern or a Tr38901Pattern")
        chosen = resolution(factor, max_concentration, DEFAULT_MAX_CONCENTRATION)
        if max_concentration is None:
            chosen = max(chosen, DEFAULT_MAX_CONCENTRATION)
            while chosen < pattern._sharpness():
                chosen *= 2
        super().__init__(
            factor=factor,
            pattern=pattern,
            max_concentration=chosen,
            max_lag=checks.setting("max_lag", max_lag, above=0),
        )
        if max_concentration is None:
            self._calibrate("pattern has no gain in any direction where factor has power")

    @property
    def _covers_sphere(self) -> bool:
        return self.factor._covers_sphere

    @property
    def _is_horizontal(self) -> bool:
        return self.factor._is_horizontal

    def _waves(self, rule: Rule) -> Waves:
        waves = self.factor._waves(rule)
        powers = waves.powers * self.pattern._gain(waves.directions)
        if waves.sphere is None:
            return waves._replace(powers=powers / jnp.sum(powers))
        sphere = waves.sphere * self.pattern._gain(rule.directions)
        total = jnp.sum(sphere) + jnp.sum(powers)
        return waves._replace(sphere=sphere / total, powers=powers / total)
