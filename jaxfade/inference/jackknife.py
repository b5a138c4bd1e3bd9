"""How independent groups of snapshots pull on an estimate.

All is worked out along the moves of the Cramer-Rao bound's root, where a model that is right has a
Hessian and a score covariance of I.
"""

from jaxtyping import Array, Float, Inexact, Int

from jaxfade.core.pytree import Domain, Pytree
from jaxfade.inference import host
from jaxfade.inference.chart import Chart
from jaxfade.inference.fisher import CramerRaoBound
from jaxfade.inference.observations import Sensors
from jaxfade.inference.parameters import Scene
from jaxfade.inference.rician_model import RicianModel
from jaxfade.inference.scores import Scores, scores_of

_FLATTEST = 0.01
# Groups stronger than this many times the mean are scaled down to it in the pooled estimate.
_STRONGEST = 3.0


class Scatter(Pytree):
    """Each group's effect on an estimate. Empty groups have zeros.

    Attributes:
        pulls: The estimate's move when each group is left out, to first order.
        jackknife: The same, allowing for the group's leverage.
        pooled: `pulls` with the strongest groups tamed, and all scaled up to make up for it.
            It does not depend on where the few strongest happened to lie.
        within: The covariance of the estimate if all snapshots were independent.
        expected: The same if the model were right too.
        sizes: How many terms each group has.
        powers: Each group's power.
        unevenness: The factor by which unequal powers alone would raise a variance.
    """

    pulls: Float[Array, "g moves"]
    jackknife: Float[Array, "g moves"]
    pooled: Float[Array, "g moves"]
    within: Float[Array, "moves moves"]
    expected: Float[Array, "moves moves"]
    sizes: Float[Array, " g"]
    powers: Float[Array, " g"]
    unevenness: Float[Array, ""]


def _pooled(sums: Scores) -> Array:
    """Scores, linear in a group's power, as if the strongest groups had been weaker."""
    xp, sizes = host.namespace(sums), sums.sizes
    # Power alone takes a fade for a weak user, and whitened power an outlier for a strong one.
    powers = xp.sqrt(sums.powers * sums.energies)
    capped = xp.minimum(powers, _STRONGEST * sizes * powers.sum() / sizes.sum())
    kept = xp.where(powers > capped, capped / powers, 1)[:, None]
    tamed = kept * sums.scores + (1 - kept) * sizes[:, None] * sums.at_zero
    tamed -= sizes[:, None] * tamed.sum(axis=0) / sizes.sum()
    return tamed * xp.sqrt(xp.sum(powers**2) / xp.sum(capped**2))


@host.host_or_compiled("zero_mean", "drifting")
def _scatter(sums: Scores, *, zero_mean: bool, drifting: bool) -> Scatter:
    xp, count = host.namespace(sums), sums.sizes.sum()
    mean, identity = sums.scores.sum(axis=0) / count, xp.eye(len(sums.hessian))
    centred = sums.scores - sums.sizes[:, None] * mean
    # At a parameter's limit the likelihood may curve the wrong way, or not at all.
    curvatures, axes = host.eigh(xp.where(xp.isfinite(sums.hessian).all(), sums.hessian, identity))
    inverse = axes / xp.maximum(abs(curvatures), _FLATTEST) @ axes.T
    whole = sums.leverages.sum(axis=0) + _FLATTEST * identity
    surplus = sums.energies / sums.energies.sum() - sums.sizes / count
    return Scatter(
        pulls=centred @ inverse,
        jackknife=host.solved(whole - sums.leverages, centred) @ whole @ inverse,
        pooled=(_pooled(sums) if zero_mean else centred) @ inverse,
        within=inverse @ (sums.gram - count * xp.outer(mean, mean)) @ inverse,
        # The bound is that of one phase in all snapshots, and a phase that drifts tells less.
        expected=inverse if drifting else identity,
        sizes=sums.sizes,
        powers=sums.powers,
        unevenness=1 + zero_mean * xp.sum(sums.sizes > 0) * (surplus @ surplus),
    )


def scatter_of(
    bound: CramerRaoBound,
    sensors: Sensors | None,
    rows: Inexact[Array, "t n"],
    labels: Int[Array, "t k"],
) -> Scatter:
    """The pull of each group, given a label for each row or for each of its entries."""
    subject, known, root = bound._subject, bound._known, bound._root
    positive = Chart(subject, known).where(lambda item: item.domain is Domain.POSITIVE)
    drifting = sensors is not None and sensors.drifting
    sums = scores_of(subject, sensors, known, root, positive, rows, labels, drifting=drifting)
    zero_mean = isinstance(subject, Scene) and not isinstance(subject.model, RicianModel)
    return _scatter(sums, zero_mean=zero_mean, drifting=drifting)
