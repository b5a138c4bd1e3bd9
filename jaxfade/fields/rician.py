"""Fading with a line of sight."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from jaxfade.core import checks
from jaxfade.core.field import BatchShape, Field, Plan, Start
from jaxfade.core.numerics import compiled, nan_unless, safe_sqrt, scaled, standard_numerics
from jaxfade.core.stream import Stream
from jaxfade.fields.dense import DenseField
from jaxfade.fields.plane_wave import PlaneWaveField
from jaxfade.models.sphere import PlaneWave

ArrayField = PlaneWaveField | DenseField


def check_array_field(name: str, field: ArrayField) -> None:
    """Refuse anything but the field of an antenna array."""
    checks.instance(name, field, ArrayField, "a PlaneWaveSeries, ExactPlaneWaves or DenseField")


def antenna_positions(field: ArrayField) -> checks.Numbers:
    """The positions of a realisation's entries, of shape (*shape, d)."""
    if isinstance(field, DenseField):
        return field.positions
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


class Rician(Field):
    """h(r) = sqrt(K / (K + 1)) exp(2 pi i u . r) + sqrt(1 / (K + 1)) g(r), of unit total power.

    Args:
        field: g, a plane-wave field or a complex dense field, with positions in wavelengths.
        direction: u, of shape (3,).
        k_factor: K, the direct power over the scattered power. Linear, not in dB.

    Examples:
        >>> scatter = jf.PlaneWaveSeries(jf.Grid(8, 0.5))
        >>> field = jf.Rician(scatter, jf.direction(0.3), k_factor=3.0)
        >>> print(f"{abs(field.mean()[0]) ** 2:.2f}")
        0.75
    """

    field: ArrayField
    direction: Float[Array, "3"]
    k_factor: Float[Array, ""]

    def __init__(
        self, field: ArrayField, direction: Float[ArrayLike, "3"], k_factor: ArrayLike
    ) -> None:
        check_array_field("field", field)
        if isinstance(field, DenseField) and field.real:
            raise ValueError("field must be complex; build the DenseField with real=False")
        super().__init__(
            field=field,
            direction=checks.unit_vector("direction", direction),
            k_factor=checks.parameter("k_factor", k_factor, minimum=0),
        )
        self._prepare()

    def _direct(self, positions: Float[ArrayLike, "*shape d"]) -> Complex[Array, "*shape"]:
        return _amplitudes(self.k_factor)[0] * PlaneWave(self.direction).correlation(positions)

    @standard_numerics
    def mean(self) -> Complex[Array, "*shape"]:
        """The line-of-sight part of every realisation."""
        return self._direct(antenna_positions(self.field))

    @standard_numerics
    def covariance(self, lags: Float[ArrayLike, "*shape d"]) -> Complex[Array, "*shape"]:
        """The covariance about the mean: that of the scattered field over K + 1."""
        return self.field.covariance(lags) * _amplitudes(self.k_factor)[1] ** 2

    @standard_numerics
    def sample_at(
        self,
        key: PRNGKeyArray,
        positions: Float[ArrayLike, "*points d"],
        shape: BatchShape = (),
        *,
        start: Start = 0,
    ) -> Complex[Array, "..."]:
        """The same realisations at any positions, where the scattered field is a plane-wave one."""
        if isinstance(self.field, DenseField):
            raise TypeError("sample_at needs a plane-wave field; a DenseField has fixed positions")
        scatter = self.field.sample_at(key, positions, shape, start=start)
        return self._direct(positions) + _amplitudes(self.k_factor)[1] * scatter

    def _make_plan(self) -> RicianPlan:
        scale = _amplitudes(self.k_factor)[1]
        return RicianPlan(scatter=self.field._plan(), scale=scale, mean=self.mean())
