"""Whether positions were stored precisely enough, which map coordinates in float32 are not."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfade.core import checks
from jaxfade.core.numerics import nan_unless
from jaxfade.core.warn import warn

# How far rounding may move a position, in wavelengths.
WAVE_PRECISION = 1e-3


def unless_rounded(given: Any, points: Any, allowed: Any, cure: str) -> checks.Numbers:
    """Guard points whose own type may have moved them by more than `allowed`.

    Args:
        given: The user's argument, whose type shows how finely it was stored.
        points: Its checked values, of shape (..., d).
        allowed: A distance that broadcasts against them.
        cure: What the warning advises.
    """
    traced = not isinstance(points, np.ndarray)
    stored = (jnp if traced else np).asarray(given).dtype
    if not jnp.issubdtype(stored, jnp.floating):
        stored = points.dtype
    relative = float(jnp.finfo(stored).eps) / 2
    if traced:
        precise = jnp.abs(jax.lax.stop_gradient(points)) * relative <= allowed
        return nan_unless(jnp.all(precise, axis=-1, keepdims=True), points)
    rounding, limit = abs(points) * relative, checks.peek(allowed)
    if limit is not None and np.any(rounding > limit):
        warn(f"large positions are rounded by up to {rounding.max():.1g} in {stored}; {cure}")
    return points
