"""Numbers, names and labels as people write them in cells."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from jaxfade.io.options import option
from jaxfade.io.sheets import Exact, tidy

BLANKS = frozenset(
    {"", "-", "--", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "inf", "-inf"}
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_UNIT = re.compile(r"\s?(dBm?|m|deg|°)$")


def plain(name: str) -> str:
    """A column's name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def label(value: Any) -> str:
    """The text of a cell or a key that names a group, in which 7.0 is 7."""
    return re.sub(r"^(-?\d+)[.,]0$", r"\1", tidy(str(value)))


def without_unit(cell: str) -> str:
    """A cell such as "-70 dBm" as its number alone."""
    return cell if cell[-1:].isdigit() else _UNIT.sub("", cell)


def looks_numeric(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(without_unit(cell).replace(",", ".")))


def decimal_mark(cells: Sequence[tuple[int, str]], delimiter: str | None) -> str:
    """The decimal mark that the file's own numbers prove."""
    proofs: dict[str, tuple[int, str]] = {}
    doubtful, written = [], [item for item in cells if not isinstance(item[1], Exact)]
    for line, cell in written:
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


def number(cell: str, mark: str, stated: bool) -> float | None:
    """The finite number in a cell. Unless the mark was `stated`, 1,300 is not taken for 1300."""
    if mark == "," or not _NUMBER.fullmatch(cell):
        mark, other = (".", ",") if mark == "." or isinstance(cell, Exact) else (",", ".")
        grouped = re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{other} ']\d{{3}})+([{mark}]\d*)?", cell)
        if grouped and (stated or not _EITHER_WAY.fullmatch(cell)):
            cell = re.sub(f"[{other} ']", "", cell)
        if other in cell or not _NUMBER.fullmatch(cell := cell.replace(mark, ".")):
            return None
    return value if math.isfinite(value := float(cell)) else None
