"""Shadowing maps against gaussianfft, GSTools, powerbox and the paper's method."""

import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np

import jaxfade as jf
from benchmarks import harness, map_peers
from benchmarks.harness import CORES, installed, race, row, table, times
from benchmarks.map_peers import LENGTH, SPACING

# Maps a call for each side: of the fast methods, of gaussianfft and of GSTools.
COUNTS = {40: (4096, 512, 4), 512: (32, 8, 2)}


def correlation_error(maps):
    """At lags of 1 to 4 points, from differences, which have far less variance than products."""
    maps, lags = np.asarray(maps), np.arange(1, 5)
    halved = [np.mean((maps[:, lag:] - maps[:, :-lag]) ** 2, dtype=float) / 2 for lag in lags]
    return np.abs(halved + np.expm1(-lags * SPACING / LENGTH)).max()


def on_every_core(pool, function, setting, count):
    share = functools.partial(function, setting, count // CORES)
    return lambda: np.concatenate(list(pool.map(share, range(1, CORES + 1))))


def powerbox_maps(side, count):
    from powerbox.jax import PowerBox

    def spectrum(k):
        return 2 * np.pi * LENGTH**2 / (1 + (k * LENGTH) ** 2) ** 1.5

    box = PowerBox(shape=(side,) * 2, pk=spectrum, size=(side * SPACING,) * 2, usejit=True)
    mesh = jf.device_mesh()
    # Fills its cached tables outside the trace.
    box.delta_x(jax.random.key(0))
    each = functools.partial(jax.lax.map, box.delta_x, batch_size=max(2**16 // side**2, 1))
    draw = jax.shard_map(
        each, mesh=mesh, in_specs=jax.P("batch"), out_specs=jax.P("batch"), check_vma=False
    )
    return functools.partial(jax.jit(draw), jax.random.split(jax.random.key(0), count))


def report(field, count, rivals, errors):
    """`errors` holds the covariance error of each rival for which it is known."""
    side = field.grid.shape[0]
    timings = race(harness.ours(field, count) | rivals)
    each = {name: timing.median / len(timing.result) for name, timing in timings.items()}
    errors = errors | dict.fromkeys(("one", "all"), field.covariance_error())
    for name, timing in timings.items():
        gains = [times(each[name] / each[ours]) for ours in ("one", "all")]
        row(
            f"{side} x {side}",
            name if name in rivals else f"`GaussianField`, {harness.OURS[name]}",
            timing.per(len(timing.result) * side**2),
            *(gains if name in rivals else ["", ""]),
            "" if name in rivals else f"{timing.warm_up:.1f}",
            f"{correlation_error(timing.result):.4f}",
            f"{errors[name]:.0e}" if name in errors else "",
        )


def heading(title):
    gains = "our gain, no setting", "with a mesh", "compile, s"
    table(title, "map", "method", "ns a value", *gains, "measured error", "covariance error")


def field_of(side, **options):
    return jf.GaussianField(jf.Grid((side, side), SPACING), jf.Exponential(LENGTH), **options)


def against_libraries(threads, processes):
    heading("Maps at the default tolerance")
    for side, counts in COUNTS.items():
        fast, medium, slow = map(harness.shareable, counts)
        field = field_of(side)
        # The rival gets our torus, which is often smaller than the paper's doubled map.
        setting = map_peers.paper_filter(side, field.embedding)
        paper = on_every_core(threads, map_peers.paper_maps, setting, fast)
        rivals, errors = {"the paper's, in NumPy": paper}, {}
        if installed("gaussianfft"):
            maps = on_every_core(processes, map_peers.gaussianfft_maps, side, medium)
            rivals["gaussianfft"], errors["gaussianfft"] = maps, map_peers.gaussianfft_error(side)
        if installed("gstools"):
            rivals["GSTools"] = on_every_core(processes, map_peers.gstools_maps, side, slow)
        report(field, fast, rivals, errors)


def periodic():
    heading("Periodic maps")
    for side, counts in COUNTS.items():
        field, count = field_of(side, periodic=True, clip=True), harness.shareable(counts[0])
        report(field, count, {"powerbox, JAX": powerbox_maps(side, count)}, {})


def many_points():
    field, key = field_of(1024), jax.random.key(0)
    cells = np.random.default_rng(0).integers(1024, size=(100_000, 2))
    contenders = {
        count: functools.partial(field.sample_at, key, SPACING * cells[:count])
        for count in (10, len(cells))
    }
    timings = race(contenders | {"map": lambda: field.sample(key)})
    whole = timings.pop("map")
    table("`sample_at` on a 1024 x 1024 map", "points", "ms", "over the whole map", "difference")
    for count, timing in timings.items():
        difference = np.abs(timing.result - np.asarray(whole.result)[*cells[:count].T]).max()
        ratio = times(timing.median / whole.median)
        row(f"{count:,}", timing.per(1, 1e-3), ratio, f"{difference:.0e}")


def main():
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(CORES) as threads, ProcessPoolExecutor(CORES, spawn) as processes:
        against_libraries(threads, processes)
    if installed("powerbox"):
        periodic()
    many_points()
