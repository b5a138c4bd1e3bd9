"""The bias of `tail_probability`, and how often its intervals cover, over many keys.

It takes some minutes: `python -m benchmarks.tail_coverage [words that choose cases]`.
"""

import sys

import jax
import numpy as np

import jaxfade as jf
from benchmarks.harness import row, table
from benchmarks.tails import CASES

KEYS, FEWER_KEYS = 200, {"two hops": 40, "11 x 3": 80, "16 x 4": 40, "64 x 8": 3}


def study(name):
    case = CASES[name]()
    keys = next((count for words, count in FEWER_KEYS.items() if words in name), KEYS)
    runs = [case.run(jax.random.key(seed)) for seed in range(keys)]
    found, errors = np.array([(run.probability, run.standard_error) for run in runs]).T
    found, errors = found / case.probability, errors / case.probability
    work = np.array([run.evaluations for run in runs]) / 1e6
    row(
        name,
        f"{case.probability:.2g}",
        f"{sum(run.converged for run in runs)} of {keys}",
        f"{found.mean():.3f} ± {np.linalg.norm(errors) / keys:.3f}",
        f"{found.std(ddof=1):.1%}",
        f"{errors.mean():.1%}",
        f"{np.mean(abs(found - 1) < 1.96 * errors):.1%}",
        f"{np.median(work):.2f}, {work.max():.2f}",
    )


def beside_plain_monte_carlo(name="capacity, 4 x 4", count=10**8):
    case, key = CASES[name](), jax.random.key(0)
    plain, ours = jf.monte_carlo(key, case.field, case.fails, count), case.run(key, rtol=0.03)
    table(f"{name}, below {case.threshold:.4f} bit/s/Hz", "method", "probability", "evaluations")
    row("exact", f"{case.probability:.3e}", "")
    row("`monte_carlo`", f"{plain.mean:.3e} ± {plain.standard_error:.1e}", f"{count:.1e}")
    estimate = f"{ours.probability:.3e} ± {ours.standard_error:.1e}"
    row("`tail_probability`", estimate, f"{ours.evaluations:.1e}")


def report(words):
    names = [name for name in CASES if not words or any(word in name for word in words)]
    columns = "mean over truth", "scatter", "stated error", "95% intervals that cover"
    work = "million evaluations: median, most"
    table("Rare events over many keys", "event", "truth", "converged", *columns, work)
    for name in names:
        study(name)
    if "capacity, 4 x 4" in names:
        beside_plain_monte_carlo()


if __name__ == "__main__":
    report(sys.argv[1:])
