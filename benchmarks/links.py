"""OFDM channels beside Sionna: speed, and the memory of a large link."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

import jaxfade as jf
from benchmarks import harness

CARRIER, DELAY_SPREAD, SPACING, SYMBOLS = 3.5e9, 100e-9, 30e3, 14
SYMBOL_RATE = 28e3
SPEED = 3.0


def offsets(subcarriers):
    return SPACING * (np.arange(subcarriers) - subcarriers // 2)


def panel(rows, columns, **options):
    return jf.Antennas.panel(
        rows, columns, pattern=jf.Tr38901Pattern(), slants_deg=[-45, 45], **options
    )


def our_cdl(name, base, frequencies, times):
    """The terminal is a dual-polarised pair that faces the base station, as Sionna's does."""
    return jf.Channel(
        panel(1, 2, rotation_deg=[180, 0, 0]),
        panel(*base),
        jf.cdl(name, delay_spread=DELAY_SPREAD),
        frequencies=frequencies,
        times=times,
        carrier=CARRIER,
        receive_velocity=[SPEED, 0, 0],
    )


def our_tdl(name, sizes, frequencies, times):
    return jf.Channel(
        *(jf.Grid(size, 0.5) for size in sizes),
        jf.tdl(name, delay_spread=DELAY_SPREAD),
        frequencies=frequencies,
        times=times,
        carrier=CARRIER,
        receive_velocity=[SPEED, 0, 0],
    )


def sionna_cdl(name, base):
    import torch
    from sionna.phy.channel.tr38901 import CDL, PanelArray

    arrays = (PanelArray(*shape, "dual", "cross", "38.901", CARRIER) for shape in ((1, 2), base))
    velocity = torch.tensor([SPEED, 0.0, 0.0])
    return CDL(name, DELAY_SPREAD, CARRIER, *arrays, "downlink", ut_velocity=velocity)


def sionna_tdl(name, sizes):
    import torch
    from sionna.phy.channel.tr38901 import TDL

    matrices = {
        f"{end}_corr_mat": torch.tensor(
            np.asarray(jf.correlation_matrix(jf.Isotropic2D(), jf.Grid(size, 0.5)))
        )
        for end, size in zip(("rx", "tx"), sizes, strict=True)
        if size > 1
    }
    counts = {"num_rx_ant": sizes[0], "num_tx_ant": sizes[1]}
    return TDL(name, DELAY_SPREAD, CARRIER, min_speed=SPEED, max_speed=SPEED, **counts, **matrices)


def sionna_response(model, frequencies, symbols, rate, count, batch):
    """`count` responses in batches, as a list."""
    import torch
    from sionna.phy.channel import cir_to_ofdm_channel

    hertz = torch.tensor(frequencies, dtype=torch.float32)
    with torch.inference_mode():
        return [
            cir_to_ofdm_channel(hertz, *model(batch, symbols, rate)) for _ in range(count // batch)
        ]


# Each case: our link, Sionna's model, and the realisations in a round.
CASES = {
    "CDL-C, 4 x 8": (our_cdl, sionna_cdl, "C", (1, 4), 128),
    "CDL-C, 4 x 64": (our_cdl, sionna_cdl, "C", (4, 8), 16),
    "TDL-A, 1 x 1": (our_tdl, sionna_tdl, "A", (1, 1), 1024),
    "TDL-A, 4 x 8": (our_tdl, sionna_tdl, "A", (4, 8), 128),
}


def speed(cases=CASES):
    harness.table(
        "OFDM channels of 14 symbols and 128 subcarriers: ns a value",
        *("link", "no setting", "mesh", "Sionna, at its best batch"),
        *("gain, no setting", "gain, mesh"),
    )
    frequencies, has_sionna = offsets(128), harness.installed("sionna")
    for title, (ours, theirs, name, sizes, count) in cases.items():
        link = ours(name, sizes, frequencies, np.arange(SYMBOLS) / SYMBOL_RATE)
        contenders = harness.ours(link, count)
        batches = (count // 16, count // 4, count) if has_sionna else ()
        for batch in batches:
            model = theirs(name, sizes)
            arguments = model, frequencies, SYMBOLS, SYMBOL_RATE, count, batch
            contenders[batch] = functools.partial(sionna_response, *arguments)
        timings, values = harness.race(contenders), count * math.prod(link.shape)
        rival = ["", "", ""]
        if batches:
            best = min((timings[batch] for batch in batches), key=lambda timing: timing.median)
            gains = (best.median / timings[name].median for name in harness.OURS)
            rival = [best.per(values), *map(harness.times, gains)]
        harness.row(title, timings["one"].per(values), timings["all"].per(values), *rival)


def large_study(subcarriers, count):
    """The mean power, and the milliseconds a realisation once compiled."""
    link = jf.Channel(
        jf.Antennas.panel(1, 4),
        jf.Antennas.panel(32, 32, spacing=0.25),
        jf.cdl("C", delay_spread=DELAY_SPREAD),
        frequencies=offsets(subcarriers),
    )

    def study(realisations):
        return harness.timed(
            lambda: jf.monte_carlo(jax.random.key(0), link, mean_power, realisations).mean
        )

    study(1)
    # A study starts with short blocks, so the steady rate is that of its second half.
    (short, _), (long, power) = study(count // 2), study(count)
    return f"{power:.2f} {(long - short) / (count // 2) * 1e3:.1f}"


def mean_power(h):
    return jnp.mean(h.real**2 + h.imag**2)


def memory():
    harness.table(
        "CDL-C from 32 x 32 elements at spacing 0.25 to 4, through monte_carlo",
        *("subcarriers", "mean power", "ms a realisation", "peak GB"),
    )
    for subcarriers, count in ((256, 1024), (2560, 128)):
        result, peak = harness.in_fresh_process(__name__, f"large_study({subcarriers}, {count})")
        harness.row(subcarriers, *result.split(), f"{peak:.2f}")


def main():
    speed()
    memory()
