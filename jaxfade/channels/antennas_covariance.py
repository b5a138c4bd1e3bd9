"""The covariance at the ports of `Antennas`, for unpolarised waves.

Elements other than dipoles share one pattern, so g_i . g_j is its gain times the cosine between
their slants, and one scalar integral serves them all. Unlike dipoles need the vectors.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxfade.channels import elements
from jaxfade.channels.elements import Dipole
from jaxfade.channels.kernels import summed
from jaxfade.channels.lattice import listed
from jaxfade.channels.near_field import Scatterers
from jaxfade.core import checks
from jaxfade.core.model import Model, PairLags, pair_lags, rounded_reach
from jaxfade.core.numerics import (
    adjoint,
    compiled,
    epsilon,
    nan_unless,
    normalised,
    phasor,
    safe_sqrt,
    scaled,
)
from jaxfade.core.pytree import static
from jaxfade.models.factor import Factor, check_factor, resolution
from jaxfade.models.integrated import DEFAULT_MAX_CONCENTRATION
from jaxfade.models.mixture import Mixture
from jaxfade.models.patterns import CosinePattern, Tr38901Pattern
from jaxfade.models.quadrature import MAX_WAVES, Rule, SphereRule, gauss_legendre

if TYPE_CHECKING:
    from jaxfade.channels.antennas import Antennas

_BLOCK_VALUES = 2**19
# Past this many positions, a phase for each distinct lag costs less than a product for each pair.
_MANY_POSITIONS = 128
# Nodes that a pattern's kinks need, round the sphere and in each panel of the horizon.
_KINK_DEGREE, _KINK_RING_ORDER = 160, 512


class Nodes(NamedTuple):
    """Gauss nodes in the angle from a pole, in two hemispheres, and equal steps round it.

    With the pole on a pattern's own axis, the edge of a cosine pattern falls between the two.
    """

    degree: int
    ring_order: int
    reach: float
    max_concentration: float
    max_exponent: float

    @classmethod
    def sized_for(
        cls, pattern: Any, exponent: float, sharpest: float, covers: bool, reach: float
    ) -> Self:
        tolerance = max(10 * epsilon(), 1e-12)
        rule = SphereRule.sized_for(reach, reach, sharpest + exponent, tolerance, covers)
        degree, ring_order = 2 * rule.rows, rule.ring_order
        if not isinstance(pattern, Dipole):
            degree = max(degree, _KINK_DEGREE * covers)
            ring_order = max(ring_order, _KINK_RING_ORDER)
        advice = "use a smaller array, a shorter track or broader clusters"
        checks.within_limit("the quadrature's waves", degree**2, MAX_WAVES, advice)
        return cls(degree, ring_order, reach, sharpest, exponent)

    def rule(self, antennas: "Antennas") -> Rule:
        """In the global frame, with its pole on the pattern's axis."""
        pattern, pole = antennas.pattern, jnp.array([0.0, 0.0, 1.0])
        if isinstance(pattern, CosinePattern):
            pole = pattern.boresight
        elif isinstance(pattern, Tr38901Pattern):
            pole = jnp.cross(pattern.boresight, jnp.cross(pattern.up, pattern.boresight))
        pole = antennas._turned(normalised(pole))
        nodes, weights = gauss_legendre(math.ceil(0.4 * self.degree) + 6)
        zenith = np.concatenate([nodes, 1 + nodes])[:, None] * np.pi / 2
        areas = np.tile(weights, 2)[:, None] * np.sin(zenith)
        azimuth = (np.arange(self.degree) + 0.5) * 2 * np.pi / self.degree
        sine, cosine, across, along = map(
            checks.on_device, (np.sin(zenith), np.cos(zenith), np.sin(azimuth), np.cos(azimuth))
        )
        upright = jnp.stack(jnp.broadcast_arrays(sine * along, sine * across, cosine), axis=-1)
        # This mirror takes z to the pole or to its opposite, which has the same nodes.
        mirror = normalised(pole.at[2].add(jnp.where(pole[2] < 0, -1.0, 1.0)))
        directions = upright - 2 * (upright @ mirror)[..., None] * mirror
        rule = Rule(directions, checks.on_device(areas), self.max_concentration, self.ring_order)
        return rule._replace(arcs=_edge_arcs(pole)) if isinstance(pattern, CosinePattern) else rule


