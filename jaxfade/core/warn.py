"""The library's warnings."""

import inspect
import warnings
from types import FrameType

_LIBRARIES = ("jaxfade", "jax", "contextlib")


class JaxfadeWarning(UserWarning):
    """The category of every warning that jaxfade gives: a number may not be what was meant.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", jf.JaxfadeWarning)
        ...     field = jf.ExactPlaneWaves(jf.Grid(8, spacing=0.5))
    """


class NotFiniteWarning(JaxfadeWarning, RuntimeWarning):
    """Values were NaN or infinite. Filters for NumPy's warnings of the same kind catch it too."""


class UnitWarning(JaxfadeWarning):
    """A value is implausible in the unit that its argument has."""


def _is_library(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] in _LIBRARIES


def warn(message: str, category: type[JaxfadeWarning] = JaxfadeWarning) -> None:
    """Warn at the line of the user's own code that made the call."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_back is not None and _is_library(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
