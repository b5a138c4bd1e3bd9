"""Measured correlations from CSV, .xlsx and .mat files."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from jaxfade.core.atomic import PathLike
from jaxfade.core.grid import wavelength
from jaxfade.io.columns import Markers
from jaxfade.io.drive_tests import DriveTest, load_drive_test
from jaxfade.io.table import blaming, drop_missing, incomplete, read_table

# The first release had drive tests here too.
__all__ = ["DriveTest", "MeasuredCorrelation", "load_correlation", "load_drive_test"]

_CORRELATION = {
    "x": "x lag lag_x dx distance x_m lag_m distance_m",
    "y": "y lag_y dy y_m",
    "z": "z lag_z dz z_m",
    "real": "real re correlation value",
    "imag": "imag im imaginary",
}


class MeasuredCorrelation(NamedTuple):
    """The data arguments of `fit_correlation`, in its order."""

    lags: Float[np.ndarray, "rows d"]
    values: Inexact[np.ndarray, " rows"]


def load_correlation(
    path: PathLike,
    *,
    x: str | None = None,
    y: str | None = None,
    z: str | None = None,
    real: str | None = None,
    imag: str | None = None,
    frequency: float | None = None,
    missing: Markers = (),
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> MeasuredCorrelation:
    """Read lags and values from a table, with the care that `load_drive_test` takes.

    Args:
        path: The file.
        x: The column of lags along x, if it has an unusual name.
        y: That along y, which may be absent.
        z: That along z, which may be absent.
        real: That of the values' real parts.
        imag: That of their imaginary parts. Without one, the values are real.
        frequency: The carrier in hertz, to turn lags in metres into wavelengths.
        missing: As for `load_drive_test`.
        sheet: As for `load_drive_test`.
        decimal: As for `load_drive_test`.
        encoding: As for `load_drive_test`.

    Returns:
        `.lags` (rows, d) and `.values`, ready for `fit_correlation(model, *measured)`.

    Examples:
        >>> with open("measured.csv", "w") as file:
        ...     print("lag,re,im", "0.5,0.2,-0.1", sep="\\n", file=file)
        >>> print(*jf.load_correlation("measured.csv"))
        [[0.5]] [0.2-0.1j]
    """
    given = dict(zip(_CORRELATION, (x, y, z, real, imag), strict=True))
    required = {"x", "real"} | {role for role, name in given.items() if name}
    needs = " and ".join(
        f"{given[role] or role!r} (or name it with {role}=)" for role in sorted(required)
    )

    def choose(found: set[str]) -> list[str]:
        return sorted(found) if found >= required else []

    with blaming(path):
        table = read_table(path, _CORRELATION, given, choose, needs, sheet=sheet, encoding=encoding)
        columns = table.numbers(table.places, ("real", "imag"), missing, decimal)
        kept = drop_missing(path, table, incomplete(columns))
    axes = "xyz" if "z" in columns else "xy" if "y" in columns else "x"
    lags = np.stack([columns.get(axis, np.zeros(len(kept))) for axis in axes], axis=-1)[kept]
    values = columns["real"] + 1j * columns["imag"] if "imag" in columns else columns["real"]
    scale = 1.0 if frequency is None else wavelength(frequency)
    return MeasuredCorrelation(lags / scale, values[kept])
