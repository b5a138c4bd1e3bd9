"""From the rows of a table to the positions, gains and site of each transmitter in it."""

import math
from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from jaxfade.core import checks
from jaxfade.inference.findings import Finding
from jaxfade.io import geodesy, screening, sites
from jaxfade.io.cells import BLANKS, label
from jaxfade.io.columns import Table
from jaxfade.io.options import option
from jaxfade.io.sites import Site
from jaxfade.io.table import (
    drop_missing,
    incomplete,
    listing,
    read_table,
    report,
    report_dropped,
)

MAX_GROUPS = 4096
_READINGS = {
    "gain": "gain_db gain path_gain_db power_db power_dbm rx_power_dbm rssi rssi_dbm rsrp rsrp_dbm",
    "path_loss": "path_loss_db path_loss loss_db pl_db",
}
_LARGEST_DECIBELS = 400
_WEAK = "; if they were too weak to receive, fit them with keep_lost= and floor_db= (--floor-db)"
_NO_SITE = Finding(
    "site_not_given",
    "its site is taken as the origin",
    "give each its own with transmitters= (--site, --sites), or use --estimate-site",
)
_SWAPPED = "check that latitude and longitude are in degrees and not swapped"


def _find_columns(options: SimpleNamespace) -> Table:
    usual = sites.PLACES | _READINGS
    given = {role: getattr(options, role) for role in usual}

    def offered(found: set[str], *choices: tuple[str, ...]) -> list[tuple[str, ...]]:
        """The choices that a header offers, among those that the user named if there are any."""
        named = [roles for roles in choices if any(given[role] for role in roles)]
        return [roles for roles in named or choices if found >= set(roles)]

    def choose(found: set[str]) -> tuple[str, ...]:
        places = offered(found, ("x", "y"), ("latitude", "longitude"))
        readings = offered(found, ("gain",), ("path_loss",))
        for kind, choices in {"places": places, "readings": readings}.items():
            if places and readings and len(choices) > 1:
                first, second = (option(roles[0]) for roles in choices)
                raise ValueError(
                    f"the columns offer two {kind}; choose one with {first} or {second}"
                )
        return places[0] + readings[0] if places and readings else ()

    first = {role: repr(given[role] or names.split()[0]) for role, names in usual.items()}
    needs = (
        "{x} and {y} or {latitude} and {longitude}, with {gain} or {path_loss}".format(**first)
        + f" (name or number others with {option('x')}, {option('latitude')}, "
        + f"{option('gain')} and so on)"
    )
    return read_table(
        options.path, usual, given, choose, needs, sheet=options.sheet, encoding=options.encoding
    )


def _filter(table: Table, where: Any) -> Table:
    checks.instance("where", where, Mapping, "a dict such as {'cell_id': 7}")
    for name, wanted in where.items():
        labels = table.labels(table.column(name, "where"))
        allowed = set(map(label, checks.as_sequence(wanted)))
        table = table.only(np.array([text in allowed for text in labels]))
        if not table.rows:
            raise ValueError(
                f"no row has {wanted!r} in {name!r}; it holds {sorted(set(labels))[:20]}"
            )
    return table


def _refuse_rows(lines: np.ndarray, bad: Any, cause: str) -> None:
    if bad.any():
        first, others = lines[bad][0], lines[bad][1:]
        also = f" (also {listing(others)})" if len(others) else ""
        raise ValueError(f"line {first}: {cause}{also}")


