"""The probability of a rare event, by subset simulation on a field's white noise."""

import dataclasses
import math
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike, Float, PRNGKeyArray, PyTree
from tqdm import tqdm

from jaxfade.core import checks, devices
from jaxfade.core.numerics import real_dtype, standard_numerics
from jaxfade.core.plan import colour_noise
from jaxfade.core.precompiled import runs_now
from jaxfade.core.pytree import is_concrete
from jaxfade.core.stream import key_words
from jaxfade.core.warn import JaxfadeWarning, NotFiniteWarning, warn
from jaxfade.montecarlo.joint import as_field
from jaxfade.montecarlo.subset_causes import NEGLIGIBLE, build_ladders
from jaxfade.montecarlo.subset_chains import REPEATS, Walker
from jaxfade.montecarlo.subset_ladder import End, Ladder
from jaxfade.montecarlo.subset_problem import FAR, read_problem
from jaxfade.montecarlo.subset_repeats import Repeats

MAX_EXAMPLES = 1000
MAX_VALUES = 2**18
# Fewer repeats, or a looser error, would give intervals that are too short.
_LEAST_REPEATS = 32
_LOOSEST_RTOL = 0.15
# Repeats that scatter by more than this are skewed, and need longer chains, not only more of them.
_SKEWED = 0.5
_MAX_SWEEPS = 8
_ENDS = {
    End.FLAT: "it is flat, discrete, bounded or NaN there. Use a continuous statistic, such as the "
    "margin in place of its sign",
    End.ROUNDING: "it is bounded there, or rounding has made it coarse. In float32, call "
    "jax.config.update('jax_enable_x64', True) first",
    End.FLOOR: "the search goes no further. The threshold may be past a bound, or in another unit",
    End.WORK: "max_evaluations ran out",
}


@dataclasses.dataclass(frozen=True)
class TailResult:
    """The estimates of `tail_probability`, as NumPy float64 in the shape of the threshold.

    Attributes:
        probability: NaN where the threshold was out of reach.
        standard_error: From the scatter of the independent repeats.
        evaluations: How often the statistic was evaluated in all.
        converged: Whether every threshold was reached and met `rtol`, with no NaN on the way.
        message: If not, why; else empty.
        repeats: How many independent repeats were run.
        examples: Failing realisations along a leading axis, if asked for and found; else None.

    See `tail_probability` for an example.
    """

    probability: Float[np.ndarray, "*shape"]
    standard_error: Float[np.ndarray, "*shape"]
    evaluations: int
    converged: bool
    message: str
    repeats: int
    examples: PyTree = dataclasses.field(repr=False)


