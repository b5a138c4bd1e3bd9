"""Least squares within the strongest eigenvectors (Demir, Björnson and Sanguinetti, 2022)."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxfade.core.linalg import eigh
from jaxfade.core.numerics import (
    adjoint,
    compiled,
    epsilon,
    nan_unless,
    squared_magnitude,
    standard_numerics,
)
from jaxfade.estimation.sensing import Sensing
from jaxfade.estimation.system import factorise, resolved_variance


def _split(covariance: Array, rank: int | None, share: float | None) -> tuple[Array, Array, Array]:
    """The eigenvalues and eigenvectors, and which of them are kept."""
    values, vectors = eigh(covariance)
    if rank is not None:
        return values, vectors, jnp.arange(len(values))[::-1] < rank
    assert share is not None
    return values, vectors, jnp.cumsum(values) > (1 - share) * jnp.sum(values)


def _onto(values: Array, vectors: Array, kept: Array) -> Inexact[Array, "n n"]:
    valid = values[0] >= -max(1e3 * epsilon(), 1e-9) * values[-1]
    return nan_unless(valid, (vectors * kept) @ adjoint(vectors))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
@standard_numerics
def _projector(covariance: Array, rank: int | None, share: float | None) -> Array:
    return _onto(*_split(covariance, rank, share))


@_projector.defjvp
@standard_numerics
def _projector_jvp(
    rank: int | None, share: float | None, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    # Only turns across the cut move the subspace, so equal eigenvalues on one side do no harm.
    values, vectors, kept = _split(primals[0], rank, share)
    across = kept[:, None] != kept
    gaps = jnp.where(across, jnp.abs(values[:, None] - values), jnp.inf)
    rates = nan_unless(gaps > 20 * epsilon() * values[-1], 1 / gaps)
    turn = adjoint(vectors) @ tangents[0] @ vectors * rates
    return _onto(values, vectors, kept), vectors @ turn @ adjoint(vectors)


@compiled("rank", "share")
def reduced_estimate(
    correlation: Inexact[Array, "n n"],
    power: Float[Array, ""],
    sensing: Sensing,
    observed: Inexact[Array, "m k"],
    rank: int | None,
    share: float | None,
) -> tuple[Inexact[Array, "n k"], Float[Array, " n"], Int[Array, ""], Bool[Array, ""]]:
    """The estimate, its error under the model, the subspace's dimension, and if it has a gain."""
    covariance = power * correlation
    projector, mixing = _projector(covariance, rank, share), sensing.mixing()
    identity = jnp.eye(len(covariance))
    gain = projector
    if mixing is not None:
        seen = mixing @ projector
        normal = adjoint(seen) @ seen
        outside = jnp.max(jnp.diagonal(normal).real) * (identity - projector)
        gain = factorise(normal + outside, jnp.zeros(1)).solve(adjoint(seen))
    missed = identity - (gain if mixing is None else gain @ mixing)
    from_noise = gain if sensing.combiner is None else gain @ sensing.combiner
    variance = jnp.sum((missed @ covariance * jnp.conj(missed)).real, axis=1)
    variance += jnp.sum(squared_magnitude(from_noise) * sensing.noise, axis=1)
    prior = jnp.diagonal(covariance).real
    terms = squared_magnitude(missed) @ prior
    variance = resolved_variance(variance, terms, prior, jnp.any(sensing.noise == 0))
    dimension = jnp.round(jnp.trace(projector).real).astype(int)
    return gain @ observed, variance, dimension, ~jnp.isnan(gain).any()
