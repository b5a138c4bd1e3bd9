"""Maximum likelihood from a starting model."""

import math

import jax.numpy as jnp
import optax
from jaxtyping import ArrayLike, Bool, Float, Inexact, Shaped

from jaxfade.core import checks
from jaxfade.core.grid import Grid
from jaxfade.core.linalg import blas_threads_for
from jaxfade.core.model import Model, layout
from jaxfade.core.numerics import normalised, squared_magnitude, standard_numerics
from jaxfade.core.pytree import is_concrete
from jaxfade.inference.array_data import ArrayData, array_data
from jaxfade.inference.line_of_sight import for_line_of_sight
from jaxfade.inference.minimise import Search, compiled_fit, search_settings
from jaxfade.inference.observations import Observations
from jaxfade.inference.parameters import Names, Scene, as_names
from jaxfade.inference.result import FitResult
from jaxfade.inference.rician_model import RicianModel
from jaxfade.inference.scene_fit import fit_scene, starting_scene


@standard_numerics
def fit_samples(
    model: Model | RicianModel,
    positions: Float[ArrayLike, "*shape d"] | Grid,
    samples: Inexact[ArrayLike, "*snapshots n"] | None = None,
    *,
    covariance: Inexact[ArrayLike, "n n"] | None = None,
    snapshots: int | None = None,
    mask: Bool[ArrayLike, " n"] | None = None,
    power: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    fixed: Names = (),
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    groups: Shaped[ArrayLike, "*snapshots"] | None = None,
    equal_power: bool = False,
    fit_gains: bool = False,
) -> FitResult:
    """Maximise `log_likelihood` over the model's parameters, the power and the noise.

    It finds the local optimum near `model`, at any scale of data, and runs under `jit` and `vmap`.
    The fitted noise stays above 32 rounding units of the sample covariance's norm. It warns of
    each of the result's `findings`.

    Args:
        model: Any model, as the starting point; or a `RicianModel`, to fit a line of sight that
            lies within a beam of its direction.
        positions: Shape (N, d) or a `Grid`, with up to 8,192 points, in the model's unit.
        samples: Snapshots (..., N) or (..., *grid.shape), real or complex. All leading axes,
            such as user, time and subcarrier, are pooled.
        covariance: In place of `samples`, their mean h h^H. With a spectral factor, a real matrix
            is still taken to come from complex snapshots.
        snapshots: With `covariance`, the number of snapshots in it.
        mask: False for dead antennas, whose data is ignored.
        power: A starting value, in the unit of the data squared.
        noise: A starting value, likewise.
        fixed: Parameters to hold, named as for `unconstrain`, or "power" or "noise".
        optimizer: Any optax optimiser; L-BFGS by default. Reuse the object to avoid recompiling.
        max_steps: By default 500, or 2,000 with `optimizer`.
        groups: A label for each snapshot, or for each entry of the first axes, such that snapshots
            with different labels are independent. It affects only the errors and findings. By
            default the groups are found from the snapshots' order.
        equal_power: Scale each snapshot to the mean power of all, so that each counts alike.
        fit_gains: Also fit an amplitude gain for each antenna, which scales its signal and noise.

    Examples:
        >>> grid = jf.Grid(8, 0.5)
        >>> h = jf.DenseField(grid, jf.VonMises(1.0, 5.0)).sample(jax.random.key(0), (2000,))
        >>> print(f"{jf.fit_samples(jf.VonMises(1.4, 2.0), grid, h).model.azimuth:.1f}")
        1.0
    """
    held = as_names("fixed", fixed)
    with blas_threads_for(math.prod(layout(positions))):
        data = array_data(
            model, positions, samples, covariance, snapshots, mask, groups, equal_power
        )
        if isinstance(model, RicianModel):
            data = for_line_of_sight(data, is_concrete(data))
        start = starting_scene(model, power, noise, held)
        search = search_settings(optimizer, max_steps)
        return fit_data(start, data, held, search, checks.flag("fit_gains", fit_gains))._reported()


def fit_data(
    start: Scene, data: ArrayData, fixed: tuple[str, ...], search: Search, fit_gains: bool
) -> FitResult:
    """`fit_samples` for checked arguments."""
    if fit_gains and not is_concrete(data.sensors.working):
        raise TypeError("mask must be concrete with fit_gains, as it sets how many gains there are")
    seen = data.observations(isinstance(start.model, RicianModel))
    gains = int(data.sensors.alive().sum()) if fit_gains else 0
    return fit_observations(start, seen, fixed, search, gains)._replace(_evidence=data)


def _with_nuisance(start: Scene, data: Observations, gains: int) -> Scene:
    """The scene with starting values for the gains, and the phase of a line of sight."""
    sensors, centre = data.sensors, 0 * data.root[:, 0] if data.centre is None else data.centre
    if gains:
        sizes = jnp.sqrt(squared_magnitude(data.root).sum(axis=1) + squared_magnitude(centre))
        alive = slice(None) if sensors.working is None else jnp.nonzero(sensors.working, size=gains)
        start = start._replace(gains=normalised(sizes[alive]))
    if isinstance(start.model, RicianModel):
        match = jnp.vdot(sensors.steering(start.model.direction), centre)
        start = start._replace(phase=jnp.angle(match))
    return start


@compiled_fit("fixed", "search", "gains")
def fit_observations(
    start: Scene,
    data: Observations,
    fixed: tuple[str, ...],
    search: Search,
    gains: int,
    least_gain: float = 0.0,
) -> FitResult:
    """The search itself, with this many gains to fit. The result lacks its evidence."""
    start = _with_nuisance(start, data, gains)
    unit, floor = data.scale**2, data.least_noise()
    # The model needs a floor of noise. Data with less would bias the fit, unless they get it too.
    floored = "noise" not in fixed
    seen = data.with_noise(floor) if floored else data
    found = fit_scene(seen.loss, start, unit, floor, fixed, search, least_gain)
    scene, loss = found.params, found.loss
    if floored:
        scene = scene._replace(noise=jnp.maximum(scene.noise - floor * unit, floor * unit))
        loss = data.loss(scene._in_units_of(unit))
    return FitResult(
        model=scene.model,
        power=scene.power,
        noise=scene.noise,
        log_likelihood=data.log_likelihood(loss),
        losses=found.losses,
        steps=found.steps,
        _status=found.status,
        gains=data.sensors.gains(scene) if gains else None,
        _nuisance={"gains": scene.gains, "phase": scene.phase},
        _fixed=fixed,
    )
