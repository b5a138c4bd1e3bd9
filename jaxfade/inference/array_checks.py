"""Whether a fitted model suits an array's snapshots. It is all NumPy, on the host.

A check speaks only of what is both too large to be chance, at odds of about 1e-5, and large enough
to matter. The messages give an option's flag beside its keyword.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Self

import numpy as np
import scipy.spatial
from jaxtyping import Float, Inexact

from jaxfade.inference.dependence import Grouping, repeat_findings
from jaxfade.inference.findings import Finding
from jaxfade.inference.limits import limit_findings, unit_findings
from jaxfade.inference.parameters import Scene
from jaxfade.inference.rician_model import RicianModel, scattering

# Minus the logarithm of the odds of a false alarm.
_SURPRISE = 12.0
_LEAST_SHARE = 0.02
_LEAST_GAIN_DB = 1.0
# Differences this far below the mean power are not held against a model.
_FLOOR = 1e-3
_UNGROUPED = Grouping(np.zeros(0, int))
_FIT_A_LINE_OF_SIGHT = "fit_clusters(line_of_sight=True) (--line-of-sight)"


def _energy(values: np.ndarray) -> float:
    return float(np.sum(np.abs(values) ** 2))


@dataclasses.dataclass
class Record:
    """An array's data at unit power, and what can be said of it without a model.

    Attributes:
        moment: The mean of h h^H.
        power: The data's own power an antenna.
        rows: None if only `moment` was given.
    """

    points: Float[np.ndarray, "n d"]
    moment: Inexact[np.ndarray, "n n"]
    power: float
    count: float
    real: bool
    rows: Inexact[np.ndarray, "t n"] | None = None
    grouping: Grouping = _UNGROUPED
    equalised: bool = False

    @classmethod
    def of_matrix(cls, points: np.ndarray, matrix: np.ndarray, count: float, real: bool) -> Self:
        matrix = matrix.astype(np.result_type(matrix, float))
        power = float(np.diagonal(matrix).real.mean())
        return cls(points, matrix / power, power, count, real)

    @classmethod
    def of_rows(
        cls, points: np.ndarray, rows: np.ndarray, grouping: Grouping, equalised: bool
    ) -> Self:
        rows = rows.astype(np.result_type(rows, float))
        power, count = _energy(rows) / rows.size, len(rows)
        rows /= math.sqrt(power)
        moment, real = rows.T @ rows.conj() / count, np.isrealobj(rows)
        return cls(points, moment, power, count, real, rows, grouping, equalised)

    @property
    def independent(self) -> float:
        """How many independent snapshots there are."""
        return self.count / self.grouping.repeats

    @property
    def looks(self) -> float:
        """The same in complex snapshots, as a real one is worth half."""
        return self.independent / (2 if self.real else 1)

    def mean_share(self, expected: np.ndarray | float = 0.0) -> float:
        """The power in the mean's distance from `expected`, or 0 if that may be chance."""
        if self.rows is None or self.looks < 4:
            return 0.0
        mean = self.rows.mean(axis=0)
        spread, miss = self.moment - np.outer(mean, mean.conj()), _energy(mean - expected)
        # The tail bound of Laurent and Massart, widened as the covariance is only estimated.
        tail = (_SURPRISE + math.sqrt(2 * _SURPRISE)) * np.linalg.norm(spread)
        chance = (np.trace(spread).real / self.independent + tail / self.looks) * (
            1 + _SURPRISE / self.looks
        )
        return miss / len(mean) if miss > max(chance, _LEAST_SHARE / 2 * len(mean)) else 0.0

    @functools.cached_property
    def strongest_beam(self) -> Inexact[np.ndarray, " t"]:
        """The snapshots along the principal axis of `moment`."""
        assert self.rows is not None
        return self.rows @ np.linalg.eigh(self.moment)[1][:, -1].conj()

    def fading_depth(self) -> float:
        """The variance of the strongest beam's power, as a share of Rayleigh fading's."""
        power = np.abs(self.strongest_beam) ** 2
        return float(power.var() / power.mean() ** 2 / (2 if self.real else 1))

    def is_steady(self) -> bool:
        """Whether the strongest beam fades less than a Gaussian field can."""
        if self.rows is None or self.equalised or self.looks < 8:
            return False
        return self.fading_depth() < math.exp(-max(0.15, _SURPRISE / math.sqrt(self.looks)))

    def power_excess(self, mean: np.ndarray, covariance: np.ndarray) -> float:
        """The snapshots' mean square power over what fading explains; 1 if that may be chance."""
        if self.rows is None:
            return 1.0
        # The data's own moment keeps a model that misfits from being taken for unequal powers.
        spread = _energy(self.moment)
        if mean.any():
            spread = _energy(covariance) + 2 * (mean.conj() @ covariance @ mean).real
        expected = len(mean) ** 2 + spread * (2 if self.real else 1)
        excess = float(np.mean(np.sum(np.abs(self.rows) ** 2, axis=-1) ** 2) / expected)
        return excess if excess > 1.2 + 6 / math.sqrt(self.looks) else 1.0


