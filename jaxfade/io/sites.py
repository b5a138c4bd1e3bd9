"""Where the transmitter of a drive test stands, from options, a table of sites or its own rows."""

import os
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxfade.core import checks
from jaxfade.core.atomic import PathLike
from jaxfade.inference.findings import Finding
from jaxfade.io.cells import label, number
from jaxfade.io.columns import Table
from jaxfade.io.options import option
from jaxfade.io.sheets import SITE_PREFIXES
from jaxfade.io.table import blaming, read_table

_ALONG = "rx_{0} rx_{0}_m {0}_rx pos_{0} pos_{1} rx_pos_{1}"
_ALONG += " position_{1} positions_{1} rx_position_{1} rx_positions_{1}"
_FIXED = "rx_{0} rx_{1} gps_{0} gps_{1} current_{1}"
PLACES = {
    "x": "x_m x east_m east easting easting_m | " + _ALONG.format("x", 1),
    "y": "y_m y north_m north northing northing_m | " + _ALONG.format("y", 2),
    "latitude": "latitude lat latitude_deg lat_deg | " + _FIXED.format("lat", "latitude"),
    "longitude": "longitude lon long lng longitude_deg lon_deg | "
    + _FIXED.format("lon", "longitude"),
}
HEIGHTS = "z_m z " + _ALONG.format("z", 3) + " height_m height rx_height rx_height_m"
_ALTITUDES = "altitude altitude_m alt alt_m elevation elevation_m"


class Site(NamedTuple):
    """`place` is (x, y) or (latitude, longitude). Either part may be unknown."""

    place: np.ndarray | None
    height: float | None


def as_site(name: str, value: Any) -> Site:
    """A site from two or three numbers, "estimate", or (None, None, height)."""
    parts = checks.as_sequence(value)
    if isinstance(value, str) and value == "estimate":
        return Site(None, None)
    if len(parts) == 3 and parts[0] is None and parts[1] is None:
        return Site(None, checks.setting(name, parts[2]))
    numbers = np.asarray(checks.numbers(name, value))
    if numbers.shape not in ((2,), (3,)) or not np.isfinite(numbers).all():
        raise ValueError(
            f"{name} must be two finite numbers, three with its height, or 'estimate'; got {value}"
        )
    return Site(numbers[:2], float(numbers[2]) if len(numbers) == 3 else None)


def site_columns(table: Table, axes: tuple[str, ...], named: Any) -> list[int]:
    """The columns that give the transmitter's place in each row, and perhaps its height."""
    if named is not None:
        if len(names := checks.as_sequence(named)) not in (2, 3):
            raise ValueError(f"{option('transmitter_columns')} must name 2 or 3 columns")
        return [table.column(name, "transmitter_columns") for name in names]
    for prefix in SITE_PREFIXES:
        found = [
            table.guess(" ".join(f"{prefix}{name} {name}{prefix}" for name in names.split()))
            for names in (*(PLACES[axis].replace("|", "") for axis in axes), HEIGHTS)
        ]
        if None not in found[:2]:
            return [column for column in found if column is not None]
    return []


def site_of_rows(coordinates: np.ndarray, lines: np.ndarray) -> Site:
    """The one site that all rows name."""
    other = (coordinates != coordinates[0]).any(axis=1)
    if other.any():
        raise ValueError(
            f"lines {lines[0]} and {lines[other.argmax()]} have different transmitters; fit each "
            f"with load_drive_tests (--group), or keep one with {option('where')}"
        )
    return as_site("the transmitter", coordinates[0])


def unused_heights(table: Table, height: float | None, near: float) -> Iterator[Finding]:
    """A column of heights or altitudes that could matter at the distance `near`."""
    if (column := table.guess(f"{HEIGHTS} {_ALTITUDES}")) is None:
        return
    parsed = (number(row[column].replace(",", "."), ".", False) for _, row in table.rows)
    if not (values := [value for value in parsed if value]):
        return
    # An altitude is above the sea. A transmitter below them all was measured from the ground.
    doubtful = max(values) - min(values) > near if height is None else height > min(values)
    if doubtful or column == table.guess(HEIGHTS):
        found = f"the column {table.header[column]!r} is not used for heights"
        advice = f"name it with {option('z')}, and give {option('transmitter_height')} on its scale"
        yield Finding("heights_ignored", found, advice)


def _read_sites(path: PathLike, group: str, axes: tuple[str, ...]) -> dict[str, Any]:
    """A table with a row for each site, named in the group's column or else in the first."""
    with blaming(path):
        usual = {axis: PLACES[axis] for axis in axes}
        table = read_table(
            path, usual, {}, lambda found: axes * (len(found) == 2), " and ".join(axes)
        )
        height, key = table.guess(HEIGHTS), table.guess("".join(group.split())) or 0
        columns = table.numbers(table.places | ({} if height is None else {"z": height}))
        names, rows = table.labels(key), np.column_stack(list(columns.values()))
        if key in table.places.values() or len(set(names)) < len(names):
            raise ValueError(f"it needs a column {group!r} that names each site once")
        return {
            name: row[: 2 + np.isfinite(row[2:]).sum()]
            for name, row in zip(names, rows, strict=True)
        }


def sites_by_label(transmitters: Any, group: str, axes: tuple[str, ...]) -> dict[str, Site]:
    """Each group's site, from a mapping or a file."""
    if isinstance(transmitters, str | os.PathLike):
        transmitters = _read_sites(transmitters, group, axes)
    checks.instance("transmitters", transmitters, Mapping, "a dict of sites or a file's name")
    return {
        label(key): as_site(f"transmitters[{key!r}]", site) for key, site in transmitters.items()
    }
