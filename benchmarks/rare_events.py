"""The time of `tail_probability` beside plain Monte Carlo's, and the memory of `expectation`."""

import functools

import jax
import numpy as np

import jaxfade as jf
from benchmarks import harness
from benchmarks.harness import row, table
from benchmarks.tails import CASES, capacity

# Each case, with the draws on which plain Monte Carlo is timed.
DRAWS = {"8 branches at spacing 0.125": 20_000_000, "capacity, 64 x 8": 200_000}


def speed(draws=DRAWS, rounds=2):
    table(
        "An outage of 1e-9 to 10%, on every core",
        *("event", "estimate", "evaluations", "seconds", "compiling, s"),
        *("`monte_carlo`, ns a draw", "its 1e11 draws, extrapolated, s", "ratio, extrapolated"),
    )
    for name, count in draws.items():
        case, key = CASES[name](), jax.random.key(0)
        # Counting the failures alone would warn that there were none, and is no faster.
        plain = functools.partial(jf.monte_carlo, key, case.field, case.statistic, count)
        timings = harness.race({"ours": functools.partial(case.run, key), "plain": plain}, rounds)
        ours, result = timings["ours"], timings["ours"].result
        needed = timings["plain"].median / count / (case.probability * 0.1**2)
        row(
            name,
            f"{result.probability:.2e} ± {result.standard_error / result.probability:.0%}",
            f"{result.evaluations:.1e}",
            ours.per(1, unit=1),
            f"{ours.warm_up:.1f}",
            timings["plain"].per(count),
            f"{needed:,.0f}",
            f"{needed / ours.median:,.0f}x",
        )


def memory():
    def ergodic(positions, count):
        array = jf.DenseField(positions, jf.Isotropic())
        return jf.expectation(jax.random.key(0), jf.MimoChannel(array, array), capacity, count)

    title = "Scratch memory of the gradient of an 8 x 8 link's capacity in the positions"
    table(title, "realisations", "MB")
    for count in (10**5, 10**6, 10**7):
        gradient = jax.jit(jax.grad(functools.partial(ergodic, count=count)))
        program = gradient.lower(0.3 * np.arange(8.0)[:, None]).compile()
        row(f"{count:,}", f"{program.memory_analysis().temp_size_in_bytes / 1e6:.2f}")


def main():
    speed()
    memory()
