"""Standard errors that hold when the data are not what the model assumes.

They are those of a one-step jackknife over independent groups of snapshots: a sandwich estimate
that allows for each group's leverage. All is worked out along the moves of the Cramer-Rao bound's
root, where a model that is right has a Hessian and a score covariance of I.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int, PyTree

from jaxfade.core.closure import Captured, capture
from jaxfade.core.linalg import eigh, whitener
from jaxfade.core.numerics import compiled, nan_unless, squared_magnitude
from jaxfade.core.pytree import Pytree
from jaxfade.inference.bounds import power_unit
from jaxfade.inference.fisher import Chart, CramerRaoBound
from jaxfade.inference.parameters import Scene

MAX_GROUPS = 512
_BLOCK_ROWS = 512
_FEWEST_GROUPS = 4
_FLATTEST = 0.01
# Groups stronger than this many times the mean are scaled down to it in the pooled estimate.
_STRONGEST = 3.0
_Z95 = 1.96

# For a subject and rows (t, n): k independent terms of each row's negative log-likelihood, as
# (t, k), and the whitened residuals behind each term, as (t, k, j).
Terms = Callable[[Any, Array], tuple[Array, Array]]


class Scatter(Pytree):
    """How the groups pull on an estimate. Empty groups have rows of zeros.

    Attributes:
        jackknife: The estimate's move when each group is left out.
        pooled: The same with the strongest groups tamed, and all scaled up to make up for it.
            It does not depend on where the few strongest happened to lie.
        between: The covariance of the estimate as the groups' scores have it.
        within: The same if all snapshots were independent.
        groups: How many there are.
    """

    jackknife: Float[Array, "g moves"]
    pooled: Float[Array, "g moves"]
    between: Float[Array, "moves moves"]
    within: Float[Array, "moves moves"]
    groups: Float[Array, ""]


def _block_sums(
    terms: Callable[[Array, Array], tuple[Array, Array]],
    moves: Float[Array, "moves moves"],
    sums: tuple[Array, ...],
    block: tuple[Array, Array],
) -> tuple[tuple[Array, ...], Float[Array, " moves"]]:
    """Add to the Hessian and the scores' Gram matrix, and by group to the rest.

    Also gives the score of the block's last term. A label of -1 marks padding.
    """
    rows, labels = block

    def total(offset: Array) -> tuple[Array, tuple[Array, Array]]:
        values, residuals = terms(offset, rows)
        return jnp.sum(values * (labels >= 0)), (values.ravel(), residuals)

    def along(move: Array) -> Any:
        return jax.jvp(jax.grad(total, has_aux=True), (jnp.zeros_like(move),), (move,))[1]

    hessian, (scores, slopes) = jax.lax.map(along, moves)
    energies = squared_magnitude(terms(jnp.zeros_like(moves[0]), rows)[1]).sum(axis=-1).ravel()
    leverages = jnp.einsum("ptkj,qtkj->tkpq", slopes, jnp.conj(slopes)).real
    by_group = (
        jax.ops.segment_sum(part, labels.ravel(), len(sums[-1]))
        for part in (scores.T, leverages.reshape(-1, *moves.shape), energies)
    )
    added = hessian, (scores * (labels.ravel() >= 0)) @ scores.T, *by_group
    return jax.tree.map(jnp.add, sums, added), scores[:, -1]


def _pooled(scores: Array, sizes: Array, powers: Array, at_zero: Array) -> Array:
    """Scores, linear in a group's power, as if the strongest groups had been weaker."""
    capped = jnp.minimum(powers, _STRONGEST * sizes * jnp.sum(powers) / jnp.sum(sizes))
    kept = jnp.where(powers > capped, capped / powers, 1)[:, None]
    tamed = kept * scores + (1 - kept) * sizes[:, None] * at_zero
    tamed -= sizes[:, None] * tamed.sum(axis=0) / jnp.sum(sizes)
    return tamed * jnp.sqrt(jnp.sum(powers**2) / jnp.sum(capped**2))


