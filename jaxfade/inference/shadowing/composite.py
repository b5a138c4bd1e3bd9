"""A fit to readings above a floor, whether or not the lost ones were logged.

The joint likelihood of such readings has no usable form, but those of one reading and of a pair
are exact however the rest are correlated. So single readings give the trend and the total
variance, and pairs give the length and the shadowing's share. Errors are the larger of a sandwich's
and those of a jackknife that leaves out one part of the area at a time.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr, stdtrit

from jaxfade.inference.findings import Finding
from jaxfade.inference.shadowing.descent import Descent, Loss, curvature_at, descend
from jaxfade.inference.shadowing.floor import Floor
from jaxfade.inference.shadowing.likelihood import UNCORRELATED, Whitener
from jaxfade.inference.shadowing.pairs import Pairs, independence, pairs_of
from jaxfade.inference.shadowing.sandwich import absorbed_by, sandwich_variances
from jaxfade.inference.shadowing.survey import (
    LONGEST,
    SHORTEST,
    Estimate,
    Spread,
    Survey,
    at_least,
    orthonormal,
)
from jaxfade.inference.shadowing.trend import Points, Trend, extent
from jaxfade.inference.vecchia import compact_groups

_PARTS = 16
_SHARES = np.array([1e-5, 0.999])
# The logarithm of the chance that a lost reading is logged.
_NEVER, _ALWAYS = -700.0, 0.0
# Beyond this share, correcting for what the trend absorbs would feed on itself.
_MOST_ABSORBED = 0.25
# In seeded trials, the logarithm of the length scatters by about this over the square root of the
# number of independent readings.
_LENGTH_SCATTER = 2.5
# Twice a log-likelihood ratio.
_NOTABLE_GAIN = 15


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


class _Singles(NamedTuple):
    trend: Trend
    deviation: float
    means: Float[np.ndarray, " rows"]
    descent: Descent
    loss: Loss


class _Paired(NamedTuple):
    spread: Spread
    absorbed: float
    descent: Descent
    loss: Loss


class _Readings(NamedTuple):
    points: Points
    gains: Float[np.ndarray, " rows"]
    floor: Floor
    max_steps: int

    @property
    def logging(self) -> float:
        return _ALWAYS if self.floor.lost.any() else _NEVER

    def _descend(
        self, loss: Loss, start: np.ndarray, bounds: np.ndarray, curvature: np.ndarray | None
    ) -> Descent:
        # Only the jackknife knows a curvature, and it needs a digit less.
        rows = len(self.gains) / (1 if curvature is None else 100)
        return descend(loss, start, bounds, rows, self.max_steps, curvature)

    def fit_singles(
        self,
        start: Trend,
        unit: float,
        weights: np.ndarray,
        extra: np.ndarray | None = None,
        partly_logged: bool = False,
        held: bool = False,
        curvature: np.ndarray | None = None,
    ) -> _Singles:
        """The trend, and the total deviation unless it is `held` at `unit`.

        The search's x ends in the logarithm of the share of losses that were logged.
        """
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

        limits = np.append(np.full(change.shape[1], 30.0), 0.0 if held else 3.0)
        least = -15.0 if partly_logged else self.logging
        bounds = np.array([np.append(-limits, least), np.append(limits, self.logging)])
        found = self._descend(loss, np.zeros(len(limits) + 1), bounds, curvature)
        return _Singles(*unpack(found.x), found, loss)

    def fit_pairs(
        self,
        singles: _Singles,
        pairs: Pairs,
        near: _Paired | None = None,
        absorbed: float = 0.0,
        curvature: np.ndarray | None = None,
    ) -> _Paired:
        """The spread, from the law of the first of each pair given the second.

        Every covariance of the residuals lacks the share of the variance that the trend `absorbed`.
        """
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
            shared = x[1] * np.exp(-reach) / (1 - absorbed)
            rho = shared - absorbed / (1 - absorbed)
            root = np.sqrt(1 - rho**2)
            rest, gap = (own - rho * given) / root, (cut - rho * given) / root
            value, by_z, by_cut, _ = _log_chance(rest, gap, lost, logging)
            widening = (rest * by_z + gap * by_cut + ~lost) * rho / root**2
            by_log = shares * shared * ((by_z + by_cut) * given / root - widening)
            value = shares @ (np.log(root) * ~lost - value)
            return value, np.array([by_log @ reach, by_log.sum() / x[1]])

        starts = np.column_stack([np.log(size * np.geomspace(1e-4, 0.3, 8)), np.full(8, 0.5)])
        start = min(starts, key=lambda x: loss(x)[0]) if near is None else near.descent.x
        bounds = np.array([np.log([SHORTEST * size, LONGEST * size]), _SHARES]).T
        found = self._descend(loss, start, bounds, curvature)
        (reach, share), total = found.x, singles.deviation**2 / (1 - absorbed)
        spread = Spread(math.exp(reach), share * total, (1 - share) * total)
        return _Paired(spread, absorbed, found, loss)


def _jackknife(
    readings: _Readings, weights: np.ndarray, singles: _Singles, pairs: Pairs, paired: _Paired
) -> Float[np.ndarray, "parts p+3"]:
    """The trend, the log length and the two variances, without each part of the area in turn."""
    rows, estimates = len(weights), []
    start = singles.trend, singles.deviation
    centred = readings.fit_singles(*start, weights)
    of_singles, of_pairs = (curvature_at(fit.loss, fit.descent) for fit in (centred, paired))
    for part in compact_groups(readings.points, np.arange(rows), -(-rows // _PARTS)):
        kept = np.bincount(part, minlength=rows) == 0
        again = readings.fit_singles(*start, weights * kept, curvature=of_singles)
        both = kept[pairs[0]] & kept[pairs[1]]
        others = tuple(column[both] for column in pairs)
        spread = readings.fit_pairs(again, others, paired, paired.absorbed, of_pairs).spread
        estimates.append([*again.trend.vector(), math.log(spread.length), *spread[1:]])
    return np.array(estimates)


def composite_likelihood(survey: Survey, trend: Trend, floor: Floor, max_steps: int) -> Estimate:
    """Fit readings above a floor, from the least-squares trend."""
    points, logged = survey.points[survey.place], bool(floor.lost.any())
    readings = _Readings(points, survey.gains, floor, max_steps)
    pairs, weights = pairs_of(points, floor), np.ones(len(points))
    singles = readings.fit_singles(trend, float(np.std(survey.gains - trend.at(points))), weights)
    paired = readings.fit_pairs(singles, pairs)
    worth = independence(points, paired.spread)
    # Weighing a crowded stretch down is fair only if the readings did not choose the rows.
    weights = worth if logged else weights * worth.mean()
    if logged:
        singles = readings.fit_singles(singles.trend, singles.deviation, weights)
    slopes = singles.trend.slopes(points)
    # The fitted trend takes up part of the shadowing, which would leave sigma and the length low.
    for _ in range(2):
        absorbed = absorbed_by(slopes, points, weights, singles.trend, paired.spread, floor)[0]
        paired = readings.fit_pairs(singles, pairs, paired, min(absorbed, _MOST_ABSORBED))
    spread, total = paired.spread, paired.spread.signal + paired.spread.noise
    trend = readings.fit_singles(singles.trend, total**0.5, weights, held=True).trend

    estimates = _jackknife(readings, weights, singles, pairs, paired)
    # Student's factor lets two standard errors cover 95% although the parts are few.
    freedom = len(estimates) - 1
    student = stdtrit(freedom, 0.975) / 1.96
    jackknife = np.cov(estimates, rowvar=False, ddof=0) * freedom * student**2
    # Parts smaller than the length agree too well, which the sandwich allows for.
    least = student**2 * sandwich_variances(points, weights, trend, spread, floor)
    covariance, whiten = at_least(jackknife[:-3, :-3], least[:-1]), Whitener(survey, spread)
    independent = len(trend.vector()) / absorbed
    modelled = [_LENGTH_SCATTER / independent**0.5, 2 * total * least[-1] ** 0.5, 0]
    errors = np.max([np.sqrt(np.diag(jackknife))[-3:], whiten.spread_errors, modelled], axis=0)
    start = singles.trend, singles.deviation

    def gain(better: _Singles) -> float:
        return 2 * weights.sum() * (singles.descent.losses[-1] - better.descent.losses[-1])

    def improvement(extra: np.ndarray) -> tuple[float, np.ndarray]:
        better = readings.fit_singles(*start, weights, extra[survey.place])
        gained, change = gain(better), better.means - singles.means
        if gained < _NOTABLE_GAIN:
            return gained, change
        # Under correlation, smooth regressors gain more by chance than the weights allow for.
        plain, wider = (
            absorbed_by(columns, points, weights, trend, spread, floor)[1]
            for columns in (slopes, np.column_stack([slopes, extra[survey.place]]))
        )
        return gained / max((wider - plain) / extra.shape[1], 1), change

    findings = []
    if logged:
        partly = readings.fit_singles(*start, weights, partly_logged=True)
        if gain(partly) > _NOTABLE_GAIN and (share := math.exp(partly.descent.x[-1])) < 0.5:
            found = f"only about {share:.0%} of the lost readings seem to have been logged"
            findings.append(Finding("unlogged_losses", found, "set lost='absent' (--lost absent)"))
    if absorbed > 2 * _MOST_ABSORBED:
        found = (
            f"the readings above the floor are worth about {independent:.0f} independent ones, so "
            "sigma_db and the length are hardly known"
        )
        advice = "cover a larger area" + ", or log the lost readings" * (not logged)
        findings.append(Finding("few_independent", found, advice))
    elif errors[0] > 2:
        findings.append(UNCORRELATED)
    descent = paired.descent._replace(status=max(paired.descent.status, singles.descent.status))
    forecast = whiten.forecast(trend)
    return Estimate(
        trend, covariance, spread, errors, descent, None, improvement, forecast, findings
    )
