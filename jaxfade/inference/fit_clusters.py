"""Maximum likelihood for clusters, with no starting point."""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact

from jaxfade.core import checks
from jaxfade.core.grid import Grid, position_list
from jaxfade.core.linalg import blas_threads_for
from jaxfade.core.model import Model
from jaxfade.core.numerics import compiled, standard_numerics
from jaxfade.core.pytree import Domain, is_concrete, leaf
from jaxfade.inference.beams import Beams
from jaxfade.inference.fit_samples import fit_observations
from jaxfade.inference.minimise import Search, Status, search_settings
from jaxfade.inference.observations import Observations, observe
from jaxfade.inference.parameters import Scene
from jaxfade.inference.result import FitResult
from jaxfade.inference.scene_fit import COLLAPSED_BELOW
from jaxfade.models.mixture import Mixture
from jaxfade.models.sphere import Isotropic, VonMisesFisher

MAX_CLUSTERS = 32
_MAX_REVISIONS = 3
# Trial fits stop at this gain a step, in nepers for each antenna and snapshot.
_TRIAL_GAIN = 3e-4
# A gain in log-likelihood below this does not justify another round of revisions.
_WORTHWHILE = 0.5
# Narrower than this, no array can tell a cluster from a single wave.
_NARROWEST = 1e9


class _Slots(Model):
    """A fixed number of clusters, some switched off, so that one compiled fit serves the search."""

    directions: Float[Array, "slots 3"] = leaf(Domain.SPHERE)
    concentrations: Float[Array, " slots"] = leaf(Domain.POSITIVE)
    # The last entry of these two belongs to the diffuse part.
    powers: Float[Array, " slots+1"] = leaf(Domain.POSITIVE)
    active: Float[Array, " slots+1"] = leaf(Domain.KNOWN)

    def _correlation(self, lags: Float[Array, "*shape d"]) -> Complex[Array, "*shape"]:
        def one(direction: Array, concentration: Array) -> Array:
            return VonMisesFisher(direction, concentration)._correlation(lags)

        directions = jnp.concatenate([self.directions, jnp.eye(3)[2:]])
        concentrations = jnp.append(1 / (1 / self.concentrations + 1 / _NARROWEST), 0)
        parts = jax.vmap(one)(directions, concentrations)
        return jnp.tensordot(self.powers * self.active + 0j, parts, 1)


class _Cluster(NamedTuple):
    direction: np.ndarray
    concentration: float
    power: float


class _Guess(NamedTuple):
    """Clusters, diffuse power and noise, in units of the data's power."""

    clusters: list[_Cluster]
    diffuse: float
    noise: float
    log_likelihood: float = -math.inf
    fit: FitResult | None = None

    def without(self, index: int) -> "_Guess":
        return _Guess(self.clusters[:index] + self.clusters[index + 1 :], self.diffuse, self.noise)

    def plus(self, *clusters: _Cluster) -> "_Guess":
        return _Guess([*self.clusters, *clusters], self.diffuse, self.noise)


@compiled()
def _covariance(data: Observations, scene: Scene) -> Array:
    return data.sensors.covariance(scene)


