"""Path loss, shadowing and noise from a drive test."""

from collections.abc import Sequence
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfade.core import checks
from jaxfade.core.grid import Grid, position_list
from jaxfade.core.linalg import blas_threads_for
from jaxfade.core.pytree import is_concrete, static
from jaxfade.core.warn import warn
from jaxfade.inference.findings import Finding, warn_of
from jaxfade.inference.minimise import ADVICE, Status, search_settings
from jaxfade.inference.result import Outcome
from jaxfade.inference.shadowing.diagnosis import diagnose
from jaxfade.inference.shadowing.floor import Floor, apply_floor, composite_likelihood
from jaxfade.inference.shadowing.kriging import Prediction, Predictor
from jaxfade.inference.shadowing.likelihood import UNCORRELATED, maximum_likelihood
from jaxfade.inference.shadowing.survey import Estimate, Survey
from jaxfade.inference.shadowing.trend import Trend, best_trends, extent
from jaxfade.models.kernels import Exponential

MAX_ROWS = 2**20
MAX_TARGETS = 2**24
_LEAST_PLACES = 6
# The share of the variance below which there is no shadowing to speak of.
_LEAST_SHARE = 1e-3

Site = Float[ArrayLike, " d"] | Sequence[float | None] | Literal["estimate"] | None


class ShadowingFit(Outcome):
    """gain = intercept_db - 10 exponent log10(distance) + shadowing + noise.

    Attributes:
        intercept_db: The mean gain at a distance of 1, in the unit of the positions.
        exponent: The path-loss exponent.
        sigma_db: The standard deviation of the shadowing.
        noise_db: That of the uncorrelated rest, such as fast fading.
        model: The shadowing's `Exponential` kernel, in the unit of the positions.
        log_likelihood: At the optimum; approximate beyond 1,500 distinct positions. None for a fit
            that allows for a floor.
        findings: A `Finding` for each sign that the model does not suit the data.
        lost: "logged" or "absent": how readings below the floor were treated. None without one.

    See `fit_shadowing` for an example.
    """

    intercept_db: Float[Array, ""]
    exponent: Float[Array, ""]
    sigma_db: Float[Array, ""]
    noise_db: Float[Array, ""]
    model: Exponential
    log_likelihood: Float[Array, ""] | None
    _errors: dict[str, Array]
    _predictor: Predictor
    # The predictor's positions are relative to this.
    _centre: Float[np.ndarray, " d"]
    findings: tuple[Finding, ...] = static()
    lost: str | None = static()

    @property
    def transmitter(self) -> Float[np.ndarray, " d"]:
        """The site, given or estimated, in NumPy float64."""
        return _on_host(self._centre) + _on_host(self._predictor.trend.site)

    def standard_errors(self) -> dict[str, Array]:
        """Those of intercept_db, exponent, sigma_db, noise_db, length and an estimated transmitter.

        They come from Fisher's matrix, or with a floor from a sandwich and a jackknife.
        """
        return dict(self._errors)

    def predict(self, positions: Float[ArrayLike, "*shape d"] | Grid) -> Prediction:
        """The gain at any places, given the readings: a radio map.

        With k the shadowing's covariances between a place and the readings, C those among the
        readings, r their residuals, X and x the regressors there and here, and V the covariance
        of the trend's parameters:

            mean = trend + k' C^-1 r
            variance = sigma^2 - k' C^-1 k + g' V g,  where g = x - X' C^-1 k

        Beyond 1,500 distinct places, each prediction uses up to 192 of them. The length and the
        two deviations count as known. Logged lost readings count as below the floor.

        Args:
            positions: Up to 2^24 places in the frame of the readings, or a `Grid`. Pass map
                coordinates as NumPy float64. If the readings have heights and these do not, each
                takes the height of the nearest reading.

        Returns:
            `.mean` in dB and `.variance` in dB^2, of shape `shape`, and `.chance_above(level_db)`.
            For a new reading, add `noise_db**2` to the variance. At the site itself both are NaN.
        """
        _refuse_traced("predict", self, positions)
        size = positions.size if isinstance(positions, Grid) else 0
        checks.within_limit("the positions", size, MAX_TARGETS, "predict in parts")
        if isinstance(positions, Grid):
            positions = positions.positions().reshape(*positions.shape, -1)
        points, origin = np.asarray(checks.points("positions", positions)), _on_host(self._centre)
        shape, axes = points.shape[:-1], points.shape[-1]
        if axes not in (len(origin), min(len(origin), 2)) or not points.size:
            raise ValueError(
                f"positions must have shape (..., {len(origin)}) as the readings do, and not be "
                f"empty; got shape {points.shape}"
            )
        checks.within_limit("the positions", points.size / axes, MAX_TARGETS, "predict in parts")
        _refuse_rounded("positions", positions, 0.01 * float(self.model.length))
        predictor = self._predictor
        if isinstance(predictor.points, jax.Array):
            predictor = jax.tree.map(_on_host, predictor)
        mean, variance = predictor(points.reshape(-1, axes) - origin[:axes])
        if np.isnan(mean).any():
            warn("positions holds the transmitter's own place, where the prediction is NaN")
        return Prediction(*(checks.on_device(part.reshape(shape)) for part in (mean, variance)))


