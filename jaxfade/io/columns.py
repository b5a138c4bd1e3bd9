"""The columns of a table whose header is known, by name and as numbers."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from jaxfade.core import checks
from jaxfade.inference.findings import Finding
from jaxfade.io import cells
from jaxfade.io.options import option
from jaxfade.io.sheets import Row, tidy

Markers = float | str | Sequence[float | str]


def _matches(header: Sequence[str], names: Iterable[str]) -> list[int]:
    wanted = set(map(cells.plain, names))
    return [index for index, name in enumerate(header) if name and cells.plain(name) in wanted]


def columns_named(header: Sequence[str], name: str) -> list[int]:
    """The columns that a user's name means. Its exact spelling wins, and a struct's is optional."""
    exact = [index for index, cell in enumerate(header) if cell == tidy(name)]
    return exact or _matches(header, [name]) or _matches(header, name.rsplit(".", 1)[1:])


class Table(NamedTuple):
    """The rows below a header, and the column that plays each role."""

    header: list[str]
    rows: list[Row]
    places: dict[str, int]
    delimiter: str | None
    findings: list[Finding]

    @property
    def lines(self) -> np.ndarray:
        """Each row's line in the file, its row in a sheet, or its number in a vector from 1."""
        return np.array([line for line, _ in self.rows], int)

    def column(self, name: str, role: str) -> int:
        """The column that a user names for an option."""
        checks.instance(role, name, str, "a column's name")
        if len(found := columns_named(self.header, name)) != 1:
            raise ValueError(
                f"{option(role)} must name one of the columns {self.header}; got {name!r}"
            )
        return found[0]

    def guess(self, names: str) -> int | None:
        """The first column without a role that has one of these names."""
        found = (index for name in names.split() for index in _matches(self.header, [name]))
        return next((index for index in found if index not in self.places.values()), None)

    def labels(self, column: int) -> np.ndarray:
        known = {text: cells.label(text) for text in {row[column] for _, row in self.rows}}
        return np.array([known[row[column]] for _, row in self.rows], object)

    def only(self, kept: np.ndarray) -> Self:
        return self._replace(rows=list(itertools.compress(self.rows, kept)))

    def numbers(
        self,
        places: Mapping[str, int],
        readings: Sequence[str] = (),
        missing: Markers = (),
        decimal: str | None = None,
    ) -> dict[str, np.ndarray]:
        """Some columns by role, with NaN where a cell is missing.

        Args:
            places: The column of each role.
            readings: The roles in which a numeric marker means "missing", and not a place.
            missing: Markers for missing cells, beyond blanks and the usual words.
            decimal: "." or ",", where the file does not show which.
        """
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ','; got {decimal!r}")
        words = [tidy(str(marker)) for marker in checks.as_sequence(missing)]
        markers = {word: cells.number(word.replace(",", "."), ".", False) for word in words}
        blanks = cells.BLANKS | {word.casefold() for word in words if markers[word] is None}
        written = [
            (index, role, line, cells.without_unit(row[place]))
            for index, (line, row) in enumerate(self.rows)
            for role, place in places.items()
            if row[place].casefold() not in blanks
        ]
        mark = decimal or cells.decimal_mark([item[2:] for item in written], self.delimiter)
        columns = {role: np.full(len(self.rows), np.nan) for role in places}
        for index, role, line, cell in written:
            value, row = cells.number(cell, mark, decimal is not None), self.rows[index][1]
            if value is None and not any(row[i].casefold() in blanks for i in places.values()):
                advice = f"if it marks a missing reading, say so with {option('missing')}"
                if cells.number(cell, mark, True) is not None:
                    advice = f"if it groups thousands, confirm the mark with {option('decimal')}"
                raise ValueError(
                    f"line {line}: {row[places[role]]!r} in column {self.header[places[role]]!r} "
                    f"is not a number with the decimal mark {mark!r}; {advice}"
                )
            if role not in readings or value not in markers.values():
                columns[role][index] = value
        return columns
