"""Sionna's order of axes."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Complex

from jaxfade.core import checks


def realisations(name: str, value: Any, shape: tuple[int, ...]) -> Complex[Array, "..."]:
    """An array that ends in the shape of one realisation."""
    array = checks.batch_of(name, value, complex_ok=True, finite_only=False)
    if array.shape[-len(shape) :] != shape:
        raise ValueError(
            f"{name} must have shape (..., {', '.join(map(str, shape))}), as `sample` gives it; "
            f"got shape {array.shape}"
        )
    return array


def sionna_layout(
    values: Complex[Array, "..."], shape: tuple[int, int, int, int], time_last: bool = False
) -> Complex[Array, "batch 1 nr 1 nt _ _"]:
    """From realisations of shape (time, output, Nr, Nt), with one receiver and one transmitter."""
    full = jnp.reshape(values, (values.size // math.prod(shape), 1, 1, *shape))
    return full.transpose(0, 1, 5, 2, 6, *((4, 3) if time_last else (3, 4)))