class DriveLog:
    """A file's usable rows, under the options of `load_drive_test`."""

    def __init__(self, options: SimpleNamespace, group: str | None) -> None:
        self.options, self.group = options, group
        self.nearest = checks.setting("min_distance", options.min_distance, minimum=0)
        self.furthest = self._optional("max_distance", above=self.nearest) or math.inf
        self.height, self.site = self._optional("transmitter_height"), None
        if options.transmitter is not None:
            self.site = sites.as_site("transmitter", options.transmitter)
        checks.flag("pool", options.pool)
        table = _find_columns(options)
        self.table = table = table if options.where is None else _filter(table, options.where)
        *axes, reading = table.places
        self.axes, self.sign = tuple(axes), 1 if reading == "gain" else -1
        self.lines, self.sources = table.lines, screening.source_columns(table)
        self.names, self.grouped_by = np.full(len(self.lines), "", object), None
        if group is not None:
            self.grouped_by = table.column(group, "group")
            self.names = table.labels(self.grouped_by)

        named = options.transmitter_columns
        of_site = sites.site_columns(table, self.axes, named) if named or not self.site else []
        places = table.places | {f"site {k}": column for k, column in enumerate(of_site)}
        self.columns = table.numbers(places, [reading], options.missing, options.decimal)
        self.readings = self.columns.pop(reading)
        self.rows = self._usable_rows()

    def _optional(self, name: str, **bounds: float) -> float | None:
        value = getattr(self.options, name)
        return None if value is None else checks.setting(name, value, **bounds)

    def _usable_rows(self) -> np.ndarray:
        options, lost = self.options, np.isnan(self.readings)
        lacking = incomplete(self.columns)
        if self.group is not None:
            lacking |= [name.casefold() in BLANKS for name in self.names]
        dropped = lost & ~lacking & (not checks.flag("keep_lost", options.keep_lost))
        kept = drop_missing(
            options.path, self.table, lacking | dropped, _WEAK if dropped.any() else ""
        )
        if options.valid_range is not None:
            bounds = np.asarray(checks.numbers("valid_range", options.valid_range))
            if bounds.shape != (2,) or not bounds[0] < bounds[1]:
                raise ValueError(
                    f"valid_range must be (lowest, highest); got {options.valid_range}"
                )
            outside = kept & ((self.readings < bounds[0]) | (self.readings > bounds[1]))
            words, kept = f"outside {bounds[0]:g} to {bounds[1]:g}", kept & ~outside
            if not kept.any():
                raise ValueError(f"every reading is {words}, the valid_range")
            report_dropped(options.path, self.lines[outside], words)
        cause = (
            f"the reading is not in dB; if it marks missing readings, say so with "
            f"{option('missing')}, or set {option('valid_range')}"
        )
        _refuse_rows(self.lines, kept & (abs(self.readings) > _LARGEST_DECIBELS), cause)
        return np.flatnonzero(kept)

    def tests(self, transmitters: Any) -> Iterator[tuple[str, tuple[Any, ...], dict[str, Any]]]:
        """Each group's name, the arguments of its fit, and what else is known of it."""
        members: dict[str, list[int]] = {}
        for row in self.rows:
            members.setdefault(self.names[row], []).append(row)
        checks.within_limit("the groups", len(members), MAX_GROUPS, "group by another column")
        known = {}
        if self.group is not None and transmitters is not None:
            known = sites.sites_by_label(transmitters, self.group, self.axes)
            if not self.site and "site 0" not in self.columns and members.keys() - known.keys():
                raise ValueError(
                    f"no site is given for {sorted(members.keys() - known.keys())[:20]}; add it, "
                    f"leave the group out with {option('where')}, or set transmitter='estimate' "
                    "(--estimate-site)"
                )
        pooled = [] if self.options.pool else self.sources
        labels = {self.table.header[column]: self.table.labels(column) for column in pooled}
        for name, listed in members.items():
            rows, findings = np.array(listed), []
            site = known.get(name) or self._site_of(rows)
            if site is None and len(members) > 1 and self.grouped_by in self.sources:
                findings.append(_NO_SITE)
            arguments, rows, origin = self._test(rows, site, findings)
            findings += screening.pooled_cells({key: texts[rows] for key, texts in labels.items()})
            source = f", {self.group} {name}" if self.group else ""
            report(f"{self.options.path}{source}", findings)
            found = (*self.table.findings, *findings)
            yield name, arguments, {"lines": self.lines[rows], "origin": origin, "findings": found}

    def _site_of(self, rows: np.ndarray) -> Site | None:
        logged = [column[rows] for role, column in self.columns.items() if role.startswith("site")]
        if not logged:
            return self.site
        return sites.site_of_rows(np.column_stack(logged), self.lines[rows])

    def _in_metres(self, rows: np.ndarray, site: Site | None) -> tuple[np.ndarray, np.ndarray, Any]:
        """The places, the site or else their middle, and the degrees of (0, 0)."""
        lines = self.lines[rows]
        places = np.column_stack([self.columns[axis][rows] for axis in self.axes])
        centre = np.zeros(2) if site is None else site.place
        centre = np.quantile(places, 0.5, axis=0, method="lower") if centre is None else centre
        if "x" in self.axes:
            _refuse_rows(lines, (abs(places) > 1e12).any(axis=1), "the place is not in metres")
            return places, centre, None
        if site is None:
            raise ValueError(
                f"it has latitudes and longitudes; give the transmitter's with "
                f"{option('transmitter')}, or set that to 'estimate' (--estimate-site)"
            )
        _refuse_rows(lines, (abs(places) > [90, 360]).any(axis=1), _SWAPPED)
        metres = geodesy.to_metres(places, centre)
        far = np.linalg.norm(metres, axis=1) > geodesy.FLAT_WITHIN
        if far.all() or self.furthest > geodesy.FLAT_WITHIN:
            cause = f"this place is over 300 km from the transmitter; {_SWAPPED}"
            _refuse_rows(lines, far, f"{cause}, or drop such rows with {option('max_distance')}")
        return np.where(far[:, None], np.inf, metres[:, :2]), np.zeros(2), centre

    def _heights(self, table: Table, site: Site | None) -> tuple[np.ndarray | None, float | None]:
        """Those of the readings, if they share a scale with the transmitter's; and that."""
        options, named = self.options, self.options.z
        height = self.height if site is None or site.height is None else site.height
        column = table.column(named, "z") if named else table.guess(sites.HEIGHTS)
        if column is None or (height is None and site is not None and not named):
            return None, height
        if height is None and site is not None and site.place is not None:
            raise ValueError(f"heights need the transmitter's too: {option('transmitter_height')}")
        # The other columns help to prove the decimal mark.
        places = table.places | {"z": column}
        heights = table.numbers(places, (), options.missing, options.decimal)["z"]
        return None if np.isnan(heights).all() and not named else heights, height

    def _test(
        self, rows: np.ndarray, site: Site | None, findings: list[Finding]
    ) -> tuple[tuple[Any, ...], np.ndarray, Any]:
        """The arguments of one fit, the rows that it keeps, and the degrees of (0, 0)."""
        path, lines, unknown = self.options.path, self.lines[rows], site and site.place is None
        positions, centre, origin = self._in_metres(rows, site)
        table = self.table._replace(rows=[self.table.rows[row] for row in rows])
        heights, height = self._heights(table, site)
        if heights is None:
            near = np.quantile(np.linalg.norm(positions - centre, axis=1), 0.1, method="lower")
            findings += sites.unused_heights(table, height, near)
        if heights is not None or height is not None:
            heights = np.zeros(len(rows)) if heights is None else heights
            report_dropped(path, lines[np.isnan(heights)], "without a height")
            positions = np.column_stack([positions, heights])
            centre = np.append(centre, height or 0)
        distances = np.linalg.norm((positions - centre)[:, : 2 if unknown else 3], axis=1)
        if unknown and self.nearest:
            raise ValueError(f"{option('min_distance')} needs the transmitter's place")
        close, far = distances < self.nearest, distances > self.furthest
        report_dropped(path, lines[close], f"within {self.nearest:g} m of the transmitter")
        report_dropped(path, lines[far], f"beyond {self.furthest:g} m")
        kept = ~(close | far | np.isnan(positions).any(axis=1))
        cause = f"this place is the transmitter's own; drop it with {option('min_distance')}"
        _refuse_rows(lines, kept & (distances == 0) & (not unknown), cause)

        readings = self.readings[rows]
        if (seen := kept & np.isfinite(readings)).any():
            weakest = self.sign * np.min(self.sign * readings[seen])
            findings += screening.odd_readings(
                readings[seen],
                lines[seen],
                positions[seen],
                None if unknown else distances[seen],
                weakest if self.options.keep_lost else None,
            )
            findings += screening.unit_of_positions(positions[seen])
        transmitter: Any = centre
        if unknown:
            transmitter = "estimate" if height is None else (None, None, height)
        return (positions[kept], self.sign * readings[kept], transmitter), rows[kept], origin
