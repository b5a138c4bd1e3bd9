"""A link in wavelengths and cycles, as its draws and its moments need it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxfade.channels import arguments
from jaxfade.channels.ends import ENDS, End, Pair
from jaxfade.channels.lattice import is_continuous
from jaxfade.channels.profile import Cluster, Profile
from jaxfade.core.grid import SPEED_OF_LIGHT
from jaxfade.core.numerics import compiled, nan_unless, phasor
from jaxfade.core.pytree import Pytree, is_concrete


class Scene(Pytree):
    """A link in the direction in which it is drawn, with NaN powers if anything is out of range."""

    pair: Pair
    groups: tuple[Cluster, ...]
    times: Float[Array, " time"]
    frequencies: Float[Array, " frequency"]
    # 1 + f / carrier, under beam squint.
    scales: Float[Array, " frequency"] | None
    # exp(-2 pi i f delay).
    turns: Complex[Array, "frequency clusters"]

    @property
    def moves(self) -> bool:
        return any(end.velocity is not None for end in self.pair)

    @property
    def delays(self) -> Float[Array, " clusters"]:
        return jnp.concatenate([group.delay for group in self.groups])


@compiled("squint")
def _in_wavelengths(
    profile: Profile, axes: Any, carrier: Any, velocities: Any, farthest: Array, squint: bool
) -> tuple[Any, ...]:
    (times, elapsed, frequencies), most = axes, arguments.max_cycles() * (1 + 1e-6)
    times = jnp.zeros(1) if times is None else times + elapsed[1] + elapsed[0]
    frequencies = jnp.zeros(1) if frequencies is None else frequencies
    widest, valid = jnp.max(abs(frequencies)), farthest <= most
    if carrier is None:
        carrier = arguments.LEAST_CARRIER
    else:
        valid &= (carrier >= arguments.LEAST_CARRIER) & (widest <= carrier / 2)
    velocities = jax.tree.map(lambda velocity: velocity * (carrier / SPEED_OF_LIGHT), velocities)
    for velocity in jax.tree.leaves(velocities):
        valid &= jnp.linalg.norm(velocity) * jnp.max(abs(times)) <= most
    groups = profile._normalised()
    delays = jnp.concatenate([group.delay for group in groups])
    valid &= jnp.all(widest * delays <= most)
    weights = [(nan_unless(valid, group.power), group.delay) for group in groups]
    scales = 1 + frequencies / carrier if squint else None
    return weights, velocities, times, frequencies, scales, phasor(-frequencies[:, None] * delays)


def _simplified(factors: Any, end: End, group: Cluster) -> Any:
    """None for a valid factor that one plain element at rest cannot tell from any other."""
    lone = end.antennas.size == 1 and end.antennas._is_plain
    at_rest = group.jakes or end.velocity is None
    return None if lone and at_rest and is_continuous(factors) and is_concrete(factors) else factors


def scene_of(link: Any) -> Scene:
    """A `Channel`'s scene. Its arrays and factors stay concrete if they are."""
    arrays = link.receive, link.transmit
    places = [antennas.positions for antennas in arrays]
    xp: Any = np if is_concrete(places) else jnp
    # Without the factors and the arrays, many links share this program.
    bare = tuple(group._replace(receive=None, transmit=None) for group in link.profile.groups)
    weights, velocities, times, frequencies, scales, turns = _in_wavelengths(
        Profile._of_groups(bare),
        (link.times, link.elapsed, link.frequencies),
        link.carrier,
        (link.receive_velocity, link.transmit_velocity),
        xp.maximum(*(abs(xp.asarray(each)).max() for each in places)),
        link.squint,
    )
    receive, transmit = (
        End(antennas=antennas, velocity=velocity)
        for antennas, velocity in zip(arrays, velocities, strict=True)
    )
    pair = (transmit, receive) if link.profile.swapped else (receive, transmit)

    def placed(group: Cluster, power: Array, delay: Array) -> Cluster:
        ends = zip(() if link.squint else ENDS, pair, strict=False)
        factors = {name: _simplified(getattr(group, name), end, group) for name, end in ends}
        return group._replace(power=power, delay=delay, **factors)

    groups = zip(link.profile.groups, weights, strict=True)
    return Scene(
        pair=pair,
        groups=tuple(placed(group, *both) for group, both in groups),
        times=times,
        frequencies=frequencies,
        scales=scales,
        turns=turns,
    )
