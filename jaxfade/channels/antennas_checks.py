"""The angles and units of an array's arguments."""

import math
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxfade.channels import elements
from jaxfade.core import checks, units
from jaxfade.core.warn import UnitWarning, warn


def slants(radians: Any, degrees: Any) -> Array | None:
    """Slants of shape (S,) or (S, P), from either unit."""
    if radians is None and degrees is None:
        return None
    angles = units.angle("slants", radians, degrees)
    if angles.ndim > 2 or angles.size == 0:
        name = "slants" if degrees is None else "slants_deg"
        raise ValueError(f"{name} must have shape (S,) or (S, P); got shape {angles.shape}")
    return checks.on_device(angles.reshape(angles.shape or (1,)))


def rotation(radians: Any, degrees: Any) -> Array | None:
    """Three angles from either unit, or a matrix."""
    if radians is None and degrees is None:
        return None
    angles = units.angle("rotation", radians, degrees)
    if angles.shape != (3,) and (degrees is not None or angles.shape != (3, 3)):
        name, other = (
            ("rotation", " or a 3 x 3 matrix") if degrees is None else ("rotation_deg", "")
        )
        raise ValueError(
            f"{name} must be (bearing, downtilt, roll){other}; got shape {angles.shape}"
        )
    known = checks.peek(angles)
    if known is not None and known.ndim == 2 and not elements.is_rotation(known):
        raise ValueError(f"rotation must be orthogonal with determinant +1; got {known.tolist()}")
    # The usual downtilts, of a few degrees, are less than a full turn when read as radians.
    if degrees is None and isinstance(angles, np.ndarray) and angles.ndim == 1:
        tilt = abs(angles[1])
        if math.pi / 2 < tilt <= 2 * math.pi and tilt % 0.5 == 0:
            warn(
                f"rotation is in radians, and a downtilt of {angles[1]:g} is past the vertical; "
                "for degrees pass rotation_deg=",
                UnitWarning,
            )
    return checks.on_device(angles)


def warn_of_metres(points: checks.Numbers) -> None:
    """Even a holographic array is rarely both this dense and this small."""
    if not isinstance(points, np.ndarray) or not 0 < np.ptp(points, axis=0).max() < 1:
        return
    distances = np.linalg.norm(points - points[0], axis=-1)
    nearest = distances[distances > 0].min()
    if nearest < 0.0499:
        warn(
            f"positions and spacing are in wavelengths, but elements {nearest:.3g} apart look "
            "like metres; divide by the wavelength, or use Grid.from_metres",
            UnitWarning,
        )


def warn_of_misreadings(points: np.ndarray, pattern: Any, slants: Array | None) -> None:
    """Query what is valid, but far more likely meant as something else."""
    spans, boresight = np.ptp(points, axis=0), checks.peek(getattr(pattern, "boresight", 0))
    upright = spans[2] > 0 and spans[:2].min() == 0 < spans[:2].max()
    if upright and boresight is not None and np.array_equal(boresight, [0, 0, 1]):
        warn(
            "the pattern faces +z, which lies in the plane of these positions; give it a "
            "boresight, or use Antennas.panel, which faces +x"
        )
    one_each = slants is not None and slants.shape == (len(points),)
    if one_each and len(np.unique(points, axis=0)) < len(points):
        warn(
            f"every position gets every slant, so the repeated positions give {len(points) ** 2} "
            "elements, some of them alike; for one slant each, pass slants of shape (1, P)"
        )
