"""A factor as a few waves whose directions are drawn afresh for each realisation.

Fixed directions give the right correlation only up to some lag. These are the points of a lattice
with a uniformly random shift, so on average they give it at every lag, and an array may travel any
distance through them. Each single draw is still a good quadrature for short lags.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxfade.channels.kernels import fast_phasor
from jaxfade.core import checks
from jaxfade.core.numerics import nan_unless, normalised, safe_sqrt
from jaxfade.models.mixture import Mixture
from jaxfade.models.patterns import CosinePattern, Patterned
from jaxfade.models.quadrature import RING_ORDER, Rule, SphereRule, Waves, gauss_legendre
from jaxfade.models.ring import RingFactor
from jaxfade.models.sphere import Isotropic, VonMisesFisher

# Directions, and powers that sum to 1.
WaveList = tuple[Float[Array, "waves 3"], Float[Array, " waves"]]

# With fewer, the power in a narrow beam would vary from one realisation to the next.
WAVES_AN_EXPONENT = 4
_GOLDEN = (math.sqrt(5) - 1) / 2
# Far from the axes and diagonals, where users put their clusters and velocities.
_ODD_AXES = np.array([[0.48, 0.36, 0.8], [0.6, -0.8, 0.0]])


def lattice(count: int, white: Complex[Array, ""]) -> tuple[Array, Array]:
    """Two coordinates of evenly spread points: the first in (0, 1], the second in turns."""
    first, second = jax.scipy.special.ndtr(math.sqrt(2) * jnp.stack([white.real, white.imag]))
    steps = np.arange(count, dtype=float)
    return (
        (checks.on_device(steps) + jnp.maximum(first, 1e-12)) / count,
        checks.on_device(steps * _GOLDEN % 1) + second,
    )


def frame(axis: Float[Array, "3"]) -> Float[Array, "3 3"]:
    """Orthonormal rows, of which the first is this unit vector."""
    usual, spare = checks.on_device(_ODD_AXES)
    across = normalised(jnp.cross(axis, jnp.where(abs(axis @ usual) < 0.99, usual, spare)))
    return jnp.stack([axis, across, jnp.cross(axis, across)])


def listed(waves: Waves, rule: Rule) -> WaveList:
    """A factor's waves on the rule's nodes and on its own, as one list."""
    if waves.sphere is None:
        return waves.directions, waves.powers
    return (
        jnp.concatenate([rule.directions.reshape(-1, 3), waves.directions]),
        jnp.concatenate([waves.sphere.ravel(), waves.powers]),
    )


def _round_axis(drop: Array, turns: Array) -> Float[Array, "waves 3"]:
    """Unit vectors whose first component is 1 - drop."""
    radius, turn = safe_sqrt(drop * (2 - drop)), fast_phasor(turns)
    return jnp.stack([1 - drop, radius * turn.real, radius * turn.imag], axis=-1)


def _cluster_directions(factor: VonMisesFisher, tail: Array, turns: Array) -> Array:
    """The inverse distribution function, at the share `tail` of power further from the mean."""
    a = nan_unless(factor.concentration >= 0, factor.concentration)
    broad, narrow = jnp.clip(a, 1e-6, 1), jnp.maximum(a, 1)
    drop = jnp.select(
        [a < 1e-6, a < 1],
        [2 * (1 - tail) * (1 - a * tail), -jnp.log1p((1 - tail) * jnp.expm1(-2 * broad)) / broad],
        -jnp.log(tail + (1 - tail) * jnp.exp(-2 * narrow)) / narrow,
    )
    return _round_axis(drop, turns) @ frame(normalised(factor.direction))


def _ring_waves(factor: RingFactor, share: Array) -> WaveList:
    """Equal steps round the horizon, drawn towards the peak by a Moebius map."""
    peak, width = factor._support()
    nodes, weights = map(checks.on_device, gauss_legendre(RING_ORDER))
    mass = weights * factor._density(width * nodes)
    squeeze = jnp.sqrt(
        (mass @ jnp.sin(width * nodes / 2) ** 2) / (mass @ jnp.cos(width * nodes / 2) ** 2)
    )
    half = fast_phasor((share - 0.5) / 2)
    along, aside = half.real, squeeze * half.imag
    offset = 2 * jnp.arctan2(aside, along)
    powers = factor._density(abs(offset)) / (along**2 + aside**2)
    heading = fast_phasor((peak + offset) / (2 * jnp.pi))
    directions = jnp.stack([heading.real, heading.imag, jnp.zeros_like(offset)], axis=-1)
    return directions, powers / jnp.sum(powers)


def _mean_gain(factor: Patterned) -> Float[Array, ""]:
    rule = SphereRule.sized_for(0, 0, factor.max_concentration, 1e-6, factor._covers_sphere).rule()
    directions, powers = listed(factor.factor._waves(rule), rule)
    return powers @ factor.pattern._gain(directions)


def is_continuous(factor: Any) -> bool:
    """Whether an end of a cluster has more directions than any list of waves could hold."""
    if isinstance(factor, Mixture):
        return any(map(is_continuous, factor.components))
    if isinstance(factor, Patterned):
        return is_continuous(factor.factor)
    return isinstance(factor, RingFactor) or getattr(factor, "_covers_sphere", False)


def random_waves(factor: Any, count: int, white: Complex[Array, ""]) -> WaveList:
    """About `count` waves for each continuous part of a factor, shifted by one normal number."""
    if isinstance(factor, Mixture):
        parts = [random_waves(part, count, white) for part in factor.components]
        shared = [share * part[1] for share, part in zip(factor._shares(), parts, strict=True)]
        return jnp.concatenate([part[0] for part in parts]), jnp.concatenate(shared)
    if isinstance(factor, Patterned):
        if isinstance(factor.pattern, CosinePattern):
            count = max(count, math.ceil(WAVES_AN_EXPONENT * min(factor.max_concentration, 1024)))
        directions, powers = random_waves(factor.factor, count, white)
        return directions, powers * factor.pattern._gain(directions) / _mean_gain(factor)
    if isinstance(factor, RingFactor):
        return _ring_waves(factor, lattice(count, white)[0])
    if isinstance(factor, Isotropic):
        factor = VonMisesFisher(np.array([0.0, 0.0, 1.0]), 0.0)
    if isinstance(factor, VonMisesFisher):
        return _cluster_directions(factor, *lattice(count, white)), jnp.full(count, 1 / count)
    # Any other density is read on a uniform lattice, which must be fine enough for its peaks.
    sharpness = factor._sharpness(0.0)
    share, turns = lattice(max(count, math.ceil(8 * sharpness)), white)
    directions = _round_axis(2 * share, turns) @ frame(checks.on_device(_ODD_AXES[0]))
    rule = Rule(directions, jnp.ones_like(share), sharpness, RING_ORDER)
    return listed(factor._waves(rule), rule)
