"""Matrix factorisations, with derivatives that need only matrix products."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import scipy.linalg.cython_lapack  # noqa: F401
import threadpoolctl
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Inexact

from jaxfade.core.numerics import (
    adjoint,
    epsilon,
    nan_unless,
    squared_magnitude,
    standard_numerics,
)

_SMALL_MATRIX = 256


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    """Those of NumPy and, through the import above, of the LAPACK that JAX calls."""
    return threadpoolctl.ThreadpoolController()


def blas_threads_for(rows: int) -> contextlib.AbstractContextManager[Any]:
    """One BLAS thread for small matrices, where spinning ones only starve XLA's own."""
    if rows > _SMALL_MATRIX:
        return contextlib.nullcontext()
    return _thread_pools().limit(limits=1, user_api="blas")


def unbatched_on_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under `vmap`, take one problem after another on a CPU, and all at once elsewhere.

    Factorisations need it: jaxlib 0.10 runs a batched LAPACK call on XLA's thread pool and blocks a
    thread of that pool to wait for it, so two such calls at once deadlock two cores. Searches gain
    from it, as a batched loop makes every problem take as many steps as the slowest.
    """
    function = standard_numerics(function)
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def batch(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(arguments)
        varying = {k: leaves[k] for k, flag in enumerate(jax.tree.leaves(batched)) if flag}

        def call(target: Callable[..., Any], own: dict[int, Array]) -> Any:
            merged = [own.get(k, value) for k, value in enumerate(leaves)]
            return target(*jax.tree.unflatten(structure, merged))

        in_turn = functools.partial(jax.lax.map, functools.partial(call, wrapped))
        at_once = jax.vmap(functools.partial(call, function))
        results = jax.lax.platform_dependent(varying, cpu=in_turn, default=at_once)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


@unbatched_on_cpu
def eigh(matrix: Inexact[Array, "n n"]) -> tuple[Float[Array, " n"], Inexact[Array, "n n"]]:
    """Ascending eigenvalues, and eigenvectors in columns."""
    return tuple(jnp.linalg.eigh(matrix))  # type: ignore[return-value]


@unbatched_on_cpu
def triangular_factor(rows: Inexact[Array, "m n"]) -> Inexact[Array, "n n"]:
    """R of the QR decomposition."""
    return jnp.linalg.qr(rows, mode="r")


@unbatched_on_cpu
def _inverse_cholesky(matrix: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    lower = jnp.linalg.cholesky(matrix, symmetrize_input=False)
    pivots = squared_magnitude(jnp.diagonal(lower)) / jnp.diagonal(matrix).real
    identity = nan_unless(jnp.min(pivots) > 8 * epsilon(), jnp.eye(len(lower), dtype=lower.dtype))
    return solve_triangular(lower, identity, lower=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def whitener(covariance: Inexact[Array, "n n"], first: int = 0) -> Inexact[Array, "rows n"]:
    """Rows `first` onwards of W = L^-1, for the Cholesky factor L, so that W C W^H = I.

    They are NaN if C is singular to rounding.
    """
    return _inverse_cholesky(covariance)[first:]


@whitener.defjvp
@standard_numerics
def _whitener_jvp(first: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = whitener(primals[0])
    change = inverse[first:] @ tangents[0] @ adjoint(inverse)
    triangle = jnp.tri(len(inverse)) - jnp.eye(len(inverse)) / 2
    return inverse[first:], -(change * triangle[first:]) @ inverse


cholesky = unbatched_on_cpu(jnp.linalg.cholesky)


@unbatched_on_cpu
def _solve_both_sides(lower: Inexact[Array, "n n"], matrix: Inexact[Array, "n n"]) -> Array:
    half = solve_triangular(lower, matrix, lower=True)
    return jax.lax.linalg.triangular_solve(
        lower, half, left_side=False, lower=True, transpose_a=True, conjugate_a=True
    )


@jax.custom_jvp
def whitened_matrix(
    matrix: Inexact[Array, "n n"], whitening: Inexact[Array, "n n"], lower: Inexact[Array, "n n"]
) -> Inexact[Array, "n n"]:
    """W M W^H for a Hermitian M. Solving with W's inverse, `lower`, halves the work."""
    return _solve_both_sides(lower, matrix)


