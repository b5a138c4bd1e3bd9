"""The plane-wave series against NumPy: streaming, and into memory."""

import functools
from statistics import geometric_mean

import jax
import jax.numpy as jnp
import numpy as np

import jaxfade as jf
from benchmarks import harness
from benchmarks.harness import race, row, table, times
from benchmarks.numpy_series import NumpySeries
from jaxfade.core.devices import CPU_CHUNK_VALUES
from jaxfade.core.stream import cursor_at

CASES = [(4, 8), (16, 32), (16, 64), (16, 256), (64, 256), (256, 1024)]
THRESHOLD = 0.1
STREAMED, STORED = 2**25, 2**24


def outage(h):
    return jf.outage(h.real**2 + h.imag**2, THRESHOLD)


def series(aperture, points, *layers):
    return jf.PlaneWaveSeries(jf.Grid((points, points, *layers), aperture / points))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def part_alone(part, cells, points):
    """Only the random numbers, or only the FFTs, of a streaming run on every device."""
    mesh, chunk = jf.device_mesh(), max(CPU_CHUNK_VALUES // points**2, 1)

    def once(step, last):
        if part == "generator":
            return cursor_at(jax.random.key(0), step).stream(chunk).normal(cells**2)
        return [jnp.fft.fft(rows) for rows in last]

    def repeat():
        passes = [jnp.zeros((chunk * rows, points), jnp.complex64) for rows in (cells, points)]
        steps = STREAMED // (mesh.size * chunk * points**2)
        return jax.lax.fori_loop(1, steps, once, once(0, passes))

    return jax.shard_map(repeat, mesh=mesh, in_specs=(), out_specs=jax.P(), check_vma=False)()


def heading(title, floors, check):
    columns = "NumPy", "no setting", "mesh", "gain, no setting", "gain, mesh"
    table(f"{title}, in ns a value", "aperture / points", *columns, *floors, "compile, s", check)


def report(case, timings, values, check):
    """Print a row, and return the two gains."""
    gains = [timings["numpy"].median / timings[name].median for name in ("one", "all")]
    shown = [timing.per(values) for timing in timings.values()]
    name = " / ".join(map(str, case[:2])) + "".join(f", {n} layers" for n in case[2:])
    row(name, *shown[:3], *map(times, gains), *shown[3:], f"{timings['all'].warm_up:.1f}", check)
    return gains


def summary(gains, blanks):
    means = [times(geometric_mean(column)) for column in np.transpose(gains)]
    row("geometric mean", "", "", "", *means, *[""] * blanks)


def streaming(cases=CASES):
    check = f"outage (theory {-np.expm1(-THRESHOLD):.4f}): NumPy, ours"
    heading("Streaming outage", ["FFTs alone", "generator alone"], check)
    key, mesh, gains = jax.random.key(0), jf.device_mesh(), []
    for aperture, points in cases:
        field, count = series(aperture, points), STREAMED // points**2
        timings = race(
            {
                "numpy": functools.partial(NumpySeries(aperture, points).outage, count, THRESHOLD),
                "one": functools.partial(jf.monte_carlo, key, field, outage, count),
                "all": functools.partial(jf.monte_carlo, key, field, outage, count, mesh=mesh),
                "fft": functools.partial(part_alone, "fft", 2 * aperture, points),
                "generator": functools.partial(part_alone, "generator", 2 * aperture, points),
            }
        )
        check = f"{timings['numpy'].result:.4f}, {timings['all'].result.mean:.4f}"
        gains.append(report((aperture, points), timings, STREAMED, check))
    summary(gains, 4)


def correlation_error(h, spacing):
    """Against sinc, at lags of up to 4 points along an axis of the plane."""
    h = np.moveaxis(np.asarray(h), 2, 0)
    values = [np.mean(h[lag:] * h[: len(h) - lag].conj()) for lag in range(min(len(h) // 4, 4) + 1)]
    return np.abs(values - np.sinc(2 * spacing * np.arange(len(values)))).max()


def in_memory(cases=(*CASES, (16, 32, 16))):
    heading("`sample` into memory", ["filling the output"], "correlation error: NumPy, ours")
    sharding, gains = jax.NamedSharding(jf.device_mesh(), jax.P("batch")), []
    fill = jax.jit(jnp.full, static_argnums=0, out_shardings=sharding)
    for case in cases:
        field = series(*case)
        count = harness.shareable(STORED // field.grid.size)
        values = count * field.grid.size
        timings = race(
            {"numpy": functools.partial(NumpySeries(*case).sample, count)}
            | harness.ours(field, count)
            | {"fill": functools.partial(fill, values, 1j)}
        )
        errors = [correlation_error(timings[n].result, case[0] / case[1]) for n in ("numpy", "all")]
        gains.append(report(case, timings, values, ", ".join(f"{e:.3f}" for e in errors)))
    summary(gains, 3)


def main():
    streaming()
    in_memory()
    jax.clear_caches()
    seconds = harness.timed(lambda: series(256, 512)._plan())[0]
    print(f"\nBuilding an isotropic field of 256 x 256 wavelengths takes {seconds:.2f} s.")
