"""A wideband, moving link, interpolated from pilots."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxfade.channels.link import Channel
from jaxfade.channels.profile import is_near
from jaxfade.core import checks
from jaxfade.core.model import MAX_DENSE_POINTS
from jaxfade.core.numerics import adjoint, compiled, real_dtype
from jaxfade.core.pytree import Pytree, is_concrete, static
from jaxfade.estimation.result import Estimate, deferred, has_failed, or_double
from jaxfade.estimation.sensing import noise_variances
from jaxfade.estimation.system import System, factorise, least_noise

MAX_COVARIANCE_VALUES = 2**26


class _Groups(Pytree):
    """The covariances of each group of antenna pairs that fade alike."""

    among: Complex[Array, "groups pilots pilots"]
    cross: Complex[Array, "groups pilots targets"]
    prior: Complex[Array, "groups targets"]
    # For each antenna axis that the mask leaves out: its groups, and the elements in each.
    sizes: tuple[tuple[int, int], ...] = static()

    def map(self, function: Any, power: Array, noise: Array, *more: Array) -> Array:
        def one(group: tuple[Array, ...]) -> Array:
            among, cross, prior = (power * table for table in group[:3])
            return function(factorise(among, noise), cross, prior.real, *group[3:])

        tables, in_turn = (
            (self.among, self.cross, self.prior, *more),
            functools.partial(jax.lax.map, one),
        )
        if len(self.among) == 1:
            return in_turn(tables)
        return jax.lax.platform_dependent(tables, cpu=in_turn, default=jax.vmap(one))

    def gathered(self, values: Array) -> Array:
        """(batch, points, *antennas) as (groups, points, batch x elements)."""
        count = len(self.sizes)
        values = values.reshape(*values.shape[:2], *(n for pair in self.sizes for n in pair))
        values = values.transpose(*range(2, 2 + 2 * count, 2), 1, 0, *range(3, 3 + 2 * count, 2))
        return values.reshape(len(self.among), values.shape[count], -1)

    def scattered(self, values: Array, batch: int) -> Array:
        """The inverse of `gathered`."""
        count, (groups, elements) = len(self.sizes), np.reshape(self.sizes, (-1, 2)).T.tolist()
        values = values.reshape(*groups, values.shape[1], batch, *elements)
        antennas = (axis for k in range(count) for axis in (k, count + 2 + k))
        values = values.transpose(count + 1, count, *antennas)
        return values.reshape(*values.shape[:2], *map(math.prod, self.sizes))


def _alike(link: Channel, end: str) -> tuple[int, int]:
    """How many runs of elements at this end differ in their statistics, and a run's length."""
    antennas = getattr(link, end)
    near = any(is_near(factors) for name, factors, *_ in link._placed() if name == end)
    by_place = near or link.squint or antennas.coupling is not None or antennas._layout[1] > 1
    groups = antennas.size if by_place else antennas._layout[0]
    return groups, antennas.size // groups


def _groups(link: Channel, pilots: np.ndarray, wanted: np.ndarray) -> _Groups:
    sizes = tuple(_alike(link, end) for end in link.axes[pilots.ndim :])
    count = math.prod(groups for groups, _ in sizes)
    checks.within_limit("the pilots", pilots.sum(), MAX_DENSE_POINTS, "estimate sub-bands in turn")
    checks.within_limit(
        "the covariances with the pilots",
        count * int(pilots.sum()) * int(max(pilots.sum(), wanted.sum())),
        MAX_COVARIANCE_VALUES,
        "estimate sub-bands in turn, or a part at a time with at=",
    )
    numbers = np.indices([groups for groups, _ in sizes]).reshape(len(sizes), count, 1, 1)
    elements = [number * run for number, (_, run) in zip(numbers, sizes, strict=True)]

    def index(mask: np.ndarray, shape: tuple[int, ...]) -> list[np.ndarray]:
        return [*(axis.reshape(shape) for axis in np.nonzero(mask)), *elements]

    rows, columns = index(pilots, (1, -1, 1)), index(wanted, (1, 1, -1))
    return _Groups(
        among=link._covariance_at(rows, index(pilots, (1, 1, -1))),
        cross=link._covariance_at(rows, columns),
        prior=link._covariance_at(columns, columns)[:, 0],
        sizes=sizes,
    )


