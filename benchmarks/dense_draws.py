"""Dense draws against NumPy's factors, and `fading` against every field that it could choose."""

import functools
import itertools

import numpy as np

import jaxfade as jf
from benchmarks import harness
from benchmarks.exact import complex_cholesky, real_cholesky
from benchmarks.harness import race, row, table, times
from jaxfade.fields.roots import root_plan

TOLERANCE = 1e-3
SHAPES = [(2, 2), (8, 8), (16, 16), (32, 32), (64, 64), (256, 256)]


def factors():
    return {"isotropic": jf.Isotropic(), "cluster": jf.VonMisesFisher(jf.direction(0.5, 0.3), 40.0)}


def against_numpy(side=32, count=8192):
    columns = (
        "NumPy's Cholesky factor",
        "`DenseField`",
        "`fading`",
        "gain of `DenseField`",
        "of `fading`",
    )
    title = f"{side} x {side}, ns a value; set-up after compiling, in ms"
    table(title, "spacing", "factor", *columns, "set-up", "a complex root's set-up")
    count = harness.shareable(count)
    for spacing in (0.25, 0.5):
        grid = jf.Grid((side, side), spacing)
        for label, factor in factors().items():
            matrix = np.asarray(jf.correlation_matrix(factor, grid), complex)
            # The loading lets a Cholesky factor exist, and is well within the tolerance.
            matrix += 2e-4 * np.eye(grid.size)
            rival = real_cholesky(matrix.real) if label == "isotropic" else complex_cholesky(matrix)
            dense = functools.partial(jf.DenseField, grid, factor)
            draws = race(
                {
                    "numpy": functools.partial(rival, count),
                    "dense": harness.ours(dense(), count)["one"],
                    "fading": harness.ours(jf.fading(grid, factor), count)["one"],
                },
                rounds=7,
            )
            set_ups = race({"ours": dense, "plain": functools.partial(plain_root, grid, factor)}, 2)
            row(
                spacing,
                label,
                *(timing.per(count * grid.size) for timing in draws.values()),
                *(
                    times(draws["numpy"].median / draws[name].median)
                    for name in ("dense", "fading")
                ),
                *(timing.per(1, 1e-3) for timing in set_ups.values()),
            )


def plain_root(grid, factor):
    """The set-up of an array with no symmetry."""
    return root_plan(jf.correlation_matrix(factor, grid), grid.shape, False)


def candidates(grid, factor):
    """Each kind of field that meets the tolerance, and the series with the least whole padding."""
    fields = {"ExactPlaneWaves": jf.ExactPlaneWaves(grid, factor, tolerance=TOLERANCE)}
    if isinstance(factor, jf.VonMisesFisher):
        fields["GaussianField"] = jf.GaussianField(grid, factor, tolerance=TOLERANCE)
    if grid.size <= 4096:
        fields["DenseField"] = jf.DenseField(grid, factor)
    if grid.size < 1024:
        return fields
    for padding in (2, 3, 4):
        series = jf.PlaneWaveSeries(grid, factor, padding=padding, periodic=True)
        if series._error(thorough=True) <= TOLERANCE:
            return fields | {"PlaneWaveSeries": series}
    return fields


def choices(shapes=SHAPES, values=2**23):
    columns = "`fading` chooses", "ns a value", "fastest other field", "ns a value", "ratio"
    table("The choice of `fading`", "antennas", "spacing", "factor", *columns)
    for shape, spacing, (label, factor) in itertools.product(
        shapes, (0.25, 0.5), factors().items()
    ):
        grid = jf.Grid(shape, spacing)
        chosen = jf.fading(grid, factor)
        kind = type(chosen).__name__
        fields = candidates(grid, factor) | {kind: chosen}
        # Each gets equal work, since an exact field's many waves make it slow on a small array.
        counts = {name: max(values // field._plan().work, 64) for name, field in fields.items()}
        timings = race(
            {name: harness.ours(fields[name], counts[name])["one"] for name in fields}, 5
        )
        each = {name: timing.median / counts[name] for name, timing in timings.items()}
        shown = {name: timing.per(counts[name] * grid.size) for name, timing in timings.items()}
        other = min(fields.keys() - {kind}, key=each.get, default=None)
        rival = [other, shown[other], f"{each[kind] / each[other]:.2f}"] if other else [""] * 3
        row(f"{grid.size:,}", spacing, label, kind, shown[kind], *rival)


def main():
    against_numpy()
    choices()