class AntennaPairs(PairLags):
    """The pairs of an array's positions in its own frame, and the elements that sit there."""

    antennas: "Antennas"
    nodes: Nodes | None = static()

    @property
    def size(self) -> int:
        return self.antennas.size

    def matrix(self, model: Model) -> Complex[Array, "n n"]:
        matrix: Any = sum(share * self._uncoupled(part) for share, part in _parts(model))
        coupling = self.antennas.coupling
        return matrix if coupling is None else coupling @ matrix @ adjoint(coupling)

    def _uncoupled(self, model: Any) -> Complex[Array, "n n"]:
        antennas = self.antennas
        if isinstance(model, Scatterers):
            columns = _responses(antennas, model)
            return (columns * jnp.repeat(model._shares(), _width(antennas))) @ adjoint(columns)
        if self.nodes is None:
            matrix = model._matrix(self._replace(lags=antennas._turned(self.lags)))
        else:
            matrix = self._integrated(model, self.nodes)
        if isinstance(antennas.pattern, Dipole):
            return matrix
        slants, copies = antennas._kind_slants()[antennas._kinds], antennas._layout[0]
        return scaled(jnp.tile(matrix, (copies, copies)), jnp.cos(slants[:, None] - slants))

    def _integrated(self, factor: Factor, nodes: Nodes) -> Complex[Array, "rows rows"]:
        """The integral over the elements if they are dipoles, and else over the positions."""
        local = self.antennas._replace(rotation=None)
        rule = nodes.rule(self.antennas)
        directions, powers = listed(factor._waves(rule), rule)
        directions = self.antennas._unturned(directions)
        pattern: Any = local.pattern
        if isinstance(pattern, Dipole) and math.prod(local._layout) > 1:
            vectors: Any = local._vectors
        else:
            # The gain joins the power, which spares a square root and its gradient.
            gain = jnp.sum(local._vectors(directions)[:, 0] ** 2, axis=-1)
            powers *= gain if isinstance(pattern, Dipole) else pattern._gain(directions)
            vectors, local = None, local._replace(pattern=None, slants=None)
        if self.index is not None and len(self.points) > _MANY_POSITIONS and local._layout[1] == 1:
            matrix = self._by_lag(vectors, directions, powers)
        else:
            matrix = _by_element(local, vectors, directions, powers)
        covered = jnp.max(jnp.sum(self.lags**2, axis=-1)) <= nodes.reach**2 * (1 + 1e-5)
        if isinstance(pattern, CosinePattern):
            covered &= pattern.exponent <= nodes.max_exponent
        return nan_unless(covered, matrix)

    def _by_lag(self, vectors: Any, directions: Array, powers: Array) -> Complex[Array, "n n"]:
        def table(directions: Array, powers: Array) -> Complex[Array, "kinds kinds lags"]:
            weights = powers[None, None]
            if vectors is not None:
                weights *= jnp.einsum("wgc,whc->ghw", *[vectors(directions)] * 2)
            return (weights + 0j) @ phasor(directions @ self.lags.T)

        blocks = summed(table, directions, powers, _BLOCK_VALUES // len(self.lags))[
            :, :, self.index
        ]
        return blocks.transpose(0, 2, 1, 3).reshape(len(blocks) * len(self.index), -1)


def antenna_pairs(antennas: "Antennas", model: Model) -> tuple[AntennaPairs, float | None]:
    """What `pair_lags` gives for bare positions."""
    factors = check_waves(antennas, model)
    pairs, longest_lag = pair_lags(antennas._precise_positions(), model)
    nodes = None
    if factors and antennas.pattern is not None:
        reach = antennas.max_lag if longest_lag is None else rounded_reach(longest_lag)
        pattern, asked = antennas.pattern, antennas.max_concentration
        nodes = Nodes.sized_for(
            pattern,
            antennas._max_exponent if isinstance(pattern, CosinePattern) else pattern._sharpness(),
            max(resolution(part, asked, DEFAULT_MAX_CONCENTRATION) for part in factors),
            any(part._covers_sphere for part in factors),
            reach,
        )
    return AntennaPairs(**vars(pairs), antennas=antennas, nodes=nodes), longest_lag


