"""The statistics of links: beside Sionna's draws, and along one realisation."""

import jax
import numpy as np
import scipy.special

import jaxfade as jf
from benchmarks import harness, links

DRAWS = 8000
FREQUENCIES = np.array([0.0, 1e6, 3e6])
# A quarter of a wavelength between samples.
RATE = 4 * links.SPEED * links.CARRIER / 299_792_458.0
TIMES = np.arange(3) / RATE


def second_moments(h):
    """E[h h^H] between all entries, and the variance of each estimate."""
    rows = np.asarray(h).reshape(len(h), -1).astype(complex)
    moments, power = rows.T @ rows.conj() / len(rows), abs(rows) ** 2
    return moments, (power.T @ power / len(rows) - abs(moments) ** 2) / len(rows)


def summary(moments, shape):
    """The mean power, and the correlation of the first entry with its neighbour on each axis."""
    steps = np.ravel_multi_index(np.eye(4, dtype=int), shape)[[2, 3, 0, 1]]
    values = moments[steps, 0] / moments[0, 0].real
    return [f"{np.diag(moments).real.mean():.3f}", *(f"{value:.3f}" for value in values)]


def beside_sionna():
    import sionna.phy

    sionna.phy.config.seed = 0
    harness.table(
        f"Second moments from {DRAWS:,} draws; z is the error over its standard error",
        *("link", "source", "power", "receive", "transmit", "time", "frequency", "rms z", "max z"),
    )
    cases = [(f"CDL-{name}", links.our_cdl, links.sionna_cdl, (2, 2)) for name in "ACD"]
    for title, ours, theirs, sizes in (*cases, ("TDL-A", links.our_tdl, links.sionna_tdl, (4, 8))):
        link = ours(title[-1], sizes, FREQUENCIES, TIMES)
        exact = np.asarray(link.covariance(about_mean=False))
        model = theirs(title[-1], sizes)
        batches = links.sionna_response(model, FREQUENCIES, len(TIMES), RATE, DRAWS, 250)
        draws = {
            "jaxfade": link.sample(jax.random.key(0), DRAWS),
            "Sionna": np.concatenate(batches)[:, 0, :, 0].transpose(0, 3, 4, 1, 2),
        }
        harness.row(title, "`covariance`", *summary(exact, link.shape), "", "")
        for source, h in draws.items():
            moments, variance = second_moments(h)
            z = abs(moments - exact) / np.sqrt(variance)
            errors = f"{np.sqrt(np.mean(z**2)):.2f}", f"{z.max():.2f}"
            harness.row("", source, *summary(moments, link.shape), *errors)


def along_one_track(wavelengths=1000, tracks=8):
    harness.table(
        f"Averages along one realisation over {wavelengths:,} wavelengths: error against J0",
        *("link", "waves", "power", "rms over lags", "largest"),
    )
    times, most = np.arange(4 * wavelengths) / RATE, 2 * wavelengths
    ideal = scipy.special.j0(2 * np.pi * np.arange(most) / 4)
    ring, one = jf.Isotropic2D(), [[0.0]]
    profiles = {"one cluster": [jf.Cluster(ring, ring)], "TDL-A": jf.tdl("A", delay_spread=1e-7)}
    for title, waves in (("TDL-A", 128), ("one cluster", 256), ("one cluster", 8192)):
        motion = {"times": times, "carrier": links.CARRIER, "receive_velocity": [links.SPEED, 0, 0]}
        link = jf.Channel(one, one, profiles[title], waves=waves, **motion)
        h = np.asarray(link.sample(jax.random.key(0), tracks))[..., 0, 0]
        sums = np.fft.ifft(abs(np.fft.fft(h, 2 * len(times))) ** 2)[:, :most]
        measured = sums / (len(times) - np.arange(most))
        errors = abs(measured / measured[:, :1] - ideal)
        figures = abs(measured[:, 0] - 1), errors, errors.max(axis=1)
        cells = (f"{np.sqrt(np.mean(values**2)):.3f}" for values in figures)
        harness.row(title, waves, *cells)


def lattice_bias(count=4000):
    harness.table(
        "Capacity at 20 dB under isotropic scattering, in bit/s/Hz: at rest, and from a lattice",
        *("receive x transmit, spacing 0.5", "at rest", "moving"),
    )
    cluster = jf.Cluster(jf.Isotropic(), jf.Isotropic())
    for shape in ((4,), (4, 4), (16,)):
        grid, cells = jf.Grid(shape, 0.5), []
        for velocity in (None, [1.0, 0.0, 0.0]):
            link = jf.Channel(grid, grid, cluster, receive_velocity=velocity)
            bits = np.asarray(jf.capacity(link.sample(jax.random.key(0), count), 100.0))
            cells.append(f"{bits.mean():.2f} ± {bits.std() / count**0.5:.2f}")
        harness.row(f"{shape} x {shape}", *cells)


def main():
    if harness.installed("sionna"):
        beside_sionna()
    along_one_track()
    lattice_bias()
