"""The command that estimates a capacity curve."""

import time
from argparse import Namespace
from pathlib import Path

import jax
import numpy as np

from jaxfade.cli.draw import chosen_factor
from jaxfade.cli.results import prepare_outputs
from jaxfade.cli.shared import Report
from jaxfade.core import checks
from jaxfade.core.atomic import atomic_write
from jaxfade.core.grid import Grid
from jaxfade.fields.fading import fading
from jaxfade.fields.mimo import MimoChannel
from jaxfade.montecarlo.ergodic import ergodic_capacity
from jaxfade.plot import studies

# A large link's capacity varies little, so by default it gets fewer draws.
_DEFAULT_VALUES, _FEWEST, _MOST = 2**22, 100, 100_000


def capacity(arguments: Namespace) -> Report:
    """Estimate the ergodic capacity between two grids, at each SNR."""
    began = time.perf_counter()
    seed = checks.whole_number("--seed", arguments.seed, 0, 2**32 - 1)
    if arguments.count is not None:
        checks.whole_number("--count", arguments.count, 2)
    outputs = Namespace(plot=arguments.plot, save=None, file=arguments.model)
    figure, factor = prepare_outputs(outputs), chosen_factor(arguments)
    receive, transmit = (
        Grid(checks.sizes(f"--{end}", getattr(arguments, end)), arguments.spacing)
        for end in ("receive", "transmit")
    )
    default = min(max(_DEFAULT_VALUES // (receive.size * transmit.size), _FEWEST), _MOST)
    curve = ergodic_capacity(
        jax.random.key(np.uint32(seed)),
        MimoChannel(fading(receive, factor), fading(transmit, factor)),
        snr_db=arguments.snr_db,
        count=arguments.count or default,
        progress=not arguments.quiet,
    )
    seconds = time.perf_counter() - began
    if figure is not None:
        figure.set_figwidth(6)
        studies.capacity(arguments.snr_db, curve, ax=figure.subplots())
        with atomic_write(arguments.plot) as file:
            figure.savefig(file, format=Path(arguments.plot).suffix[1:].lower())
    fields = {
        "shape": (receive.size, transmit.size),
        "snr_db": arguments.snr_db,
        "mean": curve.mean,
        "standard_error": curve.standard_error,
        "count": curve.count,
        "seconds": seconds,
    }
    rows = zip(arguments.snr_db, curve.mean, curve.standard_error, strict=True)
    return fields, [
        f"ergodic capacity of a {receive.size} x {transmit.size} link, +- one standard error:",
        "  SNR (dB)     bit/s/Hz",
        *(f"  {level:8g} {mean:#12.7g} +- {error:.2g}" for level, mean, error in rows),
        f"{curve.count:,} draws took {seconds:.1f} s, with set-up and compiling",
    ]
