"""Path loss, shadowing and noise from a drive test."""

from collections.abc import Sequence
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxfade.core import checks
from jaxfade.core.grid import position_list
from jaxfade.core.linalg import blas_threads_for
from jaxfade.core.rounding import refuse_rounded
from jaxfade.inference.findings import Finding, warn_of
from jaxfade.inference.minimise import ADVICE, Status, search_settings
from jaxfade.inference.shadowing.composite import composite_likelihood
from jaxfade.inference.shadowing.diagnosis import diagnose
from jaxfade.inference.shadowing.floor import Floor, apply_floor
from jaxfade.inference.shadowing.kriging import Predictor
from jaxfade.inference.shadowing.likelihood import UNCORRELATED, maximum_likelihood
from jaxfade.inference.shadowing.result import (
    ShadowingFit,
    numbers_of,
    refuse_traced,
)
from jaxfade.inference.shadowing.survey import Estimate, Survey
from jaxfade.inference.shadowing.trend import Trend, best_trends, extent

__all__ = ["ShadowingFit", "fit_shadowing"]

MAX_ROWS = 2**20
_LEAST_PLACES = 6
# The share of the variance below which there is no shadowing to speak of.
_LEAST_SHARE = 1e-3

Site = Float[ArrayLike, " d"] | Sequence[float | None] | Literal["estimate"] | None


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
    refuse_traced("fit_shadowing", positions, gain_db, transmitter)
    points = np.asarray(position_list(positions, 3))
    checks.within_limit("the rows", len(points), MAX_ROWS, "fit a subset")
    site, free = _site(transmitter, points.shape[1])
    refuse_rounded("positions", positions, 2e-5 * extent(points))
    refuse_rounded("the transmitter's coordinates", transmitter, 1e-3 * extent(points))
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
        **numbers_of(estimate),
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
