"""The plane-wave series against NumPy: streaming, and into memory."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxfade as jf
from benchmarks import harness
from benchmarks.harness import race, row, table, times
from benchmarks.numpy_series import NumpySeries

CASES = [(4, 8), (16, 32), (16, 64), (16, 256), (64, 256), (256, 1024)]
THRESHOLD = 0.1
STREAMED, STORED = 2**26, 2**24


def outage(h):
    return jf.outage(h.real**2 + h.imag**2, THRESHOLD)


def series(aperture, points, *layers):
    return jf.PlaneWaveSeries(jf.Grid((points, points, *layers), aperture / points))


@functools.partial(jax.jit, static_argnums=(0, 1))
def transforms_alone(points, values):
    """2-D FFTs of that many values, in cache-sized chunks that each device keeps."""
    mesh, chunk = jf.device_mesh(), max(2**16 // points**2, 1)

    def repeat():
        start = jnp.zeros((chunk, points, points), jnp.complex64)
        steps = values // (mesh.size * start.size * 2)
        return jax.lax.fori_loop(0, steps, lambda _, x: jnp.fft.fft2(jnp.fft.fft2(x)), start)

    return jax.shard_map(
        repeat, mesh=mesh, in_specs=(), out_specs=jax.P("batch"), check_vma=False
    )()


def compare(timings, count, cells, ratios):
    rival = timings["numpy"].median
    ratios.append([rival / timings[name].median for name in ("one", "all")])
    shown = [timings[name].per(count) for name in ("numpy", "one", "all", "floor")]
    return *shown, *map(times, ratios[-1]), f"{timings['all'].warm_up:.1f}", cells


def heading(title, floor, check):
    columns = "NumPy", "one device", "all devices", floor, "gain, one", "gain, all", "compile (s)"
    table(f"{title}, in ns a value", "aperture / points", *columns, check)


def summary(ratios):
    row(
        "geometric mean",
        *[""] * 4,
        *(times(harness.geometric_mean(r)) for r in np.transpose(ratios)),
        "",
        "",
    )


def streaming(cases=CASES):
    heading(
        "Streaming outage",
        "FFT alone",
        f"outage (theory {-np.expm1(-THRESHOLD):.4f}), NumPy / ours",
    )
    key, mesh, ratios = jax.random.key(0), jf.device_mesh(), []
    for aperture, points in cases:
        field, count = series(aperture, points), STREAMED // points**2
        timings = race(
            {
                "numpy": functools.partial(NumpySeries(aperture, points).outage, count, THRESHOLD),
                "one": functools.partial(jf.monte_carlo, key, field, outage, count),
                "all": functools.partial(jf.monte_carlo, key, field, outage, count, mesh=mesh),
                "floor": functools.partial(transforms_alone, points, STREAMED),
            }
        )
        check = f"{timings['numpy'].result:.4f} / {timings['all'].result.mean:.4f}"
        row(f"{aperture} / {points}", *compare(timings, STREAMED, check, ratios))
    summary(ratios)


def correlation_error(h, spacing, axis):
    """Against sinc, at lags of up to 4 points along one axis."""
    h = np.moveaxis(np.asarray(h), axis, 0)
    values = [np.mean(h[lag:] * h[: len(h) - lag].conj()) for lag in range(min(len(h) // 4, 4) + 1)]
    return np.abs(values - np.sinc(2 * spacing * np.arange(len(values)))).max()


def in_memory(cases=(*CASES, (16, 32, 16))):
    heading("`sample` into memory", "filling the output", "correlation error, NumPy / ours")
    key, mesh, ratios = jax.random.key(0), jf.device_mesh(), []
    fill = jax.jit(
        lambda value: jnp.full(STORED, value), out_shardings=jax.NamedSharding(mesh, jax.P("batch"))
    )
    for case in cases:
        field = series(*case)
        count = STORED // field.grid.size // mesh.size * mesh.size
        timings = race(
            {
                "numpy": functools.partial(NumpySeries(*case).sample, count),
                "one": functools.partial(field.sample, key, count),
                "all": functools.partial(field.sample, key, count, mesh=mesh),
                "floor": functools.partial(fill, 1j),
            }
        )
        errors = (
            correlation_error(timings[name].result, case[0] / case[1], 2)
            for name in ("numpy", "all")
        )
        check = " / ".join(f"{error:.3f}" for error in errors)
        row(
            " / ".join(map(str, case[:2])) + " x 16" * len(case[2:]),
            *compare(timings, STORED, check, ratios),
        )
    summary(ratios)


def main():
    streaming()
    in_memory()
    jax.clear_caches()
    seconds = harness.timed(lambda: series(256, 512)._plan())[0]
    print(f"\nBuilding an isotropic field of 256 x 256 wavelengths: {seconds:.2f} s")
