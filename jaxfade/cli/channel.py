"""The command that writes wideband channels."""

from argparse import Namespace
from typing import Any

import numpy as np

from jaxfade.channels.antennas import Antennas
from jaxfade.channels.link import Channel
from jaxfade.channels.profile import Profile
from jaxfade.channels.sources import MAX_VALUES
from jaxfade.channels.tr38901 import cdl, tdl
from jaxfade.cli.draw import check_common, write
from jaxfade.cli.shared import Report, given, refuse_together
from jaxfade.core import checks
from jaxfade.io.models import load_model
from jaxfade.models.patterns import Tr38901Pattern


def _profile(arguments: Namespace) -> Profile:
    refuse_together(arguments, "model", "profile", "delay_spread", "k_factor_db")
    if arguments.model is not None:
        profile = load_model(arguments.model)
        checks.instance("--model", profile, Profile, "a file that holds a Profile")
    elif arguments.profile is None or arguments.delay_spread is None:
        raise ValueError("give --profile with --delay-spread, or --model")
    else:
        family: Any = cdl if arguments.profile.startswith("CDL") else tdl
        profile = family(arguments.profile, **given(arguments, "delay_spread", "k_factor_db"))
    return profile.reversed() if arguments.uplink else profile


def _panel(arguments: Namespace, end: str) -> Antennas:
    options = {
        name: getattr(arguments, f"{end}_{name}")
        for name in ("spacing", "pattern", "slants_deg", "rotation_deg")
    }
    options["pattern"] = Tr38901Pattern() if options["pattern"] == "38.901" else None
    try:
        return Antennas.panel(*getattr(arguments, end), **options)
    except ValueError as error:
        raise ValueError(f"--{end}: {error}") from None


def _steps(count_flag: str, count: int | None, step_flag: str, step: float | None) -> Any:
    """0, step, 2 step and so on; None if neither flag is given."""
    if (count is None) != (step is None):
        raise ValueError(f"{count_flag} and {step_flag} must be given together")
    if count is None:
        return None
    checks.whole_number(count_flag, count, 1, MAX_VALUES // 16)
    return np.arange(count) * checks.setting(step_flag, step, above=0)


def channel(arguments: Namespace) -> Report:
    """Draw a link's response, paths or taps."""
    check_common(arguments)
    if arguments.paths + len(given(arguments, "sample_rate", "subcarriers")) > 1:
        raise ValueError("give only one of --subcarriers, --paths and --sample-rate")
    times = _steps("--symbols", arguments.symbols, "--symbol-time", arguments.symbol_time)
    frequencies = _steps(
        "--subcarriers", arguments.subcarriers, "--subcarrier-spacing", arguments.subcarrier_spacing
    )
    if frequencies is not None:
        frequencies -= frequencies[len(frequencies) // 2]
    link = Channel(
        _panel(arguments, "receive"),
        _panel(arguments, "transmit"),
        _profile(arguments),
        frequencies=frequencies,
        times=times,
        squint=arguments.squint,
        **given(arguments, "carrier", "receive_velocity", "transmit_velocity"),
    )
    field: Any = link
    axes, beside = list(link.axes), {"times": times, "frequencies": frequencies}
    if arguments.paths:
        field = link.paths()
        axes.insert(-2, "cluster")
        beside["delays"] = field.delays
    elif arguments.sample_rate is not None:
        field = link.taps(arguments.sample_rate)
        axes.insert(-2, "lag")
        beside |= {"lags": field.lags, "sample_rate": [field.sample_rate]}
    beside |= {f"{end}_positions": getattr(link, end)._places() for end in axes[-2:]}
    extras = {name: np.asarray(value, float) for name, value in beside.items() if value is not None}
    (fields, lines), _ = write(field, "h", extras, arguments)
    axes.insert(0, "realisation")
    spread = float(link.profile.delay_spread)
    lines += [f"axes: {', '.join(axes)}", f"rms delay spread: {1e9 * spread:.4g} ns"]
    return fields | {"axes": axes, "delay_spread": spread}, lines
