"""Maximum likelihood for a Wold field."""

import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxfade.core import checks
from jaxfade.core.numerics import standard_numerics
from jaxfade.fields.wold import WoldField, wold_log_likelihood
from jaxfade.inference.minimise import Search, compiled_fit, minimise, search_settings
from jaxfade.inference.parameters import Names, as_names, unconstrain
from jaxfade.inference.result import FitResult
from jaxfade.inference.wold_data import WoldData


@standard_numerics
def fit_wold(
    field: WoldField,
    samples: Complex[ArrayLike, "*batch s t"],
    *,
    fixed: Names = (),
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
) -> FitResult:
    """Maximise `field.log_likelihood(samples)`, starting from `field`.

    The optimum is local: start each frequency within about half a DFT bin, say from the peak of a
    periodogram. It runs under `jit` and `vmap`, and warns of each of the result's `findings`.

    Args:
        field: The starting point, which also gives the slopes, the filters' supports and the mask.
        samples: One realisation of the field's shape, or a batch of them.
        fixed: As for `fit_samples`.
        optimizer: As for `fit_samples`.
        max_steps: As for `fit_samples`.

    Examples:
        >>> def field(omega):
        ...     noise = jf.MovingAverage({}, 0.1, 0.1)
        ...     return jf.WoldField((8, 6), [noise, jf.Harmonic(2.0, (omega, 0.3))])
        >>> result = jf.fit_wold(field(0.12), field(0.1).sample(jax.random.key(0)))
        >>> print(f"{result.model.components[1].frequency[0]:.2f}")
        0.10
    """
    checks.instance("field", field, WoldField, "a WoldField")
    search = search_settings(optimizer, max_steps)
    observed = field._observed(samples)
    known = checks.peek(observed)
    if known is not None and not known.any():
        raise ValueError("samples must not be all zero")
    result = _fit(field, observed, as_names("fixed", fixed), search)
    return result._replace(_evidence=WoldData(rows=observed, groups=None))._reported()


@compiled_fit("fixed", "search")
def _fit(
    field: WoldField, observed: Float[Array, "snapshots n"], fixed: tuple[str, ...], search: Search
) -> FitResult:
    unit = jnp.mean(observed**2)
    params, constrain = unconstrain(field._in_units_of(unit), fixed=fixed)
    # A frequency moves in radians across the field, so that a unit step stays on the same peak.
    steps = {
        name: 1 / (2 * jnp.pi * max(field.shape)) if name.endswith(".frequency") else 1
        for name in params
    }

    def field_at(moves: dict[str, Array]) -> WoldField:
        return constrain({name: params[name] + steps[name] * moves[name] for name in params})

    def loss(moves: dict[str, Array]) -> Array:
        moved = field_at(moves)
        moments = moved.stacked_mean(), moved.stacked_covariance()
        return -wold_log_likelihood(*moments, observed / jnp.sqrt(unit)) / observed.size

    found = minimise(loss, {name: jnp.zeros_like(value) for name, value in params.items()}, search)
    return FitResult(
        model=field_at(found.params)._in_units_of(1 / unit),
        power=None,
        noise=None,
        log_likelihood=-observed.size * (found.loss + jnp.log(unit) / 2),
        losses=found.losses,
        steps=found.steps,
        _status=found.status,
        _fixed=fixed,
    )
