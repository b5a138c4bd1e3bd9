"""Outage curves and histograms."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfade.core import checks
from jaxfade.core.numerics import (
    nan_unless,
    standard_numerics,
)


def _values(values: Any) -> Float[Array, " n"]:
    return checks.on_device(checks.numbers("values", values)).ravel()


@standard_numerics
def outage(
    values: Float[ArrayLike, "..."], thresholds: Float[ArrayLike, "*shape"]
) -> Float[Array, "*shape"]:
    """The fraction of `values` below each threshold; NaN if any value is NaN.

    Its Monte Carlo mean is an outage curve.

    Examples:
        >>> print(jf.outage([0.1, 0.2, 3.0, 4.0], [0.15, 1.0]))
        [0.25 0.5 ]
    """
    flat, limits = _values(values), checks.parameter("thresholds", thresholds, None)[..., None]
    return jnp.mean(jnp.where(flat < limits, 1, jnp.where(flat >= limits, 0, jnp.nan)), axis=-1)


@standard_numerics
def histogram(
    values: Float[ArrayLike, "..."], edges: Float[ArrayLike, " bins+1"]
) -> Float[Array, " bins"]:
    """The fraction of `values` in each bin [edges[k], edges[k + 1]); NaN if any value is NaN.

    Examples:
        >>> print(jf.histogram([0.1, 0.2, 3.0, 9.0], [0.0, 1.0, 5.0]))
        [0.5  0.25]
    """
    flat, limits = _values(values), checks.parameter("edges", edges, None)
    known = checks.peek(limits)
    if limits.ndim != 1 or limits.size < 2 or (known is not None and np.any(np.diff(known) <= 0)):
        raise ValueError(
            f"edges must be at least two increasing numbers; got {checks.describe(edges)}"
        )
    places = jnp.searchsorted(limits, flat, side="right", method="scan_unrolled")
    counts = jnp.zeros(limits.size + 1, jnp.int32).at[places].add(1)[1:-1]
    valid = ~jnp.isnan(flat).any() & jnp.all(jnp.diff(limits) > 0)
    return nan_unless(valid, counts.astype(flat.dtype) / flat.size)
