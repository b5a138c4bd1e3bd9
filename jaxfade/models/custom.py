"""A spectral factor from any function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxfade.core import checks
from jaxfade.core.numerics import compiled, nan_unless, normalised
from jaxfade.core.pytree import Domain, leaf, static
from jaxfade.core.warn import warn
from jaxfade.models.integrated import DEFAULT_MAX_CONCENTRATION, DEFAULT_MAX_LAG, RoughFactor
from jaxfade.models.peaks import cap_rule, sharpest_peak, split_at_peaks
from jaxfade.models.quadrature import Rule, SphereRule, Waves, on_sphere
from jaxfade.models.reading import Reading, opening

MAX_PEAKS = 8
# Two rules that differ by more than this do not resolve the function.
_MOST_DISAGREEMENT = 3e-3
_LEAST_PEAK_POWER = 1e-4
_INVALID = "function must give finite, non-negative values that are not all zero"


def custom_parameters(function: Any, params: PyTree, argument: str) -> PyTree:
    """Check a user's function and make arrays of its parameters."""
    checks.instance("function", function, Callable, f"callable as function(params, {argument})")

    def as_array(path: Any, value: Any) -> Any:
        name = "params" + jax.tree_util.keystr(path)
        if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float | complex):
            raise TypeError(
                f"{name} must be an array; got {type(value).__name__}. Split a network into its "
                "arrays and the rest (equinox.partition, flax.nnx.split) and join them in function"
            )
        if isinstance(value, jax.Array | np.ndarray) and not jnp.issubdtype(
            value.dtype, jnp.inexact
        ):
            return value
        return checks.parameter(name, value, None, complex_ok=True)

    return jax.tree.map_with_path(as_array, params)


