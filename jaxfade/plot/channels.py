"""Plots of wideband, moving links."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Complex

from jaxfade.channels.link import Channel
from jaxfade.channels.profile import as_profile
from jaxfade.core import checks
from jaxfade.core.grid import SPEED_OF_LIGHT
from jaxfade.plot.canvas import RANGE_DB, axes_or_new, decibels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The track behind a Doppler spectrum: its samples, and how many to a cycle of the largest shift.
_INSTANTS, _OVERSAMPLING = 192, 2.5


def delay_profile(profile: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Each cluster's power in dB against its delay, for a `Profile` or a `Channel`.

    Examples:
        >>> jf.plot.delay_profile(jf.cdl("D", delay_spread=100e-9)).get_xlabel()
        'delay (ns)'
    """
    profile = profile.profile if isinstance(profile, Channel) else as_profile(profile)
    delays, powers = 1e9 * np.asarray(profile.delays), decibels(np.asarray(profile.powers))
    specular = np.array([cluster.specular for cluster in profile.clusters])
    floor = min(np.nanmin(powers) - 5, -10)
    ax = axes_or_new(ax)
    for chosen, label, style in ((~specular, "diffuse", "C0o"), (specular, "specular", "C1D")):
        if chosen.any():
            ax.vlines(delays[chosen], floor, powers[chosen], color=style[:2])
            ax.plot(delays[chosen], powers[chosen], style, label=label)
    ax.set(xlabel="delay (ns)", ylabel="power (dB)", ylim=(floor, 2))
    if specular.any():
        ax.legend()
    return ax


def doppler_spectrum(link: Channel, *, ax: "Axes | None" = None) -> "Axes":
    """The density of power over Doppler shift, at the carrier and averaged over the elements.

    It is the mean periodogram of a tapered track, from the link's covariance, so a single wave is
    about 2% of the largest shift wide. The link needs a carrier and a velocity.

    Examples:
        >>> one, taps = [[0.0]], jf.tdl("A", delay_spread=100e-9)
        >>> link = jf.Channel(one, one, taps, carrier=2e9, receive_velocity=[30, 0, 0])
        >>> jf.plot.doppler_spectrum(link).get_xlabel()
        'Doppler shift (Hz)'
    """
    checks.instance("link", link, Channel, "a Channel")
    velocities = link.receive_velocity, link.transmit_velocity
    speed = sum(float(np.linalg.norm(velocity)) for velocity in velocities if velocity is not None)
    if link.carrier is None or not speed:
        raise ValueError("link must have a carrier and a velocity that is not zero")
    largest = speed * float(link.carrier) / SPEED_OF_LIGHT
    step = 1 / (_OVERSAMPLING * largest)
    times = step * np.arange(_INSTANTS)
    track = link._replace(times=checks.on_device(times), frequencies=None, squint=False)
    moments = np.asarray(track.covariance("time", about_mean=False))
    shifts, taper = largest * np.linspace(-1.2, 1.2, 481), np.hanning(_INSTANTS)
    probes = taper * np.exp(-2j * np.pi * np.outer(shifts, times))
    density = np.sum(probes @ moments * probes.conj(), axis=1).real * step / (taper @ taper)
    ax = axes_or_new(ax)
    # Far down the skirts, rounding can leave the density negative.
    levels = decibels(np.maximum(density, 1e-8 * density.max()))
    ax.plot(shifts, levels)
    top = np.nanmax(levels)
    ax.set(xlabel="Doppler shift (Hz)", ylabel="density (dB/Hz)", ylim=(top - RANGE_DB, top + 3))
    return ax


def response(
    h: Complex[ArrayLike, "time frequency nr nt"],
    link: Channel,
    *,
    receive: int = 0,
    transmit: int = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """The power of one realisation in dB, over time and frequency, between two elements.

    A link with only one time or one frequency gives a curve.

    Examples:
        >>> one, taps = [[0.0]], jf.tdl("A", delay_spread=100e-9)
        >>> link = jf.Channel(one, one, taps, frequencies=[0.0, 1e6])
        >>> jf.plot.response(np.ones(link.shape), link).get_xlabel()
        'frequency from the carrier (MHz)'
    """
    checks.instance("link", link, Channel, "a Channel")
    values = np.asarray(checks.numbers("h", h, complex_ok=True))
    if values.shape != link.shape:
        raise ValueError(f"h must be one realisation of shape {link.shape}; got {values.shape}")
    row = checks.whole_number("receive", receive, 0, link.shape[-2] - 1)
    column = checks.whole_number("transmit", transmit, 0, link.shape[-1] - 1)
    axes = {}
    if link.times is not None:
        axes["time (ms)"] = 1e3 * (np.asarray(link.times, float) + np.sum(np.asarray(link.elapsed)))
    if link.frequencies is not None:
        axes["frequency from the carrier (MHz)"] = 1e-6 * np.asarray(link.frequencies)
    if not axes:
        raise ValueError("link must have times or frequencies")
    gains = values[..., row, column]
    if len(axes) == 2 and 1 in gains.shape:
        del axes[list(axes)[gains.shape.index(1)]]
        gains = gains.ravel()
    # Subcarriers often come in the order of an FFT.
    power = decibels(abs(gains) ** 2)[np.ix_(*map(np.argsort, axes.values()))]
    ticks, labels = [np.sort(axis) for axis in axes.values()], [*axes, "power (dB)"]
    ax = axes_or_new(ax)
    if len(axes) == 1:
        ax.plot(ticks[0], power)
    else:
        mesh = ax.pcolormesh(*ticks, power.T, vmin=np.nanmax(power) - RANGE_DB, rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label=labels[2])
    ax.set(xlabel=labels[0], ylabel=labels[1])
    return ax