class _ClusterSearch:
    """Adds clusters one at a time, refitting all, and then tries each one somewhere else."""

    def __init__(
        self, data: Observations, positions: np.ndarray, slots: int, search: Search
    ) -> None:
        self.data, self.slots, self.search = (
            data._replace(scale=jnp.ones_like(data.scale)),
            slots,
            search,
        )
        working = data.sensors.working
        self.working = np.ones(len(positions), bool) if working is None else np.asarray(working)
        self.beams = Beams(positions[self.working])

    def _scene(self, guess: _Guess) -> Scene:
        spare = self.slots - len(guess.clusters)
        directions, concentrations, powers = zip(
            *guess.clusters, *[_Cluster(np.eye(3)[2], 1.0, 1.0)] * spare, strict=True
        )
        slots = _Slots(
            directions=self.beams.canonical(np.array(directions), lift=0.05),
            concentrations=np.clip(concentrations, 0.3, 1e3 / self.beams.width**2),
            powers=np.maximum([*powers, guess.diffuse], 1e-3),
            active=np.array([1] * len(guess.clusters) + [0] * spare + [guess.diffuse > 0]),
        )
        scene = Scene(model=slots, power=np.ones(()), noise=np.array(guess.noise))
        return jax.tree.map(checks.on_device, scene)

    def refit(self, guess: _Guess, least_gain: float = _TRIAL_GAIN) -> _Guess:
        scene = self._scene(guess)
        fit = fit_observations(scene, self.data, ("power",), self.search, least_gain)
        slots = jax.tree.map(lambda value: np.asarray(value, float), fit.model)
        concentrations = 1 / (1 / slots.concentrations + 1 / _NARROWEST)
        clusters = list(map(_Cluster, slots.directions, concentrations, slots.powers))
        return _Guess(
            clusters[: len(guess.clusters)],
            max(slots.powers[-1], 1e-30) if guess.diffuse else 0.0,
            float(fit.noise),  # type: ignore[arg-type]
            np.nan_to_num(float(fit.log_likelihood), nan=-math.inf),  # type: ignore[arg-type]
            fit,
        )

    def _additions(self, guess: _Guess) -> Iterator[_Guess]:
        """Starts with one more cluster: at peaks of what is unexplained, or by a split."""
        # Lifting the noise keeps a nearly singular model from drawing the peaks to its nulls.
        noisier = guess._replace(noise=max(guess.noise, 1e-3))
        covariance = np.asarray(_covariance(self.data, self._scene(noisier)), complex)
        root = np.asarray(self.data.root, complex)[self.working]
        peaks = self.beams.residual_peaks(covariance[self.working][:, self.working], root, 2)
        for direction, power in peaks:
            yield guess.plus(
                _Cluster(direction, 2 / self.beams.width**2, np.clip(2 * power, 0.01, 1))
            )
        if guess.clusters:
            index = int(np.argmax([c.power / np.sqrt(c.concentration + 1) for c in guess.clusters]))
            direction, concentration, power = guess.clusters[index]
            for axis in self.beams.span[:2]:
                step = 0.7 * axis / math.sqrt(concentration + 1)
                halves = (
                    _Cluster(direction + s, 2 * concentration, power / 2) for s in (step, -step)
                )
                yield guess.without(index).plus(*halves)

    def grown(self, guess: _Guess) -> _Guess:
        return max(map(self.refit, self._additions(guess)), key=lambda g: g.log_likelihood)

    def polished(self, guess: _Guess) -> _Guess:
        return self.refit(guess, least_gain=0.0)

    def _alternatives(self, guess: _Guess, index: int) -> Iterator[_Guess]:
        rest, cluster = guess.without(index), guess.clusters[index]
        if rest.clusters:
            yield self.grown(self.refit(rest))
        # Near end-fire, a half-wavelength array mistakes a direction for its mirror image.
        for axis in np.eye(3):
            along = cluster.direction @ axis
            if abs(along) > 0.7 and np.linalg.norm(self.beams.span @ axis) > 0.5:
                yield self.refit(
                    rest.plus(cluster._replace(direction=cluster.direction - 2 * along * axis))
                )

    def revised(self, guess: _Guess) -> _Guess:
        guess = self.polished(guess)
        for _ in range(_MAX_REVISIONS):
            trials = [t for i in range(len(guess.clusters)) for t in self._alternatives(guess, i)]
            best = max([guess, *trials], key=lambda g: g.log_likelihood)
            if not best.log_likelihood > guess.log_likelihood + _WORTHWHILE:
                break
            guess = self.polished(best)
        return guess

    def bic(self, guess: _Guess) -> float:
        parameters = len(guess.clusters) * (min(self.beams.rank, 2) + 2) + 1 + (guess.diffuse > 0)
        return (
            parameters * math.log(float(self.data.snapshots) * self.working.sum())
            - 2 * guess.log_likelihood
        )

    def run(self, diffuse: bool, by_bic: bool) -> _Guess:
        """Fill every slot, or stop two clusters after the best BIC."""
        guesses = [_Guess([], 0.2 * diffuse, 0.5)]
        for count in range(1, self.slots + 1):
            guess = self.grown(guesses[-1])
            guesses.append(self.revised(guess) if by_bic or count == self.slots else guess)
            if by_bic and count > 2 and min(guesses, key=self.bic) is guesses[-3]:
                break
        return min(guesses[1:], key=self.bic) if by_bic else guesses[-1]


