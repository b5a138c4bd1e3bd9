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


def blind_recovery(scenes=30):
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
    columns = "L-BFGS-B, ms", "scoring, ms", "`fit_samples`, ms", "gain over the faster"
    title = "From the same start to the same likelihood"
    table(title, "scene", *columns, "compile, s", "log-likelihoods")
    gains = []
    for seed in range(scenes):
        truth, samples = three_clusters(seed)
        parts = [jf.VonMisesFisher(part.direction + 0.08, 20.0) for part in truth.components]
        start = jf.Mixture(parts)

        def ours(start=start, samples=samples):
            return jf.fit_samples(start, GRID, samples).log_likelihood

        cold, reached = timed(ours)
        given = first_guess(start), samples, float(reached) - 0.05
        rivals = {fit: functools.partial(fit, *given) for fit in (scipy_fit, scoring_fit)}
        *theirs, own = timings = harness.race(rivals | {"ours": ours}, rounds=3).values()
        gains.append(min(timing.median for timing in theirs) / own.median)
        shown = *(timing.per(1, 1e-3) for timing in timings), harness.times(gains[-1])
        reached = ", ".join(f"{timing.result:.1f}" for timing in timings)
        row(seed, *shown, f"{max(cold - own.median, 0):.1f}", reached)
    row("geometric mean", "", "", "", harness.times(geometric_mean(gains)), "", "")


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
