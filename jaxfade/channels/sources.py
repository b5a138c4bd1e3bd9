"""How each stack of like clusters turns white noise into path gains.

A cluster's matrix is the sum over polarisations of Ar^T W At, with A an end's responses to its
waves. An end that stands still needs only a square root of its covariance in place of waves.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxfade.channels import ends
from jaxfade.channels.ends import End, Limits, Quadrature
from jaxfade.channels.lattice import lattice, random_waves
from jaxfade.channels.profile import Cluster, is_near
from jaxfade.channels.rays import RAYS, Rays
from jaxfade.channels.tables import SPECULAR_DOPPLER
from jaxfade.core import checks
from jaxfade.core.linalg import hermitian_root
from jaxfade.core.model import MAX_DENSE_POINTS
from jaxfade.core.numerics import (
    compiled,
    complex_dtype,
    phasor,
    safe_sqrt,
    scaled,
    squared_magnitude,
)
from jaxfade.core.pytree import Pytree, static
from jaxfade.models.sphere import PlaneWave

MAX_VALUES = 2**28
LEAST_WAVES = 256
_WAVES_AN_ELEMENT = 16

Gains = Complex[Array, "clusters time nr nt"]
StackResponses = Complex[Array, "clusters pol time waves n"]


def _each(function: Any, factors: Any) -> Any:
    return jax.vmap(function, axis_size=ends.stack_size(factors))(factors)


class Side(Pytree):
    """One end of a stack of clusters. Where they all share it, the cluster axis has length 1."""

    waves: int = static()

    def __call__(self, end: End, white: Complex[Array, ""], times: Array, scale: Any) -> Array:
        raise NotImplementedError


class _Rooted(Side):
    roots: StackResponses

    def __call__(self, end: End, white: Array, times: Array, scale: Any) -> StackResponses:
        return self.roots


class _Spherical(Side):
    points: Any

    def __call__(self, end: End, white: Array, times: Array, scale: Any) -> StackResponses:
        return _each(lambda points: end.spherical(points, times, scale), self.points)


class _Lattice(Side):
    factors: Any
    count: int = static()

    def __call__(self, end: End, white: Array, times: Array, scale: Any) -> StackResponses:
        def respond(factor: Any) -> Array:
            directions, powers = random_waves(factor, self.count, white)
            fields = end.fields(directions) * safe_sqrt(powers)[:, None, None]
            return end.plane(directions, fields, times, scale)

        return _each(respond, self.factors)


@compiled("sized")
def _roots(factors: Any, end: End, sized: Quadrature | None) -> StackResponses:
    def root(factor: Any) -> Array:
        matrices = ends.moments(factor, end, jnp.zeros(1), jnp.ones(1), False, sized)
        if factor is None:
            return matrices[:, 0, :, :, 0, 0]
        return jax.vmap(hermitian_root)(matrices[:, 0, 0, :, 0, 0]).mT[:, None]

    if ends.stack_size(factors) == 1:
        return root(jax.tree.map(lambda values: values[0], factors))[None]
    return jax.lax.map(root, factors)


@compiled("count")
def _lattice_powers(factors: Any, count: int) -> Float[Array, "clusters waves"]:
    return _each(lambda f: random_waves(f, count, jnp.zeros((), complex_dtype()))[1], factors)


def _side(factors: Any, end: End, squint: bool, waves: int | None, limits: Limits) -> Side:
    factors, size = ends.without_repeats(factors), end.antennas.size
    if is_near(factors):
        return _Spherical(points=factors, waves=factors.positions.shape[-2])
    if squint or end.velocity is not None or isinstance(factors, PlaneWave):
        count = waves or max(LEAST_WAVES, _WAVES_AN_ELEMENT * size)
        total = _lattice_powers.eval_shape(factors, count).shape[1]  # type: ignore[attr-defined]
        return _Lattice(factors=factors, count=count, waves=total)
    advice = "use Rays, PlaneWave or Scatterers at that end, or MimoChannel"
    checks.within_limit("the elements under a factor", size, MAX_DENSE_POINTS, advice)
    values = ends.stack_size(factors) * end.polarisations * size**2
    checks.within_limit("the values in the clusters' covariances", values, MAX_VALUES, advice)
    bare = end._replace(antennas=end.antennas._replace(coupling=None))
    roots = _roots(factors, bare, ends.quadrature(factors, bare.antennas, limits))
    return _Rooted(roots=roots, waves=size)


def polarisation_powers(xpr: Float[Array, " clusters"]) -> Float[Array, "clusters 2 2"]:
    """The power from each polarisation to each, along the zenith and azimuth unit vectors."""
    return jnp.where(np.eye(2, dtype=bool), 1.0, 1 / xpr[:, None, None])


def speeds(pair: tuple[End, End]) -> list[Float[Array, ""]]:
    """The speed of each end that moves, in wavelengths a second."""
    return [safe_sqrt(end.velocity @ end.velocity) for end in pair if end.velocity is not None]


def still(pair: tuple[End, End]) -> tuple[End, End]:
    """Both ends at rest."""
    return pair[0]._replace(velocity=None), pair[1]._replace(velocity=None)


class Source(Pytree):
    """Draws the gains of one stack of clusters."""

    def inputs(self, pair: tuple[End, End]) -> int:
        """The complex normal numbers in one realisation."""
        raise NotImplementedError

    def work(self, pair: tuple[End, End]) -> tuple[int, int]:
        """About how many values a realisation holds: once, and again for each instant."""
        raise NotImplementedError

    def __call__(
        self, pair: tuple[End, End], group: Cluster, white: Array, times: Array, scale: Any
    ) -> Gains:
        """The gains at these times, with positions stretched by `scale`."""
        raise NotImplementedError


class KroneckerSource(Source):
    """Every wave at one end reaches every wave at the other, with an amplitude of its own.

    The noise holds a shift for each end's lattice, and then the amplitudes.
    """

    receive: Side
    transmit: Side
    clusters: int = static()
    specular: bool = static()
    # The Doppler shifts of a `jakes` cluster in motion; 0 for any other.
    tones: int = static()

    def _layout(self, pair: tuple[End, End]) -> tuple[int, ...]:
        polarisations = (end.polarisations for end in pair)
        waves = self.receive.waves, self.transmit.waves
        return max(self.tones, 1), self.clusters, *polarisations, *waves

    def inputs(self, pair: tuple[End, End]) -> int:
        return 0 if self.specular else 2 + math.prod(self._layout(pair))

    def work(self, pair: tuple[End, End]) -> tuple[int, int]:
        spans = sum(
            end.polarisations * side.waves * pair[k].antennas.size
            for k, (end, side) in enumerate(zip(pair, (self.receive, self.transmit), strict=True))
            if not isinstance(side, _Rooted)
        )
        if self.tones or all(end.velocity is None for end in pair):
            return self.inputs(pair) + self.clusters * spans, math.prod(self._layout(pair)[1:])
        return self.inputs(pair), self.clusters * spans

    def _amplitudes(
        self, pair: tuple[End, End], group: Cluster, white: Array, times: Array
    ) -> Complex[Array, "time clusters pol pol waves waves"]:
        layout = self._layout(pair)
        used = (slice(None), slice(layout[2]), slice(layout[3]), None, None)
        deviations = safe_sqrt(group.power)[:, None, None]
        if self.specular:
            values = (deviations * checks.on_device(np.diag([1.0, -1.0])))[used][None] + 0j
            if not self.tones:
                return values
            turns = phasor(SPECULAR_DOPPLER * sum(speeds(pair)) * times)
            return values * turns.reshape(-1, 1, 1, 1, 1, 1)
        deviations *= safe_sqrt(polarisation_powers(group.xpr) / layout[0])
        values = white[2:].reshape(layout)
        if self.tones:
            headings = zip(speeds(pair), lattice(self.tones, white[0]), strict=False)
            shifts = sum(speed * phasor(turns).real for speed, turns in headings)
            values = jnp.tensordot(phasor(times[:, None] * shifts), values, 1)
        return scaled(values, deviations[used])

    def __call__(
        self, pair: tuple[End, End], group: Cluster, white: Array, times: Array, scale: Any
    ) -> Gains:
        if self.specular:
            white = jnp.zeros(2, white.dtype)
        amplitudes = self._amplitudes(pair, group, white, times)
        placed = still(pair) if self.tones else pair
        left = self.receive(placed[0], white[0], times, scale)
        right = self.transmit(placed[1], white[1], times, scale)
        # The end that does not vary in time goes first.
        if right.shape[2] <= left.shape[2]:
            half = jnp.einsum("tcpqkl,cqtlj->cptkj", amplitudes, right)
            return jnp.einsum("cptki,cptkj->ctij", left, half)
        half = jnp.einsum("cptki,tcpqkl->cqtli", left, amplitudes)
        return jnp.einsum("cqtli,cqtlj->ctij", half, right)


class RayTable(Pytree):
    """The 400 directions that each cluster's rays can take at one end, and the fields there."""

    directions: Float[Array, "clusters 400 3"]
    fields: Float[Array, "clusters 400 kinds pol"]


