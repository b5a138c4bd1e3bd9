"""Clusters of 20 rays, drawn as in steps 8 to 11 of 3GPP TR 38.901, section 7.5."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxfade.channels.ends import End, Pair, still
from jaxfade.channels.kernels import product
from jaxfade.channels.profile import Cluster
from jaxfade.channels.rays import RAYS, Rays
from jaxfade.channels.sources import Gains, Source
from jaxfade.core.numerics import compiled, safe_sqrt, scaled, squared_magnitude, unfused
from jaxfade.core.pytree import Pytree

# With up to this many elements an instant, it pays to form each ray's whole matrix first.
_ELEMENTS_AN_INSTANT = 4


class RayTable(Pytree):
    """The 400 directions that each cluster's rays can take at one end, and the fields there."""

    directions: Float[Array, "clusters*400 3"]
    fields: Float[Array, "clusters*400 kinds pol"]


@compiled()
def _ray_table(rays: Rays, end: End) -> RayTable:
    directions = jax.vmap(Rays._directions)(rays).reshape(-1, 3)
    return RayTable(directions=directions, fields=end.fields(directions))


def _ranks(values: Float[Array, "*lists n"]) -> Int[Array, "*lists n"]:
    """Each value's place in sorted order. For 20 values, comparing all pairs beats sorting."""
    own, other = values[..., None, :], values[..., :, None]
    earlier = np.tri(values.shape[-1], k=-1, dtype=bool).T
    return jnp.sum((other < own) | ((other == own) & earlier), axis=-2, dtype=jnp.int32)


def _coupling(white: Complex[Array, "clusters 30"]) -> list[Int[Array, " clusters*20"]]:
    """The rays' rows in each end's table. The receive azimuths stay in order."""
    ranks = _ranks(jnp.concatenate([white.real, white.imag], axis=1).reshape(-1, 3, RAYS))
    first = RAYS**2 * np.arange(len(white), dtype=np.int32)[:, None]
    pairs = (ranks[:, 0], np.arange(RAYS, dtype=np.int32)), (ranks[:, 1], ranks[:, 2])
    return [jnp.ravel(first + RAYS * zenith + azimuth) for zenith, azimuth in pairs]


def _unit(values: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """values / |values|, and 1 for 0."""
    values = jnp.where(squared_magnitude(values) == 0, 1, values)
    return scaled(values, jax.lax.rsqrt(squared_magnitude(values)))


@jax.jit
def _outer_sum(
    first: Complex[Array, "pol m clusters rays"], second: Complex[Array, "pol n clusters rays"]
) -> Complex[Array, "m n clusters rays"]:
    # With the rays on the last axis, this is vectorised however few the elements.
    return jnp.asarray(sum(one[:, None] * other for one, other in zip(first, second, strict=True)))


def _sum_of_rays(
    turns: Complex[Array, "clusters time rays"],
    left: Complex[Array, "pol clusters rays nr"],
    matrices: Complex[Array, "pol pol clusters rays"],
    right: Complex[Array, "pol clusters rays nt"],
) -> Gains:
    (count, instants, _), rows, columns = turns.shape, left.shape[-1], right.shape[-1]
    if rows > columns:
        return _sum_of_rays(turns, right, matrices.swapaxes(0, 1), left).mT
    sent = unfused(_outer_sum, matrices, jnp.moveaxis(left, -1, 1))
    if columns <= _ELEMENTS_AN_INSTANT * instants:
        each = unfused(_outer_sum, sent, jnp.moveaxis(right, -1, 1))
        gains = product(turns, each.reshape(-1, count, RAYS).transpose(1, 2, 0))
    else:
        moving = unfused(jnp.multiply, turns[:, :, None, None], sent.transpose(2, 1, 0, 3)[:, None])
        waves = right.swapaxes(0, 1).reshape(count, -1, columns)
        gains = product(moving.reshape(count, instants * rows, -1), waves)
    return gains.reshape(count, instants, rows, columns)


class RaySource(Source):
    """Rays of equal amplitude, with random phases and a random pairing of their angles.

    For each cluster the noise holds 4 x 20 numbers whose phases are the rays', and 30 whose real
    and imaginary parts are ranked to shuffle three of the four lists of angles. None of that
    depends on the arrays, so a key gives the same rays to any antennas.
    """

    receive: RayTable
    transmit: RayTable

    @property
    def _rays(self) -> int:
        return len(self.receive.directions) // RAYS

    def inputs(self, pair: Pair) -> int:
        return self._rays * 11 // 2

    def work(self, pair: Pair) -> tuple[int, int]:
        responses = [self._rays * end.polarisations * end.antennas.size for end in pair]
        return sum(responses) + self.inputs(pair), _ELEMENTS_AN_INSTANT * min(responses)

    @compiled()
    def __call__(self, pair: Pair, group: Cluster, white: Array, times: Array, scale: Any) -> Gains:
        count = len(group.power)
        phases, order = jnp.split(white.reshape(count, -1), [4 * RAYS], axis=1)
        responses, turns = [], jnp.ones((1, count, RAYS))
        tables = self.receive, self.transmit
        for end, table, rows in zip(pair, tables, _coupling(order), strict=True):
            directions = table.directions[rows]
            steering = end.steering(directions, table.fields[rows], scale)
            responses.append(steering.reshape(len(steering), count, RAYS, -1))
            if end.velocity is not None:
                turns = turns * end.doppler(directions, times).reshape(-1, count, RAYS)
        left, right = responses
        weights = safe_sqrt(group._polarisation_powers() * group.power[:, None, None] / RAYS)
        matrices = scaled(_unit(phases).reshape(count, 2, 2, RAYS), weights[..., None])
        used = jnp.moveaxis(matrices, 0, 2)[: len(left), : len(right)]
        return _sum_of_rays(turns.swapaxes(0, 1), left, used, right)


def has_rays(group: Cluster) -> bool:
    """Whether these clusters are drawn as rays."""
    return isinstance(group.receive, Rays) and isinstance(group.transmit, Rays) and not group.jakes


def ray_source(group: Cluster, pair: Pair) -> RaySource:
    """The set-up of a stack of clusters with `Rays` at both ends."""
    receive, transmit = map(_ray_table, (group.receive, group.transmit), still(pair))
    return RaySource(receive=receive, transmit=transmit)
