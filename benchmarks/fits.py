"""The fits: blind recovery, a rival optimiser, and many users."""

from statistics import geometric_mean

import jax
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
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
    """L-BFGS-B with the analytic gradient in float64, stopped as soon as it reaches `target`."""
    lags = np.pad(GRID.lags().reshape(-1, 2), [(0, 0), (0, 1)])
    cells = np.indices(GRID.shape).reshape(2, -1)
    index = np.ravel_multi_index(cells[:, :, None] - cells[:, None] + 7, (15, 15))
    sample = samples.T @ samples.conj() / len(samples)
    squared, lapack = 4 * np.pi**2 * (lags**2).sum(1, keepdims=True), scipy.linalg.lapack
    # Sums a matrix over the pairs of antennas that share a lag.
    by_lag = scipy.sparse.csr_array((np.ones(index.size), (index.ravel(), np.arange(index.size))))

    def loss(x):
        (a, power), noise = np.exp(x[6:12]).reshape(2, 3), np.exp(x[12])
        turn, tilt = np.exp(1j * x[3:6]), np.exp(1j * x[:3])
        # The lags lie in the x-y plane, so a direction counts as x + i y.
        towards = lags[:, :1] * turn.conj() + 1j * lags[:, 1:2] * turn.conj()
        along = towards.real * tilt.imag
        s = np.sqrt(a**2 - squared + 4j * np.pi * a * along)
        rising, falling = np.exp(s - a), np.exp(-s - a)
        scale = power * a / (s * -np.expm1(-2 * a))
        parts = scale * (rising - falling)
        lower = lapack.zpotrf(parts.sum(1)[index] + noise * np.eye(64), lower=1)[0]
        inverse = lapack.zpotri(lower, lower=1)[0]
        inverse += np.tril(inverse, -1).conj().T
        solved = inverse @ sample
        slope = inverse - solved @ inverse
        weights = by_lag @ slope.conj().ravel()
        by_square = (scale * (rising + falling) - parts / s) / (2 * s)
        by_along = 4j * np.pi * a * by_square
        by_log_a = by_square * (s**2 + a**2 + squared) + parts * (1 - a / np.tanh(a))
        changes = by_along * towards.real * tilt.real, by_along * towards.imag * tilt.imag
        gradient = (weights @ np.hstack([*changes, by_log_a, parts])).real
        value = 2 * np.log(lower.diagonal().real).sum() + np.trace(solved).real
        return value / 64 + np.log(np.pi), np.append(gradient, noise * np.trace(slope).real) / 64

    def stop(intermediate_result):
        if -intermediate_result.fun * samples.size >= target:
            raise StopIteration

    angles = np.transpose([jf.angles(part.direction) for part in start.components])
    sizes = [[part.concentration for part in start.components], 0.8 * start.weights, [0.2]]
    first = np.concatenate([angles.ravel(), np.log(np.concatenate(sizes))]).astype(float)
    # BLAS threads only slow matrices this small.
    with threadpool_limits(1):
        found = scipy.optimize.minimize(
            loss, first, jac=True, method="L-BFGS-B", callback=stop, tol=1e-12
        )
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
