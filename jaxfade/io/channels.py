"""Channel snapshots and antenna positions from users' files."""

import math
import os
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, Inexact

from jaxfade.core import checks
from jaxfade.core.atomic import PathLike
from jaxfade.core.grid import Grid, wavelength
from jaxfade.io.arrays import is_numpy_file, read_arrays
from jaxfade.io.axes import Axes, antenna_axes, ask_for_axis, doubt_about, is_flattened
from jaxfade.io.options import option


class Channels(NamedTuple):
    """Positions (N, d) in wavelengths and samples (snapshots, N), in the order that fits take."""

    positions: Float[np.ndarray, "n d"]
    samples: Inexact[np.ndarray, "*each snapshots n"]


class _Reading(NamedTuple):
    """One way to match an array of positions (..., d) with the samples."""

    points: np.ndarray
    ways: list[Axes]


def _listing(arrays: dict[str, np.ndarray]) -> str:
    return ", ".join(f"{name!r} {value.shape}" for name, value in arrays.items()) or "no arrays"


def _pick(
    path: Any, what: str, setting: str, name: str | None, arrays: dict, candidates: dict
) -> Any:
    if name is not None and name not in arrays:
        raise ValueError(f"{path} has no numeric array {name!r}; it holds {_listing(arrays)}")
    if name is None and len(candidates) > 1:
        raise ValueError(
            f"{path} has several candidates for the {what}, {_listing(candidates)}; "
            f"choose one with {option(setting)}"
        )
    return name if name is not None else next(iter(candidates), None)


def _coordinate_layouts(array: np.ndarray, coordinate_axis: int | None) -> list[np.ndarray]:
    """Each way to read an array as (..., d)."""
    if np.iscomplexobj(array):
        return []
    if array.ndim == 1:
        return [array[:, None]]
    axes = (-1, 0) if coordinate_axis is None else (-coordinate_axis,)
    return [np.moveaxis(array, axis, -1) for axis in axes if array.shape[axis] <= 3]


def _checked_axes(name: str, value: Any, rank: int) -> Axes:
    axes = [checks.whole_number(name, k, -rank, rank - 1) % rank for k in checks.as_sequence(value)]
    if len(set(axes)) < len(axes):
        raise ValueError(f"{name} must name different axes; got {value}")
    return tuple(axes)


def _asked_axes(antenna_axis: Any, rank: int) -> int | Axes | None:
    if antenna_axis is None:
        return None
    listed = checks.as_sequence(antenna_axis)
    if len(listed) != 1:
        return _checked_axes("antenna_axis", antenna_axis, rank)
    axis = checks.whole_number("antenna_axis", listed[0], -rank, max(rank - 1, 1))
    return axis if axis >= -1 else axis + rank


def _samples_in(path: PathLike, arrays: dict, name: str | None, positions_name: str | None) -> str:
    others = {key: value for key, value in arrays.items() if key != positions_name}
    candidates = (
        {key: value for key, value in others.items() if np.iscomplexobj(value)}
        or {key: value for key, value in others.items() if not _coordinate_layouts(value, None)}
        or others
    )
    chosen = _pick(path, "samples", "samples_variable", name, arrays, candidates)
    if chosen is None:
        raise ValueError(
            f"{path} holds no numeric array of samples; cells and struct arrays are not read"
        )
    return chosen


def _arranged(samples: np.ndarray, axes: Axes, each: Axes, order: Any) -> np.ndarray:
    """The samples as (snapshots, N), after one axis for all of `each` if there are any."""
    rest = [axis for axis in range(samples.ndim) if axis not in each + axes]
    moved = samples.transpose(*each, *rest, *(axes[::-1] if order == "F" else axes))
    parts = [math.prod(samples.shape[axis] for axis in each)] if each else []
    return moved.reshape(*parts, -1, math.prod(samples.shape[axis] for axis in axes))


def _no_match(
    name: str, shape: tuple[int, ...], places: dict, asked: Any, given: bool
) -> ValueError:
    counts = {
        math.prod(points.shape[:-1]): None
        for array in places.values()
        for points in _coordinate_layouts(array, None)
    }
    if given and counts:
        where = "no axis" if asked is None else f"no axis named by {option('antenna_axis')}"
        lengths = " or ".join(map(str, counts))
        return ValueError(
            f"the positions have {lengths} antennas, and the samples {name!r} {shape} have {where} "
            "of that length. Name a panel's two axes in its own order, as in --antenna-axis 2,1"
        )
    return ValueError(
        f"found no positions that match the samples {name!r} {shape}, among {_listing(places)}. "
        "They must be real, and (N, d) or (d, N), or (nx, ny, d) for a panel; give them with "
        f"{option('positions')}, or as a grid (--shape and --spacing)"
    )