@compiled("zero_mean")
def scatter_of(
    terms: Terms,
    bound: CramerRaoBound,
    rows: Inexact[Array, "t n"],
    labels: Int[Array, "t k"],
    zero_mean: bool,
) -> Scatter:
    """The pull of each group. `terms` is a pytree, and `labels` are below min(t x k, 512)."""
    chart, unit = Chart(bound._subject, bound._known), power_unit(bound._subject)
    moves, rows = jnp.eye(bound._root.shape[1], dtype=unit.dtype), rows / jnp.sqrt(unit)
    segments = min(labels.size, MAX_GROUPS)

    def moved(offset: Array, rows: Array) -> tuple[Array, Array]:
        return terms(chart.subject_at(chart.vector + bound._root @ offset)._in_units_of(unit), rows)

    # The padding ends in a row of zeros, whose score is the part that does not grow with power.
    count = len(rows) // _BLOCK_ROWS + 1
    padding = [(0, -(len(rows) + 1) % count + 1), (0, 0)]
    padded = jnp.pad(rows, padding), jnp.pad(labels, padding, constant_values=-1)
    shapes = moves.shape, moves.shape, *((segments, *moves.shape[:rank]) for rank in (1, 2, 0))
    (hessian, gram, scores, leverages, energies), last = jax.lax.scan(
        functools.partial(_block_sums, moved, moves),
        tuple(jnp.zeros(shape, unit.dtype) for shape in shapes),
        tuple(part.reshape(count, -1, part.shape[-1]) for part in padded),
    )
    sizes = jnp.bincount(labels.ravel(), length=segments).astype(unit.dtype)
    mean = scores.sum(axis=0) / jnp.sum(sizes)
    centred, groups = scores - sizes[:, None] * mean, jnp.sum(sizes > 0).astype(unit.dtype)
    # At a parameter's limit the likelihood may curve the wrong way, or not at all.
    curvatures, axes = eigh(jnp.where(jnp.isfinite(hessian).all(), hessian, moves))
    inverse = axes / jnp.maximum(jnp.abs(curvatures), _FLATTEST) @ axes.T
    whole = leverages.sum(axis=0) + _FLATTEST * moves

    def left_out(group: tuple[Array, Array]) -> Array:
        whitening = whitener(whole - group[1])
        return whole @ (whitening.T @ (whitening @ group[0]))

    pooled = centred
    if zero_mean:
        powers = jax.ops.segment_sum(squared_magnitude(rows).mean(axis=-1), labels[:, 0], segments)
        # Power alone takes a fade for a weak user, and whitened power an outlier for a strong one.
        pooled = _pooled(scores, sizes, jnp.sqrt(powers * energies), last[-1])
    return Scatter(
        jackknife=jax.lax.map(left_out, (centred, leverages)) @ inverse,
        pooled=pooled @ inverse,
        between=inverse @ centred.T @ centred @ inverse,
        within=inverse @ (gram - jnp.sum(sizes) * jnp.outer(mean, mean)) @ inverse,
        groups=groups,
    )


def _student(freedom: Array) -> Array:
    """The 97.5% point of Student's t over that of a normal, by Fisher's series."""
    return jnp.polyval(jnp.array([0.8, 1.3, 1.44, 1.21, 1.0]), 1 / jnp.maximum(freedom, 1))


class Errors(Pytree):
    """A fit's standard errors: such that 1.96 of them either way make a 95% interval.

    Attributes:
        bound: The Cramer-Rao bound at the fitted values.
        scatter: None where only the data's covariance was given.
        repeats: How many snapshots are worth one independent one; NaN if that is not known.
    """

    bound: CramerRaoBound
    scatter: Scatter | None
    repeats: Float[Array, ""]

    def _along(
        self, gradient: Float[Array, "*shape p"], level: Array | None = None
    ) -> Float[Array, "*shape"]:
        """The error of a quantity with this gradient. `level` is its value, if it is a power."""
        least, scatter = jnp.maximum(self.bound._variance_along(gradient), 0), self.scatter
        if scatter is None:
            return jnp.sqrt(least)
        # From here on, variances are in units of the bound.
        move = gradient @ self.bound._root / jnp.sqrt(least)[..., None]
        groups, pulls = scatter.groups, (move @ scatter.jackknife.T) ** 2
        variance = pulls.sum(axis=-1) * (groups - 1) / groups
        if level is None:
            variance = (variance + jnp.sum((move @ scatter.pooled.T) ** 2, axis=-1)) / 2
            robust = jnp.sqrt(variance) * _student(groups - 1)
        else:
            # A mean of skewed powers: its few largest terms set the degrees of freedom.
            excess = jnp.sum(pulls**2, axis=-1) / jnp.sum(pulls, axis=-1) ** 2 - 1 / groups
            robust = jnp.sqrt(variance) * _student(jnp.minimum(2 / jnp.abs(excess), groups - 1))

        # The model's own figure is far steadier, so it stands unless the data contradict it.
        between, within = (jnp.sum(move @ x * move, -1) for x in (scatter.between, scatter.within))
        modelled = jnp.where(self.repeats == 1, 1, jnp.fmax(self.repeats, between / within))
        excess, chance = jnp.log(variance / modelled), 6 / jnp.sqrt(groups)
        contradicted = (excess > jnp.minimum(chance, 1.0)) | (excess < -chance)
        contradicted &= (groups >= _FEWEST_GROUPS) & jnp.isfinite(robust * least)
        error = jnp.where(contradicted, robust, jnp.sqrt(modelled)) * jnp.sqrt(least)
        if level is not None:
            # Its interval must also reach as far up as it does on a logarithmic scale.
            reach = jnp.clip(_Z95 * error / level, 1e-6, 1)
            error *= jnp.where(contradicted | (modelled > 1), jnp.expm1(reach) / reach, 1)
        return nan_unless(self.repeats >= 1, error)

    def of(self, function: Callable[[Any], PyTree]) -> PyTree:
        """The error of each entry of `function(model)`."""
        subject = self.bound._subject
        return self._of(capture(function, subject.model if isinstance(subject, Scene) else subject))

    @compiled()
    def _of(self, function: Captured) -> PyTree:
        return self.bound._propagated(function, self._along)

    @compiled()
    def by_name(self) -> dict[str, Array]:
        """The error of each free parameter."""
        subject = self.bound._subject
        chart = Chart(subject, self.bound._known)
        identity = jnp.eye(len(chart.vector), dtype=chart.vector.dtype)
        errors = chart.split(self._along(identity))
        if isinstance(subject, Scene):
            levels = chart.split(self._along(identity, chart.vector))
            errors |= {name: levels[name] for name in ("power", "noise") if name in errors}
        return errors
