"""What conditioning needs to know of each kind of Gaussian field."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxfade.core import checks
from jaxfade.core.linalg import hermitian_root
from jaxfade.core.model import MAX_DENSE_POINTS, correlation_matrix
from jaxfade.core.numerics import compiled, squared_magnitude
from jaxfade.core.plan import Plan
from jaxfade.core.rounding import refuse_blurred
from jaxfade.estimation.matheron import covariance_of
from jaxfade.estimation.targets import unless_blurred
from jaxfade.fields.dense import DenseField
from jaxfade.fields.gaussian import GaussianField
from jaxfade.fields.plane_wave import PlaneWaveField
from jaxfade.fields.rician import Rician, RicianPlan
from jaxfade.fields.roots import MatrixPlan
from jaxfade.fields.rsri import RsriField
from jaxfade.fields.shadow import ShadowMap

_BLOCK_LAGS = 2**19
_GAUSSIAN = GaussianField | ShadowMap | PlaneWaveField | DenseField | RsriField


def _scatter(field: Any) -> Any:
    return field.field if isinstance(field, Rician) else field


def locate(field: Any, positions: Any) -> checks.Numbers:
    """Checked positions of readings, relative to the field's origin."""
    wanted = (
        "a ShadowMap, GaussianField, ExactPlaneWaves, PlaneWaveSeries, DenseField or RsriField, "
        "a Rician of one, or one of these `.at` some positions"
    )
    dense = _scatter(field)
    checks.instance("field", dense, _GAUSSIAN, wanted)
    if not isinstance(dense, DenseField):
        return field._locate(positions)
    points, dimension = checks.points("positions", positions), dense.positions.shape[-1]
    if points.shape[-1] != dimension or not points.size:
        raise ValueError(
            f"positions must have shape (N, {dimension}), like the field's, with N at least 1; "
            f"got shape {points.shape}"
        )
    count = (points.size + dense.positions.size) // dimension
    advice = "use fewer readings, or a field on a grid"
    checks.within_limit("the field's and the readings' positions", count, MAX_DENSE_POINTS, advice)
    listed, known = points.reshape(-1, dimension), checks.peek(dense.positions)
    if known is not None and isinstance(listed, np.ndarray):
        refuse_blurred(np.concatenate([known.reshape(-1, dimension), listed]))
    return unless_blurred(positions, listed, dense.model).reshape(points.shape)


def plans(field: Any, offsets: checks.Numbers) -> tuple[Plan, Plan]:
    """The plans of the field and of its values at `offsets`, on one noise."""
    dense = _scatter(field)
    if not isinstance(dense, DenseField):
        return field._plan(), field._plan_on(offsets)
    own, reader = _dense_plans(dense, offsets)
    if dense is field:
        return own, reader
    plan = field._plan()
    return plan._replace(scatter=own), plan._replace(scatter=reader, mean=field._direct(offsets))


def _dense_plans(field: DenseField, offsets: checks.Numbers) -> tuple[MatrixPlan, MatrixPlan]:
    parts = [checks.numbers("positions", part) for part in (field.positions, offsets)]
    join = np.concatenate if all(isinstance(p, np.ndarray) for p in parts) else jnp.concatenate
    points = join([part.reshape(-1, offsets.shape[-1]) for part in parts])
    matrix = correlation_matrix(field.model, points)
    own, reader = _joint_root(matrix, checks.on_device(points), len(offsets))
    return (
        MatrixPlan(matrix=own, output_shape=field.positions.shape[:-1], real=field.real),
        MatrixPlan(matrix=reader, output_shape=(len(offsets),), real=field.real),
    )


@compiled("readings")
def _joint_root(matrix: Array, points: Float[Array, "n d"], readings: int) -> tuple[Array, Array]:
    root = hermitian_root(matrix)
    # The root of a singular matrix has half its digits, so rows at one place must be made equal.
    first = jnp.argmax(jnp.all(points[:, None] == points, axis=-1), axis=1)
    root += jax.lax.stop_gradient(root[first] - root)
    return root[:-readings], root[-readings:]


def reading_covariance(field: Any, offsets: checks.Numbers, reader: Plan) -> Inexact[Array, "n n"]:
    """The covariance of what `reader` draws."""
    single = field.field if isinstance(field, ShadowMap) else field
    count = len(offsets)
    # A large map has all its lags from one transform, where its plan takes two for each reading.
    if not isinstance(single, GaussianField) or 8 * count > reader.work:
        return covariance_of(reader)
    rows = max(_BLOCK_LAGS // count, 1)
    blocks = [
        single.covariance(offsets[k : k + rows, None] - offsets) for k in range(0, count, rows)
    ]
    return _for_sites(blocks, getattr(field, "site_correlation", None))


@compiled()
def _for_sites(blocks: list[Array], sites: Array | None) -> Inexact[Array, "n n"]:
    matrix = jnp.concatenate(blocks)
    matrix = (matrix + jnp.conj(matrix.T)) / 2
    return matrix if sites is None else jnp.kron(sites, matrix)


def mean(plan: Plan) -> Inexact[Array, "..."] | float:
    """The mean of what a prior's plan draws."""
    return plan.mean if isinstance(plan, RicianPlan) else 0.0


def variance(field: Any, plan: Any, dimension: int) -> Float[Array, "..."]:
    """The variance of what `plan` draws of the field: one number, or one for each value."""
    if isinstance(plan, RicianPlan):
        return plan.scale**2 * variance(field.field, plan.scatter, dimension)
    if isinstance(field, DenseField):
        return jnp.sum(squared_magnitude(plan.matrix), axis=1)
    if isinstance(field, RsriField):
        return field.covariance_function(0.0, 1.0)
    return field.covariance(np.zeros((1, dimension))).real
