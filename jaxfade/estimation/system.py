"""The covariance of a few thousand readings, factorised, and what rounding leaves of it."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxfade.core import checks
from jaxfade.core.linalg import cholesky, unbatched_on_cpu
from jaxfade.core.numerics import compiled, epsilon, nan_unless, real_dtype, squared_magnitude
from jaxfade.core.pytree import Pytree
from jaxfade.core.warn import warn
from jaxfade.estimation.result import has_failed, or_double

# The share of a variance that may be rounding.
_VARIANCE_TOLERANCE = 0.03


class Solver(Pytree):
    """Applies the inverse of the readings' covariance, noise included."""

    # The size of the terms that make up each reading's variance, which sets its rounding.
    scale: Float[Array, "#n"]
    noise: Float[Array, "#n"]
    # Whether any reading was given without noise.
    exact: Bool[Array, ""]

    def solve(self, columns: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
        raise NotImplementedError

    def weights(self, readings: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
        """K^-1 y, or NaN where these readings have none."""
        return self.solve(readings)

    def error_variance(
        self, cross: Inexact[Array, "n k"], prior: Float[Array, " k"]
    ) -> Float[Array, " k"]:
        """What is left of `prior` by readings that have the covariances `cross` with it."""
        gains = self.solve(cross)
        variance = prior - jnp.sum((jnp.conj(gains) * cross).real, axis=0)
        terms = prior + jnp.sum(self.scale[:, None] * squared_magnitude(gains), axis=0)
        return resolved_variance(variance, terms, prior, self.exact)


def resolved_variance(variance: Array, terms: Array, prior: Array, exact: Array) -> Array:
    """A variance that is a difference of `terms` this large, or NaN where rounding hides it.

    Towards an `exact` reading it falls to 0, and it is then enough to be right beside `prior`.
    """
    doubt = 3 * epsilon() * terms
    vanishing = exact & (doubt <= 100 * epsilon() * prior) & (variance >= -100 * epsilon() * prior)
    trusted = vanishing | (doubt <= _VARIANCE_TOLERANCE * variance)
    return nan_unless(trusted, jnp.where(variance <= doubt, 0, variance))


def hermitian_solve(
    multiply: Callable[[Array], Array], invert: Callable[[Array], Array], right: Array
) -> Array:
    """`invert(right)`, differentiated through `multiply` alone."""
    return jax.lax.custom_linear_solve(
        multiply, right, lambda _, b: invert(b), lambda _, b: jnp.conj(invert(jnp.conj(b)))
    )


@jax.custom_batching.custom_vmap
def _substitute(lower: Inexact[Array, "n n"], columns: Inexact[Array, "n k"]) -> Array:
    return cho_solve((lower, True), columns)


@_substitute.def_vmap
def _substitute_many(size: int, batched: list[bool], lower: Array, columns: Array) -> Any:
    if batched[0]:
        in_turn = unbatched_on_cpu(_substitute.fun)
        return jax.vmap(in_turn, (0, 0 if batched[1] else None))(lower, columns), True
    # Readings that share a factor, as in a study, take one call together.
    _, count, width = columns.shape
    solved = _substitute(lower, columns.swapaxes(0, 1).reshape(count, size * width))
    return solved.reshape(count, size, width).swapaxes(0, 1), True


class System(Solver):
    """A Cholesky factorisation. It solves by substitution: an explicit inverse would lose the
    small variances that strongly correlated readings leave."""

    # Scaled by `units` on both sides. A reading left out has unit 0, and 1 on the diagonal.
    matrix: Inexact[Array, "n n"]
    lower: Inexact[Array, "n n"]
    units: Float[Array, " n"]
    resolved: Bool[Array, ""]
    # For each reading, the first exact one at its place; itself if it is noisy.
    original: Int[Array, " n"]

    def solve(self, columns: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
        if jnp.iscomplexobj(columns) and not jnp.iscomplexobj(self.matrix):
            parts = self.solve(jnp.concatenate([columns.real, columns.imag], axis=1))
            return jax.lax.complex(*jnp.split(parts, 2, axis=1))
        units = nan_unless(self.resolved, self.units)[:, None]
        right = (units * columns).astype(self.matrix.dtype)
        return units * hermitian_solve(
            lambda x: self.matrix @ x, lambda b: _substitute(self.lower, b), right
        )

    def weights(self, readings: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
        return nan_unless(~jnp.any(self.disagreement(readings), axis=0), self.solve(readings))

    def disagreement(self, values: Inexact[Array, "n k"]) -> Bool[Array, "n k"]:
        """Where an exact reading differs from an earlier one at its place."""
        size = jnp.sqrt(self.scale)[:, None] + jnp.abs(values)
        return jnp.abs(values - values[self.original]) > 100 * epsilon() * size


def least_noise(count: int) -> float:
    """The smallest eigenvalue of a unit-diagonal covariance that rounding leaves good to 3%."""
    return epsilon() * (100 + 4 * math.sqrt(count))


@compiled()
def factorise(
    covariance: Inexact[Array, "n n"],
    noise: Float[Array, "#n"],
    places: Float[Array, "n ..."] | None = None,
    terms: Float[Array, " n"] | None = None,
) -> System:
    """The system of `covariance` + diag(`noise`).

    It leaves out readings of infinite noise, and exact repeats among `places`. `terms` is the size
    of what was summed for each diagonal entry, if that may have cancelled.
    """
    count = len(covariance)
    noise, original = jnp.broadcast_to(noise, count), jnp.arange(count)
    if places is not None:
        places = places.reshape(count, -1)
        same = jnp.all(places[:, None] == places, axis=-1) & (noise == 0)
        original = jnp.where(noise == 0, jnp.argmax(same, axis=1), original)
    power = jnp.diagonal(covariance).real
    finite_noise = jnp.where(noise == jnp.inf, 0, nan_unless(noise >= 0, noise))
    scale = jax.lax.stop_gradient(jnp.maximum(power, 0 if terms is None else terms) + finite_noise)
    kept = (original == jnp.arange(count)) & (noise != jnp.inf) & (scale != 0)
    units = jnp.where(kept, scale**-0.5, 0)
    matrix = units[:, None] * (covariance + jnp.diag(finite_noise)) * units + jnp.diag(~kept)
    lower = cholesky(jax.lax.stop_gradient(matrix))

    def amplify(_: Array, probe: Array) -> Array:
        return _substitute(lower, probe / jnp.linalg.norm(probe))

    # Inverse iteration finds the smallest eigenvalue, which the pivots can miss by far.
    start = jnp.asarray(np.cos(np.arange(count) ** 2.0)[:, None], lower.dtype)
    resolved = jnp.linalg.norm(jax.lax.fori_loop(0, 4, amplify, start)) * least_noise(count) < 1
    return System(
        scale=scale,
        noise=noise,
        exact=jnp.any(noise == 0),
        matrix=matrix,
        lower=lower,
        units=units,
        resolved=resolved,
        original=original,
    )


@compiled()
def weights_of(
    solver: Solver, values: Inexact[Array, "n k"]
) -> tuple[Inexact[Array, "n k"], Bool[Array, ""]]:
    """`solver.weights`, and whether they have no NaN."""
    weights = solver.weights(values)
    return weights, ~jnp.isnan(weights).any()


def settle(
    name: str,
    values: Inexact[Array, "n k"],
    covariance: Inexact[Array, "n n"],
    noise: Float[Array, "#n"],
    places: Float[Array, "n ..."] | None = None,
    terms: Float[Array, " n"] | None = None,
) -> tuple[System, Inexact[Array, "n k"]]:
    """The system and K^-1 y. What would be NaN under tracing is here refused, or mended aloud."""
    system = factorise(covariance, noise, places, terms)
    weights, sound = weights_of(system, values)
    if not has_failed(sound):
        return system, weights
    frozen, readings = jax.lax.stop_gradient((system, values))
    _refuse_repeats(name, frozen, readings)
    scale = np.asarray(frozen.scale)
    added = 2 * least_noise(len(scale)) * scale
    system = factorise(covariance, noise + checks.on_device(added), places, terms)
    system = system._replace(exact=frozen.exact)
    weights, _ = weights_of(system, values)
    _check_mended(name, np.asarray(jax.lax.stop_gradient(weights)), readings, scale, added)
    return system, weights


def _refuse_repeats(name: str, system: System, values: Array) -> None:
    for later, column in np.argwhere(np.asarray(system.disagreement(values)))[:1]:
        first = int(system.original[later])
        raise ValueError(
            f"{name} contradict each other: readings {first} and {later} are at one place and have "
            f"no noise, but are {values[first, column]:.6g} and {values[later, column]:.6g}. "
            "Pass the variance of the readings' error as noise="
        )


def _check_mended(
    name: str, weights: np.ndarray, values: Any, scale: np.ndarray, added: np.ndarray
) -> None:
    if np.isnan(weights).any():
        raise ValueError(
            "the model must give a finite, positive semi-definite covariance at these positions"
        )
    # Under the model, added x |weight|^2 has a mean of 1 at most.
    strength = np.mean(np.abs(np.asarray(values)[scale > 0]) ** 2 / scale[scale > 0, None], axis=0)
    surprise = np.max(added[:, None] * np.abs(weights) ** 2 / np.maximum(strength, 1), axis=1)
    if surprise.max() > 100:
        raise ValueError(
            f"{name} contradict each other: with so little noise, the others fix reading "
            f"{surprise.argmax()} at another value. Pass the variance of the readings' error as "
            "noise="
        )
    least = added[added > 0].min()
    warn(
        f"the readings are too strongly correlated for {real_dtype()} with so little noise, so "
        f"{least:.2g} was added to it, and the result is that of noisier readings. Pass at least "
        f"that as noise={or_double()}"
    )
