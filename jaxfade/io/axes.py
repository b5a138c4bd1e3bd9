"""Which axes of an array of samples hold the antennas, and whether an array holds their places."""

import itertools
import math
import re

import numpy as np
import scipy.spatial

from jaxfade.io.options import option

Axes = tuple[int, ...]
_ANTENNA_WORDS = re.compile(r"(ant|elem|array|sensor|mic)(s|enna|ent|rophone|pos|$)")
_USER_WORDS = re.compile(r"(ue|ms|ut)(s|pos|loc|$)|user|mobile|terminal|track|traj|route|gps")
# In wavelengths: where antennas outnumber snapshots, and where they do not.
_WIDEST_SPACING = (2.0, 10.0)
_MOST_UNNAMED = 256
_UNEVEN_DB = 3.0


def _long(shape: tuple[int, ...]) -> list[int]:
    return [n for n in shape if n > 1]


def _holds(sizes: list[int], layout: tuple[int, ...]) -> bool:
    """Whether axes of these sizes hold the layout: as it is, or with one of the two flattened."""
    flat = min(len(sizes), len(_long(layout))) == 1 and math.prod(sizes) == math.prod(layout)
    return sizes == _long(layout) or flat


def is_flattened(shape: tuple[int, ...], axes: Axes, layout: tuple[int, ...]) -> bool:
    """Whether several axes meet one flat list, which leaves the order of flattening open."""
    return [shape[axis] for axis in axes] != _long(layout)


def antenna_axes(
    shape: tuple[int, ...], layout: tuple[int, ...], asked: int | Axes | None, each: Axes
) -> list[Axes]:
    """Each way for samples of this shape to hold antennas of this layout, likeliest kind only.

    `asked` is the axes themselves, or the first of them, or -1 for the last axes.
    """
    long = [axis for axis, n in enumerate(shape) if n > 1 and axis not in each]
    if isinstance(asked, tuple):
        named = tuple(axis for axis in asked if axis in long)
        return [named] if _holds([shape[axis] for axis in named], layout) else []
    runs = [
        tuple(long[start:end]) for start, end in itertools.combinations(range(len(long) + 1), 2)
    ]
    apart = itertools.combinations(long, len(_long(layout)))
    found = [
        axes
        for axes in dict.fromkeys([*runs, *apart])
        if axes and _holds([shape[k] for k in axes], layout)
    ]
    # All axes but the first, or all but the last: what a file with one axis of snapshots has.
    after, before = (tuple(k for k in long if k != end) for end in (0, len(shape) - 1))
    usual = {0: [before], 1: [after, tuple(long)], None: [after, before]}.get(asked, [])
    if plain := [axes for axes in found if axes in usual]:
        rivals = [axes for axes in found if not is_flattened(shape, axes, layout)]
        return plain if asked is not None else list(dict.fromkeys(plain + rivals))
    if asked is not None:
        return [axes for axes in found if (axes[-1] == long[-1] if asked < 0 else axes[0] == asked)]
    return [axes for axes in found if not is_flattened(shape, axes, layout)] or found


def _spread_db(samples: np.ndarray, axis: int) -> float:
    powers = np.nan_to_num(np.mean(np.abs(samples.astype(complex)) ** 2, axis=axis), posinf=0)
    return float(np.std(10 * np.log10(powers[powers > 0]))) if powers.any() else 0.0


def doubt_about(name: str, points: np.ndarray, rows: np.ndarray | None) -> str | None:
    """Why (N, d) points in wavelengths may be no antennas, for samples (snapshots, N); or None.

    `rows` is None where the points have the shape of a panel, which speaks for them.
    """
    words = re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name) + re.split(r"[\W_]", name)
    if any(_ANTENNA_WORDS.match(word.lower()) for word in words):
        return None
    if any(_USER_WORDS.match(word.lower()) for word in words):
        return "its name suggests the places of users"
    if points.shape[-1] == 1 and "pos" not in name.lower():
        return "it could also be times or frequencies"
    if rows is None or not np.isfinite(points).all():
        return None
    crowded = len(points) > len(rows)
    if crowded and len(points) > _MOST_UNNAMED:
        return "so many antennas and so few snapshots suggest the places of users"
    places = np.unique(points, axis=0)
    spacing = np.median(scipy.spatial.KDTree(places).query(places, 2)[0][:, 1])
    if len(places) > 1 and spacing > _WIDEST_SPACING[0 if crowded else 1]:
        return f"they would be {spacing:.3g} wavelengths apart, like the places of users"
    with np.errstate(all="ignore"):
        uneven = _spread_db(rows, 0) if crowded and len(rows) > 3 else 0.0
        if uneven > max(_UNEVEN_DB, 2 * _spread_db(rows, 1), 8 / len(rows) ** 0.5):
            return f"their powers would differ by {uneven:.0f} dB, like those of users"
    return None


def ask_for_axis(name: str, shape: tuple[int, ...], ways: list[Axes]) -> ValueError:
    """The error for samples whose antennas could lie on several axes."""
    choices = " or ".join(",".join(map(str, axes)) for axes in ways)
    return ValueError(
        f"the samples {name!r} {shape} could have their antennas on more than one axis; "
        f"set {option('antenna_axis')} to {choices}"
    )
