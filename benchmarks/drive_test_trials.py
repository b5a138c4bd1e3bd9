"""Bias, coverage and false alarms of fit_shadowing over seeded trials."""

import collections
import functools
import warnings

import numpy as np
import scipy.spatial

import jaxfade as jf
from benchmarks.harness import row, table

INTERCEPT, EXPONENT, SIGMA, NOISE, LENGTH = -30.0, 3.0, 6.0, 2.0, 30.0
# The errors of a fit with a floor were tuned on the seeds below this.
FIRST_SEED = 1000
LAYOUTS = "scattered", "route"
COLUMNS = "exponent (3)", "sigma (6)", "median length (30)"
COLUMNS += "exponent covered", "sigma covered", "length covered", "noise covered", "findings"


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


def with_floor(name, lost, seed, floor_db=-100):
    """A fit to 800 attempts logged in whole decibels, told of the floor unless `lost` is None."""
    places, gains = readings(name, 800, seed)
    gains = gains.round()
    heard = gains >= floor_db
    if lost == "logged":
        return jf.fit_shadowing(places, np.where(heard, gains, np.nan), floor_db=floor_db)
    return jf.fit_shadowing(places[heard], gains[heard], floor_db=floor_db if lost else None)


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
        covered(fits, "noise_db", NOISE),
        ", ".join(f"{count} {code}" for code, count in codes.items()) or "none",
    )


def clean(site, trials):
    title = f"Clean readings with the site {'estimated' if site else 'given'}, {trials} trials"
    table(title, "places", *COLUMNS, *["site covered"] * bool(site))
    for name in LAYOUTS:
        seeds = range(FIRST_SEED, FIRST_SEED + trials)
        fits = [jf.fit_shadowing(*readings(name, 300, seed), site) for seed in seeds]
        row(name, *summary(fits), *([covered(fits, "transmitter", 0)] if site else []))


def floor(lost, trials):
    title = f"with its losses {lost}" if lost else "that the fit is not told of"
    table(f"A floor {title}, {trials} trials", "places", *COLUMNS)
    for name in LAYOUTS:
        seeds = range(FIRST_SEED, FIRST_SEED + trials)
        row(name, *summary([with_floor(name, lost, seed) for seed in seeds]))


def main():
    with warnings.catch_warnings(action="ignore", category=jf.JaxfadeWarning):
        floor("absent", 200)
        floor("logged", 200)
        floor(None, 50)
        clean(None, 200)
        clean("estimate", 100)
