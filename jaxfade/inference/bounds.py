"""Cramer-Rao bounds for Wold fields and for models on an array."""

from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxfade.core import checks
from jaxfade.core.grid import Grid
from jaxfade.core.model import Model
from jaxfade.core.numerics import standard_numerics
from jaxfade.fields.dense import draws_real
from jaxfade.fields.wold import SINGULAR_REMEDY, WoldField
from jaxfade.inference.fisher import CramerRaoBound, invert, vetted
from jaxfade.inference.information import fisher_information
from jaxfade.inference.likelihood import checked_scene
from jaxfade.inference.observations import Sensors, sensors_at
from jaxfade.inference.parameters import Names, as_names
from jaxfade.inference.rician_model import RicianModel


@standard_numerics
def cramer_rao(
    subject: Model | RicianModel | WoldField,
    positions: Float[ArrayLike, "*shape d"] | Grid | None = None,
    snapshots: ArrayLike = 1,
    *,
    power: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    known: Names = (),
    real: bool | None = None,
    mask: Bool[ArrayLike, " n"] | None = None,
) -> CramerRaoBound:
    """The bound on every free parameter of a Gaussian model, from its Fisher information.

    J_kl = snapshots x (dmu_k' C^-1 dmu_l + tr(C^-1 dC_k C^-1 dC_l) / 2) for real data, and twice
    that for circular data. It is differentiable in the positions. A bound that rounding may have
    changed by over 2% comes with a warning, or is NaN under `jit` and `vmap`.

    Args:
        subject: A `WoldField`, which takes only `snapshots` and `known`; or a model; or a
            `RicianModel`, whose line of sight has one unknown "phase" in all snapshots.
        positions: Shape (N, d) or a `Grid`, in the model's unit. N^2 x parameters is at most 2^30.
        snapshots: How many independent realisations are observed.
        power: The true signal power, 1 by default. It is unknown unless `known` names it.
        noise: The true noise power, likewise. If left out, the noise is known to be 0.
        known: Parameters that need no estimate, named as for `unconstrain`.
        real: Whether the data is real. By default, for kernels with a real correlation.
        mask: False for dead antennas.

    Examples:
        >>> bound = jf.cramer_rao(jf.Isotropic(), jf.Grid(4, 0.5), snapshots=25)
        >>> print(f"{bound.power_variance:.4f}")  # 1 / (4 x 25)
        0.0100
    """
    checks.instance("subject", subject, Model | RicianModel | WoldField, "a model or a WoldField")
    count, held = checks.parameter("snapshots", snapshots, above=0), as_names("known", known)
    if isinstance(subject, WoldField):
        extras = {
            "positions": positions,
            "power": power,
            "noise": noise,
            "real": real,
            "mask": mask,
        }
        for name, value in extras.items():
            if value is not None:
                raise ValueError(f"{name} does not apply to a WoldField, which holds its own")
        return bound_for(subject, None, count, held)
    if positions is None:
        raise ValueError("positions must be given to bound a model")
    sensors = sensors_at(subject, positions, mask, real=False)
    scene = checked_scene(subject, 1.0 if power is None else power, 0.0 if noise is None else noise)
    if not isinstance(subject, RicianModel):
        sensors = sensors._replace(real=draws_real(subject, sensors.points.shape[-1], real))
    elif real:
        raise ValueError("real must not be set for a RicianModel, whose data is complex")
    else:
        scene = scene._replace(phase=checks.on_device(np.zeros(())))
    return bound_for(scene, sensors, count, held if noise is not None else (*held, "noise"))


def bound_for(
    subject: Any, sensors: Sensors | None, snapshots: Array, known: tuple[str, ...]
) -> CramerRaoBound:
    """The vetted bound for a `WoldField`, or for a `Scene` seen by `sensors`."""
    remedy = SINGULAR_REMEDY if sensors is None else "raise noise"
    information = fisher_information(subject, sensors, known)
    return vetted(invert(subject, snapshots, *information, known=known), remedy)
