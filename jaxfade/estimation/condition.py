"""A field given readings of it."""

import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxfade.core import checks
from jaxfade.core.field import Field
from jaxfade.core.grid import Grid
from jaxfade.core.model import MAX_DENSE_POINTS
from jaxfade.core.numerics import compiled, squared_magnitude, standard_numerics
from jaxfade.core.plan import Plan
from jaxfade.core.pytree import is_concrete
from jaxfade.core.warn import warn
from jaxfade.estimation import matheron, priors
from jaxfade.estimation.matheron import ConditionedPlan, Readings
from jaxfade.estimation.result import reported
from jaxfade.estimation.system import System, settle
from jaxfade.fields.continuous import ContinuousField, FieldAt


class _Solved(NamedTuple):
    own: Plan
    readings: Readings
    system: System


class ConditionedField(ContinuousField):
    """A Gaussian field given readings of it, as `condition` makes it from the same arguments.

    Attributes:
        prior: The field without the readings.
        offsets: Where they were taken, relative to its origin.
        values: The readings, with any sites first.
        variances: Those of their noise, with anything that had to be added.

    Examples:
        >>> prior = jf.DenseField([[0.0], [10.0]], jf.Exponential(10.0))
        >>> field = jf.ConditionedField(prior, [[0.0]], [2.0])
        >>> print(f"{field.mean()[1]:.3f} {field.variance()[1]:.3f}")
        0.736 0.865
    """

    prior: Any
    offsets: Float[Array, "n d"]
    values: Inexact[Array, "*sites n"]
    variances: Float[Array, "*sites n"]
    # Where it is drawn, as offsets; None for the prior's own grid or positions.
    points: Float[Array, "*shape d"] | None

    @standard_numerics
    def __init__(
        self,
        field: Field,
        positions: Float[ArrayLike, "*shape d"] | Grid | Any,
        values: Inexact[ArrayLike, "..."] | Any,
        *,
        noise: ArrayLike = 0.0,
    ) -> None:
        earlier = field if isinstance(field, ConditionedField) else None
        prior: Any = field
        points = None
        if isinstance(field, FieldAt):
            prior, points = field.field, field.offsets
        elif earlier is not None:
            prior, points = earlier.prior, earlier.points
        if isinstance(positions, Grid):
            positions = positions.positions().reshape(*positions.shape, -1)
        offsets, *data = _checked(prior, priors.locate(prior, positions), values, noise)
        if earlier is not None:
            offsets, *data = _joined(earlier, offsets, *data)
        checks.within_limit(
            "the readings", data[0].size, MAX_DENSE_POINTS, "average those that lie close together"
        )
        super().__init__(
            prior=prior,
            offsets=checks.on_device(offsets),
            values=checks.on_device(data[0]),
            variances=checks.on_device(data[1]),
            points=points,
        )
        if checks.snapshot(self) is not None:
            # The offsets as given are more precise than the leaf.
            solved = self._cached("solved", lambda: self._solve(offsets))
            if checks.peek(solved.system.noise) is not None:
                vars(self)["variances"] = solved.system.noise.reshape(self.values.shape)
                _query_misfit(solved.readings)
        self._prepare()

    @standard_numerics
    def mean(self) -> Inexact[Array, "*shape"]:
        """The mean of the draws: the kriged map."""
        return matheron.mean_of(self._plan())

    @standard_numerics
    def variance(self) -> Float[Array, "*shape"]:
        """The exact variance of the draws, for about the cost of one draw for each reading."""

        def find() -> Array:
            plan = self._plan()
            prior = priors.variance(self.prior, plan.target, self.offsets.shape[-1])
            return matheron.variance_of(plan, self._solved().system, prior)

        variance = self._cached("variance", find)
        return reported(variance, variance.shape)

    @standard_numerics
    def at(self, positions: Float[ArrayLike, "*points d"]) -> Self:  # type: ignore[override]
        """The same draws at other positions, as a field with its own `mean` and `variance`."""
        points = self._locate(positions)
        moved = self._replace(points=checks.on_device(points))
        if is_concrete(self):
            moved._cached("solved", self._solved)
        if is_concrete(moved):
            moved._cached("plan", lambda: moved._plan_on(points))
        return moved

    def _locate(self, positions: Any) -> checks.Numbers:
        if not isinstance(self.prior, ContinuousField):
            raise TypeError("a DenseField has fixed positions, and so has one given readings")
        return self.prior._locate(positions)

    def _plan_on(self, points: checks.Numbers) -> ConditionedPlan:
        return ConditionedPlan(target=self.prior._plan_on(points), readings=self._solved().readings)

    def _make_plan(self) -> ConditionedPlan:
        if self.points is not None:
            return self._plan_on(checks.numbers("positions", self.points))
        solved = self._solved()
        return ConditionedPlan(target=solved.own, readings=solved.readings)

    def _solved(self) -> _Solved:
        return self._cached(
            "solved", lambda: self._solve(checks.numbers("positions", self.offsets))
        )

    def _solve(self, offsets: checks.Numbers) -> _Solved:
        own, reader = priors.plans(self.prior, offsets)
        covariance = priors.reading_covariance(self.prior, offsets, reader)
        if jnp.iscomplexobj(self.values) and not jnp.iscomplexobj(covariance):
            raise TypeError("values must be real, as the field is; got complex ones")
        residuals, noise, places = _flattened(reader, self.offsets, self.values, self.variances)
        system, weights = settle("values", residuals, covariance, noise, places)
        return _Solved(own, matheron.solved_readings(reader, self.values, system, weights), system)


