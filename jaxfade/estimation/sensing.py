"""How readings come from a field, and the checks of their shapes."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxfade.core import checks
from jaxfade.core.model import MAX_DENSE_POINTS
from jaxfade.core.numerics import adjoint, compiled, nan_unless, squared_magnitude
from jaxfade.core.pytree import Pytree
from jaxfade.estimation.targets import Tabulated


class Sensing(Pytree):
    """y = combiner (pilots h + n). A missing matrix is the identity."""

    pilots: Inexact[Array, "received n"] | None
    combiner: Inexact[Array, "m received"] | None
    noise: Float[Array, "#received"]

    @property
    def is_direct(self) -> bool:
        return self.pilots is None and self.combiner is None

    def mixing(self) -> Inexact[Array, "m n"] | None:
        if self.pilots is None or self.combiner is None:
            return self.pilots if self.combiner is None else self.combiner
        return self.combiner @ self.pilots


@compiled()
def mixed_covariance(
    sensing: Sensing, field: Tabulated
) -> tuple[Inexact[Array, "m m"], Float[Array, "#m"], None, Float[Array, " m"]]:
    """The arguments of `factorise` for mixed readings, from their covariances with h."""
    mixing: Any = sensing.mixing()
    covariance, noise = field.cross @ adjoint(mixing), sensing.noise
    if sensing.combiner is not None:
        covariance += (sensing.combiner * noise) @ adjoint(sensing.combiner)
        noise = jnp.zeros(1)
    terms = jnp.sum(squared_magnitude(mixing) * field.prior, axis=1)
    return (covariance + adjoint(covariance)) / 2, noise, None, terms


def sensing_of(
    shape: tuple[int, ...], noise: Any, pilots: Any = None, combiner: Any = None
) -> tuple[Sensing, tuple[int, ...]]:
    """The checked arguments for a field of this shape, and the shape of one set of readings."""
    if pilots is not None:
        pilots = _matrix("pilots", pilots, math.prod(shape))
        shape = pilots.shape[:1]
    variances = noise_variances(noise, shape)
    if combiner is not None:
        combiner = _matrix("combiner", combiner, math.prod(shape))
        shape = combiner.shape[:1]
    return Sensing(pilots=pilots, combiner=combiner, noise=variances), shape


def _matrix(name: str, value: Any, columns: int) -> Array:
    matrix = checks.batch_of(name, value, complex_ok=True)
    if matrix.ndim != 2 or matrix.shape[1] != columns or not len(matrix):
        raise ValueError(
            f"{name} must be a matrix with a row for each output and {columns} columns; "
            f"got shape {matrix.shape}"
        )
    checks.within_limit(f"the rows of {name}", len(matrix), MAX_DENSE_POINTS, "use fewer")
    return matrix


def noise_variances(value: Any, shape: tuple[int, ...]) -> Float[Array, "#n"]:
    """One variance, or one for each reading, flat. NaN where a traced one is wrong."""
    noise: Any = checks.numbers("noise", value)
    if noise.shape not in ((), shape, (math.prod(shape),)):
        raise ValueError(
            f"noise must be one variance, or one a reading, of shape {shape} (use jax.vmap for "
            f"several levels); got shape {noise.shape}"
        )
    checks.within("noise (a variance, not in dB)", noise, minimum=0)
    noise = checks.on_device(noise.reshape(-1))
    return noise if checks.peek(noise) is not None else nan_unless(noise >= 0, noise)


def split_batch(observed: Array, shape: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The batch shape of `observed`, and that of one set of readings: `shape`, or flat."""
    for own in (shape, (math.prod(shape),)):
        if observed.shape[-len(own) :] == own:
            return observed.shape[: -len(own)], own
    raise ValueError(
        f"observed must have shape (..., {', '.join(map(str, shape))}), with any batch axes in "
        f"front; got shape {observed.shape}"
    )
