"""The operations that a link spends its time in, in the forms that XLA runs fastest."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from jaxfade.core.numerics import phasor, real_dtype, unfused

_TAYLOR = [(-1) ** (n // 2) * math.pi**n / math.factorial(n) for n in range(13)]


def fast_phasor(cycles: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """exp(2 pi i cycles)."""
    if real_dtype() == np.float64:
        return phasor(cycles)
    # A CPU vectorises polynomials, but not its sine and cosine. These are of half the angle.
    x = cycles - jnp.round(cycles)
    cosine: Any = _TAYLOR[12]
    sine: Any = _TAYLOR[11]
    for n in range(10, -1, -2):
        cosine = cosine * (x * x) + _TAYLOR[n]
        sine = sine * (x * x) + _TAYLOR[n - 1] if n else sine * x
    return jax.lax.complex(cosine * cosine - sine * sine, 2 * sine * cosine)


def _plane_phasors(rows: Float[Array, "m d"], columns: Float[Array, "n d"]) -> Array:
    terms = [rows[:, k, None] * columns[:, k] for k in range(rows.shape[1])]
    return fast_phasor(sum(terms[1:], terms[0]))


def plane_phasors(rows: Float[Array, "m d"], columns: Float[Array, "n d"]) -> Complex[Array, "m n"]:
    """exp(2 pi i rows[i] . columns[j])."""
    # The longer axis goes last, to fill the vector registers.
    if len(rows) > len(columns):
        return unfused(_plane_phasors, columns, rows).T
    return unfused(_plane_phasors, rows, columns)


def product(
    left: Inexact[Array, "*batch m k"], right: Complex[Array, "*batch k n"]
) -> Complex[Array, "*batch m n"]:
    """left @ right in real arithmetic, which a CPU runs about twice as fast as complex."""
    if not jnp.iscomplexobj(left):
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
