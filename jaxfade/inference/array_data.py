"""An array's snapshots: checked, kept with the fit, and asked for its errors and findings."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jaxfade.core import checks
from jaxfade.core.model import layout
from jaxfade.core.numerics import nan_unless, standard_numerics
from jaxfade.core.pytree import is_concrete, static
from jaxfade.core.warn import warn
from jaxfade.inference.array_checks import Record, array_findings
from jaxfade.inference.bounds import bound_for
from jaxfade.inference.dependence import Grouping, find_groups, look_independent
from jaxfade.inference.errors import Errors
from jaxfade.inference.findings import Finding
from jaxfade.inference.fisher import CramerRaoBound
from jaxfade.inference.host import fetched
from jaxfade.inference.information import unit_moments
from jaxfade.inference.jackknife import scatter_of
from jaxfade.inference.observations import Observations, Sensors, reduced, sensors_at, snapshot_rows
from jaxfade.inference.parameters import Scene
from jaxfade.inference.result import Evidence
from jaxfade.inference.rician_model import scattering
from jaxfade.inference.scores import MAX_GROUPS


class Snapshots(Evidence):
    """Rows of data, and any labels that the user gave to those that belong together."""

    rows: Inexact[Array, "t n"] | None
    groups: Int[Array, " t"] | None

    @functools.cached_property
    def grouping(self) -> Grouping:
        groups = None if self.groups is None else np.asarray(self.groups)
        return find_groups(np.asarray(self.rows), groups)

    def labels_and_repeats(self) -> tuple[Any, Any]:
        """Each row's group, of at most `MAX_GROUPS`, and how many rows are worth one."""
        assert self.rows is not None
        labels: Any = np.arange(len(self.rows))
        repeats: Any
        if is_concrete((self.rows, self.groups)):
            labels, repeats = self.grouping.labels, np.array(self.grouping.repeats)
        elif self.groups is None:
            repeats = nan_unless(look_independent(self.rows), jnp.ones(()))
        else:
            # Any value above 1 leaves it to each quantity's own scores.
            labels, repeats = self.groups, np.array(1.001)
        merged = labels // (labels.max() // MAX_GROUPS + 1)
        return merged.astype(np.int32), checks.on_device(repeats)


class ArrayData(Snapshots):
    """Snapshots at an array; or their covariance `matrix`, and then `rows` is None."""

    sensors: Sensors
    matrix: Inexact[Array, "n n"] | None
    count: Float[Array, ""]
    equalised: bool = static()

    def observations(self, line_of_sight: bool = False) -> Observations:
        """What the likelihood needs."""
        from_samples = self.rows is not None
        data: Any = self.rows if from_samples else self.matrix
        centred = line_of_sight and not self.sensors.drifting
        observations = reduced(self.sensors, data, self.count, from_samples, centred)
        known = checks.peek(observations.root)
        if known is not None and np.isnan(known).any():
            raise ValueError(
                "the data must be within the range of the working precision, and a covariance must "
                "be Hermitian and positive semi-definite; fit_correlation takes any measured matrix"
            )
        return observations

    @functools.cached_property
    def record(self) -> Record:
        """The working antennas' data on the host."""
        alive = self.sensors.alive()
        points = np.asarray(self.sensors.points, float)
        points = points[alive] if len(points) == len(alive) else points
        if self.rows is None:
            matrix = np.asarray(self.matrix)[alive][:, alive]
            return Record.of_matrix(points, matrix, float(self.count), self.sensors.real)
        return Record.of_rows(
            points, np.asarray(self.rows)[:, alive], self.grouping, self.equalised
        )

    @standard_numerics
    def fitted_moments(self, scene: Scene) -> tuple[np.ndarray, np.ndarray]:
        """The scene's mean and covariance at the working antennas, in the units of `record`."""
        mean, covariance, unit = fetched(unit_moments(scene, self.sensors))
        alive, ratio = self.sensors.alive(), float(unit) / self.record.power
        return mean[alive] * math.sqrt(ratio), covariance[alive][:, alive] * ratio

    def bound(self, subject: Scene, fixed: tuple[str, ...]) -> CramerRaoBound:
        return bound_for(subject, self.sensors, self.count, fixed)

    def errors(self, bound: CramerRaoBound) -> Errors:
        if self.rows is None:
            return Errors(bound=bound, scatter=None, repeats=None)
        labels, repeats = self.labels_and_repeats()
        scatter = scatter_of(bound, self.sensors, self.rows, labels[:, None])
        return Errors(bound=bound, scatter=scatter, repeats=repeats)

    def effective_snapshots(self, subject: Scene) -> float:
        return self.record.independent / self.record.power_excess(*self.fitted_moments(subject))

    def findings(self, subject: Scene, fixed: tuple[str, ...], at_optimum: bool) -> list[Finding]:
        moments = self.fitted_moments(subject)
        return array_findings(
            self.record, subject, moments, self.sensors.drifting, fixed, at_optimum
        )


