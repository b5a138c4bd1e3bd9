"""Arguments that come in either of two units, and doubts about the unit."""

import math
from typing import Any

import numpy as np

from jaxfade.core import checks
from jaxfade.core.warn import UnitWarning, warn


def _one_of(name: str, value: Any, other_name: str, other: Any, default: Any) -> None:
    if value is not None and other is not None:
        raise TypeError(f"give {name} or {other_name}, not both")
    if value is None and other is None and default is None:
        raise TypeError(f"{name} or {other_name} must be given")


def angle(name: str, radians: Any, degrees: Any, default: float | None = None) -> checks.Numbers:
    """Radians, from the argument `name` or `name`_deg. More than a turn looks like degrees."""
    _one_of(name, radians, f"{name}_deg", degrees, default)
    if degrees is not None:
        array = checks.numbers(f"{name}_deg", degrees)
        checks.finite(f"{name}_deg", array)
        return array * (math.pi / 180)
    array = checks.numbers(name, default if radians is None else radians)
    checks.finite(name, array)
    largest = np.abs(array).max(initial=0) if isinstance(array, np.ndarray) else 0
    if largest > 2 * math.pi + 0.01:
        warn(
            f"{name} is in radians, and {largest:g} is more than a full turn; for degrees pass "
            f"{name}_deg=, and otherwise take it modulo 2 pi",
            UnitWarning,
        )
    return array


def ratio(name: str, linear: Any, decibels: Any, default: Any = None) -> checks.Numbers:
    """A linear ratio of powers, from the argument `name` or `name`_db."""
    _one_of(name, linear, f"{name}_db", decibels, default)
    if decibels is None:
        return checks.numbers(name, default if linear is None else linear)
    array = checks.numbers(f"{name}_db", decibels)
    checks.finite(f"{name}_db", array)
    return 10 ** (array / 10)
