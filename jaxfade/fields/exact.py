"""Plane-wave fields that are right at every lag."""

import math

import numpy as np

from jaxfade.core import checks
from jaxfade.core.grid import Grid
from jaxfade.core.numerics import compiled
from jaxfade.core.pytree import static
from jaxfade.core.warn import warn
from jaxfade.core.wave_sum import MAX_TABLE_VALUES, product_evaluator
from jaxfade.fields.plane_wave import (
    Block,
    PlaneWaveField,
    WavePlan,
    check_plane_wave_arguments,
    pair_shaping,
)
from jaxfade.models.factor import Factor, resolution
from jaxfade.models.integrated import DEFAULT_MAX_CONCENTRATION, refine
from jaxfade.models.quadrature import SphereRule
from jaxfade.models.sphere import Isotropic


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


class ExactPlaneWaves(PlaneWaveField):
    """A field whose covariance is within `tolerance` of the factor's at every lag of the grid.

    h(r) = sum of sqrt(w_k f(u_k)) n_k exp(2 pi i u_k . r), over the nodes u_k and weights w_k of a
    positive quadrature on the sphere, with n white noise. It does not wrap around, satisfies the
    Helmholtz equation, and forms no N x N matrix.

    `sample_at` keeps the tolerance among any points that fit in the grid's bounding box grown by
    `margin` on all six sides, wherever that box is moved and however it is turned about the x
    axis. Concrete positions that spread further get a warning; traced ones cannot be checked.

    Args:
        grid: A line, plane or volume, in wavelengths.
        factor: Any spectral factor.
        tolerance: From 1e-6 (1e-13 in float64) to 0.5. In float32, rounding adds up to about 1e-6
            for each wavelength of lag.
        margin: Extra room for `sample_at`, in wavelengths.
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
    margin: float = static()

    def __init__(
        self,
        grid: Grid,
        factor: Factor = Isotropic(),
        *,
        tolerance: float = 1e-4,
        margin: float = 0.0,
        max_concentration: float | None = None,
    ) -> None:
        check_plane_wave_arguments(grid, factor)
        super().__init__(
            grid=grid,
            factor=factor,
            tolerance=checks.tolerance(tolerance),
            margin=checks.setting("margin", margin, minimum=0),
            max_concentration=resolution(factor, max_concentration, DEFAULT_MAX_CONCENTRATION),
        )
        self._check_size()
        if max_concentration is None:
            chosen, error = refine(factor, self.max_concentration, *self._reach, self.tolerance)
            vars(self)["max_concentration"] = chosen
            self._check_size()
            if error > self.tolerance:
                warn(
                    f"the factor's steps or kinks hold the covariance to about {error:.0e}, not "
                    f"tolerance={tolerance:g}; smooth the factor or raise the tolerance"
                )
        self._prepare()

    @property
    def _reach(self) -> tuple[float, float]:
        """The longest lag that is covered, and the longest across the x axis."""
        spans = [(n - 1) * d for n, d in zip(self.grid.shape, self.grid.spacing, strict=True)]
        box = [span + 2 * self.margin for span in (*spans, 0.0, 0.0)[:3]]
        return math.hypot(*box), math.hypot(*box[1:])

    @property
    def _nodes(self) -> SphereRule:
        return SphereRule.sized_for(
            *self._reach, self.max_concentration, self.tolerance, self.factor._covers_sphere
        )

    def _check_size(self) -> None:
        nodes = self._nodes
        rows = max(nodes.rows, 2 * nodes.ring_order)
        nx, ny, nz = (*self.grid.shape, 1, 1)[:3]
        checks.within_limit(
            "the phases in the synthesis tables",
            max(nodes.rows * nodes.columns * max(ny, nz), rows * max(nx, ny * nz)),
            2 * MAX_TABLE_VALUES,
            "put the longest axis along x, or use PlaneWaveSeries with padding",
        )

    def _make_blocks(self) -> list[Block]:
        return _discretise(self.factor, self._nodes)

    def _make_plan(self) -> WavePlan:
        return _grid_plan(self._blocks(), self.grid)

    def _admit(self, name: str, points: checks.Numbers) -> checks.Numbers:
        known = checks.peek(points)
        if name == "positions" and known is not None and known.size:
            spans = np.ptp(known.reshape(-1, known.shape[-1]), axis=0)
            needed = math.hypot(*spans), math.hypot(*spans[1:])
            # The rule's slack covers a small step outside, such as a finite difference.
            if any(n > covered + 0.05 for n, covered in zip(needed, self._reach, strict=True)):
                warn(
                    f"positions spread over {spans.round(3).tolist()} wavelengths, beyond the "
                    "region where the tolerance holds; build the field with a larger margin"
                )
        return points
