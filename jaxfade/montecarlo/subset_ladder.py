"""The pilot run, which chooses the levels of a subset simulation and the moves below each.

Levels that are chosen from the very points that they count give a biased estimate. So the pilot's
points are used for nothing else, and the repeats that follow its ladder are unbiased.
"""

import enum
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri

from jaxfade.core.numerics import real_dtype
from jaxfade.montecarlo.subset_chains import (
    BATCH,
    RECORDS,
    SCALE_RATIO,
    OutOfWork,
    Rung,
    Visits,
    Walker,
    top_rung,
)

# The share of a level's points that the next level keeps.
_KEPT = 0.2
_ACCEPTANCE = 0.35
# More would starve a mode that the pilot missed, whose tight directions are different ones.
_MAX_STRETCH = 6.0
_MAX_SCALES = 6
# Shorter steps are added while a larger share of the chains than this cannot move.
_STUCK = 0.01
# A statistic that takes this many values in one walk is a continuous one.
_CONTINUOUS = 1000
# The work of this many batches is set aside as each rung is added.
LEAST_BATCHES = 2


class End(enum.Enum):
    """Why a ladder goes no lower."""

    REACHED = enum.auto()
    FLAT = enum.auto()
    ROUNDING = enum.auto()
    FLOOR = enum.auto()
    WORK = enum.auto()


class Ladder(NamedTuple):
    """The way down for one group of causes.

    Attributes:
        rungs: From the top, each with about a fifth of the probability of the one before.
        members: The causes in the group.
        lowest: Thresholds from this one up can be estimated.
        probability: Roughly that of the statistic's being below `lowest`, or at it if it is flat.
        end: Why it goes no lower.
        bound: The group is seen to stay above this.
    """

    rungs: list[Rung]
    members: Bool[np.ndarray, " causes"]
    lowest: float
    probability: float
    end: End
    bound: float = -math.inf


def rung_work(rung: Rung, sweeps: int) -> int:
    """The evaluations that one batch spends on a rung."""
    return BATCH * RECORDS * rung.scales * sweeps_on(rung, sweeps)


def sweeps_on(rung: Rung, sweeps: int) -> int:
    """Fresh draws gain nothing from lying further apart."""
    return 1 if math.isnan(rung.level) else sweeps


def _shaped(rung: Rung, noise: Float[np.ndarray, "batch size"]) -> Rung:
    """Step further along the axes in which the chains have spread further."""
    variances, axes = np.linalg.eigh(np.cov(noise.T))
    spreads = np.sqrt(variances.clip(1e-60, 1))
    stretch = np.minimum(spreads / spreads[0], _MAX_STRETCH)
    return rung._replace(axes=axes.astype(real_dtype()), stretch=stretch.astype(real_dtype()))


def _tuned(walker: Walker, rung: Rung) -> tuple[Rung, Visits]:
    """Find the step that is accepted about a third of the time, and shorter ones if needed."""
    for _ in range(8):
        visits = walker.walk(rung)
        accepted = visits.moved.mean()
        settled = 0.2 < accepted < 0.55 or (accepted > 0.2 and rung.step == 1)
        change = ndtri(_ACCEPTANCE / 2) / ndtri(np.clip(accepted, 1e-4, 0.95) / 2)
        rung = rung._replace(step=min(rung.step * change, 1.0))
        if settled:
            break
    # Where the set is much narrower in some places than in others, the chains there stand still,
    # and their share of the probability would go missing.
    stuck, scales = ~visits.moved.any(axis=0), 0
    while stuck.mean() > _STUCK and scales < _MAX_SCALES:
        shorter = rung._replace(step=rung.step / SCALE_RATIO**scales)
        stuck &= ~walker.walk(shorter).moved.any(axis=0)
        scales += 1
    return rung._replace(scales=max(scales, 1)), visits


def _next_level(values: np.ndarray) -> float | None:
    """The level that keeps about the wanted share, as far as ties allow; None if all are tied."""
    ordered = np.sort(values, axis=None)
    quantile = ordered[int(_KEPT * len(ordered))]
    below, through = (ordered.searchsorted(quantile, side) for side in ("left", "right"))
    if below < _KEPT / 4 * len(ordered) and through < (0.5 if below else 1) * len(ordered):
        return float(ordered[through])
    return float(quantile) if below else None


def _descend(walker: Walker, rung: Rung, visits: Visits, target: float) -> tuple[float, float]:
    """The next level and the share of points below it, where the chains then are."""
    for sweeps in (1, 1, 4, 16):
        level, share = _next_level(visits.values), np.mean(visits.values < target)
        if share >= _KEPT / 2 or (level is not None and level <= target):
            return target, share
        if level is None:
            # Only luck leads off a plateau, so look for longer.
            for _ in range(sweeps):
                if _next_level((visits := walker.walk(rung)).values) is not None:
                    break
            continue
        for _ in range(4 * sweeps):
            if (hits := walker.walk(rung, level).hits).any():
                walker.resample(hits[None])
                return level, hits.mean() / RECORDS
    return float(visits.values.min()), 0.0


def _coarse(distinct: np.ndarray, ties: np.ndarray, rtol: float) -> bool:
    """Whether rounding has made steps. One step may be a clip, and small whole numbers a count."""
    counted = (distinct == distinct.round()) & (abs(distinct) < 2**16)
    steps = ties > max(8, rtol / 5 * ties.sum())
    return steps.sum() > 1 and not counted[steps].all()


def build_ladder(walker: Walker, target: float, floor: float, rtol: float) -> Ladder:
    """Go down until the target is in reach, or until the probability is below `floor`."""
    rung, rungs = top_rung(walker.problem.size), []
    lowest, probability, continuous, last_step = np.inf, 1.0, False, 1.0

    def ended(end: End) -> Ladder:
        return Ladder(rungs, walker.members, lowest, probability, end)

    try:
        while probability >= floor:
            # A blur that takes a share b across the level biases the estimate by about 3 b^2.
            if rungs and walker.blur(rung) > 0.3 * math.sqrt(rtol):
                return ended(End.ROUNDING)
            rung, visits = _tuned(walker, rung)
            distinct, ties = np.unique(visits.values[visits.moved], return_counts=True)
            if continuous and _coarse(distinct, ties, rtol):
                # Values that crowd together far from the target are pressed against a bound.
                least = float(visits.values.min())
                return ended(End.ROUNDING)._replace(bound=least - 100 * (lowest - least))
            continuous |= len(ties) > _CONTINUOUS

            level, share = _descend(walker, rung, visits, target)
            walker.reserve(LEAST_BATCHES * rung_work(rung, 1))
            rungs.append(rung)
            if share == 0:
                lowest = math.nextafter(level, math.inf)
                return ended(End.FLAT)
            lowest, probability = level, probability * share
            if level == target:
                return ended(End.REACHED)

            step, last_step = rung.step * np.clip(rung.step / last_step, 0.3, 1), rung.step
            rung = rung._replace(level=level, step=step, scales=1)
            if rung.axes is not None:
                rung = _shaped(rung, walker.noise())
    except OutOfWork:
        return ended(End.WORK)
    return ended(End.FLOOR)
