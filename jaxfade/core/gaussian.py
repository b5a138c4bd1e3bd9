"""The Gaussian log-density, for real and for circular complex vectors."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxfade.core.checks import peek
from jaxfade.core.linalg import log_determinant, whitener
from jaxfade.core.numerics import (
    adjoint,
    squared_magnitude,
    standard_numerics,
)


@jax.custom_jvp
@standard_numerics
def misfit(covariance: Inexact[Array, "n n"], data: Inexact[Array, "n k"]) -> Float[Array, ""]:
    """ln det C + tr(C^-1 Y Y^H), where Y Y^H is the sample covariance."""
    whitening = whitener(covariance)
    return log_determinant(whitening) + jnp.sum(squared_magnitude(whitening @ data))


@misfit.defjvp
@standard_numerics
def _misfit_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # The closed form takes half the work of differentiating the factorisation.
    covariance, data = primals
    whitening = whitener(covariance)
    whitened = whitening @ data
    solved = adjoint(whitening) @ whitened
    slope = adjoint(whitening) @ whitening - solved @ adjoint(solved)
    change = jnp.sum(jnp.conj(slope) * tangents[0]) + 2 * jnp.sum(jnp.conj(solved) * tangents[1])
    return log_determinant(whitening) + jnp.sum(squared_magnitude(whitened)), change.real


def log_density(misfit_value: Array, entries: Array | int, real: bool) -> Array:
    """The log-density of one snapshot with this many entries, from its `misfit`."""
    if real:
        return -(misfit_value + entries * math.log(2 * math.pi)) / 2
    return -(misfit_value + entries * math.log(math.pi))


def refuse_singular(value: Array, remedy: str) -> Array:
    """Pass on a result, unless it is concretely NaN because its covariance is singular."""
    known = peek(value)
    if known is not None and np.isnan(known).any():
        raise ValueError(
            f"the covariance is singular in {known.real.dtype}: {remedy}, or turn on 64 bits with "
            "jax.config.update('jax_enable_x64', True)"
        )
    return value
