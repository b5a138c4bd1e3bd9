"""What the two plane-wave fields share: independent pairs of waves, summed at any points."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxfade.core import checks
from jaxfade.core.grid import Grid, check_grid
from jaxfade.core.numerics import (
    compiled,
    epsilon,
    guarded,
    negligible,
    safe_sqrt,
    scaled,
    standard_numerics,
)
from jaxfade.core.plan import LinearPlan
from jaxfade.core.pytree import Pytree, static
from jaxfade.core.rounding import WAVE_PRECISION
from jaxfade.core.warn import warn
from jaxfade.core.wave_sum import Evaluator, Wavenumbers, covariance_of, evaluator_at
from jaxfade.fields.continuous import ContinuousField
from jaxfade.fields.region import Origin, offsets_from, query_spacing
from jaxfade.models.factor import Factor, check_factor

Block = tuple[Wavenumbers, Float[Array, "2 rows columns"]]


class PairShaping(Pytree):
    """Turns white noise into the sum and the difference of each pair's two coefficients.

    The sum takes the first number alone, so a plane draws half as many as a volume, and is that
    volume's slice at z = 0.
    """

    total: Float[Array, "rows columns"]
    shared: Float[Array, "rows columns"]
    own: Float[Array, "rows columns"]

    def __call__(self, first: Array, second: Array | None) -> tuple[Array, Array | None]:
        """Flat noise (batch, pairs) to coefficients (batch, rows, columns)."""
        shape = (first.shape[0], *self.total.shape)
        total = scaled(first, self.total.ravel()).reshape(shape)
        if second is None:
            return total, None
        difference = scaled(first, self.shared.ravel()) + scaled(second, self.own.ravel())
        return total, difference.reshape(shape)


@compiled()
def pair_shaping(powers: Float[Array, "2 rows columns"]) -> PairShaping:
    """The Cholesky factor of the covariance of (a + b, a - b)."""
    up, down = powers
    total = safe_sqrt(up + down)
    divisor = jnp.where(up + down <= negligible(), 1.0, total)
    own = 2 * safe_sqrt(up) * safe_sqrt(down) / divisor
    return PairShaping(total=total, shared=(up - down) / divisor, own=own)


class WavePlan(LinearPlan):
    """Sums blocks of waves. The noise holds every block's sums, then every block's differences."""

    shapings: list[PairShaping]
    evaluators: list[Evaluator]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.evaluators[0].shape

    @property
    def _pairs(self) -> int:
        return sum(shaping.total.size for shaping in self.shapings)

    @property
    def inputs(self) -> int:
        return self._pairs * (1 if self.evaluators[0].flat else 2)

    @property
    def work(self) -> int:
        return sum(evaluate.work() for evaluate in self.evaluators)

    @property
    def least_chunk(self) -> int:
        return self.evaluators[0].least_batch

    def colour(self, white: Complex[Array, "batch inputs"]) -> Complex[Array, "batch *shape"]:
        values: Any = 0
        first = 0
        for shaping, evaluate in zip(self.shapings, self.evaluators, strict=True):
            pairs = slice(first, first + shaping.total.size)
            second = None if evaluate.flat else white[:, self._pairs :][:, pairs]
            values += evaluate(*shaping(white[:, pairs], second))
            first = pairs.stop
        return values


class PlaneWaveField(ContinuousField):
    """A spectral factor on a grid, drawn as a finite sum of plane waves."""

    grid: Grid = static()
    factor: Factor
    max_concentration: float = static()
    origin: Origin = static()

    @standard_numerics
    def covariance(self, lags: Float[ArrayLike, "*shape d"]) -> Complex[Array, "*shape"]:
        """E[h(p + r) conj(h(p))] of what is really drawn, at lags r in wavelengths.

        Its distance from `factor.correlation(lags)` is the method's error.

        Examples:
            >>> field = jf.PlaneWaveSeries(jf.Grid((8, 8), 0.25))
            >>> print(f"{field.covariance([0.0, 0.0]).real:.4f}")
            1.0000
        """
        points = self._in_frame("lags", checks.points("lags", lags, 3))
        parts = [covariance_of(evaluator_at(k, points), powers) for k, powers in self._blocks()]
        return sum(parts[1:], parts[0])

    def _locate(self, positions: Any) -> checks.Numbers:
        points = checks.points("positions", positions, 3)
        offsets = offsets_from(self.origin, positions, points, WAVE_PRECISION)
        if isinstance(offsets, np.ndarray) and np.any(
            abs(offsets) * epsilon() / 2 > WAVE_PRECISION
        ):
            warn(
                "positions are so far from the field's origin that float32 blurs their phases; "
                "say where they lie with origin=, or subtract their mean"
            )
        in_frame = checks.padded(self._in_frame("positions", offsets), 3)
        return guarded(self._admits(in_frame), offsets)

    def _plan_on(self, points: checks.Numbers) -> WavePlan:
        blocks, points = self._blocks(), self._in_frame("positions", points)
        return WavePlan(
            shapings=[pair_shaping(powers) for _, powers in blocks],
            evaluators=[evaluator_at(waves, points) for waves, _ in blocks],
        )

    def _blocks(self) -> list[Block]:
        return self._cached("blocks", self._make_blocks)

    def _make_blocks(self) -> list[Block]:
        raise NotImplementedError

    def _in_frame(self, name: str, points: checks.Numbers) -> checks.Numbers:
        """Offsets or lags along the axes of the waves."""
        raise NotImplementedError

    def _admits(self, points: checks.Numbers) -> Any:
        """`Region.admits`, for points (..., 3) along those axes."""
        raise NotImplementedError


def check_plane_wave_arguments(grid: Grid, factor: Factor) -> None:
    """Refuse what no plane-wave field can draw, and query a spacing that looks like metres."""
    check_grid(grid)
    check_factor("factor", factor)
    if grid.ndim > 3:
        raise ValueError(f"grid must be a line, a plane or a volume; got {grid.ndim} axes")
    query_spacing(max(grid.spacing))
