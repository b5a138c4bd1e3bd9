"""Whether the path-loss model suits a drive test. Each test leaves clean data a wide margin."""

from collections.abc import Iterator

import numpy as np
import scipy.spatial
import scipy.special

from jaxfade.inference.findings import Finding
from jaxfade.inference.shadowing.floor import Floor, resolution
from jaxfade.inference.shadowing.survey import Estimate, Survey, lags
from jaxfade.inference.shadowing.trend import extent, likely_sites, site_limits
from jaxfade.inference.vecchia import shuffled

_USUAL_EXPONENTS, _POSSIBLE_EXPONENTS = (1.5, 6.0), (1.0, 7.0)
_FALSE_ALARM = 1e-4
_SAMPLED_PLACES = 1000
# With fewer places, likelihood ratios are far from their limiting law.
_LEAST_TESTED = 30
# The share of readings that fast fading may take below a floor three deviations away.
_DEEP_FADES = 0.03
_GEOMETRY = (
    "check the site (transmitter=, or 'estimate' it with --estimate-site) and the heights, and fit "
    "each cell apart (--group)"
)


def _exponent(estimate: Estimate) -> Iterator[Finding]:
    value, error = estimate.trend.line[1], estimate.trend_covariance[1, 1] ** 0.5
    (low, high), (least, most) = _USUAL_EXPONENTS, _POSSIBLE_EXPONENTS
    shown = f"the exponent is {value:.2f} +- {error:.2g}"
    if not (low - 1.5 * error <= value <= high + 1.5 * error and least <= value <= most):
        sign = "name a loss with path_loss= (--path-loss); otherwise " if value < 0 else ""
        advice = f"{sign}{_GEOMETRY}; the readings must be in dB, and any floor given (--floor-db)"
        found = f"{shown}, where most places give {low:g} to {high:g}"
        yield Finding("implausible_exponent", found, advice)
    elif error > (1.5 if low <= value <= high else 0.5):
        advice = "measure over a wider range of distances, and check the site"
        yield Finding("undetermined_exponent", f"{shown}, which says little", advice)


def _least_squares(survey: Survey, estimate: Estimate) -> Iterator[Finding]:
    """Hausman's test: two estimates that are both unbiased if the model holds."""
    trend, (length, signal, noise) = estimate.trend, estimate.spread
    weights = np.linalg.pinv(trend.slopes(survey.points)[:, :2])[1]
    plain, some = weights @ survey.means, shuffled(len(weights))[:_SAMPLED_PLACES]
    shared = np.exp(-lags(survey.points[some], survey.points[some], length)) - np.eye(len(some))
    variance = signal * weights[some] @ shared @ weights[some] * (len(weights) / len(some)) ** 2
    variance += weights**2 @ (signal + noise / survey.repeats)
    efficient = estimate.trend_covariance[1, 1]
    if abs(plain - trend.line[1]) > max(0.5, 3.5 * max(variance - efficient, efficient / 4) ** 0.5):
        found = (
            f"the exponent is {trend.line[1]:.2f} but least squares gives {plain:.2f}, so the "
            "readings fall at one rate locally and another overall"
        )
        yield Finding("far_from_least_squares", found, _GEOMETRY)


def _limits(survey: Survey, estimate: Estimate) -> Iterator[Finding]:
    size, length, trend = extent(survey.points), estimate.spread.length, estimate.trend
    if length > size / 2:
        found = (
            f"the length is {length:.4g} and the readings span {size:.4g}, so shadowing cannot be "
            "told from path loss"
        )
        yield Finding("at_limit", found, f"cover a larger area, or {_GEOMETRY}")
    low, high = site_limits(survey.points)
    margin = np.minimum(trend.site - low, high - trend.site)[trend.free]
    errors = np.sqrt(np.diag(estimate.trend_covariance))[2:]
    if np.any((margin < size / 100) | (errors > size / 10)):
        found = "the readings do not pin the site down, and the exponent depends on it"
        yield Finding("undetermined_site", found, "give it or its height, or measure all round it")


