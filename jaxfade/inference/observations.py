"""Measured snapshots, checked and reduced to what a Gaussian likelihood needs."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from jaxfade.core import checks
from jaxfade.core.gaussian import log_density, misfit
from jaxfade.core.linalg import hermitian_root, triangular_factor
from jaxfade.core.model import Model, PairLags, dense_positions, layout, pair_lags, static_reach
from jaxfade.core.numerics import adjoint, compiled, epsilon, nan_unless, squared_magnitude
from jaxfade.core.pytree import Pytree, is_concrete, static
from jaxfade.inference.parameters import Scene


class Sensors(Pytree):
    """Where an array measures, which of its antennas work, and whether they give real values."""

    pairs: PairLags
    working: Bool[Array, " n"] | None
    count: int = static()
    reach: float | None = static()
    real: bool = static()

    def working_count(self) -> Array | int:
        return self.count if self.working is None else jnp.sum(self.working)

    def covariance(self, scene: Scene) -> Inexact[Array, "n n"]:
        """power x R + noise x I. A dead antenna gets a unit row, which adds nothing to a fit."""
        matrix = self.pairs.matrix(scene.model._resolved_for(self.reach))
        identity = jnp.eye(self.count, dtype=scene.power.dtype)
        power = nan_unless((scene.power > 0) & (scene.noise >= 0), scene.power)
        matrix = power * (matrix.real if self.real else matrix + 0j) + scene.noise * identity
        if self.working is None:
            return matrix
        return jnp.where(self.working[:, None] & self.working, matrix, identity)


def sensors_at(model: Model, positions: Any, mask: Any, real: bool) -> Sensors:
    """Check an array's geometry."""
    points = dense_positions(model, positions)
    pairs, longest_lag = pair_lags(points)
    return Sensors(
        pairs=pairs,
        working=None if mask is None else checks.mask(mask, layout(positions)),
        count=len(points),
        reach=static_reach(model, longest_lag),
        real=real,
    )


class Observations(Pytree):
    """The sample covariance as scale^2 Y Y^H, where Y has unit power an antenna."""

    sensors: Sensors
    root: Inexact[Array, "n k"]
    scale: Float[Array, ""]
    snapshots: Float[Array, ""]

    def loss(self, scene: Scene) -> Float[Array, ""]:
        """The misfit an antenna, for a scene whose power and noise are in units of scale^2."""
        return misfit(self.sensors.covariance(scene), self.root) / self.sensors.working_count()

    def log_likelihood(self, loss: Float[Array, ""]) -> Float[Array, ""]:
        count = self.sensors.working_count()
        value = count * (loss + 2 * jnp.log(self.scale))
        return self.snapshots * log_density(value, count, self.sensors.real)

    def least_noise(self) -> Float[Array, ""]:
        """The noise below which rounding would swamp the small eigenvalues."""
        return 32 * epsilon() * jnp.linalg.norm(adjoint(self.root) @ self.root)


def snapshot_rows(samples: Any, shape: tuple[int, ...], working: Any) -> checks.Numbers:
    """Samples as (snapshots, N), with zeros at dead antennas."""
    values, count = checks.numbers("samples", samples, complex_ok=True), math.prod(shape)
    given = values.shape
    if given[1:] not in (shape, (count,)) and given not in (shape, (count,)):
        hint = "; pass its transpose" if given[:1] == (count,) else ""
        raise ValueError(f"samples must have shape (snapshots, {count}); got shape {given}{hint}")
    if not values.size:
        raise ValueError(f"samples must hold at least one snapshot; got shape {given}")
    values = values.reshape(-1, count)
    if working is not None:
        xp: Any = np if is_concrete((values, working)) else jnp
        values = xp.where(working, values, 0)
    checks.finite("samples (snapshot, antenna)", values)
    return values


def _checked_matrix(covariance: Any, sensors: Sensors) -> checks.Numbers:
    matrix = checks.numbers("covariance", covariance, complex_ok=True)
    if matrix.shape != (sensors.count,) * 2:
        raise ValueError(f"covariance must have shape {(sensors.count,) * 2}; got {matrix.shape}")
    if sensors.working is not None:
        xp: Any = np if is_concrete((matrix, sensors.working)) else jnp
        matrix = xp.where(sensors.working[:, None] & sensors.working, matrix, 0)
    checks.finite("covariance", matrix)
    return matrix


def observe(
    model: Model,
    positions: Any,
    samples: Any,
    covariance: Any,
    snapshots: int | None,
    mask: Any,
) -> Observations:
    """Check the data of a fit, given as snapshots or as their covariance matrix."""
    if (samples is None) == (covariance is None):
        raise ValueError("give either samples or covariance, and not both")
    if (covariance is None) != (snapshots is None):
        raise ValueError("snapshots, the number averaged, goes with covariance and only with it")
    sensors = sensors_at(model, positions, mask, real=False)
    if covariance is None:
        data = snapshot_rows(samples, layout(positions), sensors.working)
        snapshots = len(data)
    else:
        data = _checked_matrix(covariance, sensors)
        snapshots = checks.whole_number("snapshots", snapshots)
    if isinstance(data, np.ndarray) and is_concrete(sensors.working):
        silent = ~data.any(axis=0) & (True if sensors.working is None else sensors.working)
        if silent.any():
            raise ValueError(
                f"the data is all zero at antennas {np.flatnonzero(silent).tolist()[:10]}; "
                "leave dead antennas out with mask="
            )
    # A real matrix is also what complex fading gives under symmetric scattering.
    real = not jnp.iscomplexobj(data) and (covariance is None or not model._is_spectral)
    observations = _reduce(
        sensors._replace(real=real), checks.on_device(data), float(snapshots), covariance is None
    )
    known = checks.peek(observations.root)
    if known is not None and np.isnan(known).any():
        raise ValueError(
            "the data must be within the range of the working precision, and a covariance must be "
            "Hermitian and positive semi-definite; fit_correlation takes any measured matrix"
        )
    return observations


@compiled("from_samples")
def _reduce(sensors: Sensors, data: Array, snapshots: float, from_samples: bool) -> Observations:
    peak = jnp.max(jnp.abs(data))
    data = (data if sensors.real else data + 0j) / peak
    if not from_samples:
        root = nan_unless(jnp.max(jnp.abs(data - adjoint(data))) < 1e-3, hermitian_root(data))
        peak = jnp.sqrt(peak)
    else:
        root = (triangular_factor(data) if len(data) > sensors.count else data).T
        root /= jnp.sqrt(snapshots)
    size = jnp.sqrt(jnp.sum(squared_magnitude(root)) / sensors.working_count())
    return Observations(sensors=sensors, root=root / size, scale=size * peak, snapshots=snapshots)