def read_channels(
    path: PathLike,
    positions: Any = None,
    samples_variable: str | None = None,
    positions_variable: str | None = None,
    antenna_axis: Any = None,
    coordinate_axis: int | None = None,
    frequency: float | None = None,
    each: Any = (),
    antenna_order: str | None = None,
) -> tuple[Channels, str]:
    """`load_channels`, and a sentence on how the file was read."""
    if coordinate_axis is not None:
        coordinate_axis = abs(checks.whole_number("coordinate_axis", coordinate_axis, -1, 1))
    if antenna_order not in (None, "C", "F"):
        raise ValueError(f"antenna_order must be 'C' or 'F'; got {antenna_order!r}")
    unit = 1.0 if frequency is None else wavelength(frequency)
    places = arrays = read_arrays(path)
    source: Any = path
    if isinstance(positions, str | os.PathLike):
        source, places = positions, read_arrays(positions)
    elif isinstance(positions, Grid):
        places, coordinate_axis = {"grid": positions.positions().reshape(*positions.shape, -1)}, 1
    elif positions is not None:
        places = {"positions": np.asarray(checks.numbers("positions", positions))}

    name = _samples_in(path, arrays, samples_variable, positions_variable)
    samples, shape = arrays[name], arrays[name].shape
    asked, apart = _asked_axes(antenna_axis, len(shape)), _checked_axes("each", each, len(shape))
    places = {key: value for key, value in places.items() if value is not samples}

    def readings(array: np.ndarray) -> list[_Reading]:
        layouts = _coordinate_layouts(array, coordinate_axis)
        found = (_Reading(p, antenna_axes(shape, p.shape[:-1], asked, apart)) for p in layouts)
        return [reading for reading in found if reading.ways]

    def doubt(key: str) -> str | None:
        points, (axes, *_) = readings(places[key])[0]
        rows = _arranged(samples, axes, (), None) if points.ndim == 2 else None
        return doubt_about(key, points.reshape(-1, points.shape[-1]) / unit, rows)

    fitting = {key: value for key, value in places.items() if readings(value)}
    vouched = positions_variable is not None or (positions is not None and len(places) == 1)
    doubts = {key: reason for key in fitting if not vouched and (reason := doubt(key))}
    likely = {key: value for key, value in fitting.items() if key not in doubts} or fitting
    chosen = _pick(source, "positions", "positions_variable", positions_variable, places, likely)
    if chosen not in fitting:
        named = places if chosen is None else {chosen: places[chosen]}
        raise _no_match(name, shape, named, asked, vouched)
    (points, ways), *alternatives = readings(fitting[chosen])
    layout, count = points.shape[:-1], math.prod(points.shape[:-1])
    if alternatives:
        raise ValueError(
            f"the positions {chosen!r} {fitting[chosen].shape} can be read either way round; "
            f"set {option('coordinate_axis')} to 0 for (d, N) or 1 for (N, d)"
        )
    if chosen in doubts:
        raise ValueError(
            f"does {chosen!r} {fitting[chosen].shape} hold the positions of {count:,} antennas, "
            f"with {samples.size // count:,} snapshots in {name!r} {shape}? It is in doubt, as "
            f"{doubts[chosen]}. If so, confirm it with {option('positions_variable')}; if not, "
            f"give the antennas with {option('positions')}, or as a grid (--shape and --spacing)"
        )
    if len(ways) > 1:
        raise ask_for_axis(name, shape, ways)
    axes, order = ways[0], None
    if is_flattened(shape, axes, layout):
        order = antenna_order or ("C" if is_numpy_file(path) else None)
        if order is None:
            raise ValueError(
                f"found no positions that match the samples {name!r} {shape} axis by axis: "
                f"{chosen!r} has the layout {layout}, so one of the two was flattened. Set "
                f"{option('antenna_order')} to F if the first axis ran fastest, as in MATLAB, or C"
            )
    flat = points.reshape(count, -1, order=order or "C").astype(float) / unit  # type: ignore[call-overload]
    rows = _arranged(samples, axes, apart, order)
    account = (
        f"read {name!r} {shape} as {f'{len(rows):,} parts of ' if apart else ''}{rows.shape[-2]:,} "
        f"snapshots at {count:,} antennas (axis {','.join(map(str, axes))}); their positions, from "
        f"{chosen!r}, span {' x '.join(f'{n:.3g}' for n in np.ptp(flat, axis=0))} wavelengths"
    )
    return Channels(flat, rows), account


def load_channels(
    path: PathLike,
    *,
    positions: PathLike | Grid | Float[ArrayLike, "n d"] | None = None,
    samples_variable: str | None = None,
    positions_variable: str | None = None,
    antenna_axis: int | Sequence[int] | None = None,
    coordinate_axis: int | None = None,
    frequency: float | None = None,
    each: int | Sequence[int] = (),
    antenna_order: Literal["C", "F"] | None = None,
) -> Channels:
    """Read snapshots and their antennas' positions from .npy, .npz or .mat (v5 and v7.3).

    Variables and axes are found from their types and sizes. The samples may have any number of
    axes, and those that hold no antennas are pooled. Where more than one reading fits, or the
    positions look like those of users, the error names the option that settles it. An array may
    hold up to 2^29 values.

    Args:
        path: The file with the samples.
        positions: Another file, a `Grid` or an array, if the positions are not in `path`.
        samples_variable: The samples' name; "data.h" for a field of a MATLAB struct.
        positions_variable: The positions' name.
        antenna_axis: The axis of the samples that holds the antennas, from 0. For a panel, the
            first of its axes, or all of them in the order of the positions' axes.
        coordinate_axis: 0 for positions of shape (d, N), 1 for (N, d).
        frequency: The carrier in hertz, if the positions are in metres rather than wavelengths.
        each: Axes to keep apart, such as the users'. They become one first axis, for `fit_each`.
        antenna_order: Where only one of the samples and the positions has a panel's axes, how the
            other was flattened: "C" with the last axis fastest, the default for NumPy's files, or
            "F" with the first.

    Returns:
        `.positions` (N, d) in wavelengths and `.samples` (snapshots, N), in that order.

    Examples:
        >>> np.savez("run.npz", h=np.ones((3, 4, 50), complex), where=np.eye(2, 4))
        >>> [part.shape for part in jf.load_channels("run.npz")]
        [(4, 2), (150, 4)]
        >>> jf.load_channels("run.npz", each=0).samples.shape
        (3, 50, 4)
    """
    return read_channels(
        path,
        positions,
        samples_variable,
        positions_variable,
        antenna_axis,
        coordinate_axis,
        frequency,
        each,
        antenna_order,
    )[0]
