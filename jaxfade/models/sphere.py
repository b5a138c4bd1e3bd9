"""Spectral factors in three dimensions that have closed forms."""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxfade.core import checks
from jaxfade.core.numerics import nan_unless, normalised, phasor
from jaxfade.core.pytree import Domain, leaf
from jaxfade.models.factor import MAX_CONCENTRATION, Factor, concrete_or, spread_parameter
from jaxfade.models.quadrature import Rule, Waves, on_sphere
from jaxfade.models.special import (
    cluster_shift,
    scaled_sinhc,
    scaled_sinhc_at_zero_lag,
    sinc_of_square,
)


class Isotropic(Factor):
    """Equal power from every direction: c(r) = sinc(2 |r|), with r in wavelengths.

    Examples:
        >>> print(f"{abs(jf.Isotropic().correlation([0.3, 0.4])):.4f}")
        0.0000
    """

    def __init__(self) -> None:
        super().__init__()

    @property
    def _covers_sphere(self) -> bool:
        return True

    def _correlation(self, lags: Float[Array, "*shape d"]) -> Complex[Array, "*shape"]:
        return sinc_of_square(4 * jnp.pi**2 * jnp.sum(lags**2, axis=-1)) + 0j

    def _waves(self, rule: Rule) -> Waves:
        areas = jnp.broadcast_to(rule.areas, rule.directions.shape[:-1])
        return on_sphere(areas / jnp.sum(areas))


class VonMisesFisher(Factor):
    """One cluster, with density f(u) proportional to exp(a mean . u).

    c(r) = a sinh(s) / (s sinh(a)), where s^2 = a^2 - 4 pi^2 |r|^2 + 4 pi i a (mean . r) and r is
    in wavelengths.

    Args:
        direction: The mean, of shape (3,). It is scaled to unit length.
        concentration: a, from 0 (isotropic) upwards.

    Examples:
        >>> cluster = jf.VonMisesFisher(jf.direction(0.5, 0.3), concentration=40.0)
        >>> print(f"{cluster.correlation([0.5]):.3f}")
        0.149+0.896j
    """

    direction: Float[Array, "3"] = leaf(Domain.SPHERE)
    concentration: Float[Array, ""] = leaf(Domain.POSITIVE)

    def __init__(self, direction: Float[ArrayLike, "3"], concentration: ArrayLike) -> None:
        super().__init__(
            direction=checks.unit_vector("direction", direction),
            concentration=checks.parameter(
                "concentration", concentration, minimum=0, maximum=MAX_CONCENTRATION
            ),
        )

    @classmethod
    def from_spread(
        cls,
        direction: Float[ArrayLike, "3"],
        spread: ArrayLike | None = None,
        *,
        spread_deg: ArrayLike | None = None,
    ) -> Self:
        """The cluster of concentration 1 / spread^2.

        While it is narrow, `spread` is its standard deviation in radians along any one axis.
        `spread_deg` gives it in degrees instead.

        Examples:
            >>> round(float(jf.VonMisesFisher.from_spread([0, 0, 1], 0.1).concentration))
            100
        """
        checked = spread_parameter(spread, spread_deg)
        return cls(direction, nan_unless(checked > 0, checked**-2))

    @property
    def _covers_sphere(self) -> bool:
        return True

    def _sharpness(self, at_least: float) -> float:
        return concrete_or(self.concentration, at_least)

    def _correlation(self, lags: Float[Array, "*shape d"]) -> Complex[Array, "*shape"]:
        a = nan_unless(self.concentration >= 0, self.concentration)
        shift = cluster_shift(a, normalised(self.direction)[: lags.shape[-1]], lags)
        return scaled_sinhc(a, shift) / scaled_sinhc_at_zero_lag(a)

    def _waves(self, rule: Rule) -> Waves:
        a = self.concentration
        a = nan_unless((a >= 0) & (a <= rule.max_concentration * (1 + 1e-6)), a)
        # |u - mean|^2 / 2 equals 1 - mean . u, without its cancellation near the peak.
        mean = normalised(self.direction)
        distance = sum((rule.directions[..., axis] - mean[axis]) ** 2 for axis in range(3))
        powers = rule.areas * jnp.exp(-a / 2 * distance)
        return on_sphere(powers / jnp.sum(powers))


class PlaneWave(Factor):
    """One direction u with a Gaussian amplitude: c(r) = exp(2 pi i u . r), r in wavelengths.

    For a wave of fixed amplitude, see `Rician`.

    Args:
        direction: u, of shape (3,). It is scaled to unit length.

    Examples:
        >>> print(f"{jf.PlaneWave([1, 0, 0]).correlation([0.125]):.3f}")
        0.707+0.707j
    """

    direction: Float[Array, "3"] = leaf(Domain.SPHERE)

    def __init__(self, direction: Float[ArrayLike, "3"]) -> None:
        super().__init__(direction=checks.unit_vector("direction", direction))

    def _correlation(self, lags: Float[Array, "*shape d"]) -> Complex[Array, "*shape"]:
        return phasor(jnp.sum(lags * normalised(self.direction)[: lags.shape[-1]], axis=-1))

    def _waves(self, rule: Rule) -> Waves:
        directions = normalised(self.direction)[None]
        powers = nan_unless(jnp.isfinite(directions).all(), jnp.ones(1))
        return Waves(None, directions, powers, directions)
