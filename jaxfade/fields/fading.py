"""Chooses the sampler for an array."""

from typing import Any

from jaxtyping import ArrayLike, Float

from jaxfade.core import checks
from jaxfade.core.field import Field
from jaxfade.core.grid import Grid
from jaxfade.core.model import Model, check_model
from jaxfade.fields.dense import DenseField
from jaxfade.fields.exact import ExactPlaneWaves
from jaxfade.fields.gaussian import GaussianField
from jaxfade.models.sphere import Isotropic

_ALWAYS_DENSE = 256


def fading(
    geometry: Grid | Float[ArrayLike, "*shape d"] | Any,
    factor: Model = Isotropic(),
    *,
    tolerance: float = 1e-3,
) -> Field:
    """The fastest circular complex field whose covariance is within `tolerance` at every lag.

    Examples:
        >>> h = jf.fading(jf.Grid((4, 4), spacing=0.5)).sample(jax.random.key(0), (10,))
        >>> h.shape, h.dtype.name
        ((10, 4, 4), 'complex64')
    """
    tolerance = checks.tolerance(tolerance)
    if hasattr(geometry, "_fading"):
        return geometry._fading(factor, tolerance)
    if hasattr(factor, "_fading_on"):
        return factor._fading_on(geometry, tolerance)
    check_model("factor", factor)
    if isinstance(geometry, Grid) and geometry.size > _ALWAYS_DENSE:
        if factor._is_spectral:
            return ExactPlaneWaves(geometry, factor, tolerance=tolerance)
        return GaussianField(geometry, factor, real=False, tolerance=tolerance)
    if not isinstance(geometry, Grid):
        checks.points("geometry", geometry)
    return DenseField(geometry, factor, real=False)
