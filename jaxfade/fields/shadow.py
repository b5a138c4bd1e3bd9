"""Maps of shadow fading and of line of sight."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxfade.core import checks
from jaxfade.core.drawing import BatchShape, Start, run_plan
from jaxfade.core.grid import Grid, check_grid
from jaxfade.core.model import Model
from jaxfade.core.numerics import standard_numerics
from jaxfade.core.plan import Plan
from jaxfade.core.stream import Stream
from jaxfade.core.warn import UnitWarning, warn
from jaxfade.fields.continuous import ContinuousField, FieldAt
from jaxfade.fields.gaussian import GaussianField
from jaxfade.fields.region import Origin
from jaxfade.fields.site_mixing import SitesPlan, site_matrix, site_mixing
from jaxfade.models.kernels import Exponential

# (sigma in dB, 1/e distance in metres), from Tables 7.4.1-1 and 7.5-6 of 3GPP TR 38.901.
SCENARIOS = {
    ("UMi", True): (4.0, 10.0),
    ("UMi", False): (7.82, 13.0),
    ("UMa", True): (4.0, 37.0),
    ("UMa", False): (6.0, 50.0),
    ("RMa", True): (4.0, 37.0),
    ("RMa", False): (8.0, 120.0),
}
_RMA_SIGMA_BEYOND_BREAKPOINT = 6.0
_PLAUSIBLE_SIGMA_DB = 24.0


class ShadowMap(ContinuousField):
    """Log-normal shadowing in dB: zero mean, and covariance sigma_db^2 c(r).

    Args:
        grid: The map, in the unit of the kernel's length.
        kernel: A real kernel, usually `Exponential`.
        sigma_db: The standard deviation in dB, above 0.
        sites: Draw one map for each of up to 1,024 sites, with shape (sites, *grid.shape).
        site_correlation: Between any two sites' maps at the same place: one number, or a matrix,
            which also gives `sites`. By default 0.
        **options: `origin`, `periodic`, `tolerance`, `clip` and `embedding`, as for
            `GaussianField`.

    Examples:
        >>> grid, kernel = jf.Grid((40, 40), 2.5), jf.Exponential(20.0)
        >>> maps = jf.ShadowMap(grid, kernel, sigma_db=6.0, sites=3, site_correlation=0.5)
        >>> maps.sample(jax.random.key(0)).shape
        (3, 40, 40)
    """

    field: GaussianField
    site_correlation: Float[Array, "sites sites"] | None

    def __init__(
        self,
        grid: Grid,
        kernel: Model,
        *,
        sigma_db: ArrayLike,
        sites: int | None = None,
        site_correlation: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        sigma: Any = checks.numbers("sigma_db", sigma_db)
        checks.parameter("sigma_db", sigma, above=0)
        known = checks.peek(sigma)
        if known is not None and known > _PLAUSIBLE_SIGMA_DB:
            warn(
                f"sigma_db={known:g} is very large; if it is a variance, pass its square root",
                UnitWarning,
            )
        matrix = site_matrix(sites, site_correlation)
        # Keeping the sign lets a traced negative sigma reach the field's own check.
        field = GaussianField(grid, kernel, variance=sigma * abs(sigma), real=True, **options)
        super().__init__(field=field, site_correlation=matrix)
        self._prepare()

    @classmethod
    def from_3gpp(
        cls,
        grid: Grid,
        scenario: str,
        *,
        line_of_sight: bool,
        beyond_breakpoint: bool = False,
        **options: Any,
    ) -> Self:
        """The outdoor shadowing of 3GPP TR 38.901, on a grid in metres.

        Args:
            grid: The map, in metres.
            scenario: "UMi", "UMa" or "RMa".
            line_of_sight: Which of the scenario's two states.
            beyond_breakpoint: For RMa with line of sight, takes 6 dB in place of 4 dB.
            **options: As for the class.

        Examples:
            >>> urban = jf.ShadowMap.from_3gpp(jf.Grid((40, 40), 10.0), "UMa", line_of_sight=False)
            >>> float(urban.sigma_db), float(urban.kernel.length)
            (6.0, 50.0)
        """
        state = (scenario, checks.flag("line_of_sight", line_of_sight))
        if not isinstance(scenario, str) or state not in SCENARIOS:
            raise ValueError(f"scenario must be 'UMi', 'UMa' or 'RMa'; got {scenario!r}")
        sigma_db, length = SCENARIOS[state]
        if checks.flag("beyond_breakpoint", beyond_breakpoint) and state == ("RMa", True):
            sigma_db = _RMA_SIGMA_BEYOND_BREAKPOINT
        check_grid(grid)
        if max(grid.aperture) < 1:
            warn(
                f"the map is only {max(grid.aperture):g} m wide; its grid must be in metres",
                UnitWarning,
            )
        return cls(grid, Exponential(length), sigma_db=sigma_db, **options)

    @property
    def grid(self) -> Grid:
        """The map's grid."""
        return self.field.grid

    @property
    def origin(self) -> Origin:
        """Where the grid's first point lies, if that was given."""
        return self.field.origin

    @property
    def kernel(self) -> Model:
        """The map's kernel."""
        return self.field.kernel

    @property
    def sigma_db(self) -> Float[Array, ""]:
        """The standard deviation in dB."""
        return jnp.sqrt(self.field._powers()[1])

    def covariance(self, lags: Float[ArrayLike, "*shape d"]) -> Float[Array, "*shape"]:
        """One site's covariance in dB^2. Between two sites, multiply by their correlation."""
        return self.field.covariance(lags)

    def covariance_error(self) -> Float[Array, ""]:
        """The largest error in the correlation at any lag of the grid."""
        return self.field.covariance_error()

    def _locate(self, positions: Any) -> checks.Numbers:
        return self.field._locate(positions)

    def _plan_on(self, points: checks.Numbers) -> Plan:
        return self._for_sites(self.field._plan_on(points))

    def _for_sites(self, single: Plan) -> Plan:
        if self.site_correlation is None:
            return single
        return SitesPlan(single=single, mixing=site_mixing(self.site_correlation))

    def _make_plan(self) -> Plan:
        return self._for_sites(self.field._plan())


