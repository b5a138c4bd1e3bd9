"""Weighted least squares on a measured correlation."""

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxfade.core import checks
from jaxfade.core.model import Model, check_model, longest, static_reach
from jaxfade.core.numerics import nan_unless, squared_magnitude, standard_numerics
from jaxfade.inference.correlation_data import CorrelationData
from jaxfade.inference.minimise import Search, compiled_fit, search_settings
from jaxfade.inference.parameters import Names, Scene, as_names
from jaxfade.inference.result import FitResult
from jaxfade.inference.scene_fit import fit_scene, starting_scene

# Keeps the logarithm of the residual finite, and its gradient above rounding, on perfect data.
_RESIDUAL_FLOOR = 1e-3


@standard_numerics
def fit_correlation(
    model: Model,
    lags: Float[ArrayLike, "*shape d"],
    values: Inexact[ArrayLike, "*shape"],
    *,
    weights: Float[ArrayLike, "*shape"] | None = None,
    snapshots: int | None = None,
    power: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    fixed: Names = (),
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
) -> FitResult:
    """Minimise the sum of w |power c(r) + noise [r = 0] - value|^2 over the lags.

    It finds the local optimum near `model`, forms no matrix, and runs under `jit` and `vmap`.
    Without a zero lag the noise cannot be seen, and is reported as 0. For a full matrix R, pass
    lags = positions[:, None] - positions[None, :] and values = R. It warns of each of the result's
    `findings`. As it cannot know how the values scatter, it gives no standard errors.

    Args:
        model: Any model, as the starting point.
        lags: Shape (..., d), in the model's unit.
        values: Measured E[h(p + r) conj(h(p))], at any scale. Real values are compared with the
            real part of the model; for complex data, `fit_samples` is more accurate.
        weights: Non-negative, such as the `pairs` of `empirical_correlation`. Equal by default.
            A value of weight 0 is ignored and may be NaN.
        snapshots: How many independent ones the values average, to tell a misfit from chance.
        power: As for `fit_samples`.
        noise: As for `fit_samples`.
        fixed: As for `fit_samples`.
        optimizer: As for `fit_samples`.
        max_steps: As for `fit_samples`.

    Examples:
        >>> lags = jf.Grid(8, 0.5).lags()
        >>> measured = 2 * jf.VonMises(1.0, 5.0).correlation(lags)
        >>> result = jf.fit_correlation(jf.VonMises(1.4, 2.0), lags, measured)
        >>> print(f"{result.model.concentration:.1f} {result.power:.1f}")
        5.0 2.0
    """
    check_model("model", model)
    points = checks.points("lags", lags, model._max_dimension)
    measured = checks.numbers("values", values, complex_ok=True)
    shares = np.ones(measured.shape) if weights is None else checks.numbers("weights", weights)
    if not measured.size or not points.shape[:-1] == measured.shape == shares.shape:
        raise ValueError(
            f"values and weights must have one entry a lag, shape {points.shape[:-1]}, and at "
            f"least one; got shapes {measured.shape} and {shares.shape}"
        )
    checks.within("weights", shares, minimum=0)
    if isinstance(measured, np.ndarray) and isinstance(shares, np.ndarray):
        used = np.where(shares > 0, measured, 0)
        checks.finite("values", used)
        if not used.any():
            raise ValueError("values must be non-zero at some lag where weights is above 0")
    count = None if snapshots is None else checks.whole_number("snapshots", snapshots)
    held = as_names("fixed", fixed)
    data = CorrelationData(
        lags=checks.on_device(points),
        values=checks.on_device(measured),
        weights=checks.on_device(shares),
        reach=static_reach(model, longest(points)),
        snapshots=None,
    )
    start, search = starting_scene(model, power, noise, held), search_settings(optimizer, max_steps)
    # The search has no use for the count, and a new one must not recompile it.
    evidence = data._replace(snapshots=count)
    return _fit(start, data, held, search)._replace(_evidence=evidence)._reported()


@compiled_fit("fixed", "search")
def _fit(start: Scene, data: CorrelationData, fixed: tuple[str, ...], search: Search) -> FitResult:
    lags, values, weights = data.lags, data.values, data.weights
    weights = nan_unless(jnp.all(weights >= 0), weights / jnp.max(weights))
    values = jnp.where(weights == 0, 0, values)
    unit = jnp.max(jnp.abs(values))
    values /= unit
    weights /= jnp.sum(weights * squared_magnitude(values))
    at_zero = jnp.all(lags == 0, axis=-1) & (weights > 0)

    def loss(scene: Scene) -> Array:
        misses = scene.power * data.modelled(scene.model) + scene.noise * at_zero - values
        # The logarithm has the same minimum, and keeps its slope as the residual becomes small.
        return jnp.log(_RESIDUAL_FLOOR + jnp.sum(weights * squared_magnitude(misses)))

    found = fit_scene(loss, start, unit, 0.0, fixed, search)
    return FitResult(
        model=found.params.model,
        power=found.params.power,
        noise=jnp.where(jnp.any(at_zero) | ("noise" in fixed), found.params.noise, 0),
        log_likelihood=None,
        losses=jnp.maximum(jnp.exp(found.losses) - _RESIDUAL_FLOOR, 0),
        steps=found.steps,
        _status=found.status,
        _fixed=fixed,
    )
