"""An array, and its snapshots reduced to what a Gaussian likelihood needs."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import i0e
from jaxtyping import Array, Bool, Float, Inexact

from jaxfade.core import checks
from jaxfade.core.gaussian import log_density, misfit
from jaxfade.core.grid import position_list
from jaxfade.core.linalg import hermitian_root, log_determinant, triangular_factor, whitener
from jaxfade.core.model import Geometry, Model, PairLags, layout, pairs_of, static_reach
from jaxfade.core.numerics import (
    adjoint,
    compiled,
    epsilon,
    nan_unless,
    negligible,
    normalised,
    phasor,
    safe_sqrt,
    squared_magnitude,
)
from jaxfade.core.pytree import Pytree, is_concrete, static
from jaxfade.inference.parameters import Scene
from jaxfade.inference.rician_model import RicianModel, scattering
from jaxfade.models.mixture import Mixture
from jaxfade.models.sphere import Isotropic, VonMisesFisher


class _Clusters(Model):
    """A mixture with its clusters stacked, so that compiling takes no longer for many than one."""

    stacked: VonMisesFisher
    shares: Float[Array, " clusters"]

    def _correlation(self, lags: Float[Array, "*shape d"]) -> Inexact[Array, "*shape"]:
        parts = jax.vmap(lambda part: part._correlation(lags))(self.stacked)
        return jnp.tensordot(self.shares + 0j, parts, 1)


def _quick_to_compile(model: Model) -> Model:
    kinds = [type(part) for part in model.components] if isinstance(model, Mixture) else []
    if kinds.count(VonMisesFisher) < 2 or set(kinds) - {VonMisesFisher, Isotropic}:
        return model
    assert isinstance(model, Mixture)
    flat = VonMisesFisher(np.eye(3)[2], 0)
    parts = [flat if isinstance(part, Isotropic) else part for part in model.components]
    return _Clusters(stacked=jax.tree.map(lambda *x: jnp.stack(x), *parts), shares=model._shares())


class Sensors(Pytree):
    """Where an array measures, which of its antennas work, and whether they give real values.

    `points` are relative to the array's centre; several elements of `Antennas` may share one.
    `drifting` says that the phase of a line of sight is new in every snapshot, as it is when the
    receiver is not locked to the transmitter.
    """

    pairs: PairLags
    points: Float[Array, "n d"]
    working: Bool[Array, " n"] | None
    count: int = static()
    reach: float | None = static()
    real: bool = static()
    drifting: bool = static()

    def working_count(self) -> Array | int:
        return self.count if self.working is None else jnp.sum(self.working)

    def alive(self) -> Bool[np.ndarray, " n"]:
        """The working antennas, on the host."""
        return np.ones(self.count, bool) if self.working is None else np.asarray(self.working)

    def at_every_antenna(self, values: Float[Array, " working"]) -> Float[Array, " n"]:
        """Values of the working antennas in their places, with zeros at the dead ones."""
        if self.working is None:
            return values
        return jnp.where(self.working, values[jnp.cumsum(self.working) - 1], 0)

    def gains(self, scene: Scene) -> Float[Array, " n"]:
        """Each antenna's amplitude gain, with a mean square of 1."""
        return self.at_every_antenna(normalised(scene.gains) * math.sqrt(len(scene.gains)))

    def covariance(self, scene: Scene) -> Inexact[Array, "n n"]:
        """power x R + noise x I. A dead antenna gets a unit row, which adds nothing to a fit."""
        model = scattering(scene.model)._resolved_for(self.reach)
        matrix = self.pairs.matrix(
            _quick_to_compile(model) if type(self.pairs) is PairLags else model
        )
        identity = jnp.eye(self.count, dtype=scene.power.dtype)
        power = nan_unless((scene.power > 0) & (scene.noise >= 0), scene.power)
        if isinstance(scene.model, RicianModel):
            power = nan_unless(scene.model.k_factor >= 0, power / (1 + scene.model.k_factor))
        matrix = power * (matrix.real if self.real else matrix + 0j) + scene.noise * identity
        if scene.gains is not None:
            matrix *= self.gains(scene)[:, None] * self.gains(scene)
        if self.working is None:
            return matrix
        return jnp.where(self.working[:, None] & self.working, matrix, identity)

    def steering(self, direction: Float[Array, "3"]) -> Inexact[Array, " n"]:
        """A wave of unit amplitude at the working antennas."""
        wave = phasor(self.points @ normalised(direction)[: self.points.shape[-1]])
        return wave if self.working is None else wave * self.working

    def moments(self, scene: Scene) -> tuple[Inexact[Array, " n"], Inexact[Array, "n n"]]:
        """The mean and the covariance of a snapshot."""
        covariance, model = self.covariance(scene), scene.model
        if not isinstance(model, RicianModel):
            return jnp.zeros_like(covariance[0]), covariance
        amplitude = safe_sqrt(scene.power * model.k_factor / (1 + model.k_factor))
        mean = amplitude * jnp.exp(1j * scene.phase) * self.steering(model.direction)
        return (mean if scene.gains is None else mean * self.gains(scene)), covariance

    def drifting_misfit(
        self, scene: Scene, rows: Inexact[Array, "t n"], added: Float[Array, ""] | None
    ) -> Float[Array, ""]:
        """The mean `misfit` of snapshots of unknown phase, as if they had `added` more noise."""
        mean, covariance = self.moments(scene)
        whitening = whitener(covariance)
        white, direct, rest = rows @ whitening.T, whitening @ mean, log_determinant(whitening)
        # Averaging the density over a uniform phase gives I0(2 |match|). Turning each snapshot
        # to its best phase first keeps large terms from cancelling.
        match = white @ jnp.conj(direct)
        size = jnp.sqrt(squared_magnitude(match) + negligible())
        white, rest = white * jnp.conj(match / size)[:, None], rest - jnp.log(i0e(2 * size))
        value = jnp.mean(rest + jnp.sum(squared_magnitude(white - direct), axis=-1))
        return value if added is None else value + added * jnp.sum(squared_magnitude(whitening))


