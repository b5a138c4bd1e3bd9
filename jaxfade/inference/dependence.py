"""Finding the snapshots that repeat one another, from the order in which they come.

Subcarriers and time slots of one user lie next to each other, or a fixed stride apart. Both show in
the autocorrelation of features of h h^H, which ignore a snapshot's common phase.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxfade.core.linalg import unbatched_on_cpu
from jaxfade.inference.findings import Finding

_BEAMS = 4
_LEAST_TESTED = 12
# Standard errors beyond which a correlation counts: over the first lags, and at any one of them.
_NEAR, _FAR = 5.0, 5.5
# Blocks of this many times the correlation's reach lose about a tenth of the variance.
_REACHES = 8
_FEWEST_BLOCKS, _MOST_BLOCKS = 5, 64
_LEAST_REPEATS = 1.25


class Grouping(NamedTuple):
    """Snapshots in groups that are about independent of each other.

    Attributes:
        labels: Each snapshot's group, from 0.
        repeats: How many snapshots are worth one independent one.
        drifts: Whether the correlation lasts too long for the record to hold such groups.
    """

    labels: Int[np.ndarray, " t"]
    repeats: float = 1.0
    drifts: bool = False


def _standardised(values: Any, xp: Any) -> Any:
    """Rows of about unit length with zero mean, so that no few snapshots dominate a sum."""
    values = values - values.mean(axis=0)
    values = values / xp.sqrt(xp.sum(values**2, axis=-1, keepdims=True) + 1e-8)
    return values - values.mean(axis=0)


def _features(rows: Any, xp: Any) -> Any:
    """The shape of each snapshot in the strongest few beams, and its power."""
    rows = rows / xp.max(xp.abs(rows))
    probes = np.random.default_rng(0).normal(size=(rows.shape[1], _BEAMS))[:, : rows.shape[1]]
    beams = rows @ xp.linalg.qr(rows.T @ (rows @ probes.astype(rows.dtype)).conj())[0].conj()
    power = xp.sum(xp.abs(beams) ** 2, axis=-1, keepdims=True) + 1e-30
    products = (beams[:, :, None] * beams[:, None].conj()).reshape(len(rows), -1) / power
    level = xp.log(power) - xp.log(power).mean()
    level = xp.tanh(level / (level.std() + 1e-4)) / 2
    # A Hermitian matrix is known from the sum of its two parts.
    shape = _standardised(products.real + products.imag, xp)
    return xp.concatenate([shape, level - level.mean()], axis=-1)


def _serial(features: Any, xp: Any) -> tuple[Any, Any, Any]:
    """The correlation at lags 1 to T / 2, its standard error, and z-scores of its running sums."""
    count = len(features)
    covariance = features.T @ features / count
    total = xp.trace(covariance) + 1e-6
    size = 1 << (3 * count // 2).bit_length()
    spectrum = sum(xp.abs(xp.fft.rfft(column, size)) ** 2 for column in features.T)
    pairs = count - xp.arange(1, count // 2 + 1)
    correlation = xp.fft.irfft(spectrum, size)[1 : count // 2 + 1] / pairs / total
    error = (xp.linalg.norm(covariance) + 1e-6) / total / xp.sqrt(pairs)
    near = max(count // 8, 1)
    return correlation, error, xp.cumsum(correlation[:near]) / xp.sqrt(xp.cumsum(error[:near] ** 2))


@unbatched_on_cpu
def _repeats(rows: Inexact[Array, "t n"]) -> Bool[Array, ""]:
    correlation, error, sums = _serial(_features(rows, jnp), jnp)
    return (jnp.max(sums) > _NEAR) | (jnp.max(correlation / error) > _FAR)


def look_independent(rows: Inexact[Array, "t n"]) -> Bool[Array, ""] | bool:
    """For traced snapshots, whether `find_groups` would leave each to itself."""
    return len(rows) < _LEAST_TESTED or ~_repeats(rows)


def _stride(correlation: np.ndarray, error: np.ndarray, neighbours: bool) -> int:
    """The least lag at which snapshots repeat, if they do so more than neighbours do; else 1."""
    best = int(np.argmax(correlation / error))
    to_beat = correlation[0] + 3 * error[best] if neighbours else _FAR * error[best]
    if not correlation[best] > to_beat:
        return 1
    first = int(np.argmax(correlation >= max(0.8 * correlation[best], to_beat)))
    while first + 1 < len(correlation) and correlation[first + 1] > correlation[first]:
        first += 1
    return first + 1


def _run_length(features: np.ndarray, longest: int) -> int | None:
    """The length of equal runs at whose ends neighbours become less alike, if there are any."""
    alike, count = np.sum(features[1:] * features[:-1], axis=-1), len(features)
    lengths = np.arange(2, min(longest, count // 2) + 1)
    drops = {}
    for length in lengths[count % lengths == 0].tolist():
        ends = alike[length - 1 :: length]
        drops[length] = (alike.mean() - ends.mean()) / np.sqrt(1 / len(ends) - 1 / len(alike))
    best = max(drops, key=drops.__getitem__, default=None)
    return best if best and drops[best] > 4 * alike.std() else None


def _sums(features: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return np.stack([np.bincount(labels, column) for column in features.T], axis=-1)


def _merged(features: np.ndarray) -> Grouping | None:
    """One step: the items joined along the axis on which they are most alike."""
    count = len(features)
    if count < _LEAST_TESTED:
        return None
    correlation, error, sums = _serial(features, np)
    stride = _stride(correlation, error, neighbours=sums[0] > _NEAR)
    order = np.argsort(np.arange(count) % stride, kind="stable")
    if stride > 1:
        sums = _serial(features[order], np)[2]
    elif not sums.max() > _NEAR:
        return None
    block = _REACHES * (int(np.argmax(sums)) + 1)
    run, places = _run_length(features[order], block), np.argsort(order)
    if run is not None:
        return Grouping(places // run)
    blocks = np.clip(count // block, _FEWEST_BLOCKS, _MOST_BLOCKS)
    return Grouping(places * blocks // count, drifts=count // block < 2)


def find_groups(
    rows: Inexact[np.ndarray, "t n"], labels: Int[np.ndarray, " t"] | None = None
) -> Grouping:
    """Group the snapshots, unless `labels` does, and measure how much they repeat."""
    features: Float[np.ndarray, "t f"] = _features(rows, np).astype(float)
    drifts = False
    if labels is None:
        labels, items = np.arange(len(rows)), features
        while (step := _merged(items)) is not None:
            labels, drifts = step.labels[labels], step.drifts
            items = _standardised(_sums(features, labels), np)
    sizes = np.bincount(labels)
    if len(sizes) == len(rows):
        return Grouping(labels)
    if len(sizes) < 3:
        # So few sums about their own mean say nothing, so each group counts once.
        return Grouping(labels, len(rows) / len(sizes))
    between = np.sum(_sums(features, labels) ** 2) * len(sizes) / (len(sizes) - 1)
    most = np.sum(sizes**2.0) / len(rows)
    return Grouping(
        labels, float(np.clip(between / (np.sum(features**2) + 1e-30), 1, most)), drifts
    )


def repeat_findings(grouping: Grouping) -> list[Finding]:
    """What the grouping says against snapshots that are independent and all of one model."""
    count = len(grouping.labels)
    worth = f"are worth about {count / grouping.repeats:,.0f} independent ones"
    if grouping.drifts:
        found = f"the channel changes over the whole record: its {count:,} snapshots {worth}"
        advice = (
            "take the errors as rough, and fit each user or stretch apart with fit_each (--each)"
        )
        return [Finding("drift", found, advice)]
    if grouping.repeats > _LEAST_REPEATS:
        found = f"the {count:,} snapshots repeat one another, and {worth}"
        advice = "use the standard errors, which allow for it, and not the bound or the likelihood"
        return [Finding("repeated_snapshots", found, advice)]
    return []
