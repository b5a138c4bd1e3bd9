"""The search for clusters, which adds them one at a time."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from tqdm import tqdm

from jaxfade.core import checks
from jaxfade.core.model import Model
from jaxfade.core.pytree import Domain, leaf
from jaxfade.inference.beams import Beams
from jaxfade.inference.fit_samples import fit_observations
from jaxfade.inference.host import fetched
from jaxfade.inference.information import unit_moments
from jaxfade.inference.minimise import Search
from jaxfade.inference.observations import Observations
from jaxfade.inference.parameters import Scene
from jaxfade.inference.result import FitResult
from jaxfade.models.sphere import VonMisesFisher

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


class Guess(NamedTuple):
    """Clusters, diffuse power and noise, in units of the data's power."""

    clusters: list[_Cluster]
    diffuse: float
    noise: float
    log_likelihood: float = -math.inf
    fit: FitResult | None = None

    def without(self, index: int) -> "Guess":
        return Guess(self.clusters[:index] + self.clusters[index + 1 :], self.diffuse, self.noise)

    def plus(self, *clusters: _Cluster) -> "Guess":
        return Guess([*self.clusters, *clusters], self.diffuse, self.noise)


class ClusterSearch:
    """Adds clusters one at a time, refitting all, and then tries each one somewhere else."""

    def __init__(
        self,
        data: Observations,
        positions: np.ndarray,
        slots: int,
        search: Search,
        repeats: float,
        bar: tqdm,
    ) -> None:
        self.data = data._replace(scale=checks.on_device(np.ones(())))
        self.slots, self.search = slots, search
        self.working, self.repeats, self.bar = data.sensors.alive(), repeats, bar
        self.beams = Beams(positions[self.working])

    def _scene(self, guess: Guess) -> Scene:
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

    def refit(self, guess: Guess, least_gain: float = _TRIAL_GAIN) -> Guess:
        scene = self._scene(guess)
        fit = fit_observations(scene, self.data, ("power",), self.search, 0, least_gain)
        slots = jax.tree.map(lambda value: np.asarray(value, float), fit.model)
        self.bar.update()
        # Guesses compete on what the search maximised, which includes its floor of noise.
        reached = float(self.data.log_likelihood(np.asarray(fit.losses)[-1]))
        concentrations = 1 / (1 / slots.concentrations + 1 / _NARROWEST)
        clusters = list(map(_Cluster, slots.directions, concentrations, slots.powers))
        return Guess(
            clusters[: len(guess.clusters)],
            max(slots.powers[-1], 1e-30) if guess.diffuse else 0.0,
            float(fit.noise),  # type: ignore[arg-type]
            np.nan_to_num(reached, nan=-math.inf),
            fit,
        )

    def _additions(self, guess: Guess) -> Iterator[Guess]:
        """Starts with one more cluster: at peaks of what is unexplained, or by a split."""
        # Lifting the noise keeps a nearly singular model from drawing the peaks to its nulls.
        noise = max(guess.noise, 1e-3)
        covariance = noise * np.eye(len(self.working))
        if guess.clusters or guess.diffuse:
            scene = self._scene(guess._replace(noise=noise))
            _, covariance, unit = fetched(unit_moments(scene, self.data.sensors))
            covariance = unit * covariance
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

    def grown(self, guess: Guess) -> Guess:
        return max(map(self.refit, self._additions(guess)), key=lambda g: g.log_likelihood)

    def polished(self, guess: Guess) -> Guess:
        return self.refit(guess, least_gain=0.0)

    def _alternatives(self, guess: Guess, index: int) -> Iterator[Guess]:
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

    def revised(self, guess: Guess) -> Guess:
        guess = self.polished(guess)
        for _ in range(_MAX_REVISIONS):
            trials = [t for i in range(len(guess.clusters)) for t in self._alternatives(guess, i)]
            best = max([guess, *trials], key=lambda g: g.log_likelihood)
            if not best.log_likelihood > guess.log_likelihood + _WORTHWHILE:
                break
            guess = self.polished(best)
        return guess

    def bic(self, guess: Guess) -> float:
        parameters = len(guess.clusters) * (min(self.beams.rank, 2) + 2) + 1 + (guess.diffuse > 0)
        # A snapshot that is repeated is no further evidence for a cluster.
        values = float(self.data.snapshots) / self.repeats * self.working.sum()
        return parameters * math.log(values) - 2 * guess.log_likelihood / self.repeats

    def run(self, diffuse: bool, by_bic: bool) -> Guess:
        """Fill every slot, or stop two clusters after the best BIC."""
        guesses = [Guess([], 0.2 * diffuse, 0.5)]
        for count in range(1, self.slots + 1):
            self.bar.set_description_str(f"cluster {count} of {'at most ' * by_bic}{self.slots}")
            guess = self.grown(guesses[-1])
            guesses.append(self.revised(guess) if by_bic or count == self.slots else guess)
            if by_bic and count > 2 and min(guesses, key=self.bic) is guesses[-3]:
                break
        return min(guesses[1:], key=self.bic) if by_bic else guesses[-1]
