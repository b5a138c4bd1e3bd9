"""Measured or simulated arrays, from Touchstone files."""

from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Array, Complex

from jaxfade.core import checks
from jaxfade.core.atomic import PathLike, check_path
from jaxfade.core.warn import warn
from jaxfade.io.extras import require


def load_touchstone(path: PathLike, *, frequency: float | None = None) -> Complex[Array, "n n"]:
    """An array's impedance matrix in ohms, for `coupling_matrix` or `matching_matrix`.

    It needs scikit-rf, and reads Touchstone 1 and 2 with any reference impedances. Mixed-mode
    ports are refused, as are Y, G and H in version 1. Port k of the file must be element k - 1 of
    the array. No code is ever run from the file.

    Args:
        path: A file such as "array.s4p".
        frequency: In hertz, within the file's range; S is interpolated linearly between its
            frequencies. It may be left out if the file holds only one.

    Examples:
        >>> _ = open("element.s1p", "w").write("# GHz S RI R 50\\n3.5 0.2 0.0\\n")
        >>> print(f"{jf.load_touchstone('element.s1p', frequency=3.5e9)[0, 0].real:.1f}")
        75.0
    """
    check_path(path)
    if frequency is not None:
        frequency = checks.setting("frequency (in hertz)", frequency, above=0)
    skrf = require("skrf", "rf", "reading a Touchstone file")
    try:
        # skrf.Network(path) would first try the file as a pickle, which can run code.
        file = skrf.io.touchstone.Touchstone(Path(path))
        frequencies, matrices = file.get_sparameter_arrays()
        if not len(frequencies):
            raise ValueError("it holds no data")
        checks.finite("its data", matrices)
        _refuse_misread(file)
    except (ValueError, IndexError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"cannot read {path} as a Touchstone file: {error}") from None
    weights = _weights(frequencies, frequency)
    s_parameters = np.tensordot(weights, matrices, 1)
    gain = np.linalg.norm(s_parameters, 2)
    if gain > 1.01:
        warn(
            f"the array in {path} is not passive: it reflects {gain**2:.3g} times some input power"
        )
    references = weights @ np.broadcast_to(file.z0, matrices.shape[:2])
    impedance = skrf.network.s2z(s_parameters[None], references[None], file.s_def or "power")
    return checks.on_device(impedance[0])


def _refuse_misread(file: Any) -> None:
    """scikit-rf scales every parameter of a version 1 file as if it were an impedance."""
    kind = file.parameter.upper()
    if file.version == "1.0" and kind in "YGH" and np.any(file.z0 != 1):
        raise ValueError(f"version 1's {kind}-parameters are not supported; export S or Z")
    if np.any(np.asarray(getattr(file, "port_modes", "S")) != "S"):
        raise ValueError("its ports are mixed-mode; export one single-ended port an element")


def _weights(frequencies: np.ndarray, wanted: float | None) -> np.ndarray:
    """The share of each of the file's frequencies in a linear interpolation."""
    low, high = frequencies.min(), frequencies.max()
    held = f"{low:g} Hz" if low == high else f"{low:g} to {high:g} Hz"
    if wanted is None and low != high:
        raise ValueError(f"frequency must be given, as the file holds {held}")
    wanted = low if wanted is None else wanted
    if not low * (1 - 1e-7) <= wanted <= high * (1 + 1e-7):
        raise ValueError(f"frequency must be in hertz, within the file's {held}; got {wanted:g}")
    order = np.argsort(frequencies)
    place = np.interp(wanted, frequencies[order], np.arange(len(order)))
    return np.maximum(1 - np.abs(np.argsort(order) - place), 0)
