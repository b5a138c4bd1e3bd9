"""The second moments of a link, cluster by cluster and end by end."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxfade.channels import consistency, moments
from jaxfade.channels.ends import ENDS, speeds, still
from jaxfade.channels.moments import Quadrature
from jaxfade.channels.profile import Cluster, is_near, stack_size, without_repeats
from jaxfade.channels.scene import Scene, scene_of
from jaxfade.channels.sources import MAX_VALUES
from jaxfade.core import checks
from jaxfade.core.model import MAX_DENSE_POINTS
from jaxfade.core.numerics import adjoint, compiled, phasor
from jaxfade.models.ring import Isotropic2D

# An index array for each axis that is kept. The others are averaged over.
Index = Mapping[str, Int[Array, "..."]]


def _entries(table: Array, end: str, first: Index, second: Index) -> Complex[Array, "... pol"]:
    """Look up one end's moments, ignoring the axes that they do not vary along."""
    wanted = [
        index.get(axis, 0) for index in (first, second) for axis in ("time", "frequency", end)
    ]
    places = (where if n > 1 else 0 for where, n in zip(wanted, table.shape[1:], strict=True))
    return jnp.moveaxis(table, 0, -1)[*places]


def _group_covariance(
    scene: Scene,
    group: Cluster,
    sized: tuple[Quadrature | None, ...],
    first: Index,
    second: Index,
) -> Complex[Array, "..."]:
    pair = still(scene.pair) if group.jakes else scene.pair
    scales = jnp.ones(1) if scene.scales is None else scene.scales
    factors = group.receive, group.transmit

    def lags(axis: str, values: Array) -> Float[Array, "..."]:
        return values[first[axis]] - values[second[axis]] if axis in first else jnp.zeros(())

    def of_end(k: int, factor: Any) -> Array:
        table = moments.of_end(factor, pair[k], scene.times, scales, ENDS[k] not in first, sized[k])
        return _entries(table, ENDS[k], first, second)

    shared = {
        k: of_end(k, jax.tree.map(lambda values: values[0], stack))
        for k, stack in enumerate(factors)
        if stack_size(stack) == 1
    }

    @jax.checkpoint
    def of_cluster(member: Any) -> Array:
        own, powers, delay = member
        left, right = (shared[k] if k in shared else of_end(k, own[k]) for k in range(2))
        total = sum(
            powers[p, q] * left[..., p] * right[..., q]
            for p in range(left.shape[-1])
            for q in range(right.shape[-1])
        )
        return total * phasor(-delay * lags("frequency", scene.frequencies))

    members = (
        {k: stack for k, stack in enumerate(factors) if k not in shared},
        group.power[:, None, None] * group._polarisation_powers(),
        group.delay,
    )
    nothing = jnp.zeros_like(of_cluster(jax.tree.map(lambda values: values[0], members)))
    total = jax.lax.scan(lambda sum, one: (sum + of_cluster(one), None), nothing, members)[0]
    for speed in speeds(scene.pair) if group.jakes else ():
        total *= Isotropic2D()._correlation(speed * lags("time", scene.times)[..., None])
    return total


def _averaged(function: Any, scene: Scene, axis: str, varies: bool) -> Array:
    """The mean of `function` over scenes that hold one point of this axis."""

    def at(row: Any) -> Array:
        if axis == "time":
            return function(scene._replace(times=scene.times[row][None]))
        scales = None if scene.scales is None else scene.scales[row][None]
        return function(scene._replace(frequencies=scene.frequencies[row][None], scales=scales))

    count = len(scene.times if axis == "time" else scene.frequencies)
    if not varies:
        return at(0)
    nothing = jnp.zeros_like(at(0))
    return jax.lax.fori_loop(0, count, lambda row, total: total + at(row), nothing) / count


@compiled("rules")
def _covariance(scene: Scene, first: Index, second: Index, rules: tuple[Any, ...]) -> Array:
    shape = jnp.broadcast_shapes(*(x.shape for index in (first, second) for x in index.values()))
    # A link with nothing but specular rays has no covariance, unless it is invalid.
    total = jnp.zeros(shape) + 0j * sum(jnp.sum(group.power) for group in scene.groups)
    for group, sized in zip(scene.groups, rules, strict=True):
        if group.specular:
            continue
        function: Any = functools.partial(
            _group_covariance, group=group, sized=sized, first=first, second=second
        )
        near = is_near(group.receive) or is_near(group.transmit)
        varies = {
            "time": near and scene.moves and not group.jakes,
            "frequency": scene.scales is not None,
        }
        for axis in sorted(varies.keys() - first.keys()):
            function = functools.partial(_averaged, function, axis=axis, varies=varies[axis])
        total += function(scene)
    return total


def entries(link: Any, names: Sequence[str], rows: Any, columns: Any) -> Complex[Array, "..."]:
    """A `Channel`'s covariance at two sets of indices, with an array for each named axis."""
    scene, limits, travels = scene_of(link), link._limits, consistency.travels(link, np.ptp)
    if link.profile.swapped:
        other = dict(zip(ENDS, ENDS[::-1], strict=True))
        names, travels = [other.get(name, name) for name in names], travels[::-1]
    first, second = (dict(zip(names, index, strict=True)) for index in (rows, columns))

    def rules(group: Cluster) -> tuple[Quadrature | None, ...]:
        if group.specular:
            return ()
        moves = "time" in first and not group.jakes
        return tuple(
            moments.quadrature(factors, end.antennas, limits, travel if moves else 0, scene.scales)
            for factors, end, travel in zip(
                (group.receive, group.transmit), scene.pair, travels, strict=True
            )
        )

    for name, end in zip(ENDS, scene.pair, strict=True):
        size = end.antennas.size if name in first else 1
        size *= len(scene.times) if "time" in first and end.velocity is not None else 1
        size *= len(scene.scales) if "frequency" in first and scene.scales is not None else 1
        advice = "use fewer times, frequencies or elements"
        checks.within_limit("the values in one end's covariance", size**2, MAX_VALUES // 4, advice)
    groups = tuple(
        group._replace(
            receive=without_repeats(group.receive),
            transmit=without_repeats(group.transmit),
        )
        for group in scene.groups
    )
    return _covariance(scene._replace(groups=groups), first, second, tuple(map(rules, groups)))


@compiled("places")
def _with_mean(covariance: Array, mean: Complex[Array, "*shape"], places: tuple[int, ...]) -> Array:
    columns = jnp.moveaxis(mean, places, range(len(places))).reshape(len(covariance), -1)
    return covariance + columns @ adjoint(columns) / columns.shape[1]


def matrix(link: Any, names: Sequence[str], about_mean: bool) -> Complex[Array, "rows rows"]:
    """A `Channel`'s second moments over the named axes, averaged over the others."""
    if not all(isinstance(n, str) and n in link.axes and names.count(n) == 1 for n in names):
        raise ValueError(f"axes must be different names from {link.axes}; got {names}")
    places = tuple(link.axes.index(name) for name in names)
    sizes = [link.shape[place] for place in places]
    rows, advice = math.prod(sizes), "name fewer axes, as in covariance('frequency')"
    checks.within_limit("the covariance's rows", rows, MAX_DENSE_POINTS, advice)
    grids = np.indices(sizes * 2, np.int32, sparse=True)
    covariance = entries(link, names, grids[: len(names)], grids[len(names) :]).reshape(rows, rows)
    if about_mean or not any(group.specular for group in link.profile.groups):
        return covariance
    return _with_mean(covariance, link.mean(), places)
