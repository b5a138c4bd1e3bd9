"""Checks of a link's arguments: each by itself, where units are easily wrong, and together."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxfade.channels import moments
from jaxfade.channels.ends import ENDS
from jaxfade.channels.profile import is_near, rows_of
from jaxfade.channels.sources import MAX_VALUES
from jaxfade.core import checks
from jaxfade.core.grid import SPEED_OF_LIGHT
from jaxfade.core.numerics import epsilon
from jaxfade.core.warn import UnitWarning, warn
from jaxfade.models.integrated import DEFAULT_MAX_CONCENTRATION, DEFAULT_MAX_LAG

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


def max_travel() -> float:
    """The wavelengths from time 0 within which rounding moves an array by under 0.004."""
    return 2.0**-7 / epsilon()


def travels(link: Any, extent: Callable[[np.ndarray], Any]) -> list[float | None]:
    """Each end's wavelengths of travel in `extent(times)` seconds; None where it is traced."""

    def travel(velocity: Array | None) -> float | None:
        if velocity is None or link.times is None:
            return 0.0
        known = checks.snapshot((velocity, link.carrier, link.times, link.elapsed))
        if known is None:
            return None
        vector, carrier, times, elapsed = (np.asarray(value, float) for value in known)
        seconds = extent(times + elapsed.sum())
        return float(np.linalg.norm(vector) * carrier / SPEED_OF_LIGHT * seconds)

    return [travel(link.receive_velocity), travel(link.transmit_velocity)]


def check_travel(link: Any) -> None:
    checks.within_limit(
        "the wavelengths travelled from time 0",
        max(travel or 0 for travel in travels(link, lambda times: np.abs(times).max())),
        int(max_travel()),
        "check that times are in seconds and count from 0, or turn on 64 bits with "
        "jax.config.update('jax_enable_x64', True)",
    )


def check_size(shape: tuple[int, ...]) -> None:
    advice = "draw a slot at a time with later(), or fewer frequencies at a time"
    checks.within_limit("the values in one realisation", math.prod(shape), MAX_VALUES, advice)


def check_together(link: Any) -> None:
    """Refuse arguments that are each valid, but do not go with one another."""
    if link.squint and (link.frequencies is None or link.carrier is None):
        raise ValueError("squint needs frequencies and a carrier")
    if link.times is not None and link.receive_velocity is link.transmit_velocity is None:
        warn("nothing moves, so all times are alike; give a receive_velocity, even of zeros")
    check_travel(link)
    for name, factors, antennas, group in link._placed():
        moves = getattr(link, f"{name}_velocity") is not None and not group.jakes
        if factors is None and (moves or link.squint or not antennas._is_plain):
            raise ValueError(
                f"a cluster with {name}=None has no directions there, so it cannot go with "
                "patterns, slants, a rotation or squint, nor with a velocity unless "
                "jakes=True; give it a factor"
            )
        if is_near(factors):
            places = antennas._places()
            for row in range(len(group.power)):
                rows_of(factors, row)._check_places(places)


def traced_limits(
    link: Any, max_lag: float | None, max_concentration: float | None
) -> moments.Limits:
    """The limits given, or ones that hold for this link once it is traced."""
    if max_lag is None:
        scales = (0.5, 1.5) if link.squint else (1.0,)
        widest = max(moments.aperture(getattr(link, name), scales) or 0 for name in ENDS)
        max_lag = 2.0 ** math.ceil(math.log2(max(1.25 * widest, DEFAULT_MAX_LAG)))
    if max_concentration is None:
        needed = [
            moments.sharpness(factors, DEFAULT_MAX_CONCENTRATION)
            for _, factors, antennas, _ in link._placed()
            if moments.needs_quadrature(factors, antennas, link.squint)
        ]
        max_concentration = max(needed, default=DEFAULT_MAX_CONCENTRATION)
    return moments.Limits(
        checks.setting("max_lag", max_lag, above=0),
        checks.setting("max_concentration", max_concentration, above=0),
    )
