"""The operations that a link spends its time in, in the forms that XLA runs fastest."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from jaxfade.core.numerics import phasor, polynomial, real_dtype, scaled, unfused

_TAYLOR = [(-1) ** (n // 2) * math.pi**n / math.factorial(n) for n in range(13)]


def _of_half_angle(cycles: Float[Array, "*shape"], sine: bool) -> Float[Array, "*shape"]:
    """Its cosine or sine, as a polynomial. A CPU vectorises those, but not its own functions."""
    x = cycles - jnp.round(cycles)
    return polynomial(_TAYLOR[1::2], x * x) * x if sine else polynomial(_TAYLOR[0::2], x * x)


@jax.custom_jvp
@jax.jit
def fast_phasor(cycles: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """exp(2 pi i cycles)."""
    if real_dtype() == np.float64:
        return phasor(cycles)
    cosine, sine = _of_half_angle(cycles, False), _of_half_angle(cycles, True)
    return jax.lax.complex(cosine * cosine - sine * sine, 2 * sine * cosine)


def _turning(phasors: Array, cycles: Array) -> tuple[Array, Array]:
    """Phasors, and their change for a small change of phase."""
    return phasors, scaled(jax.lax.complex(-phasors.imag, phasors.real), 2 * math.pi * cycles)


fast_phasor.defjvp(lambda cycles, change: _turning(fast_phasor(*cycles), *change))


def fast_cosine(cycles: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """cos(2 pi cycles)."""
    if real_dtype() == np.float64:
        return phasor(cycles).real
    return 1 - 2 * _of_half_angle(cycles, True) ** 2


def _dots(rows: Float[Array, "m d"], columns: Float[Array, "n d"]) -> Float[Array, "m n"]:
    terms = [rows[:, k, None] * columns[:, k] for k in range(rows.shape[1])]
    return sum(terms[1:], terms[0])


@jax.jit
def _stored_phasors(rows: Float[Array, "m d"], columns: Float[Array, "n d"]) -> Array:
    return unfused(lambda *both: fast_phasor(_dots(*both)), rows, columns)


@jax.custom_jvp
def plane_phasors(rows: Float[Array, "m d"], columns: Float[Array, "n d"]) -> Complex[Array, "m n"]:
    """exp(2 pi i rows[i] . columns[j])."""
    # The longer axis goes last, to fill the vector registers.
    if len(rows) > len(columns):
        return _stored_phasors(columns, rows).T
    return _stored_phasors(rows, columns)


@plane_phasors.defjvp
def _plane_phasors_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _turning(plane_phasors(*primals), jax.jvp(_dots, primals, tangents)[1])


def product(
    left: Inexact[Array, "*batch m k"], right: Complex[Array, "*batch k n"]
) -> Complex[Array, "*batch m n"]:
    """left @ right in real arithmetic, which a CPU runs about twice as fast as complex."""
    if not jnp.iscomplexobj(left):
        if right.shape[-1] <= 4:
            parts = left @ jnp.concatenate([right.real, right.imag], -1)
            return jax.lax.complex(*jnp.split(parts, 2, -1))
        return jax.lax.complex(left @ right.real, left @ right.imag)
    if right.shape[-1] == 1:
        # One column does not repay splitting the matrix.
        return left @ right
    if left.size > right.size:
        return product(right.mT, left.mT).mT
    blocks = jnp.block([[left.real, -left.imag], [left.imag, left.real]])
    return jax.lax.complex(
        *jnp.split(blocks @ jnp.concatenate([right.real, right.imag], -2), 2, -2)
    )


def summed(
    term: Callable[[Array, Array], Array], directions: Array, powers: Array, block: int
) -> Array:
    """`term(directions, powers)` for a sum over waves, holding only `block` of them at a time."""
    steps = -(-len(powers) // max(block, 1))
    if steps == 1:
        return term(directions, powers)
    spare = -len(powers) % steps
    directions = jnp.pad(directions, ((0, spare), (0, 0)), mode="edge").reshape(steps, -1, 3)
    powers = jnp.pad(powers, (0, spare)).reshape(steps, -1)
    term = jax.checkpoint(term)
    zeros = jnp.zeros_like(term(directions[0], powers[0]))
    return jax.lax.scan(lambda sum, each: (sum + term(*each), None), zeros, (directions, powers))[0]
