"""Fields on any positions, through a square root of the correlation matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.spatial
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxfade.core import checks
from jaxfade.core.field import Field
from jaxfade.core.grid import Grid
from jaxfade.core.model import Model, correlation_matrix, dense_positions, is_complex, layout
from jaxfade.core.numerics import compiled, standard_numerics
from jaxfade.core.pytree import is_concrete, static
from jaxfade.core.rounding import refuse_blurred
from jaxfade.fields.region import query_spacing
from jaxfade.fields.roots import MatrixPlan, RootPlan, root_plan, symmetric_root_plan
from jaxfade.models.kernels import RadialKernel
from jaxfade.models.ring import Isotropic2D
from jaxfade.models.sphere import Isotropic


def is_even(model: Model) -> bool:
    """Whether the correlation is real and even in each coordinate, whatever the parameters."""
    if isinstance(model, RadialKernel):
        return model.rotation is None and model.axes is None
    return type(model) in (Isotropic, Isotropic2D)


def draws_real(model: Model, dimension: int, real: bool | None) -> bool:
    """Whether a field is real: as asked, or by default whenever the correlation is."""
    has_phase = is_complex(model, dimension)
    if real is not None and checks.flag("real", real) and has_phase:
        raise ValueError(f"real=True needs a real correlation; {type(model).__name__}'s is complex")
    return not has_phase if real is None else bool(real)


class DenseField(Field):
    """h = R^(1/2) n on any positions, with n white noise and R the correlation matrix.

    R may be singular, as on dense arrays or with repeated points. First derivatives in the model
    and the positions are right even where R has repeated eigenvalues. Set-up takes N^3 operations
    and each realisation N^2, with several times fewer on a grid. `Scatterers` are drawn as a sum of
    their S waves, with no N x N matrix, on up to 2^28 / S points.

    Args:
        positions: Shape (..., d) or a `Grid`, with up to 8,192 points, in the model's unit. A
            realisation has shape positions.shape[:-1].
        model: Any spectral factor or kernel.
        real: Whether to draw real values. By default, real for kernels with a real correlation
            and circular complex otherwise. For Rayleigh fading from a kernel, use `fading`.

    Examples:
        >>> turn = 2 * np.pi * np.arange(12) / 12
        >>> ring = np.stack([np.cos(turn), np.sin(turn)], axis=-1)
        >>> jf.DenseField(ring, jf.Isotropic2D()).sample(jax.random.key(0), (5,)).shape
        (5, 12)
    """

    positions: Float[Array, "*shape d"]
    model: Model
    real: bool = static()

    def __init__(
        self,
        positions: Float[ArrayLike, "*shape d"] | Grid,
        model: Model,
        *,
        real: bool | None = None,
    ) -> None:
        points = dense_positions(model, positions, columns=True)
        refuse_blurred(points)
        if model._is_spectral:
            _query_scale(positions, points)
        points = points.reshape(*layout(positions), -1)
        super().__init__(
            positions=checks.on_device(points),
            model=model,
            real=draws_real(model, points.shape[-1], real),
        )
        if isinstance(points, np.ndarray):
            # The positions as given are more precise than the leaf, and show a grid's symmetry.
            vars(self)["_points"] = points.copy()
        if is_concrete(self):
            plan = standard_numerics(self._plan)()
            if is_concrete(plan) and any(np.isnan(x).any() for x in jax.tree.leaves(plan)):
                raise ValueError(
                    "model must give a finite, positive semi-definite matrix on these positions"
                )

    def covariance(self, lags: Float[ArrayLike, "*shape d"]) -> Inexact[Array, "*shape"]:
        """The model's own correlation, since the method's only error is rounding.

        Examples:
            >>> field = jf.DenseField([[0.0], [0.25]], jf.Isotropic())
            >>> print(f"{field.covariance([0.25]).real:.4f}")
            0.6366
        """
        return self.model.correlation(lags)

    def _make_plan(self) -> RootPlan:
        model, shape = self.model, self.positions.shape[:-1]
        points = vars(self).get("_points")
        if points is None:
            points = dense_positions(model, self.positions, columns=True)
        if model._rank is not None:
            return _column_plan(model, checks.on_device(points), shape)
        matrix = jnp.asarray(correlation_matrix(model, points))
        if not model._is_stationary:
            return root_plan(matrix, shape, self.real)
        return symmetric_root_plan(matrix, points, shape, self.real, is_even(model))


@compiled("shape")
def _column_plan(
    model: Model, points: Float[Array, "*shape d"], shape: tuple[int, ...]
) -> RootPlan:
    columns = model._columns(points.reshape(-1, points.shape[-1]))
    return MatrixPlan(matrix=columns, output_shape=shape, real=False)


def _query_scale(positions: Any, points: checks.Numbers) -> None:
    """Query an array that is tiny in wavelengths. A pair may well be a finite difference."""
    if isinstance(positions, Grid):
        query_spacing(max(positions.spacing))
    elif isinstance(points, np.ndarray) and np.ptp(points, axis=0).max() < 1:
        distinct = np.unique(points, axis=0)
        if len(distinct) > 2:
            query_spacing(scipy.spatial.KDTree(distinct).query(distinct, 2)[0].max())
