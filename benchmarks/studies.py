"""Whole studies against chunked NumPy on every core, with JAX on its one default device."""

import functools
import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import jaxfade as jf
from benchmarks import harness, study_peers
from jaxfade.montecarlo.ergodic_control import control_for

SNR = 10.0
# Each link's sides, and a count that takes NumPy under a second.
LINKS = {(2, 2): 2**22, (4, 4): 2**21, (64, 8): 2**16, (64, 64): 2**13, (256, 256): 2**7}
ANTENNAS, USERS, DROPS = 64, 16, 2**15
CLUSTER = ((0.5, 0.3), 10.0)


def cluster(angles, concentration):
    return jf.VonMisesFisher(jf.direction(*angles), concentration)


def correlation(model, antennas):
    return np.asarray(jf.correlation_matrix(model, jf.Grid(antennas, 0.5)), complex)


def factor(model, antennas, power=1.0):
    """A Cholesky factor, with the least loading that lets a singular matrix have one."""
    lower = np.linalg.cholesky(correlation(model, antennas) + 1e-5 * np.eye(antennas))
    return np.asfortranarray(np.sqrt(power) * lower, np.complex64)


def eigen_domain(nr, nt):
    """The tables of `study_peers.ergodic_rates`, whose noise has power 2."""
    r, t = (np.linalg.eigvalsh(correlation(cluster(*CLUSTER), n)) for n in (nr, nt))
    r, t = (values[values > 1e-6 * values[-1]] for values in (r, t))
    rows, columns, *weights, curvature, mean = (
        np.asarray(part)[0] for part in control_for(r, t, np.array([SNR / nt]))
    )
    deviations = np.sqrt(np.outer(r, t) / 2).astype(np.float32)
    shrunk = deviations * np.outer(rows, columns)
    linear = np.add.outer(*weights) * shrunk**2
    return deviations * (SNR / nt) ** 0.5, shrunk, linear, curvature, mean


def numpy_study(pool, rates, setting, values, count):
    """The mean and standard error of `rates`, from one process a core."""
    share = functools.partial(study_peers.moments, rates, setting, values, count // harness.CORES)
    counts, means, variances = np.transpose(list(pool.map(share, range(harness.CORES))))
    return means.mean(), np.sqrt(variances.mean() / counts.sum())


def estimate(study, *arguments):
    result = study(jax.random.key(0), *arguments)
    return result.mean, result.standard_error


def capacity(channel):
    return jf.capacity(channel, SNR)


def sum_rate(users):
    return jnp.sum(jnp.log2(1 + jf.sinr(users.mT, SNR, "mmse")))


def link_contenders(pool, nr, nt, count):
    ends = (jf.fading(jf.Grid(antennas, 0.5), cluster(*CLUSTER)) for antennas in (nr, nt))
    link = jf.MimoChannel(*ends)
    factors = factor(cluster(*CLUSTER), nr, SNR / nt / 2), factor(cluster(*CLUSTER), nt)
    rival = functools.partial(numpy_study, pool, values=nr * nt, count=count)
    return {
        "numpy": functools.partial(rival, study_peers.link_rates, factors),
        "control": functools.partial(rival, study_peers.ergodic_rates, eigen_domain(nr, nt)),
        "plain": functools.partial(estimate, jf.monte_carlo, link, capacity, count),
        "ergodic": functools.partial(estimate, jf.ergodic_capacity, link, SNR, count),
    }


def user_contenders(pool, count):
    models = [cluster((zenith, 0.0), 10.0) for zenith in np.linspace(-1.2, 1.2, USERS)]
    users = jf.Stacked([jf.fading(jf.Grid(ANTENNAS, 0.5), model) for model in models])
    factors = np.array([factor(model, ANTENNAS, SNR / 2) for model in models], order="C")
    rival = functools.partial(numpy_study, pool, study_peers.sum_rates, factors, ANTENNAS * USERS)
    return {
        "numpy": functools.partial(rival, count),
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
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(harness.CORES, spawn, study_peers.use_one_thread) as pool:
        compare_links(pool, shrink)
        compare_users(pool, DROPS // shrink)


def compare_links(pool, shrink):
    races = {
        sides: (count // shrink, checked_race(link_contenders(pool, *sides, count // shrink)))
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
        *("link", "microseconds a draw", "variance cut by", "gain on plain NumPy"),
        *("gain on the same method in NumPy", "first call's excess, s"),
    )
    for (nr, nt), (count, timings) in races.items():
        ours, rivals = timings["ergodic"], (timings["numpy"], timings["control"])
        cuts = [(rival.result[1] / ours.result[1]) ** 2 for rival in rivals]
        gains = np.multiply(cuts, [rival.median / ours.median for rival in rivals])
        cells = map(harness.times, (cuts[0], *gains))
        harness.row(f"{nr} x {nt}", ours.per(count, 1e-6), *cells, f"{ours.warm_up:.1f}")


def compare_users(pool, count):
    timings = checked_race(user_contenders(pool, count))
    rival, ours = timings["numpy"], timings["plain"]
    harness.table(
        f"MMSE sum rate of {USERS} users at {ANTENNAS} antennas, in microseconds a drop",
        *("NumPy", "jaxfade", "gain", "first call's excess, s"),
    )
    cells = rival.per(count, 1e-6), ours.per(count, 1e-6), harness.times(rival.median / ours.median)
    harness.row(*cells, f"{ours.warm_up:.1f}")
