"""Whole studies against chunked NumPy on every core, with JAX on its one default device."""

import functools
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl

import jaxfade as jf
from benchmarks import harness

SNR = 10.0
# Each link's sides, and a count that takes NumPy under a second.
LINKS = {(2, 2): 2**22, (4, 4): 2**21, (64, 8): 2**16, (64, 64): 2**13, (256, 256): 2**7}
ANTENNAS, USERS, DROPS = 64, 16, 2**15
CHUNK_VALUES = 2**16
CLUSTER = ((0.5, 0.3), 10.0)


def cluster(angles, concentration):
    return jf.VonMisesFisher(jf.direction(*angles), concentration)


def factor(model, antennas):
    """A Cholesky factor, with the least loading that lets a singular matrix have one."""
    matrix = np.asarray(jf.correlation_matrix(model, jf.Grid(antennas, 0.5)), complex)
    return np.linalg.cholesky(matrix + 1e-5 * np.eye(antennas)).astype(np.complex64)


def white(rng, *shape):
    """Circular noise of power 2, which the callers' factors make up for."""
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def numpy_study(rates, values, count):
    """The mean and standard error of `rates(rng, chunk)`, with one thread a core."""
    share = count // harness.CORES
    chunk = min(max(CHUNK_VALUES // values, 1), share)

    def work(seed):
        rng = np.random.Generator(np.random.SFC64(seed))
        return np.concatenate([rates(rng, chunk) for _ in range(share // chunk)])

    with threadpoolctl.threadpool_limits(1), ThreadPoolExecutor(harness.CORES) as pool:
        found = np.concatenate(list(pool.map(work, range(harness.CORES))))
    return found.mean(dtype=float), found.std(dtype=float, ddof=1) / np.sqrt(len(found))


def numpy_capacity(nr, nt):
    left = factor(cluster(*CLUSTER), nr) * np.float32(np.sqrt(SNR / nt / 2))
    right, identity = factor(cluster(*CLUSTER), nt).conj().T, np.eye(nt, dtype=np.complex64)

    def rates(rng, chunk):
        # With the batch between the two antenna axes, each colouring is one large product.
        half = white(rng, nr * chunk, nt) @ right
        h = (left @ half.reshape(nr, -1)).reshape(nr, chunk, nt).swapaxes(0, 1)
        lower = np.linalg.cholesky(h.conj().mT @ h + identity)
        return 2 * np.log2(np.diagonal(lower, axis1=1, axis2=2).real).sum(-1)

    return functools.partial(numpy_study, rates, nr * nt)


def numpy_sum_rate(models):
    factors = np.stack([factor(model, ANTENNAS).T for model in models])
    factors *= np.float32(np.sqrt(SNR / 2))
    identity = np.eye(USERS, dtype=np.complex64)

    def rates(rng, chunk):
        h = (white(rng, USERS, chunk, ANTENNAS) @ factors).swapaxes(0, 1)
        errors = np.linalg.solve(h.conj() @ h.mT + identity, identity)
        return -np.log2(np.diagonal(errors, axis1=1, axis2=2).real).sum(-1)

    return functools.partial(numpy_study, rates, ANTENNAS * USERS)


def estimate(study, *arguments):
    result = study(jax.random.key(0), *arguments)
    return result.mean, result.standard_error


def capacity(channel):
    return jf.capacity(channel, SNR)


def sum_rate(users):
    return jnp.sum(jnp.log2(1 + jf.sinr(users.mT, SNR, "mmse")))


def link_contenders(nr, nt, count):
    ends = (jf.fading(jf.Grid(antennas, 0.5), cluster(*CLUSTER)) for antennas in (nr, nt))
    link = jf.MimoChannel(*ends)
    return {
        "numpy": functools.partial(numpy_capacity(nr, nt), count),
        "plain": functools.partial(estimate, jf.monte_carlo, link, capacity, count),
        "ergodic": functools.partial(estimate, jf.ergodic_capacity, link, SNR, count),
    }


def user_contenders(count):
    models = [cluster((zenith, 0.0), 10.0) for zenith in np.linspace(-1.2, 1.2, USERS)]
    users = jf.Stacked([jf.fading(jf.Grid(ANTENNAS, 0.5), model) for model in models])
    return {
        "numpy": functools.partial(numpy_sum_rate(models), count),
        "plain": functools.partial(estimate, jf.monte_carlo, users, sum_rate, count),
    }


def checked_race(contenders):
    """Time them, and insist that they estimate the same number."""
    timings = harness.race(contenders)
    mean, error = timings["numpy"].result
    for name, timing in timings.items():
        if abs(timing.result[0] - mean) > 5 * np.hypot(error, timing.result[1]):
            raise AssertionError(f"{name} gave {timing.result}, and NumPy {mean} +- {error}")
    return timings


def main(shrink=1):
    if jax.device_count() > 1:
        # Other benchmarks make a device of each core, which a user with no settings has not.
        program = f"from benchmarks.studies import main; main({shrink})"
        subprocess.run([sys.executable, "-c", program], check=True)
        return
    races = {
        sides: (count // shrink, checked_race(link_contenders(*sides, count // shrink)))
        for sides, count in LINKS.items()
    }
    harness.table(
        "`monte_carlo` of `capacity` at 10 dB, in microseconds a link",
        *("link", "NumPy", "jaxfade", "gain", "first call's excess, s"),
    )
    gains = []
    for (nr, nt), (count, timings) in races.items():
        rival, ours = timings["numpy"], timings["plain"]
        gains.append(rival.median / ours.median)
        cells = rival.per(count, 1e-6), ours.per(count, 1e-6), harness.times(gains[-1])
        harness.row(f"{nr} x {nt}", *cells, f"{ours.warm_up:.1f}")
    harness.row("geometric mean", "", "", harness.times(np.exp(np.log(gains).mean())), "")

    harness.table(
        "`ergodic_capacity` at 10 dB: time to a given standard error, as time x variance",
        *("link", "microseconds a draw", "variance cut by", "gain on NumPy"),
        "first call's excess, s",
    )
    for (nr, nt), (count, timings) in races.items():
        rival, ours = timings["numpy"], timings["ergodic"]
        cut = (rival.result[1] / ours.result[1]) ** 2
        cells = harness.times(cut), harness.times(cut * rival.median / ours.median)
        harness.row(f"{nr} x {nt}", ours.per(count, 1e-6), *cells, f"{ours.warm_up:.1f}")

    count = DROPS // shrink
    timings = checked_race(user_contenders(count))
    rival, ours = timings["numpy"], timings["plain"]
    harness.table(
        f"MMSE sum rate of {USERS} users at {ANTENNAS} antennas, in microseconds a drop",
        *("NumPy", "jaxfade", "gain", "first call's excess, s"),
    )
    cells = rival.per(count, 1e-6), ours.per(count, 1e-6), harness.times(rival.median / ours.median)
    harness.row(*cells, f"{ours.warm_up:.1f}")
