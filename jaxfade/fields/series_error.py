"""How far the series' covariance is from its factor's."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfade.core.grid import Grid, product_points
from jaxfade.core.numerics import standard_numerics
from jaxfade.core.pytree import is_concrete
from jaxfade.fields.plane_wave import Block
from jaxfade.models.factor import Factor

# Past this many wavelengths, a factor without a closed form takes too long to integrate.
_LONGEST_INTEGRAL = 64.0
_TABLE_VALUES = 2**22


def _steps(longest: int, run: int) -> np.ndarray:
    """Steps from 0 to `longest`: a run at each end, where errors peak, and some in between."""
    if longest < 3 * run:
        return np.arange(longest + 1)
    between = np.geomspace(run, longest - run, run).round().astype(int)
    return np.unique(np.concatenate([np.arange(run), between, longest - np.arange(run)]))


def _probe_axes(grid: Grid, limits: Any, runs: list[int]) -> list[np.ndarray]:
    """Lags along x, y and z. Those with negative x are the conjugates of these."""
    axes = [np.zeros(1)] * 3
    for k, (n, d, limit) in enumerate(zip(grid.shape, grid.spacing, limits, strict=True)):
        lags = d * _steps(int(min(n - 1, limit / d + 1e-9)), runs[k])
        axes[k] = np.concatenate([-lags[:0:-1], lags]) if k else lags
    return axes


def _covariance(block: Block, axes: list[np.ndarray], xp: Any) -> Any:
    waves, (up, down) = block
    x, y, z = (2 * np.pi * axis for axis in axes)
    along_x, along_y = xp.exp(1j * x[:, None] * waves.x), xp.exp(1j * waves.y[0][:, None] * y)
    layers = []
    for height in z:
        powers = up + down
        if height:
            powers = powers * xp.cos(height * waves.z) + 1j * (up - down) * xp.sin(height * waves.z)
        layers.append(along_x @ powers @ along_y)
    return xp.stack(layers, axis=-1)


def _correlation(factor: Factor, lags: np.ndarray, xp: Any) -> Any:
    # Few sizes mean few programs to compile.
    listed = lags.reshape(-1, 3)
    least = 64 if factor._needs_reach else 4096
    size = max(least, 2 ** math.ceil(math.log2(len(listed))))
    values = factor.correlation(np.resize(listed, (size, 3)))
    return xp.asarray(values)[: len(listed)].reshape(lags.shape[:-1])


@standard_numerics
def covariance_error(
    block: Block,
    factor: Factor,
    grid: Grid,
    period: tuple[float, ...],
    limits: Any,
    max_lag: float,
    thorough: bool,
) -> Any:
    """The largest error at the grid's lags up to `limits` along each axis and `max_lag` long.

    Long axes are sampled. `thorough` tries every lag of a plane of up to 510 points a side.
    Concrete arguments are handled in NumPy, as compiling would take longer.
    """
    block, factor = jax.tree.map(
        lambda x: x if is_concrete(x) else jax.lax.stop_gradient(x), (block, factor)
    )
    xp: Any = np if is_concrete((block, factor)) else jnp
    run = int(np.clip(_TABLE_VALUES // max(block[1].shape), 8, 170)) if thorough else 8
    run = 4 if factor._needs_reach else run if grid.ndim < 3 else min(run, 16)
    axes = _probe_axes(grid, np.minimum(limits, max_lag), [run, run, max(run // 4, 1)])
    lags = product_points(axes)
    lengths = np.linalg.norm(lags, axis=-1)
    drawn = _covariance(jax.tree.map(xp.asarray, block), axes, xp)
    counted = lengths <= max_lag * (1 + 1e-9)
    if not factor._needs_reach:
        errors = abs(drawn - _correlation(factor, lags, xp))
    else:
        near = lengths <= _LONGEST_INTEGRAL
        target = _correlation(factor, lags * near[..., None], xp)
        # Further out, only a covariance that comes back round the period is taken for an error.
        wrapped = (np.abs(lags[..., : len(period)]) > 0.75 * np.array(period)).any(axis=-1)
        errors = xp.where(near, abs(drawn - target), abs(drawn) * wrapped)
    return xp.max(xp.where(counted, errors, 0))
