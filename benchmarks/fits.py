"""The fits: blind recovery, two rival searches, and many users."""

import functools
from statistics import geometric_mean

import jax
import numpy as np

import jaxfade as jf
from benchmarks import harness
from benchmarks.fit_rivals import first_guess, scipy_fit, scoring_fit
from benchmarks.harness import row, table, timed
from benchmarks.scenes import GRID, NOISE, snapshots, three_clusters


def blind_recovery(scenes=100):
    seconds, gains = [], []
    for seed in range(scenes):
        truth, samples = three_clusters(seed)
        took, fit = timed(lambda: jf.fit_clusters(GRID, samples, clusters=3))  # noqa: B023
        seconds.append(took)
        gains.append(fit.log_likelihood - jf.log_likelihood(truth, GRID, samples, noise=NOISE))
    columns = "reach the true likelihood", "median, s", "slowest, s", "compile, s"
    table("Blind recovery of three clusters", "scenes", *columns)
    median = np.median(seconds[1:])
    shown = (f"{value:.2f}" for value in (median, max(seconds[1:]), seconds[0] - median))
    row(scenes, np.sum(np.array(gains) >= 0), *shown)


def against_rivals(scenes=5):
    """Under `jit` a fit makes no checks of its model, and so does the same work as its rivals."""
    columns = "L-BFGS-B, ms", "scoring, ms", "`fit_samples`, ms", "under `jit`, ms"
    gains = "gain over the faster", "under `jit`"
    title = "From the same start to the same likelihood"
    table(title, "scene", *columns, *gains, "compile, s", "log-likelihood")

    def ours(start, samples):
        return jf.fit_samples(start, GRID, samples).log_likelihood

    traced, ratios = jax.jit(ours), []
    for seed in range(scenes):
        truth, samples = three_clusters(seed)
        parts = [jf.VonMisesFisher(part.direction + 0.08, 20.0) for part in truth.components]
        own = [functools.partial(fit, jf.Mixture(parts), samples) for fit in (ours, traced)]
        cold, reached = timed(own[0])
        given = first_guess(jf.Mixture(parts)), samples, float(reached) - 0.05
        rivals = [functools.partial(fit, *given) for fit in (scipy_fit, scoring_fit)]
        timings = list(harness.race(dict(enumerate(rivals + own)), rounds=5).values())
        assert all(abs(timing.result - reached) < 0.1 for timing in timings)
        seconds = np.array([timing.median for timing in timings])
        ratios.append(seconds[:2].min() / seconds[2:])
        shown = *(timing.per(1, 1e-3) for timing in timings), *map(harness.times, ratios[-1])
        row(seed, *shown, f"{max(cold - seconds[2], 0):.1f}", f"{reached:.1f}")
    means = map(harness.times, map(geometric_mean, np.transpose(ratios)))
    row("geometric mean", *[""] * 4, *means, "", "")


def many_users(users=1000):
    grid, rng = jf.Grid(16, 0.5), np.random.default_rng(0)
    samples = snapshots(rng, jf.VonMises(1.0, 20.0), users * 50, positions=grid)
    fit = jax.jit(jax.vmap(lambda h: jf.fit_samples(jf.VonMises(1.3, 5.0), grid, h)))
    timing = harness.race({"": lambda: fit(samples.reshape(users, 50, -1))}, rounds=1)[""]
    print(
        f"\n{users:,} users, each 50 snapshots on 16 antennas, are fitted in one `vmap` call of "
        f"{timing.median:.1f} s (compile {timing.warm_up:.0f} s); "
        f"{timing.result.converged.sum()} converge."
    )


def main():
    against_rivals()
    blind_recovery()
    many_users()