@standard_numerics
def tail_probability(
    key: PRNGKeyArray,
    field: PyTree,
    statistic: Callable[[PyTree], ArrayLike],
    threshold: Float[ArrayLike, "*shape"],
    *,
    upper: bool = False,
    rtol: float = 0.1,
    max_evaluations: int | float = 10**8,
    examples: int = 0,
    causes: Callable[[PyTree], PyTree] | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> TailResult:
    """P(statistic(h) < threshold) over the realisations h of a field, down to 1e-60.

    A pilot run sets a ladder of levels, each about five times rarer than the last. Independent
    repeats then walk down it with Markov chains on the field's white noise. About a million
    evaluations give 1e-9 to 10%. Where that fails, the result is not `converged`, and a warning
    says why.

    Args:
        key: A typed or legacy JAX key. The result does not depend on the cores or on `mesh`.
        field: Any field, or a pytree of fields.
        statistic: Maps one realisation to one real number, under `jit` and `vmap`. It should fall
            steadily towards the event, as an SNR or a rate does.
        threshold: In the statistic's unit. An array gives the whole curve from one run.
        upper: Estimate P(statistic(h) > threshold) instead.
        rtol: The wanted standard error over the probability, at every threshold. More than 0.15
            acts as 0.15.
        max_evaluations: The cap on the work, from 1e5 to 1e11.
        examples: How many failing realisations to return, up to 1,000. They are a sample of the
            rarest event that was reached, but not independent of each other.
        causes: Maps a realisation to several numbers, each what the statistic would be if one
            cause alone were at work. One that is seldom the lowest is then searched by itself.
            Causes behind a comparison, minimum, maximum, sort or real sum are found without this.
        mesh: The devices to share the repeats. By default every core works for one device.
        progress: Show a progress bar.

    Examples:
        >>> antenna = jf.Noise()
        >>> result = jf.tail_probability(jax.random.key(0), antenna, lambda h: abs(h) ** 2, 1e-9)
        >>> result.converged, bool(abs(result.probability - 1e-9) < 4 * result.standard_error)
        (True, True)
    """
    rtol = min(checks.setting("rtol", rtol, above=0), _LOOSEST_RTOL)
    cap = int(checks.setting("max_evaluations", max_evaluations, minimum=1e5, maximum=1e11))
    examples = checks.whole_number("examples", examples, 0, MAX_EXAMPLES)
    shows = checks.flag("progress", progress)
    if mesh is not None:
        devices.check_mesh(mesh)
        shows &= jax.process_index() == mesh.devices.flat[0].process_index
    plan, words = as_field(field)._plan(), key_words(key)
    problem = read_problem(plan, statistic, causes, checks.flag("upper", upper))
    if not (is_concrete((problem, words, threshold)) and runs_now()):
        raise TypeError("tail_probability loops on the host; call it outside jit, vmap and grad")
    if not problem.size:
        raise ValueError("field must be random; this one draws no noise")
    advice = "draw only the points that the statistic reads, with field.at or a DenseField"
    held = max(problem.size, plan.work)
    checks.within_limit("the values behind one realisation", held, MAX_VALUES, advice)
    asked = problem.sign * _thresholds(threshold)
    levels, places = np.unique(asked, return_inverse=True)

    with tqdm(disable=not shows, unit=" evaluations", unit_scale=True) as bar:
        device = None if mesh is None else mesh.local_devices[0]
        pilot = Walker(problem, np.asarray(words), 0, device)
        pilot.allowance, pilot.report = cap, bar.update
        ladders = build_ladders(pilot, levels, rtol)
        reached = levels >= min(ladder.lowest for ladder in ladders)
        repeats = Repeats(pilot, ladders, levels[reached], examples, mesh)
        spent = pilot.evaluations
        mean, error = np.full((2, len(levels)), np.nan)
        if reached.any():
            spent = _repeat(repeats, rtol, spent, cap, bar)
            mean[reached], error[reached] = repeats.estimates()

    faults = _missed(ladders, levels, mean, rtol, float(problem.sign))
    precise = len(repeats.weights) >= _LEAST_REPEATS and np.all((error < rtol * mean)[reached])
    if reached.any() and not precise:
        faults.append(f"max_evaluations={cap:,} ran out before the wanted precision")
    if nans := pilot.nans + repeats.nans:
        faults.append(
            f"the statistic was NaN in {nans:,} of {spent:,} evaluations, which do not count as "
            "the event; the probability is too low if they belong to it"
        )
    if message := "; ".join(faults):
        warn(message, NotFiniteWarning if nans else JaxfadeWarning)
    # No hits give 0 +- 0, which is no estimate.
    mean, error = np.where(mean > 0, [mean, error], np.nan)[:, places.reshape(np.shape(asked))]
    noise = repeats.examples.noise[np.isfinite(repeats.examples.ranks)]
    failures = colour_noise(plan, checks.on_device(noise)) if len(noise) else None
    return TailResult(mean, error, spent, not message, message, len(repeats.weights), failures)


def _thresholds(threshold: ArrayLike) -> np.ndarray:
    """Rounded as JAX would round them to compare them with the statistic."""
    given = np.asarray(checks.numbers("threshold", threshold))
    checks.finite("threshold", given)
    if not given.size:
        raise ValueError("threshold must hold at least one number; got none")
    limits, sizes = np.finfo(real_dtype()), abs(given[given != 0])
    if np.any((sizes < limits.tiny) | (sizes > limits.max)):
        raise ValueError(
            f"threshold must be 0, or of size {limits.tiny:.1e} to {limits.max:.1e} in "
            f"{limits.dtype}; rescale the statistic or take its logarithm"
        )
    return given.astype(real_dtype()).astype(float)


def _repeat(repeats: Repeats, rtol: float, spent: int, cap: int, bar: tqdm) -> int:
    """Add repeats until they meet `rtol` or the cap. Returns the evaluations spent by then."""
    batches, sweeps = _LEAST_REPEATS // REPEATS, 1
    while batches := min(batches, (cap - spent) // repeats.batch_work(sweeps)):
        bar.total = spent = spent + batches * repeats.batch_work(sweeps)
        repeats.add(batches, sweeps, bar.update)
        mean, error = repeats.estimates()
        worst = np.max(error / mean) if mean.all() else 1.0
        if worst < rtol:
            break
        done = repeats.weights.sum() / REPEATS
        if worst**2 * REPEATS * done / repeats.batch_work(sweeps) > _SKEWED**2:
            sweeps = min(2 * sweeps, _MAX_SWEEPS)
        # Aiming past the goal makes it rare to stop on a lucky error, which would bias the mean.
        more = done * min(1.3 * (worst / rtol) ** 2 - 1, 4)
        batches = max(math.ceil(more / repeats.batch_work(sweeps)), 4)
    return spent


def _missed(
    ladders: list[Ladder], levels: np.ndarray, mean: np.ndarray, rtol: float, sign: float
) -> list[str]:
    """Where a ladder stopped short of a threshold at which its causes may matter."""
    faults = []
    for ladder in ladders:
        harmless = (ladder.probability < NEGLIGIBLE * rtol * mean) | (levels < ladder.bound)
        # Where there is no estimate at all, the statistic's own ladder says why.
        missed = (levels < ladder.lowest) & np.where(np.isnan(mean), ladder.group == 0, ~harmless)
        if missed.any():
            subject = "the statistic" if ladder.group == 0 else "a cause of the event"
            # A plateau at 0 is marked by the next number up.
            where = f"{round(sign * ladder.lowest, 300) + 0.0:.7g}"
            stop = f"{where}, at a probability of about {ladder.probability:.0e}"
            faults.append(
                f"threshold {sign * levels[missed][-1]:.7g} is out of reach: {subject} could not "
                f"be followed past {stop if ladder.lowest < FAR else 'its usual values'}, "
                f"as {_ENDS[ladder.end]}"
            )
    return faults