@compiled("shape")
def _mean(
    groups: _Groups,
    direct: Complex[Array, "*shape"],
    places: tuple[Int[np.ndarray, " pilots"], Int[np.ndarray, " targets"]],
    observed: Complex[Array, "*batch_pilots_antennas"],
    power: Array,
    noise: Array,
    shape: tuple[int, ...],
) -> tuple[Complex[Array, "..."], Bool[Array, ""]]:
    def estimate(system: System, cross: Array, _: Array, values: Array) -> Array:
        return adjoint(cross) @ system.solve(values)

    antennas = tuple(map(math.prod, groups.sizes))
    observed = observed.reshape(-1, len(places[0]), *antennas)
    direct = jnp.sqrt(power) * direct.reshape(-1, *antennas)
    values = groups.map(estimate, power, noise, groups.gathered(observed - direct[places[0]]))
    mean = direct[places[1]] + groups.scattered(values, len(observed))
    return mean.reshape(shape), jnp.isfinite(mean).all()


@compiled()
def _variance(groups: _Groups, power: Array, noise: Array) -> Float[Array, "1 targets *antennas"]:
    variance = groups.map(System.error_variance, power, noise)
    elements = math.prod(run for _, run in groups.sizes)
    return groups.scattered(jnp.repeat(variance[..., None], elements, axis=-1), 1)


def _mask(name: str, value: Any, shapes: list[tuple[int, ...]]) -> Bool[np.ndarray, "..."]:
    if not is_concrete(value):
        raise TypeError(f"{name} must be a concrete mask, as it sets sizes; close over it")
    mask = np.asarray(value)
    if mask.dtype != bool or mask.shape not in shapes or not mask.any():
        raise ValueError(
            f"for a Channel, {name} must be a boolean mask of shape {' or '.join(map(str, shapes))}"
            f" that is true somewhere; got {mask.dtype} of shape {mask.shape}"
        )
    return mask


def interpolate(
    link: Channel, positions: Any, observed: Array, noise: Any, power: Array, at: Any
) -> Estimate:
    """`lmmse` for a `Channel`."""
    least = max(len(link.shape) - 2, 1)
    pilots = _mask(
        "positions", positions, [link.shape[:k] for k in range(least, len(link.axes) + 1)]
    )
    wanted = np.ones_like(pilots) if at is None else _mask("at", at, [pilots.shape])
    antennas = link.shape[pilots.ndim :]
    own = (int(pilots.sum()), *antennas)
    if observed.shape[-len(own) :] != own:
        raise ValueError(
            f"observed must have shape (..., {', '.join(map(str, own))}), as h[:, positions] has "
            f"for a batch h; got shape {observed.shape}"
        )
    variances, groups = noise_variances(noise, own[:1]), _groups(link, pilots, wanted)
    shape = link.shape if at is None else (int(wanted.sum()), *antennas)
    places, whole = (
        (np.flatnonzero(pilots), np.flatnonzero(wanted)),
        observed.shape[: -len(own)] + shape,
    )
    mean, converged = _mean(groups, link.mean(), places, observed, power, variances, whole)
    if has_failed(converged):
        strongest = float(checks.peek(power * jnp.abs(groups.among).max()))  # type: ignore[arg-type]
        raise ValueError(
            f"the pilots are too strongly correlated for {real_dtype()} with so little noise; pass "
            f"at least {2 * least_noise(own[0]) * strongest:.2g} as noise={or_double()}"
        )
    return deferred(mean, lambda: _variance(groups, power, variances), shape, converged)
