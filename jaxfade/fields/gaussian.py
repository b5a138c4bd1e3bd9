"""Stationary Gaussian fields in any dimension."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, PyTree

from jaxfade.core import checks
from jaxfade.core.grid import Grid, check_grid
from jaxfade.core.model import check_model
from jaxfade.core.numerics import (
    epsilon,
    guarded,
    nan_unless,
    standard_numerics,
)
from jaxfade.core.pytree import static
from jaxfade.core.warn import warn
from jaxfade.fields import embedding as circulant
from jaxfade.fields.continuous import ContinuousField
from jaxfade.fields.dense import draws_real
from jaxfade.fields.fourier_sum import GridSynthesis, Synthesis, synthesis_at
from jaxfade.fields.region import Origin, Region, offsets_from, origin_of, query_spacing
from jaxfade.fields.spectrum import SpectrumPlan, spectrum_covariance, spectrum_plan
from jaxfade.models.custom import custom_parameters
from jaxfade.models.reading import Reading

# How far rounding may move a position, in grid spacings.
_PRECISION = 0.01


class GaussianField(ContinuousField):
    """A stationary Gaussian field with covariance variance x c(r), by circulant embedding.

    The grid is a corner of a torus on which the field is an inverse FFT of independent
    coefficients. With a concrete kernel, the torus is the smallest FFT-friendly one found that
    meets `tolerance` at every lag of the grid. With a traced kernel it is `embedding`, by default
    twice the grid along each axis, and the result is NaN if that misses the tolerance.

    Between grid points, `sample_at` sums the map's own Fourier series. Unless the map is periodic,
    positions outside it get a warning, or give NaN if they are traced.

    Args:
        grid: Any number of axes, in the unit of the kernel's length.
        kernel: Any model.
        variance: The power of the field, above 0.
        periodic: Make the grid itself the torus, so that lags go the shorter way round.
        real: Whether to draw real values. By default, whenever the correlation is real.
        tolerance: The largest error in c allowed, from 1e-6 (1e-13 in float64) to 0.5.
        clip: Do not grow the torus to remove negative eigenvalues, but set them to zero whatever
            the error, which `covariance_error` reports.
        embedding: The torus's shape, with up to 2^27 points. A key gives another map when it
            changes, so fix it to compare kernels on the same random numbers.
        origin: Where the grid's first point lies, for `sample_at`. It is kept in float64.

    Examples:
        >>> field = jf.GaussianField(jf.Grid((100, 60), spacing=2.5), jf.Exponential(10.0))
        >>> field.sample(jax.random.key(0), (2,)).shape, field.embedding
        ((2, 100, 60), (144, 100))
    """

    grid: Grid = static()
    kernel: Any
    variance: Float[Array, ""] | None
    periodic: bool = static()
    real: bool = static()
    tolerance: float = static()
    clip: bool = static()
    embedding: tuple[int, ...] = static()
    origin: Origin = static()
    # None leaves the choice to set-up, which tapers only if the tolerance needs it.
    tapered: bool | None = static()

    def __init__(
        self,
        grid: Grid,
        kernel: Any,
        *,
        variance: ArrayLike | None = 1.0,
        periodic: bool = False,
        real: bool | None = None,
        tolerance: float = 1e-4,
        clip: bool = False,
        embedding: int | Sequence[int] | None = None,
        origin: Sequence[float] | None = None,
    ) -> None:
        check_grid(grid)
        from_spectrum = isinstance(kernel, circulant.PowerSpectrum)
        if not from_spectrum:
            check_model("kernel", kernel)
            real = draws_real(kernel, grid.ndim, real)
            if kernel._is_spectral:
                query_spacing(max(grid.spacing))
        if variance is not None or not from_spectrum:
            variance = checks.parameter("variance", variance, above=0)
        super().__init__(
            grid=grid,
            kernel=kernel,
            variance=variance,
            periodic=checks.flag("periodic", periodic),
            real=checks.flag("real", real),
            tolerance=checks.tolerance(tolerance),
            clip=checks.flag("clip", clip),
            origin=origin_of(origin, range(grid.ndim, grid.ndim + 1)),
        )
        torus, tapered = self._choose_torus(embedding)
        circulant.check_torus(torus)
        vars(self).update(embedding=torus, tapered=tapered)
        self._check_error()
        self._prepare()

    @classmethod
    def from_spectrum(
        cls,
        grid: Grid,
        spectrum: Callable[[PyTree, Float[Array, "*shape d"]], Float[Array, "*shape"]],
        params: PyTree = None,
        *,
        variance: ArrayLike | None = None,
        real: bool = True,
        **options: Any,
    ) -> Self:
        """The field with covariance C(r) = integral of S(f) exp(2 pi i f . r) over the grid's band.

        Unless it is periodic, its error is measured against a torus twice as large.

        Args:
            grid: Any number of axes.
            spectrum: `spectrum(params, f)` gives S at frequencies (..., d) in cycles a unit of
                length. It must be finite and non-negative, and even for a real field.
            params: A pytree of arrays.
            variance: Rescales the field to this power. By default it keeps the integral of S.
            real: Whether to draw real values.
            **options: `periodic`, `tolerance`, `clip`, `embedding` and `origin`, as for the class.

        Examples:
            >>> def flat(params, frequencies):
            ...     return jnp.full(frequencies.shape[:-1], 3.0)
            >>> white = jf.GaussianField.from_spectrum(jf.Grid(16, 0.5), flat, periodic=True)
            >>> print(f"{white.covariance([0.0]):.3f}")
            6.000
        """
        arrays = custom_parameters(spectrum, params, "frequencies")
        check_grid(grid)
        reading = Reading(spectrum, arrays, [grid.ndim])
        source = circulant.PowerSpectrum(function=spectrum, params=arrays, reading=reading)
        return cls(grid, source, variance=variance, real=real, **options)

    def _choose_torus(self, embedding: Any) -> tuple[tuple[int, ...], bool | None]:
        grid, known = self.grid, checks.snapshot(self.kernel)
        tapered = False if self.clip or self.periodic else None
        if embedding is not None:
            torus = checks.sizes("embedding", checks.per_axis("embedding", embedding, grid.ndim))
            if np.less(torus, grid.shape).any() or (self.periodic and torus != grid.shape):
                relation = "equal" if self.periodic else "be at least"
                raise ValueError(f"embedding must {relation} the grid's {grid.shape}; got {torus}")
            return torus, tapered
        if self.periodic:
            return grid.shape, False
        if known is None:
            return circulant.doubled(grid), tapered
        return circulant.choose_torus(known, grid, self.tolerance, self.real, self.clip)

    def _check_error(self) -> None:
        error = (
            None if checks.snapshot(self.kernel) is None else checks.peek(self._embedded().error)
        )
        if error is not None and np.isnan(error):
            raise ValueError(
                "the kernel must be finite; a spectrum must also be non-negative, finite at "
                "frequency 0, and even unless real=False"
            )
        if error is not None and not self._accepts(error):
            remedy = "a larger grid" if self.periodic else "a larger embedding"
            raise ValueError(
                f"on a torus of {self.embedding} the covariance is off by {error:.2g}, above "
                f"tolerance={self.tolerance:g}. Use {remedy}, or pass clip=True to accept that"
            )

    def _accepts(self, error: Any) -> Any:
        # Twice the search's slack keeps a field valid when `jit` repeats its set-up.
        return error <= (math.inf if self.clip else self.tolerance + 2 * circulant.rounding_slack())

    def _embedded(self) -> circulant.Embedded:
        def embed(taper: Any) -> circulant.Embedded:
            options = self.embedding, taper, self.periodic, self.real
            return circulant.embed(self.kernel, self.grid, *options)

        def choose_and_embed() -> circulant.Embedded:
            return embed(
                ~self._accepts(embed(False).error) if self.tapered is None else self.tapered
            )

        return self._cached("embedded", choose_and_embed)

    def _powers(self) -> tuple[Float[Array, "*torus"], Float[Array, ""]]:
        raw, powers, error = self._embedded()
        variance = jnp.sum(raw) if self.variance is None else self.variance
        return powers, nan_unless(self._accepts(error), variance)

    def covariance_error(self) -> Float[Array, ""]:
        """The largest error in the correlation at any lag of the grid, clipping included."""
        return self._embedded().error

    @standard_numerics
    def spectrum(self) -> Float[Array, "*embedding"]:
        """The power of each FFT bin of the torus before clipping, summing to the variance.

        These are the embedding's eigenvalues over its size, so some may be negative.
        """
        raw = self._embedded().raw
        return raw if self.variance is None else raw * (self.variance / jnp.sum(raw))

    @standard_numerics
    def covariance(self, lags: Float[ArrayLike, "*shape d"]) -> Inexact[Array, "*shape"]:
        """The covariance of what is really drawn, at any lags, between grid points too."""
        return spectrum_covariance(*self._powers(), self._synthesis_at(self._points("lags", lags)))

    def _points(self, name: str, value: Any) -> checks.Numbers:
        points = checks.points(name, value)
        if points.shape[-1] != self.grid.ndim:
            raise ValueError(
                f"{name} must have {self.grid.ndim} coordinates, like the grid; "
                f"got shape {points.shape}"
            )
        return points

    def _synthesis_at(self, points: checks.Numbers) -> Synthesis:
        return synthesis_at(self.grid, self.embedding, self.real, points)

    def _locate(self, positions: Any) -> checks.Numbers:
        points, spacing = self._points("positions", positions), np.array(self.grid.spacing)
        offsets = offsets_from(self.origin, positions, points, _PRECISION * spacing)
        self._query_detail(offsets)
        if not self.periodic:
            cure = "the map repeats, so use a larger grid"
            region = Region(tuple(-spacing / 2), self.grid.aperture, cure)
            offsets = guarded(region.admits(offsets, self), offsets)
        if isinstance(offsets, np.ndarray):
            # A whole number of turns round the torus changes nothing but what rounding loses.
            far = abs(offsets) * epsilon() > 1e-4 * spacing
            return np.where(far, offsets % (spacing * self.embedding), offsets)
        return offsets

    def _query_detail(self, offsets: checks.Numbers) -> None:
        """Warn of reading between grid points that are too far apart to show the kernel."""
        known = checks.peek(offsets)
        steps = None if known is None else known / self.grid.spacing
        if steps is not None and not np.any(abs(steps - steps.round()) > _PRECISION):
            return
        if self._cached("coarse", lambda: circulant.is_coarse(self.kernel, self.grid)):
            warn(
                f"the correlation dies out or turns within a spacing of {max(self.grid.spacing):g},"
                " so positions between grid points are wrongly correlated; use a finer grid, or "
                "DenseField on the positions, and check that grid and kernel share a unit"
            )

    def _plan_on(self, points: checks.Numbers) -> SpectrumPlan:
        return spectrum_plan(*self._powers(), self._synthesis_at(points))

    def _make_plan(self) -> SpectrumPlan:
        synthesis = GridSynthesis(torus=self.embedding, real=self.real, shape=self.grid.shape)
        return spectrum_plan(*self._powers(), synthesis)
