"""Maximum likelihood for clusters, with no starting point."""

from typing import Any, Literal

import jax
import numpy as np
import optax
from jaxtyping import ArrayLike, Bool, Float, Inexact, Shaped
from tqdm import tqdm

from jaxfade.core import checks
from jaxfade.core.grid import Grid
from jaxfade.core.linalg import blas_threads_for
from jaxfade.core.model import Model, dense_positions
from jaxfade.core.numerics import standard_numerics
from jaxfade.core.pytree import is_concrete
from jaxfade.inference.array_data import ArrayData, array_data
from jaxfade.inference.beams import Beams
from jaxfade.inference.cluster_search import ClusterSearch, Guess
from jaxfade.inference.findings import Finding
from jaxfade.inference.fit_samples import fit_data
from jaxfade.inference.line_of_sight import for_line_of_sight, turned_to_one_phase
from jaxfade.inference.minimise import Status, search_settings
from jaxfade.inference.observations import Observations
from jaxfade.inference.parameters import Scene
from jaxfade.inference.result import FitResult
from jaxfade.inference.rician_model import RicianModel
from jaxfade.inference.scene_fit import COLLAPSED_BELOW
from jaxfade.models.mixture import Mixture
from jaxfade.models.sphere import Isotropic, VonMisesFisher

MAX_CLUSTERS = 32


@standard_numerics
def fit_clusters(
    positions: Float[ArrayLike, "*shape d"] | Grid,
    samples: Inexact[ArrayLike, "*snapshots n"] | None = None,
    *,
    clusters: int | Literal["bic"],
    diffuse: bool = False,
    max_clusters: int = 8,
    covariance: Inexact[ArrayLike, "n n"] | None = None,
    snapshots: int | None = None,
    mask: Bool[ArrayLike, " n"] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    line_of_sight: bool | Literal["auto"] = False,
    groups: Shaped[ArrayLike, "*snapshots"] | None = None,
    equal_power: bool = False,
    fit_gains: bool = False,
    progress: bool = False,
) -> FitResult:
    """Maximise the likelihood over a mixture of von Mises-Fisher clusters, power and noise.

    Starting points come from the beamforming spectrum of what is still unexplained. The search
    runs on the host, so not under `jit`.

    A planar array cannot tell its two sides apart: directions are returned on the side of +z
    (of +y, then +x, if the plane contains that axis). A line sees only a cone about its axis: the
    direction on the cone nearest +z (nearest +y for a line along z) is returned.

    Args:
        positions: Shape (N, d) or a `Grid`, in wavelengths.
        samples: As for `fit_samples`.
        clusters: How many, up to 32; or "bic" for the number that minimises
            parameters x ln(snapshots x antennas) - 2 log-likelihood, in which snapshots that
            repeat count once.
        diffuse: Add an `Isotropic` part, as the mixture's last component.
        max_clusters: The most that "bic" tries.
        covariance: As for `fit_samples`.
        snapshots: As for `fit_samples`.
        mask: As for `fit_samples`.
        optimizer: As for `fit_samples`.
        max_steps: As for `fit_samples`, for each of the search's fits.
        line_of_sight: Add a wave of steady amplitude, whose phase is the same in all snapshots or
            new in each, as the data shows. "auto" adds it if the mean is not zero.
        groups: As for `fit_samples`.
        equal_power: As for `fit_samples`.
        fit_gains: As for `fit_samples`.
        progress: Show a progress bar.

    Returns:
        A result whose `.model` is a `Mixture` with the strongest cluster first; with a line of
        sight, a `RicianModel` whose `.scatter` is. To hold some parameters fixed, pass that on to
        `fit_samples`.

    Examples:
        >>> grid = jf.Grid((4, 4), 0.5)
        >>> truth = jf.VonMisesFisher(jf.direction(0.5, 2.0), 10.0)
        >>> h = jf.DenseField(grid, truth).sample(jax.random.key(0), (1000,))
        >>> found = jf.fit_clusters(grid, h, clusters=1).model.components[0]
        >>> [round(float(angle), 1) for angle in jf.angles(found.direction)]
        [0.5, 2.0]
    """
    choose = isinstance(clusters, str)
    if choose and clusters != "bic":
        raise ValueError(f"clusters must be a whole number or 'bic'; got {clusters!r}")
    name, count = ("max_clusters", max_clusters) if choose else ("clusters", clusters)
    slots = checks.whole_number(name, count, 1, MAX_CLUSTERS)
    diffuse, fit_gains = checks.flag("diffuse", diffuse), checks.flag("fit_gains", fit_gains)
    settings, quiet = search_settings(optimizer, max_steps), not checks.flag("progress", progress)
    points = checks.padded(dense_positions(Isotropic(), positions), 3)
    data = array_data(
        Isotropic(), positions, samples, covariance, snapshots, mask, groups, equal_power
    )
    if not is_concrete(data):
        raise TypeError("fit_clusters cannot run under jit or vmap; use fit_samples there")
    if data.sensors.real:
        raise ValueError("samples must be complex, as directions are read from their phases")
    seen = data.observations()

    with blas_threads_for(len(points)):
        direct = _wants_line_of_sight(line_of_sight, data)
        mean = None
        if direct:
            data = for_line_of_sight(data, concrete=True)
        if direct or fit_gains:
            seen, mean = _scattered_part(data, direct, fit_gains)
        with tqdm(unit=" trial fits", disable=quiet) as bar:
            search = ClusterSearch(seen, points, slots, settings, data.record.grouping.repeats, bar)
            best = search.run(diffuse, choose)
        result = _as_mixture(best, search.beams, seen)._replace(_evidence=data)
        if direct or fit_gains:
            start = _start_of_whole(result, search.beams, mean)
            result = fit_data(start, data, (), settings, fit_gains)
            result = result._replace(model=_tidied(result.model, search.beams))
        if choose and len(best.clusters) == slots:
            result = result._replace(_search_findings=(_at_search_limit(slots),))
        return result._reported()


