"""Spectral factors whose waves all travel in the x-y plane."""

import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxfade.core import checks
from jaxfade.core.numerics import nan_unless
from jaxfade.core.pytree import Domain, leaf, static
from jaxfade.models.factor import MAX_CONCENTRATION, Factor, azimuth_parameter, spread_parameter
from jaxfade.models.integrated import DEFAULT_MAX_LAG, IntegratedFactor
from jaxfade.models.quadrature import Rule, Waves, gauss_legendre
from jaxfade.models.special import cluster_shift, scaled_i0, scaled_i0_at_zero_lag

# A density is cut off where it has fallen by this many nepers.
_TAIL = 30.0


def _horizontal(azimuth: Float[Array, "*shape"]) -> Float[Array, "*shape 3"]:
    return jnp.stack([jnp.cos(azimuth), jnp.sin(azimuth), jnp.zeros_like(azimuth)], axis=-1)


class RingFactor(Factor):
    """A density on the horizon that is symmetric about its peak.

    Its nodes follow the peak and shrink with it, so one rule serves every width, and a cusp at
    the peak always falls between two panels.
    """

    @property
    def _is_horizontal(self) -> bool:
        return True

    def _support(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The peak's azimuth, and the half width (up to pi) that holds all the power."""
        raise NotImplementedError

    def _density(self, offset: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The density, up to scale, at a distance from 0 to pi from the peak."""
        raise NotImplementedError

    def _waves(self, rule: Rule) -> Waves:
        peak, width = self._support()
        nodes, weights = map(checks.on_device, gauss_legendre(rule.ring_order))
        side = jnp.array([-1.0, 1.0])[:, None, None]
        if rule.arcs is None:
            near, far = jnp.zeros((2, 1, 1)), jnp.full((2, 1, 1), width)
        else:
            # Each arc meets either side of the peak directly, or after a whole turn.
            wrapped = peak - 2 * jnp.pi * jnp.round(peak / (2 * jnp.pi))
            turns = jnp.array([0.0, 2 * jnp.pi])[:, None]
            unclipped = side * (jnp.asarray(rule.arcs) - wrapped) + turns
            edges = jnp.clip(unclipped, 0, width)
            near = jnp.where(side > 0, edges[..., :-1], edges[..., 1:])
            far = jnp.where(side > 0, edges[..., 1:], edges[..., :-1])
        length = (far - near)[..., None]
        offset = near[..., None] + length * nodes
        powers = (length * weights * self._density(offset)).ravel()
        powers = nan_unless(jnp.isfinite(peak), powers / jnp.sum(powers))
        directions = anchors = _horizontal(peak + side[..., None] * offset)
        if rule.arcs is not None:
            middles = _horizontal(jnp.asarray(rule.arcs[1:] + rule.arcs[:-1]) / 2)
            anchors = jnp.broadcast_to(middles[:, None], directions.shape)
        return Waves(None, directions.reshape(-1, 3), powers, anchors.reshape(-1, 3))


class Isotropic2D(RingFactor):
    """Equal power from every azimuth: c(r) = J0(2 pi |(x, y)|), with r in wavelengths.

    Examples:
        >>> print(f"{jf.Isotropic2D().correlation([0.5]).real:.4f}")
        -0.3042
    """

    def __init__(self) -> None:
        super().__init__()

    def _support(self) -> tuple[Array, Array]:
        return jnp.zeros(()), jnp.asarray(jnp.pi)

    def _density(self, offset: Array) -> Array:
        return jnp.ones_like(offset)

    def _correlation(self, lags: Float[Array, "*shape d"]) -> Complex[Array, "*shape"]:
        shift = -4 * jnp.pi**2 * jnp.sum(lags[..., :2] ** 2, axis=-1) + 0j
        return scaled_i0(jnp.zeros(()), shift).real + 0j


class VonMises(RingFactor):
    """One horizontal cluster, with density proportional to exp(a cos(phi - azimuth)).

    c(r) = I0(s) / I0(a), where s^2 = a^2 - 4 pi^2 |r|^2 + 4 pi i a (mean . r) and r is the (x, y)
    part of the lag in wavelengths.

    Args:
        azimuth: Radians from +x towards +y.
        concentration: a, from 0 (`Isotropic2D`) upwards.
        azimuth_deg: Degrees, in place of `azimuth`.

    Examples:
        >>> print(f"{abs(jf.VonMises(np.pi / 2, 20.0).correlation([0.5])):.3f}")
        0.785
    """

    azimuth: Float[Array, ""]
    concentration: Float[Array, ""] = leaf(Domain.POSITIVE)

    def __init__(
        self,
        azimuth: ArrayLike | None = None,
        concentration: ArrayLike | None = None,
        *,
        azimuth_deg: ArrayLike | None = None,
    ) -> None:
        super().__init__(
            azimuth=azimuth_parameter(azimuth, azimuth_deg),
            concentration=checks.parameter(
                "concentration", concentration, minimum=0, maximum=MAX_CONCENTRATION
            ),
        )

    @classmethod
    def from_spread(
        cls,
        azimuth: ArrayLike | None = None,
        spread: ArrayLike | None = None,
        *,
        azimuth_deg: ArrayLike | None = None,
        spread_deg: ArrayLike | None = None,
    ) -> Self:
        """The cluster of concentration 1 / spread^2, with angles in radians or, as `_deg`, degrees.

        Examples:
            >>> round(float(jf.VonMises.from_spread(0.0, 0.1).concentration))
            100
        """
        checked = spread_parameter(spread, spread_deg)
        return cls(azimuth, nan_unless(checked > 0, checked**-2), azimuth_deg=azimuth_deg)

    def _support(self) -> tuple[Array, Array]:
        return self.azimuth, jnp.pi / jnp.sqrt(jnp.maximum(2 * self.concentration / _TAIL, 1))

    def _density(self, offset: Array) -> Array:
        a = nan_unless(self.concentration >= 0, self.concentration)
        return jnp.exp(-2 * a * jnp.sin(offset / 2) ** 2)

    def _correlation(self, lags: Float[Array, "*shape d"]) -> Complex[Array, "*shape"]:
        a = nan_unless(self.concentration >= 0, self.concentration)
        lags = lags[..., :2]
        shift = cluster_shift(a, _horizontal(self.azimuth)[: lags.shape[-1]], lags)
        return scaled_i0(a, shift) / scaled_i0_at_zero_lag(a)


class LocalScattering(RingFactor, IntegratedFactor):
    """The local scattering model of massive MIMO, without its small-angle approximation.

    c(r) = E[exp(2 pi i (x cos(phi) + y sin(phi)))], where phi is `azimuth` plus a random deviation
    and r is in wavelengths. A line along x has its broadside at azimuth pi/2, so an angle t from
    broadside is azimuth pi/2 - t.

    Args:
        azimuth: Radians from +x towards +y.
        spread: The deviation's standard deviation in radians, up to pi.
        distribution: "gaussian" or "laplacian".
        max_lag: The longest traced lag, up to 2,048 wavelengths. Longer ones give NaN.
        azimuth_deg: Degrees, in place of `azimuth`.
        spread_deg: Degrees, in place of `spread`.

    Examples:
        >>> factor = jf.LocalScattering(azimuth_deg=90 - 30, spread_deg=10)
        >>> print(f"{factor.correlation([0.5]):.4f}")
        0.0168+0.8957j
    """

    azimuth: Float[Array, ""]
    spread: Float[Array, ""] = leaf(Domain.POSITIVE)
    distribution: str = static()

    def __init__(
        self,
        azimuth: ArrayLike | None = None,
        spread: ArrayLike | None = None,
        distribution: str = "gaussian",
        *,
        max_lag: float = 4 * DEFAULT_MAX_LAG,
        azimuth_deg: ArrayLike | None = None,
        spread_deg: ArrayLike | None = None,
    ) -> None:
        if distribution not in ("gaussian", "laplacian"):
            raise ValueError(
                f"distribution must be 'gaussian' or 'laplacian'; got {distribution!r}"
            )
        super().__init__(
            azimuth=azimuth_parameter(azimuth, azimuth_deg),
            spread=spread_parameter(spread, spread_deg),
            distribution=distribution,
            max_lag=checks.setting("max_lag", max_lag, above=0),
        )

    def _support(self) -> tuple[Array, Array]:
        spreads = math.sqrt(2 * _TAIL) if self.distribution == "gaussian" else _TAIL / math.sqrt(2)
        return self.azimuth, jnp.minimum(spreads * self.spread, jnp.pi)

    def _density(self, offset: Array) -> Array:
        spread = nan_unless((self.spread > 0) & (self.spread <= math.pi + 1e-6), self.spread)
        if self.distribution == "laplacian":
            rate = math.sqrt(2) / spread
            return jnp.exp(-rate * offset) + jnp.exp(-rate * (2 * jnp.pi - offset))
        images = offset[..., None] + jnp.asarray(2 * np.pi * np.arange(-4, 5))
        return jnp.sum(jnp.exp(-0.5 * (images / spread) ** 2), axis=-1)
