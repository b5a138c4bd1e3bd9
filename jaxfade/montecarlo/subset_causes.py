"""The causes of a rare event that a search on its statistic does not see.

Such a cause lies behind a switch that is seldom on, either in plain draws or where that search
ends. So each group of such switches gets a search of its own, and the part of the event in which
one of them is on. The parts add up to the event whatever the groups are: poor ones only cost time.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxfade.core.numerics import compiled, real_dtype
from jaxfade.montecarlo.subset_chains import BATCH, Walker
from jaxfade.montecarlo.subset_ladder import End, Ladder, build_ladder
from jaxfade.montecarlo.subset_problem import FAR, Problem, Watch, margins
from jaxfade.montecarlo.subset_switches import Switches

MAX_GROUPS = 15
LEAST_PROBABILITY = 1e-60
# A cause that is bounded by this share of the wanted error does not matter.
NEGLIGIBLE = 0.03
_PLAIN_BATCHES, _ATTEMPTS = 4, 4
# A switch that is on in a smaller share of the states than this has too few chains.
_SELDOM = 0.02
# The statistic does not feel a term that is usually this much smaller than the largest.
_UNFELT = 10.0
# Distribution functions of that many draws differ by up to half of this by chance.
_LEAST_GAP = 0.15
_SHARES = np.linspace(0.02, 0.98, 13)


class _Group(NamedTuple):
    """`seen` is the share of the first search's last states in which a member is on."""

    members: Bool[np.ndarray, " switches"]
    seen: float


@compiled()
def _probe(problem: Problem, noise: Any) -> Switches:
    return problem.switches(noise)[1]


def _quantiles(values: Float[np.ndarray, "n switches"], shares: np.ndarray | float) -> np.ndarray:
    """Of those that are not NaN."""
    places = np.multiply.outer(shares, np.sum(~np.isnan(values), axis=0)).astype(int)
    return np.sort(values, axis=0)[places, np.arange(values.shape[1])]


@np.errstate(all="ignore")
def _units(plain: Switches) -> Watch:
    """Numbers of one sign are compared by their ratio, as a fade is, and others by their gap."""
    signs = np.zeros(plain.low.shape[1], real_dtype())
    for sign in (1, -1):
        least = np.minimum(sign * plain.low, sign * plain.high)
        signs[~np.any(least < 0, axis=0) & np.any(least > 0, axis=0)] = sign
    gaps = np.asarray(plain.low - plain.high)
    spreads = np.ptp(_quantiles(gaps, _SHARES[[0, -1]]), axis=0)
    return Watch(np.zeros(len(signs), np.int32), signs, np.where(spreads > 0, spreads, 1))


