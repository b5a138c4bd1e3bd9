"""The second moments of one end's responses to one cluster."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxfade.channels.antennas import Antennas
from jaxfade.channels.antennas_covariance import Nodes
from jaxfade.channels.ends import BLOCK_VALUES, End, coupled
from jaxfade.channels.kernels import summed
from jaxfade.channels.lattice import frame, listed
from jaxfade.channels.near_field import Scatterers
from jaxfade.channels.rays import Rays
from jaxfade.core import checks
from jaxfade.core.model import rounded_reach
from jaxfade.core.numerics import (
    epsilon,
    nan_unless,
    normalised,
    safe_sqrt,
    scaled,
    squared_magnitude,
)
from jaxfade.models.integrated import DEFAULT_MAX_CONCENTRATION
from jaxfade.models.patterns import CosinePattern
from jaxfade.models.quadrature import SphereRule
from jaxfade.models.sphere import PlaneWave

Moments = Complex[Array, "pol time scale n time scale n"]


class Limits(NamedTuple):
    """What a quadrature is sized for where lags, concentrations or patterns are traced."""

    max_lag: float
    max_concentration: float
    max_exponent: float


class Quadrature(NamedTuple):
    """A rule, and the lags along and across the track that it covers."""

    # A `SphereRule` has its x axis along the track. `Nodes` follow the edge of a cosine pattern.
    nodes: SphereRule | Nodes
    reach: float
    across: float


def aperture(antennas: Antennas, scales: tuple[float, ...] = (1.0,)) -> float | None:
    """A bound on the distance between two elements at any of these scales; None if it is traced."""
    known = checks.peek(antennas.positions)
    if known is None:
        return None
    return float(np.linalg.norm(np.ptp(np.multiply.outer(scales, known), axis=(0, 1))))


def sharpness(factors: Any, traced: float) -> float:
    """The concentration that resolves a stack of factors, with `traced` for what is hidden."""
    leaves, structure = jax.tree.flatten(factors)
    known = [checks.peek(value) for value in leaves]
    least = DEFAULT_MAX_CONCENTRATION if all(k is not None for k in known) else traced
    needed = DEFAULT_MAX_CONCENTRATION
    for row in range(len(leaves[0]) if leaves else 1):
        member = [x if k is None else k[row] for x, k in zip(leaves, known, strict=True)]
        needed = max(needed, jax.tree.unflatten(structure, member)._sharpness(least))
    return 2.0 ** math.ceil(math.log2(needed))


def needs_quadrature(factors: Any, antennas: Antennas, squint: bool) -> bool:
    """Whether these elements' moments must be integrated over a rule."""
    if factors is None or isinstance(factors, Rays | PlaneWave | Scatterers):
        return False
    return squint or factors._needs_reach or not antennas._is_plain or antennas.coupling is not None


def quadrature(
    factors: Any,
    antennas: Antennas,
    limits: Limits,
    travel: float | None = 0,
    scales: Array | None = None,
) -> Quadrature | None:
    """The rule that `of_end` needs, if any, for a track of `travel` wavelengths."""
    if not needs_quadrature(factors, antennas, scales is not None):
        return None
    known = np.ones(1) if scales is None else checks.peek(scales)
    span = aperture(antennas, (0.5, 1.5) if known is None else (known.min(), known.max()))
    across = limits.max_lag if span is None else rounded_reach(span)
    reach = across + (limits.max_lag if travel is None else travel and rounded_reach(travel))
    concentration = sharpness(factors, limits.max_concentration)
    covers, pattern = factors._covers_sphere, antennas.pattern
    if isinstance(pattern, CosinePattern):
        nodes = Nodes.sized_for(pattern, limits.max_exponent, concentration, covers, reach)
        return Quadrature(nodes, reach, across)
    if pattern is not None:
        concentration = max(concentration, rounded_reach(pattern._sharpness()))
    tolerance = max(10 * epsilon(), 1e-12)
    rule = SphereRule.sized_for(reach, across, concentration, tolerance, covers)
    return Quadrature(rule, reach, across)


