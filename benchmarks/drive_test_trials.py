"""Bias, coverage and false alarms of fit_shadowing over seeded trials.

Usage: python -m benchmarks.drive_test_trials [TRIALS]
"""

import collections
import functools
import sys
import warnings

import numpy as np
import scipy.spatial

import jaxfade as jf
from benchmarks.harness import row, table

INTERCEPT, EXPONENT, SIGMA, NOISE, LENGTH = -30.0, 3.0, 6.0, 2.0, 30.0


@functools.cache
def layout(name, count):
    """Places from 20 to 500 m from the origin, and a root of the shadowing's covariance there."""
    rng = np.random.default_rng(count)
    if name == "route":
        radii = np.sqrt(np.linspace(20**2, 500**2, count))
        bearings = radii / 70
    else:
        radii, bearings = rng.uniform(20, 500, count), rng.uniform(0, 2 * np.pi, count)
    places = radii[:, None] * np.column_stack([np.cos(bearings), np.sin(bearings)])
    apart = scipy.spatial.distance.cdist(places, places)
    return places, SIGMA * np.linalg.cholesky(np.exp(-apart / LENGTH))


def readings(name, count, seed):
    (places, root), rng = layout(name, count), np.random.default_rng(seed)
    line = INTERCEPT - 10 * EXPONENT * np.log10(np.hypot(*places.T))
    return places, line + root @ rng.normal(size=count) + rng.normal(0, NOISE, count)


def with_floor(name, lost, floor_db, seed):
    """Fits to 600 attempts, logged in whole decibels: told the floor, and not."""
    places, gains = readings(name, 600, seed)
    gains = gains.round()
    heard = gains >= floor_db
    naive = jf.fit_shadowing(places[heard], gains[heard])
    if lost == "logged":
        return jf.fit_shadowing(places, np.where(heard, gains, np.nan), floor_db=floor_db), naive
    return jf.fit_shadowing(places[heard], gains[heard], floor_db=floor_db), naive


def mean(values):
    return f"{np.mean(values):.2f} ± {np.std(values) / len(values) ** 0.5:.2f}"


def covered(fits, name, truth):
    values = [fit.model.length if name == "length" else getattr(fit, name) for fit in fits]
    errors = [fit.standard_errors()[name] for fit in fits]
    return f"{np.mean(abs(np.array(values) - truth) < 1.96 * np.array(errors)):.0%}"


def summary(fits):
    codes = collections.Counter(finding.code for fit in fits for finding in fit.findings)
    return (
        mean([float(fit.exponent) for fit in fits]),
        f"{np.mean([float(fit.sigma_db) for fit in fits]):.1f}",
        f"{np.median([float(fit.model.length) for fit in fits]):.0f}",
        covered(fits, "exponent", EXPONENT),
        covered(fits, "sigma_db", SIGMA),
        covered(fits, "length", LENGTH),
        ", ".join(f"{count} {code}" for code, count in codes.items()) or "none",
    )


def main(trials=200):
    warnings.simplefilter("ignore", jf.JaxfadeWarning)
    columns = "exponent (3)", "sigma (6)", "median length (30)"
    columns += "exponent covered", "sigma covered", "length covered", "findings"
    seeds, names = range(trials), ("scattered", "route")
    table(f"Clean readings, {trials} trials", "places", "site", *columns, "site covered")
    for name in names:
        for site in (None, "estimate"):
            fits = [jf.fit_shadowing(*readings(name, 300, seed), site) for seed in seeds]
            found = covered(fits, "transmitter", 0) if site else ""
            row(name, "estimated" if site else "given", *summary(fits), found)
    table(f"A floor, {trials} trials", "places", "lost", *columns, "exponent if not told", "warned")
    for name in names:
        for lost in ("logged", "absent"):
            told, naive = zip(*(with_floor(name, lost, -104, seed) for seed in seeds), strict=True)
            warned = np.mean([any(f.code == "hidden_floor" for f in fit.findings) for fit in naive])
            ignored = mean([float(fit.exponent) for fit in naive])
            row(name, lost, *summary(told), ignored, f"{warned:.0%}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
