"""Whether the errors of `ergodic_capacity` match its scatter over keys, and its mean is right."""

import jax
import numpy as np

import jaxfade as jf
from benchmarks import harness

LEVELS_DB = [-10, 10, 30]
KEYS = 200


def links():
    """Each link by name, and the draws for one key."""
    cluster = jf.VonMisesFisher(jf.direction(0.5, 0.3), 10.0)
    for nr, nt, count in [(2, 2, 2000), (4, 4, 2000), (64, 8, 200), (32, 32, 100)]:
        ends = (jf.fading(jf.Grid(n, 0.5), cluster) for n in (nr, nt))
        yield f"{nr} x {nt}", jf.MimoChannel(*ends), count
    dense = jf.PlaneWaveSeries(jf.Grid((16, 16), 0.125), cluster, periodic=True)
    yield "256 x 256, angular", jf.AngularChannel(dense, dense), 200


def plain(link, count):
    antennas = getattr(link, "transmit_antennas", None)

    def metric(channel):
        return jf.capacity(channel, snr_db=LEVELS_DB, transmit_antennas=antennas)

    return jf.monte_carlo(jax.random.key(KEYS), link, metric, count)


def main():
    levels = ", ".join(map(str, LEVELS_DB))
    harness.table(
        f"`ergodic_capacity` over {KEYS} keys, at {levels} dB",
        *("link", "draws a key", "scatter over stated error", "variance cut by"),
        "pooled mean less plain draws', in errors",
    )
    for name, link, count in links():
        curves = [
            jf.ergodic_capacity(jax.random.key(seed), link, snr_db=LEVELS_DB, count=count)
            for seed in range(KEYS)
        ]
        means, errors = np.array([(c.mean, c.standard_error) for c in curves]).swapaxes(0, 1)
        variance, other = np.mean(errors**2, axis=0), plain(link, count * KEYS)
        columns = (
            means.std(axis=0, ddof=1) / np.sqrt(variance),
            other.standard_error**2 * KEYS / variance,
            (means.mean(axis=0) - other.mean) / np.sqrt(variance / KEYS + other.standard_error**2),
        )
        styles = (".2f", ",.1f", "+.1f")
        cells = ("; ".join(format(x, s) for x in xs) for xs, s in zip(columns, styles, strict=True))
        harness.row(name, f"{count:,}", *cells)
