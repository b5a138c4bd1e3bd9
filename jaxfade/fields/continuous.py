"""Fields that have a value at every position."""

from typing import Any

from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray

from jaxfade.core import checks
from jaxfade.core.drawing import BatchShape, Start, run_plan
from jaxfade.core.field import Field
from jaxfade.core.numerics import standard_numerics
from jaxfade.core.plan import Plan
from jaxfade.core.pytree import is_concrete


class ContinuousField(Field):
    """A field whose realisations can be read anywhere.

    A subclass gives `_locate`, which checks positions while they are still in float64, and
    `_plan_on`, which takes its result.
    """

    @standard_numerics
    def sample_at(
        self,
        key: PRNGKeyArray,
        positions: Float[ArrayLike, "*points d"],
        shape: BatchShape = (),
        *,
        start: Start = 0,
    ) -> Inexact[Array, "..."]:
        """The realisations that `sample` draws, at any positions and differentiable in them.

        A key and a place give the same value, to rounding, in any call. The class says where
        positions may lie; beyond that, concrete ones get a warning and traced ones give NaN.

        Args:
            key: As for `sample`.
            positions: Shape (..., d), in the field's unit of length.
            shape: As for `sample`.
            start: As for `sample`.

        Returns:
            An array of shape `shape` + positions.shape[:-1], with any sites in between.

        Examples:
            >>> field = jf.ExactPlaneWaves(jf.Grid((8, 8), 0.25))
            >>> field.sample_at(jax.random.key(0), [[0.1, 0.2], [0.3, 0.4]], (5,)).shape
            (5, 2)
        """
        return run_plan(self._plan_at(positions), key, shape, start)

    @standard_numerics
    def at(self, positions: Float[ArrayLike, "*points d"]) -> "FieldAt":
        """`sample_at` as a field, for `monte_carlo`, `Joint` or a link.

        Positions are taken relative to the field's origin before any rounding, so the result can
        carry map coordinates through `jit`.

        Examples:
            >>> shadow = jf.ShadowMap(jf.Grid((40, 40), 5.0), jf.Exponential(20.0), sigma_db=6.0)
            >>> shadow.at([[10.0, 12.5], [80.0, 3.0]]).sample(jax.random.key(0), (5,)).shape
            (5, 2)
        """
        return FieldAt(self, self._locate(positions))

    def _plan_at(self, positions: Any) -> Any:
        """The plan that draws this field's realisations at a user's positions."""
        return self._plan_on(self._locate(positions))

    def _locate(self, positions: Any) -> checks.Numbers:
        """Checked positions, relative to the field's origin."""
        raise NotImplementedError

    def _plan_on(self, points: checks.Numbers) -> Plan:
        raise NotImplementedError


class FieldAt(Field):
    """A field read at fixed positions, as `field.at(positions)` gives it."""

    field: Any
    offsets: Float[Array, "*points d"]

    def __init__(self, field: ContinuousField, offsets: checks.Numbers) -> None:
        super().__init__(field=field, offsets=checks.on_device(offsets))
        if is_concrete(self):
            # The offsets as given are more precise than the leaf.
            self._cached("plan", standard_numerics(lambda: field._plan_on(offsets)))

    def covariance(self, lags: Float[ArrayLike, "*shape d"]) -> Inexact[Array, "*shape"]:
        """The covariance of the field that is read, where that depends on the lag alone."""
        return self.field.covariance(lags)

    def _make_plan(self) -> Plan:
        return self.field._plan_on(checks.numbers("positions", self.offsets))
