"""How a stack of like clusters turns white noise into path gains.

A cluster's matrix is the sum over polarisations of Ar^T W At, with A an end's responses to its
waves. An end that stands still needs only a square root of its covariance in place of waves.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxfade.channels import moments
from jaxfade.channels.antennas import Antennas
from jaxfade.channels.ends import End, Pair, speeds, still
from jaxfade.channels.kernels import fast_cosine, product
from jaxfade.channels.lattice import WAVES_AN_EXPONENT, is_continuous, lattice, random_waves
from jaxfade.channels.moments import Limits, Quadrature
from jaxfade.channels.near_field import Scatterers
from jaxfade.channels.profile import Cluster, stack_size, without_repeats
from jaxfade.channels.tables import SPECULAR_DOPPLER
from jaxfade.core import checks
from jaxfade.core.linalg import hermitian_root
from jaxfade.core.model import MAX_DENSE_POINTS
from jaxfade.core.numerics import (
    compiled,
    complex_dtype,
    nan_unless,
    phasor,
    safe_sqrt,
    scaled,
    unfused,
)
from jaxfade.core.pytree import Pytree, static
from jaxfade.models.sphere import PlaneWave

MAX_VALUES = 2**28
TONES = 128
_LEAST_WAVES, _WAVES_AN_ELEMENT = 256, 16

Gains = Complex[Array, "clusters time nr nt"]
Shifts = Complex[Array, " clusters"]
StackResponses = Complex[Array, "clusters pol time waves n"]


class Source(Pytree):
    """Draws the gains of one stack of clusters."""

    def inputs(self, pair: Pair) -> int:
        """The complex normal numbers in one realisation."""
        raise NotImplementedError

    def work(self, pair: Pair) -> tuple[int, int]:
        """About how many values a realisation holds: once, and again for each instant."""
        raise NotImplementedError

    def __call__(self, pair: Pair, group: Cluster, white: Array, times: Array, scale: Any) -> Gains:
        """The gains at these times, with positions stretched by `scale`."""
        raise NotImplementedError


class Side(Pytree):
    """One end of a stack of clusters."""

    waves: int = static()

    def __call__(self, end: End, shifts: Shifts, times: Array, scale: Any) -> StackResponses:
        raise NotImplementedError


class _Rooted(Side):
    # Where all the clusters have the same factor, their axis has length 1.
    roots: StackResponses

    def __call__(self, end: End, shifts: Shifts, times: Array, scale: Any) -> StackResponses:
        return self.roots


class _Spherical(Side):
    points: Scatterers

    def __call__(self, end: End, shifts: Shifts, times: Array, scale: Any) -> StackResponses:
        return jax.vmap(lambda points: end.spherical(points, times, scale))(self.points)


class _Lattice(Side):
    factors: Any
    count: int = static()
    # The narrowest `CosinePattern` that the count was chosen for.
    max_exponent: float = static()

    def __call__(self, end: End, shifts: Shifts, times: Array, scale: Any) -> StackResponses:
        def respond(factor: Any, shift: Complex[Array, ""]) -> Array:
            directions, powers = random_waves(factor, self.count, shift)
            powers = nan_unless(end.resolves(self.max_exponent), powers)
            fields = end.fields(directions) * safe_sqrt(powers)[:, None, None]
            steering = end.steering(directions, fields, scale)
            return steering if end.velocity is None else steering * end.doppler(directions, times)

        return jax.vmap(respond)(self.factors, shifts)


@compiled("sized")
def _roots(factors: Any, end: End, sized: Quadrature | None) -> StackResponses:
    def root(factor: Any) -> Array:
        matrices = moments.of_end(factor, end, jnp.zeros(1), jnp.ones(1), False, sized)
        square = matrices[:, 0, 0, :, 0, 0]
        return (square if factor is None else jax.vmap(hermitian_root)(square)).mT[:, None]

    return jax.lax.scan(lambda _, f: (None, root(f)), None, factors, stack_size(factors))[1]


@compiled("count")
def _lattice_powers(factors: Any, count: int) -> Float[Array, " waves"]:
    first = jax.tree.map(lambda values: values[0], factors)
    return random_waves(first, count, jnp.zeros((), complex_dtype()))[1]


def usual_waves(antennas: Antennas, limits: Limits) -> int:
    """Enough directions to resolve the array and the beams of its elements."""
    beams = 0 if antennas.pattern is None else math.ceil(WAVES_AN_EXPONENT * limits.max_exponent)
    return max(_LEAST_WAVES, _WAVES_AN_ELEMENT * antennas.size, beams)


def _side(factors: Any, end: End, squint: bool, waves: int | None, limits: Limits) -> Side:
    size = end.antennas.size
    if isinstance(factors, Scatterers):
        return _Spherical(points=factors, waves=factors.positions.shape[-2])
    if squint or end.velocity is not None or isinstance(factors, PlaneWave):
        count = waves or usual_waves(end.antennas, limits)
        total = _lattice_powers.eval_shape(factors, count).size  # type: ignore[attr-defined]
        narrowest = limits.max_exponent if waves is None and is_continuous(factors) else math.inf
        return _Lattice(factors=factors, count=count, waves=total, max_exponent=narrowest)
    if factors is None and size == 1:
        return _Rooted(roots=checks.on_device(np.ones((1,) * 5, complex)), waves=1)
    factors = without_repeats(factors)
    advice = "use Rays at both ends, PlaneWave or Scatterers, or MimoChannel"
    checks.within_limit("the elements under a factor", size, MAX_DENSE_POINTS, advice)
    values = stack_size(factors) * end.polarisations * size**2
    checks.within_limit("the values in the clusters' covariances", values, MAX_VALUES, advice)
    bare = end._replace(antennas=end.antennas._replace(coupling=None))
    roots = _roots(factors, bare, moments.quadrature(factors, bare.antennas, limits))
    return _Rooted(roots=roots, waves=size)


class KroneckerSource(Source):
    """Every wave at one end reaches every wave at the other, with an amplitude of its own.

    The noise holds each cluster's shifts for the lattices of the two ends and of its tones, and
    then the amplitudes.
    """

    receive: Side
    transmit: Side
    clusters: int = static()
    specular: bool = static()
    # The Doppler shifts of a `jakes` cluster in motion; 0 for any other.
    tones: int = static()

    def _layout(self, pair: Pair) -> tuple[int, ...]:
        """The shape of a cluster's amplitudes."""
        return *(end.polarisations for end in pair), self.receive.waves, self.transmit.waves

    def inputs(self, pair: Pair) -> int:
        amplitudes = max(self.tones, 1) * math.prod(self._layout(pair))
        return 0 if self.specular else self.clusters * (3 + amplitudes)

    def work(self, pair: Pair) -> tuple[int, int]:
        responses = sum(
            self.clusters * end.polarisations * side.waves * end.antennas.size
            for end, side in zip(pair, (self.receive, self.transmit), strict=True)
            if not isinstance(side, _Rooted)
        )
        if self.tones:
            each = self.clusters * (self.tones + math.prod(self._layout(pair)))
            return self.inputs(pair) + responses, each
        return self.inputs(pair), responses

    def _amplitudes(
        self, pair: Pair, group: Cluster, shifts: Shifts, white: Array, times: Array
    ) -> Complex[Array, "clusters time pol pol waves waves"]:
        layout = self._layout(pair)
        if self.specular:
            cycles = SPECULAR_DOPPLER * sum(speeds(pair)) * times if self.tones else jnp.zeros(1)
            values = phasor(cycles).reshape(1, -1, 1, 1, 1, 1)
            weights = checks.on_device(np.diag([1.0, -1.0]))
        else:
            values = white.reshape(self.clusters, max(self.tones, 1), -1)
            weights = safe_sqrt(group._polarisation_powers() / max(self.tones // 2, 1))
            if self.tones:
                values = product(self._tones(pair, shifts, times), values)
            values = values.reshape(self.clusters, -1, *layout)
        weights = weights * safe_sqrt(group.power)[:, None, None]
        return scaled(values, weights[:, None, : layout[0], : layout[1], None, None])

    def _tones(self, pair: Pair, shifts: Shifts, times: Array) -> Float[Array, "c time tones"]:
        """Waves from all round the horizon, with one coordinate of the lattice for each end.

        Opposite waves have opposite Doppler shifts, so each pair joins into a cosine and a sine.
        """
        pairs = self.tones // 2
        first, second = jax.vmap(lambda shift: lattice(pairs, shift))(shifts)
        headings = zip(speeds(pair), (first / 2, second), strict=False)
        hertz = jnp.tile(sum(speed * fast_cosine(turns) for speed, turns in headings), 2)
        lag = checks.on_device(np.repeat([0, 0.25], pairs))
        return unfused(lambda t, f: fast_cosine(t[:, None] * f[:, None] - lag), times, hertz)

    @compiled()
    def __call__(self, pair: Pair, group: Cluster, white: Array, times: Array, scale: Any) -> Gains:
        if self.specular:
            white = jnp.zeros(3 * self.clusters, white.dtype)
        shifts = white[: 3 * self.clusters].reshape(3, -1)
        amplitudes = self._amplitudes(pair, group, shifts[2], white[shifts.size :], times)
        placed = still(pair) if self.tones else pair
        left = self.receive(placed[0], shifts[0], times, scale)
        right = self.transmit(placed[1], shifts[1], times, scale)
        # The end that does not vary in time goes first.
        if right.shape[2] <= left.shape[2]:
            half = jnp.einsum("ctpqkl,cqtlj->cptkj", amplitudes, right)
            return jnp.einsum("cptki,cptkj->ctij", left, half)
        half = jnp.einsum("cptki,ctpqkl->cqtli", left, amplitudes)
        return jnp.einsum("cqtli,cqtlj->ctij", half, right)


def kronecker_source(
    group: Cluster, pair: Pair, squint: bool, waves: int | None, limits: Limits
) -> KroneckerSource:
    """The set-up of a stack of clusters with any factors."""
    placed = zip((group.receive, group.transmit), still(pair) if group.jakes else pair, strict=True)
    receive, transmit = (_side(factors, end, squint, waves, limits) for factors, end in placed)
    moves = any(end.velocity is not None for end in pair)
    return KroneckerSource(
        receive=receive,
        transmit=transmit,
        clusters=len(group.power),
        specular=group.specular,
        tones=-(-(waves or TONES) // 2) * 2 if group.jakes and moves else 0,
    )
