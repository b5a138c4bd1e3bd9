"""Factors whose correlation is found by quadrature."""

import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxfade.core import checks
from jaxfade.core.model import rounded_reach
from jaxfade.core.numerics import compiled, epsilon, nan_unless
from jaxfade.core.pytree import static
from jaxfade.core.warn import warn
from jaxfade.core.wave_sum import covariance_of, evaluator_at
from jaxfade.models.factor import Factor
from jaxfade.models.quadrature import SphereRule
from jaxfade.models.reading import opened, opening

DEFAULT_MAX_LAG = 16.0
DEFAULT_MAX_CONCENTRATION = 256.0
_FINEST_TRIED = 2.0**18
_ROUGH_TOLERANCE = 3e-5


@opening
@compiled("nodes")
def integrate(
    factor: Factor, nodes: SphereRule, lags: Float[Array, "*shape d"]
) -> Complex[Array, "*shape"]:
    """The factor's correlation as the rule gives it."""
    blocks = nodes.blocks(factor._waves(nodes.rule()))
    return jnp.asarray(sum(covariance_of(evaluator_at(k, lags), powers) for k, powers in blocks))


def refine(
    factor: Factor, max_concentration: float, reach: float, across: float, tolerance: float
) -> tuple[float, float]:
    """Quadruple `max_concentration` until a finer rule agrees, for a concrete rough factor.

    Returns it with the last disagreement. That is NaN where the factor gives NaN,
    and 0 where nothing could be tried.
    """
    known = checks.snapshot(factor) if factor._may_be_rough else None
    if known is None:
        return max_concentration, 0.0
    # Lags in the region, of all lengths and in all directions, from an additive recurrence.
    spread = 2 * (np.outer(np.arange(1, 49), [0.8191725134, 0.6710436067, 0.5497004779]) % 1) - 1
    extent = [math.sqrt(max(reach**2 - across**2, 0)), across / 2**0.5, across / 2**0.5]
    probes = spread * extent * np.geomspace(0.05, 1, len(spread))[:, None]

    def correlation(concentration: float) -> np.ndarray | None:
        nodes = SphereRule.sized_for(reach, across, concentration, tolerance, factor._covers_sphere)
        return checks.peek(checks.eagerly(integrate, known, nodes, checks.on_device(probes)))

    coarse = correlation(max_concentration)
    while coarse is not None:
        finer = max(4 * max_concentration, DEFAULT_MAX_CONCENTRATION)
        fine = correlation(finer)
        assert fine is not None
        error = float(np.abs(fine - coarse).max())
        if error <= tolerance / 2 or finer > _FINEST_TRIED or np.isnan(fine).any():
            return max_concentration, error
        max_concentration, coarse = finer, fine
    return max_concentration, 0.0


class IntegratedFactor(Factor):
    """A factor without a closed form. `max_lag` sizes its rule where the lags are traced."""

    max_lag: float = static()

    @property
    def _needs_reach(self) -> bool:
        return True

    def _resolved_for(self, longest_lag: float | None) -> Self:
        reach = self.max_lag if longest_lag is None else rounded_reach(longest_lag)
        return opened(self._replace(max_lag=reach))

    def _correlation(self, lags: Float[Array, "*shape d"]) -> Complex[Array, "*shape"]:
        reach, tolerance = self.max_lag, max(10 * epsilon(), 1e-12)
        nodes = SphereRule.sized_for(
            reach, reach, self._sharpness(0.0), tolerance, self._covers_sphere
        )
        covered = jnp.sum(lags**2, axis=-1) <= reach**2 * (1 + 1e-5)
        return nan_unless(covered, integrate(self, nodes, lags))


class RoughFactor(IntegratedFactor):
    """A factor that holds an arbitrary function, so its resolution is found by trial."""

    max_concentration: float = static()

    @property
    def _may_be_rough(self) -> bool:
        return True

    def _sharpness(self, at_least: float) -> float:
        return self.max_concentration

    def _refined(self) -> tuple[float, float]:
        return refine(self, self.max_concentration, 3**0.5, 2**0.5, _ROUGH_TOLERANCE)

    def _calibrate(self, complaint: str) -> bool:
        """Raise `max_concentration` as far as the concrete function needs. True if it warned."""
        chosen, error = self._refined()
        if math.isnan(error):
            raise ValueError(complaint)
        if error > 1e-3:
            warn(
                f"this {type(self).__name__} has steps or peaks that the finest rule resolves only "
                f"to about {error:.0e}; smooth it, or use PlaneWave for a single direction"
            )
        vars(self)["max_concentration"] = chosen
        return error > 1e-3
