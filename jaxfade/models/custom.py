"""A spectral factor from any function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxfade.core import checks
from jaxfade.core.numerics import nan_unless
from jaxfade.core.pytree import static
from jaxfade.models.integrated import DEFAULT_MAX_CONCENTRATION, DEFAULT_MAX_LAG, RoughFactor
from jaxfade.models.quadrature import Rule, Waves, on_sphere


def custom_parameters(function: Any, params: PyTree, argument: str) -> PyTree:
    """Check a user's function and make arrays of its parameters."""
    checks.instance("function", function, Callable, f"callable as function(params, {argument})")

    def as_array(path: Any, value: Any) -> Any:
        name = "params" + jax.tree_util.keystr(path)
        if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float | complex):
            raise TypeError(
                f"{name} must be an array; got {type(value).__name__}. Split a network into its "
                "arrays and the rest (equinox.partition, flax.nnx.split) and join them in function"
            )
        if isinstance(value, jax.Array | np.ndarray) and not jnp.issubdtype(
            value.dtype, jnp.inexact
        ):
            return value
        return checks.parameter(name, value, None, complex_ok=True)

    return jax.tree.map_with_path(as_array, params)


class CustomFactor(RoughFactor):
    """Any density of power over directions, such as a neural network.

    c(r) = integral of f(u) exp(2 pi i u . r) over unit vectors u, with r in wavelengths and f the
    function scaled to integrate to 1. The function gives power: it is not squared.

    Args:
        function: `function(params, directions)` maps unit vectors (n, 3) to non-negative values
            (n,). It is static, so define it once to avoid recompiling.
        params: A pytree of arrays, which gradients and fits act on.
        max_concentration: The function is resolved as finely as a von Mises-Fisher cluster of this
            concentration. By default 256 under tracing; from concrete `params` it is raised until
            a finer rule agrees to 3e-5, up to 2^18.
        max_lag: The longest traced lag, in wavelengths. Longer ones give NaN.

    Examples:
        >>> def dipole(params, directions):
        ...     return 1 - params["depth"] * directions[:, 2] ** 2
        >>> factor = jf.CustomFactor(dipole, {"depth": 1.0})
        >>> print(f"{factor.correlation([0.5]).real:.3f}")
        -0.152
    """

    function: Callable[[PyTree, Array], Array] = static()
    params: PyTree

    def __init__(
        self,
        function: Callable[[PyTree, Float[Array, "n 3"]], Float[Array, " n"]],
        params: PyTree = None,
        *,
        max_concentration: float | None = None,
        max_lag: float = DEFAULT_MAX_LAG,
    ) -> None:
        given = DEFAULT_MAX_CONCENTRATION if max_concentration is None else max_concentration
        super().__init__(
            function=function,
            params=custom_parameters(function, params, "directions"),
            max_concentration=checks.setting("max_concentration", given, minimum=0),
            max_lag=checks.setting("max_lag", max_lag, above=0),
        )
        if max_concentration is None:
            self._calibrate("function must give finite, non-negative values that are not all zero")

    @property
    def _covers_sphere(self) -> bool:
        return True

    def _waves(self, rule: Rule) -> Waves:
        directions = rule.directions.reshape(-1, 3)
        density = jnp.asarray(self.function(self.params, directions))
        count = len(directions)
        if density.shape not in ((count,), (count, 1)) or jnp.iscomplexobj(density):
            raise ValueError(
                f"function must give one real value a direction, shape ({count},); "
                f"got {density.dtype} of shape {density.shape}"
            )
        density = density.astype(directions.dtype).reshape(rule.directions.shape[:-1])
        # Scaling first keeps the gradient finite for functions that are huge or tiny.
        powers = rule.areas * (density / jax.lax.stop_gradient(jnp.max(density)))
        return on_sphere(nan_unless(jnp.all(density >= 0), powers / jnp.sum(powers)))
