"""Positive quadrature rules over directions, and how fine they must be."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from jaxfade.core import checks
from jaxfade.core.wave_sum import Wavenumbers

MAX_WAVES = 2**24
# Nodes that resolve the density alone, on either side of a horizontal cluster's peak.
RING_ORDER = 32


class Rule(NamedTuple):
    """Where a factor is asked for its power.

    Attributes:
        directions: Nodes on the sphere, for factors with a density there.
        areas: Their weights, which broadcast against the nodes.
        max_concentration: The narrowest cluster that the nodes resolve.
        ring_order: Gauss nodes in each panel of the horizon, for 2-D factors.
        arcs: Azimuths from -pi to pi that no panel may straddle.
    """

    directions: Float[Array, "*nodes 3"]
    areas: Float[Array, "..."]
    max_concentration: float
    ring_order: int
    arcs: Float[np.ndarray, " edges"] | None = None


class Waves(NamedTuple):
    """A factor's power on a rule, summing to 1.

    Attributes:
        sphere: The power at each of the rule's nodes, or None if there is none.
        directions: Further waves, whose directions the factor chooses.
        powers: Their powers.
        anchors: For each of those, a direction well inside the same arc of the rule.
    """

    sphere: Float[Array, "*nodes"] | None
    directions: Float[Array, "waves 3"]
    powers: Float[Array, " waves"]
    anchors: Float[Array, "waves 3"]


def on_sphere(powers: Float[Array, "*nodes"]) -> Waves:
    """Waves on the rule's own nodes only."""
    return Waves(powers, jnp.zeros((0, 3)), jnp.zeros(0), jnp.zeros((0, 3)))


@functools.lru_cache(maxsize=64)
def gauss_legendre(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = scipy.special.roots_legendre(order)
    return (nodes + 1) / 2, weights / 2


def wave_degree(lag: float, tolerance: float) -> int:
    """The angular harmonic past which a plane wave over `lag` wavelengths is negligible."""
    phase = 2 * math.pi * lag
    orders = math.ceil(phase) + np.arange(40 + int(15 * phase ** (1 / 3)))
    return int(orders[np.argmax(np.abs(scipy.special.jv(orders, phase)) < tolerance / 8)])


def cluster_degree(concentration: float, tolerance: float) -> int:
    """The angular harmonic past which a cluster's density is negligible."""
    if concentration == 0:
        return 0
    exponent = math.log(8 / tolerance)
    return math.ceil(math.sqrt(2 * concentration * exponent) + exponent / 3)


class SphereRule(NamedTuple):
    """Gauss-Legendre nodes in u_x, each with equally spaced nodes round its circle in (u_y, u_z).

    It integrates a density times a plane wave for lags up to `reach` wavelengths long whose part
    across the x axis is up to `reach_across` long.
    """

    rows: int
    columns: int
    ring_order: int
    max_concentration: float

    @classmethod
    def sized_for(
        cls,
        reach: float,
        reach_across: float,
        max_concentration: float,
        tolerance: float,
        covers_sphere: bool,
    ) -> "SphereRule":
        advice = "use shorter lags, broader clusters or PlaneWaveSeries"
        checks.within_limit("the wavelengths across the lags", reach, 2**11, advice)
        density = cluster_degree(max_concentration, tolerance)
        rows, columns = (
            2 * ((wave_degree(lag, tolerance) + density + 3) // 4) if covers_sphere else 2
            for lag in (reach, reach_across)
        )
        checks.within_limit("the quadrature's waves", rows * columns, MAX_WAVES, advice)
        ring = RING_ORDER + (wave_degree(reach * math.pi / 2, tolerance) + density) // 2
        return cls(rows, columns, ring, max_concentration)

    def _upgoing(self) -> Float[np.ndarray, "3 rows columns"]:
        x = 2 * gauss_legendre(self.rows)[0][self.rows // 2 :, None] - 1
        angle = np.pi * (np.arange(self.columns // 2) + 0.5) / self.columns
        x, angle = np.concatenate([x, -x]), np.concatenate([angle, -angle])
        radius = np.sqrt(1 - x**2)
        return np.stack(np.broadcast_arrays(x, radius * np.sin(angle), radius * np.cos(angle)))

    def wavenumbers(self) -> Wavenumbers:
        x, y, z = map(jnp.asarray, self._upgoing())
        return Wavenumbers(x=x[:, 0], y=y, z=z, mirrored=True)

    def rule(self) -> Rule:
        """Nodes of shape (2, rows, columns): upgoing, then downgoing."""
        up = jnp.asarray(np.moveaxis(self._upgoing(), 0, -1))
        directions = jnp.stack([up, up * jnp.array([1.0, 1.0, -1.0])])
        areas = jnp.asarray(np.tile(gauss_legendre(self.rows)[1][self.rows // 2 :], 2)[:, None])
        return Rule(directions, areas, self.max_concentration, self.ring_order)

    def blocks(self, waves: Waves) -> list[tuple[Wavenumbers, Float[Array, "2 rows columns"]]]:
        """The waves as rows of pairs, with their upgoing and downgoing powers."""
        blocks = []
        if waves.sphere is not None:
            blocks.append((self.wavenumbers(), waves.sphere))
        if waves.powers.size:
            x, y, z = waves.directions.T
            powers = jnp.stack([waves.powers, jnp.zeros_like(waves.powers)])[:, :, None]
            blocks.append((Wavenumbers(x=x, y=y[:, None], z=z[:, None], mirrored=False), powers))
        return blocks
