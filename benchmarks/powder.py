"""Fits to the POWDER drive test, which docs/drive-tests.md describes, and its held-out error.

Usage: python -m benchmarks.powder honors.csv
"""

import sys
import warnings

import numpy as np
import scipy.spatial

import jaxfade as jf
from benchmarks.harness import row, table

NAMES = "intercept_db", "exponent", "sigma_db", "noise_db", "length"


def estimates(fit):
    values = {name: getattr(fit, name, fit.model.length) for name in NAMES}
    return [f"{values[name]:.3g} ± {fit.standard_errors()[name]:.2g}" for name in NAMES]


def held_out(places, gains):
    """Predict every fifth run of ten rows from the others."""
    held = np.arange(len(gains)) // 10 % 5 == 0
    fit = jf.fit_shadowing(places[~held], gains[~held])
    gain = fit.predict(places[held])
    line = np.float64(fit.intercept_db - 10 * fit.exponent * np.log10(np.hypot(*places.T)))
    shared = np.exp(-scipy.spatial.distance.cdist(places, places[~held]) / float(fit.model.length))
    own = shared[~held] + float(fit.noise_db / fit.sigma_db) ** 2 * np.eye(np.sum(~held))
    dense = line[held] + shared[held] @ np.linalg.solve(own, (gains - line)[~held])
    means = line[held], dense, gain.mean
    reach = 1.96 * np.sqrt(gain.variance + fit.noise_db**2)
    table("Held-out rms error, dB", "path loss alone", "dense kriging", "`predict`", "95% covers")
    errors = (f"{np.mean((gains[held] - mean) ** 2) ** 0.5:.3f}" for mean in means)
    row(*errors, f"{np.mean(abs(gains[held] - gain.mean) < reach):.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jf.JaxfadeWarning)
    test = jf.load_drive_test(sys.argv[1])
    table("Fits", "options", *NAMES, "findings")
    for options in ({}, {"floor_db": -95, "lost": "logged"}):
        fit = jf.fit_shadowing(*test, **options)
        row(options or "none", *estimates(fit), ", ".join(f.code for f in fit.findings) or "none")
    held_out(*test[:2])
