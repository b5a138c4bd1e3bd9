"""Signs, before any fit, that a drive test's rows are not all readings of one transmitter."""

import re
from collections.abc import Iterator

import numpy as np

from jaxfade.inference.findings import Finding
from jaxfade.inference.shadowing.diagnosis import robust_residuals
from jaxfade.io.cells import BLANKS, plain
from jaxfade.io.columns import Table
from jaxfade.io.options import option
from jaxfade.io.table import listing

_SOURCE = re.compile(
    r"(serving|phys|physical|lte|nr|global|best)?"
    r"(cell|ci|cid|eci|nci|e?cgi|pci|psc|[eg]nb|[eg]?nodeb|site|sector|tower|bs|basestation"
    r"|b?ssid|mac|ap|accesspoint|beacon|anchor|gateway|gw|tx|transmitter|(e|u|nr)?arfcn|band)"
    r"(id|identity|index|idx|name|no|num|number|eui|addr|address)?"
)
# Readings this many dB beyond the rest, with none between, are of another kind.
_GAP = 20


def source_columns(table: Table) -> list[int]:
    """The columns that seem to say which transmitter a row belongs to."""
    named = (index for index, name in enumerate(table.header) if _SOURCE.fullmatch(plain(name)))
    return [index for index in named if index not in table.places.values()]


def pooled_cells(labels: dict[str, np.ndarray]) -> Iterator[Finding]:
    for name, column in labels.items():
        values = sorted(value for value in set(column) if value.casefold() not in BLANKS)
        if 1 < len(values) < len(column):
            found = (
                f"column {name!r} has {len(values)} values ({', '.join(values[:5])}"
                f"{', ...' * (len(values) > 5)}), whose rows are pooled as one transmitter's"
            )
            advice = (
                f"fit each with load_drive_tests (--group), keep one with {option('where')}, or "
                f"confirm with {option('pool')}"
            )
            yield Finding("pooled_cells", found, advice)
            return


def _strays(readings: np.ndarray, distances: np.ndarray | None) -> np.ndarray:
    """Readings cut off from the rest by a gap that their distance does not explain."""
    values, which = np.unique(readings, return_inverse=True)
    bands = np.cumsum(np.diff(values, prepend=values[0]) > _GAP * (2 if distances is None else 1))
    apart = (bands != np.bincount(bands).argmax())[which]
    if distances is None or not apart.any():
        return apart
    residuals, size = robust_residuals(distances, readings, ~apart)
    return apart & (abs(residuals) > max(5 * size, 1.5 * _GAP))


def _markers(readings: np.ndarray, positions: np.ndarray, strays: np.ndarray) -> set[float]:
    """Values that occur too often to have been measured."""
    values, counts = np.unique(readings[strays], return_counts=True)
    found = set(values[counts >= 3])
    values, counts = np.unique(readings[~strays], return_counts=True)
    for end, inner in ((0, slice(1, 4)), (-1, slice(-4, -1))):
        if counts[end] >= 5 * counts[inner].max(initial=1):
            found.add(values[end])
    # A receiver that stands still repeats itself, so within the range each place counts once.
    by_place = np.unique(np.column_stack([positions, readings])[~strays], axis=0)[:, -1]
    values, counts = np.unique(by_place, return_counts=True)
    if counts.max() >= 5 * np.sort(counts)[:-1].max(initial=3):
        found.add(values[counts.argmax()])
    return found


def odd_readings(
    readings: np.ndarray,
    lines: np.ndarray,
    positions: np.ndarray,
    distances: np.ndarray | None,
    weakest: float | None,
) -> Iterator[Finding]:
    """Markers and impossible readings. If losses are expected, `weakest` may be their marker."""
    strays = _strays(readings, distances) if len(readings) >= 10 else np.zeros(len(readings), bool)
    usual = readings[~strays]
    for value in sorted(_markers(readings, positions, strays)):
        marked = readings == value
        strays &= ~marked
        if value != weakest:
            found = (
                f"the reading {value:g} occurs {marked.sum()} times, on {listing(lines[marked])}"
            )
            advice = (
                f"if it marks missing readings, say so with {option('missing')}; if weak ones are "
                f"clamped to it, give it to the fit as {option('floor_db')}"
            )
            yield Finding("hidden_marker", found, advice)
    if strays.any():
        shown = ", ".join(f"{value:g}" for value in readings[strays][:8])
        found = (
            f"{listing(lines[strays])}: {shown} cannot be right where the other readings run from "
            f"{usual.min():g} to {usual.max():g}"
        )
        yield Finding("impossible_readings", found, f"exclude them with {option('valid_range')}")


def unit_of_positions(positions: np.ndarray) -> Iterator[Finding]:
    size = np.ptp(positions[:, :2], axis=0).max()
    if len(positions) >= 10 and 0 < size < 0.5:
        found = f"the places span only {size:.2g}, which is little for metres"
        advice = (
            f"if they are degrees, name them with {option('latitude')} and {option('longitude')}"
        )
        yield Finding("unit_of_positions", found, advice)
