"""The pilot run, which chooses the levels of a subset simulation and the moves below each.

Levels that are chosen from the very points that they count give a biased estimate. So the pilot's
points are used for nothing else, and the repeats that follow its ladder are unbiased.
"""

import enum
import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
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
# A value that comes up more often than this in one walk is no chance repeat.
_TIED = 8
# The work of this many batches is set aside as each rung is added.
_LEAST_BATCHES = 2


class End(enum.Enum):
    """Why a ladder goes no lower."""

    REACHED = enum.auto()
    FLAT = enum.auto()
    ROUNDING = enum.auto()
    FLOOR = enum.auto()
    WORK = enum.auto()


class Ladder(NamedTuple):
    """The way down for one search.

    Attributes:
        rungs: From the top, each with about a fifth of the probability of the one before.
        group: The switches that it searches behind; 0 for the statistic as it is.
        lowest: Thresholds from this one up can be estimated.
        probability: Roughly that of the statistic's being below `lowest`, or at it if it is flat.
        end: Why it goes no lower.
        bound: The group is seen to stay above this.
    """

    rungs: list[Rung]
    group: int
    lowest: float
    probability: float
    end: End
    bound: float = -math.inf

    @property
    def reached(self) -> float:
        """Roughly the probability at the lowest threshold; 0 if it was not reached."""
        return self.probability if self.end is End.REACHED else 0.0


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
    for patience in (1, 1, 4, 16):
        level, share = _next_level(visits.values), np.mean(visits.values < target)
        if share >= _KEPT / 2 or (level is not None and level <= target):
            return target, share
        if level is None:
            # Only luck leads off a plateau, so look for longer.
            for _ in range(patience):
                if _next_level((visits := walker.walk(rung)).values) is not None:
                    break
            continue
        for _ in range(4 * patience):
            if (hits := walker.walk(rung, level).hits).any():
                walker.resample(hits[None])
                return level, hits.mean() / RECORDS
    return float(visits.values.min()), 0.0


def _coarse(visits: Visits, thresholds: np.ndarray, rtol: float) -> bool:
    """Whether the values next to a threshold come in steps. A lone step may be a clip."""
    distinct, ties = np.unique(visits.values[visits.moved], return_counts=True)
    counted = (distinct == distinct.round()) & (abs(distinct) < 2**16)
    around = distinct.searchsorted(thresholds)[:, None] + np.arange(3)
    near, whole = (
        np.pad(ties, (1, 2))[around],
        np.pad(counted, (1, 2), constant_values=True)[around],
    )
    steps = (np.sum(near > _TIED, axis=1) > 1) & (near.max(axis=1) > rtol / 5 * ties.sum())
    return bool(np.any(steps & ~whole.all(axis=1)))


def build_ladder(walker: Walker, thresholds: np.ndarray, floor: float, rtol: float) -> Ladder:
    """Go down until the lowest threshold is in reach, or the probability is below `floor`."""
    rungs: list[Rung] = []
    rung, target = top_rung(walker.problem.size), thresholds.min()
    lowest, probability, last_step = np.inf, 1.0, 1.0
    is_smooth = functools.cache(walker.problem.is_smooth)

    def ended(end: End) -> Ladder:
        return Ladder(rungs, walker.group, lowest, probability, end)

    def rounded(least: float, before: float) -> Ladder:
        # Values that crowd together far from the target are pressed against a bound.
        return ended(End.ROUNDING)._replace(bound=least - 100 * (before - least))

    try:
        while probability >= floor:
            # A blur that takes a share b across the level biases the estimate by about 3 b^2.
            if rungs and walker.blur(rung) > 0.3 * math.sqrt(rtol):
                return rounded(lowest, rungs[-1].level)
            rung, visits = _tuned(walker, rung)
            if _coarse(visits, thresholds[thresholds < lowest], rtol) and is_smooth():
                return rounded(float(visits.values.min()), lowest)

            level, share = _descend(walker, rung, visits, target)
            walker.reserve(_LEAST_BATCHES * rung_work(rung, 1))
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
