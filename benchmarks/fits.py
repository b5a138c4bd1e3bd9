"""The fits: blind recovery, a rival optimiser, and many users."""

from statistics import geometric_mean

import jax
import numpy as np
import scipy.linalg
import scipy.optimize
from threadpoolctl import threadpool_limits

import jaxfade as jf
from benchmarks import harness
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


def scipy_fit(start, samples, target):
    """L-BFGS-B with finite differences in float64, stopped as soon as it reaches `target`."""
    lags = np.pad(GRID.lags().reshape(-1, 2), [(0, 0), (0, 1)])
    cells = np.indices(GRID.shape).reshape(2, -1)
    index = np.ravel_multi_index(cells[:, :, None] - cells[:, None] + 7, (15, 15))
    root = np.linalg.cholesky(samples.T @ samples.conj() / len(samples))

    def loss(x):
        zenith, azimuth, (a, power) = x[:3], x[3:6], np.exp(x[6:12]).reshape(2, 3)
        mean = [np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)]
        s = np.sqrt(
            a**2 - 4 * np.pi**2 * (lags**2).sum(1)[:, None] + 4j * np.pi * a * (lags @ mean)
        )
        values = a * (np.exp(s - a) - np.exp(-s - a)) / (s * -np.expm1(-2 * a)) @ power
        lower = scipy.linalg.cholesky(values[index] + np.exp(x[12]) * np.eye(64), lower=True)
        misfit = np.sum(np.abs(scipy.linalg.solve_triangular(lower, root, lower=True)) ** 2)
        return (2 * np.log(lower.diagonal().real).sum() + misfit) / 64 + np.log(np.pi)

    def stop(intermediate_result):
        if -intermediate_result.fun * samples.size >= target:
            raise StopIteration

    angles = np.transpose([jf.angles(part.direction) for part in start.components])
    sizes = [[part.concentration for part in start.components], 0.8 * start.weights, [0.2]]
    first = np.concatenate([angles.ravel(), np.log(np.concatenate(sizes))]).astype(float)
    # BLAS threads only slow matrices this small.
    with threadpool_limits(1):
        found = scipy.optimize.minimize(loss, first, method="L-BFGS-B", callback=stop, tol=1e-12)
    return -found.fun * samples.size


def against_scipy(scenes=5):
    columns = "SciPy, ms", "`fit_samples`, ms", "gain", "compile, s", "log-likelihood: SciPy, ours"
    table("From the same start to the same likelihood", "scene", *columns)
    gains = []
    for seed in range(scenes):
        truth, samples = three_clusters(seed)
        parts = [jf.VonMisesFisher(part.direction + 0.08, 20.0) for part in truth.components]
        start = jf.Mixture(parts)

        def ours(start=start, samples=samples):
            return jf.fit_samples(start, GRID, samples).log_likelihood

        cold, reached = timed(ours)

        def rival(start=start, samples=samples, target=float(reached) - 0.05):
            return scipy_fit(start, samples, target)

        theirs, own = harness.race({"scipy": rival, "ours": ours}, rounds=3).values()
        gains.append(theirs.median / own.median)
        shown = theirs.per(1, 1e-3), own.per(1, 1e-3), harness.times(gains[-1])
        compiling = f"{max(cold - own.median, 0):.1f}"
        row(seed, *shown, compiling, f"{theirs.result:.1f}, {own.result:.1f}")
    row("geometric mean", "", "", harness.times(geometric_mean(gains)), "", "")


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
    against_scipy()
    blind_recovery()
    many_users()
