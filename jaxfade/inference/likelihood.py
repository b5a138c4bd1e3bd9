"""The likelihood of snapshots under a model."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from jaxfade.core import checks
from jaxfade.core.gaussian import refuse_singular
from jaxfade.core.grid import Grid
from jaxfade.core.model import Model, check_model, layout
from jaxfade.core.numerics import compiled, standard_numerics
from jaxfade.inference.observations import (
    Observations,
    Sensors,
    sensors_at,
    snapshot_rows,
)
from jaxfade.inference.parameters import Scene


def checked_scene(model: Any, power: Any, noise: Any) -> Scene:
    """A model with a user's power and noise."""
    return Scene(
        model=model,
        power=checks.parameter("power", power, above=0),
        noise=checks.parameter("noise", noise, minimum=0),
    )


@standard_numerics
def log_likelihood(
    model: Model,
    positions: Float[ArrayLike, "*shape d"] | Grid,
    samples: Inexact[ArrayLike, "snapshots n"],
    *,
    power: ArrayLike = 1.0,
    noise: ArrayLike = 0.0,
    mask: Bool[ArrayLike, " n"] | None = None,
) -> Float[Array, ""]:
    """The log-density of independent zero-mean snapshots with covariance C = power R + noise I.

    Each complex snapshot h adds -ln det(pi C) - h^H C^-1 h. Each real one adds
    -(ln det(2 pi C) + h' C^-1 h) / 2, with the real part of R.

    Args:
        model: Any model.
        positions: Shape (N, d) or a `Grid`, with up to 8,192 points, in the model's unit.
        samples: Shape (..., N) or (..., *grid.shape), with the snapshots on the leading axes.
        power: The signal's power an antenna.
        noise: The noise's power an antenna. Dense arrays need some, as their R is singular.
        mask: False for dead antennas, whose samples are ignored.

    Examples:
        >>> value = jf.log_likelihood(jf.Isotropic(), jf.Grid(2, 0.5), [[1j, 1.0]])
        >>> print(f"{value:.4f}")  # -2 ln(pi) - 2
        -4.2895
    """
    check_model("model", model, stationary=False)
    sensors = sensors_at(model, positions, mask, real=False)
    rows = checks.on_device(snapshot_rows(samples, layout(positions), sensors.working))
    sensors = sensors._replace(real=not jnp.iscomplexobj(rows))
    total = _log_likelihood(checked_scene(model, power, noise), sensors, rows)
    return refuse_singular(total, "raise noise")


@compiled()
def _log_likelihood(scene: Scene, sensors: Sensors, rows: Array) -> Float[Array, ""]:
    unit = jax.lax.stop_gradient(scene.power + scene.noise)
    data = Observations(
        sensors=sensors,
        root=rows.T / jnp.sqrt(unit * len(rows)),
        scale=jnp.sqrt(unit),
        snapshots=len(rows),
    )
    return data.log_likelihood(data.loss(scene._in_units_of(unit)))