def _on_host(array: checks.Numbers) -> np.ndarray:
    return np.asarray(array, bool if array.dtype == bool else float)


def _refuse_traced(name: str, *values: Any) -> None:
    if not is_concrete(values):
        raise TypeError(f"{name} sorts its rows on the host, so it cannot run under jit or vmap")


def _refuse_rounded(name: str, value: Any, allowed: float) -> None:
    if getattr(value, "dtype", None) == np.float32:
        rounding = np.spacing(np.abs(np.asarray(value)).max())
        if rounding > allowed > 0:
            raise ValueError(
                f"{name} in float32 are rounded to {rounding:g} this far from the origin; pass "
                "the original NumPy float64 array"
            )


def _site(transmitter: Site, axes: int) -> tuple[np.ndarray, np.ndarray]:
    """The site's coordinates, and which of them are to be estimated."""
    if transmitter is None or (isinstance(transmitter, str) and transmitter == "estimate"):
        return np.zeros(axes), np.full(axes, transmitter is not None)
    free = np.array([value is None for value in checks.as_sequence(transmitter)])
    known = np.where(free, 0, np.array(transmitter, object)).tolist() if free.any() else transmitter
    site = np.asarray(checks.numbers("transmitter", known))
    if site.shape not in ((axes,), (3 if axes == 2 else axes,)):
        raise ValueError(
            f"transmitter must be 'estimate' or have the {axes} coordinates of the positions; "
            f"got shape {site.shape}"
        )
    checks.finite("transmitter", site)
    return site, free


def _readings(
    gain_db: Any, rows: int, floor_db: float | None, lost: str | None
) -> tuple[np.ndarray, np.ndarray, Floor | None]:
    """Which rows to fit, their gains with the lost ones at the floor, and the floor."""
    gains = np.asarray(checks.numbers("gain_db", gain_db))
    if gains.size != rows:
        raise ValueError(
            f"for {rows} positions, gain_db must have shape ({rows},); got {gains.shape}"
        )
    if lost is not None and (not isinstance(lost, str) or lost not in ("logged", "absent")):
        raise ValueError(f"lost must be 'logged' or 'absent'; got {checks.describe(lost)}")
    gains = np.where(gains == -np.inf, np.nan, gains).ravel()
    if floor_db is None:
        if lost is not None or np.isnan(gains).any():
            raise ValueError(
                "gain_db must be finite, and lost= unset, unless floor_db= (--floor-db) gives the "
                f"level below which readings are lost; {np.isnan(gains).sum()} are not finite"
            )
        checks.finite("gain_db", gains)
        return np.ones(rows, bool), gains, None
    checks.finite("gain_db", np.where(np.isnan(gains), 0, gains))
    kept, floor = apply_floor(gains, checks.setting("floor_db", floor_db), lost)
    gains = np.where(floor.lost, floor.level, gains[kept])
    # If every attempt was logged and none was lost, the floor played no part.
    return kept, gains, None if lost == "logged" and not floor.lost.any() else floor


def _least_squares(
    survey: Survey, site: np.ndarray, free: np.ndarray, floor: Floor | None
) -> Trend:
    """The trend to start from, for readings that allow a fit."""
    points, trend = survey.points, Trend(np.zeros(2), site, free)
    received = len(points if floor is None else np.unique(survey.place[~floor.lost]))
    least = _LEAST_PLACES + free.sum()
    if received < least or (not free.any() and np.ptp(np.log(trend.distances(points))) < 1e-7):
        raise ValueError(
            f"positions must hold at least {least} distinct places, at more than one "
            f"distance from the transmitter; got {received} places"
        )
    trend = best_trends(trend, points, survey.means)[0][1]
    if np.std(survey.gains - trend.at(points)[survey.place]) < 1e-9 * (abs(survey.gains).max() + 1):
        raise ValueError(
            "gain_db lies exactly on a path-loss line, so there is no shadowing to fit"
        )
    return trend