class ThresholdPlan(Plan):
    maps: Plan
    threshold: Float[Array, "..."]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.maps.shape

    @property
    def work(self) -> int:
        return self.maps.work

    def draw(self, stream: Stream) -> Float[Array, "batch *shape"]:
        maps = self.maps.draw(stream)
        unknown = jnp.isnan(maps) | jnp.isnan(self.threshold)
        return jnp.where(unknown, jnp.nan, (maps < self.threshold).astype(maps.dtype))


def _threshold_plan(maps: Plan, probability: Array) -> ThresholdPlan:
    if probability.shape != maps.shape[len(maps.shape) - probability.ndim :]:
        raise ValueError(
            f"probability must be one number or have the shape of what is drawn, {maps.shape}; "
            f"got shape {probability.shape}"
        )
    threshold = jax.scipy.special.ndtri(jax.lax.stop_gradient(probability))
    return ThresholdPlan(maps=maps, threshold=threshold)


class LineOfSightMap(ContinuousField):
    """A correlated map that is 1.0 where there is a line of sight and 0.0 where there is none.

    It is 1 where a unit Gaussian map with this kernel lies below the normal quantile of the
    probability. The states are less correlated than that map: (2 / pi) asin(c) at probability 1/2.
    They are floats so that a wrong traced value can give NaN. Draw it with shadowing through
    `Joint`: with one key each, the two would be the same map.

    Args:
        grid: The map, in the unit of the kernel's length.
        kernel: A real kernel.
        probability: From 0 to 1: one number, or an array of the map's shape.
        **options: `sites`, `site_correlation` and the rest, as for `ShadowMap`.

    Examples:
        >>> states = jf.LineOfSightMap(jf.Grid((40, 40), 2.5), jf.Exponential(20.0), 0.3)
        >>> print(jnp.unique(states.sample(jax.random.key(0))))
        [0. 1.]
    """

    maps: ShadowMap
    probability: Float[Array, "..."]

    def __init__(self, grid: Grid, kernel: Model, probability: ArrayLike, **options: Any) -> None:
        super().__init__(
            probability=checks.parameter("probability", probability, None, minimum=0, maximum=1),
            maps=ShadowMap(grid, kernel, sigma_db=1.0, **options),
        )
        self._prepare()

    @standard_numerics
    def sample_at(
        self,
        key: PRNGKeyArray,
        positions: Float[ArrayLike, "*points d"],
        shape: BatchShape = (),
        *,
        start: Start = 0,
        probability: ArrayLike | None = None,
    ) -> Float[Array, "..."]:
        """The same states at any positions. If the probability varies, pass its values there."""
        return run_plan(self._with(probability)._plan_at(positions), key, shape, start)

    @standard_numerics
    def at(
        self, positions: Float[ArrayLike, "*points d"], *, probability: ArrayLike | None = None
    ) -> FieldAt:
        """`sample_at` as a field. If the probability varies, pass its values at the positions."""
        return FieldAt(self._with(probability), self._locate(positions))

    def _with(self, probability: ArrayLike | None) -> Self:
        if probability is None:
            if self.probability.ndim:
                raise ValueError(
                    "probability varies over this map, so pass its values at positions"
                )
            return self
        chance = checks.parameter("probability", probability, None, minimum=0, maximum=1)
        return self._replace(probability=chance)

    def _locate(self, positions: Any) -> checks.Numbers:
        return self.maps._locate(positions)

    def _plan_on(self, points: checks.Numbers) -> Plan:
        return _threshold_plan(self.maps._plan_on(points), self.probability)

    def _make_plan(self) -> Plan:
        return _threshold_plan(self.maps._plan(), self.probability)
