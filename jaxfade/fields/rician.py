"""Fading with a line of sight."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxfade.core import checks
from jaxfade.core.field import Field
from jaxfade.core.numerics import compiled, nan_unless, safe_sqrt, scaled, standard_numerics
from jaxfade.core.plan import Plan
from jaxfade.core.stream import Stream
from jaxfade.core.units import ratio
from jaxfade.fields.continuous import ContinuousField, FieldAt
from jaxfade.fields.dense import DenseField
from jaxfade.fields.gaussian import GaussianField
from jaxfade.fields.plane_wave import PlaneWaveField
from jaxfade.models.sphere import PlaneWave

ArrayField = PlaneWaveField | DenseField | GaussianField


def _check_scatter(field: Any) -> None:
    """Refuse anything but the complex field of an antenna array."""
    source = field.field if isinstance(field, FieldAt) else field
    if not hasattr(field, "_response_to"):
        checks.instance("field", source, ArrayField, "an array's field, such as fading(grid)")
    if getattr(source, "real", False):
        raise ValueError(
            f"field must be complex; use fading, or a {type(source).__name__} with real=False"
        )


def antenna_positions(field: Any) -> checks.Numbers:
    """The positions of a realisation's entries, of shape (*shape, d)."""
    if isinstance(field, DenseField):
        return field.positions
    if isinstance(field, FieldAt):
        return field.offsets
    return field.grid.positions().reshape(*field.grid.shape, -1)


class RicianPlan(Plan):
    scatter: Plan
    scale: Float[Array, ""]
    mean: Complex[Array, "*shape"]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.scatter.shape

    @property
    def work(self) -> int:
        return self.scatter.work

    @property
    def least_chunk(self) -> int:
        return self.scatter.least_chunk

    def draw(self, stream: Stream) -> Complex[Array, "batch *shape"]:
        return self.mean + scaled(self.scatter.draw(stream), self.scale)


@compiled()
def _amplitudes(k_factor: Float[Array, ""]) -> tuple[Array, Array]:
    """The amplitudes of the direct and of the scattered part."""
    k = nan_unless(k_factor >= 0, k_factor)
    return safe_sqrt(k / (k + 1)), 1 / jnp.sqrt(k + 1)


class Rician(ContinuousField):
    """h(r) = sqrt(K / (K + 1)) exp(2 pi i u . r) + sqrt(1 / (K + 1)) g(r), of unit total power.

    Args:
        field: g, the complex field of an array, with positions in wavelengths.
        direction: u, of shape (3,).
        k_factor: K, the direct power over the scattered power. Linear.
        k_factor_db: K in decibels, in place of `k_factor`.

    Examples:
        >>> scatter = jf.fading(jf.Grid(8, 0.5))
        >>> field = jf.Rician(scatter, jf.direction(0.3), k_factor=3.0)
        >>> print(f"{abs(field.mean()[0]) ** 2:.2f}")
        0.75
    """

    field: Any
    direction: Float[Array, "3"]
    k_factor: Float[Array, ""]

    def __init__(
        self,
        field: Field,
        direction: Float[ArrayLike, "3"],
        k_factor: ArrayLike | None = None,
        *,
        k_factor_db: ArrayLike | None = None,
    ) -> None:
        linear = ratio("k_factor", k_factor, k_factor_db)
        _check_scatter(field)
        super().__init__(
            field=field,
            direction=checks.unit_vector("direction", direction),
            k_factor=checks.parameter("k_factor (linear; or give k_factor_db)", linear, minimum=0),
        )
        self._prepare()

    def _direct(self, positions: Float[ArrayLike, "*shape d"]) -> Complex[Array, "*shape"]:
        return _amplitudes(self.k_factor)[0] * PlaneWave(self.direction).correlation(positions)

    @standard_numerics
    def mean(self) -> Complex[Array, "*shape"]:
        """The line-of-sight part of every realisation."""
        if hasattr(self.field, "_response_to"):
            return _amplitudes(self.k_factor)[0] * self.field._response_to(self.direction)
        return self._direct(antenna_positions(self.field))

    @standard_numerics
    def covariance(self, lags: Float[ArrayLike, "*shape d"]) -> Complex[Array, "*shape"]:
        """The covariance about the mean: that of the scattered field over K + 1."""
        return self.field.covariance(lags) * _amplitudes(self.k_factor)[1] ** 2

    def _locate(self, positions: Any) -> checks.Numbers:
        if not isinstance(self.field, PlaneWaveField):
            raise TypeError(
                f"sample_at needs a plane-wave field; a {type(self.field).__name__} has fixed "
                "positions"
            )
        return self.field._locate(positions)

    def _plan_on(self, points: checks.Numbers) -> RicianPlan:
        scale = _amplitudes(self.k_factor)[1]
        return RicianPlan(
            scatter=self.field._plan_on(points), scale=scale, mean=self._direct(points)
        )

    def _make_plan(self) -> RicianPlan:
        scale = _amplitudes(self.k_factor)[1]
        return RicianPlan(scatter=self.field._plan(), scale=scale, mean=self.mean())
