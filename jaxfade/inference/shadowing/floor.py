"""Readings cut off by a receiver's sensitivity, whether or not the lost ones were logged.

The joint likelihood of such readings has no usable form, but those of one reading and of a pair
are exact however the rest are correlated. So single readings give the trend and the total
variance, and pairs give the length and the shadowing's share. Errors are the larger of a sandwich's
and those of a jackknife that leaves out one part of the area at a time.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import log_ndtr, stdtrit

from jaxfade.inference.findings import Finding
from jaxfade.inference.shadowing.likelihood import Whitener
from jaxfade.inference.shadowing.sandwich import sandwich_variances
from jaxfade.inference.shadowing.survey import (
    LONGEST,
    SHORTEST,
    Descent,
    Estimate,
    Spread,
    Survey,
    at_least,
    descend,
    orthonormal,
)
from jaxfade.inference.shadowing.trend import Points, Trend, extent
from jaxfade.inference.vecchia import compact_groups

_PARTS = 16
_LEAST_PAIRS, _MOST_PAIRS, _SCALES = 4000, 100_000, 14
_SHARES = np.array([1e-5, 0.999])
# The logarithm of the chance that a lost reading is logged.
_NEVER, _ALWAYS = -700.0, 0.0


class Floor(NamedTuple):
    """The level below which readings are lost, and the rows that stand for lost ones."""

    level: float
    lost: Bool[np.ndarray, " rows"]


def resolution(readings: np.ndarray) -> float:
    """The step to which readings were rounded, or a tiny one if they were not."""
    steps = np.diff(np.unique(readings))
    return float(np.median(steps)) if len(steps) else 0.0


def apply_floor(gains: np.ndarray, floor_db: float, lost: str | None) -> tuple[np.ndarray, Floor]:
    """The rows to fit, and their floor."""
    # A gain that has been through float32 may miss the floor that it equals.
    gains = np.where(abs(gains - floor_db) < 1e-4, floor_db, gains)
    below, equal = np.isnan(gains) | (gains < floor_db), gains == floor_db
    levels, counts = np.unique(gains[gains > floor_db], return_counts=True)
    if len(levels) < 3:
        raise ValueError(
            f"floor_db={floor_db:g} leaves {counts.sum()} readings above it. It is in the unit of "
            "the gains, so negate the largest path loss"
        )
    usual = counts[:3].mean()
    piled = equal.sum() > 1.5 * usual + 3 * usual**0.5
    if lost is None and len(np.unique(gains[gains < floor_db])) > 1:
        raise ValueError(
            f"{np.sum(gains < floor_db)} readings lie below floor_db={floor_db:g}. Say whether "
            "every attempt has a row, with lost='logged', or weak ones are missing, with "
            "lost='absent' (--lost)"
        )
    logged = lost == "logged" or (lost is None and (piled or below.any()))
    missed = below | (equal & (logged or piled))
    # Rounded readings were cut half a step below the lowest that survived.
    lowest, step = gains[~missed].min(), resolution(gains[~missed])
    level = lowest - step / 2 if lowest - floor_db < 1.01 * step else floor_db
    kept = ~missed | logged
    return kept, Floor(float(level), missed[kept])


def _density(z: np.ndarray) -> np.ndarray:
    return -(z**2 + math.log(2 * math.pi)) / 2


def _log_chance(
    z: np.ndarray, cut: np.ndarray, lost: np.ndarray, logging: float
) -> tuple[np.ndarray, ...]:
    """The log-likelihood of standard normal readings given that they have a row.

    Also its derivatives by `z`, by `cut` and by `logging`.
    """
    value, by_cut, by_logging = _density(z), np.zeros(len(z)), lost.astype(float)
    under = log_ndtr(cut[lost])
    value[lost], by_cut[lost] = logging + under, np.exp(_density(cut[lost]) - under)
    under = logging + log_ndtr(cut) if logging > _NEVER else np.full(len(z), -np.inf)
    present = np.logaddexp(log_ndtr(-cut), under) if logging < _ALWAYS else np.zeros(len(z))
    by_cut -= math.expm1(logging) * np.exp(_density(cut) - present)
    return value - present, -z * ~lost, by_cut, by_logging - np.exp(under - present)


def _cells(points: Points, side: float, rng: np.random.Generator) -> np.ndarray:
    """A number for the cell of each point, in a randomly shifted grid."""
    corners = np.floor((points - points.min(axis=0)) / side + rng.random(points.shape[1]))
    return np.unique(corners @ np.pi ** (-5.0 * np.arange(points.shape[1])), return_inverse=True)[1]


def _pairs(points: Points, floor: Floor) -> tuple[np.ndarray, ...]:
    """Pairs of rows at all scales of distance, the second of them received, and their weights."""
    rng, found, count = np.random.default_rng(0), [], 0
    while count < _LEAST_PAIRS:
        for scale in range(1, _SCALES):
            cells = _cells(points, 2 * extent(points) / 2**scale, rng)
            order = np.argsort(cells + rng.random(len(cells)))
            same = cells[order[1:]] == cells[order[:-1]]
            first, second = order[1:][same], order[:-1][same]
            # Where rows are absent, a cell is full because its shadowing is high. Only weights
            # that stand for all its pairs keep the choice of a pair blind to the other readings.
            weights = np.bincount(cells)[cells[first]] ** float(not floor.lost.any())
            weights /= weights.mean() if len(weights) else 1
            found += [(first, second, weights), (second, first, weights)]
            count += 2 * len(first)
    first, second, weights = map(np.concatenate, zip(*found, strict=True))
    kept = rng.permutation(np.flatnonzero(~floor.lost[second]))[:_MOST_PAIRS]
    return first[kept], second[kept], weights[kept]


def _independence(points: Points, spread: Spread) -> np.ndarray:
    """About how much of an independent reading each one is worth."""
    rng = np.random.default_rng(0)
    shifts = [_cells(points, 2 * spread.length, rng) for _ in range(4)]
    others = np.mean([np.bincount(cells)[cells] - 1 for cells in shifts], axis=0)
    return 1 / (1 + others * spread.signal / (spread.signal + spread.noise))


class _Singles(NamedTuple):
    trend: Trend
    deviation: float
    means: Float[np.ndarray, " rows"]
    descent: Descent


class _Readings(NamedTuple):
    points: Points
    gains: Float[np.ndarray, " rows"]
    floor: Floor
    max_steps: int

    @property
    def logging(self) -> float:
        return _ALWAYS if self.floor.lost.any() else _NEVER

    def fit_singles(
        self,
        start: Trend,
        unit: float,
        weights: np.ndarray,
        extra: np.ndarray | None = None,
        partly_logged: bool = False,
    ) -> _Singles:
        """The trend and total deviation; x also ends in the logarithm of the share logged."""
        points, (level, lost), shares = self.points, self.floor, weights / weights.sum()
        extra, count = np.empty((len(points), 0)) if extra is None else extra, len(start.vector())
        change = unit * orthonormal(np.column_stack([start.slopes(points), extra]))[1]

        def unpack(x: np.ndarray) -> tuple[Trend, float, np.ndarray]:
            step = change @ x[:-2]
            trend = start.with_vector(start.vector() + step[:count])
            return trend, unit * math.exp(x[-2]), trend.at(points) + extra @ step[count:]

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            trend, deviation, means = unpack(x)
            z, cut = (self.gains - means) / deviation, (level - means) / deviation
            value, by_z, by_cut, by_logging = _log_chance(z, cut, lost, x[-1])
            by_mean = shares * (by_z + by_cut) / deviation
            by_step = np.append(by_mean @ trend.slopes(points), by_mean @ extra) @ change
            by_scale = shares @ (z * by_z + cut * by_cut + ~lost)
            gradient = np.append(by_step, [by_scale, -shares @ by_logging])
            return shares @ (math.log(deviation) * ~lost - value), gradient

        limits = np.append(np.full(change.shape[1], 30.0), 3.0)
        least = -15.0 if partly_logged else self.logging
        bounds = np.array([np.append(-limits, least), np.append(limits, self.logging)])
        found = descend(loss, np.zeros(len(limits) + 1), bounds, len(points), self.max_steps)
        return _Singles(*unpack(found.x), found)

    def fit_pairs(
        self, singles: _Singles, pairs: tuple[np.ndarray, ...], start: np.ndarray | None
    ) -> tuple[Spread, Descent]:
        """The spread, from the law of the first of each pair given the second."""
        (first, second, weights), size = pairs, extent(self.points)
        z, cut = (
            (top - singles.means) / singles.deviation for top in (self.gains, self.floor.level)
        )
        given, own, cut, lost = z[second], z[first], cut[first], self.floor.lost[first]
        apart = np.linalg.norm(self.points[first] - self.points[second], axis=1)
        # Most pairs are too far apart to matter, so the scale is that of the readings.
        shares, logging = weights / weights.sum() * 10, self.logging

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            reach = np.minimum(apart / math.exp(x[0]), 40)
            rho = x[1] * np.exp(-reach)
            root = np.sqrt(1 - rho**2)
            rest, gap = (own - rho * given) / root, (cut - rho * given) / root
            value, by_z, by_cut, _ = _log_chance(rest, gap, lost, logging)
            widening = (rest * by_z + gap * by_cut + ~lost) * rho / root**2
            by_log = shares * rho * ((by_z + by_cut) * given / root - widening)
            value = shares @ (np.log(root) * ~lost - value)
            return value, np.array([by_log @ reach, by_log.sum() / x[1]])

        if start is None:
            starts = np.column_stack([np.log(size * np.geomspace(1e-4, 0.3, 8)), np.full(8, 0.5)])
            start = min(starts, key=lambda x: loss(x)[0])
        bounds = np.array([np.log([SHORTEST * size, LONGEST * size]), _SHARES]).T
        found = descend(loss, start, bounds, len(z), self.max_steps)
        signal = found.x[1] * singles.deviation**2
        return Spread(math.exp(found.x[0]), signal, singles.deviation**2 - signal), found


def composite_likelihood(survey: Survey, trend: Trend, floor: Floor, max_steps: int) -> Estimate:
    """Fit readings above a floor, from the least-squares trend."""
    points, rows = survey.points[survey.place], len(survey.gains)
    readings = _Readings(points, survey.gains, floor, max_steps)
    pairs, weights = _pairs(points, floor), np.ones(rows)
    singles = readings.fit_singles(trend, float(np.std(survey.gains - trend.at(points))), weights)
    spread, paired = readings.fit_pairs(singles, pairs, None)
    worth = _independence(points, spread)
    # Weighing a crowded stretch down is fair only if the readings did not choose the rows.
    weights = worth if floor.lost.any() else weights * worth.mean()
    if floor.lost.any():
        singles = readings.fit_singles(singles.trend, singles.deviation, weights)
        spread, paired = readings.fit_pairs(singles, pairs, paired.x)
    trend, estimates = singles.trend, []

    for part in compact_groups(points, np.arange(rows), -(-rows // _PARTS)):
        kept = np.bincount(part, minlength=rows) == 0
        again = readings.fit_singles(trend, singles.deviation, weights * kept)
        others = tuple(column[kept[pairs[0]] & kept[pairs[1]]] for column in pairs)
        length, *variances = readings.fit_pairs(again, others, paired.x)[0]
        estimates.append([*again.trend.vector(), math.log(length), *variances])
    # Student's factor lets two standard errors cover 95% although the parts are few.
    freedom = len(estimates) - 1
    student = stdtrit(freedom, 0.975) / 1.96
    jackknife = np.cov(estimates, rowvar=False, ddof=0) * freedom * student**2
    # Parts smaller than the length agree too well, which the sandwich allows for.
    least = sandwich_variances(points, weights, trend, spread, floor.level, any(floor.lost))
    covariance, whiten = at_least(jackknife[:-3, :-3], least[:-1]), Whitener(survey, spread)
    errors = np.maximum(np.sqrt(np.diag(jackknife))[-3:], whiten.spread_errors)
    errors[1] = max(errors[1], 2 * (spread.signal + spread.noise) * least[-1] ** 0.5)

    def gain(better: _Singles) -> float:
        return 2 * weights.sum() * (singles.descent.losses[-1] - better.descent.losses[-1])

    def improvement(extra: np.ndarray) -> tuple[float, np.ndarray]:
        better = readings.fit_singles(trend, singles.deviation, weights, extra[survey.place])
        return gain(better), better.means - singles.means

    findings = []
    if floor.lost.any():
        partly = readings.fit_singles(trend, singles.deviation, weights, partly_logged=True)
        if gain(partly) > 15 and (share := math.exp(partly.descent.x[-1])) < 0.5:
            found = f"only about {share:.0%} of the lost readings seem to have been logged"
            findings.append(Finding("unlogged_losses", found, "set lost='absent' (--lost absent)"))
    descent = paired._replace(status=max(paired.status, singles.descent.status))
    forecast = whiten.forecast(trend)
    return Estimate(
        trend, covariance, spread, errors, descent, None, improvement, forecast, findings
    )
