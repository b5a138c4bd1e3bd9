"""The fields of the numerical examples in Francos's paper."""

import numpy as np

import jaxfade as jf

SHAPE = (20, 20)


def polar(magnitude, half_turns):
    return magnitude * np.exp(1j * np.pi * half_turns)


def coloured():
    taps = {
        (0, 1): -0.6364 - 0.6364j,
        (1, -1): 0.0309 + 0.0951j,
        (1, 0): 0.4045 - 0.2939j,
        (1, 1): 0.3236 - 0.2351j,
    }
    return jf.MovingAverage(taps, 1.0, 4.0)


def white():
    return jf.MovingAverage({}, 1.0, 4.0)


def first_evanescent():
    return jf.Evanescent((1, 1), 0.1, [polar(-0.55, 0.25), polar(0.1, 0.25)], 4.0, 1.0)


def second_evanescent():
    return jf.Evanescent((2, 1), 0.25, [polar(0.5, 0.25)], 2.25, 1.0)


def column(*variances):
    """The bounds of some components, in the order of the paper's tables."""
    rows = []
    for part in variances:
        evanescent = isinstance(part, jf.Evanescent)
        taps = part.taps if evanescent else [part.taps[offset] for offset in sorted(part.taps)]
        rows += [part.frequency] if evanescent else []
        rows += [part.real_variance, part.imag_variance, *np.array(taps, complex).view(float)]
    return np.array(rows)
