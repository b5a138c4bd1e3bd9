"""Maximum likelihood from a starting model."""

import math

import optax
from jaxtyping import ArrayLike, Bool, Float, Inexact

from jaxfade.core.grid import Grid
from jaxfade.core.linalg import blas_threads_for
from jaxfade.core.model import Model, layout
from jaxfade.core.numerics import standard_numerics
from jaxfade.inference.minimise import Search, compiled_fit, search_settings
from jaxfade.inference.observations import Observations, observe
from jaxfade.inference.parameters import Names, Scene, as_names
from jaxfade.inference.result import FitResult
from jaxfade.inference.scene_fit import fit_scene, starting_scene


@standard_numerics
def fit_samples(
    model: Model,
    positions: Float[ArrayLike, "*shape d"] | Grid,
    samples: Inexact[ArrayLike, "snapshots n"] | None = None,
    *,
    covariance: Inexact[ArrayLike, "n n"] | None = None,
    snapshots: int | None = None,
    mask: Bool[ArrayLike, " n"] | None = None,
    power: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    fixed: Names = (),
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
) -> FitResult:
    """Maximise `log_likelihood` over the model's parameters, the power and the noise.

    It finds the local optimum near `model`, at any scale of data, and runs under `jit` and `vmap`.
    The fitted noise stays above 32 rounding units of the sample covariance's norm.

    Args:
        model: Any model, as the starting point.
        positions: Shape (N, d) or a `Grid`, with up to 8,192 points, in the model's unit.
        samples: Zero-mean snapshots (snapshots, N) or (snapshots, *grid.shape), real or complex.
        covariance: In place of `samples`, their mean h h^H. With a spectral factor, a real matrix
            is still taken to come from complex snapshots.
        snapshots: With `covariance`, the number of snapshots in it.
        mask: False for dead antennas, whose data is ignored.
        power: A starting value, in the unit of the data squared.
        noise: A starting value, likewise.
        fixed: Parameters to hold, named as for `unconstrain`, or "power" or "noise".
        optimizer: Any optax optimiser; L-BFGS by default. Reuse the object to avoid recompiling.
        max_steps: By default 500, or 2,000 with `optimizer`.

    Examples:
        >>> grid = jf.Grid(8, 0.5)
        >>> h = jf.DenseField(grid, jf.VonMises(1.0, 5.0)).sample(jax.random.key(0), (2000,))
        >>> print(f"{jf.fit_samples(jf.VonMises(1.4, 2.0), grid, h).model.azimuth:.1f}")
        1.0
    """
    held = as_names("fixed", fixed)
    with blas_threads_for(math.prod(layout(positions))):
        data = observe(model, positions, samples, covariance, snapshots, mask)
        start = starting_scene(model, power, noise, held)
        search = search_settings(optimizer, max_steps)
        return fit_observations(start, data, held, search)._reported()


@compiled_fit("fixed", "search")
def fit_observations(
    start: Scene,
    data: Observations,
    fixed: tuple[str, ...],
    search: Search,
    least_gain: float = 0.0,
) -> FitResult:
    """`fit_samples` for checked arguments."""
    found = fit_scene(
        data.loss, start, data.scale**2, data.least_noise(), fixed, search, least_gain
    )
    return FitResult(
        model=found.params.model,
        power=found.params.power,
        noise=found.params.noise,
        log_likelihood=data.log_likelihood(found.loss),
        losses=found.losses,
        steps=found.steps,
        _status=found.status,
        _sensors=data.sensors,
        _snapshots=data.snapshots,
        _fixed=fixed,
    )
