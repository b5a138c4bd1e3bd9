"""Channel snapshots and antenna positions from users' files."""

import math
import os
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, Inexact

from jaxfade.core import checks
from jaxfade.core.atomic import PathLike
from jaxfade.core.grid import Grid, wavelength
from jaxfade.io.arrays import read_arrays
from jaxfade.io.options import option


class Channels(NamedTuple):
    """Positions (N, d) in wavelengths and samples (snapshots, N), in the order that fits take."""

    positions: Float[np.ndarray, "n d"]
    samples: Inexact[np.ndarray, "snapshots n"]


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


def _sample_layouts(
    samples: np.ndarray, shape: tuple[int, ...], antenna_axis: int | None, c_order: bool
) -> dict[int, np.ndarray]:
    """Each way to read samples as (snapshots, N), by the side that holds the antennas."""
    count, layouts = math.prod(shape), {}

    def holds_antennas(axes: tuple[int, ...]) -> bool:
        ours, theirs = ([n for n in sizes if n > 1] for sizes in (axes, shape))
        # Several axes against one flat list leave the order of flattening open.
        return ours == theirs or (
            c_order and math.prod(axes) == count and min(len(ours), len(theirs)) == 1
        )

    if antenna_axis != 0 and (holds_antennas(samples.shape[1:]) or holds_antennas(samples.shape)):
        layouts[1] = samples.reshape(-1, count)
    if (
        antenna_axis != 1
        and holds_antennas(samples.shape[:-1])
        and not (layouts and samples.size == count)
    ):
        layouts[0] = samples.reshape(count, -1).T
    return layouts


def _side(name: str, value: int | None) -> int | None:
    return None if value is None else abs(checks.whole_number(name, value, -1, 1))


def load_channels(
    path: PathLike,
    *,
    positions: PathLike | Grid | Float[ArrayLike, "n d"] | None = None,
    samples_variable: str | None = None,
    positions_variable: str | None = None,
    antenna_axis: int | None = None,
    coordinate_axis: int | None = None,
    frequency: float | None = None,
) -> Channels:
    """Read snapshots and their antennas' positions from .npy, .npz or .mat (v5 and v7.3).

    Variables and axes are found from their types and sizes. Where more than one reading fits, the
    error names the option that settles it. An array may hold up to 2^29 values.

    Args:
        path: The file with the samples.
        positions: Another file, a `Grid` or an array, if the positions are not in `path`.
        samples_variable: The samples' name; "data.h" for a field of a MATLAB struct.
        positions_variable: The positions' name.
        antenna_axis: 0 if the antennas come first in the samples, 1 if the snapshots do.
        coordinate_axis: 0 for positions of shape (d, N), 1 for (N, d).
        frequency: The carrier in hertz, if the positions are in metres rather than wavelengths.

    Returns:
        `.positions` (N, d) in wavelengths and `.samples` (snapshots, N), in that order.

    Examples:
        >>> np.savez("run.npz", h=np.ones((4, 50), complex), where=np.eye(3, 4))
        >>> [part.shape for part in jf.load_channels("run.npz")]
        [(4, 3), (50, 4)]
    """
    antenna_axis, coordinate_axis = (
        _side("antenna_axis", antenna_axis),
        _side("coordinate_axis", coordinate_axis),
    )
    arrays = read_arrays(path)
    source: Any = path
    if isinstance(positions, str | os.PathLike):
        source, places = positions, read_arrays(positions)
    elif isinstance(positions, Grid):
        places, coordinate_axis = (
            {"positions": positions.positions().reshape(*positions.shape, -1)},
            1,
        )
    elif positions is not None:
        places = {"positions": np.asarray(checks.numbers("positions", positions))}
    else:
        places = arrays

    others = {name: value for name, value in arrays.items() if name != positions_variable}
    candidates = {name: value for name, value in others.items() if np.iscomplexobj(value)}
    candidates = (
        candidates
        or {n: v for n, v in others.items() if not _coordinate_layouts(v, None)}
        or others
    )
    name = _pick(path, "samples", "samples_variable", samples_variable, arrays, candidates)
    if name is None:
        raise ValueError(f"{path} holds no numeric array of samples")
    samples = arrays[name]
    with open(path, "rb") as file:
        c_order = file.read(2) in (b"\x93N", b"PK")

    def readings(array: np.ndarray) -> list[tuple[np.ndarray, dict[int, np.ndarray]]]:
        layouts = _coordinate_layouts(array, coordinate_axis)
        pairs = [
            (p, _sample_layouts(samples, p.shape[:-1], antenna_axis, c_order)) for p in layouts
        ]
        return [(p, options) for p, options in pairs if options and math.prod(p.shape[:-1]) > 1]

    places = {key: value for key, value in places.items() if value is not samples}
    fitting = {key: value for key, value in places.items() if readings(value)}
    chosen = _pick(source, "positions", "positions_variable", positions_variable, places, fitting)
    if chosen not in fitting:
        raise ValueError(
            f"found no positions that match the samples {name!r} {samples.shape}, among "
            f"{_listing(places)}. They must be (N, d) or (d, N) for samples with one antenna axis, "
            f"or (nx, ny, d) for two; give them with {option('positions')}, or as a grid "
            "(--shape and --spacing)"
        )
    (points, layouts), *alternatives = readings(fitting[chosen])
    if alternatives:
        raise ValueError(
            f"the positions {chosen!r} {fitting[chosen].shape} can be read either way round; "
            f"set {option('coordinate_axis')} to 0 for (d, N) or 1 for (N, d)"
        )
    if len(layouts) > 1:
        raise ValueError(
            f"the samples {name!r} {samples.shape} could have their antennas on either side; "
            f"set {option('antenna_axis')} to 0 if they come first or 1 if snapshots do"
        )
    if (
        positions_variable is None
        and positions is None
        and points.shape[-1] == 1
        and "pos" not in chosen.lower()
    ):
        raise ValueError(
            f"{chosen!r} {fitting[chosen].shape} could be a line of positions, but also times or "
            f"frequencies; confirm it with {option('positions_variable')}"
        )
    unit = 1.0 if frequency is None else wavelength(frequency)
    return Channels(points.reshape(-1, points.shape[-1]).astype(float) / unit, *layouts.values())
