"""Clusters, and the profiles that they make."""

import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxfade.channels.near_field import Scatterers
from jaxfade.core import checks, units
from jaxfade.core.model import Model
from jaxfade.core.numerics import compiled, nan_unless, safe_sqrt
from jaxfade.core.pytree import Domain, Pytree, is_concrete, leaf, static
from jaxfade.core.stacking import like_groups, stacked
from jaxfade.models.sphere import PlaneWave

# A hundredth of a second is 3,000 km. Longer "delays" are in some other unit.
MAX_DELAY = 1e-2
MAX_CLUSTERS = 2**14


def is_near(end: Any) -> bool:
    """Whether an end of a cluster is made of points, whose waves are spherical."""
    return isinstance(end, Scatterers)


def _check_end(name: str, end: Any, specular: bool) -> None:
    if not (isinstance(end, Scatterers | None) or (isinstance(end, Model) and end._is_spectral)):
        raise TypeError(
            f"{name} must be a spectral factor, such as Isotropic() or VonMisesFisher(...), or "
            f"Scatterers, or None for independent elements; got {type(end).__name__}"
        )
    is_point = isinstance(end, Scatterers) and end.positions.shape[-2] == 1
    if specular and not (isinstance(end, PlaneWave) or is_point):
        raise ValueError(
            f"a specular cluster is one ray, so {name} must be a PlaneWave or Scatterers with one "
            f"point; got {type(end).__name__}"
        )


def _xpr(ratio: checks.Numbers) -> Float[Array, ""]:
    known = checks.peek(ratio)
    if known is not None and known.shape == () and known == math.inf:
        return checks.on_device(ratio)
    return checks.parameter("xpr (linear, unlike xpr_db)", ratio, above=0)


class Cluster(Pytree):
    """The paths that share one delay, with their directions at each end.

    It adds power x Rr[i, j] Rt[k, l] to E[H_ik conj(H_jl)], where Rr and Rt are the correlation
    matrices of the two factors. At both ends a direction points from the array to the scatterer.

    Args:
        receive: A spectral factor, `Rays` or `Scatterers`. None makes the elements independent.
        transmit: Likewise.
        power: Linear, by default 1. A `Profile` scales its clusters' powers to sum to 1.
        delay: In seconds, up to 0.01.
        xpr: The power that keeps its polarisation over the power that changes it. Linear,
            and by default infinite.
        specular: Make it one ray of fixed amplitude and phase, such as a line of sight, with
            polarisation matrix diag(1, -1). Each end is then a `PlaneWave` or one scatterer.
        jakes: Fade as a TDL tap does, with time correlation J0(2 pi x wavelengths travelled) for
            each end, whatever its factor and heading. A specular one turns at 0.7 of the largest
            Doppler shift. By default the arrays move through the waves of their factors.
        power_db: `power` in decibels.
        xpr_db: `xpr` in decibels.

    Examples:
        >>> ahead = jf.VonMisesFisher([1.0, 0.0, 0.0], 20.0)
        >>> print(jf.Cluster(jf.Isotropic(), ahead, power=0.5, delay=40e-9).power)
        0.5
    """

    receive: Any
    transmit: Any
    power: Float[Array, ""] = leaf(Domain.POSITIVE)
    delay: Float[Array, ""]
    xpr: Float[Array, ""] = leaf(Domain.KNOWN)
    specular: bool = static()
    jakes: bool = static()

    def __init__(
        self,
        receive: Model | None,
        transmit: Model | None,
        *,
        power: ArrayLike | None = None,
        delay: ArrayLike = 0.0,
        xpr: ArrayLike | None = None,
        specular: bool = False,
        jakes: bool = False,
        power_db: ArrayLike | None = None,
        xpr_db: ArrayLike | None = None,
    ) -> None:
        specular = checks.flag("specular", specular)
        _check_end("receive", receive, specular)
        _check_end("transmit", transmit, specular)
        share = units.ratio("power", power, power_db, 1.0)
        super().__init__(
            receive=receive,
            transmit=transmit,
            power=checks.parameter("power (linear, unlike power_db)", share, minimum=0),
            delay=checks.parameter("delay (in seconds)", delay, minimum=0, maximum=MAX_DELAY),
            xpr=_xpr(units.ratio("xpr", xpr, xpr_db, math.inf)),
            specular=specular,
            jakes=checks.flag("jakes", jakes),
        )

    def _polarisation_powers(self) -> Float[Array, "... 2 2"]:
        """From each polarisation to each, along the zenith and azimuth unit vectors."""
        return jnp.where(np.eye(2, dtype=bool), 1.0, 1 / self.xpr[..., None, None])

    def _swapped(self) -> Self:
        return self._replace(receive=self.transmit, transmit=self.receive)


def rows_of(tree: PyTree, rows: Any) -> PyTree:
    """Some members of a stacked tree. Concrete leaves stay concrete."""
    return jax.tree.map(
        lambda x: checks.on_device(np.asarray(x)[rows]) if is_concrete(x) else x[rows], tree
    )


