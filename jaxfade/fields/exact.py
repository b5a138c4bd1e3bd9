"""Plane-wave fields that are right at every lag."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxfade.core import checks
from jaxfade.core.grid import Grid, position_list
from jaxfade.core.numerics import compiled
from jaxfade.core.pytree import is_concrete, static
from jaxfade.core.warn import warn
from jaxfade.core.wave_sum import MAX_TABLE_VALUES, product_evaluator
from jaxfade.fields.plane_wave import (
    Block,
    PlaneWaveField,
    WavePlan,
    check_plane_wave_arguments,
    pair_shaping,
)
from jaxfade.fields.region import Region, grid_spans, origin_of
from jaxfade.fields.turned import Axes, Turned, along_track
from jaxfade.models.factor import Factor, check_factor, resolution
from jaxfade.models.integrated import DEFAULT_MAX_CONCENTRATION, refine
from jaxfade.models.quadrature import SphereRule
from jaxfade.models.reading import opening
from jaxfade.models.sphere import Isotropic, PlaneWave


@opening
@compiled("nodes")
def _discretise(factor: Factor, nodes: SphereRule) -> list[Block]:
    return nodes.blocks(factor._waves(nodes.rule()))


@compiled("grid")
def _grid_plan(blocks: list[Block], grid: Grid) -> WavePlan:
    axes = [checks.on_device(axis) for axis in (*grid.axes(), np.zeros(1), np.zeros(1))][:3]
    return WavePlan(
        shapings=[pair_shaping(powers) for _, powers in blocks],
        evaluators=[product_evaluator(k, axes, None, grid.shape, grid.ndim < 3) for k, _ in blocks],
    )


def _is_discrete(factor: Any) -> bool:
    """Whether the factor is a few single waves, which are drawn rightly at any lag."""
    parts = getattr(factor, "components", None)
    return isinstance(factor, PlaneWave) if parts is None else all(map(_is_discrete, parts))


class ExactPlaneWaves(PlaneWaveField):
    """A field whose covariance is within `tolerance` of the factor's at every lag of the grid.

    h(r) = sum of sqrt(w_k f(u_k)) n_k exp(2 pi i u_k . r), over the nodes u_k and weights w_k of a
    positive quadrature on the sphere, with n white noise. It does not wrap around, satisfies the
    Helmholtz equation, and forms no N x N matrix.

    `sample_at` keeps the tolerance in the grid's bounding box, placed at `origin` and grown by
    `margin`. Outside it, concrete positions get a warning and traced ones give NaN. `covering`
    builds the field for given positions, such as a long track.

    Args:
        grid: A line, plane or volume, in wavelengths.
        factor: Any spectral factor.
        tolerance: From 1e-6 (1e-13 in float64) to 0.5. In float32, rounding adds up to about 1e-6
            for each wavelength of lag.
        margin: Extra room on each side for `sample_at`, in wavelengths: one number, or one each
            for x, y and z. Room along x alone is far cheaper than room all round.
        origin: Where the grid's first point lies, for `sample_at`. It is kept in float64.
        max_concentration: The narrowest cluster to resolve. By default 256, doubled as often as a
            concrete one needs. A traced concentration above it gives NaN. It sets the nodes, so a
            key gives another realisation when it changes.

    Examples:
        >>> grid = jf.Grid((16, 16), spacing=0.25)
        >>> error = jf.ExactPlaneWaves(grid).covariance(grid.lags()) - jf.Isotropic().correlation(
        ...     grid.lags()
        ... )
        >>> bool(abs(error).max() < 1e-4)
        True
    """

    tolerance: float = static()
    margin: float | tuple[float, ...] = static()
    # The directions of the rule's own axes, as columns, where they are not x, y and z.
    axes: Axes | None = static()

    def __init__(
        self,
        grid: Grid,
        factor: Factor = Isotropic(),
        *,
        tolerance: float = 1e-4,
        margin: float | Sequence[float] = 0.0,
        max_concentration: float | None = None,
        origin: Sequence[float] | None = None,
        _axes: Axes | None = None,
    ) -> None:
        check_plane_wave_arguments(grid, factor)
        room = tuple(
            checks.setting("margin", m, minimum=0) for m in checks.per_axis("margin", margin, 3)
        )
        super().__init__(
            grid=grid,
            factor=factor,
            tolerance=checks.tolerance(tolerance),
            margin=room if len(set(room)) > 1 else room[0],
            max_concentration=resolution(factor, max_concentration, DEFAULT_MAX_CONCENTRATION),
            origin=origin_of(origin, range(1, 4)),
            axes=_axes,
        )
        self._check_size()
        if max_concentration is None:
            chosen, error = refine(
                self._turned, self.max_concentration, *self._reach, self.tolerance
            )
            vars(self)["max_concentration"] = chosen
            self._check_size()
            if error > self.tolerance:
                warn(
                    f"the factor's steps or kinks hold the covariance to about {error:.0e}, not "
                    f"tolerance={tolerance:g}; smooth the factor or raise the tolerance"
                )
        self._prepare()

    @classmethod
    def covering(
        cls,
        positions: Float[ArrayLike, "*shape d"],
        factor: Factor = Isotropic(),
        *,
        margin: float = 0.0,
        **options: Any,
    ) -> Self:
        """The field whose `sample_at` is right at and between these positions, in any calls.

        Its box is turned to lie along them, so a straight track in any direction costs about 7
        random numbers a wavelength under isotropic scattering, up to 2,048 wavelengths. Its grid
        is the one point in the middle.

        Args:
            positions: Concrete, in wavelengths. A track's two ends are enough.
            factor: Any spectral factor.
            margin: Extra room all round, such as the radius of a moving array.
            **options: `tolerance` and `max_concentration`, as for the class.

        Examples:
            >>> field = jf.ExactPlaneWaves.covering([[0.0, 0.0], [300.0, 400.0]])
            >>> field.sample_at(jax.random.key(0), [30.0, 40.0], (5,)).shape
            (5,)
        """
        if not is_concrete(positions):
            raise TypeError(
                "positions must be concrete, as they set sizes; or use margin and origin"
            )
        check_factor("factor", factor)
        given = position_list(positions, 3)
        points = checks.padded(given, 3)
        axes = along_track(points) if factor._covers_sphere else None
        frame = np.eye(3) if axes is None else np.array(axes)
        offsets = (points - points[0]) @ frame
        low, high = offsets.min(axis=0), offsets.max(axis=0)
        return cls(
            Grid(1, 1.0),
            factor,
            margin=(high - low) / 2 + checks.setting("margin", margin, minimum=0),
            origin=points[0] + frame @ (low + high) / 2,
            _axes=axes,
            **options,
        )

    @property
    def _turned(self) -> Factor:
        return self.factor if self.axes is None else Turned(factor=self.factor, axes=self.axes)

    @property
    def _region(self) -> Region:
        room = np.broadcast_to(self.margin, 3)
        cure = "use a larger margin or ExactPlaneWaves.covering(positions)"
        return Region(tuple(-room), tuple(room + grid_spans(self.grid)), cure, rounded=True)

    @property
    def _reach(self) -> tuple[float, float]:
        """The longest lag that is covered, and the longest across the x axis."""
        box = np.add(grid_spans(self.grid), 2 * np.array(self.margin))
        return math.hypot(*box), math.hypot(*box[1:])

    @property
    def _nodes(self) -> SphereRule:
        return SphereRule.sized_for(
            *self._reach, self.max_concentration, self.tolerance, self.factor._covers_sphere
        )

    def _check_size(self) -> None:
        try:
            nodes = self._nodes
        except ValueError as error:
            if not np.any(self.margin):
                raise
            cure = "For a long track, use ExactPlaneWaves.covering(positions) or margin=(x, 0, 0)"
            raise ValueError(f"{error}. {cure}") from None
        rows = max(nodes.rows, 2 * nodes.ring_order)
        nx, ny, nz = (*self.grid.shape, 1, 1)[:3]
        checks.within_limit(
            "the phases in the synthesis tables",
            max(nodes.rows * nodes.columns * max(ny, nz), rows * max(nx, ny * nz)),
            2 * MAX_TABLE_VALUES,
            "put the longest axis along x, or use PlaneWaveSeries with padding",
        )

    def _make_blocks(self) -> list[Block]:
        return _discretise(self._turned, self._nodes)

    def _make_plan(self) -> WavePlan:
        return _grid_plan(self._blocks(), self.grid)

    def _in_frame(self, name: str, points: checks.Numbers) -> checks.Numbers:
        if self.axes is None:
            return points
        turned = checks.padded(points, 3) @ np.array(self.axes)
        # Without their rounding errors, the points of a track lie on an axis, which is faster.
        return turned.round(12) * (abs(turned) > 1e-8) if isinstance(turned, np.ndarray) else turned

    def _admits(self, points: checks.Numbers) -> Any:
        if _is_discrete(self.factor):
            return True
        if self.factor._is_horizontal:
            # Height changes nothing, so the points count as lying in the middle of the box.
            points = points * np.array([1, 1, 0]) + np.array([0, 0, grid_spans(self.grid)[2] / 2])
        return self._region.admits(points, self)
