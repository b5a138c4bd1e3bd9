"""The transform of the series: from harmonics at cell centres to grid points."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex


def _folded(coefficients: Complex[Array, "..."], period: int, axis: int) -> Complex[Array, "..."]:
    """Add up harmonics that the grid cannot tell apart, as above half a wavelength."""
    if coefficients.shape[axis] <= period:
        return coefficients
    *batch, cells = (last := jnp.moveaxis(coefficients, axis, -1)).shape
    padded = jnp.pad(last, [(0, 0)] * len(batch) + [(0, -cells % period)])
    return jnp.moveaxis(padded.reshape(*batch, -1, period).sum(axis=-2), -1, axis)


def _ramp(cells: int, period: int, points: int) -> Complex[np.ndarray, " points"]:
    """Moves FFT bin j to harmonic cells / 2 - 1 / 2 - j."""
    return np.exp(1j * np.pi * ((cells - 1) * np.arange(points) % (2 * period)) / period)


def synthesise(
    coefficients: Complex[Array, "..."], periods: tuple[int, ...], shape: tuple[int, ...]
) -> Complex[Array, "..."]:
    """Sum descending harmonics (..., cells_x, cells_y) on points (..., nx, ny), or on a line."""
    cells = coefficients.shape[-len(shape) :]
    ramps = [jnp.asarray(_ramp(*sizes)) for sizes in zip(cells, periods, shape, strict=True)]
    values = coefficients
    for axis, period in enumerate(periods, -len(shape)):
        values = _folded(values, period, axis)
    if len(shape) == 1:
        return jnp.fft.fft(values, periods[0])[..., : shape[0]] * ramps[0]
    if 2 * cells[1] <= periods[1] or 2 * shape[0] <= periods[0]:
        # One axis at a time, rows that are all zero or cut off are never transformed.
        values = jnp.fft.fft(values.mT, periods[0])[..., : shape[0]]
        values = jnp.fft.fft(values.mT, periods[1])
    else:
        values = jnp.fft.fft2(values, periods)
    return values[..., : shape[0], : shape[1]] * (ramps[0][:, None] * ramps[1])
