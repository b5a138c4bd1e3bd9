"""Columns of numbers from CSV files as people save them."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxfade.core import checks
from jaxfade.core.atomic import PathLike, check_path
from jaxfade.core.warn import warn
from jaxfade.io.options import option

MAX_BYTES = 2**30
_HEADER_WITHIN = 200
_BLANKS = {"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_DASHES = str.maketrans("\u2212\u2013", "--")


class Table(NamedTuple):
    """The complete rows of the wanted columns, and each row's line number."""

    columns: dict[str, np.ndarray]
    lines: np.ndarray


def _decode(path: PathLike, encoding: str | None) -> str:
    check_path(path)
    checks.within_limit(
        f"the bytes of {path}", Path(path).stat().st_size, MAX_BYTES, "split the file"
    )
    raw = Path(path).read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive; save the sheet as CSV")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    if encoding is None and b"\0" in raw[:200]:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise ValueError(f"cannot read {path} as {encoding}: {error}") from None
        # Every legacy code page agrees on digits, so a wrong guess can only garble a name.
        return raw.decode("cp1252", errors="replace")


def _plain(name: str) -> str:
    """A column's name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def _rows(text: str, delimiter: str, limit: int | None = None) -> list[tuple[int, list[str]]]:
    reader = csv.reader(
        io.StringIO(text, newline=None),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=limit is None,
    )
    rows, line = [], 1
    try:
        for cells in reader:
            rows.append((line, [unicodedata.normalize("NFKC", cell).strip() for cell in cells]))
            line = reader.line_num + 1
            if len(rows) == limit:
                break
    except csv.Error as error:
        if limit is None:
            raise ValueError(f"line {line}: {error}; check its quotation marks") from None
    return rows


def _find_header(
    text: str, names: Mapping[str, Sequence[str]], complete: Callable[[set[str]], bool], needs: str
) -> tuple[str, int, dict[str, int]]:
    """The delimiter, the header's line, and each role's column."""
    wanted = {role: set(map(_plain, aliases)) for role, aliases in names.items()}
    likeliest: tuple[tuple[int, int], list[str]] = ((0, 0), [])
    lines = itertools.islice(io.StringIO(text, newline=None), _HEADER_WITHIN)
    top = [line[: csv.field_size_limit() - 1].rstrip("\n") + "\n" for line in lines]
    for delimiter in ",;\t| ":
        # A stray quotation mark in a title would swallow the header, so lines are also read alone.
        alone = [(n, _rows(line, delimiter, 1)[0][1]) for n, line in enumerate(top, 1)]
        for line, cells in _rows("".join(top), delimiter, _HEADER_WITHIN) + alone:
            places = {
                r: [i for i, c in enumerate(cells) if _plain(c) in a] for r, a in wanted.items()
            }
            found = {role: columns for role, columns in places.items() if columns}
            if complete(set(found)):
                for role, columns in found.items():
                    if len(columns) > 1:
                        raise ValueError(
                            f"line {line}: the columns {[cells[i] for i in columns]} could each be "
                            f"{role}; name one with {option(role)}, or rename the others"
                        )
                return delimiter, line, {role: columns[0] for role, columns in found.items()}
            words = sum(any(letter.isalpha() for letter in cell) for cell in cells)
            if delimiter != " " and (len(found), words) > likeliest[0]:
                likeliest = (len(found), words), cells
    hint = "" if text.isascii() else f" If its letters look wrong, set {option('encoding')}."
    raise ValueError(
        f"no header has the columns needed: {needs}. The nearest is {likeliest[1]}.{hint}"
    )


def _decimal_mark(cells: list[tuple[int, str]], delimiter: str) -> str:
    """The decimal mark that the file's own numbers prove."""
    proofs: dict[str, tuple[int, str]] = {}
    doubtful = []
    for line, cell in cells:
        marks = re.findall("[.,]", cell)
        if _EITHER_WAY.fullmatch(cell):
            doubtful.append((line, cell))
        elif marks and marks.count(marks[-1]) == 1 and re.fullmatch(r"[\d.,+\-eE ']+", cell):
            proofs.setdefault(marks[-1], (line, cell))
    if len(proofs) > 1:
        (line, cell), (other_line, other) = sorted(proofs.values())
        raise ValueError(
            f"line {other_line}: {other!r} has another decimal mark than {cell!r} on line {line}"
        )
    if proofs or not doubtful:
        return next(iter(proofs), ".")
    line, cell = doubtful[0]
    # Grouped thousands would leave the smaller numbers without any mark.
    if len(doubtful) == len(cells) or (cell[-4] == "." and delimiter != ";"):
        return cell[-4]
    raise ValueError(
        f"line {line}: {cell!r} could have a decimal mark or group thousands; "
        f"set {option('decimal')}"
    )