@whitened_matrix.defjvp
@standard_numerics
def _whitened_matrix_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Any:
    matrix, whitening, _ = primals
    half = (tangents[1] @ matrix + whitening @ tangents[0] / 2) @ adjoint(whitening)
    return whitened_matrix(*primals), half + adjoint(half)


def log_determinant(whitening: Inexact[Array, "n n"]) -> Float[Array, ""]:
    """ln det C, from its `whitener`."""
    return -2 * jnp.sum(jnp.log(jnp.diagonal(whitening).real))


def root_modes(matrix: Inexact[Array, "n n"]) -> tuple[Float[Array, " n"], Inexact[Array, "n n"]]:
    """The ascending eigenvalues of `hermitian_root`, and its eigenvectors."""
    values, vectors = eigh(matrix)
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
    roots, vectors = root_modes(matrix)
    return (vectors * roots) @ adjoint(vectors)


@hermitian_root.defjvp
@standard_numerics
def _hermitian_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # S dS + dS S = dR divides by sums of roots, where eigh's own rule divides by differences.
    roots, vectors = root_modes(primals[0])
    sums = roots[:, None] + roots
    inverse = jnp.where(sums == 0, 0, 1 / jnp.where(sums == 0, 1, sums))
    rotated = adjoint(vectors) @ tangents[0] @ vectors
    return (vectors * roots) @ adjoint(vectors), vectors @ (rotated * inverse) @ adjoint(vectors)


def _orthonormal(columns: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """Q of the QR decomposition, which CUDA would form one matrix at a time."""
    rows, factors = jnp.linalg.qr(columns, mode="raw")
    identity = jnp.zeros_like(columns) + jnp.eye(len(columns))

    def reflect(product: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        vector, factor = step
        return product - factor * jnp.outer(vector, jnp.conj(vector) @ product), None

    return jax.lax.scan(reflect, identity, (jnp.triu(rows, 1) + identity, factors), reverse=True)[0]


def _by_eigenvalues(matrix: Inexact[Array, "m n"]) -> tuple[Array, Array]:
    """The singular values and right vectors of a tall matrix, from calls that CUDA batches.

    Its own SVD allocates an m x m factor, and takes one matrix at a time past 32 rows. With R the
    triangular factor, [[0, R], [R^H, 0]] has each singular value and its negative as eigenvalues.
    """
    size = matrix.shape[1]
    upper = jnp.linalg.qr(matrix, mode="r")
    zeros = jnp.zeros_like(upper)
    values, vectors = jnp.linalg.eigh(jnp.block([[zeros, upper], [adjoint(upper), zeros]]))
    # The vectors of zero singular values come mixed with left ones, and are made orthonormal here.
    return abs(values[: size - 1 : -1]), _orthonormal(vectors[size:, : size - 1 : -1])


@unbatched_on_cpu
def singular_values(matrix: Inexact[Array, "m n"]) -> Float[Array, " n"]:
    """The singular values of a tall matrix, in descending order."""
    return jax.lax.platform_dependent(
        matrix,
        cpu=functools.partial(jnp.linalg.svd, compute_uv=False),
        default=lambda matrix: _by_eigenvalues(matrix)[0],
    )


@unbatched_on_cpu
def right_singular_vectors(
    matrix: Inexact[Array, "m n"],
) -> tuple[Float[Array, " n"], Inexact[Array, "n n"]]:
    """The singular values of a tall matrix in descending order, and the vectors in columns."""

    def by_svd(matrix: Array) -> tuple[Array, Array]:
        _, values, right = jnp.linalg.svd(matrix, full_matrices=False)
        return values, adjoint(right)

    return jax.lax.platform_dependent(matrix, cpu=by_svd, default=_by_eigenvalues)
