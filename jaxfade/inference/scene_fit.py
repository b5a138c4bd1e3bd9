"""Fitting a model with its power and noise, whatever the loss."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfade.core import checks
from jaxfade.inference.minimise import Minimum, Search, Status, minimise
from jaxfade.inference.parameters import Scene, unconstrain

COLLAPSED_BELOW = 1e-3


def starting_scene(model: Any, power: Any, noise: Any, fixed: tuple[str, ...]) -> Scene:
    """The user's starting values, with None where the fit should choose."""
    for name, value in (("power", power), ("noise", noise)):
        if value is None and name in fixed:
            raise ValueError(f"{name} must be given in order to be held fixed")
    return Scene(
        model=model,
        power=None if power is None else checks.parameter("power", power, above=0),
        noise=None if noise is None else checks.parameter("noise", noise, minimum=0),
    )


def fit_scene(
    loss: Callable[[Scene], Array],
    given: Scene,
    unit: Float[Array, ""],
    least_noise: Float[Array, ""] | float,
    fixed: tuple[str, ...],
    search: Search,
    least_gain: Array | float = 0.0,
) -> Minimum:
    """Minimise a loss that takes power and noise in units of `unit`, about the data's power."""
    start = given._replace(
        power=jnp.full_like(unit, 0.8) if given.power is None else given.power / unit,
        noise=jnp.full_like(unit, 0.2) if given.noise is None else given.noise / unit,
    )
    params, constrain = unconstrain(start, fixed=fixed)

    def scene_at(params: dict[str, Array]) -> Scene:
        scene = constrain(params)
        return scene._replace(noise=scene.noise + least_noise) if "noise" in params else scene

    found = minimise(lambda params: loss(scene_at(params)), params, search, least_gain)
    scene = scene_at(found.params)
    collapsed = (scene.power < COLLAPSED_BELOW) & ("power" in params)
    status = jnp.where(collapsed, Status.COLLAPSED, found.status)
    return found._replace(params=scene._in_units_of(1 / unit), status=status)
