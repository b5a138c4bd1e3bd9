"""Correlates the maps of several sites."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfade.core import checks
from jaxfade.core.linalg import hermitian_root
from jaxfade.core.numerics import compiled, nan_unless
from jaxfade.core.plan import Plan
from jaxfade.core.stream import Stream

MAX_SITES = 1024


class SitesPlan(Plan):
    """Mixes independent maps into correlated ones."""

    single: Plan
    mixing: Float[Array, "sites sites"]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.mixing), *self.single.shape)

    @property
    def work(self) -> int:
        return len(self.mixing) * self.single.work

    def draw(self, stream: Stream) -> Float[Array, "batch sites *shape"]:
        maps = self.single.draw(stream.branch(jnp.arange(len(self.mixing))))
        return jnp.einsum("st,bt...->bs...", self.mixing, maps.reshape(stream.batch, *self.shape))


@compiled()
def site_mixing(correlation: Float[Array, "sites sites"]) -> Float[Array, "sites sites"]:
    flaws = jnp.abs(correlation - correlation.T) + jnp.abs(jnp.diag(correlation) - 1)
    return nan_unless(jnp.max(flaws) < 1e-5, hermitian_root(correlation))


def site_matrix(sites: int | None, correlation: Any) -> Array | None:
    """The checked correlation matrix of the sites, or None for a single map."""
    if correlation is None and sites is None:
        return None
    given = checks.numbers("site_correlation", 0.0 if correlation is None else correlation)
    checks.within("site_correlation", given, minimum=-1 - 1e-6, maximum=1 + 1e-6)
    if sites is None and given.ndim == 0:
        raise ValueError("site_correlation as one number needs sites=, the number of sites")
    count = checks.whole_number("sites", len(given) if sites is None else sites, 1, MAX_SITES)
    if given.shape not in ((), (count, count)):
        raise ValueError(
            f"site_correlation must be one number or a {count} x {count} matrix; "
            f"got shape {given.shape}"
        )
    matrix = checks.on_device(given if given.ndim else given * (1 - np.eye(count)) + np.eye(count))
    known = checks.snapshot(matrix)
    if known is not None and np.isnan(checks.eagerly(site_mixing, known)).any():
        raise ValueError(
            "site_correlation must be symmetric and positive semi-definite with ones on its "
            f"diagonal; as one number for {count} sites, at least {-1 / max(count - 1, 1):.3g}"
        )
    return matrix
