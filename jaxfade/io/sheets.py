"""Rows of cells from text, workbooks and files of arrays."""

import codecs
import collections
import csv
import functools
import io
import itertools
import math
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxfade.core import checks
from jaxfade.core.atomic import PathLike, check_path
from jaxfade.inference.findings import Finding
from jaxfade.io.arrays import is_array_file, read_arrays
from jaxfade.io.extras import require

MAX_BYTES = 2**30
MAX_CELLS = 2**25
SITE_PREFIXES = ("tx", "bs", "site", "gateway", "gw", "transmitter", "ap", "enb", "gnb")
_MOST_SHEET_ROWS = 2**20
_HEADER_WITHIN = 200
_WIDEST_MATRIX = 64
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DASHES = str.maketrans("\u2212\u2013", "--")

# The number of a line, and its cells.
Row = tuple[int, list[str]]


class Exact(str):
    """A cell that was stored as a number, so that its point is certainly a decimal point."""


class Sheet(NamedTuple):
    """One way to see a file as rows: text split at one delimiter, or a workbook's sheet.

    `top` holds the rows that could be the header, and `rows` gives those from one line on.
    """

    name: str
    delimiter: str | None
    top: list[Row]
    rows: Callable[[int], list[Row]]


def tidy(cell: str) -> str:
    """A cell without padding, and with ordinary digits and minus signs."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_DASHES)
    return cell.strip()


def _unmarked_encoding(raw: bytes) -> str | None:
    """UTF-16 or UTF-32, if the NULs fall as those of their digits would."""
    head = raw.rstrip(b"\0")[:4000]
    zeros = [head[start::4].count(0) > len(head) / 10 for start in range(4)]
    patterns = {"0111": "utf-32-le", "1110": "utf-32-be", "0101": "utf-16-le", "1010": "utf-16-be"}
    return patterns.get("".join(str(int(zero)) for zero in zeros))


def _decode(raw: bytes, encoding: str | None) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    encoding = encoding or _unmarked_encoding(raw)
    try:
        return raw.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise ValueError(f"cannot read it as {encoding}: {error}") from None
        # Every legacy code page agrees on digits, so a wrong guess can only garble a name.
        return raw.decode("cp1252", errors="replace")


def _split(lines: Iterable[str], delimiter: str, first: int = 1, strict: bool = False) -> list[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    rows, line = [], first
    try:
        for cells in reader:
            rows.append((line, list(map(tidy, cells))))
            line = first + reader.line_num
    except csv.Error as error:
        if strict:
            raise ValueError(f"line {line}: {error}; check its quotation marks") from None
    return rows


def _text(raw: bytes, encoding: str | None) -> tuple[list[Sheet], list[Finding]]:
    # Loggers that lose power leave a tail of NULs, and DOS ended a file with ^Z.
    lines = io.StringIO(_decode(raw, encoding).rstrip("\0\x1a"), newline=None).readlines()
    damaged = [number for number, line in enumerate(lines, 1) if "\0" in line]
    if len(damaged) > max(len(lines) / 2, 1):
        raise ValueError("it is full of NUL bytes: it is not text, or its encoding must be given")

    def sheet(delimiter: str) -> Sheet:
        def spaced(lines: list[str]) -> Iterable[str]:
            return (line.replace("\t", " ") for line in lines) if delimiter == " " else lines

        def rows(start: int) -> list[Row]:
            return _split(spaced(lines[start - 1 :]), delimiter, start, strict=True)

        top = list(spaced([line[: csv.field_size_limit() - 1] for line in lines[:_HEADER_WITHIN]]))
        # A stray quotation mark in a title would swallow the header, so lines are also read alone.
        alone = [row for n, line in enumerate(top, 1) for row in _split([line], delimiter, n)]
        return Sheet("", delimiter, _split(top, delimiter) + alone, rows)

    findings = [
        Finding(
            "stray_nul",
            f"line {line} holds a stray NUL character"
            + f", as do {len(damaged) - 1} later lines" * (len(damaged) > 1),
            "check that the log is not damaged there",
        )
        for line in damaged[:1]
    ]
    return list(map(sheet, ",;\t| ")), findings


def _cell(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Exact(value)
    return "" if value is None else tidy(str(value))


def _rows_from(rows: list[Row], start: int) -> list[Row]:
    """A worksheet leaves out the empty cells that end a row."""
    width = len(rows[start - 1][1])
    return [(line, cells + [""] * (width - len(cells))) for line, cells in rows[start - 1 :]]


def _workbook(path: PathLike) -> list[Sheet]:
    openpyxl, sheets, count = require("openpyxl", "io", "reading a workbook"), [], 0
    # It warns of styles and extensions, which do not bear on values.
    with open(path, "rb") as file, warnings.catch_warnings(action="ignore"):
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()
            rows: list[Row] = []
            for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
                rows.append((line, list(map(_cell, values))))
                count += len(values) + 1
                checks.within_limit("its rows", line, _MOST_SHEET_ROWS, "no spreadsheet has more")
                checks.within_limit("its cells", count, MAX_CELLS, "it is too large")
            body = functools.partial(_rows_from, rows)
            sheets.append(Sheet(sheet.title, None, rows[:_HEADER_WITHIN], body))
    return sheets


def _archive(path: PathLike) -> list[Sheet]:
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        checks.within_limit("its unpacked bytes", size, MAX_BYTES, "it is too large")
        return _workbook(path)
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(
            f"cannot read it as an .xlsx workbook ({error}); unpack it, or save the sheet as CSV"
        ) from None


def _columns(field: str, array: np.ndarray) -> dict[str, np.ndarray]:
    """A vector, or the columns of a matrix as "matrix:1" and so on."""
    array = array.T if array.shape[0] > array.shape[-1] else array
    if array.ndim == 1:
        return {field: array}
    wide = array.ndim > 2 or len(array) > _WIDEST_MATRIX
    return {} if wide else {f"{field}:{k}": column for k, column in enumerate(array, 1)}


def _array_tables(path: PathLike) -> dict[tuple[str, int], dict[str, np.ndarray]]:
    """The named columns of each struct and length."""
    tables: dict[tuple[str, int], dict[str, np.ndarray]] = collections.defaultdict(dict)
    alike: dict[tuple[str, Any], dict[str, np.ndarray]] = collections.defaultdict(dict)
    for name, array in read_arrays(path, scalars=True).items():
        if array.dtype.kind != "c":
            (struct, _, field), array = name.rpartition("."), array.squeeze()
            alike[struct, array.shape][field] = array
            for column, values in _columns(field, array).items() if array.ndim else ():
                tables[struct, len(values)][column] = values
    for (struct, shape), arrays in alike.items():
        # A ray tracer's map has a matrix each for x, y and the gain.
        if len(shape) > 1 and len(arrays) > 2:
            tables[struct, math.prod(shape)] |= {k: array.ravel() for k, array in arrays.items()}
    # A transmitter's place is saved once, and holds for every row.
    for (struct, shape), arrays in alike.items():
        for field, array in arrays.items():
            if shape not in ((), (2,), (3,)) or not field.lower().startswith(SITE_PREFIXES):
                continue
            for (own, count), table in tables.items():
                if count > 3 and struct in ("", own):
                    rows = np.broadcast_to(array, (count, *shape))
                    table |= {k: v for k, v in _columns(field, rows).items() if k not in table}
    return tables


def _arrays(path: PathLike) -> list[Sheet]:
    """A sheet for each length of vector."""
    if not (columns := _array_tables(path)):
        raise ValueError(
            "it holds no real vectors; save each column as a variable, or the whole as CSV. A "
            "MATLAB table, an array of structs and NumPy's records are not read"
        )

    def sheet(struct: str, count: int, named: dict[str, np.ndarray]) -> Sheet:
        def rows(start: int) -> list[Row]:
            checks.within_limit("its values", count * len(named), MAX_CELLS, "save fewer")
            values = zip(*(map(Exact, column.tolist()) for column in named.values()), strict=True)
            return list(enumerate(map(list, itertools.chain([named], values))))[start:]

        first: list[str] = [Exact(column[0]) for column in named.values()]
        return Sheet(struct or f"{count} rows", None, [(0, list(named)), (1, first)], rows)

    return [sheet(*key, named) for key, named in columns.items()]


def read_sheets(path: PathLike, encoding: str | None) -> tuple[list[Sheet], list[Finding]]:
    """Every way to see a file as rows, whatever its suffix, and any sign of damage."""
    check_path(path)
    checks.within_limit("its bytes", Path(path).stat().st_size, MAX_BYTES, "split the file")
    if Path(path).is_file() and is_array_file(path):
        return _arrays(path), []
    raw = Path(path).read_bytes()
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or encrypted workbook; save the sheet as CSV or .xlsx")
    if raw.startswith((b"\x1f\x8b", b"\xfd7zXZ", b"7z\xbc\xaf", b"PAR1")):
        raise ValueError("it is compressed; unpack it, or save the table as CSV")
    return (_archive(path), []) if raw.startswith(b"PK\x03\x04") else _text(raw, encoding)