def check_waves(antennas: "Antennas", model: Model) -> list[Any]:
    """Refuse a model that gives no directions, and list its plane-wave parts."""
    if model._is_stationary:
        check_factor("the model of Antennas", model)
        return [model]
    if isinstance(model, Mixture):
        return [factor for part in model.components for factor in check_waves(antennas, part)]
    known = checks.snapshot(antennas._replace(coupling=None))
    model._check_places(_places(antennas) if known is None else checks.eagerly(_places, known))
    return []


@compiled()
def _places(antennas: "Antennas") -> Float[Array, "n 3"]:
    return antennas._places()


def _parts(model: Any) -> list[tuple[Any, Model]]:
    """A model as shares of factors and of `Scatterers`."""
    if model._is_stationary or not isinstance(model, Mixture):
        return [(1.0, model)]
    pairs = zip(model._shares(), model.components, strict=True)
    return [(share * inner, part) for share, member in pairs for inner, part in _parts(member)]


def kink_error(pattern: Any) -> float:
    """About how far a pattern's kinks keep the quadrature from the integral, by measurement."""
    exponent = checks.peek(pattern.exponent) if isinstance(pattern, CosinePattern) else None
    if exponent is not None and 0 < exponent < 1:
        return 1e-4
    return 1e-5 if isinstance(pattern, Tr38901Pattern) else 0.0


def _edge_arcs(boresight: Float[Array, "3"]) -> Any:
    """The horizon, cut where it crosses the edge of a cosine pattern."""
    x, y, _ = boresight
    azimuth = jnp.arctan2(y, jnp.where(x**2 + y**2 < 1e-12, 1.0, x))
    edge = (azimuth + jnp.pi / 2) % jnp.pi
    return jnp.stack([-jnp.pi, edge - jnp.pi, edge, jnp.pi])


def _by_element(
    local: "Antennas", vectors: Any, directions: Array, powers: Array
) -> Complex[Array, "n n"]:
    places = local._places()
    places -= jnp.mean(places, axis=0)

    def gram(directions: Array, powers: Array) -> Complex[Array, "n n"]:
        columns = phasor(places @ directions.T)[..., None]
        if vectors is not None:
            columns = scaled(columns, vectors(directions).swapaxes(0, 1)[local._kinds])
        weighted = scaled(columns, powers[:, None])
        return weighted.reshape(len(places), -1) @ adjoint(columns.reshape(len(places), -1))

    return summed(gram, directions, powers, _BLOCK_VALUES // min(len(places), 512))


def _width(antennas: "Antennas") -> int:
    """How many independent polarisations of one point the elements tell apart."""
    return 3 if isinstance(antennas.pattern, Dipole) else 1 if antennas.slants is None else 2


def _responses(antennas: "Antennas", points: Scatterers) -> Complex[Array, "n columns"]:
    """The uncoupled response to each polarisation of each point, at unit power."""
    places = antennas._places()
    bearings = points._bearings(places)
    if isinstance(antennas.pattern, Dipole):
        fields = antennas._own_vectors(bearings)
    else:
        slants = antennas._kind_slants()[antennas._kinds]
        fields = elements.slanted(antennas.pattern, slants, antennas._unturned(bearings))
    responses = scaled(points._steering(places)[..., None], fields[..., : _width(antennas)])
    return responses.swapaxes(0, 1).reshape(len(places), -1)


@compiled()
def point_columns(antennas: "Antennas", points: Scatterers) -> Complex[Array, "n columns"]:
    """A with covariance A A^H at the ports."""
    amplitudes = jnp.repeat(safe_sqrt(points._shares()), _width(antennas))
    columns = scaled(_responses(antennas, points), amplitudes)
    return columns if antennas.coupling is None else antennas.coupling @ columns
