"""The correlation of measured snapshots on a grid."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from jaxfade.core import checks
from jaxfade.core.grid import Grid, check_grid
from jaxfade.core.numerics import compiled, squared_magnitude, standard_numerics
from jaxfade.core.pytree import Pytree, is_concrete
from jaxfade.fields.embedding import check_torus, doubled, every_axis
from jaxfade.inference.observations import snapshot_rows

_BLOCK_VALUES = 2**19


class EmpiricalCorrelation(Pytree):
    """Unpacks as (lags, values). `pairs` counts the pairs of antennas behind each value."""

    lags: Float[np.ndarray, "*shape d"]
    values: Inexact[Array, "*shape"]
    pairs: Float[Array, "*shape"]

    def __iter__(self) -> Iterator[Any]:
        return iter((self.lags, self.values))


@standard_numerics
def empirical_correlation(
    samples: Inexact[ArrayLike, "snapshots *shape"],
    grid: Grid,
    *,
    mask: Bool[ArrayLike, "*shape"] | None = None,
) -> EmpiricalCorrelation:
    """The mean of h(p + r) conj(h(p)) over snapshots and pairs, by FFT and without wrap-around.

    It is unbiased. It neither removes a mean nor divides by the power.

    Args:
        samples: Shape (snapshots, *grid.shape) or (snapshots, N), real or complex.
        grid: Where they were measured.
        mask: Concrete booleans, false for dead antennas.

    Returns:
        `.lags`, `.values` and `.pairs`; it unpacks as the first two. They have the layout of
        `grid.lags()`, or with a mask are flat lists of the lags that some pair spans.

    Examples:
        >>> lags, values = jf.empirical_correlation([[1.0, 2.0, 3.0]], jf.Grid(3, 0.5))
        >>> print(lags[:, 0], f"{values[3]:.3f}")
        [-1.  -0.5  0.   0.5  1. ] 4.000
    """
    check_grid(grid)
    check_torus(doubled(grid))
    if not is_concrete(mask):
        raise TypeError("mask must be concrete, as it sets which lags exist")
    working = np.ones(grid.size, bool) if mask is None else checks.mask(mask, grid.shape)
    rows = checks.on_device(snapshot_rows(samples, grid.shape, None if mask is None else working))
    pairs = _pair_counts(working.reshape(grid.shape))
    lags, sums = grid.lags(), _lagged_sums(rows, grid)
    if mask is not None:
        lags, sums, pairs = lags[pairs > 0], sums[pairs > 0], pairs[pairs > 0]
    counts = checks.on_device(pairs)
    return EmpiricalCorrelation(lags=lags, values=sums / counts, pairs=counts)


def _pair_counts(working: Bool[np.ndarray, "*shape"]) -> Float[np.ndarray, "*lags"]:
    spectrum = scipy.fft.fftn(working, [2 * n - 1 for n in working.shape])
    return np.rint(scipy.fft.fftshift(scipy.fft.ifftn(np.abs(spectrum) ** 2).real))


@compiled("grid")
def _lagged_sums(rows: Inexact[Array, "snapshots n"], grid: Grid) -> Inexact[Array, "*lags"]:
    torus, snapshots = doubled(grid), len(rows)
    padding = [(0, m - n) for m, n in zip(torus, grid.shape, strict=True)]

    def periodogram(row: Array) -> Array:
        return squared_magnitude(
            every_axis(jnp.fft.fftn, jnp.pad(row.reshape(grid.shape), padding))
        )

    def add(total: Array, block: Array) -> tuple[Array, None]:
        return total + jax.vmap(periodogram)(block).sum(axis=0), None

    block = min(max(_BLOCK_VALUES // int(np.prod(torus)), 1), snapshots)
    blocks = jnp.pad(rows, [(0, -snapshots % block), (0, 0)]).reshape(-1, block, grid.size)
    total = jax.lax.scan(add, jnp.zeros(torus, rows.real.dtype), blocks)[0]
    sums = every_axis(jnp.fft.ifftn, total / snapshots)
    for axis, n in enumerate(grid.shape):
        sums = jnp.take(sums, np.arange(1 - n, n) % torus[axis], axis=axis)
    return sums if jnp.iscomplexobj(rows) else sums.real
