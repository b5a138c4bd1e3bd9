"""Finding the header and the rows in tables as people save them."""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from jaxfade.core import checks
from jaxfade.core.atomic import PathLike
from jaxfade.core.warn import warn
from jaxfade.inference.findings import Finding, warn_of
from jaxfade.io import cells
from jaxfade.io.columns import Table, columns_named
from jaxfade.io.options import option
from jaxfade.io.sheets import Row, Sheet, read_sheets

# From the roles that a row names, those to read; none if it is not the header.
Chooser = Callable[[set[str]], Sequence[str]]
_SUMMARIES = {"total", "sum", "mean", "average"}
_UNITS = {"", "m", "db", "dbm", "deg", "degrees", "s"}


@contextlib.contextmanager
def blaming(path: PathLike) -> Iterator[None]:
    """Put the file's name in front of any refusal."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _roles(
    header: list[str], usual: Mapping[str, str], given: Mapping[str, str]
) -> dict[str, list[int]]:
    """The columns that could play each role. One that the user named plays no other.

    Names after a "|" count only if no role with a "|" is found by a name before it.
    """
    found = {role: columns_named(header, name) for role, name in given.items()}
    taken = {index for columns in found.values() for index in columns}
    plain = [cells.plain(name) if index not in taken else "" for index, name in enumerate(header)]
    tiers = {role: usual[role].replace("_", "").split("|") for role in usual.keys() - given.keys()}
    settled = any(set(names[0].split()) & set(plain) for names in tiers.values() if names[1:])
    for role, names in tiers.items():
        wanted = " ".join(names[:1] if settled else names).split()
        found[role] = [index for index, name in enumerate(plain) if name in wanted]
    return {role: columns for role, columns in found.items() if columns}


def _is_data(row: Row, header: list[str]) -> bool:
    """Not empty, a comment, or the header again where logs were joined."""
    return any(row[1]) and row[1] != header and not re.match(r"#(?![A-Z/]+\b)", row[1][0])


def _filled(row: list[str]) -> int:
    return len(row) if row[-1] else max(index + 1 for index, cell in enumerate(row) if cell)


def _unnamed_tail(sheet: Sheet, header: list[str], rows: list[Row]) -> list[Finding]:
    """Refuse rows that do not match the header, unless all have the same cells to spare."""
    width, lengths = _filled(header), {_filled(row) for _, row in rows}
    odd = [(line, row) for line, row in rows if len(row) < width or any(row[width:])]
    # In a sheet, cells cannot slip from under their names.
    if not odd or sheet.delimiter is None:
        return []
    line, row = odd[0]
    found = f"line {line}: it has {len(row)} cells where the header has {width}"
    by_number = f"give the columns by number from 1, as in {option('x')} 2"
    split = sheet.delimiter == "," and not any("." in cell for _, row in rows for cell in row)
    if len(lengths) > 1 or len(row) < width or split:
        raise ValueError(
            f"{found}; check for a cut-off row, a footer, or decimal commas in a comma-separated "
            f"file, or {by_number}"
        )
    if [row[0] for _, row in rows] in ([str(n + k) for k in range(len(rows))] for n in (0, 1)):
        raise ValueError(f"{found}, and the first seems to count the rows; {by_number}")
    found = f"every row has {_filled(row)} cells where the header names {width}, taken as the first"
    return [Finding("unnamed_columns", found, f"if the names belong to others, {by_number}")]


def _below_header(sheet: Sheet, line: int, places: dict[str, int]) -> Table:
    (_, header), *rows = sheet.rows(line)
    rows = [row for row in rows if _is_data(row, header)]
    if rows and any(units := set(map(cells.plain, rows[0][1]))) and units <= _UNITS:
        del rows[0]
    # NumPy and ray tracers write the header as a comment, whose sign is no column.
    if header[0] in ("#", "%") and rows and _filled(rows[0][1]) == _filled(header) - 1:
        header, places = header[1:], {role: place - 1 for role, place in places.items()}
    if not rows:
        raise ValueError(f"it has no complete row below its header on line {line}")
    if cells.plain(rows[-1][1][0]) in _SUMMARIES - {cells.plain(rows[0][1][0])}:
        raise ValueError(f"line {rows[-1][0]} seems to sum up the others; delete it")
    return Table(header, rows, places, sheet.delimiter, _unnamed_tail(sheet, header, rows))


def _by_name(
    sheet: Sheet, usual: Mapping[str, str], given: Mapping[str, str], choose: Chooser
) -> Table | None:
    for line, header in sheet.top:
        found = _roles(header, usual, given)
        roles = choose(set(found))
        # Below the first line, a row of numbers that match the user's is data and not a header.
        if not roles or (line > 1 and all(given.get(role, "").isdigit() for role in roles)):
            continue
        for role in roles:
            if len(found[role]) > 1:
                raise ValueError(
                    f"line {line}: the columns {[header[i] for i in found[role]]} could each be "
                    f"{role}; name one with {option(role)}, or rename the others"
                )
        return _below_header(sheet, line, {role: found[role][0] for role in roles})
    return None


def _by_number(sheet: Sheet, places: dict[str, int]) -> Table | None:
    """Columns counted from the left, in the rows from the first that has numbers there."""
    width = max(places.values()) + 1
    for start, first in sheet.top:
        wanted = [first[place] for place in places.values()] if len(first) >= width else []
        numeric = [cells.looks_numeric(c) for c in wanted if c.casefold() not in cells.BLANKS]
        if len(numeric) < 2 or not all(numeric):
            continue
        rows = [row for row in sheet.rows(start) if _is_data(row, [])]
        for line, row in rows:
            if len(row) < width:
                raise ValueError(f"line {line}: it has {len(row)} cells, and no column {width}")
        names = map(str, range(1, min((len(row) for _, row in rows), default=0) + 1))
        return Table(list(names), rows, places, sheet.delimiter, [])
    return None


def _likeliest_header(sheets: list[Sheet], usual: Mapping[str, str]) -> list[str]:
    """The row that is most like a header: known names, or words above as many numbers."""

    def score(pair: tuple[Row, Row]) -> tuple[int, ...]:
        (_, header), (_, below) = pair
        words = sum(any(map(str.isalpha, cell)) for cell in header)
        numbers = sum(map(cells.looks_numeric, below)) if words else 0
        return min(numbers, 2), len(_roles(header, usual, {})), words

    tops = ([row for row in sheet.top if any(row[1])] for sheet in sheets)
    pairs = [pair for top in tops for pair in itertools.pairwise([*top, (0, [])])]
    return max(pairs, key=score)[0][1] if pairs else []


def read_table(
    path: PathLike,
    usual: Mapping[str, str],
    named: Mapping[str, str | None],
    choose: Chooser,
    needs: str,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Find the header and the columns that play some roles, in text, a workbook or a .mat file.

    Args:
        path: The file.
        usual: The names that may stand for each role, with spaces between.
        named: The user's own name for a role, or its number from 1.
        choose: From the roles that a row names, those to read; none if it is not the header.
        needs: What `choose` looks for, in words.
        sheet: Which of a workbook's sheets, or of a .mat file's structs.
        encoding: For text that has no byte-order mark and is not UTF-8.
    """
    for role, name in {**named, "sheet": sheet, "encoding": encoding}.items():
        checks.instance(role, name, str | None, "a name")
    given, (sheets, findings) = {r: n for r, n in named.items() if n}, read_sheets(path, encoding)
    report(path, findings)
    names = [item.name for item in sheets if item.name]
    if sheet is not None and sheet not in names:
        raise ValueError(f"{option('sheet')} must be one of {names}; got {sheet!r}")
    sheets = [item for item in sheets if sheet in (None, item.name)]
    numbered = {r: int(n) - 1 for r, n in given.items() if re.fullmatch("[1-9][0-9]{0,4}", n)}
    readers: list[Callable[[Sheet], Table | None]] = [lambda s: _by_name(s, usual, given, choose)]
    if roles := choose(set(numbered)):
        readers.append(lambda item: _by_number(item, {role: numbered[role] for role in roles}))
    for read in readers:
        found = ((item.name, table) for item in sheets if (table := read(item)) is not None)
        # Text is one table however it is split, but a workbook may hold several.
        tables = list(itertools.islice(found, None if names else 1))
        if len(tables) > 1:
            several = [name for name, _ in tables]
            raise ValueError(f"{several} each hold a table; choose one with {option('sheet')}")
        for _, table in tables:
            report(path, table.findings)
            return table._replace(findings=findings + table.findings)
    nearest = str(_likeliest_header(sheets, usual))[:2000]
    hint = "" if nearest.isascii() else f" If its letters look wrong, set {option('encoding')}."
    if len(sheets) > 1 and names:
        hint += f" The columns must all be in one of its tables, {names[:20]}."
    raise ValueError(f"no header has the columns needed: {needs}. The nearest is {nearest}.{hint}")


