"""A measured correlation, and whether a fitted model suits it."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxfade.core.model import Model
from jaxfade.core.numerics import compiled
from jaxfade.core.pytree import static
from jaxfade.inference.findings import Finding
from jaxfade.inference.limits import limit_findings, unit_findings
from jaxfade.inference.parameters import Scene
from jaxfade.inference.result import Evidence

# How much the values scatter is not known, so these are sizes that matter and no tests of chance.
# The first misfit counts where long lags show that the values are precise; the second anywhere.
_MISFITS = (0.15, 0.35)
_CORRELATED = 0.2
_LARGEST_PLATEAU = 0.1


class CorrelationData(Evidence):
    """The arguments of `fit_correlation`."""

    lags: Float[Array, "*shape d"]
    values: Inexact[Array, "*shape"]
    weights: Float[Array, "*shape"]
    reach: float | None = static()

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
        far = lengths > span / 2
        scatter = np.mean(abs(misses[far]) ** 2)
        precise = np.mean(abs(misses[near]) ** 2) > 4 * scatter
        misfits = bool(misfit > _MISFITS[0 if precise else 1] * whole)
        found = limit_findings(subject.model, fixed, spacing, span)
        if misfits:
            found.append(
                Finding(
                    "unexplained_power",
                    f"at short lags the model misses the values by {misfit / whole:.0%}, in rms",
                    "try a Mixture, another model or another start; or average more snapshots",
                )
            )
        level, left = values[far].mean().real, misses[far].mean().real
        if min(level, left) > _LARGEST_PLATEAU and left**2 > 0.8 * scatter:
            found.append(
                Finding(
                    "nonzero_mean",
                    f"at long lags the values stay above the model by {left:.0%} of its power",
                    "subtract the samples' mean or trend before correlating them",
                )
            )
        return found + unit_findings(subject.model, spacing, span, misfits)