def _number(cell: str, mark: str, stated: bool) -> float | None:
    other = "," if mark == "." else "."
    grouped = re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{other} ']\d{{3}})+([{mark}]\d*)?", cell)
    if grouped and (stated or not _EITHER_WAY.fullmatch(cell)):
        cell = re.sub(f"[{other} ']", "", cell)
    plain = cell.replace(mark, ".")
    if other in cell or not _NUMBER.fullmatch(plain) or not np.isfinite(float(plain)):
        return None
    return float(plain)


def _cells(
    text: str, delimiter: str, header_line: int
) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The header, and the rows below it that are not empty or comments."""
    # A title may hold a stray quotation mark, so the strict reader starts at the header.
    body = "".join(io.StringIO(text, newline=None).readlines()[header_line - 1 :])
    (_, header), *rows = _rows("\n" * (header_line - 1) + body, delimiter)[header_line - 1 :]
    width = max(index + 1 for index, name in enumerate(header) if name)
    rows = [
        (n, cells) for n, cells in rows if any(cells) and not re.match(r"#(?![A-Z/]+\b)", cells[0])
    ]
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            raise ValueError(
                f"line {line}: it has {len(cells)} cells where the header has {width}; check for a "
                "cut-off row, a footer, or decimal commas in a comma-separated file"
            )
    return header, rows


def read_table(
    path: PathLike,
    names: Mapping[str, Sequence[str]],
    choose: Callable[[set[str]], Sequence[str]],
    needs: str,
    *,
    readings: Sequence[str],
    missing: float | str | Sequence[float | str] = (),
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read the columns that play some roles.

    Args:
        path: The file.
        names: The names that may stand for each role.
        choose: From the roles that a row names, those to read; none if it is not the header.
        needs: What `choose` looks for, in words.
        readings: The roles in which a numeric marker means "missing". In a position it is a place.
        missing: Markers for missing cells, beyond blanks and the usual words.
        decimal: "." or ",", where the file does not show which.
        encoding: For a file that has no byte-order mark and is not UTF-8.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {decimal!r}")
    markers = [str(marker).strip().translate(_DASHES) for marker in checks.as_sequence(missing)]
    values = [_number(marker.replace(",", "."), ".", False) for marker in markers]
    blanks = _BLANKS | {m.casefold() for m, v in zip(markers, values, strict=True) if v is None}
    text = _decode(path, encoding).translate(_DASHES).rstrip("\x1a")
    try:
        delimiter, header_line, places = _find_header(text, names, lambda r: bool(choose(r)), needs)
        places = {role: places[role] for role in choose(set(places))}
        header, rows = _cells(text, delimiter, header_line)
        filled = [
            (n, row)
            for n, row in rows
            if not any(row[i].casefold() in blanks for i in places.values())
        ]
        mark = decimal or _decimal_mark(
            [(n, row[i]) for n, row in filled for i in places.values()], delimiter
        )
        columns = {role: np.empty(len(filled)) for role in places}
        for index, (line, row) in enumerate(filled):
            for role, place in places.items():
                value = _number(row[place], mark, decimal is not None)
                if value is None:
                    raise ValueError(
                        f"line {line}: {row[place]!r} in column {header[place]!r} is not a number "
                        f"with the decimal mark {mark!r}; if it marks a missing reading, say so "
                        f"with {option('missing')}"
                    )
                columns[role][index] = value
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    kept = np.ones(len(filled), bool)
    for role in set(readings) & set(columns):
        kept &= ~np.isin(columns[role], [value for value in values if value is not None])
    lines = np.array([line for line, _ in filled], int)[kept]
    if not len(lines):
        raise ValueError(f"{path} has no complete row below its header on line {header_line}")
    report_dropped(path, np.setdiff1d([line for line, _ in rows], lines), "with a missing value")
    return Table({role: column[kept] for role, column in columns.items()}, lines)


def report_dropped(path: PathLike, lines: np.ndarray, reason: str) -> None:
    """Say aloud that rows were left out."""
    if len(lines):
        rows = "1 row" if len(lines) == 1 else f"{len(lines)} rows"
        warn(f"{path}: dropped {rows} {reason}, from line {lines[0]}")
