"""The time and memory of fit_shadowing, and of a radio map from its result."""

import numpy as np

import jaxfade as jf
from benchmarks import harness
from benchmarks.harness import row, table, timed


def drive_test(rows, points=512):
    """Fit and map made-up readings with exponent 3, sigmas 6 and 4, and length 50."""
    rng, side = np.random.default_rng(0), 20 * rows**0.5
    places = rng.uniform(0, side, (rows, 2))
    grid = jf.Grid((points, points), side / points)
    targets = (grid.positions() + side / points / 2).reshape(points, points, 2)
    both = np.concatenate([places, targets[::16, ::16].reshape(-1, 2)])
    # A sum of random cosines with the exponential kernel's spectrum needs no grid.
    waves = rng.normal(size=(4000, 2)) / np.abs(rng.normal(size=(4000, 1))) / 50
    shadowing = sum(np.cos(np.float32(both @ wave + rng.uniform(0, 2 * np.pi))) for wave in waves)
    truth = 6 * shadowing / 2000**0.5 - 30 * np.log10(np.hypot(*both.T))
    seconds, fit = timed(lambda: jf.fit_shadowing(places, truth[:rows] + rng.normal(0, 4, rows)))
    mapping, gain = timed(lambda: fit.predict(targets))
    errors = np.ravel(gain.mean[::16, ::16]) - truth[rows:]
    values = fit.exponent, fit.sigma_db, fit.noise_db, fit.model.length
    values += np.mean(errors**2) ** 0.5, np.mean(gain.variance[::16, ::16]) ** 0.5
    return " | ".join([f"{seconds:.0f}", f"{mapping:.0f}", *(f"{value:.3g}" for value in values)])


def main():
    columns = "fit, s", "map, s", "exponent (3)", "sigma (6)", "noise (4)", "length (50)"
    columns += "map's rms error, dB", "stated, dB"
    table("`fit_shadowing` and a 512 x 512 radio map", "rows", *columns, "peak, GB")
    for rows in (5000, 100_000):
        cells, peak = harness.in_fresh_process(__name__, f"drive_test({rows})")
        row(f"{rows:,}", cells, f"{peak:.2f}")
