"""The Gaussian likelihood of a drive test, block by block, and its maximum."""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg.blas
import scipy.linalg.lapack
import scipy.special
from jaxtyping import Float

from jaxfade.inference.findings import Finding
from jaxfade.inference.shadowing.descent import Descent, curvature_at, descend
from jaxfade.inference.shadowing.survey import (
    LONGEST,
    SHORTEST,
    Estimate,
    Spread,
    Survey,
    at_least,
    invert,
    lags,
    orthonormal,
)
from jaxfade.inference.shadowing.trend import Trend, best_trends, extent, site_scatter
from jaxfade.inference.vecchia import Block

# The search is in log(share + this) for the noise's share of the variance, so it can reach zero.
_SOFT = 0.01
_SHARES = np.array([1e-7, 1 - 1e-5])
_SCANNED_BLOCKS = 200
_ROUNDS = 4
# More places than this fix the length so well that it cannot move to hide a trend.
_MASKABLE = 10_000


def cholesky(matrix: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """The lower triangular L with L L^T = C. It overwrites C."""
    lower, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the covariance of the readings is singular")
    return lower


def solved(lower: np.ndarray, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
    """L^-1 or L^-T times the columns. SciPy's checked solver takes longer than a small block."""
    return scipy.linalg.blas.dtrsm(1.0, lower, columns, lower=True, trans_a=transposed)


def _factorised(survey: Survey, block: Block, spread: Spread) -> tuple[np.ndarray, ...]:
    """A block's factor L, and the rows of L^-1 that whiten its own places given the others.

    Then its covariance's derivatives by the log length and (a diagonal) by the noise.
    """
    points, by_noise = survey.points[block.members], 1 / survey.repeats[block.members]
    by_length, count = lags(points, points, spread.length), len(points)
    covariance = np.exp(math.log(spread.signal) - by_length)
    by_length *= covariance
    covariance.flat[:: count + 1] += spread.noise * by_noise
    lower = cholesky(covariance)
    if block.given:
        own = solved(lower, np.eye(count - block.given, count, block.given).T, True).T
    else:
        own = scipy.linalg.lapack.dtrtri(lower, lower=True)[0]
    return lower, own, by_length, by_noise


class _Profile(NamedTuple):
    """The loss a row with the regression and the total variance at their best."""

    survey: Survey
    # Orthonormal regressors, then the residuals.
    columns: Float[np.ndarray, "n p"]
    scatter: float
    # Whether it is the likelihood of the residuals alone, which the fitted trend does not bias.
    restricted: bool = False

    @classmethod
    def of(cls, survey: Survey, design: np.ndarray, residuals: np.ndarray) -> "_Profile":
        scatter = np.sum((survey.gains - survey.means[survey.place]) ** 2)
        return cls(survey, np.column_stack([orthonormal(design)[0], residuals]), float(scatter))

    def evaluate(self, x: np.ndarray, stride: int = 1) -> tuple[float, np.ndarray, Spread]:
        """The loss, its gradient and the spread, from every `stride`th block."""
        survey, size = self.survey, self.columns.shape[1]
        share = math.exp(x[1]) - _SOFT
        spread = Spread(math.exp(x[0]), 1 - share, share)
        # Each holds a value, then its derivatives by the log length and by the noise.
        log_size, gram, places = np.zeros(3), np.zeros((3, size, size)), 0
        for block in survey.blocks[::stride]:
            lower, own, by_length, by_noise = _factorised(survey, block, spread)
            given, white = block.given, solved(lower, self.columns[block.members])
            precision, left, places = own.T @ own, own.T @ white[given:], places + len(own)
            right = solved(lower, white, True) - left / 2
            log_size += (
                2 * np.log(lower.diagonal()[given:]).sum(),
                np.vdot(precision, by_length),
                precision.diagonal() @ by_noise,
            )
            gram[0] += white[given:].T @ white[given:] / 2
            gram[1] -= left.T @ by_length @ right
            gram[2] -= left.T * by_noise @ right
        scale, rows = len(survey.means) / places, len(survey.gains)
        log_size, gram = scale * log_size, scale * (gram + gram.swapaxes(1, 2))
        weights = np.append(-np.linalg.lstsq(gram[0, :-1, :-1], gram[0, :-1, -1])[0], 1)
        squares, again = gram @ weights @ weights, rows - len(survey.means)
        fitted = (size - 1) * self.restricted
        if self.restricted:
            shifts = np.linalg.solve(gram[0, :-1, :-1], gram[1:, :-1, :-1]).trace(axis1=1, axis2=2)
            log_size += np.linalg.slogdet(gram[0, :-1, :-1])[1], *shifts
        rows -= fitted
        # The noise grows at the expense of the signal, and a change of both rescales the whole.
        log_size[2] = (log_size[2] - len(survey.means) + fitted) / spread.signal + again / share
        squares[2] = (squares[2] + squares[0]) / spread.signal - self.scatter / share**2
        total = squares[0] + self.scatter / share
        loss = math.log(total / rows) + (log_size[0] + again * math.log(share)) / rows
        gradient = (squares[1:] / total + log_size[1:] / rows) * [1, share + _SOFT]
        return (
            loss,
            gradient,
            Spread(spread.length, (1 - share) * total / rows, share * total / rows),
        )

    def search(
        self, start: np.ndarray | None, max_steps: int, roughly: bool = False
    ) -> tuple[Descent, Spread]:
        size, rows, spreads = extent(self.survey.points), len(self.survey.gains), {}
        bounds = np.log([[SHORTEST * size, LONGEST * size], _SHARES + _SOFT]).T

        def loss(x: np.ndarray, stride: int = 1) -> tuple[float, np.ndarray]:
            value, gradient, spreads[x.tobytes()] = self.evaluate(x, stride)
            return value, gradient

        curvature = None
        if start is None:
            stride = -(-len(self.survey.blocks) // _SCANNED_BLOCKS)
            starts = np.log([(size * length, 0.5) for length in np.geomspace(1e-4, 0.3, 8)])
            start = min(starts, key=lambda x: loss(x, stride)[0])
            if stride > 2:
                sampled = functools.partial(loss, stride=max(stride // 2, 3))
                rough = descend(sampled, start, bounds, rows / 1000)
                start, curvature = rough.x, curvature_at(sampled, rough)
        found = descend(loss, start, bounds, rows / 1000**roughly, max_steps, curvature)
        return found, spreads[found.x.tobytes()]


class Whitener:
    """Turns the means of the places into independent numbers of unit variance, at one spread."""

    def __init__(self, survey: Survey, spread: Spread) -> None:
        self.survey, self.spread, self.rows = survey, spread, []
        self.deviations = np.empty(len(survey.means))
        fisher = np.zeros((3, 3))
        for block in survey.blocks:
            lower, own, by_length, by_noise = _factorised(survey, block, spread)
            given = block.given
            self.rows.append(own)
            self.deviations[block.members[given:]] = lower.diagonal()[given:]
            noise = solved(lower, (own * by_noise).T).T
            signal = (np.eye(len(own), len(lower), given) - spread.noise * noise) / spread.signal
            slopes = np.array([solved(lower, (own @ by_length).T).T, signal, noise])
            slopes[:, :, given:] *= 0.5**0.5
            fisher += slopes.reshape(3, -1) @ slopes.reshape(3, -1).T
        # Each repeated reading is one more look at the noise alone.
        fisher[2, 2] += (len(survey.gains) - len(survey.means)) / (2 * spread.noise**2)
        self.spread_errors = np.sqrt(np.diag(invert(fisher)))

    def __call__(self, columns: Float[np.ndarray, "n ..."]) -> Float[np.ndarray, "n ..."]:
        white = np.empty(columns.shape)
        for (members, given), own in zip(self.survey.blocks, self.rows, strict=True):
            white[members[given:]] = own @ columns[members]
        return white

    def trend_covariance(self, trend: Trend) -> Float[np.ndarray, "p p"]:
        slopes = self(trend.slopes(self.survey.points))
        return invert(slopes.T @ slopes)

    def forecast(self, trend: Trend) -> tuple[np.ndarray, np.ndarray]:
        """The mean and deviation of each reading, given earlier places or the rest of its own."""
        survey, noise = self.survey, self.spread.noise
        surprises = self.deviations * self(survey.means - trend.at(survey.points))
        means, repeats = survey.means[survey.place], survey.repeats[survey.place]
        others = np.maximum(repeats - 1, 1)
        centres, variances = (repeats * means - survey.gains) / others, noise * repeats / others
        first = np.unique(survey.place, return_index=True)[1]
        centres[first] = survey.means - surprises
        variances[first] = self.deviations**2 + noise * (1 - 1 / survey.repeats)
        return centres, np.sqrt(variances)


def _second_site(
    optima: list[tuple[float, Trend]], covariance: np.ndarray, size: float
) -> list[Finding]:
    (least, best), errors = optima[0], np.sqrt(np.diag(covariance))[2:]
    for squares, other in optima[1:]:
        shift = (other.site - best.site)[best.free]
        if squares < least + 6 and np.any(abs(shift) > np.maximum(4 * errors, size / 12)):
            found = (
                f"a site moved by ({', '.join(f'{step:.4g}' for step in shift)}) fits about as "
                "well, as the mirror image across a straight route does"
            )
            return [Finding("ambiguous_site", found, "give the site, or add a crossing route")]
    return []


def _spread_findings(
    survey: Survey, trend: Trend, descent: Descent, whiten: Whitener
) -> list[Finding]:
    """What only the likelihood can tell about the length and the noise."""
    rows, places, spread = len(survey.gains), len(survey.means), whiten.spread
    design, residuals = trend.slopes(survey.points), survey.means - trend.at(survey.points)
    single, white = _Profile.of(survey.averaged(), design, residuals), whiten(residuals)
    # Minus twice the log-likelihood of the places' means, in the form of the profile's loss.
    fitted = white @ white - places + 2 * np.log(whiten.deviations).sum()
    if rows > 1.1 * places and fitted - places * single.search(None, 20, True)[0].losses[-1] > 12:
        found = (
            "readings at one place agree far better than those a step apart, so the length takes "
            "up fading that does not change with time"
        )
        return [Finding("repeats_agree", found, "set average_repeats=True (--average-repeats)")]
    plain = survey.means - trend.refitted(survey.points, survey.means).at(survey.points)
    if places * math.log(np.mean(plain**2) + 1e-300) - fitted < 6:
        return [UNCORRELATED]
    # The noise would go four standard errors below zero if it could.
    push = rows / 2 * descent.gradient[1] / _SOFT / spread.signal
    if spread.noise < 2 * _SHARES[0] * spread.signal and push > 4 / whiten.spread_errors[2]:
        found = "the noise is at its limit of zero: the readings are smoother than the model allows"
        advice = "fit readings that were not filtered, held or interpolated, or thin them"
        return [Finding("at_limit", found, advice)]
    return []


UNCORRELATED = Finding(
    "uncorrelated",
    "the readings show no correlation from place to place, so the length is not known, nor how "
    "the variance divides between sigma_db and noise_db",
    "use the path-loss line and the sum of the two variances, or measure at places closer together",
)


def maximum_likelihood(survey: Survey, trend: Trend, max_steps: int) -> Estimate:
    """Fit the spread and the trend in turn, from the least-squares trend."""
    points, means, rows = survey.points, survey.means, len(survey.gains)

    def profile(*extra: np.ndarray) -> _Profile:
        design = np.column_stack([trend.slopes(points)[:, :2], *extra])
        return _Profile.of(survey, design, means - trend.at(points))

    start: np.ndarray | None = None
    losses: list[float] = []
    # The profile holds the best line for any spread, so only a moving site needs more rounds.
    for _ in range(_ROUNDS):
        descent, spread = profile().search(start, max_steps)
        whiten, start, losses = Whitener(survey, spread), descent.x, losses + descent.losses
        optima = best_trends(trend, points, means, whiten)
        before = np.sum(whiten(means - trend.at(points)) ** 2)
        squares, trend = optima[0]
        if not trend.free.any() or before - squares < 0.01:
            break
    covariance = whiten.trend_covariance(trend)
    findings = _second_site(optima, covariance, extent(points))
    findings += _spread_findings(survey, trend, descent, whiten)
    if trend.free.any():
        scatter = site_scatter(optima, points, means, whiten)
        scatter[:2, :2] += whiten.trend_covariance(trend._replace(free=np.zeros_like(trend.free)))
        covariance = at_least(scatter, np.diag(covariance))

    # The trend takes up part of the shadowing, so the errors must also reach an unbiased fit.
    restricted = profile(trend.slopes(points)[:, 2:])._replace(restricted=True)
    length, signal, _ = restricted.search(start, 8, True)[1]
    biases = np.maximum([math.log(length / spread.length), signal - spread.signal, 0], 0)

    def improvement(extra: np.ndarray) -> tuple[float, np.ndarray]:
        def regress(whiten: Whitener) -> tuple[float, np.ndarray]:
            design = orthonormal(np.column_stack([trend.slopes(points), extra]))[0]
            white = whiten(np.column_stack([design, means - trend.at(points)]))
            weights = np.linalg.lstsq(white[:, :-1], white[:, -1])[0]
            return float(np.sum((white[:, :-1] @ weights) ** 2)), design @ weights

        gain, change = regress(whiten)
        # A long length can mask a missing trend, so a mere hint of one earns a second search.
        if scipy.special.chdtri(extra.shape[1], 0.2) < gain < 50 and len(means) <= _MASKABLE:
            gain = rows * (descent.losses[-1] - profile(extra).search(start, 8, True)[0].losses[-1])
        return gain, change

    constant = rows * (1 + math.log(2 * math.pi)) + np.log(survey.repeats).sum()
    return Estimate(
        trend,
        covariance,
        spread,
        whiten.spread_errors + biases / 1.96,
        descent._replace(losses=losses),
        -(rows * descent.losses[-1] + constant) / 2,
        improvement,
        whiten.forecast(trend),
        findings,
    )
