"""From the clusters' gains to a response, a set of paths or taps."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Inexact

from jaxfade.channels import arguments
from jaxfade.channels.ends import BLOCK_VALUES, coupled
from jaxfade.channels.kernels import product
from jaxfade.channels.ray_source import has_rays, ray_source
from jaxfade.channels.scene import Scene
from jaxfade.channels.sources import MAX_VALUES, Source, kronecker_source
from jaxfade.core import checks
from jaxfade.core.numerics import compiled, map_in_blocks
from jaxfade.core.plan import Plan
from jaxfade.core.pytree import static
from jaxfade.core.stream import Stream


class ChannelPlan(Plan):
    """Draws (time, output, Nr, Nt), where an output is a weighted sum of the clusters."""

    scene: Scene
    sources: tuple[Source, ...]
    # The weights; or, as integers, the one cluster that each output is.
    mixing: Inexact[Array, "outputs clusters"] | Array
    swapped: bool = static()
    output_shape: tuple[int, ...] = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.output_shape

    def _work(self) -> tuple[int, int]:
        """The values that a realisation holds at one scale: once, and for each instant."""
        scene = self.scene
        once, each = np.sum([source.work(scene.pair) for source in self.sources], axis=0).tolist()
        clusters = sum(len(group.power) for group in scene.groups)
        return once, each + clusters * math.prod(end.antennas.size for end in scene.pair)

    @property
    def _instants(self) -> int:
        """How many times are worked on at once."""
        most = len(self.scene.times) if self.scene.moves else 1
        return min(max(BLOCK_VALUES // self._work()[1], 1), most)

    @property
    def _held(self) -> int:
        once, each = self._work()
        return once + each * self._instants

    @property
    def _scales_at_once(self) -> int:
        scales = self.scene.scales
        return 1 if scales is None else min(max(BLOCK_VALUES // self._held, 1), len(scales))

    @property
    def work(self) -> int:
        return max(math.prod(self.shape), self._held * self._scales_at_once)

    @property
    def least_chunk(self) -> int:
        tables = sum(values.size for values in jax.tree.leaves(self.sources))
        # Where most of the work is in small steps before the output, threads need a few draws.
        few = min(BLOCK_VALUES // 4 // self.work, 8) if self.work > 4 * math.prod(self.shape) else 1
        return min(max(tables // (4 * self.work), few, 1), 64)

    def draw(self, stream: Stream) -> Complex[Array, "batch *shape"]:
        noises = [
            stream.branch(number).normal(count) if count else jnp.zeros((stream.batch, 0)) + 0j
            for number, count in enumerate(s.inputs(self.scene.pair) for s in self.sources)
        ]
        return jax.vmap(self.realisation)(noises)

    @compiled()
    def realisation(self, noises: list[Array]) -> Complex[Array, "*shape"]:
        """What this noise gives, with one vector for each source."""
        times = self.scene.times if self.scene.moves else self.scene.times[:1]
        values = map_in_blocks(functools.partial(self._outputs, noises), times, self._instants)
        shape = (len(self.scene.times), *values.shape[1:])
        return jnp.broadcast_to(values, shape).reshape(self.shape)

    def _gains(self, noises: list[Array], times: Array, scale: Any) -> Array:
        """Each cluster's matrix between the ports, of shape (clusters, time, Nr, Nt)."""
        pair = self.scene.pair
        parts = zip(self.sources, self.scene.groups, noises, strict=True)
        gains = jnp.concatenate([draw(pair, group, w, times, scale) for draw, group, w in parts])
        gains = coupled(pair[0].antennas, coupled(pair[1].antennas, gains).mT)
        return gains if self.swapped else gains.mT

    def _outputs(self, noises: list[Array], times: Array) -> Complex[Array, "time outputs nr nt"]:
        scales = self.scene.scales
        if scales is None:
            return _mixed(self.mixing, self._gains(noises, times, 1.0))

        def at(row: Array) -> Complex[Array, "time nr nt"]:
            return jnp.tensordot(self.mixing[row], self._gains(noises, times, scales[row]), 1)

        rows = jnp.arange(len(scales))
        return map_in_blocks(jax.vmap(at), rows, self._scales_at_once).swapaxes(0, 1)


def plan_of(link: Any, scene: Scene, mixing: Any, outputs: int | None) -> ChannelPlan:
    """The plan of a `Channel`'s response, paths or taps, which all share its sources."""

    def sources() -> tuple[Source, ...]:
        options = link.squint, link.waves, link._limits
        return tuple(
            ray_source(group, scene.pair)
            if has_rays(group)
            else kronecker_source(group, scene.pair, *options)
            for group in scene.groups
        )

    shape = link._shape_with(outputs)
    arguments.check_size(shape)
    plan = ChannelPlan(
        scene=scene,
        sources=link._cached("sources", sources),
        mixing=mixing,
        swapped=link.profile.swapped,
        output_shape=shape,
    )
    advice = "use fewer clusters, elements or waves"
    checks.within_limit("the values held to draw one realisation", plan.work, MAX_VALUES, advice)
    return plan


def _mixed(mixing: Array, gains: Complex[Array, "clusters time nr nt"]) -> Array:
    if mixing.ndim == 1:
        return gains[mixing].swapaxes(0, 1)
    columns = gains.reshape(len(gains), -1)
    # In blocks, the real and imaginary parts are joined while they are still in the cache.
    block = max(BLOCK_VALUES // 4 // columns.shape[1], 64)
    mixed = map_in_blocks(lambda rows: product(rows, columns), mixing, block)
    return mixed.reshape(-1, *gains.shape[1:]).swapaxes(0, 1)


@compiled()
def mean_of(plan: ChannelPlan) -> Complex[Array, "*shape"]:
    """What the specular clusters give alone."""
    scene = plan.scene
    kept = [k for k, group in enumerate(scene.groups) if group.specular]
    if not kept:
        return jnp.zeros(plan.shape) + 0j * jnp.sum(scene.groups[0].power)
    columns = np.concatenate([np.full(len(group.power), group.specular) for group in scene.groups])
    specular = plan._replace(
        scene=scene._replace(groups=tuple(scene.groups[k] for k in kept)),
        sources=tuple(plan.sources[k] for k in kept),
        mixing=plan.mixing[:, columns],
    )
    return specular.realisation([jnp.zeros(0) + 0j for _ in kept])