def _alike(values: Float[np.ndarray, "n switches"]) -> list[np.ndarray]:
    """Gather columns of like distribution, the lowest first. One can stand for another."""
    marks, groups = _quantiles(values, _SHARES), []
    left = np.argsort(marks[len(_SHARES) // 2], kind="stable")
    while len(left):
        first = np.sort(values[:, left[0]])
        ranks = first.searchsorted(marks[:, left]) / np.sum(~np.isnan(first))
        near = abs(ranks - ranks[:, :1]).max(axis=0) < _LEAST_GAP
        groups.append(left[near])
        left = left[~near]
    return groups


@np.errstate(all="ignore")
def _hidden(plain: Switches, last: Switches, watch: Watch) -> list[_Group]:
    """The groups of switches that need a search, from plain draws and the first search's end."""
    picks, summed, rivalled = (np.asarray(flags[0]) for flags in plain[2:])
    on = [np.asarray(seen.low <= seen.high) for seen in (plain, last)]
    far = [margins(np, seen, watch) for seen in (plain, last)]
    unfelt = [~summed | (_quantiles(margin, 0.5) > _UNFELT) for margin in far]
    seldom = [each.mean(axis=0) < _SELDOM for each in on]
    # Where the event needs the greatest of some numbers to fall, no one of them can cause it.
    falls = _quantiles(np.asarray(last.low), 0.5) < _quantiles(np.asarray(plain.low), 0.25)
    # There is no way to a switch whose margin does not move.
    finite = np.where(np.isfinite(far[0]), far[0], np.nan)
    moves = np.fmax.reduce(finite) > np.fmin.reduce(finite)
    suspects = np.flatnonzero((seldom[0] | seldom[1]) & moves & ~(picks & falls))

    groups = []
    for alike in _alike(far[0][:, suspects]):
        members = np.isin(np.arange(len(picks)), suspects[alike])
        shares = [each[:, members].any(axis=1).mean() for each in on]
        members &= (shares[0] < _SELDOM) & unfelt[0] | (shares[1] < _SELDOM) & unfelt[1] & rivalled
        if members.any():
            groups.append(members)
    if len(groups) > MAX_GROUPS:
        groups = [part.max(axis=0) for part in np.array_split(np.array(groups), MAX_GROUPS)]
    return [_Group(members, on[1][:, members].any(axis=1).mean()) for members in groups]


def _plain_draws(pilot: Walker) -> Switches | None:
    """The switches in fresh draws; None if the statistic has none."""
    like = jax.ShapeDtypeStruct((BATCH, pilot.problem.size), real_dtype())
    if not _probe.eval_shape(pilot.problem, like).low.size:  # type: ignore[attr-defined]
        return None
    random = np.random.default_rng(pilot.key)
    draws = (random.standard_normal(like.shape, like.dtype) for _ in range(_PLAIN_BATCHES))
    parts = [jax.device_get(_probe(pilot.problem, noise)) for noise in draws]
    return jax.tree.map(lambda *batches: np.concatenate(batches), *parts)


def _numbered(watch: Watch, groups: list[_Group]) -> Watch:
    numbers = sum((k * group.members for k, group in enumerate(groups, 1)), watch.groups)
    return watch._replace(groups=numbers.astype(np.int32))


def _scouted(
    pilot: Walker, first: Ladder, groups: list[_Group], levels: np.ndarray, rtol: float
) -> tuple[list[tuple[Ladder, _Group]], bool]:
    """Each group with its ladder, and whether these account for what the first search found."""
    largest, found, agreed = first.reached, [], True
    for pilot.group, group in enumerate(groups, 1):
        floor = max(largest * NEGLIGIBLE * rtol / 10, LEAST_PROBABILITY)
        ladder = build_ladder(pilot, levels, floor, rtol)
        if ladder.end is End.FLAT:
            # One side of a switch may well be constant.
            ladder = ladder._replace(bound=ladder.lowest)
        # What the first search has found and this one has not is left to the first.
        if ladder.end is End.WORK or ladder.reached >= group.seen * first.reached / 4:
            largest = max(largest, ladder.reached)
            found.append((ladder, group))
        else:
            agreed &= group.seen < _SELDOM
    return found, agreed


def build_ladders(pilot: Walker, levels: Float[np.ndarray, " n"], rtol: float) -> list[Ladder]:
    """The ladder of the statistic itself, then one for each group of switches that it hides.

    The pilot is left with the problem in which those groups are watched.
    """
    bare, plain = pilot.problem, _plain_draws(pilot)
    if plain is None:
        return [build_ladder(pilot, levels, LEAST_PROBABILITY, rtol)]
    watch = _units(plain)
    if _hidden(plain, plain, watch):
        # One program then serves every search.
        pilot.take(bare._replace(watch=watch))
    begun = pilot.problem
    # A search that stumbles on a hidden cause overrates it, and is unlikely to do so again.
    for attempt in range(_ATTEMPTS):
        pilot.group = 0
        first = build_ladder(pilot, levels, LEAST_PROBABILITY, rtol)
        pilot.spend(0 if attempt else len(plain.low))
        # One rung is plain Monte Carlo, which misses nothing.
        if first.end is End.WORK or (first.end is End.REACHED and len(first.rungs) == 1):
            pilot.take(begun)
            return [first]
        groups = _hidden(plain, jax.device_get(_probe(bare, pilot.noise())), watch)
        pilot.spend(BATCH)
        pilot.take(bare._replace(watch=_numbered(watch, groups)))
        found, agreed = _scouted(pilot, first, groups, levels, rtol)
        if agreed:
            break

    # A state with several switches on goes to the last group, which is the rarest.
    found.sort(key=lambda item: sum(rung.level >= FAR for rung in item[0].rungs))
    ladders = [ladder._replace(group=k) for k, (ladder, _) in enumerate(found, 1)]
    counted = [
        group._replace(members=group.members & (ladder.lowest <= levels[-1]))
        for ladder, group in found
    ]
    needed = any(group.members.any() for group in counted)
    pilot.take(bare._replace(watch=_numbered(watch, counted)) if needed else begun)
    return [first, *ladders]
