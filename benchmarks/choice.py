"""The error and the speed of each small-scale field, side by side."""

import functools

import numpy as np

import jaxfade as jf
from benchmarks import harness

GRID = jf.Grid((32, 32), 0.25)
FIELDS = {
    "`PlaneWaveSeries`": jf.PlaneWaveSeries,
    "`PlaneWaveSeries`, `padding=2`": functools.partial(jf.PlaneWaveSeries, padding=2),
    "`PlaneWaveSeries`, `padding=4`": functools.partial(jf.PlaneWaveSeries, padding=4),
    "`ExactPlaneWaves`": jf.ExactPlaneWaves,
    "`DenseField`": jf.DenseField,
}


def misses(field, factor):
    """Lags, and the error of what is drawn at each."""
    if isinstance(field, jf.DenseField):
        root = np.asarray(field._plan().matrix, complex)
        lags, drawn = GRID.positions(), root @ root[0].conj()
    else:
        lags, drawn = GRID.lags(), field.covariance(GRID.lags())
    return lags, np.abs(np.asarray(drawn - factor.correlation(lags)))


def main():
    count = harness.shareable(8192)
    columns = "error to a quarter aperture", "error at any lag", "ns a value"
    harness.table("32 x 32 at spacing 0.25", "field", "factor", *columns)
    cluster = jf.VonMisesFisher(jf.direction(0.5, 0.3), 40.0)
    for label, factor in {"isotropic": jf.Isotropic(), "cluster": cluster}.items():
        fields = {name: make(GRID, factor) for name, make in FIELDS.items()}
        chosen = jf.fading(GRID, factor)
        fields[f"`fading`: `{type(chosen).__name__}`"] = chosen
        timings = harness.race({name: harness.ours(f, count)["one"] for name, f in fields.items()})
        for name, field in fields.items():
            lags, errors = misses(field, factor)
            near = np.all(np.abs(lags) <= np.array(GRID.aperture) / 4, axis=-1)
            shown = (f"{error:.2g}" for error in (errors[near].max(), errors.max()))
            harness.row(name, label, *shown, timings[name].per(count * GRID.size))