def _of_powers(record: Record, excess: float) -> Iterator[Finding]:
    if excess > 1:
        yield Finding(
            "unequal_power",
            "the snapshots differ in power by more than fading explains, so the strongest rule the "
            f"fit and all are worth about {record.independent / excess:,.0f}",
            "scale them with equal_power=True (--equal-power), or fit each user apart",
        )


def _of_line_of_sight(
    record: Record, scene: Scene, mean: np.ndarray, drifting: bool
) -> Iterator[Finding]:
    share = 0.0 if drifting else record.mean_share(mean)
    if isinstance(scene.model, RicianModel):
        if share:
            yield Finding(
                "nonzero_mean",
                f"beside the line of sight, a mean that is not zero holds {share:.0%} of the power",
                "subtract the mean if it is an offset or a second fixed path, calibrate the "
                "antennas' phases, or start nearer the line of sight",
            )
    elif share:
        yield Finding(
            "nonzero_mean",
            f"the mean is not zero: it holds {share:.0%} of the power, which this model lets fade",
            "subtract it" + ("" if record.real else f", or use {_FIT_A_LINE_OF_SIGHT}"),
        )
    elif record.is_steady():
        yield Finding(
            "steady_amplitude",
            f"the power of the strongest beam has only {record.fading_depth():.0%} of the variance "
            "that this model's fading has, so outages drawn from the model would be too frequent",
            f"for a line of sight whose phase drifts, use {_FIT_A_LINE_OF_SIGHT}. Single rays and "
            "snapshots scaled to equal power look the same, and their directions still hold",
        )


def _of_gains(record: Record, modelled: np.ndarray, looks: float) -> Iterator[Finding]:
    ratios = np.diagonal(record.moment).real / np.diagonal(modelled).real
    ratios /= np.median(ratios)
    worst = 10 * np.log10(ratios[np.argmax(np.abs(np.log(ratios)))])
    # The cube root of a mean of exponential powers is close to normal.
    if 3 * math.sqrt(looks) * np.abs(np.cbrt(ratios) - 1).max() > 6 and abs(worst) > _LEAST_GAIN_DB:
        yield Finding(
            "unequal_gains",
            f"the antennas differ in power, one by {worst:+.1f} dB from the median",
            "use fit_gains=True (--fit-gains), or leave faulty ones out with mask= (--dead)",
        )


def unexplained_share(measured: np.ndarray, modelled: np.ndarray, looks: float) -> float:
    """The share of the power that a model has in the wrong places; 0 if that may be chance."""
    powers, axes = np.linalg.eigh(modelled)
    residual = axes.conj().T @ (measured - modelled) @ axes
    scales, kept = (powers + _FLOOR) ** -0.5, powers / (powers + _FLOOR)
    distance, expected = looks * _energy(residual * scales * scales[:, None]), kept.sum() ** 2
    # Whitened, the residual is a sum of squares; the second term is its tail for few snapshots.
    deviation = _energy(kept) * math.sqrt(2 + 4 * kept.sum() / looks)
    if distance < expected + 6 * deviation + 2 * _SURPRISE * (1 + 4 / looks):
        return 0.0
    beyond_chance = math.sqrt(1 - expected / distance)
    share = beyond_chance * np.abs(np.linalg.eigvalsh(residual)).sum() / 2 / len(powers)
    is_gross = distance - expected > looks * kept.sum() / 4
    return float(share) if share > _LEAST_SHARE or is_gross else 0.0


def array_findings(
    record: Record,
    scene: Scene,
    moments: tuple[np.ndarray, np.ndarray],
    drifting: bool,
    fixed: tuple[str, ...],
    at_optimum: bool,
) -> list[Finding]:
    """All that speaks against a scene, whose mean and covariance are given at unit data power."""
    mean, covariance = moments
    excess, share = record.power_excess(mean, covariance), 0.0
    found = [*repeat_findings(record.grouping), *_of_powers(record, excess)]
    found += _of_line_of_sight(record, scene, mean, drifting)
    spacing, span = _spacing_and_span(record.points)
    if at_optimum:
        measured, modelled = record.moment, covariance + np.outer(mean, mean.conj())
        found += _of_gains(record, modelled, record.looks / excess)
        if mean.any() and not drifting and record.rows is not None:
            centre = record.rows.mean(axis=0)
            measured, modelled = measured - np.outer(centre, centre.conj()), covariance
        share = unexplained_share(measured, modelled, record.looks / excess)
        found += limit_findings(scene.model, fixed, spacing, span)
    if share:
        advice = "try more clusters, a diffuse part (--diffuse) or another model, and check the "
        found.append(
            Finding(
                "unexplained_power",
                f"the model leaves {share:.1%} of the power unexplained, beyond chance",
                advice + "antennas' order and calibration",
            )
        )
    return found + unit_findings(scattering(scene.model), spacing, span, misfits=share > 0)


def _spacing_and_span(points: np.ndarray) -> tuple[float, float]:
    """The median distance to the nearest other place, and the diagonal of the array's box."""
    places = np.unique(points, axis=0)
    nearest = scipy.spatial.KDTree(places).query(places, 2)[0][:, 1]
    return float(np.median(nearest)), float(np.linalg.norm(np.ptp(places, axis=0)))
