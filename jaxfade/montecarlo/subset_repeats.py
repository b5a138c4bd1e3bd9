"""Independent repeats of a subset simulation, on ladders that are fixed beforehand."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from jaxtyping import Float

from jaxfade.core.threads import in_order, usable_cores
from jaxfade.montecarlo.subset_chains import CHAINS, RECORDS, REPEATS, Visits, Walker
from jaxfade.montecarlo.subset_ladder import Ladder, rung_work, sweeps_on


class Examples(NamedTuple):
    """The noise of failures. Taking those of least rank samples them by weight."""

    ranks: Float[np.ndarray, " n"]
    noise: Float[np.ndarray, "n size"]

    def joined(self, other: "Examples") -> "Examples":
        """As many as these, the best of both."""
        ranks = np.concatenate([self.ranks, other.ranks])
        best = np.argsort(ranks, kind="stable")[: len(self.ranks)]
        return Examples(ranks[best], np.concatenate([self.noise, other.noise])[best])


def _share_below(visits: Visits, thresholds: np.ndarray) -> Float[np.ndarray, "repeats n"]:
    values = np.where(visits.owned, visits.values, np.inf).T.reshape(REPEATS, -1)
    return np.array([row.searchsorted(thresholds) for row in np.sort(values)]) / values.shape[1]


def _of_every_process(array: np.ndarray) -> np.ndarray:
    # As words, because JAX would round float64.
    words = multihost_utils.process_allgather(np.ascontiguousarray(array).view(np.uint32))
    return np.ascontiguousarray(words).view(array.dtype)


class Repeats:
    """The estimates so far. They depend on the key alone, not on the threads or the devices.

    Args:
        pilot: The walker that built the ladders.
        thresholds: In rising order, and each within the reach of some ladder.
        examples: How many failures at the lowest threshold to keep.
    """

    def __init__(
        self,
        pilot: Walker,
        ladders: list[Ladder],
        thresholds: Float[np.ndarray, " n"],
        examples: int,
        mesh: Mesh | None,
    ) -> None:
        self._problem, self._key = pilot.problem, pilot.key
        self._thresholds, self._mesh = thresholds, mesh
        workers = usable_cores() if mesh is None else len(mesh.local_devices)
        self._threads = min(workers, pilot.program.most_threads)
        self._ladders = []
        for ladder in ladders:
            if len(wanted := thresholds[thresholds >= ladder.lowest]):
                rungs = [rung for rung in ladder.rungs if not rung.level < wanted[0]]
                self._ladders.append(ladder._replace(rungs=rungs, lowest=wanted[0]))
        self.values, self.weights = np.empty((0, len(thresholds))), np.empty(0)
        self._blank = Examples(np.full(examples, np.inf), np.zeros((examples, pilot.problem.size)))
        self.examples, self.nans = self._blank, 0

    def batch_work(self, sweeps: int) -> int:
        """The evaluations in one batch."""
        return sum(rung_work(rung, sweeps) for ladder in self._ladders for rung in ladder.rungs)

    def estimates(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean of the repeats, weighted by their work, and its standard error."""
        shares, count = self.weights / self.weights.sum(), len(self.weights)
        mean = shares @ self.values
        variance = shares**2 @ (self.values - mean) ** 2 * count / (count - 1)
        # Where every point fails, the repeats agree, but a point more might not have.
        return mean, np.maximum(np.sqrt(variance), mean / (count * CHAINS * RECORDS))

    def _batch(self, sweeps: int, task: tuple[int, Any]) -> tuple[np.ndarray, Examples, int]:
        walker = Walker(self._problem, self._key, *task)
        totals, examples = np.zeros((REPEATS, len(self._thresholds))), self._blank
        for ladder in self._ladders:
            walker.group, probability = ladder.group, np.ones((REPEATS, 1))
            levels = [rung.level for rung in ladder.rungs[1:]] + [ladder.lowest]
            # Each threshold is counted on the lowest rung whose level is not below it.
            starts = [*self._thresholds.searchsorted(levels[:-1], "right")]
            starts.append(self._thresholds.searchsorted(ladder.lowest))
            stop = len(self._thresholds)
            for rung, level, start in zip(ladder.rungs, levels, starts, strict=True):
                visits = walker.walk(rung, level, sweeps_on(rung, sweeps))
                if start < stop:
                    shares = _share_below(visits, self._thresholds[start:stop])
                    totals[:, start:stop] += probability * shares
                hits = visits.hits.reshape(REPEATS, CHAINS)
                weights = probability * hits / (CHAINS * RECORDS)
                probability, stop = weights.sum(axis=1, keepdims=True), start
                walker.resample(hits)
            luck = walker.random.exponential(size=weights.size)
            if len(examples.ranks) and ladder.lowest == self._thresholds[0]:
                weights = weights.ravel() * np.asarray(walker.chains.owned) * sweeps
                noise, found = np.asarray(walker.chains.noise), weights > 0
                examples = examples.joined(Examples(luck[found] / weights[found], noise[found]))
        return totals, examples, walker.nans

    def add(self, batches: int, sweeps: int, report: Callable[[int], Any]) -> None:
        """Run more batches, and report the work as each of them ends."""
        mesh, first = self._mesh, 1 + len(self.weights) // REPEATS
        devices = [None] if mesh is None else list(mesh.devices.flat)
        tasks = [(n, devices[n % len(devices)]) for n in range(first, first + batches)]
        own = [task for task in tasks if mesh is None or task[1] in mesh.local_devices]
        values, nans = np.zeros((batches, REPEATS, len(self._thresholds))), np.zeros(1)
        found, work = self._blank, self.batch_work(sweeps)
        results: Any = in_order(functools.partial(self._batch, sweeps), own, self._threads)
        with contextlib.closing(results):
            for (number, _), (totals, examples, count) in zip(own, results, strict=True):
                values[number - first], found, nans = totals, found.joined(examples), nans + count
                report(work * batches // len(own))
        if mesh is not None and mesh.is_multi_process:
            values, nans = (_of_every_process(part).sum(axis=0) for part in (values, nans))
            if len(found.ranks):
                found = Examples(*(np.concatenate(_of_every_process(part)) for part in found))
        self.values = np.concatenate([self.values, *values])
        self.weights = np.append(self.weights, np.full(batches * REPEATS, work))
        self.examples, self.nans = self.examples.joined(found), self.nans + int(nans[0])
