"""Checks of a link as a whole, whose arguments are each valid."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxfade.channels import moments
from jaxfade.channels.arguments import max_cycles
from jaxfade.channels.elements import rotation_matrix
from jaxfade.channels.ends import ENDS
from jaxfade.channels.lattice import is_continuous
from jaxfade.channels.profile import is_near, rows_of
from jaxfade.channels.sources import TONES, usual_waves
from jaxfade.core import checks
from jaxfade.core.grid import SPEED_OF_LIGHT
from jaxfade.core.warn import warn
from jaxfade.models.integrated import DEFAULT_MAX_CONCENTRATION, DEFAULT_MAX_LAG
from jaxfade.models.patterns import CosinePattern
from jaxfade.models.ring import Isotropic2D

_WIDER = "or turn on 64 bits with jax.config.update('jax_enable_x64', True)"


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
        int(max_cycles()),
        f"check that times are in seconds and count from 0, {_WIDER}",
    )


def _check_phases(link: Any) -> None:
    """Refuse positions and delays so large that rounding would turn their phases."""
    for name in ENDS:
        known = checks.peek(getattr(link, name).positions)
        what = f"the wavelengths from the origin to the {name} elements"
        advice = f"each array has its own frame, so subtract its centre, {_WIDER}"
        checks.within_limit(
            what, 0 if known is None else abs(known).max(), int(max_cycles()), advice
        )
    known = checks.snapshot((link.frequencies, [group.delay for group in link.profile.groups]))
    if known is not None and link.frequencies is not None:
        checks.within_limit(
            "the cycles in frequencies x delay",
            abs(known[0]).max() * np.concatenate(known[1]).max(),
            int(max_cycles()),
            f"count delays from the first path and frequencies from the carrier, {_WIDER}",
        )


def warn_of_long_track(link: Any) -> None:
    """Past one wavelength for each Doppler shift, a longer track no longer averages better."""
    elapsed = checks.peek(link.elapsed)
    if link.waves is not None or link.times is None or elapsed is None:
        return
    # A link that `later` has moved is taken as one slot of a run from its first times.
    instants = math.inf if elapsed.any() else len(link.times)
    lengths = travels(link, lambda times: np.ptp(times) + abs(elapsed.sum()))
    moved = {name: length for name, length in zip(ENDS, lengths, strict=True) if length}
    for group in link.profile._facing():
        counts = [
            usual_waves(getattr(link, name), link._limits)
            for name in moved
            if is_continuous(getattr(group, name))
        ]
        if group.jakes:
            counts = [] if group.specular else [TONES]
        if counts and min(sum(moved.values()), instants) > math.prod(counts):
            # The words stay the same from slot to slot, so that Python shows them once.
            warn(
                f"a realisation holds {math.prod(counts)} Doppler shifts a cluster, and this track "
                "is more wavelengths long, so averages along it stop improving. Give waves= 7 for "
                f"each wavelength; or, to average over realisations, waves={max(counts)}"
            )
            return


def _has_columns(antennas: Any) -> bool:
    """Whether some elements are known to lie straight above others."""
    known = checks.snapshot((antennas.positions, antennas.rotation))
    if known is None:
        return False
    places = known[0].astype(float)
    if known[1] is not None:
        places = places @ rotation_matrix(known[1].astype(float)).T
    cells = np.round(places - places[0], 4) + 0.0
    return len(np.unique(cells[:, :2], axis=0)) < len(np.unique(cells, axis=0))


def check_together(link: Any) -> None:
    """Refuse or query arguments that do not go with one another."""
    if link.squint and (link.frequencies is None or link.carrier is None):
        raise ValueError("squint needs frequencies and a carrier")
    if link.times is not None and link.receive_velocity is link.transmit_velocity is None:
        warn("nothing moves, so all times are alike; give a receive_velocity, even of zeros")
    check_travel(link)
    _check_phases(link)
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
        if group.jakes and isinstance(factors, Isotropic2D) and _has_columns(antennas):
            warn(
                f"a TDL's waves are horizontal by default, so the {name} elements that lie above "
                "one another get the same fading. Give tdl a factor for that end: Isotropic(), "
                "None for independent elements, or VonMises(0, 0) to keep this"
            )


def traced_limits(
    link: Any, max_lag: float | None, max_concentration: float | None
) -> moments.Limits:
    """The limits given, or ones that hold for this link once it is traced."""
    arrays = link.receive, link.transmit
    if max_lag is None:
        scales = (0.5, 1.5) if link.squint else (1.0,)
        widest = max(moments.aperture(antennas, scales) or 0 for antennas in arrays)
        max_lag = 2.0 ** math.ceil(math.log2(max(1.25 * widest, DEFAULT_MAX_LAG)))
    if max_concentration is None:
        needed = [
            moments.sharpness(factors, DEFAULT_MAX_CONCENTRATION)
            for _, factors, antennas, _ in link._placed()
            if moments.needs_quadrature(factors, antennas, link.squint)
        ]
        max_concentration = max(needed, default=DEFAULT_MAX_CONCENTRATION)
    exponents = [a._max_exponent for a in arrays if isinstance(a.pattern, CosinePattern)]
    return moments.Limits(
        checks.setting("max_lag", max_lag, above=0),
        checks.setting("max_concentration", max_concentration, above=0),
        max(exponents, default=0.0),
    )