@compiled()
def _ray_table(rays: Rays, end: End) -> RayTable:
    directions = jax.vmap(Rays._directions)(rays)
    return RayTable(directions=directions, fields=end.fields(directions))


def _ranks(values: Float[Array, "*lists n"]) -> Int[Array, "*lists n"]:
    """Each value's place in sorted order. For 20 values, comparing all pairs beats sorting."""
    own, other = values[..., None, :], values[..., :, None]
    earlier = np.tri(values.shape[-1], k=-1, dtype=bool).T
    return jnp.sum((other < own) | ((other == own) & earlier), axis=-2, dtype=jnp.int32)


class RaySource(Source):
    """20 rays a cluster, as in steps 8 to 11 of 3GPP TR 38.901, section 7.5.

    For each cluster the noise holds 4 x 20 numbers whose phases are the rays', and 30 whose real
    and imaginary parts are ranked to shuffle three of the four lists of angles. None of that
    depends on the arrays, so a key gives the same rays to any antennas.
    """

    receive: RayTable
    transmit: RayTable

    def inputs(self, pair: tuple[End, End]) -> int:
        return len(self.receive.directions) * (4 * RAYS + 3 * RAYS // 2)

    def work(self, pair: tuple[End, End]) -> tuple[int, int]:
        rays = len(self.receive.directions) * RAYS
        spans = [rays * end.polarisations * end.antennas.size for end in pair]
        return sum(spans), min(spans)

    def __call__(
        self, pair: tuple[End, End], group: Cluster, white: Array, times: Array, scale: Any
    ) -> Gains:
        count = len(group.power)
        phases, order = jnp.split(white.reshape(count, -1), [4 * RAYS], axis=1)
        ranks = _ranks(jnp.concatenate([order.real, order.imag], axis=1).reshape(count, 3, RAYS))
        rows = (
            RAYS * ranks[:, 0] + np.arange(RAYS, dtype=np.int32),
            RAYS * ranks[:, 1] + ranks[:, 2],
        )
        first = RAYS**2 * np.arange(count, dtype=np.int32)[:, None]
        responses, turns = [], jnp.ones((1, 1, 1))
        for end, table, chosen in zip(pair, (self.receive, self.transmit), rows, strict=True):
            directions, fields = (
                values.reshape(-1, *values.shape[2:])[(first + chosen).ravel()]
                for values in (table.directions, table.fields)
            )
            steering = end.steering(directions, fields, scale)
            responses.append(steering.reshape(len(steering), count, RAYS, -1))
            if end.velocity is not None:
                turns = turns * end.doppler(directions, times).reshape(-1, count, RAYS)
        left, right = responses
        deviations = (
            safe_sqrt(polarisation_powers(group.xpr)) * safe_sqrt(group.power / RAYS)[:, None, None]
        )
        matrices = scaled(_unit(phases).reshape(count, 2, 2, RAYS), deviations[..., None])
        matrices = matrices[:, : len(left), : len(right)]
        return jnp.einsum("tcm,pcmi,cpqm,qcmj->ctij", turns, left, matrices, right)


def _unit(values: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """values / |values|, and 1 for 0."""
    values = jnp.where(squared_magnitude(values) == 0, 1, values)
    return scaled(values, jax.lax.rsqrt(squared_magnitude(values)))


def source_of(
    group: Cluster, pair: tuple[End, End], squint: bool, waves: int | None, limits: Limits
) -> Source:
    """The set-up of one stack of clusters."""
    factors = group.receive, group.transmit
    if all(isinstance(factor, Rays) for factor in factors) and not group.jakes:
        receive, transmit = map(_ray_table, factors, still(pair))
        return RaySource(receive=receive, transmit=transmit)
    moves = any(end.velocity is not None for end in pair)
    placed = zip(factors, still(pair) if group.jakes else pair, strict=True)
    sides = [_side(factor, end, squint, waves, limits) for factor, end in placed]
    return KroneckerSource(
        receive=sides[0],
        transmit=sides[1],
        clusters=len(group.power),
        specular=group.specular,
        tones=(waves or LEAST_WAVES) if group.jakes and moves else 0,
    )