@compiled()
def _flattened(reader: Plan, offsets: Array, values: Array, noise: Array) -> tuple[Array, ...]:
    """The readings about their mean, their noise, and their site and place."""
    site, point = jnp.divmod(jnp.arange(values.size), len(offsets))
    places = jnp.column_stack([site, offsets[point]])
    return (values - priors.mean(reader)).reshape(-1, 1), noise.ravel(), places


def _checked(prior: Any, offsets: checks.Numbers, values: Any, noise: Any) -> tuple[Any, Any, Any]:
    """Positions, values and noise, with the readings along one axis."""
    correlation = getattr(prior, "site_correlation", None)
    sites = () if correlation is None else (len(correlation),)
    shape, count = (*sites, *offsets.shape[:-1]), math.prod(offsets.shape[:-1])
    if offsets.ndim < 2 or not count:
        raise ValueError(
            f"positions must have shape (N, d) with N at least 1; got shape {offsets.shape}"
        )
    values = checks.numbers("values", values, complex_ok=True)
    if values.shape not in (shape, (*sites, count)):
        raise ValueError(
            f"values must have shape {shape}, one for each {'site and ' * len(sites)}position (use "
            f"jax.vmap for several sets); got shape {values.shape}"
        )
    checks.finite("values", values)
    noise = checks.numbers("noise", noise)
    if noise.shape not in ((), shape, values.shape):
        raise ValueError(
            f"noise must be one variance, or one a reading, of shape {shape}; "
            f"got shape {noise.shape}"
        )
    known = checks.peek(noise)
    if known is not None:
        checks.within(
            "noise (a variance, not in dB)", np.where(known == np.inf, 0, known), minimum=0
        )
    values = values.reshape(*sites, count)
    noise = noise.reshape(values.shape) if noise.ndim else noise + np.zeros(values.shape)
    return offsets.reshape(count, -1), values, noise


def _joined(earlier: ConditionedField, offsets: Any, values: Any, noise: Any) -> tuple[Array, ...]:
    dimension = max(offsets.shape[-1], earlier.offsets.shape[-1])
    places = [checks.padded(p, dimension) for p in (earlier.offsets, checks.on_device(offsets))]
    return (
        jnp.concatenate(places),
        jnp.concatenate([earlier.values, checks.on_device(values)], axis=-1),
        jnp.concatenate([earlier.variances, checks.on_device(noise)], axis=-1),
    )


@compiled()
def _misfits(readings: Readings) -> tuple[Array, Array]:
    """Two statistics of mean 1: the whitened readings' power, and that along a common offset."""
    whitened = readings.whitening @ (readings.values - priors.mean(readings.plan))
    level = jnp.sum(readings.whitening, axis=1)
    along = squared_magnitude(jnp.vdot(level, whitened)) / jnp.sum(squared_magnitude(level))
    return jnp.mean(squared_magnitude(whitened)), along


def _query_misfit(readings: Readings) -> None:
    power, along = checks.snapshot(_misfits(readings))
    if along > 50:
        warn(
            f"the values lie {along**0.5:.0f} standard deviations from the field's mean as a "
            "whole; subtract the path loss or other trend from them, and check their unit"
        )
    elif power > 5 + 100 / len(readings.values):
        warn(
            f"the values vary {power**0.5:.2g} times as much as the field and noise allow, so the "
            "draws overshoot and their variance is too small. Check their unit, raise noise, or "
            "use a finer grid: a map is smooth between its grid points"
        )


def condition(
    field: Field,
    positions: Float[ArrayLike, "*shape d"] | Grid | Any,
    values: Inexact[ArrayLike, "..."] | Any,
    *,
    noise: ArrayLike = 0.0,
) -> ConditionedField:
    """The field given readings y = h(positions) + noise, drawn exactly by Matheron's rule.

    A draw is h + G (y - h(positions) - n), with h a draw of `field`, n fresh noise and G the
    kriging gain of the covariance that `field` really has. Exact readings may repeat if they
    agree; those that contradict each other raise an error, or give NaN if traced.

    Args:
        field: A shadow map, a Gaussian, plane-wave, dense or RSRI field, a `Rician` of one, any of
            them `.at` some positions, or a field that is already conditioned.
        positions: Shape (..., d), on or off the grid, as for `field.sample_at`.
        values: One for each position, after an axis of sites if the map has one; up to 8,192 in
            all. For a shadow map they are in dB, less the path loss.
        noise: The variance of the readings' error: one number, or one a reading. Infinity marks
            a reading that is missing.

    Returns:
        A `Field` with `mean()`, `variance()` and, unless it is dense, `at` and `sample_at`.

    Examples:
        >>> shadow = jf.ShadowMap(jf.Grid((40, 40), 5.0), jf.Exponential(20.0), sigma_db=6.0)
        >>> given = jf.condition(shadow, [[50.0, 50.0], [81.5, 33.0]], [-7.0, 2.5])
        >>> print(f"{given.sample(jax.random.key(0))[10, 10]:.2f}")
        -7.00
    """
    return ConditionedField(field, positions, values, noise=noise)
