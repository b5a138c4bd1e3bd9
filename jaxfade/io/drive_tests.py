"""Drive tests from CSV, .xlsx and .mat files."""

import inspect
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfade.core.atomic import PathLike
from jaxfade.inference.findings import Finding
from jaxfade.io.columns import Markers
from jaxfade.io.drive_log import DriveLog
from jaxfade.io.table import blaming


class _Arguments(NamedTuple):
    positions: Float[np.ndarray, "rows d"]
    gain_db: Float[np.ndarray, " rows"]
    transmitter: Any


class DriveTest(_Arguments):
    """A tuple of the three arguments of `fit_shadowing`, in its order.

    Attributes:
        lines: The line of the file that each row comes from.
        origin: The latitude and longitude of position (0, 0), if the file has degrees.
        findings: What seemed wrong with the file, each of which was also a warning.
    """

    lines: Int[np.ndarray, " rows"] | None = None
    origin: Float[np.ndarray, "2"] | None = None
    findings: tuple[Finding, ...] = ()


def _load(options: dict[str, Any], group: str | None, transmitters: Any) -> dict[str, DriveTest]:
    tests = {}
    with blaming(options["path"]):
        log = DriveLog(SimpleNamespace(**options), group)
        for name, arguments, attributes in log.tests(transmitters):
            tests[name] = DriveTest(*arguments)
            vars(tests[name]).update(attributes)
    return tests


def load_drive_test(
    path: PathLike,
    *,
    transmitter: Sequence[float | None] | Literal["estimate"] | None = None,
    transmitter_height: float | None = None,
    transmitter_columns: Sequence[str] | None = None,
    x: str | None = None,
    y: str | None = None,
    z: str | None = None,
    latitude: str | None = None,
    longitude: str | None = None,
    gain: str | None = None,
    path_loss: str | None = None,
    where: Mapping[str, Any] | None = None,
    pool: bool = False,
    min_distance: float = 0.0,
    max_distance: float | None = None,
    valid_range: Sequence[float] | None = None,
    missing: Markers = (),
    keep_lost: bool = False,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> DriveTest:
    """Read places and readings from text, .xlsx, .mat or .npz. A warning counts dropped rows.

    Args:
        path: The file, of up to 1 GiB.
        transmitter: (x, y) in metres, by default the origin; or (latitude, longitude) in degrees.
            A third number is its height. "estimate" leaves the site to the fit.
        transmitter_height: In metres, on the scale of the column of heights; without such a
            column, above the receiver.
        transmitter_columns: The two or three columns that give the site in every row, if they are
            not named like tx_x, tx_y and tx_z.
        x: The column of metres east, if it has an unusual name. Without a header, give the places
            and readings by number: x="1", y="2", gain="3".
        y: That of metres north.
        z: That of heights in metres.
        latitude: That of latitudes in degrees. They become metres about the transmitter.
        longitude: That of longitudes.
        gain: That of gains or received powers in dB.
        path_loss: That of path losses in dB, which are negated.
        where: Keep only the rows with a value, or one of several, in a column: {"cell_id": 7}.
        pool: Rows of several cells are meant to be fitted as one, so do not warn of it.
        min_distance: Drop rows nearer than this to the transmitter, in metres.
        max_distance: Drop those further; if the site is unknown, from the middle of the rows.
        valid_range: Drop readings outside (lowest, highest), as the file writes them.
        missing: Numbers or words that mark a missing reading.
        keep_lost: Keep a row whose reading is missing, as NaN, for `fit_shadowing(floor_db=)`.
        sheet: Which sheet of a workbook or struct of a .mat file, if several hold such a table.
        decimal: "." or ",", where the file does not show which.
        encoding: The code page, where a column's name needs it.

    Returns:
        `.positions` and `.transmitter` in metres, and `.gain_db`, ready for `fit_shadowing(*test)`.
        With heights, positions have three coordinates. Also `.lines`, `.origin` and `.findings`.

    Examples:
        >>> with open("drive.csv", "w") as file:
        ...     print("X (m);Y (m);Path loss (dB)", "30,5;40;71,25", sep="\\n", file=file)
        >>> print(*jf.load_drive_test("drive.csv")[:2])
        [[30.5 40. ]] [-71.25]
    """
    return _load(locals(), None, None)[""]


def load_drive_tests(
    path: PathLike,
    group: str,
    *,
    transmitters: Mapping[Any, Any] | PathLike | None = None,
    **options: Any,
) -> dict[str, DriveTest]:
    """Read one drive test for each value of a column, such as the cell.

    Args:
        path: The file.
        group: The column. It may have up to 4,096 values.
        transmitters: Each group's site, in any form that `transmitter` takes; or a table with a
            row for each, with its name, its place and perhaps its height. A group that is not
            there takes `transmitter`, which may be "estimate".
        **options: Those of `load_drive_test`.

    Returns:
        The tests by the text of that value, in the order of the file.

    Examples:
        >>> with open("cells.csv", "w") as file:
        ...     print("x,y,rsrp,pci", "10,0,-70,7", "480,5,-75,8", sep="\\n", file=file)
        >>> tests = jf.load_drive_tests("cells.csv", "pci", transmitters={7: (0, 0), 8: (500, 0)})
        >>> print(list(tests), *tests["8"])
        ['7', '8'] [[480.   5.]] [-75.] [500.   0.]
    """
    if not isinstance(group, str):
        raise TypeError(f"group must be a column's name; got {type(group).__name__}")
    bound = inspect.signature(load_drive_test).bind(path, **options)
    bound.apply_defaults()
    return _load(bound.arguments, group, transmitters)
