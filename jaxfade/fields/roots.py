"""The Hermitian root of a correlation matrix, applied as cheaply as the array's symmetry allows.

The root is unique, so each plan here draws the same realisations, up to rounding.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from jaxfade.core.linalg import hermitian_root, root_modes
from jaxfade.core.numerics import compiled, complex_dtype, standard_numerics
from jaxfade.core.plan import LinearPlan
from jaxfade.core.pytree import is_concrete, static
from jaxfade.core.stream import Stream

# The sizes from which each trick repays the passes over memory that it adds.
LEAST_REAL, LEAST_FOLDED, LEAST_THINNED = 17, 128, 512

# A real symmetric matrix, whole or as the product of a tall and a wide one.
Factors = tuple[Float[Array, "_ _"], ...]


class RootPlan(LinearPlan):
    """Colours white noise, of which a real field takes the real part."""

    output_shape: tuple[int, ...] = static()
    real: bool = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.output_shape

    @property
    def least_chunk(self) -> int:
        return min(self.inputs, 256)

    def draw(self, stream: Stream) -> Inexact[Array, "batch *shape"]:
        white = stream.normal(self.inputs)
        return self.colour(math.sqrt(2) * white.real if self.real else white)


def _by_parts(apply: Any, values: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """A real linear map of any values. Promoting it to complex would double the work."""
    if jnp.iscomplexobj(values):
        return jax.lax.complex(apply(values.real), apply(values.imag))
    return apply(values)


class MatrixPlan(RootPlan):
    """Multiplies white noise by a matrix."""

    matrix: Inexact[Array, "outputs inputs"]

    @property
    def inputs(self) -> int:
        return self.matrix.shape[1]

    def colour(self, white: Inexact[Array, "batch inputs"]) -> Inexact[Array, "batch *shape"]:
        if jnp.iscomplexobj(self.matrix):
            return (white @ self.matrix.T).reshape(-1, *self.shape)
        return _by_parts(lambda part: part @ self.matrix.T, white).reshape(-1, *self.shape)


class _SymmetricPlan(RootPlan):
    @property
    def inputs(self) -> int:
        return math.prod(self.shape)

    @property
    @standard_numerics
    def matrix(self) -> Complex[Array, "n n"]:
        """The root itself, which drawing never forms."""
        return self.colour(jnp.eye(self.inputs, dtype=complex_dtype())).reshape(self.inputs, -1).T


def _times(rows: Float[Array, "batch n"], factors: Factors) -> Float[Array, "batch n"]:
    for factor in factors:
        rows = rows @ factor
    return rows


class CentredPlan(_SymmetricPlan):
    """For an array that is its own image through its centre, as every grid is.

    With J the reversal, J R J = conj(R), so U = (I + i J) / sqrt(2) makes U^H R U real.
    """

    factors: Factors

    def colour(self, white: Complex[Array, "batch inputs"]) -> Complex[Array, "batch *shape"]:
        parts = [white.real + white.imag[:, ::-1], white.imag - white.real[:, ::-1]]
        real, imag = jnp.split(_times(jnp.concatenate(parts) / 2, self.factors), 2)
        return jax.lax.complex(real - imag[:, ::-1], imag + real[:, ::-1]).reshape(-1, *self.shape)


def _fold(values: Float[Array, "batch *layout"], axis: int = 1) -> list[Float[Array, "batch _"]]:
    """Orthonormal coordinates of the parts that are even or odd along each axis from `axis` on."""
    if axis == values.ndim:
        return [values.reshape(len(values), -1)]
    length = values.shape[axis]
    first, middle, last = jnp.split(values, [length // 2, length - length // 2], axis)
    even, odd = ((first + sign * jnp.flip(last, axis)) * 0.5**0.5 for sign in (1, -1))
    return _fold(jnp.concatenate([even, middle], axis), axis + 1) + _fold(odd, axis + 1)


def _unfold(parts: list[Array], layout: tuple[int, ...], axis: int = 1) -> Array:
    """The inverse of `_fold`."""
    if len(parts) == 1:
        return parts[0].reshape(-1, *layout)
    length, half = layout[axis - 1], len(parts) // 2
    even, odd = (
        _unfold(own, (*layout[: axis - 1], size, *layout[axis:]), axis + 1)
        for own, size in ((parts[:half], length - length // 2), (parts[half:], length // 2))
    )
    even, middle = jnp.split(even, [length // 2], axis)
    first, last = (even + odd) * 0.5**0.5, jnp.flip(even - odd, axis) * 0.5**0.5
    return jnp.concatenate([first, middle, last], axis)


class FoldedPlan(_SymmetricPlan):
    """For a real R that no mirror of `layout` changes: its even and odd parts do not mix."""

    blocks: list[Factors]
    layout: tuple[int, ...] = static()

    def colour(self, white: Inexact[Array, "batch inputs"]) -> Inexact[Array, "batch *shape"]:
        def apply(rows: Array) -> Array:
            parts = zip(_fold(rows.reshape(-1, *self.layout)), self.blocks, strict=True)
            return _unfold([_times(part, block) for part, block in parts], self.layout)

        return _by_parts(apply, white).reshape(-1, *self.shape)


@compiled("shape", "real")
def root_plan(covariance: Inexact[Array, "n n"], shape: tuple[int, ...], real: bool) -> MatrixPlan:
    """The plan that draws vectors with this covariance."""
    return MatrixPlan(matrix=hermitian_root(covariance), output_shape=shape, real=real)


@compiled()
def _centred(covariance: Complex[Array, "n n"]) -> Float[Array, "n n"]:
    return covariance.real - covariance.imag[:, ::-1]


@compiled("layout")
def _folded(covariance: Float[Array, "n n"], layout: tuple[int, ...]) -> list[Float[Array, "_ _"]]:
    """The diagonal blocks, each bordered by the unit power that sets the scale of its rounding."""
    halves = _fold(covariance.reshape(-1, *layout))
    blocks = [_fold(half.T.reshape(-1, *layout))[k] for k, half in enumerate(halves)]
    return [jnp.pad(block, (0, 1)).at[-1, -1].set(1) for block in blocks]


@compiled("size")
def _whole_root(matrix: Float[Array, "n n"], size: int) -> Factors:
    return (hermitian_root(matrix)[:size, :size],)


_modes = compiled()(root_modes)


@compiled("size", "rank")
def _root_from(roots: Array, vectors: Array, size: int, rank: int) -> Factors:
    tall, wide = vectors[:size, -rank:] * roots[-rank:], vectors[:size, -rank:].T
    return (tall, wide) if 2 * rank < size else (tall @ wide,)


def _root(matrix: Float[Array, "n n"], size: int) -> Factors:
    """The leading `size` rows and columns of the root. A dense array's has few modes."""
    if size < LEAST_THINNED or not is_concrete(matrix):
        return _whole_root(matrix, size)
    roots, vectors = _modes(matrix)
    if not is_concrete(roots):
        return _root_from(roots, vectors, size, len(matrix))
    # In steps of an eighth, so that like arrays share a program.
    step = size // 8
    rank = step * math.ceil(np.count_nonzero(roots) / step)
    return _root_from(roots, vectors, size, rank if 2 * rank < size else len(matrix))