@standard_numerics
def fit_clusters(
    positions: Float[ArrayLike, "*shape d"] | Grid,
    samples: Inexact[ArrayLike, "snapshots n"] | None = None,
    *,
    clusters: int | Literal["bic"],
    diffuse: bool = False,
    max_clusters: int = 8,
    covariance: Inexact[ArrayLike, "n n"] | None = None,
    snapshots: int | None = None,
    mask: Bool[ArrayLike, " n"] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
) -> FitResult:
    """Maximise the likelihood over a mixture of von Mises-Fisher clusters, power and noise.

    Starting points come from the beamforming spectrum of what is still unexplained. The search
    runs on the host, so not under `jit`.

    A planar array cannot tell its two sides apart: directions are returned on the side of +z
    (of +y, then +x, if the plane contains that axis). A line sees only a cone about its axis: the
    direction on the cone nearest +z (nearest +y for a line along z) is returned.

    Args:
        positions: Shape (N, d) or a `Grid`, in wavelengths.
        samples: As for `fit_samples`.
        clusters: How many, up to 32; or "bic" for the number that minimises
            parameters x ln(snapshots x antennas) - 2 log-likelihood.
        diffuse: Add an `Isotropic` part, as the mixture's last component.
        max_clusters: The most that "bic" tries.
        covariance: As for `fit_samples`.
        snapshots: As for `fit_samples`.
        mask: As for `fit_samples`.
        optimizer: As for `fit_samples`.
        max_steps: As for `fit_samples`, for each of the search's fits.

    Returns:
        A result whose `.model` is a `Mixture` with the strongest cluster first. To hold some
        parameters fixed, pass that on to `fit_samples`.

    Examples:
        >>> grid = jf.Grid((4, 4), 0.5)
        >>> truth = jf.VonMisesFisher(jf.direction(0.5, 2.0), 10.0)
        >>> h = jf.DenseField(grid, truth).sample(jax.random.key(0), (1000,))
        >>> found = jf.fit_clusters(grid, h, clusters=1).model.components[0]
        >>> [round(float(angle), 1) for angle in jf.angles(found.direction)]
        [0.5, 2.0]
    """
    choose = isinstance(clusters, str)
    if choose and clusters != "bic":
        raise ValueError(f"clusters must be a whole number or 'bic'; got {clusters!r}")
    name, count = ("max_clusters", max_clusters) if choose else ("clusters", clusters)
    slots = checks.whole_number(name, count, 1, MAX_CLUSTERS)
    data = observe(Isotropic(), positions, samples, covariance, snapshots, mask)
    if not is_concrete(data):
        raise TypeError("fit_clusters cannot run under jit or vmap; use fit_samples there")
    if data.sensors.real:
        raise ValueError("samples must be complex, as directions are read from their phases")
    points = checks.padded(position_list(positions), 3)
    search = _ClusterSearch(data, points, slots, search_settings(optimizer, max_steps))

    with blas_threads_for(len(points)):
        best = search.run(checks.flag("diffuse", diffuse), choose)
    return _as_mixture(best, search.beams, data)._reported()


def _as_mixture(guess: _Guess, beams: Beams, data: Observations) -> FitResult:
    assert guess.fit is not None
    clusters = sorted(guess.clusters, key=lambda cluster: -cluster.power)
    parts: list[Model] = [
        VonMisesFisher(beams.canonical(c.direction), c.concentration) for c in clusters
    ]
    powers = [cluster.power for cluster in clusters]
    if guess.diffuse:
        parts, powers = [*parts, Isotropic()], [*powers, guess.diffuse]
    unit = float(data.scale) ** 2
    return guess.fit._replace(
        model=Mixture(parts, np.array(powers)),
        power=checks.on_device(np.array(sum(powers) * unit)),
        noise=checks.on_device(np.array(guess.noise * unit)),
        log_likelihood=data.log_likelihood(jnp.nanmin(guess.fit.losses)),
        _status=jnp.where(sum(powers) < COLLAPSED_BELOW, int(Status.COLLAPSED), guess.fit._status),
        _fixed=(),
    )