def _fixed_waves(
    factor: Any, end: End, times: Array, scales: Array, sized: Quadrature | None
) -> tuple[Array, Array]:
    """Directions and powers that integrate the factor over this array and track."""
    if sized is None:
        waves = factor._waves(None)
        return waves.directions, waves.powers
    stretched = jax.lax.stop_gradient(scales[:, None, None] * end.antennas.positions)
    span = jnp.linalg.norm(jnp.ptp(stretched, axis=(0, 1)))
    covered = span <= sized.across * (1 + 1e-5)
    if end.velocity is not None:
        velocity = jax.lax.stop_gradient(end.velocity)
        covered &= span + jnp.linalg.norm(velocity) * jnp.ptp(times) <= sized.reach * (1 + 1e-5)
    if isinstance(sized.nodes, Nodes):
        rule = sized.nodes.rule(end.antennas)
        covered &= end.resolves(sized.nodes.max_exponent)
    else:
        rule = sized.nodes.rule()
        if end.velocity is not None:
            heading = normalised(jnp.where(jnp.sum(velocity**2) > 0, velocity, 1.0))
            rule = rule._replace(directions=rule.directions @ frame(heading))
    directions, powers = listed(factor._waves(rule), rule)
    return directions, nan_unless(covered, powers)


def _gram(
    responses: Complex[Array, "scale pol time waves n"], powers: Array, averaged: bool
) -> Moments:
    weighted = scaled(responses, powers[:, None])
    if not averaged:
        return jnp.einsum("fptki,gpukj->ptfiugj", weighted, jnp.conj(responses))
    total = jnp.einsum("fptki,gpuki->ptfug", weighted, jnp.conj(responses))
    return total[:, :, :, None, :, :, None] / responses.shape[-1]


def _summed_moments(
    end: End, directions: Array, powers: Array, times: Array, scales: Array, averaged: bool
) -> Moments:
    def of_block(directions: Array, powers: Array) -> Moments:
        steer = functools.partial(end.steering, directions, end.fields(directions))
        responses = coupled(end.antennas, jax.vmap(steer)(scales))
        if averaged and len(scales) == 1:
            power = jnp.mean(squared_magnitude(responses), axis=-1, keepdims=True)
            responses = safe_sqrt(power) + 0j
        if end.velocity is not None:
            responses = responses * end.doppler(directions, times - times[0])
        return _gram(responses, powers, averaged)

    per_wave = len(scales) * end.antennas.size * (1 if end.velocity is None else len(times))
    return summed(of_block, directions, powers, max(BLOCK_VALUES // per_wave, 64))


def _closed_moments(factor: Any, end: End, times: Array, averaged: bool) -> Moments:
    places = end.antennas.positions[: 1 if averaged else None]
    lags = (places[:, None] - places)[None, :, None]
    if end.velocity is not None:
        lags = lags + (times[:, None] - times)[:, None, :, None, None] * end.velocity
    return factor._correlation(lags)[None, :, None, :, :, None]


def of_end(
    factor: Any, end: End, times: Array, scales: Array, averaged: bool, sized: Quadrature | None
) -> Moments:
    """E[a conj(a')] of the ports' responses to each polarisation, at all times and scales.

    If `averaged`, an element is paired only with itself, and the mean over elements is taken.
    """
    antennas = end.antennas
    if factor is None:
        if antennas.coupling is None and averaged:
            return jnp.ones((1,) * 7) + 0j
        white = coupled(antennas, jnp.eye(antennas.size) + 0j)
        return _gram(white[None, None, None], jnp.ones(antennas.size), averaged)
    if isinstance(factor, Scatterers):
        responses = coupled(antennas, jax.vmap(lambda s: end.spherical(factor, times, s))(scales))
        return _gram(responses, jnp.ones(responses.shape[-2]), averaged)
    if sized is None and not isinstance(factor, Rays | PlaneWave):
        return _closed_moments(factor, end, times, averaged)
    directions, powers = _fixed_waves(factor, end, times, scales, sized)
    return _summed_moments(end, directions, powers, times, scales, averaged)