def _mirrors_itself(points: np.ndarray, axes: Any, coordinates: Any) -> bool:
    """Whether reversing these axes reflects these coordinates and keeps the others."""
    image = np.flip(points, axes).copy()
    corner = points[(0,) * (points.ndim - 1)] + image[(0,) * (points.ndim - 1)]
    image[..., coordinates] = (corner - image)[..., coordinates]
    return bool(np.abs(image - points).max() <= 1e-14 * np.abs(points).max())


def symmetric_root_plan(
    covariance: Inexact[Array, "n n"],
    points: Float[np.ndarray, "*shape d"] | Array,
    shape: tuple[int, ...],
    real: bool,
    even: bool,
) -> RootPlan:
    """`root_plan` for a stationary covariance, using whatever symmetry concrete points have.

    Args:
        covariance: Of the points, flattened in C order.
        points: Traced ones count as having no symmetry, as their gradients need.
        shape: Of one realisation.
        real: Whether to draw real values.
        even: Whether the correlation is real and even in each coordinate.
    """
    size = len(covariance)
    if size < LEAST_REAL:
        return root_plan(covariance, shape, real)
    covariance = covariance.real if even else covariance
    every_axis = tuple(range(points.ndim - 1))
    if not (isinstance(points, np.ndarray) and _mirrors_itself(points, every_axis, slice(None))):
        return root_plan(covariance, shape, real)
    if jnp.iscomplexobj(covariance):
        factors = _root(_centred(covariance), size)
        return CentredPlan(factors=factors, output_shape=shape, real=False)
    if size < LEAST_FOLDED:
        return root_plan(covariance, shape, real)
    layout = (size,)
    aligned = even and len(every_axis) <= min(points.shape[-1], 3)
    if aligned and all(_mirrors_itself(points, axis, axis) for axis in every_axis):
        layout = tuple(n for n in points.shape[:-1] if n > 1)
    blocks = [_root(block, len(block) - 1) for block in _folded(covariance, layout)]
    return FoldedPlan(blocks=blocks, layout=layout, output_shape=shape, real=real)
