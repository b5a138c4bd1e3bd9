"""Conditional maps against NumPy and GSTools, and LMMSE on a grid against SciPy."""

import functools
import itertools

import jax
import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse.linalg
import threadpoolctl

import jaxfade as jf
from benchmarks import harness
from benchmarks.map_peers import LENGTH, SPACING
from benchmarks.study_peers import white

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
    return error_over_stated(field.sample(jax.random.key(0), MAPS), field)


def error_over_stated(maps, field):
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


class NumpyMaps:
    """Matheron's rule on the half spectrum of a torus, in float32, with one thread a core.

    It reads a map off its grid by two products. With `snapped` it moves each reading to the nearest
    grid point instead, which solves an easier problem by FFTs alone.
    """

    def __init__(self, side, places, values, snapped):
        self.side, self.snapped = side, snapped
        self.torus = n = scipy.fft.next_fast_len(side + round(8 * LENGTH / SPACING), real=True)
        lags = np.minimum(np.arange(n), n - np.arange(n)) * SPACING
        table = SIGMA_DB**2 * np.exp(-np.hypot(lags[:, None], lags) / LENGTH)
        # A column stands for its mirror image too, unless it is its own.
        self.twice = np.where(2 * np.arange(n // 2 + 1) % n, 2, 1).astype(np.float32)
        self.power = (scipy.fft.rfft2(table).real.clip(0) * self.twice / n**2).astype(np.float32)
        self.root = np.sqrt(self.power)
        if snapped:
            points, first = np.unique(np.rint(places / SPACING).astype(int), True, axis=0)
            self.points, values = tuple(points.T), values[first]
            covariance = table[tuple((points[:, None] - points).T)]
        else:
            cycles = scipy.fft.fftfreq(n, SPACING), scipy.fft.rfftfreq(n, SPACING)
            self.x, self.y = (
                np.exp(2j * np.pi * np.outer(p, f)).astype(np.complex64)
                for p, f in zip(places.T, cycles, strict=True)
            )
            self.back = self.x.conj().T, self.y.conj()
            rows = zip(self.x.conj(), self.y.conj(), strict=True)
            covariance = [self.read(self.power * np.outer(x, y)) for x, y in rows]
        self.values, self.inverse = values, np.linalg.inv(np.array(covariance, float))

    def transform(self, spectrum):
        options = {"norm": "forward", "overwrite_x": True}
        rows = scipy.fft.ifft(spectrum * (1 / self.twice), axis=0, **options)[: self.side]
        return scipy.fft.irfft(rows, self.torus, **options)[:, : self.side]

    def read(self, spectrum):
        if self.snapped:
            return self.transform(spectrum)[self.points]
        return np.einsum("py,py->p", self.x @ spectrum, self.y).real

    def spread(self, weights):
        if not self.snapped:
            return self.back[0] @ (weights[:, None] * self.back[1])
        impulses = np.zeros((self.side, self.torus), np.float32)
        impulses[self.points] = weights
        return scipy.fft.fft(scipy.fft.rfft(impulses), self.torus, axis=0, overwrite_x=True)

    def sample(self, count):
        maps = np.empty((count, self.side, self.side), np.float32)

        def share(thread):
            rng = harness.generator(thread)
            for target in maps[thread :: harness.CORES]:
                spectrum = white(rng, *self.root.shape) * self.root
                weights = self.inverse @ (self.values - self.read(spectrum))
                spectrum += self.power * self.spread(weights.astype(np.float32))
                target[:] = self.transform(spectrum)

        with threadpoolctl.threadpool_limits(1):
            harness.on_threads(share)
        return maps


def compare_maps(side):
    places, values = drive_test(side)
    set_up, field = harness.timed(lambda: jf.condition(shadow_map(side), places, values))
    count = harness.shareable(MAPS)
    contenders = harness.ours(field, count)
    for name, snapped in (("numpy", False), ("snapped", True)):
        contenders[name] = functools.partial(NumpyMaps(side, places, values, snapped).sample, count)
    if harness.installed("gstools"):
        contenders["gstools"] = gstools_sampler(side, places, values, field)
    timings = harness.race(contenders, rounds=2)
    ratio, peak = harness.in_fresh_process(__name__, f"conditional_maps({side})")

    harness.table(
        f"Conditional {side} x {side} maps from {READINGS} readings",
        *("sampler", "ms a map", "set-up, s", "gain on NumPy", "peak GB", "error / stated"),
    )
    for name, label in (("one", "`condition`, no setting"), ("all", "`condition`, mesh")):
        harness.row(
            label,
            timings[name].per(count, 1e-3),
            f"{set_up + timings[name].warm_up:.1f}",
            harness.times(timings["numpy"].median / timings[name].median),
            *((f"{peak:.2f}", ratio) if name == "one" else ("", "")),
        )
    for name, label in (("numpy", "NumPy"), ("snapped", "NumPy, readings moved onto the grid")):
        error = error_over_stated(timings[name].result, field)
        harness.row(label, timings[name].per(count, 1e-3), "not timed", "", "", error)
    if "gstools" in timings:
        harness.row("GSTools `CondSRF`", timings["gstools"].per(1, 1e-3), "not timed", "", "", "")


def snapshot(side):
    grid = jf.Grid((side, side), 0.25)
    h = np.asarray(jf.GaussianField(grid, jf.Isotropic(), clip=True).sample(jax.random.key(0)))
    hiss = np.random.default_rng(0).normal(size=(side, side, 2)) @ [1, 1j] * np.sqrt(NOISE / 2)
    return grid, (h + hiss).astype(np.complex64)


def estimate(grid, y):
    return jf.lmmse(jf.Isotropic(), grid, y, noise=NOISE).mean


def dense_estimate(grid, y):
    """A real float32 matrix, copied from a table of lags, and one Cholesky factor."""
    table = np.sinc(2 * np.linalg.norm(grid.lags(), axis=-1)).astype(np.float32)
    windows = np.lib.stride_tricks.sliding_window_view(table, grid.shape)
    matrix = windows[::-1, ::-1].reshape(grid.size, grid.size)
    matrix.flat[:: grid.size + 1] += NOISE
    factor = scipy.linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    parts = y.reshape(-1, 1).view(np.float32)
    weights = scipy.linalg.cho_solve(factor, parts, check_finite=False)
    return y - NOISE * (weights @ [1, 1j]).reshape(y.shape)


def iterated_estimate(grid, y):
    """SciPy's conjugate gradients on pruned FFTs, with our preconditioner and tolerance."""
    side = grid.shape[0]
    lags = np.r_[:side, -side:0] * grid.spacing[0]
    table = np.sinc(2 * np.hypot(lags[:, None], lags)).astype(np.float32)
    taper = abs(1 - np.arange(2 * side, dtype=np.float32) / side)
    nearest = (table * np.outer(taper, taper)).reshape(2, side, 2, side).sum((0, 2))
    spectrum, gains = scipy.fft.fft2(table).real + NOISE, 1 / (scipy.fft.fft2(nearest).real + NOISE)
    # Threads repay only large transforms.
    options = {"workers": harness.CORES if side > 128 else 1}

    def filtered(weights, values):
        values = values.reshape(side, side)
        for axis in (0, 1):
            values = scipy.fft.fft(values, len(weights), axis, **options)
        values *= weights
        values = scipy.fft.ifft(values, axis=1, overwrite_x=True, **options)[:, :side]
        return scipy.fft.ifft(values, axis=0, overwrite_x=True, **options)[:side].ravel()

    matrix, inverse = (
        scipy.sparse.linalg.LinearOperator(
            (grid.size,) * 2, functools.partial(filtered, weights), dtype=np.complex64
        )
        for weights in (spectrum, gains)
    )
    with threadpoolctl.threadpool_limits(1):
        weights, failed = scipy.sparse.linalg.cg(matrix, y.ravel(), rtol=5e-6, M=inverse)
    assert not failed
    return y - NOISE * weights.reshape(y.shape)


def large_estimate(side):
    return bool(np.isfinite(estimate(*snapshot(side))).all())


def compare_estimates(side, large):
    harness.table(
        "LMMSE of one snapshot at spacing 0.25 and 10 dB, with its set-up",
        *("grid", "`lmmse`, ms", "compiling, s", "the same method in SciPy, ms", "gain"),
        *("a Cholesky factor, ms", "largest difference", "peak GB"),
    )
    for n, rivals in ((side, [iterated_estimate, dense_estimate]), (large, [iterated_estimate])):
        given = snapshot(n)
        contenders = {way: functools.partial(way, *given) for way in (estimate, *rivals)}
        ours, rival, *dense = harness.race(contenders).values()
        harness.row(
            f"{n} x {n}",
            ours.per(1, 1e-3),
            f"{ours.warm_up:.1f}",
            rival.per(1, 1e-3),
            harness.times(rival.median / ours.median),
            dense[0].per(1, 1e-3) if dense else "",
            f"{max(np.abs(ours.result - other.result).max() for other in (rival, *dense)):.0e}",
            "" if dense else f"{harness.in_fresh_process(__name__, f'large_estimate({n})')[1]:.2f}",
        )


def main(map_side=512, side=64, large=256):
    compare_maps(map_side)
    compare_estimates(side, large)
