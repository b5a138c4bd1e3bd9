"""The derivatives of the negative log-likelihood of snapshots, summed by group.

With W the whitener, e = W (h - mean), and A = W dC W^H and m = W d(mean) along a move, a complex
snapshot has the score tr A - e^H A e - 2 Re m^H e, and a real one half of that.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxfade.inference import host
from jaxfade.inference.information import Moments, gram, with_moments

MAX_GROUPS = 512
_BLOCK_VALUES = 2**20
# The step of a central difference: in standard errors, and at most as a share of a parameter.
_STEP, _LONGEST_STEP = 0.25, 0.02


class Scores(NamedTuple):
    """Sums along the given moves. Empty groups have zeros.

    Attributes:
        hessian: Of all the snapshots.
        gram: The sum of the outer products of the scores of single terms.
        scores: Each group's.
        leverages: In proportion to each group's part of the Hessian, and never negative.
        sizes: How many terms each group has.
        powers: Each group's, at unit mean power.
        energies: Each group's sum of |e|^2.
        at_zero: The score of a snapshot that equals the mean.
    """

    hessian: Float[Array, "moves moves"]
    gram: Float[Array, "moves moves"]
    scores: Float[Array, "g moves"]
    leverages: Float[Array, "g moves moves"]
    sizes: Float[Array, " g"]
    powers: Float[Array, " g"]
    energies: Float[Array, " g"]
    at_zero: Float[Array, " moves"]


def _applied(matrices: Inexact[Array, "moves n n"], rows: Inexact[Array, "t n"]) -> Array:
    """Each matrix times each row, as (t, moves, n)."""
    return (rows @ matrices.reshape(-1, rows.shape[1]).T).reshape(len(rows), len(matrices), -1)


def _phase_moments(sharpness: Array) -> tuple[Array, Array, Array]:
    """E cos, var cos and E sin^2 of a von Mises angle."""
    xp, special = host.namespace(sharpness), host.special(sharpness)
    k = xp.maximum(sharpness, 1e-10)
    cosine = special.i1e(k) / special.i0e(k)
    # The exact form cancels once the angle is well known.
    series = xp.polyval(xp.array([3 / 8, 1 / 4, 1 / 2, 0, 0]), 1 / xp.maximum(k, 50))
    return cosine, xp.where(k > 50, series, 1 - cosine / k - cosine**2), cosine / k


class _Terms:
    """What blocks of snapshots add to each sum, for complex data."""

    def __init__(self, moments: Moments, moves: Array, groups: int, drifting: bool) -> None:
        self.moments, self.groups, self.drifting, self.xp = moments, groups, drifting, moments.xp
        self.shifts, self.slopes = moments.whitened_slopes(moves)
        self.diagonals = self.xp.diagonal(self.slopes, axis1=1, axis2=2).real
        self.direct = moments.whitening @ moments.mean

    def _unknown_phase(self, white: Array) -> tuple[Array, Array, Array, Array]:
        """The residuals averaged over the phase of the line of sight, and what its spread adds.

        The score is the mean score of a known phase, and the Hessian is the mean Hessian less the
        variance of that score.
        """
        xp, match = self.xp, white @ self.direct.conj()
        white = white * xp.exp(-1j * xp.angle(match))[:, None]
        cosine, along, across = (x[:, None] for x in _phase_moments(2 * abs(match)))
        spread = xp.sqrt(along + across) * white
        pushes = _applied(self.slopes, spread)
        turns = 2 * white @ (self.slopes @ self.direct - self.shifts).conj().T
        lost = turns.real.T @ (along * turns.real) + turns.imag.T @ (across * turns.imag)
        scores = -(pushes * spread.conj()[:, None]).real.sum(axis=-1)
        hessian = 2 * gram(xp.swapaxes(pushes, 0, 1)) - lost
        return cosine * white - self.direct, scores, hessian, spread.T @ spread.conj()

    def __call__(self, rows: Inexact[Array, "t n"], labels: Int[Array, "t k"]) -> tuple[Any, ...]:
        """The labels are those of whole rows, or of each entry. Rows of padding have -1."""
        xp, used = self.xp, labels[:, :1] >= 0
        rows = rows / xp.sqrt(self.moments.unit)
        white = rows @ self.moments.whitening.T
        added: Any = 0, 0, 0
        if self.drifting:
            residuals, *added = self._unknown_phase(white)
        else:
            residuals = white - self.direct
        residuals = residuals * used
        pushes = _applied(self.slopes, residuals) + self.shifts * used[..., None]
        if labels.shape[1] == 1:
            changes = (pushes + self.shifts) / 2
            products = (changes @ residuals.conj()[..., None])[..., 0].real
            scores = self.diagonals.sum(axis=-1) - 2 * products + added[0]
            leverages = (changes @ xp.swapaxes(changes, 1, 2).conj()).real
        else:
            # Each entry is an innovation, which depends on those before it alone.
            triangle = xp.tri(len(self.direct)) - xp.eye(len(self.direct)) / 2
            changes = xp.swapaxes(_applied(self.slopes * triangle, residuals) + self.shifts, 1, 2)
            scores = self.diagonals.T - 2 * (changes * residuals.conj()[..., None]).real
            leverages = (changes[..., None] * changes[..., None, :].conj()).real
        flat = labels.ravel()
        scores = scores.reshape(len(flat), -1) * (flat >= 0)[:, None]
        sizes = [(abs(x) ** 2).reshape(len(flat), -1) for x in (rows, residuals)]
        sizes = [xp.ones(len(flat)), sizes[0].mean(axis=-1), sizes[1].sum(axis=-1)]
        by_group = scores, leverages.reshape(*scores.shape, -1), xp.stack(sizes, axis=-1)
        return (
            2 * gram(xp.swapaxes(pushes, 0, 1)) + added[1],
            scores.T @ scores,
            residuals.sum(axis=0),
            residuals.T @ residuals.conj() + added[2],
            *(host.sums_by_label(part, flat, self.groups) for part in by_group),
        )


def _bending(
    moments: Moments, moves: Array, positive: Array, first: Array, excess: Array
) -> Float[Array, "moves moves"]:
    """The Hessian's part from the moments' second derivatives, which a model that suits lacks.

    A difference of gradients compiles in half the time of an exact second derivative.
    """
    xp, vector, back = moments.xp, moments.vector, moments.whitening.conj().T
    weights = -2 * back @ first, -back @ excess @ moments.whitening
    sizes = xp.where(positive & (vector > 0), vector, xp.maximum(abs(vector), 1))

    def bend(move: Array) -> Array:
        step = xp.minimum(_STEP, _LONGEST_STEP / xp.max(abs(move) / sizes))
        ends = xp.stack([vector + step * move, vector - step * move])
        ahead, behind = host.mapped(lambda end: moments.weighted_gradient(weights, end), ends)
        return moves @ (ahead - behind) / (2 * step)

    bending = host.mapped(bend, moves)
    # A parameter at the edge of its domain has no difference.
    return xp.where(xp.isfinite(bending + bending.T), (bending + bending.T) / 2, 0)


@with_moments("drifting")
def scores_of(
    moments: Moments,
    root: Float[Array, "p moves"],
    positive: Bool[Array, " p"],
    rows: Inexact[Array, "t n"],
    labels: Int[Array, "t k"],
    *,
    drifting: bool,
) -> Scores:
    """The sums along the columns of `root`, for `labels` below min(t x k, `MAX_GROUPS`)."""
    xp, moves, (count, size) = moments.xp, root.T / moments.units, rows.shape
    terms = _Terms(moments, moves, min(labels.size, MAX_GROUPS), drifting)
    per_row = len(moves) * max(size, len(moves) * labels.shape[1])
    steps = -(-count // max(_BLOCK_VALUES // per_row, 64))
    padding = [(0, -count % steps), (0, 0)]
    padded = xp.pad(rows, padding), xp.pad(labels, padding, constant_values=-1)
    blocks = tuple(part.reshape(steps, -1, part.shape[-1]) for part in padded)
    start: Any = (0,) * 7
    if xp is jnp:
        start = jax.tree.map(jnp.zeros_like, jax.eval_shape(terms, *(b[0] for b in blocks)))
    hessian, squares, first, second, scores, leverages, sizes = host.folded(
        lambda sums, block: jax.tree.map(xp.add, sums, terms(*block)), start, blocks
    )
    hessian += _bending(moments, moves, positive, first, second - count * xp.eye(size))
    share = 1 if jnp.iscomplexobj(moments.covariance) else 0.5
    return Scores(
        share * (hessian - count * gram(terms.slopes)),
        share**2 * squares,
        share * scores,
        share * 2 * leverages,
        sizes[:, 0],
        sizes[:, 1],
        sizes[:, 2],
        share * terms.diagonals.sum(axis=-1),
    )
