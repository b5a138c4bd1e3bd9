"""Standard errors that hold when the data are not what the model assumes.

They are those of a one-step jackknife over independent groups of snapshots, which is a sandwich
estimate that allows for each group's leverage, wherever that contradicts the Cramer-Rao bound.
"""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, Float, PyTree

from jaxfade.core.closure import Captured, capture
from jaxfade.core.numerics import compiled
from jaxfade.core.pytree import Pytree
from jaxfade.inference import host
from jaxfade.inference.chart import Chart
from jaxfade.inference.fisher import CramerRaoBound
from jaxfade.inference.jackknife import Scatter
from jaxfade.inference.parameters import Scene, from_real

_FEWEST_GROUPS = 4
# The normal's 97.5% and 95% points.
_Z95, _ONE_SIDED = 1.96, 1.645


def _student(freedom: Array) -> Array:
    """The 97.5% point of Student's t over that of a normal, by Fisher's series."""
    xp = host.namespace(freedom)
    return xp.polyval(xp.array([0.8, 1.3, 1.44, 1.21, 1.0]), 1 / xp.maximum(freedom, 1))


def _skewed(error: Array) -> Array:
    """The relative error that gives 95% for a log-normal estimate, which misses mostly below."""
    xp = host.namespace(error)
    spread = xp.clip(error, 1e-6, 0.5)
    return error * xp.maximum(xp.expm1(_ONE_SIDED * spread + spread**2 / 2) / spread / _Z95, 1)


def _tail_spread(terms: Float[Array, "*shape g"], groups: Array) -> Float[Array, "*shape"]:
    """The sigma, in nepers, of a log-normal law fitted to the larger half of the terms."""
    xp = host.namespace(terms)
    ranks = xp.arange(terms.shape[-1])
    logs = xp.log(xp.maximum(-xp.sort(-terms, axis=-1), 1e-30))
    scores = -host.special(terms).ndtri(xp.minimum((ranks + 0.5) / groups, 0.9))

    def slope(count: Array) -> Array:
        used = ranks < xp.maximum(count, 2)
        centred = used * (scores - (used @ scores) / used.sum())
        return logs @ centred / (centred @ centred)

    # The very largest overrule it where they lie level, as those of one class of strong users do.
    return xp.minimum(slope(groups / 2), 2 * slope(xp.sqrt(groups)))


def _unseen(spread: Array, groups: Array) -> Array:
    """How far the mean of log-normal terms lies above that of a sample which missed the largest.

    One sample in twenty has no term among the largest 3 / groups of the population.
    """
    special, seen = host.special(spread), host.namespace(spread).maximum(1 - 3 / groups, 0.5)
    return seen / special.ndtr(special.ndtri(seen) - spread) - 1


def _modelled(scatter: Scatter, move: Array, repeats: Array, groups: Array) -> Array:
    """The model's variance, widened for repeats as far as this quantity shares in them."""
    xp = host.namespace(move)
    within, expected = (xp.sum(move @ x * move, -1) for x in (scatter.within, scatter.expected))
    own = xp.sum((move @ scatter.pulls.T) ** 2, axis=-1) / within
    most = xp.where(groups >= _FEWEST_GROUPS, xp.fmax(own * _student(groups - 1) ** 2, 1), xp.inf)
    return expected * xp.where(repeats == 1, 1, xp.fmin(xp.fmax(repeats, own), most))


def _jackknife(
    scatter: Scatter, move: Array, modelled: Array, groups: Array, is_power: bool
) -> tuple[Array, Array]:
    """The variance that the groups show, and the same widened for its own uncertainty."""
    xp, widening = host.namespace(move), _student(groups - 1) ** 2
    squares = (move @ scatter.jackknife.T) ** 2
    own = squares.sum(axis=-1) * (groups - 1) / groups
    if is_power:
        return own, own * widening
    # The pooled estimate is the steadier, and serves as far as unequal powers explain it.
    pooled = xp.sum((move @ scatter.pooled.T) ** 2, axis=-1)
    share = xp.clip(scatter.unevenness * modelled / pooled, 0.5, 1)
    # The jackknife has the degrees of freedom of its few largest terms.
    kurtosis = xp.sum((squares / squares.sum(axis=-1, keepdims=True)) ** 2, axis=-1) - 1 / groups
    own_widening = _student(xp.minimum(2 / abs(kurtosis), groups - 1)) ** 2
    pooled, own = share * pooled, (1 - share) * own
    return pooled + own, pooled * widening + own * own_widening


@compiled("known")
def _gradients(subject: Any, function: Captured, known: tuple[str, ...]) -> tuple[PyTree, PyTree]:
    return Chart(subject, known).gradients(function)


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
        xp = host.namespace(gradient, self.bound._root)
        size, scatter = self.bound._error_along(gradient), self.scatter
        if scatter is None:
            return size
        # From here on, variances are in units of the bound.
        groups = 1.0 * xp.sum(scatter.sizes > 0)
        move = gradient @ self.bound._root / size[..., None]
        modelled = _modelled(scatter, move, self.repeats, groups)
        variance, robust = _jackknife(scatter, move, modelled, groups, level is not None)
        # The model's own figure is far steadier, so it stands unless the data contradict it.
        excess, chance = xp.log(variance / modelled), 6 / xp.sqrt(groups)
        testable = (groups >= _FEWEST_GROUPS) & xp.isfinite(robust * size)
        wider = testable & (excess > xp.minimum(chance, 1.0))
        contradicted = wider | (testable & (excess < -chance))
        error = size * xp.sqrt(xp.where(contradicted, robust, modelled))
        if level is not None:
            # A power is a mean of skewed terms, whose tail is no heavier than that of the data.
            pulls = (move * (size / level)[..., None]) @ scatter.pulls.T
            terms = scatter.sizes / scatter.sizes.sum() - pulls
            spread = xp.fmin(_tail_spread(terms, groups), _tail_spread(scatter.powers, groups))
            unseen = xp.where(wider, _unseen(spread, groups) / _Z95, 0)
            skewed = level * xp.hypot(_skewed(error / level), unseen)
            error = xp.where((contradicted | (self.repeats > 1)) & (level > 0), skewed, error)
        error = xp.where(xp.isinf(size) | (size == 0), size, error)
        return xp.where(self.repeats >= 1, error, xp.nan)

    def of(self, function: Callable[[Any], PyTree]) -> tuple[PyTree, PyTree]:
        """`function(model)`, and the error of each of its entries."""
        subject = self.bound._subject
        captured = capture(function, subject.model if isinstance(subject, Scene) else subject)
        values, gradients = _gradients(subject, captured, self.bound._known)
        return values, self._of(values, gradients)

    @host.host_or_compiled()
    def _of(self, values: PyTree, gradients: PyTree) -> PyTree:
        return jax.tree.map(lambda v, g: from_real(self._along(g), v), values, gradients)

    @host.host_or_compiled()
    def by_name(self) -> dict[str, Array]:
        """The error of each free parameter."""
        subject = self.bound._subject
        chart = Chart(subject, self.bound._known)
        identity = host.namespace(chart.vector).eye(len(chart.vector))
        errors = chart.split(self._along(identity))
        if isinstance(subject, Scene):
            levels = chart.split(self._along(identity, chart.vector))
            errors |= {name: levels[name] for name in ("power", "noise") if name in errors}
        return errors
