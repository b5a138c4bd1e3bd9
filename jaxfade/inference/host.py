"""Steps that run in NumPy float64 on concrete values, and in JAX on traced ones.

XLA takes seconds to compile the small algebra behind bounds and errors, which NumPy does in a
millisecond. That algebra is written once, for the `namespace` of its arguments.
"""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.special
from jaxtyping import PyTree

from jaxfade.core import linalg
from jaxfade.core.numerics import Function, compiled, epsilon
from jaxfade.core.precompiled import runs_now
from jaxfade.core.pytree import is_concrete


def namespace(*trees: PyTree) -> Any:
    """`jax.numpy` if any leaf is a JAX array, and else NumPy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def special(*trees: PyTree) -> Any:
    """The special functions that go with `namespace`."""
    return scipy.special if namespace(trees) is np else jax.scipy.special


def is_eager(*trees: PyTree) -> bool:
    """Whether a compiled function of these values would give concrete ones."""
    return is_concrete(trees) and runs_now()


def fetched(tree: PyTree) -> PyTree:
    """Concrete numbers as NumPy arrays, in double precision."""

    def fetch(leaf: Any) -> Any:
        kind = getattr(leaf, "dtype", type(leaf))
        if not jnp.issubdtype(kind, jnp.inexact):
            return leaf
        return np.asarray(leaf, complex if np.dtype(kind).kind == "c" else float)

    return jax.tree.map(fetch, tree)


def placed(tree: PyTree) -> PyTree:
    """NumPy's results as JAX arrays, in the working precision."""

    def narrowed(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf
        return np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.result_type(leaf)))

    with np.errstate(over="ignore"):
        return jax.device_put(jax.tree.map(narrowed, tree))


def host_or_compiled(*static_names: str) -> Callable[[Function], Function]:
    """Run a function on `fetched` arguments, or compile it if they are traced.

    Static arguments go by keyword.
    """

    def decorate(function: Function) -> Function:
        traced = compiled(*static_names)(function)

        @functools.wraps(function)
        def run(*arrays: Any, **settings: Any) -> Any:
            if not is_eager(arrays):
                return traced(*arrays, **settings)
            with np.errstate(all="ignore"):
                return placed(function(*fetched(arrays), **settings))

        return cast(Function, run)

    return decorate


def constant(value: Any) -> Any:
    """A value through which no derivative passes."""
    return value if namespace(value) is np else jax.lax.stop_gradient(value)


def mapped(function: Callable[[Any], PyTree], items: PyTree) -> PyTree:
    """`jax.lax.map`."""
    if namespace(items) is jnp:
        return jax.lax.map(function, items)
    return jax.tree.map(lambda *parts: np.stack(parts), *map(function, _unstacked(items)))


def folded(function: Callable[[Any, Any], PyTree], start: PyTree, items: PyTree) -> PyTree:
    """`functools.reduce` along the first axis of `items`."""
    if namespace(start, items) is jnp:
        return jax.lax.scan(lambda total, item: (function(total, item), None), start, items)[0]
    return functools.reduce(function, _unstacked(items), start)


def _unstacked(items: PyTree) -> Any:
    leaves, structure = jax.tree.flatten(items)
    return (jax.tree.unflatten(structure, item) for item in zip(*leaves, strict=True))


def sums_by_label(values: Any, labels: Any, count: int) -> Any:
    """The sum of the rows that bear each label below `count`. Negative labels are left out."""
    if namespace(values, labels) is jnp:
        return jax.ops.segment_sum(values, labels, count)
    kept = np.flatnonzero(labels >= 0)
    members = scipy.sparse.csr_array(
        (np.ones(len(kept)), (labels[kept], kept)), (count, len(labels))
    )
    return (members @ values.reshape(len(values), -1)).reshape(count, *values.shape[1:])


def eigh(matrix: Any) -> tuple[Any, Any]:
    """`core.linalg.eigh`."""
    if namespace(matrix) is jnp:
        return linalg.eigh(matrix)
    if not np.isfinite(matrix).all():
        return np.nan * matrix[0], np.nan * matrix
    return tuple(np.linalg.eigh(matrix))  # type: ignore[return-value]


def whitener(covariance: Any) -> Any:
    """`core.linalg.whitener`: NaN if the matrix is singular in the working precision."""
    if namespace(covariance) is jnp:
        return linalg.whitener(covariance)
    factorise, invert = scipy.linalg.get_lapack_funcs(("potrf", "trtri"), (covariance,))
    lower, failure = factorise(covariance, lower=True)
    if failure or not np.all(
        abs(lower.diagonal()) ** 2 > 8 * epsilon() * covariance.diagonal().real
    ):
        return np.nan * covariance
    return invert(lower, lower=True)[0]


def solved(matrices: Any, vectors: Any) -> Any:
    """M^-1 v for each of a stack of real, positive definite matrices."""
    if namespace(matrices, vectors) is np:
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]

    def solve(pair: Any) -> Any:
        whitening = linalg.whitener(pair[0])
        return whitening.T @ (whitening @ pair[1])

    return jax.lax.map(solve, (matrices, vectors))
