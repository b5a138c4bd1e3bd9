"""What a run's moments say: the estimates, whether they are precise, and what to warn of."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, PyTree

from jaxfade.core.warn import NotFiniteWarning, warn
from jaxfade.montecarlo import moments
from jaxfade.montecarlo.moments import Moments

# A standard error from fewer realisations is too rough to stop on.
_LEAST_BEFORE_STOPPING = 100
# An event not seen in n trials has a chance below 3 / n, with 95% confidence.
_RULE_OF_THREE = 3.0


@dataclasses.dataclass(frozen=True)
class MonteCarloResult:
    """The estimates of a run, as NumPy values of 64 bits in the metric's own structure.

    Attributes:
        mean: The mean of each entry over its finite values.
        standard_error: That of the mean. For a complex entry, the root of both parts' variances.
            An entry that never varied in n realisations, such as an outage with no hits, gets
            1.5 / n, so that two errors span the 95% bound on the chance of another value. If its
            value is not 0, that is in units of the value.
        count: How many realisations were drawn.
        nan_count: For each entry, how many of them gave NaN or infinity and were left out.

    See `monte_carlo` for an example.
    """

    mean: PyTree
    standard_error: PyTree
    count: int
    nan_count: PyTree


class _Estimate(NamedTuple):
    mean: Any
    error: Any
    unvaried: Bool[np.ndarray, "..."]


def _estimate(total: Moments, is_random: bool) -> _Estimate:
    mean, error = moments.estimates(total)
    unvaried = (error == 0) & is_random
    bound = _RULE_OF_THREE / np.maximum(total.count, 1) * np.where(mean == 0, 1, abs(mean))
    return _Estimate(mean, np.where(unvaried, bound / 2, error)[()], unvaried)


class Goal(NamedTuple):
    """The wanted precision, and for each leaf of the metric whether it uses the realisation."""

    rtol: float
    atol: float
    is_random: list[bool]

    def is_met(self, totals: list[Moments], done: int) -> bool:
        """Whether the run may stop here."""
        wanted = bool(self.rtol or self.atol) and done >= _LEAST_BEFORE_STOPPING
        return wanted and self.is_precise(totals)

    def is_precise(self, totals: list[Moments]) -> bool:
        for mean, error, unvaried in map(_estimate, totals, self.is_random):
            # An entry that has not varied must have its whole bound within the tolerance.
            doubt = np.where(unvaried, 2 * error, error)
            if not np.all(doubt <= self.atol + self.rtol * abs(mean)):
                return False
        return True


def _eventless(estimate: _Estimate) -> int:
    """How many entries saw no event. The top of an outage curve, at 1, is no surprise."""
    if np.all(estimate.unvaried):
        return int(np.size(estimate.unvaried))
    return int(np.sum(estimate.unvaried & (estimate.mean == 0)))


def summarise(structure: Any, totals: list[Moments], done: int, goal: Goal) -> MonteCarloResult:
    """The result, with a warning for whatever its reader must know."""
    estimates = list(map(_estimate, totals, goal.is_random))
    missing = [(done - total.count)[()] for total in totals]
    worst = max(np.max(entries, initial=0) for entries in missing)
    if worst:
        warn(
            f"the metric was NaN or infinite in up to {worst:,} of {done:,} realisations, which "
            "the mean leaves out; see nan_count",
            NotFiniteWarning,
        )
    notes = []
    if (goal.rtol or goal.atol) and not goal.is_precise(totals):
        notes.append(f"count={done:,} ran out before the wanted precision")
    counts = jax.tree.leaves_with_path(structure.unflatten(map(_eventless, estimates)))
    places = [f"{n:,} of metric{jax.tree_util.keystr(path)}" for path, n in counts if n]
    if places:
        notes.append(
            f"some entries ({', '.join(places)}) never varied in {done:,} realisations. That shows "
            f"only that any other value has a chance below {_RULE_OF_THREE / done:.2g} (95% "
            "confidence), which their standard_error now stands for; draw more, or use "
            "tail_probability for a rare event"
        )
    if notes:
        warn("; ".join(notes))
    means, errors, _ = zip(*estimates, strict=True)
    mean, error, nan_count = map(structure.unflatten, (means, errors, missing))
    return MonteCarloResult(mean, error, done, nan_count)
