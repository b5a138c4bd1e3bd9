"""Fields on any positions, through a square root of the correlation matrix."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from jaxfade.core import checks
from jaxfade.core.field import Field, LinearPlan
from jaxfade.core.grid import Grid
from jaxfade.core.linalg import hermitian_root
from jaxfade.core.model import Model, correlation_matrix, dense_positions, layout
from jaxfade.core.numerics import compiled, real_dtype
from jaxfade.core.pytree import is_concrete, static
from jaxfade.core.stream import Stream


class MatrixPlan(LinearPlan):
    """Multiplies white noise by a matrix."""

    matrix: Inexact[Array, "outputs inputs"]
    output_shape: tuple[int, ...] = static()
    real: bool = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.output_shape

    @property
    def inputs(self) -> int:
        return self.matrix.shape[1]

    @property
    def least_chunk(self) -> int:
        return 256

    def colour(self, white: Complex[Array, "batch inputs"]) -> Complex[Array, "batch *shape"]:
        return (white @ self.matrix.T).reshape(-1, *self.shape)

    def draw(self, stream: Stream) -> Inexact[Array, "batch *shape"]:
        white = stream.normal(self.inputs)
        return self.colour(math.sqrt(2) * white.real if self.real else white)


@compiled("shape", "real")
def root_plan(covariance: Inexact[Array, "n n"], shape: tuple[int, ...], real: bool) -> MatrixPlan:
    """The plan that draws vectors with this covariance."""
    return MatrixPlan(matrix=hermitian_root(covariance), output_shape=shape, real=real)


def draws_real(model: Model, dimension: int, real: bool | None) -> bool:
    """Whether a field is real: as asked, or by default whenever the correlation is."""
    lag = jax.ShapeDtypeStruct((1, dimension), real_dtype())
    is_complex = jax.eval_shape(lambda r: model.correlation(r), lag).dtype.kind == "c"
    if real is not None and checks.flag("real", real) and is_complex:
        raise ValueError(f"real=True needs a real correlation; {type(model).__name__}'s is complex")
    return not is_complex if real is None else bool(real)


class DenseField(Field):
    """h = R^(1/2) n on any positions, with n white noise and R the correlation matrix.

    R may be singular, as on dense arrays or with repeated points. First derivatives in the model
    and the positions are right even where R has repeated eigenvalues. Set-up takes N^3 operations
    and each realisation N^2.

    Args:
        positions: Shape (..., d) or a `Grid`, with up to 8,192 points, in the model's unit. A
            realisation has shape positions.shape[:-1].
        model: Any spectral factor or kernel.
        real: Whether to draw real values. By default, real for kernels with a real correlation
            and circular complex otherwise.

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
        points = dense_positions(model, positions)
        _refuse_rounded(points)
        super().__init__(
            positions=checks.on_device(points.reshape(*layout(positions), -1)),
            model=model,
            real=draws_real(model, points.shape[-1], real),
        )
        if is_concrete(self):
            # The positions as given are more precise than the leaf, and show a grid's repeats.
            plan = self._cached("plan", lambda: self._plan_on(points))
            if is_concrete(plan) and np.isnan(plan.matrix).any():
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

    def _plan_on(self, points: Any) -> MatrixPlan:
        matrix = jnp.asarray(correlation_matrix(self.model, points))
        return root_plan(matrix, self.positions.shape[:-1], self.real)

    def _make_plan(self) -> MatrixPlan:
        return self._plan_on(self.positions)


def _refuse_rounded(points: checks.Numbers) -> None:
    """Refuse map coordinates so far from the origin that the working precision blurs them."""
    if isinstance(points, np.ndarray):
        rounding = np.abs(points - points.astype(real_dtype())).max()
        if rounding > 1e-5 * np.ptp(points, axis=0).max() > 0:
            raise ValueError(
                f"positions are too far from the origin for float32, which moves them by "
                f"{rounding:.2g}; subtract their mean first"
            )
