"""The base of every sampler."""

from collections.abc import Callable
from typing import Any

from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree, Shaped

from jaxfade.core import checks
from jaxfade.core.drawing import MAX_SAMPLE_VALUES, BatchShape, Start, run_plan
from jaxfade.core.numerics import real_dtype, standard_numerics
from jaxfade.core.plan import (
    LinearPlan,
    Plan,
    chunk_size,
    colour_noise,
    draw_chunk,
    noise_plan,
)
from jaxfade.core.pytree import Pytree, is_concrete

# Released programs import these from here.
__all__ = [
    "MAX_SAMPLE_VALUES",
    "Field",
    "LinearPlan",
    "Plan",
    "chunk_size",
    "draw_chunk",
    "run_plan",
]


class Field(Pytree):
    """A model placed on a geometry: the base of every sampler.

    Examples:
        >>> isinstance(jf.PlaneWaveSeries(jf.Grid(8, 0.5)), jf.Field)
        True
    """

    @standard_numerics
    def sample(
        self,
        key: PRNGKeyArray,
        shape: BatchShape = (),
        *,
        start: Start = 0,
        mesh: Mesh | None = None,
    ) -> PyTree[Shaped[Array, "..."]]:
        """Draw realisations number start, start + 1, ... in C order.

        Realisation i depends on the key and on i alone, up to rounding.

        Args:
            key: A typed or legacy JAX key.
            shape: The batch shape. One call returns at most 2^31 values a device.
            start: The number of the first realisation, below 2^62. It may be traced.
            mesh: Shards the first batch axis, whose length its device count must divide.

        Returns:
            An array of shape `shape` + the field's own shape; for a `Joint`, a pytree of them.

        Examples:
            >>> field = jf.PlaneWaveSeries(jf.Grid(8, 0.5))
            >>> batch = field.sample(jax.random.key(0), (8,))
            >>> bool(jnp.allclose(batch[5], field.sample(jax.random.key(0), start=5), atol=1e-5))
            True
        """
        return run_plan(self._plan(), key, shape, start, mesh)

    @standard_numerics
    def noise(
        self, key: PRNGKeyArray, shape: BatchShape = (), *, start: Start = 0
    ) -> Float[Array, "... size"]:
        """The independent standard normal numbers behind `sample(key, shape, start=start)`.

        Returns:
            A real array of shape `shape` + (size,), where the size is the field's own.

        Examples:
            >>> field = jf.DenseField(jf.Grid(4, 0.5), jf.Isotropic())
            >>> field.noise(jax.random.key(0), (3,)).shape
            (3, 8)
        """
        return run_plan(noise_plan(self._plan()), key, shape, start)

    @standard_numerics
    def from_noise(self, noise: Float[ArrayLike, "*batch size"]) -> PyTree[Shaped[Array, "..."]]:
        """The realisations that this noise gives, differentiable in it.

        `from_noise(noise(key, shape))` is `sample(key, shape)` up to rounding.

        Examples:
            >>> field, key = jf.DenseField(jf.Grid(4, 0.5), jf.Isotropic()), jax.random.key(0)
            >>> bool(jnp.allclose(field.from_noise(field.noise(key)), field.sample(key), atol=1e-5))
            True
        """
        plan, white = self._plan(), checks.parameter("noise", noise, None)
        wanted = noise_plan(plan).shape
        if white.shape[-1:] != wanted:
            raise ValueError(
                f"noise must have shape (..., {wanted[0]}), as this field's `noise` gives it; "
                f"got shape {white.shape}"
            )
        return colour_noise(plan, white)

    def _make_plan(self) -> Plan:
        raise NotImplementedError

    def _plan(self) -> Any:
        return self._cached("plan", self._make_plan)

    def _cached(self, name: str, compute: Callable[[], Any]) -> Any:
        """Set-up is kept outside the leaves, so it can never go stale against them."""
        slot = f"_{name}_{real_dtype()}"
        if slot in vars(self):
            return vars(self)[slot]
        value = compute()
        if is_concrete(value):
            vars(self)[slot] = value
        return value

    def _prepare(self) -> None:
        """Do the set-up now, so that a `jit` which closes over the field does not repeat it."""
        if is_concrete(self):
            standard_numerics(self._plan)()
