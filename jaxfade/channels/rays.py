"""The rays of one cluster of 3GPP TR 38.901, as a spectral factor."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxfade.channels.tables import RAY_OFFSETS
from jaxfade.core import checks, units
from jaxfade.core.numerics import map_in_blocks, nan_unless, phasor
from jaxfade.core.pytree import Domain, leaf
from jaxfade.models.factor import Factor, direction
from jaxfade.models.quadrature import Rule, Waves

OFFSETS = np.outer(RAY_OFFSETS, [1, -1]).ravel()
RAYS = len(OFFSETS)
_WIDEST = math.pi / 2 + 1e-6
_LAGS_AT_ONCE = 2**11


def _spread(name: str, radians: Any, degrees: Any) -> Float[Array, ""]:
    spread = units.angle(name, radians, degrees)
    return checks.parameter(f"{name} (in radians)", spread, minimum=0, maximum=_WIDEST)


class Rays(Factor):
    """One end of a CDL cluster: 20 zeniths and 20 azimuths, paired at random.

    Each is the mean angle plus the spread times an offset of 3GPP TR 38.901, Table 7.5-3. As a
    factor it is the 400 equal waves that the pairing can give. A `Cluster` with `Rays` at both ends
    is drawn as the standard draws it: 20 rays of equal amplitude, with random phases.

    Args:
        zenith: Radians from +z.
        azimuth: Radians from +x towards +y.
        zenith_spread: The rms deviation in radians, up to pi / 2.
        azimuth_spread: Likewise.
        zenith_deg: `zenith` in degrees.
        azimuth_deg: `azimuth` in degrees.
        zenith_spread_deg: `zenith_spread` in degrees.
        azimuth_spread_deg: `azimuth_spread` in degrees.

    Examples:
        >>> rays = jf.Rays(*np.radians([90, 0, 3, 11]))
        >>> print(f"{abs(rays.correlation([0.0, 0.5])):.3f}")
        0.839
    """

    zenith: Float[Array, ""]
    azimuth: Float[Array, ""]
    zenith_spread: Float[Array, ""] = leaf(Domain.POSITIVE)
    azimuth_spread: Float[Array, ""] = leaf(Domain.POSITIVE)

    def __init__(
        self,
        zenith: ArrayLike | None = None,
        azimuth: ArrayLike | None = None,
        zenith_spread: ArrayLike | None = None,
        azimuth_spread: ArrayLike | None = None,
        *,
        zenith_deg: ArrayLike | None = None,
        azimuth_deg: ArrayLike | None = None,
        zenith_spread_deg: ArrayLike | None = None,
        azimuth_spread_deg: ArrayLike | None = None,
    ) -> None:
        super().__init__(
            zenith=checks.parameter("zenith", units.angle("zenith", zenith, zenith_deg)),
            azimuth=checks.parameter("azimuth", units.angle("azimuth", azimuth, azimuth_deg)),
            zenith_spread=_spread("zenith_spread", zenith_spread, zenith_spread_deg),
            azimuth_spread=_spread("azimuth_spread", azimuth_spread, azimuth_spread_deg),
        )

    def _directions(self) -> Float[Array, "400 3"]:
        """Zenith number i with azimuth number j is row 20 i + j."""
        spreads = jnp.stack([self.zenith_spread, self.azimuth_spread])
        valid = (spreads >= 0) & (spreads <= _WIDEST)
        down, around = nan_unless(valid, spreads)[:, None] * checks.on_device(OFFSETS)
        return direction((self.zenith + down)[:, None], self.azimuth + around).reshape(-1, 3)

    def _correlation(self, lags: Float[Array, "*shape d"]) -> Complex[Array, "*shape"]:
        directions = self._directions()[:, : lags.shape[-1]]

        def mean_phasor(some: Float[Array, "lags d"]) -> Complex[Array, " lags"]:
            return jnp.mean(phasor(some @ directions.T), axis=-1)

        listed = lags.reshape(-1, lags.shape[-1])
        return map_in_blocks(mean_phasor, listed, _LAGS_AT_ONCE).reshape(lags.shape[:-1])

    def _waves(self, rule: Rule) -> Waves:
        directions = self._directions()
        powers = nan_unless(jnp.isfinite(directions).all(), jnp.full(RAYS**2, RAYS**-2))
        return Waves(None, directions, powers, directions)
