"""The Hermitian square root, with a derivative that survives repeated and zero eigenvalues."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxfade.core.numerics import adjoint, epsilon, nan_unless, standard_numerics


def _decompose(matrix: Inexact[Array, "n n"]) -> tuple[Float[Array, " n"], Inexact[Array, "n n"]]:
    values, vectors = jnp.linalg.eigh(matrix)
    largest = values[-1]
    valid = values[0] >= -max(1e3 * epsilon(), 1e-9) * largest
    # The most negative eigenvalue measures the rounding, which is as often positive.
    noise = jnp.maximum(2 * epsilon() * largest, -1.5 * values[0])
    return nan_unless(valid, jnp.sqrt(jnp.where(values > noise, values, 0))), vectors


@jax.custom_jvp
@standard_numerics
def hermitian_root(matrix: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """S with S S = matrix; NaN unless the matrix is positive semi-definite up to rounding.

    Unlike a Cholesky factor it exists for singular matrices, and unlike scaled eigenvectors it is
    unique, so a realisation varies smoothly with the parameters.
    """
    roots, vectors = _decompose(matrix)
    return (vectors * roots) @ adjoint(vectors)


@hermitian_root.defjvp
@standard_numerics
def _hermitian_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # S dS + dS S = dR divides by sums of roots, where eigh's own rule divides by differences.
    roots, vectors = _decompose(primals[0])
    sums = roots[:, None] + roots
    inverse = jnp.where(sums == 0, 0, 1 / jnp.where(sums == 0, 1, sums))
    rotated = adjoint(vectors) @ tangents[0] @ vectors
    return (vectors * roots) @ adjoint(vectors), vectors @ (rotated * inverse) @ adjoint(vectors)
