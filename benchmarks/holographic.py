"""Near-field memory, and how closely a located source meets its bound."""

import jax
import numpy as np

import jaxfade as jf
from benchmarks.harness import in_fresh_process, row, table

LINE = (np.arange(32)[:, None] - 15.5) * 0.5
SNAPSHOTS, NOISE, AZIMUTH = 50, 0.1, 1.0


def draw(dipoles, side=256, count=100):
    """The mean power of 64 draws from `count` scatterers on a side x side array."""
    points = np.random.default_rng(0).uniform([-200, -200, 300], [200, 200, 600], (count, 3))
    array = (jf.Grid((side, side), 0.5).positions() - (side - 1) / 4).reshape(side, side, 2)
    if dipoles:
        array = jf.Antennas(array, pattern=jf.Dipole((1, 0, 0)))
    h = jf.fading(array, jf.Scatterers(points)).sample(jax.random.key(0), (64,))
    return f"{np.mean(np.abs(h) ** 2):.2f}"


def polar(points):
    """Range and azimuth, for NumPy or JAX arrays."""
    xp = points.__array_namespace__()
    return xp.stack([xp.linalg.norm(points, axis=-1), xp.atan2(points[..., 1], points[..., 0])], -1)


def locate(distance, trials):
    """The rms errors in range and azimuth, and the roots of their bounds.

    The data come from NumPy. Every fit starts 30% short in range and 0.02 radians off.
    """
    source = distance * np.array([np.cos(AZIMUTH), np.sin(AZIMUTH)])
    paths = np.hypot(source[0] - LINE[:, 0], source[1])
    white = np.random.default_rng(distance).normal(size=(trials, SNAPSHOTS, 33, 2)) @ [1, 1j]
    samples = white[..., :1] * distance / paths * np.exp(-2j * np.pi * paths)
    samples = (samples + NOISE**0.5 * white[..., 1:]) / 2**0.5
    start = 0.7 * distance * np.array([np.cos(AZIMUTH + 0.02), np.sin(AZIMUTH + 0.02)])
    fits = _fit_all(jf.Scatterers(start), samples)
    assert fits.converged.all()
    errors = polar(np.asarray(fits.model.positions, float)[:, 0]) - polar(source)
    bound = jf.cramer_rao(jf.Scatterers(source), LINE, SNAPSHOTS, noise=NOISE)
    variances = bound.variance_of(lambda model: polar(model.positions[0]))
    return np.sqrt(np.mean(errors**2, axis=0)), np.sqrt(variances)


@jax.jit
def _fit_all(start, samples):
    return jax.vmap(lambda h: jf.fit_samples(start, LINE, h))(samples)


def main(trials=300):
    table("65,536 elements, 100 scatterers, 64 draws", "elements", "mean power", "peak GB")
    for name, dipoles in [("bare positions", False), ("half-wave dipoles", True)]:
        power, peak = in_fresh_process("benchmarks.holographic", f"draw({dipoles})")
        row(name, power, f"{peak:.2f}")
    title = (
        f"A located source, {trials} trials (standard error of a ratio {(2 * trials) ** -0.5:.2f})"
    )
    table(title, "range", "estimate", "rms error", "bound", "ratio")
    for distance in (25, 50, 150):
        for name, error, bound in zip(("range", "azimuth"), *locate(distance, trials), strict=True):
            row(distance, name, f"{error:.3g}", f"{bound:.3g}", f"{error / bound:.2f}")
