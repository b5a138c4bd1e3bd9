"""Weighted sums of models."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxfade.core import checks, units
from jaxfade.core.model import Model, PairLags, check_model
from jaxfade.core.numerics import nan_unless
from jaxfade.core.pytree import Domain, leaf
from jaxfade.models.factor import Factor
from jaxfade.models.quadrature import Rule, Waves


class Mixture(Factor):
    """c(r) = sum of w_k c_k(r). It is a spectral factor if all its components are.

    Args:
        components: A list of models.
        weights: One non-negative share of the power each, scaled to sum to 1. Equal by default.
        weights_db: The shares in decibels, in place of `weights`.

    Examples:
        >>> cluster = jf.VonMisesFisher(jf.direction(0.5), 40.0)
        >>> print(jf.Mixture([cluster, jf.Isotropic()], [3, 1]).weights)
        [0.75 0.25]
    """

    components: tuple[Any, ...]
    weights: Float[Array, " components"] = leaf(Domain.SIMPLEX)

    def __init__(
        self,
        components: Sequence[Model],
        weights: Float[ArrayLike, " components"] | None = None,
        *,
        weights_db: Float[ArrayLike, " components"] | None = None,
    ) -> None:
        checks.instance("components", components, list | tuple, "a list of models")
        if not components:
            raise ValueError("components must hold at least one model; got none")
        for index, component in enumerate(components):
            check_model(f"components[{index}]", component, stationary=False)
        shares = units.ratio("weights", weights, weights_db, default=np.ones(len(components)))
        super().__init__(
            components=tuple(components),
            weights=checks.shares("weights", shares, len(components), "components"),
        )

    def _shares(self) -> Float[Array, " components"]:
        return nan_unless(jnp.all(self.weights >= 0), self.weights / jnp.sum(self.weights))

    @property
    def _max_dimension(self) -> int | None:
        return min(filter(None, (part._max_dimension for part in self.components)), default=None)

    @property
    def _is_spectral(self) -> bool:
        return all(part._is_spectral for part in self.components)

    @property
    def _covers_sphere(self) -> bool:
        return any(part._covers_sphere for part in self.components)

    @property
    def _is_horizontal(self) -> bool:
        return all(part._is_horizontal for part in self.components)

    @property
    def _may_be_rough(self) -> bool:
        return any(part._may_be_rough for part in self.components)

    @property
    def _needs_reach(self) -> bool:
        return any(part._needs_reach for part in self.components)

    def _sharpness(self, at_least: float) -> float:
        return max(part._sharpness(at_least) for part in self.components)

    def _resolved_for(self, longest_lag: float | None) -> Self:
        parts = tuple(part._resolved_for(longest_lag) for part in self.components)
        return self._replace(components=parts)

    @property
    def _is_stationary(self) -> bool:
        return all(part._is_stationary for part in self.components)

    def _weighted(self, values: Iterable[Array]) -> Array:
        return jnp.asarray(sum(w * value for w, value in zip(self._shares(), values, strict=True)))

    def _correlation(self, lags: Float[Array, "*shape d"]) -> Inexact[Array, "*shape"]:
        return self._weighted(part._correlation(lags) for part in self.components)

    def _matrix(self, pairs: PairLags) -> Inexact[Array, "n n"]:
        if self._is_stationary:
            return super()._matrix(pairs)
        return self._weighted(part._matrix(pairs) for part in self.components)

    def _between(self, first: Array, second: Array) -> Array:
        return self._weighted(part._between(first, second) for part in self.components)

    def _check_places(self, places: checks.Numbers) -> None:
        for part in self.components:
            part._check_places(places)

    def _waves(self, rule: Rule) -> Waves:
        waves = [part._waves(rule) for part in self.components]
        shared = list(zip(self._shares(), waves, strict=True))
        spheres = [share * part.sphere for share, part in shared if part.sphere is not None]
        return Waves(
            sum(spheres[1:], spheres[0]) if spheres else None,
            jnp.concatenate([part.directions for part in waves]),
            jnp.concatenate([share * part.powers for share, part in shared]),
            jnp.concatenate([part.anchors for part in waves]),
        )
