"""The Fourier plane-wave series of Pizzo, Marzetta and Sanguinetti."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxfade.core import checks
from jaxfade.core.grid import MAX_GRID_POINTS, Grid
from jaxfade.core.numerics import compiled, guarded, nan_unless, phasor
from jaxfade.core.plan import LinearPlan
from jaxfade.core.pytree import is_concrete, static
from jaxfade.core.stream import Stream
from jaxfade.core.warn import warn
from jaxfade.core.wave_sum import Wavenumbers, migrate
from jaxfade.fields import lattice, lattice_cells
from jaxfade.fields.plane_wave import (
    Block,
    PairShaping,
    PlaneWaveField,
    WavePlan,
    check_plane_wave_arguments,
    pair_shaping,
)
from jaxfade.fields.region import Region, grid_spans, origin_of
from jaxfade.fields.series_error import covariance_error
from jaxfade.fields.series_transform import synthesise
from jaxfade.models.factor import Factor, resolution
from jaxfade.models.sphere import Isotropic

# An error of this size moves a link's capacity by about 2%.
DEFAULT_TOLERANCE = 0.02
# With nothing said of the lags that matter, only a series that is wrong even locally speaks up.
_LOCAL_TOLERANCE = 0.2


class SeriesPlan(LinearPlan):
    """Shapes white noise, migrates it to each z and transforms it to the grid."""

    grid: Grid = static()
    periods: tuple[int, ...] = static()
    shaping: PairShaping
    migration: Complex[Array, "nz cells_x cells_y"] | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid.shape

    @property
    def inputs(self) -> int:
        return self.shaping.total.size * (1 if self.migration is None else 2)

    @property
    def work(self) -> int:
        layer = max(self.shaping.total.size, math.prod(self.periods))
        return layer * math.prod(self.grid.shape[2:])

    def colour(self, white: Complex[Array, "batch inputs"]) -> Complex[Array, "batch *shape"]:
        cells = self.shaping.total.size
        second = None if self.migration is None else white[:, cells:]
        total, difference = self.shaping(white[:, :cells], second)
        if self.migration is None or difference is None:
            return self._flat(total)
        layers = migrate(total[:, None], difference[:, None], self.migration)
        return jnp.moveaxis(synthesise(layers, self.periods, self.shape[:2]), 1, -1)

    def draw(self, stream: Stream) -> Complex[Array, "batch *shape"]:
        if self.migration is not None:
            return super().draw(stream)
        # Inside the generator, the shaping costs nothing.
        return self._flat(stream.normal(self.inputs, self.shaping.total.ravel()))

    def _flat(self, coefficients: Complex[Array, "batch ..."]) -> Complex[Array, "batch *shape"]:
        cells = self.shaping.total.shape[: self.grid.ndim]
        return synthesise(coefficients.reshape(-1, *cells), self.periods, self.shape)


@compiled("grid", "periods")
def _series_plan(block: Block, grid: Grid, periods: tuple[int, ...]) -> SeriesPlan:
    waves, powers = block
    migration = None
    if grid.ndim == 3:
        migration = phasor(jnp.asarray(grid.axes()[2])[:, None, None] * waves.z)
    return SeriesPlan(grid=grid, periods=periods, shaping=pair_shaping(powers), migration=migration)


class PlaneWaveSeries(PlaneWaveField):
    """The Fourier plane-wave series: the fastest field, and one that wraps around.

    h(x, y, z) = sum over cells (l, m) of (A_lm exp(i g z) + B_lm exp(-i g z))
    exp(2 pi i ((l + 1/2) x / Lx + (m + 1/2) y / Ly)), where A and B are independent with the
    variances of `lattice_variances`, g = 2 pi u_z, and L = padding x shape x spacing.

    **Opposite edges are neighbours.** The field repeats, with its sign flipped, after L. On an
    isotropic plane of 16 wavelengths at spacing 0.25, the correlation is within 0.012 for lags up
    to a quarter of the aperture, but off by 0.63 from edge to edge. `padding=2` brings every lag
    within 0.013, for four times the random numbers. `fading` is right at every lag.

    The series measures its own error, and warns where that matters; a traced factor gives NaN. In
    a link it must be within `tolerance` at every lag. Alone, it must be so up to `max_lag`; given
    neither keyword, it must be within 0.2 up to a quarter of the aperture. `sample_at` covers the
    aperture or half the period, whichever is more, and half the period above and below.

    Cells that the rim cuts take their mean u_z, so they only approximate the Helmholtz equation.
    A `PlaneWave` moves to the centre of its cell. The series of a line is defined on the x axis
    alone.

    Args:
        grid: A line, plane or volume, in wavelengths. Any spacing works.
        factor: Any spectral factor.
        padding: The period in apertures, at least 1: one number, or one each for x and y.
            padding x shape must be whole.
        max_concentration: As for `lattice_variances`. It does not change the random numbers.
        max_lag: The longest lag that matters, in wavelengths. With a `tolerance`, all by default.
        tolerance: The covariance error accepted at those lags. By default 0.02.
        periodic: Says that the repeating model itself is wanted, so nothing is checked.
        origin: Where the grid's first point lies, for `sample_at`.

    Examples:
        >>> field = jf.PlaneWaveSeries(jf.Grid((64, 64), spacing=0.25))
        >>> h = field.sample(jax.random.key(0), (10,))
        >>> h.shape, h.dtype.name
        ((10, 64, 64), 'complex64')
    """

    padding: tuple[float, ...] = static()
    max_lag: float | None = static()
    tolerance: float | None = static()
    periodic: bool = static()
    # A field that has warned keeps its numbers when it is later passed through `jit`.
    warned: bool = static()

    def __init__(
        self,
        grid: Grid,
        factor: Factor = Isotropic(),
        *,
        padding: float | Sequence[float] = 1,
        max_concentration: float | None = None,
        max_lag: float | None = None,
        tolerance: float | None = None,
        periodic: bool = False,
        origin: Sequence[float] | None = None,
    ) -> None:
        check_plane_wave_arguments(grid, factor)
        if checks.flag("periodic", periodic) and (max_lag is not None or tolerance is not None):
            raise ValueError("periodic=True accepts any error, so leave out max_lag and tolerance")
        multiples = checks.per_axis("padding", padding, min(grid.ndim, 2))
        super().__init__(
            grid=grid,
            factor=factor,
            padding=tuple(checks.setting("padding", value, minimum=1) for value in multiples),
            max_concentration=resolution(
                factor, max_concentration, lattice.DEFAULT_MAX_CONCENTRATION
            ),
            max_lag=None if max_lag is None else checks.setting("max_lag", max_lag, minimum=0),
            tolerance=None if tolerance is None else checks.tolerance(tolerance),
            periodic=bool(periodic),
            origin=origin_of(origin, range(1, 4)),
            warned=False,
        )
        if not np.allclose(self._periods, np.multiply(self.padding, grid.shape[:2]), rtol=1e-9):
            raise ValueError(f"padding x shape must be whole; got {padding} x {grid.shape[:2]}")
        lattice.check_aperture(self.period)
        cells = math.prod(2 * lattice_cells.half_count(length) for length in self.period)
        checks.within_limit(
            "the padded grid's points",
            max(math.prod(self._periods), cells) * math.prod(grid.shape[2:]),
            MAX_GRID_POINTS,
            "use less padding or a smaller grid",
        )
        self._prepare()

    @property
    def _periods(self) -> tuple[int, ...]:
        return tuple(round(p * n) for p, n in zip(self.padding, self.grid.shape, strict=False))

    @property
    def period(self) -> tuple[float, ...]:
        """(Lx, Ly) in wavelengths, or (Lx,) for a line."""
        return tuple(n * d for n, d in zip(self._periods, self.grid.spacing, strict=False))

    def _make_blocks(self) -> list[Block]:
        powers = lattice.cell_powers(self.period, self.factor, self.max_concentration)
        # Harmonics run downwards, so that a forward FFT sums them; an inverse one adds a pass.
        powers = jnp.flip(powers, range(1, powers.ndim))
        centres = [
            (n / 2 - 0.5 - np.arange(n)) / length
            for n, length in zip(powers.shape[1:], self.period, strict=True)
        ]
        if self.grid.ndim == 1:
            powers, centres = powers[..., None], [*centres, np.zeros(1)]
        y = np.broadcast_to(centres[1], powers.shape[1:])
        z = np.zeros_like(y)
        if self.grid.ndim > 1 and not self.factor._is_horizontal:
            plane = (self.period[0], self.period[1])
            z = lattice_cells.mirrored(lattice_cells.vertical_wavenumbers(plane))
        waves = jax.tree.map(checks.on_device, Wavenumbers(x=centres[0], y=y, z=z, mirrored=False))
        return [(waves, powers)]

    def _make_plan(self) -> SeriesPlan:
        return guarded(self._trusted(), _series_plan(self._blocks()[0], self.grid, self._periods))

    def _plan_on(self, points: checks.Numbers) -> WavePlan:
        return guarded(self._trusted(), super()._plan_on(points))

    def _error(
        self, limits: Any = math.inf, max_lag: float = math.inf, thorough: bool = False
    ) -> Any:
        """As `covariance_error`; concrete whenever the factor is, even inside `jit`."""

        def measure(field: PlaneWaveSeries) -> Any:
            block, reaches = field._blocks()[0], np.broadcast_to(limits, self.grid.ndim)
            return covariance_error(
                block, field.factor, self.grid, self.period, reaches, max_lag, thorough
            )

        def compute() -> Any:
            known = checks.snapshot(self.factor)
            if known is None or is_concrete(self._blocks()):
                return measure(self)
            with jax.ensure_compile_time_eval():
                return measure(self._replace(factor=known))

        return self._cached(f"error_{limits}_{max_lag}_{thorough}", compute)

    def _held_to(self, tolerance: float) -> Self:
        """An unchecked series with its set-up, once it is known to meet this tolerance."""
        checked = copy.copy(self)
        vars(checked).update(periodic=False, tolerance=tolerance)
        return checked

    def _trusted(self, in_link: bool = False) -> Any:
        """Warn if the error matters. For a traced factor, say whether it does not."""
        if self.periodic or self.warned:
            return True
        allowed, thorough = self.tolerance or DEFAULT_TOLERANCE, self.tolerance is not None
        if in_link or (thorough and self.max_lag is None):
            error, where = self._error(thorough=thorough), "between some of its points"
        elif self.max_lag is not None:
            error = self._error(max_lag=self.max_lag, thorough=thorough)
            where = f"within max_lag={self.max_lag:g}"
        else:
            error = self._error(tuple(length / 4 for length in self.grid.aperture))
            allowed, where = _LOCAL_TOLERANCE, "even within a quarter of its aperture"
        if not is_concrete(error):
            # The slack keeps a field valid when `jit` repeats its set-up.
            return error <= allowed * 1.01
        if error > allowed:
            vars(self)["warned"] = True
            warn(
                f"this PlaneWaveSeries' correlation is off by {error:.2g} {where}, above the "
                f"{allowed:g} allowed{' in a link' if in_link else ''}. Use jaxfade.fading(grid, "
                "factor), which is right at every lag, or more padding. If the repeating model "
                "itself is wanted, pass periodic=True"
            )
        return True

    def _admits(self, points: checks.Numbers) -> Any:
        if self.periodic:
            return True
        low, high = [0.0, 0.0, -min(self.period) / 2], list(grid_spans(self.grid))
        high[2] -= low[2]
        for axis, length in enumerate(self.period):
            room = max(length / 2 - high[axis], self.grid.spacing[axis]) / 2
            low[axis], high[axis] = -room, max(high[axis] + room, self.grid.aperture[axis])
        if self.factor._is_horizontal:
            points = points * np.array([1.0, 1.0, 0.0])
        cure = "use ExactPlaneWaves.covering(positions), or periodic=True if it may repeat"
        return Region(tuple(low), tuple(high), cure).admits(points, self)

    def _in_frame(self, name: str, points: checks.Numbers) -> checks.Numbers:
        if self.grid.ndim > 1 or points.shape[-1] == 1:
            return points
        known = checks.peek(points)
        if known is not None and known[..., 1:].any():
            raise ValueError(
                f"{name} must lie on the x axis for the series of a line; "
                "use a planar grid or ExactPlaneWaves to leave it"
            )
        if isinstance(points, np.ndarray):
            return points[..., :1]
        return nan_unless(jnp.all(points[..., 1:] == 0, axis=-1, keepdims=True), points[..., :1])