class CustomFactor(RoughFactor):
    """Any density of power over directions, such as a neural network.

    c(r) = integral of f(u) exp(2 pi i u . r) over unit vectors u, with r in wavelengths and f the
    function scaled to integrate to 1. The function gives power: it is not squared.

    Every use compares two resolutions, and gives NaN if `params` have made the function too sharp
    for `max_concentration`, as training can.

    Args:
        function: `function(params, directions)` maps unit vectors (n, 3) to non-negative values
            (n,). The model keeps whatever else it reads as it is now. Define it once to avoid
            recompiling.
        params: A pytree of arrays, which gradients and fits act on.
        max_concentration: The function is resolved as finely as a von Mises-Fisher cluster of this
            concentration. By default 256 under tracing; from concrete `params` it is raised until
            a finer rule agrees to 3e-5, up to 2^18.
        max_lag: The longest traced lag, in wavelengths. Longer ones give NaN.
        peaks: Up to 8 directions (k, 3) of spikes too narrow for any rule, which then get nodes of
            their own, down to a concentration of 1e9. With concrete `params` and neither this nor
            `max_concentration`, a scan finds those up to about 1e6. Name any others.

    Examples:
        >>> def dipole(params, directions):
        ...     return 1 - params["depth"] * directions[:, 2] ** 2
        >>> factor = jf.CustomFactor(dipole, {"depth": 1.0})
        >>> print(f"{factor.correlation([0.5]).real:.3f}")
        -0.152
    """

    function: Callable[[PyTree, Array], Array] = static()
    params: PyTree
    peaks: Float[Array, "k 3"] | None = leaf(Domain.KNOWN)
    reading: Reading
    # False once the user has been warned that the function is not resolved.
    guarded: bool = static()

    def __init__(
        self,
        function: Callable[[PyTree, Float[Array, "n 3"]], Float[Array, " n"]],
        params: PyTree = None,
        *,
        max_concentration: float | None = None,
        max_lag: float = DEFAULT_MAX_LAG,
        peaks: Float[ArrayLike, "k 3"] | None = None,
    ) -> None:
        given = DEFAULT_MAX_CONCENTRATION if max_concentration is None else max_concentration
        arrays = custom_parameters(function, params, "directions")
        super().__init__(
            function=function,
            params=arrays,
            peaks=None if peaks is None else _peak_directions(peaks),
            reading=Reading(function, arrays, [3]),
            guarded=False,
            max_concentration=checks.setting("max_concentration", given, minimum=0),
            max_lag=checks.setting("max_lag", max_lag, above=0),
        )
        warned = max_concentration is None and self._calibrate(_INVALID)
        known = checks.snapshot(self)
        error = 0.0 if known is None else float(checks.eagerly(_disagreement, known))
        if error > _MOST_DISAGREEMENT and not warned:
            warn(
                f"function is too sharp for max_concentration={self.max_concentration:g}, where "
                f"two rules differ by {error:.0e}; raise it, or name narrow spikes in peaks="
            )
        vars(self)["guarded"] = not error > _MOST_DISAGREEMENT

    def _refined(self) -> tuple[float, float]:
        """Spikes that refining does not resolve get nodes of their own, unless some are named."""
        chosen, error = super()._refined()
        for _ in range(MAX_PEAKS if self.peaks is None else 0):
            known = checks.snapshot(self._replace(max_concentration=chosen))
            if known is None:
                break
            peak, power = map(np.asarray, checks.eagerly(_sharpest_peak, known))
            if not power > _LEAST_PEAK_POWER:
                break
            before: Any = [] if self.peaks is None else np.asarray(self.peaks)
            vars(self)["peaks"] = _peak_directions([*before, peak])
            chosen, error = super()._refined()
        return chosen, error

    @property
    def _covers_sphere(self) -> bool:
        return True

    def _density(self, directions: Float[Array, "n 3"]) -> Float[Array, " n"]:
        density, count = self.reading.call(self.function, self.params, directions), len(directions)
        if density.shape not in ((count,), (count, 1)) or jnp.iscomplexobj(density):
            raise ValueError(
                f"function must give one real value a direction, shape ({count},); "
                f"got {density.dtype} of shape {density.shape}"
            )
        return density.astype(directions.dtype).reshape(count)

    def _unscaled(self, rules: list[Rule]) -> list[Waves]:
        """The power on each rule in one unit, which takes a single call of the function."""
        peaks = None if self.peaks is None else normalised(self.peaks)
        caps = [] if peaks is None else [cap_rule(peaks, rule.ring_order) for rule in rules]
        nodes = [rule.directions for rule in rules] + [near for near, _, _ in caps]
        density = self._density(jnp.concatenate([part.reshape(-1, 3) for part in nodes]))
        # Scaling first keeps the gradient finite for functions that are huge or tiny.
        density = nan_unless(jnp.all(density >= 0), density / jax.lax.stop_gradient(density.max()))
        values = jnp.split(density, np.cumsum([part.size // 3 for part in nodes])[:-1])
        results = []
        for k, rule in enumerate(rules):
            floor, areas = values[k], jnp.broadcast_to(rule.areas, rule.directions.shape[:-1])
            waves = on_sphere(areas)
            if peaks is not None:
                near, shares, spokes = caps[k]
                heights = values[len(rules) + k].reshape(near.shape[:-1])
                directions = rule.directions.reshape(-1, 3)
                floor, excess = split_at_peaks(peaks, directions, floor, near, heights, spokes)
                near = near.reshape(-1, 3)
                waves = Waves(None, near, (excess * shares).ravel(), near)
            results.append(waves._replace(sphere=areas / areas.sum() * floor.reshape(areas.shape)))
        return results

    def _disagreement(self) -> Float[Array, ""]:
        """How far two resolutions differ on the total power and on its mean direction."""
        own = self.max_concentration
        other = max(2 * own, 64) if own < 2**20 else 0.8 * own
        rules = [SphereRule.sized_for(0.5, 0.5, a, 1e-4, True).rule() for a in (own, other)]
        rules[1] = rules[1]._replace(ring_order=rules[0].ring_order + 24)
        moments = []
        for rule, waves in zip(rules, self._unscaled(rules), strict=True):
            powers = jnp.concatenate([jnp.ravel(waves.sphere), waves.powers])  # type: ignore[arg-type]
            directions = jnp.concatenate([rule.directions.reshape(-1, 3), waves.directions])
            moments.append(jnp.append(jnp.sum(powers[:, None] * directions, 0), powers.sum()))
        return jax.lax.stop_gradient(jnp.max(jnp.abs(moments[0] - moments[1])) / moments[1][-1])

    def _waves(self, rule: Rule) -> Waves:
        waves: Any = self._unscaled([rule])[0]
        total = jnp.sum(waves.sphere) + jnp.sum(waves.powers)
        if self.guarded:
            total = nan_unless(self._disagreement() <= _MOST_DISAGREEMENT, total)
        return waves._replace(sphere=waves.sphere / total, powers=waves.powers / total)


def _peak_directions(peaks: Any) -> Float[Array, "k 3"]:
    array = checks.numbers("peaks", peaks)
    if array.shape[-1:] != (3,) or array.ndim > 2 or not 1 <= array.size // 3 <= MAX_PEAKS:
        raise ValueError(
            f"peaks must be 1 to {MAX_PEAKS} directions, of shape (k, 3); got shape {array.shape}"
        )
    checks.within("the length of each of peaks", (array**2).sum(-1), above=0)
    return checks.on_device(array.reshape(-1, 3))


@opening
@compiled()
def _disagreement(factor: CustomFactor) -> Float[Array, ""]:
    return factor._disagreement()


@opening
@compiled()
def _sharpest_peak(factor: CustomFactor) -> tuple[Array, Array]:
    return sharpest_peak(factor._density, factor.peaks, factor.max_concentration)
