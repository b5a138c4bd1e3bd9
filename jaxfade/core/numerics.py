"""Precision, compilation, and elementary functions whose gradients stay finite."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact

Function = TypeVar("Function", bound=Callable[..., Any])


def real_dtype() -> np.dtype:
    """float32, or float64 where `jax_enable_x64` is on."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def complex_dtype() -> np.dtype:
    """complex64, or complex128 where `jax_enable_x64` is on."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.complex128))


def epsilon() -> float:
    """The relative spacing of floats in the working precision."""
    return float(np.finfo(real_dtype()).eps)


def negligible() -> float:
    """The smallest power that counts: one over its square must not overflow in a gradient."""
    return 10 * float(np.sqrt(np.finfo(real_dtype()).tiny))


def standard_numerics(function: Function) -> Function:
    """Run `function` with NumPy's promotion rules and full-precision matrix products."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*args, **kwargs)

    return cast(Function, wrapped)


def compiled(*static_names: str) -> Callable[[Function], Function]:
    """`jax.jit` under `standard_numerics`, with the named arguments static."""

    def decorate(function: Function) -> Function:
        return cast(Function, jax.jit(standard_numerics(function), static_argnames=static_names))

    return decorate


def unfused(function: Callable[..., Any], *operands: Any) -> Any:
    """`function(*operands)`, which on a CPU is computed by itself and stored.

    XLA otherwise merges element-wise work into a following pad, broadcast or transpose, where it
    is repeated or not vectorised. An optimisation barrier does not stop that, but a branch on a
    value that XLA cannot see does.
    """
    # Each of the three branches would trace it anew.
    function = jax.jit(function)

    def blank(*operands: Any) -> Any:
        # Unlike bare zeros, these vary over the same axes of a user's `shard_map`.
        return jax.tree.map(jnp.zeros_like, function(*operands))

    def apart(*operands: Any) -> Any:
        return jax.lax.cond(
            jax.lax.optimization_barrier(jnp.asarray(True)), function, blank, *operands
        )

    return jax.lax.platform_dependent(*operands, cpu=apart, default=function)


def nan_unless(valid: Bool[ArrayLike, "..."], value: Array) -> Array:
    """`value`, with NaN in it and in its gradient wherever `valid` is false."""
    return value * jnp.where(valid, 1.0, jnp.nan).astype(value.real.dtype)


def guarded(valid: Any, tree: Any) -> Any:
    """`tree`, with NaN in its floating-point leaves unless `valid`, which is True or traced."""
    if valid is True:
        return tree
    return jax.tree.map(
        lambda x: nan_unless(valid, x) if jnp.issubdtype(x.dtype, jnp.inexact) else x, tree
    )


def safe_sqrt(power: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with value and gradient 0 at negligible powers. NaN passes through."""
    empty = power <= negligible()
    return jnp.where(empty, 0.0, jnp.sqrt(jnp.where(empty, 1.0, power)))


def squared_magnitude(value: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    """|value|^2 without a square root."""
    return value.real**2 + value.imag**2 if jnp.iscomplexobj(value) else value**2


def polynomial(coefficients: list[float], x: Array) -> Array:
    """Horner's rule, lowest power first, written out so that XLA fuses it."""
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


def phasor(cycles: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """exp(2 pi i cycles)."""
    angle = 2 * jnp.pi * (cycles - jnp.round(cycles))
    return jax.lax.complex(jnp.cos(angle), jnp.sin(angle))


def scaled(values: Inexact[Array, "..."], factor: Float[Array, "..."]) -> Inexact[Array, "..."]:
    """`values` times a real factor, in two multiplications where promotion would take four."""
    if jnp.iscomplexobj(values):
        return jax.lax.complex(values.real * factor, values.imag * factor)
    return values * factor


def normalised(vectors: Float[Array, "*batch 3"]) -> Float[Array, "*batch 3"]:
    """Unit vectors; NaN for a zero vector."""
    return vectors / jnp.sqrt(jnp.sum(vectors**2, axis=-1, keepdims=True))


def adjoint(matrix: Inexact[Array, "*batch m n"]) -> Inexact[Array, "*batch n m"]:
    """The conjugate transpose."""
    return jnp.conj(jnp.swapaxes(matrix, -1, -2))


def map_in_blocks(function: Callable[[Array], Array], rows: Array, block: int) -> Array:
    """`function(rows)` for a row-wise function, holding only `block` rows' work at a time."""
    count = rows.shape[0]
    steps = -(-count // max(block, 1))
    if steps <= 1:
        return function(rows)
    block = -(-count // steps)
    padding = [(0, steps * block - count)] + [(0, 0)] * (rows.ndim - 1)
    blocks = jnp.pad(rows, padding, mode="edge").reshape(steps, block, *rows.shape[1:])
    results = jax.lax.map(jax.checkpoint(function), blocks)
    return results.reshape(steps * block, *results.shape[2:])[:count]
