"""The transform of the series: from harmonics at cell centres to grid points."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxfade.core.wave_sum import cosines_then_sines, join_opposites

# On a CPU, a point of a 1-D FFT takes about as long as this many multiplications in a product.
_PRODUCTS_AN_FFT_POINT = 70


def _folded(coefficients: Complex[Array, "..."], period: int, axis: int) -> Complex[Array, "..."]:
    """Add up harmonics that the grid cannot tell apart, as above half a wavelength."""
    if coefficients.shape[axis] <= period:
        return coefficients
    last = jnp.moveaxis(coefficients, axis, -1)
    *batch, cells = last.shape
    padded = jnp.pad(last, [(0, 0)] * len(batch) + [(0, -cells % period)])
    return jnp.moveaxis(padded.reshape(*batch, -1, period).sum(axis=-2), -1, axis)


def _ramp(cells: int, period: int, points: int) -> Complex[np.ndarray, " points"]:
    """Moves FFT bin j to harmonic cells / 2 - 1 / 2 - j."""
    return np.exp(1j * np.pi * ((cells - 1) * np.arange(points) % (2 * period)) / period)


def _by_ffts(
    coefficients: Complex[Array, "..."], periods: tuple[int, ...], shape: tuple[int, ...]
) -> Complex[Array, "..."]:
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


def _by_products(
    coefficients: Complex[Array, "..."], periods: tuple[int, ...], shape: tuple[int, ...]
) -> Complex[Array, "..."]:
    tables = []
    for axis, period, points in zip((-2, -1), periods, shape, strict=True):
        cells = coefficients.shape[axis]
        cycles = np.outer(cells / 2 - 0.5 - np.arange(cells), np.arange(points) / period)
        tables.append(cosines_then_sines(jnp.asarray(np.exp(2j * np.pi * cycles)), 0))
        positive, negative = jnp.split(coefficients, 2, axis)
        coefficients = join_opposites(positive, jnp.flip(negative, axis), axis)
    parts = jnp.stack([coefficients.real, coefficients.imag])
    return jax.lax.complex(*(jnp.einsum("...ij,ix->...xj", parts, tables[0]) @ tables[1]))


def synthesise(
    coefficients: Complex[Array, "..."], periods: tuple[int, ...], shape: tuple[int, ...]
) -> Complex[Array, "..."]:
    """Sum descending harmonics (..., cells_x, cells_y) on points (..., nx, ny), or on a line."""
    by_ffts, by_products = (
        functools.partial(method, periods=periods, shape=shape)
        for method in (_by_ffts, _by_products)
    )
    if len(shape) == 2:
        cells_x, cells_y = coefficients.shape[-2:]
        multiplications = 2 * cells_y * shape[0] * (cells_x + shape[1])
        fft_points = cells_y * periods[0] + shape[0] * periods[1]
        if 2 * cells_y <= periods[1] and multiplications <= _PRODUCTS_AN_FFT_POINT * fft_points:
            return jax.lax.platform_dependent(coefficients, cpu=by_products, default=by_ffts)
    return by_ffts(coefficients)