def _wants_line_of_sight(choice: bool | str, data: ArrayData) -> bool:
    if not isinstance(choice, str):
        return checks.flag("line_of_sight", choice)
    if choice != "auto":
        raise ValueError(f"line_of_sight must be True, False or 'auto'; got {choice!r}")
    return data.record.mean_share() > 0


def _at_search_limit(slots: int) -> Finding:
    return Finding(
        "search_limit",
        f"the search stopped at its limit of {slots} clusters, and more may fit better",
        "raise max_clusters (--max-clusters) or add a diffuse part (--diffuse). Users in many "
        "directions are better fitted apart, with fit_each (--each)",
    )


def _scattered_part(
    data: ArrayData, direct: bool, fit_gains: bool
) -> tuple[Observations, np.ndarray | None]:
    """The data without gains and line of sight, roughly; and that line at the working antennas."""
    alive, mean = data.sensors.alive(), None
    gains = np.ones(len(alive))
    if fit_gains:
        gains[alive] = np.sqrt(np.diagonal(data.record.moment).real)
    if data.rows is None:
        matrix = np.asarray(data.matrix) / gains / gains[:, None]
        return data._replace(matrix=checks.on_device(matrix)).observations(), None
    rows = turned_to_one_phase(data) / gains
    if direct:
        rows, mean = rows - rows.mean(axis=0), rows.mean(axis=0)[alive]
        if not np.abs(rows).max() > 1e-6 * np.abs(mean).max():
            raise ValueError("samples must differ from one another to show a line of sight's K")
    sensors = data.sensors._replace(drifting=False)
    return data._replace(rows=checks.on_device(rows), sensors=sensors).observations(), mean


def _start_of_whole(scattered: FitResult, beams: Beams, mean: np.ndarray | None) -> Scene:
    """The start of the fit of everything at once."""
    start = scattered._subject
    if mean is None:
        return start
    (direction, _), *_ = beams.residual_peaks(np.eye(len(mean)), mean[:, None], 1)
    direct, power = np.mean(np.abs(mean) ** 2), float(start.power)
    model = RicianModel(start.model, beams.canonical(direction, lift=0.05), direct / power)
    return start._replace(model=model, power=checks.on_device(np.array(direct + power)))


def _tidied(model: Any, beams: Beams) -> Any:
    """The model with its directions on the usual side, and its strongest cluster first."""
    if isinstance(model, RicianModel):
        direction = beams.canonical(np.asarray(model.direction, float))
        return RicianModel(_tidied(model.scatter, beams), direction, model.k_factor)
    weights, parts = np.asarray(model.weights, float), model.components
    order = sorted(range(len(parts)), key=lambda k: (isinstance(parts[k], Isotropic), -weights[k]))
    return Mixture([_on_usual_side(parts[k], beams) for k in order], weights[order])


def _on_usual_side(part: Model, beams: Beams) -> Model:
    if not isinstance(part, VonMisesFisher):
        return part
    direction = checks.on_device(beams.canonical(np.asarray(part.direction, float)))
    return part._replace(direction=direction)


def _as_mixture(guess: Guess, beams: Beams, data: Observations) -> FitResult:
    assert guess.fit is not None
    parts: list[Model] = [VonMisesFisher(c.direction, c.concentration) for c in guess.clusters]
    powers = [cluster.power for cluster in guess.clusters]
    if guess.diffuse:
        parts, powers = [*parts, Isotropic()], [*powers, guess.diffuse]
    unit = float(data.scale) ** 2
    values = float(data.snapshots) * data.sensors.alive().sum()
    likelihood = np.asarray(guess.fit.log_likelihood, float)
    status = Status.COLLAPSED if sum(powers) < COLLAPSED_BELOW else guess.fit._status
    return guess.fit._replace(
        model=_tidied(Mixture(parts, np.array(powers)), beams),
        power=checks.on_device(np.array(sum(powers) * unit)),
        noise=checks.on_device(np.array(guess.noise * unit)),
        log_likelihood=checks.on_device(np.array(likelihood - values * np.log(unit))),
        _status=jax.device_put(np.int32(status)),
        _fixed=(),
    )
