"""The time and memory of fit_shadowing."""

import numpy as np

import jaxfade as jf
from benchmarks import harness
from benchmarks.harness import row, table, timed


def drive_test(rows):
    """Fit made-up readings with exponent 3, sigmas 6 and 4, and length 50."""
    rng, side = np.random.default_rng(0), 20 * rows**0.5
    places = rng.uniform(0, side, (rows, 2))
    # A sum of random cosines with the exponential kernel's spectrum needs no grid.
    waves = rng.normal(size=(4000, 2)) / np.abs(rng.normal(size=(4000, 1))) / 50
    shadowing = sum(np.cos(places @ wave + rng.uniform(0, 2 * np.pi)) for wave in waves)
    gains = 6 * shadowing / 2000**0.5 + rng.normal(0, 4, rows) - 30 * np.log10(np.hypot(*places.T))
    seconds, fit = timed(lambda: jf.fit_shadowing(places, gains))
    values = fit.exponent, fit.sigma_db, fit.noise_db, fit.model.length
    return " | ".join([f"{seconds:.0f}", *(f"{value:.3g}" for value in values)])


def main():
    columns = "s, with compiling", "exponent (3)", "sigma (6)", "noise (4)", "length (50)"
    table("`fit_shadowing`", "rows", *columns, "peak, GB")
    for rows in (5000, 100_000):
        cells, peak = harness.in_fresh_process(__name__, f"drive_test({rows})")
        row(f"{rows:,}", cells, f"{peak:.2f}")