def without_repeats(factors: Any) -> Any:
    """A stack of factors, cut to its first if they are known to be all the same."""
    if not is_concrete(factors):
        return factors
    known = jax.tree.map(np.asarray, factors)
    if any((values != values[:1]).any() for values in jax.tree.leaves(known)):
        return factors
    return rows_of(known, slice(1))


def stack_size(factors: Any) -> int:
    """The length of a stack of factors, which is 1 if they have no parameters."""
    return max((len(values) for values in jax.tree.leaves(factors)), default=1)


class Profile(Pytree):
    """Independent clusters, scaled to unit total power.

    Clusters of one kind are kept as one stack, so compiling takes no longer for many than for one.

    Args:
        clusters: A list of up to 16,384.
        swapped: Draw as the link in the other direction does, and transpose. `reversed` sets it.

    Examples:
        >>> ring = jf.Isotropic2D()
        >>> profile = jf.Profile([jf.Cluster(ring, ring, delay=d) for d in (0.0, 200e-9)])
        >>> print(profile.powers, f"{profile.delay_spread:.1e}")
        [0.5 0.5] 1.0e-07
    """

    # Stacks of like clusters, with their ends as they were before any swap.
    groups: tuple[Cluster, ...]
    # For each cluster of the list, its place when the stacks are laid end to end.
    places: tuple[int, ...] = static()
    swapped: bool = static()

    def __init__(self, clusters: Sequence[Cluster], *, swapped: bool = False) -> None:
        checks.instance("clusters", clusters, list | tuple, "a list of Cluster")
        if not clusters:
            raise ValueError("clusters must hold at least one Cluster; got none")
        checks.within_limit("the clusters", len(clusters), MAX_CLUSTERS, "merge weak ones")
        swapped = checks.flag("swapped", swapped)
        for index, cluster in enumerate(clusters):
            checks.instance(f"clusters[{index}]", cluster, Cluster, "a Cluster")
        kinds = like_groups(clusters)
        groups = [stacked([clusters[index] for index in members]) for members in kinds]
        powers = checks.snapshot([group.power for group in groups])
        if powers is not None:
            checks.within("the clusters' total power", np.concatenate(powers).sum(), above=0)
        super().__init__(
            groups=tuple(group._swapped() if swapped else group for group in groups),
            places=tuple(np.argsort(np.concatenate(kinds)).tolist()),
            swapped=swapped,
        )

    @classmethod
    def _of_groups(cls, groups: Sequence[Cluster]) -> Self:
        """The profile of these stacks, unchecked."""
        profile, count = object.__new__(cls), sum(len(group.power) for group in groups)
        vars(profile).update(groups=tuple(groups), places=tuple(range(count)), swapped=False)
        return profile

    @property
    def clusters(self) -> tuple[Cluster, ...]:
        """The clusters as they were given, with their powers unscaled."""
        listed = [rows_of(group, k) for group in self._facing() for k in range(len(group.power))]
        return tuple(listed[place] for place in self.places)

    @property
    def powers(self) -> Float[Array, " clusters"]:
        """Each cluster's share of the power."""
        return _summary(self)[0]

    @property
    def delays(self) -> Float[Array, " clusters"]:
        """Each cluster's delay in seconds."""
        return _summary(self)[1]

    @property
    def delay_spread(self) -> Float[Array, ""]:
        """The rms deviation of the delays in seconds, weighted by power."""
        return _summary(self)[2]

    def reversed(self) -> Self:
        """The same scene with its ends exchanged, such as the uplink of `cdl`.

        Between the exchanged arrays, a key then draws the transposes of the same channels.

        Examples:
            >>> jf.cdl("A", delay_spread=30e-9).reversed().swapped
            True
        """
        return self._replace(swapped=not self.swapped)

    def _facing(self) -> list[Cluster]:
        """The stacks with their ends as the user sees them."""
        return [group._swapped() if self.swapped else group for group in self.groups]

    def _normalised(self) -> tuple[Cluster, ...]:
        """The stacks with powers that sum to 1, and NaN for what no check would have let in."""
        total = sum(jnp.sum(group.power) for group in self.groups)
        return tuple(
            group._replace(
                power=nan_unless((group.power >= 0) & (group.xpr > 0), group.power) / total,
                delay=nan_unless((group.delay >= 0) & (group.delay <= MAX_DELAY), group.delay),
            )
            for group in self.groups
        )


@compiled()
def _summary(profile: Profile) -> tuple[Array, Array, Array]:
    groups, places = profile._normalised(), np.array(profile.places)
    powers = jnp.concatenate([group.power for group in groups])[places]
    delays = jnp.concatenate([group.delay for group in groups])[places]
    # In seconds, the variance is too small for float32 to tell from nothing.
    nanoseconds = 1e9 * (delays - powers @ delays)
    return powers, delays, 1e-9 * safe_sqrt(powers @ nanoseconds**2)


def as_profile(value: Any) -> Profile:
    """`value` itself, or the profile of one cluster or a list of them."""
    if isinstance(value, Profile):
        return value
    wanted = "a Profile, such as cdl('C', delay_spread=100e-9), or a list of Cluster"
    checks.instance("profile", value, Cluster | list | tuple, wanted)
    return Profile([value] if isinstance(value, Cluster) else value)