def _checked_matrix(covariance: Any, sensors: Sensors) -> checks.Numbers:
    matrix = checks.numbers("covariance", covariance, complex_ok=True)
    if matrix.shape != (sensors.count,) * 2:
        raise ValueError(f"covariance must have shape {(sensors.count,) * 2}; got {matrix.shape}")
    if sensors.working is not None:
        xp: Any = np if is_concrete((matrix, sensors.working)) else jnp
        matrix = xp.where(sensors.working[:, None] & sensors.working, matrix, 0)
    checks.finite("covariance", matrix)
    return matrix


def _checked_groups(groups: Any, samples: Any, count: int) -> Any:
    """A label for each snapshot, from labels that broadcast over the snapshots' axes."""
    xp: Any = np if is_concrete(groups) else jnp
    labels, shape = xp.asarray(groups), np.shape(samples)
    leading = next(shape[:k] for k in range(len(shape), -1, -1) if math.prod(shape[:k]) == count)
    if labels.shape == (count,):
        return labels
    if labels.ndim and all(n in (1, m) for n, m in zip(labels.shape, leading, strict=False)):
        missing = len(leading) - labels.ndim
        if missing >= 0:
            return xp.broadcast_to(labels.reshape(labels.shape + (1,) * missing), leading).ravel()
    raise ValueError(
        f"groups must hold a label for each snapshot, shape {leading}, or for each entry of the "
        f"first of those axes; got shape {labels.shape}"
    )


def _ranks(labels: Any) -> Any:
    if isinstance(labels, np.ndarray):
        return np.unique(labels, return_inverse=True)[1].astype(np.int32)
    return jnp.unique(labels, return_inverse=True, size=len(labels))[1]


def _equalised(rows: Any, groups: Any) -> tuple[Any, Any]:
    """Each row at the mean power of all. Concrete rows of zeros are left out; traced, give NaN."""
    peaks = abs(rows).max(axis=-1, keepdims=True)
    if isinstance(rows, np.ndarray) and not peaks.all():
        kept = peaks[:, 0] > 0
        warn(f"{np.sum(~kept):,} snapshots are all zero, so equal_power leaves them out")
        return _equalised(rows[kept], None if groups is None else groups[kept])
    sizes = peaks * (abs(rows / peaks) ** 2).mean(axis=-1, keepdims=True) ** 0.5
    return rows / sizes * sizes.max() * ((sizes / sizes.max()) ** 2).mean() ** 0.5, groups


def _refuse_silent(data: checks.Numbers, working: Any) -> None:
    if isinstance(data, np.ndarray) and is_concrete(working):
        silent = ~data.any(axis=0) & (True if working is None else working)
        if not data.any():
            raise ValueError("samples or covariance must not be all zero")
        if silent.any():
            raise ValueError(
                f"the data is all zero at antennas {np.flatnonzero(silent).tolist()[:10]}; "
                "leave dead antennas out with mask= (--dead)"
            )


def array_data(
    model: Any,
    positions: Any,
    samples: Any,
    covariance: Any,
    snapshots: int | None,
    mask: Any,
    groups: Any,
    equal_power: Any,
) -> ArrayData:
    """Check the data of a fit, given as snapshots or as their covariance matrix."""
    if (samples is None) == (covariance is None):
        raise ValueError("give either samples or covariance, and not both")
    if (covariance is None) != (snapshots is None):
        raise ValueError("snapshots, the number averaged, goes with covariance and only with it")
    equal_power = checks.flag("equal_power", equal_power)
    sensors = sensors_at(model, positions, mask, real=False)
    if covariance is None:
        data = snapshot_rows(samples, layout(positions), sensors.working)
    elif equal_power or groups is not None:
        raise ValueError("equal_power and groups need samples, and cannot go with covariance")
    else:
        data = _checked_matrix(covariance, sensors)
    _refuse_silent(data, sensors.working)
    if groups is not None:
        groups = _checked_groups(groups, samples, len(data))
    if equal_power:
        data, groups = _equalised(data, groups)
    count = len(data) if covariance is None else checks.whole_number("snapshots", snapshots)
    # A real matrix is also what complex fading gives under symmetric scattering.
    waves = scattering(model)._is_spectral or not scattering(model)._is_stationary
    real = not jnp.iscomplexobj(data) and (covariance is None or not waves)
    return ArrayData(
        sensors=sensors._replace(real=real),
        rows=checks.on_device(data) if covariance is None else None,
        matrix=None if covariance is None else checks.on_device(data),
        count=checks.on_device(np.array(float(count))),
        groups=None if groups is None else _ranks(groups),
        equalised=equal_power,
    )