def sensors_at(model: Any, positions: Any, mask: Any, real: bool) -> Sensors:
    """Check an array's geometry."""
    pairs, longest_lag = pairs_of(scattering(model), positions)
    points: Any = pairs.points
    if not isinstance(positions, Geometry):
        points = position_list(positions, 3 if isinstance(model, RicianModel) else None)
    elif isinstance(model, RicianModel):
        raise TypeError("positions must be a Grid or an array for a line of sight; got Antennas")
    return Sensors(
        pairs=pairs,
        points=checks.on_device(points - points.mean(axis=0)),
        working=None if mask is None else checks.mask(mask, layout(positions)),
        count=pairs.size,
        reach=static_reach(scattering(model), longest_lag),
        real=real,
        drifting=False,
    )


class Observations(Pytree):
    """The sample covariance as scale^2 Y Y^H, where Y has unit power an antenna.

    For a line of sight of fixed phase, the sample mean is kept apart from Y as `centre`. For one
    that drifts, Y has a column for each snapshot, and noise that `with_noise` adds is kept apart.
    """

    sensors: Sensors
    root: Inexact[Array, "n k"]
    scale: Float[Array, ""]
    snapshots: Float[Array, ""]
    centre: Inexact[Array, " n"] | None = None
    added: Float[Array, ""] | None = None

    def loss(self, scene: Scene) -> Float[Array, ""]:
        """The misfit an antenna, for a scene whose power and noise are in units of scale^2."""
        if self.sensors.drifting:
            rows = self.root.T * jnp.sqrt(self.snapshots)
            value = self.sensors.drifting_misfit(scene, rows, self.added)
        elif self.centre is None:
            value = misfit(self.sensors.covariance(scene), self.root)
        else:
            mean, covariance = self.sensors.moments(scene)
            value = misfit(covariance, jnp.column_stack([self.root, self.centre - mean]))
        return value / self.sensors.working_count()

    def log_likelihood(self, loss: Float[Array, ""]) -> Float[Array, ""]:
        count = self.sensors.working_count()
        value = count * (loss + 2 * jnp.log(self.scale))
        return self.snapshots * log_density(value, count, self.sensors.real)

    def least_noise(self) -> Float[Array, ""]:
        """The noise below which rounding would swamp the small eigenvalues."""
        tall = self.root.T if self.sensors.drifting else self.root
        return 32 * epsilon() * jnp.linalg.norm(adjoint(tall) @ tall)

    def with_noise(self, noise: Float[Array, ""]) -> Self:
        """The same data, as if each working antenna had this much more white noise."""
        if self.sensors.drifting:
            return self._replace(added=noise)
        working = (
            jnp.ones(self.sensors.count) if self.sensors.working is None else self.sensors.working
        )
        rows = jnp.concatenate([self.root.T, jnp.diag(jnp.sqrt(noise) * working)])
        return self._replace(root=triangular_factor(rows).T)


def snapshot_rows(samples: Any, shape: tuple[int, ...], working: Any) -> checks.Numbers:
    """Samples as (snapshots, N), with zeros at dead antennas."""
    values, count = checks.numbers("samples", samples, complex_ok=True), math.prod(shape)
    given = values.shape
    if given[max(len(given) - len(shape), 0) :] != shape and given[-1:] != (count,):
        hint = ""
        if count in given:
            move = f"np.moveaxis(samples, {given.index(count)}, -1)"
            hint = f"; pass {'its transpose' if len(given) == 2 else move}"
        raise ValueError(f"samples must have shape (snapshots, {count}); got shape {given}{hint}")
    if not values.size:
        raise ValueError(f"samples must hold at least one snapshot; got shape {given}")
    values = values.reshape(-1, count)
    if working is not None:
        xp: Any = np if is_concrete((values, working)) else jnp
        values = xp.where(working, values, 0)
    checks.finite("samples (snapshot, antenna)", values)
    return values


@compiled("from_samples", "centred")
def reduced(
    sensors: Sensors, data: Array, snapshots: Array, from_samples: bool, centred: bool
) -> Observations:
    """Snapshots or their covariance matrix as `Observations`; NaN if it is no covariance."""
    peak = jnp.max(jnp.abs(data))
    data = (data if sensors.real else data + 0j) / peak
    centre = data.mean(axis=0) if centred else jnp.zeros_like(data[0])
    if not from_samples:
        root = nan_unless(jnp.max(jnp.abs(data - adjoint(data))) < 1e-3, hermitian_root(data))
        peak = jnp.sqrt(peak)
    else:
        shorten = len(data) > sensors.count and not sensors.drifting
        root = (triangular_factor(data - centre) if shorten else data - centre).T
        root /= jnp.sqrt(snapshots)
    total = jnp.sum(squared_magnitude(root)) + jnp.sum(squared_magnitude(centre))
    size = jnp.sqrt(total / sensors.working_count())
    return Observations(
        sensors=sensors,
        root=root / size,
        scale=size * peak,
        snapshots=snapshots,
        centre=centre / size if centred else None,
    )