def report(source: PathLike, findings: Iterable[Finding]) -> None:
    """Warn of each finding, saying where it comes from."""
    warn_of(finding._replace(found=f"{source}: {finding.found}") for finding in findings)


def listing(lines: np.ndarray) -> str:
    """The first few of some lines, in words."""
    more = f" and {len(lines) - 8:,} more" if len(lines) > 8 else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:8]))}{more}"


def report_dropped(path: PathLike, lines: np.ndarray, reason: str, advice: str = "") -> None:
    """Say aloud that rows were left out."""
    if len(lines):
        rows = "1 row" if len(lines) == 1 else f"{len(lines)} rows"
        rest = f" ({listing(lines)})" if len(lines) > 1 else ""
        warn(f"{path}: dropped {rows} {reason}, from line {lines[0]}{rest}{advice}")


def incomplete(columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """The rows that lack a number in any of these columns."""
    return np.isnan(sum(0 * column for column in columns.values()))


def drop_missing(path: PathLike, table: Table, lacking: np.ndarray, advice: str = "") -> np.ndarray:
    """The rows that lack nothing, once a warning has counted the others."""
    if lacking.all():
        raise ValueError("it has no complete row below its header")
    report_dropped(path, table.lines[lacking], "with a missing value", advice)
    return ~lacking