def _is_large(change: np.ndarray, estimate: Estimate) -> bool:
    """Whether a change of the trend matters beside the scatter about it."""
    return bool(np.mean(change**2) > (estimate.spread.signal + estimate.spread.noise) / 36)


def _residual_trends(survey: Survey, estimate: Estimate) -> Iterator[Finding]:
    """Regressors that the model lacks, if they are both significant and large."""
    trend = estimate.trend
    distances = trend.distances(survey.points)
    logs = np.log(distances) - np.log(distances).mean()
    across = (survey.points - trend.site)[:, :2] / distances[:, None]
    # A sector's pattern varies with the bearing, and a misplaced site does so most nearby.
    lobes = across.prod(axis=1), across[:, 0] ** 2 - across[:, -1] ** 2
    tests = {
        "distance": (
            np.column_stack([logs**2, logs**3]),
            "give the heights or the floor, or fit one side of a break (--min-distance, "
            "--max-distance)",
        ),
        "bearing": (
            np.column_stack([across, across / distances[:, None], *lobes]),
            f"subtract the antenna's pattern, or {_GEOMETRY}",
        ),
    }
    for name, (columns, advice) in tests.items():
        gain, change = estimate.improvement(columns)
        if gain > scipy.special.chdtri(columns.shape[1], _FALSE_ALARM) and _is_large(
            change, estimate
        ):
            found = f"the residuals trend with {name}, by {np.mean(change**2) ** 0.5:.1f} dB rms"
            yield Finding(f"trend_with_{name}", found, advice)


def _other_site(survey: Survey, estimate: Estimate) -> Iterator[Finding]:
    """The readings also fall away from a place that is not the site."""
    trend, points = estimate.trend, survey.points
    sought = trend._replace(free=np.arange(len(trend.site)) < 2)
    site = likely_sites(sought, points, survey.means - trend.at(points))[0]
    gain, change = estimate.improvement(
        np.log(trend._replace(site=site).distances(points))[:, None]
    )
    # The place was chosen for its effect, which a higher bar allows for.
    if gain > 28 and _is_large(change, estimate):
        offset = ", ".join(
            f"{step:.0f}" if abs(step) > 100 else f"{step:.3g}" for step in (site - trend.site)[:2]
        )
        found = f"the readings peak at an offset of ({offset}) from the site, like a transmitter's"
        yield Finding("other_site", found, _GEOMETRY)


def _hidden_floor(
    survey: Survey, floor: Floor | None, received: np.ndarray, estimate: Estimate
) -> Iterator[Finding]:
    """The model, given the other readings, expects many more weak ones than there are."""
    readings, centres, deviations = (part[received] for part in (survey.gains, *estimate.forecast))
    known = 0.0 if floor is None else scipy.special.ndtr((floor.level - centres) / deviations)
    # Where lost rows are absent, each row that is present was sure to be above the floor.
    present = np.maximum(1 - known, 1e-9) if received.all() else 1.0
    # A few readings may get past a floor that is not sharp.
    for level in np.quantile(readings, [0, 0.01], method="lower"):
        cut = level - resolution(readings) / 2
        chances = np.maximum(scipy.special.ndtr((cut - centres) / deviations) - known, 0)
        expected, seen = np.sum(chances / present), np.sum(readings < cut)
        if expected > 2 * seen and scipy.special.pdtr(seen, expected) < _FALSE_ALARM:
            found = (
                f"the readings stop short near {level:g} dB, with {seen} below it where the model "
                f"expects {expected:.0f}; a floor makes the exponent and sigma too small"
            )
            advice = (
                "set floor_db= (--floor-db) to that level; or, if the receiver logs its own noise "
                "there, some dB above it with lost='logged' (--lost)"
            )
            yield Finding("hidden_floor", found, advice)
            return


