"""Outage curves and histograms."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxfade.core import checks
from jaxfade.core.numerics import compiled, nan_unless, standard_numerics
from jaxfade.metrics.batches import summed_over_shards

# Many values meet this many thresholds at a time, so memory does not grow with their product.
_THRESHOLDS_AT_ONCE = 16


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
    data = checks.batch_of("values", values, finite_only=False)
    return _outage(data, checks.parameter("thresholds", thresholds, None))


@compiled()
def _outage(values: Array, thresholds: Array) -> Array:
    def below(limit: Array) -> Array:
        return nan_unless(~jnp.isnan(limit), jnp.mean(values < limit, dtype=values.dtype))

    if min(values.size, thresholds.size) <= _THRESHOLDS_AT_ONCE:
        fractions = jax.vmap(below)(thresholds.ravel())
    else:
        fractions = jax.lax.map(below, thresholds.ravel(), batch_size=_THRESHOLDS_AT_ONCE)
    return nan_unless(~jnp.isnan(values).any(), fractions.reshape(thresholds.shape))


@standard_numerics
def histogram(
    values: Float[ArrayLike, "..."], edges: Float[ArrayLike, " bins+1"]
) -> Float[Array, " bins"]:
    """The fraction of `values` in each bin [edges[k], edges[k + 1]); NaN if any value is NaN.

    Examples:
        >>> print(jf.histogram([0.1, 0.2, 3.0, 9.0], [0.0, 1.0, 5.0]))
        [0.5  0.25]
    """
    data = checks.batch_of("values", values, finite_only=False)
    limits = checks.parameter("edges", edges, None)
    known = checks.peek(limits)
    if limits.ndim != 1 or limits.size < 2 or (known is not None and np.any(np.diff(known) <= 0)):
        raise ValueError(
            f"edges must be at least two increasing numbers; got {checks.describe(edges)}"
        )
    return _histogram(data, limits)


@compiled()
def _histogram(values: Array, edges: Array) -> Array:
    def count(own: Array) -> Array:
        places = jnp.searchsorted(edges, own, side="right", method="scan_unrolled")
        return jnp.zeros(edges.size + 1, jnp.int32).at[places].add(1)[1:-1]

    counts = summed_over_shards(count, values)
    valid = ~jnp.isnan(values).any() & jnp.all(jnp.diff(edges) > 0)
    return nan_unless(valid, counts.astype(values.dtype) / values.size)
