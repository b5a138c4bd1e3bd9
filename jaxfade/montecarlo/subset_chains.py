"""Markov chains on a field's white noise, held below a level of the statistic.

The move w' = sqrt(1 - s^2) w + s n keeps white noise white, in any orthonormal basis and with any
step s along each axis. Refusing the moves that cross a level therefore keeps the law of the noise
given that the statistic is below that level.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfade.core.numerics import compiled, epsilon, real_dtype
from jaxfade.core.precompiled import Precompiled, precompiled
from jaxfade.core.stream import Cursor
from jaxfade.montecarlo.subset_problem import Problem

# A batch is this many independent repeats side by side, each of this many chains.
REPEATS, CHAINS = 4, 128
BATCH = REPEATS * CHAINS
# The states that a chain records in one walk.
RECORDS = 16
# Each further scale of step is this much shorter.
SCALE_RATIO = 3.0
# Longer noise moves alike in every direction: a batch is too few to show its covariance.
MAX_SHAPED = 64
# A step's numbers come as a few long rows, which are drawn faster than many short ones.
_ROWS = 16
_IN_PLACE = np.arange(BATCH, dtype=np.int32)


class Rung(NamedTuple):
    """A level, and how to move below it.

    Attributes:
        level: Chains stay below it. NaN stands for no level at all.
        step: s along the tightest axis.
        scales: How many steps of falling length make one sweep.
        axes: The basis, as columns; None for noise longer than `MAX_SHAPED`.
        stretch: The step along each axis, over `step`.
    """

    level: float
    step: float
    scales: int
    axes: Any
    stretch: Any


def top_rung(size: int) -> Rung:
    """Plain Monte Carlo: every move is a fresh draw."""
    axes = np.eye(size, dtype=real_dtype()) if size <= MAX_SHAPED else None
    return Rung(np.nan, 1.0, 1, axes, np.ones(1 if axes is None else size, real_dtype()))


class Chains(NamedTuple):
    """The state of each chain. `owned` says that it counts towards the present search."""

    noise: Any
    value: Any
    owned: Any


class Visits(NamedTuple):
    """What a walk saw.

    Attributes:
        values, owned: Of each recorded state, with shape (RECORDS, BATCH).
        moved: Whether that state differs from the one before.
        hits: For each chain, how many of its records are below the next level.
        nans: How many evaluations gave NaN.
    """

    values: Any
    owned: Any
    moved: Any
    hits: Any
    nans: Any


def _choose(new: Bool[Array, " batch"], first: Chains, second: Chains) -> Chains:
    return jax.tree.map(
        lambda a, b: jnp.where(new.reshape(-1, *[1] * (a.ndim - 1)), a, b), first, second
    )


@compiled()
def advance(
    problem: Problem,
    chains: Chains,
    parents: Int[Array, " batch"],
    basis: tuple[Any, Any],
    reals: Float[Array, "4"],
    counts: Int[Array, "4"],
    words: Int[Array, " words"],
) -> tuple[Chains, Visits]:
    """Walk on from `chains[parents]`. Each chain ends on one of its hits, taken at random.

    The scalars come packed, because every argument costs a transfer.
    """
    (axes, stretch), (level, next_level, step, jitter) = basis, reals
    records, moves, scales, group = counts
    cursor = Cursor(key=words[2:], index=(words[0], words[1]))

    def at(move: Array) -> Cursor:
        return cursor.advanced((_ROWS * move).astype(jnp.uint32))

    def propose(noise: Array, move: Array) -> Array:
        white = at(move).stream(_ROWS).normal(noise.size // (2 * _ROWS))
        fresh = math.sqrt(2) * jnp.stack([white.real, white.imag]).reshape(noise.shape)
        length = jnp.minimum(step * stretch / SCALE_RATIO ** (move % scales), 1)
        # As an increment, the shortest move is not lost in the rounding of a change of basis.
        pull = length**2 / (1 + jnp.sqrt(1 - length**2))
        if axes is None:
            change = length * fresh - pull * noise
        else:
            change = (length * fresh - pull * (noise @ axes)) @ axes.T
        return noise + (change + jitter * noise * fresh)

    def try_move(move: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        current, moved, nans = state
        noise = propose(current.noise, move)
        value, owned, is_nan = problem.guide(noise, group)
        accepted = ~(value >= level)
        current = _choose(accepted, Chains(noise, value, owned), current)
        return current, moved | accepted, nans + jnp.sum(is_nan, dtype=nans.dtype)

    def record(number: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        current, kept, seen = state
        start = (current, jnp.zeros(BATCH, bool), seen.nans)
        first = number * moves
        current, moved, nans = jax.lax.fori_loop(first, first + moves, try_move, start)
        hit = current.value < next_level
        hits = seen.hits + hit
        # Hit number k replaces the kept one with probability 1 / k.
        bits = at(first).stream(1).branch(jnp.arange(BATCH)).keys[0]
        kept = _choose(hit & ((bits >> 8).astype(jnp.int32) * hits < 2**24), current, kept)
        rows = zip(seen[:3], (current.value, current.owned, moved), strict=True)
        values, owned, moved = (table.at[number].set(row) for table, row in rows)
        return current, kept, Visits(values, owned, moved, hits, nans)

    chains = jax.tree.map(lambda part: part[parents], chains)
    flags, hits = jnp.zeros((RECORDS, BATCH), bool), jnp.zeros(BATCH, jnp.int32)
    blank = Visits(jnp.zeros(flags.shape), flags, flags, hits, hits[0])
    return jax.lax.fori_loop(jnp.int32(0), records, record, (chains, chains, blank))[1:]


class OutOfWork(Exception):
    """The next walk would pass the cap on evaluations."""


class Walker:
    """A batch of chains on one device. Its random numbers depend on the key and `number` alone."""

    def __init__(self, problem: Problem, key: np.ndarray, number: int, device: Any = None) -> None:
        noise = np.zeros((BATCH, problem.size), real_dtype())
        chains = Chains(noise, noise[:, 0], np.ones(BATCH, bool))
        self.chains, self._device = jax.device_put(chains, device), device
        self.group = 0
        self.random = np.random.default_rng([number, *key.tolist()])
        self.evaluations, self.nans, self.allowance = 0, 0, math.inf
        self.report: Callable[[int], Any] = lambda work: None
        self.key, self._number, self._parents = key, number, _IN_PLACE
        self.take(problem)

    def take(self, problem: Problem) -> None:
        """Go on with this problem."""
        self.problem = jax.device_put(problem, self._device)
        vars(self).pop("program", None)

    @functools.cached_property
    def program(self) -> Precompiled:
        """`advance`, compiled for the present problem."""
        return precompiled(advance, self._arguments(top_rung(self.problem.size), [0] * 4, [0] * 3))

    def spend(self, evaluations: int) -> None:
        """Count work that has been done."""
        self.evaluations += evaluations
        self.report(evaluations)

    def reserve(self, evaluations: int) -> None:
        """Set work aside from the allowance."""
        if self.evaluations + evaluations > self.allowance:
            raise OutOfWork
        self.allowance -= evaluations

    def walk(self, rung: Rung, next_level: float = np.inf, sweeps: int = 1) -> Visits:
        """Record `RECORDS` states of each chain, `sweeps` sweeps apart."""
        reals = rung.level, next_level, rung.step, 0.0
        return self._advance(rung, reals, (RECORDS, sweeps * rung.scales, rung.scales))

    def blur(self, rung: Rung) -> float:
        """The share of chains that cross the level when their noise changes in its last bit."""
        visits = self._advance(rung, (rung.level, -np.inf, 0.0, epsilon()), (1, 1, 1))
        return 1 - visits.moved[0].mean()

    def _arguments(self, rung: Rung, reals: Sequence[float], counts: Sequence[int]) -> Any:
        words = np.array([self._number, self.evaluations // BATCH * _ROWS, *self.key], np.uint32)
        packed = np.array(reals, real_dtype()), np.array([*counts, self.group], np.int32), words
        basis = rung.axes, rung.stretch
        return self.problem, self.chains, self._parents, basis, *packed

    def _advance(self, rung: Rung, reals: Sequence[float], counts: Sequence[int]) -> Visits:
        work = BATCH * counts[0] * counts[1]
        if self.evaluations + work > self.allowance:
            raise OutOfWork
        self.chains, seen = self.program.run(*self._arguments(rung, reals, counts))
        visits, self._parents = Visits(*map(np.asarray, seen)), _IN_PLACE
        self.nans += int(visits.nans)
        self.spend(work)
        return visits

    def resample(self, hits: Int[np.ndarray, "repeats chains"]) -> None:
        """Within each row, give every chain children in proportion to its hits, at even strides."""
        width = hits.shape[1]
        # A repeat without hits already counts as zero, so any parents will do.
        weights = hits + (hits.sum(axis=1, keepdims=True) == 0)
        totals = weights.sum(axis=1, keepdims=True)
        marks = (np.arange(width) * totals + self.random.integers(totals)) // width
        marks += totals.cumsum(axis=0) - totals
        self._parents = weights.cumsum().searchsorted(marks.ravel(), "right").astype(np.int32)

    def noise(self) -> Float[np.ndarray, "batch size"]:
        """Where the next walk will start."""
        return np.asarray(self.chains.noise)[self._parents]