def _other_losses(survey: Survey, floor: Floor, estimate: Estimate) -> Iterator[Finding]:
    """Readings are lost where the received ones say that they were strong.

    Such losses distort the fit, so only its site is used.
    """
    points, heard = survey.points[survey.place], np.flatnonzero(~floor.lost)
    distances = estimate.trend.distances(points)
    residuals, size = robust_residuals(distances, survey.gains, ~floor.lost)
    apart, nearest = scipy.spatial.KDTree(points[heard]).query(points, 2)
    itself = heard[nearest[:, 0]] == np.arange(len(points))
    apart, beside = (np.where(itself, *both.T[::-1]) for both in (apart, residuals[heard[nearest]]))
    shared = np.clip(residuals[heard] @ beside[heard] / (beside[heard] @ beside[heard]), 0, 0.9)
    shared *= apart <= np.quantile(apart[heard], 0.75)
    expected = survey.gains - residuals + shared * beside
    strong = expected - floor.level > 3 * size * np.sqrt(1 - shared**2)
    # Further out, the floor flattens the line through the received readings.
    strong &= distances <= np.quantile(distances[heard], 0.75)
    lost, tried = np.sum(floor.lost & strong), strong.sum()
    if lost >= 5 and scipy.special.bdtrc(lost - 1, tried, _DEEP_FADES) < _FALSE_ALARM:
        found = (
            f"{lost} of {tried} readings were lost at places well above the floor, as when the "
            "receiver is off or packets collide; they pull the fit and the map down"
        )
        advice = "leave out the rows with no reading (--drop-missing), or use lost='absent'"
        yield Finding("other_losses", found, advice)


def robust_residuals(
    distances: np.ndarray, gains: np.ndarray, trusted: np.ndarray
) -> tuple[np.ndarray, float]:
    """Residuals about a line through the trusted rows that strays hardly move, and their size."""
    design, weights = np.column_stack([np.ones(len(gains)), np.log(distances)]), 1.0 * trusted
    for _ in range(10):
        residuals = gains - design @ np.linalg.lstsq(design * weights[:, None], gains * weights)[0]
        weights = trusted * np.maximum(abs(residuals), 1) ** -0.5
    return residuals, float(1.4826 * np.median(abs(residuals[trusted])))


def _outliers(survey: Survey, received: np.ndarray, estimate: Estimate) -> Iterator[Finding]:
    gains, distances = survey.gains, estimate.trend.distances(survey.points)[survey.place]
    residuals, size = robust_residuals(distances, gains, received)
    residuals *= received
    # Rayleigh fading alone gives dips of 40 dB now and then.
    stray = abs(residuals) > max(8 * size, 50)
    if stray.any():
        worst = abs(residuals).argmax()
        found = (
            f"{stray.sum()} of the readings lie far from the path loss of the rest, such as "
            f"{gains[worst]:g} dB by {abs(residuals[worst]):.0f} dB"
        )
        yield Finding("outliers", found, "leave them out, as valid_range= (--valid-range) does")


def diagnose(survey: Survey, floor: Floor | None, estimate: Estimate) -> tuple[Finding, ...]:
    """Every finding, with causes ahead of their symptoms."""
    received = np.ones(len(survey.gains), bool) if floor is None else ~floor.lost
    outliers = list(_outliers(survey, received, estimate))
    # Outliers widen the fitted law, which then expects readings below any level.
    causes = outliers or list(_hidden_floor(survey, floor, received, estimate))
    if floor is not None and floor.lost.any():
        causes += _other_losses(survey, floor, estimate)
    plain = floor is None and not estimate.trend.free.any()
    enough = len(survey.points) >= _LEAST_TESTED
    return (
        *causes,
        *estimate.findings,
        *_exponent(estimate),
        *(_least_squares(survey, estimate) if plain else ()),
        *(_other_site(survey, estimate) if enough else ()),
        *(_residual_trends(survey, estimate) if enough else ()),
        *_limits(survey, estimate),
    )
