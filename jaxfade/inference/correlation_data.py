"""A measured correlation, and whether a fitted model suits it."""

import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float, Inexact

from jaxfade.core.model import Model
from jaxfade.core.numerics import compiled
from jaxfade.core.pytree import static
from jaxfade.inference.findings import Finding
from jaxfade.inference.limits import limit_findings, unit_findings
from jaxfade.inference.parameters import Scene
from jaxfade.inference.result import Evidence

# The rms misfit at short lags that matters, as a share of the values.
_MISFIT = 0.15
# One that makes a fit worthless, whether the model or the values are to blame.
_GROSS_MISFIT = 0.3
_FALSE_ALARM = 1e-4
_CORRELATED = 0.2
_LARGEST_PLATEAU = 0.1


def _beyond_chance(signal: float, scatter: float, freedom: float, scatter_freedom: float) -> bool:
    """Whether one mean square exceeds another by Fisher's F, given their degrees of freedom."""
    if not scatter_freedom > 0:
        return False
    return bool(signal > scatter * scipy.special.fdtri(freedom, scatter_freedom, 1 - _FALSE_ALARM))


class CorrelationData(Evidence):
    """The arguments of `fit_correlation`."""

    lags: Float[Array, "*shape d"]
    values: Inexact[Array, "*shape"]
    weights: Float[Array, "*shape"]
    reach: float | None = static()
    snapshots: int | None = static()

    @compiled()
    def modelled(self, model: Model) -> Inexact[Array, "*shape"]:
        """A model's correlation at the lags, real if the values are."""
        values = model._resolved_for(self.reach)._correlation(self.lags)
        return values if jnp.iscomplexobj(self.values) else values.real

    def findings(self, subject: Scene, fixed: tuple[str, ...], at_optimum: bool) -> list[Finding]:
        used = np.asarray(self.weights) > 0
        lengths = np.linalg.norm(np.asarray(self.lags, float)[used], axis=-1)
        if not at_optimum or not lengths.any():
            return []
        power, weights = float(subject.power), np.asarray(self.weights, float)[used]
        modelled = np.asarray(self.modelled(subject.model))[used]
        values = np.asarray(self.values)[used] / power - float(subject.noise) / power * (
            lengths == 0
        )
        spacing, span = lengths[lengths > 0].min(), lengths.max()
        reach = lengths[abs(modelled) > _CORRELATED].max(initial=0)
        near, misses = lengths <= max(2 * reach, 3 * spacing), values - modelled
        misfit, whole = (np.sum((weights * abs(x) ** 2)[near]) ** 0.5 for x in (misses, values))
        # Only the long lags can tell how much the values scatter. Errors are correlated over as
        # many lags as the field is, and a lag repeats its opposite.
        far = lengths > span / 2
        alike = 2 * max(np.sum(np.minimum(np.maximum(abs(modelled), abs(values)), 1)[near] ** 2), 1)
        freedom, far_freedom = max(near.sum() / alike, 1), far.sum() / alike
        # Real values scatter twice as much at short lags, and so may those of less weight.
        scatter = 2 * np.mean(abs(misses[far]) ** 2)
        scatter *= max(weights[far].mean() / weights[near].mean(), 1)
        missed = np.mean(abs(misses[near]) ** 2)
        beyond = _beyond_chance(missed, scatter, freedom, far_freedom)
        if self.snapshots is not None:
            # No value scatters more than the product of one pair does.
            most = (
                (1 + np.isrealobj(values))
                * (1 + float(subject.noise) / power) ** 2
                / self.snapshots
            )
            worst = max(missed, np.mean(abs(misses) ** 2))
            beyond |= worst > most * scipy.special.chdtri(freedom, _FALSE_ALARM) / freedom
        misfits = misfit > _MISFIT * whole and beyond
        found = limit_findings(subject.model, fixed, spacing, span)
        if misfits:
            found.append(
                Finding(
                    "unexplained_power",
                    f"at short lags the model misses the values by {misfit / whole:.0%}, in rms",
                    "try a Mixture, another model or another start",
                )
            )
        elif self.snapshots is None and misfit > _GROSS_MISFIT * whole:
            found.append(
                Finding(
                    "misfit_or_scatter",
                    f"the model misses the values by {misfit / whole:.0%} at all lags alike",
                    "either it is wrong or they come from few snapshots; give snapshots= to tell",
                )
            )
        level, left = values[far].mean().real, misses[far].mean().real
        # A record's own mean shifts all its lags at once, so no more than a few of them count.
        is_level = _beyond_chance(
            min(far_freedom, 4) * left**2, misses[far].var(), 1, far_freedom - 1
        )
        if min(level, left) > _LARGEST_PLATEAU and is_level:
            found.append(
                Finding(
                    "nonzero_mean",
                    f"at long lags the values stay above the model by {left:.0%} of its power",
                    "subtract the samples' mean or trend before correlating them",
                )
            )
        return found + unit_findings(subject.model, spacing, span, misfits)
