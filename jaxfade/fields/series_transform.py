"""The inverse transform of the series: from harmonics at cell centres to grid points."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex


def _folded(
    coefficients: Complex[Array, "*batch cells"], period: int
) -> Complex[Array, "*batch n"]:
    """Add up harmonics that the grid cannot tell apart, as above half a wavelength."""
    *batch, cells = coefficients.shape
    if cells <= period:
        return coefficients
    padding = [(0, 0)] * len(batch) + [(0, -cells % period)]
    return jnp.pad(coefficients, padding).reshape(*batch, -1, period).sum(axis=-2)


def _ramp(cells: int, period: int, points: int) -> Complex[np.ndarray, " points"]:
    """Moves FFT bin j to harmonic j - cells / 2 + 1 / 2."""
    return np.exp(1j * np.pi * ((1 - cells) * np.arange(points) % (2 * period)) / period)


def synthesise(
    coefficients: Complex[Array, "..."], periods: tuple[int, ...], shape: tuple[int, ...]
) -> Complex[Array, "..."]:
    """Sum harmonics (..., cells_y, cells_x) on points (..., nx, ny), or likewise on a line.

    One axis is transformed at a time, so rows that are all zero or cut off are never touched.
    """
    cells = coefficients.shape[::-1][: len(shape)]
    values = coefficients
    for axis, (period, points) in enumerate(zip(periods, shape, strict=True)):
        values = _folded(values.mT if axis else values, period)
        values = jnp.fft.ifft(values, period)[..., :points]
    ramps = [_ramp(*sizes) for sizes in zip(cells, periods, shape, strict=True)]
    ramp = jnp.asarray(ramps[0] * math.prod(periods))
    return values * (ramp if len(shape) == 1 else ramp[:, None] * jnp.asarray(ramps[1]))
