"""The angles and units of an array's arguments."""

import math
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxfade.channels import elements
from jaxfade.core import checks
from jaxfade.core.warn import warn


def _radians(name: str, radians: Any, degrees: Any) -> checks.Numbers | None:
    """Angles from whichever of the two forms was given."""
    if radians is not None and degrees is not None:
        raise TypeError(f"give {name} or {name}_deg, not both")
    if radians is None and degrees is None:
        return None
    label, given = (name, radians) if degrees is None else (f"{name}_deg", degrees)
    angles = checks.numbers(label, given)
    checks.finite(label, angles)
    return angles if degrees is None else angles * (math.pi / 180)


def _warn_of_degrees(name: str, angles: checks.Numbers, limits: Any) -> None:
    known = checks.peek(angles)
    if known is not None and np.any(np.abs(known) > np.add(limits, 1e-5)):
        warn(
            f"{name} is in radians, but {np.abs(known).max():g} looks like degrees; "
            f"for degrees, use {name}_deg"
        )


def slants(radians: Any, degrees: Any) -> Array | None:
    angles = _radians("slants", radians, degrees)
    if angles is None:
        return None
    if angles.ndim > 2 or angles.size == 0:
        name = "slants" if degrees is None else "slants_deg"
        raise ValueError(f"{name} must have shape (S,) or (S, P); got shape {angles.shape}")
    if degrees is None:
        _warn_of_degrees("slants", angles, 2 * math.pi)
    return checks.on_device(angles.reshape(angles.shape or (1,)))


def rotation(radians: Any, degrees: Any) -> Array | None:
    angles = _radians("rotation", radians, degrees)
    if angles is None:
        return None
    if degrees is not None and angles.shape != (3,):
        raise ValueError(
            f"rotation_deg must be (bearing, downtilt, roll); got shape {angles.shape}"
        )
    if angles.shape not in ((3,), (3, 3)):
        raise ValueError(
            "rotation must be (bearing, downtilt, roll) or a 3 x 3 matrix; "
            f"got shape {angles.shape}"
        )
    known = checks.peek(angles)
    if angles.ndim == 2 and known is not None and not elements.is_rotation(known):
        raise ValueError(f"rotation must be orthogonal with determinant +1; got {known.tolist()}")
    if degrees is None and angles.ndim == 1:
        _warn_of_degrees("rotation", angles, math.pi * np.array([2, 1, 2]))
    return checks.on_device(angles)


def warn_of_metres(points: checks.Numbers) -> None:
    """Even a holographic array is rarely both this dense and this small."""
    known = checks.peek(points)
    if known is None or not 0 < np.ptp(known, axis=0).max() < 1:
        return
    distances = np.linalg.norm(known - known[0], axis=-1)
    nearest = distances[distances > 0].min()
    if nearest < 0.0499:
        warn(
            f"positions and spacing are in wavelengths, but elements {nearest:.3g} apart look "
            "like metres; divide by the wavelength, or use Grid.from_metres"
        )
