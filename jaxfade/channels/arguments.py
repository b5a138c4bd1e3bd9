"""Checks of each of a link's arguments by itself, where units are easily wrong."""

import math
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxfade.channels.sources import MAX_VALUES
from jaxfade.core import checks
from jaxfade.core.numerics import epsilon
from jaxfade.core.warn import UnitWarning, warn

# Few carriers are lower, but many write 3.5 or 3500 for 3.5 GHz.
LEAST_CARRIER = 1e5
MAX_SPEED = 1e5


def _vector(name: str, value: Any, example: str) -> checks.Numbers:
    array = checks.numbers(name, value)
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} must be a vector, such as {example}; got shape {array.shape}")
    checks.finite(name, array)
    return array


def carrier_of(value: Any) -> Float[Array, ""] | None:
    if value is None:
        return None
    return checks.parameter("carrier (in hertz)", value, minimum=LEAST_CARRIER)


def frequencies_of(value: Any, carrier: Array | None) -> Float[Array, " frequency"] | None:
    if value is None:
        return None
    offsets = _vector("frequencies", value, "30e3 * np.arange(-64, 64)")
    known, centre = checks.peek(offsets), None if carrier is None else checks.peek(carrier)
    if known is not None and centre is not None and np.abs(known).max() > centre / 2:
        raise ValueError(
            f"frequencies must be offsets from the carrier, within half of its {centre:g} Hz; got "
            f"{known[np.abs(known).argmax()]:g}. Subtract the carrier"
        )
    if known is not None and 0 < np.ptp(known) < len(known):
        warn(
            f"frequencies are in hertz, but {len(known)} within {np.ptp(known):g} Hz look like "
            "subcarrier numbers or megahertz",
            UnitWarning,
        )
    return checks.on_device(offsets)


def times_of(value: Any, carrier: Array | None) -> Float[Array, " time"] | None:
    if value is None:
        return None
    times = _vector("times", value, "np.arange(14) / 28e3")
    if carrier is None:
        raise ValueError("times needs a carrier in hertz, which sets the Doppler shifts")
    counted = isinstance(times, np.ndarray) and np.asarray(value).dtype.kind in "iu"
    if counted and len(times) > 2 and np.all(np.diff(times) == 1):
        warn(
            "times are in seconds, but these integers look like symbol numbers; multiply them by "
            "the symbol time, or by 1.0 for whole seconds",
            UnitWarning,
        )
    return checks.on_device(times)


def velocity_of(name: str, value: Any) -> Float[Array, "3"] | None:
    if value is None:
        return None
    velocity = checks.numbers(name, value)
    if velocity.shape != (3,):
        raise ValueError(
            f"{name} must be (x, y, z) in metres a second, such as [3.0, 0.0, 0.0]; "
            f"got shape {velocity.shape}"
        )
    checks.within(f"{name} (in metres a second)", velocity, minimum=-MAX_SPEED, maximum=MAX_SPEED)
    return checks.on_device(velocity)


def max_cycles() -> float:
    """The phase, in cycles, up to which rounding changes it by under 0.004."""
    return 2.0**-7 / epsilon()


def check_size(shape: tuple[int, ...]) -> None:
    advice = "draw a slot at a time with later(), or fewer frequencies at a time"
    checks.within_limit("the values in one realisation", math.prod(shape), MAX_VALUES, advice)
