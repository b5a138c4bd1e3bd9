"""Conditional maps against GSTools, and LMMSE on a grid against dense NumPy."""

import itertools

import jax
import numpy as np
import scipy.linalg

import jaxfade as jf
from benchmarks import harness
from benchmarks.map_peers import LENGTH, SPACING

SIGMA_DB, READINGS, MAPS = 6.0, 500, 16
NOISE = 0.1


def shadow_map(side):
    grid = jf.Grid((side, side), SPACING)
    return jf.ShadowMap(grid, jf.Exponential(LENGTH), sigma_db=SIGMA_DB)


def drive_test(side):
    """Exact readings of one map, off its grid."""
    places = np.random.default_rng(0).uniform(0, (side - 1) * SPACING, (READINGS, 2))
    return places, np.asarray(shadow_map(side).sample_at(jax.random.key(1), places), float)


def conditional_maps(side):
    field = jf.condition(shadow_map(side), *drive_test(side))
    maps = field.sample(jax.random.key(0), MAPS)
    return f"{np.mean((maps - field.mean()) ** 2 / field.variance()):.3f}"


def gstools_sampler(side, places, values, ours):
    """CondSRF after its set-up, which takes minutes: it is handed the kriged maps that it keeps."""
    import gstools

    gstools.config.NUM_THREADS = harness.CORES
    model = gstools.Exponential(dim=2, var=SIGMA_DB**2, len_scale=LENGTH)
    field = gstools.CondSRF(gstools.krige.Simple(model, places.T, values))
    field.set_pos([np.arange(side) * SPACING] * 2, "structured")
    field.post_field(np.asarray(ours.mean(), float), "raw_krige", process=False)
    field.krige.post_field(np.asarray(ours.variance(), float), "krige_var", process=False)
    seeds = itertools.count()
    return lambda: field(seed=next(seeds))


def compare_maps(side):
    places, values = drive_test(side)
    set_up, field = harness.timed(lambda: jf.condition(shadow_map(side), places, values))
    contenders = harness.ours(field, harness.shareable(MAPS))
    if harness.installed("gstools"):
        contenders["gstools"] = gstools_sampler(side, places, values, field)
    timings = harness.race(contenders, rounds=2)
    each = {name: t.median / harness.shareable(MAPS) for name, t in timings.items()}
    ratio, peak = harness.in_fresh_process(__name__, f"conditional_maps({side})")

    harness.table(
        f"Conditional {side} x {side} maps from {READINGS} readings",
        *("sampler", "ms a map", "set-up, s", "against GSTools", "peak GB", "error / stated"),
    )
    rival = timings.get("gstools")
    for name, label in (("one", "`condition`, one device"), ("all", "`condition`, all devices")):
        harness.row(
            label,
            timings[name].per(harness.shareable(MAPS), 1e-3),
            f"{set_up + timings[name].warm_up:.1f}",
            harness.times(rival.median / each[name]) if rival else "",
            *((f"{peak:.2f}", ratio) if name == "one" else ("", "")),
        )
    if rival:
        harness.row("GSTools `CondSRF`", rival.per(1, 1e-3), "not timed", "", "", "")


def snapshot(side):
    grid = jf.Grid((side, side), 0.25)
    h = np.asarray(jf.GaussianField(grid, jf.Isotropic(), clip=True).sample(jax.random.key(0)))
    hiss = np.random.default_rng(0).normal(size=(side, side, 2)) @ [1, 1j] * np.sqrt(NOISE / 2)
    return grid, (h + hiss).astype(np.complex64)


def estimate(grid, y):
    return jf.lmmse(jf.Isotropic(), grid, y, noise=NOISE).mean


def numpy_estimate(grid, y):
    """A real float32 matrix, copied from a table of lags, and one Cholesky factor."""
    table = np.sinc(2 * np.linalg.norm(grid.lags(), axis=-1)).astype(np.float32)
    windows = np.lib.stride_tricks.sliding_window_view(table, grid.shape)
    matrix = windows[::-1, ::-1].reshape(grid.size, grid.size)
    matrix.flat[:: grid.size + 1] += NOISE
    factor = scipy.linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    parts = y.reshape(-1, 1).view(np.float32)
    weights = scipy.linalg.cho_solve(factor, parts, check_finite=False)
    return y - NOISE * (weights @ [1, 1j]).reshape(y.shape)


def large_estimate(side):
    grid, y = snapshot(side)
    estimate(grid, y).block_until_ready()
    seconds, mean = harness.timed(lambda: estimate(grid, y))
    assert np.isfinite(mean).all()
    return f"{1e3 * seconds:.0f}"


def compare_estimates(side, large):
    grid, y = snapshot(side)
    timings = harness.race(
        {"ours": lambda: estimate(grid, y), "numpy": lambda: numpy_estimate(grid, y)}
    )
    ours, rival = timings["ours"], timings["numpy"]
    harness.table(
        "LMMSE of one snapshot at spacing 0.25 and 10 dB, with its set-up",
        *("grid", "`lmmse`, ms", "compiling, s", "dense NumPy, ms", "speed-up"),
        *("largest difference", "peak GB"),
    )
    harness.row(
        f"{side} x {side}",
        ours.per(1, 1e-3),
        f"{ours.warm_up:.1f}",
        rival.per(1, 1e-3),
        harness.times(rival.median / ours.median),
        f"{np.abs(ours.result - rival.result).max():.0e}",
        "",
    )
    milliseconds, peak = harness.in_fresh_process(__name__, f"large_estimate({large})")
    harness.row(f"{large} x {large}", milliseconds, "", "", "", "", f"{peak:.2f}")


def main(map_side=512, side=64, large=256):
    compare_maps(map_side)
    compare_estimates(side, large)
