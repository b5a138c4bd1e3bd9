"""Whether positions were stored precisely enough, which map coordinates in float32 are not."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfade.core import checks
from jaxfade.core.numerics import nan_unless, real_dtype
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


def refuse_rounded(name: str, given: Any, allowed: float) -> None:
    """Refuse concrete coordinates that came in float32, on steps coarser than `allowed`."""
    if getattr(given, "dtype", None) == np.float32:
        rounding = np.spacing(np.abs(np.asarray(given)).max())
        if rounding > allowed > 0:
            raise ValueError(
                f"{name} in float32 are rounded to {rounding:g} this far from the origin; pass "
                "the original NumPy float64 array"
            )


def refuse_blurred(points: checks.Numbers) -> None:
    """Refuse map coordinates so far from the origin that the working precision blurs them."""
    if isinstance(points, np.ndarray):
        rounding = np.abs(points - points.astype(real_dtype())).max()
        if rounding > 1e-5 * np.ptp(points, axis=0).max() > 0:
            raise ValueError(
                f"positions are too far from the origin for float32, which moves them by "
                f"{rounding:.2g}; subtract their mean first"
            )