def fit_shadowing(
    positions: Float[ArrayLike, "rows d"],
    gain_db: Float[ArrayLike, " rows"],
    transmitter: Site = None,
    *,
    floor_db: float | None = None,
    lost: Literal["logged", "absent"] | None = None,
    average_repeats: bool = False,
    max_steps: int | None = None,
) -> ShadowingFit:
    """Fit gain = intercept - 10 exponent log10(distance) + shadowing + noise by maximum likelihood.

    The shadowing has correlation exp(-r / length) and the noise is white. Positions may repeat.
    Up to 1,500 distinct ones the likelihood is exact. Beyond, it is Vecchia's approximation, with
    blocks of 16 places given 80 nearby predecessors, whose cost is linear in the rows. With a
    floor it is the likelihood of single readings and of pairs. Each of `.findings` is a warning.

    Args:
        positions: Up to 2^20 rows in any unit of length. Pass map coordinates as NumPy float64.
        gain_db: The measured gain or received power in dB: the negative of a path loss. With
            `floor_db`, NaN marks a reading that was lost.
        transmitter: Its position, by default the origin. A third coordinate beside plane positions
            is its height above them. "estimate" fits it, and (None, None, 30) all but its height.
        floor_db: The receiver's sensitivity, in the unit of `gain_db`.
        lost: "logged" if every attempt has a row, or "absent" if only received ones do. By default
            "logged" if some gains are NaN, a marker below the floor, or piled up at it.
        average_repeats: Fit the mean of each place, where fading does not change between repeats.
        max_steps: By default 500.

    Examples:
        >>> places = np.random.default_rng(0).uniform(10, 1000, (300, 2))
        >>> shadow = jf.DenseField(places, jf.Exponential(50.0)).sample(jax.random.key(0))
        >>> gain = -30 * np.log10(np.hypot(*places.T)) + 2 * np.asarray(shadow)
        >>> fit = jf.fit_shadowing(places, gain, (0, 0))
        >>> round(float(fit.exponent)), fit.findings
        (3, ())
        >>> fit.predict([[100.0, 100.0], [900.0, 900.0]]).chance_above(-80).round()
        Array([1., 0.], dtype=float32)
    """
    _refuse_traced("fit_shadowing", positions, gain_db, transmitter)
    points = np.asarray(position_list(positions, 3))
    checks.within_limit("the rows", len(points), MAX_ROWS, "fit a subset")
    site, free = _site(transmitter, points.shape[1])
    _refuse_rounded("positions", positions, 2e-5 * extent(points))
    _refuse_rounded("the transmitter's coordinates", transmitter, 1e-3 * extent(points))
    kept, gains, floor = _readings(gain_db, len(points), floor_db, lost)
    if checks.flag("average_repeats", average_repeats) and floor is not None:
        raise ValueError("average_repeats cannot go with floor_db, which cuts single readings")
    steps, points = search_settings(None, max_steps).max_steps, checks.padded(points, len(site))
    if not free.any() and (at_site := kept & (points == site).all(axis=1)).any():
        raise ValueError(
            f"positions[{at_site.argmax()}] is at the transmitter, where path loss has no value"
        )

    # A centre that float32 holds exactly keeps the result right after a trip through `jit`.
    centre = points.mean(axis=0).astype(np.float32)
    survey = Survey.of(points[kept] - centre, gains)
    survey = survey.averaged() if average_repeats else survey
    with blas_threads_for(len(survey.blocks[-1].members)):
        trend = _least_squares(survey, site - centre, free, floor)
        if floor is None:
            estimate = maximum_likelihood(survey, trend, steps)
        else:
            estimate = composite_likelihood(survey, trend, floor, steps)
        findings = diagnose(survey, floor, estimate)
    status, findings = _verdict(estimate, findings)
    warn_of(findings)
    return ShadowingFit(
        **_numbers(estimate),
        _status=jax.device_put(np.int32(status)),
        _predictor=Predictor.of(survey, floor, estimate),
        _centre=centre,
        findings=findings,
        lost=None if floor is None else "logged" if floor.lost.any() else "absent",
    )


def _verdict(
    estimate: Estimate, findings: tuple[Finding, ...]
) -> tuple[Status, tuple[Finding, ...]]:
    """How the search ended, and the findings with a failure first."""
    status, (_, signal, noise) = estimate.descent.status, estimate.spread
    if signal < _LEAST_SHARE * (signal + noise):
        status, findings = Status.UNCORRELATED, (UNCORRELATED, *findings)
    elif status != Status.CONVERGED:
        found = ADVICE[status].partition(";")[0].partition(":")[0]
        advice = "raise max_steps, and see to the other findings"
        findings = (Finding("not_converged", found, advice), *findings)
    return status, tuple(dict.fromkeys(findings))


def _numbers(estimate: Estimate) -> dict[str, Any]:
    """The estimates and their errors, in the working precision."""
    trend, (length, *variances) = estimate.trend, estimate.spread
    deviations, of_variances = np.sqrt(variances), estimate.spread_errors[1:]
    of_trend = np.sqrt(np.diag(estimate.trend_covariance))
    # The usual first-order error would grow without limit as a deviation nears zero.
    of_deviations = np.minimum(of_variances / (2 * deviations), np.sqrt(of_variances))
    names = ("intercept_db", "exponent", "sigma_db", "noise_db")
    values = dict(zip(names, [*trend.line, *deviations], strict=True))
    errors = dict(zip(names, [*of_trend[:2], *of_deviations], strict=True))
    errors["length"] = length * estimate.spread_errors[0]
    if trend.free.any():
        errors["transmitter"] = np.bincount(
            np.flatnonzero(trend.free), of_trend[2:], len(trend.free)
        )
    losses = np.array(estimate.descent.losses)
    values |= {"log_likelihood": estimate.log_likelihood, "losses": losses, "_errors": errors}
    values = jax.tree.map(lambda value: checks.on_device(np.asarray(value)), values)
    return values | {
        "model": Exponential(length),
        "steps": jax.device_put(np.int32(len(losses) - 1)),
    }
