"""Long runs and large grids: the generator's tails, float32 sums, memory and time."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxfade as jf
from benchmarks import harness
from benchmarks.harness import row, table
from benchmarks.series import outage, series

THRESHOLD = 1e-6
# The label, mean and variance of each metric.
THEORY = {
    "power": ("power", 1, 1),
    "fade": (f"outage at {THRESHOLD:g}", -np.expm1(-THRESHOLD), THRESHOLD),
    "peak": (f"power above {-np.log(THRESHOLD):.1f}", THRESHOLD, THRESHOLD),
}


def tails(h):
    power = jnp.sum(h.real**2 + h.imag**2)
    return {"power": power, "fade": power < THRESHOLD, "peak": power > -np.log(THRESHOLD)}


def billions(count=10**9, keys=8):
    """Several keys, because one run's miss cannot tell bias from luck."""
    field = jf.DenseField([[0.0]], jf.Isotropic())
    runs = [jf.monte_carlo(jax.random.key(k), field, tails, count) for k in range(keys)]
    columns = "theory", "mean of all", "standard error", "its theory", "each key's miss, in its own"
    table(f"Rayleigh fading in float32: {keys} keys, {count:.0e} draws each", "metric", *columns)
    for name, (label, mean, variance) in THEORY.items():
        found, errors = np.array([(run.mean[name], run.standard_error[name]) for run in runs]).T
        pooled = np.linalg.norm(errors) / keys, np.sqrt(variance / count / keys)
        misses = ", ".join(f"{miss:+.1f}" for miss in (found - mean) / errors)
        row(label, f"{mean:.4g}", f"{found.mean():.6g}", *(f"{e:.3e}" for e in pooled), misses)


def stream(count):
    return f"{jf.monte_carlo(jax.random.key(0), series(16, 64), outage, count).mean:.4f}"


def memory():
    table("Memory of `monte_carlo`, 64 x 64", "realisations", "peak, GB", "outage")
    for count in (20_000, 200_000):
        value, peak = harness.in_fresh_process(__name__, f"stream({count})")
        row(f"{count:,}", f"{peak:.3f}", value)


def growth(values=2**28):
    table("Time against size, at spacing 0.25", "side", "ns a value", "over log2 N", "outage")
    run = functools.partial(jf.monte_carlo, jax.random.key(0), metric=outage)
    contenders = {
        side: functools.partial(run, series(side // 4, side), count=values // side**2)
        for side in (64, 256, 1024, 4096)
    }
    for side, timing in harness.race(contenders, rounds=3).items():
        each = timing.median / values / np.log2(side**2)
        row(side, timing.per(values), f"{each * 1e9:.2f}", f"{timing.result.mean:.4f}")


def main():
    billions()
    memory()
    growth()
