"""Circulant embedding: the spectrum of a kernel on a torus, and the smallest torus that works."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, Bool, Float, Inexact, PyTree

from jaxfade.core import checks
from jaxfade.core.grid import Grid
from jaxfade.core.model import Model
from jaxfade.core.numerics import compiled, epsilon, nan_unless
from jaxfade.core.pytree import Pytree, static
from jaxfade.models.reading import Reading, opening

MAX_EMBEDDING_POINTS = 2**27
# A small map gives up before its search takes minutes.
_ALWAYS_TRIED, _MAX_GROWTH, _MAX_ATTEMPTS = 2**23, 64, 12


class PowerSpectrum(Pytree):
    """A spectral density given in place of a kernel."""

    function: Callable[[PyTree, Array], Array] = static()
    params: PyTree
    reading: Reading

    def density(self, frequencies: Float[Array, "*shape d"]) -> Float[Array, "*shape"]:
        listed = frequencies.reshape(-1, frequencies.shape[-1])
        values = self.reading.call(self.function, self.params, listed)
        if values.shape != (len(listed),) or jnp.iscomplexobj(values):
            raise ValueError(
                f"spectrum must give one real value a frequency, shape {(len(listed),)}; "
                f"got {values.dtype} of shape {values.shape}"
            )
        return values.reshape(frequencies.shape[:-1])


Source = Model | PowerSpectrum


class Embedded(NamedTuple):
    """The power of each FFT bin before and after clipping, and the covariance error left."""

    raw: Float[Array, "*torus"]
    powers: Float[Array, "*torus"]
    error: Float[Array, ""]


def fast_length(points: int) -> int:
    """The next size with no prime factor above 5."""
    return scipy.fft.next_fast_len(points, real=True)


def doubled(grid: Grid) -> tuple[int, ...]:
    """The smallest fast torus that holds every lag of the grid apart."""
    return tuple(fast_length(2 * n - 1) for n in grid.shape)


def signed_steps(points: int) -> np.ndarray:
    """0, 1, ..., -2, -1: the FFT's order."""
    return (np.arange(points) + points // 2) % points - points // 2


def every_axis(transform: Callable[..., Array], values: Array) -> Array:
    """Apply an N-D transform to any number of axes, though XLA takes three at a time."""
    for first in range(0, values.ndim, 3):
        values = transform(values, axes=range(first, min(first + 3, values.ndim)))
    return values


def _product(axes: Sequence[np.ndarray]) -> Float[Array, "*shape d"]:
    return jnp.stack(jnp.meshgrid(*map(jnp.asarray, axes), indexing="ij"), axis=-1)


def _kernel_at(kernel: Model, grid: Grid, steps: Sequence[np.ndarray]) -> Inexact[Array, "*shape"]:
    axes = [step * spacing for step, spacing in zip(steps, grid.spacing, strict=True)]
    longest = math.hypot(*(np.abs(axis).max() for axis in axes))
    return kernel._resolved_for(longest).correlation(_product(axes))


def _orthants(grid: Grid) -> list[list[np.ndarray]]:
    """The grid's lags in steps, less the half that Hermitian symmetry repeats."""
    signs = itertools.product([1], *[[1, -1]] * (grid.ndim - 1))
    return [[s * np.arange(n) for s, n in zip(row, grid.shape, strict=True)] for row in signs]


def _wrapped(values: Array, steps: Sequence[np.ndarray]) -> Array:
    for axis, step in enumerate(steps):
        values = jnp.take(values, step % values.shape[axis], axis=axis)
    return values


def _tapered(values: Array, grid: Grid) -> Array:
    """Level the correlation off beyond the grid's lags, where it is free to choose.

    The kink where a long correlation meets itself round the torus causes most negative power.
    """
    window = jnp.ones(())
    for n, points in zip(grid.shape, values.shape, strict=True):
        beyond = (np.abs(signed_steps(points)) - (n - 1)) / max(points / 2 - (n - 1), 1)
        window = window[..., None] * jnp.asarray(np.cos(np.pi / 2 * beyond.clip(0, 1)) ** 2)
    outside = window * (1 - window) ** 3
    level = jnp.sum(outside * values.real) / jnp.maximum(jnp.sum(outside), epsilon())
    return level + window * (values - level)


def _spectrum_on(source: PowerSpectrum, grid: Grid, torus: tuple[int, ...], real: bool) -> Array:
    axes = [np.fft.fftfreq(points, d) for points, d in zip(torus, grid.spacing, strict=True)]
    frequencies = _product(axes)
    density = source.density(frequencies)
    valid = jnp.all(density >= 0)
    if real:
        asymmetry = jnp.abs(source.density(-frequencies) - density)
        valid &= jnp.max(asymmetry) <= 1e-4 * jnp.max(density)
        # A Nyquist bin stands for both signs of its frequency.
        density = (density + _wrapped(density, [-np.arange(points) for points in torus])) / 2
    cell = math.prod(torus) * math.prod(grid.spacing)
    return nan_unless(valid, density.astype(frequencies.dtype) / cell)


@opening
@compiled("grid", "torus", "periodic", "real")
def embed(
    source: Source,
    grid: Grid,
    torus: tuple[int, ...],
    taper: Bool[Array, ""] | bool,
    periodic: bool,
    real: bool,
) -> Embedded:
    """The spectrum on `torus`, with the largest error at any lag of the grid."""

    def covariance(powers: Array) -> Array:
        return every_axis(jnp.fft.ifftn, powers / jnp.sum(powers)) * powers.size

    if isinstance(source, PowerSpectrum):
        raw = _spectrum_on(source, grid, torus, real)
        powers = raw / jnp.sum(raw)
        if periodic:
            return Embedded(raw, powers, 0 * jnp.sum(powers))
        larger = tuple(2 * m if n > 1 else m for m, n in zip(torus, grid.shape, strict=True))
        reference = covariance(_spectrum_on(source, grid, larger, real))
        target: Callable[..., Array] = functools.partial(_wrapped, reference)
    else:
        values = _kernel_at(source, grid, [signed_steps(points) for points in torus])
        if not periodic:
            values = jnp.where(taper, _tapered(values, grid), values)
        raw = every_axis(jnp.fft.fftn, values).real / values.size
        # Below the FFT's rounding a bin holds noise, whose root would have a huge gradient.
        powers = jnp.where(raw <= epsilon() * jnp.sqrt(jnp.mean(raw**2)), 0, raw)
        powers /= jnp.sum(powers)
        if periodic:
            return Embedded(raw, powers, jnp.max(jnp.abs(covariance(powers) - values)))
        target = functools.partial(_kernel_at, source, grid)
    drawn = covariance(powers)
    errors = [jnp.max(jnp.abs(_wrapped(drawn, steps) - target(steps))) for steps in _orthants(grid)]
    return Embedded(raw, powers, jnp.max(jnp.stack(errors)))


@opening
@compiled("grid")
def _envelopes(kernel: Model, grid: Grid) -> list[Float[Array, " _"]]:
    """For each axis, the largest |c| at each distance along it."""
    parts = [jnp.abs(_kernel_at(kernel, grid, steps)) for steps in _orthants(grid)]
    largest = functools.reduce(jnp.maximum, parts)
    return [jnp.moveaxis(largest, a, 0).reshape(n, -1).max(1) for a, n in enumerate(grid.shape)]


def least_torus(source: Source, grid: Grid, tolerance: float) -> tuple[int, ...]:
    """Pad each axis only by the distance over which the correlation dies out."""
    if isinstance(source, PowerSpectrum):
        return tuple(fast_length(n + n // 8) for n in grid.shape)
    envelopes = checks.eagerly(_envelopes, source, grid)
    reaches = [np.flatnonzero(~(np.asarray(e) <= 0.9 * tolerance)).max() for e in envelopes]
    return tuple(fast_length(int(n + reach)) for n, reach in zip(grid.shape, reaches, strict=True))


def is_coarse(source: Source, grid: Grid) -> bool:
    """Whether a concrete kernel varies faster than any series on this grid can.

    At half a spacing, even a white map's series has a correlation of 2 / pi. Waves alias on a grid
    coarser than half a wavelength.
    """
    known = checks.snapshot(source) if isinstance(source, Model) else None
    if known is None:
        return False
    halves = np.diag(np.where(np.greater(grid.shape, 1), grid.spacing, 0)) / 2
    if known._is_spectral and halves.max() > 0.25 * (1 + 1e-6):
        return True
    return bool(np.abs(checks.eagerly(known.correlation, halves)).min() < 1 / 3)


def rounding_slack() -> float:
    """The part of a measured covariance error that rounding alone explains."""
    return 4 * epsilon()


def check_torus(torus: tuple[int, ...]) -> None:
    """Refuse a torus that would not fit in memory."""
    advice = "use a smaller grid, or periodic=True"
    checks.within_limit("the embedding's points", math.prod(torus), MAX_EMBEDDING_POINTS, advice)


def choose_torus(
    source: Source, grid: Grid, tolerance: float, real: bool, clip: bool
) -> tuple[tuple[int, ...], bool]:
    """Grow the torus until the tolerance is met. Returns it, and whether to taper on it."""
    check_torus(grid.shape)
    torus = least_torus(source, grid, tolerance)
    check_torus(torus)
    is_kernel = isinstance(source, Model)
    if clip and is_kernel:
        return torus, False
    limit = min(MAX_EMBEDDING_POINTS, max(_ALWAYS_TRIED, _MAX_GROWTH * grid.size))
    for attempt in range(_MAX_ATTEMPTS):
        if attempt and math.prod(torus) * (1 if is_kernel else 2**grid.ndim) > limit:
            break
        for taper in (False, True)[: 1 + is_kernel]:
            error = float(checks.eagerly(embed, source, grid, torus, taper, False, real).error)
            if clip or not error > tolerance + rounding_slack():
                return torus, taper
        # Small steps find the least size when it is near; large ones save time when it is not.
        growth = (1.1 if error < 4 * tolerance else 1.5) if attempt < 5 else 4 ** (1 / grid.ndim)
        pairs = zip(torus, grid.shape, strict=True)
        torus = tuple(fast_length(math.ceil(growth * m)) if n > 1 else 1 for m, n in pairs)
    raise ValueError(
        f"no embedding tried, up to {min(limit, math.prod(torus)):,} points, brings the covariance "
        f"within tolerance={tolerance:g}. Pass clip=True to clip the negative eigenvalues and read "
        "the error from covariance_error(), raise the tolerance, or use DenseField for a small map"
    )
