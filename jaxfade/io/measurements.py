"""Drive tests and measured correlations from CSV."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from jaxfade.core import checks
from jaxfade.core.atomic import PathLike
from jaxfade.core.grid import wavelength
from jaxfade.core.warn import warn
from jaxfade.io.options import option
from jaxfade.io.table import Table, read_table, report_dropped

Markers = float | str | Sequence[float | str]

_DRIVE_TEST = {
    "x": "x_m x east_m east easting easting_m",
    "y": "y_m y north_m north northing northing_m",
    "latitude": "latitude lat latitude_deg lat_deg",
    "longitude": "longitude lon long lng longitude_deg lon_deg",
    "gain": "gain_db gain path_gain_db power_db power_dbm rx_power_dbm rssi rssi_dbm rsrp rsrp_dbm",
    "path_loss": "path_loss_db path_loss loss_db pl_db",
}
_CORRELATION = {
    "x": "x lag lag_x dx distance x_m lag_m distance_m",
    "y": "y lag_y dy y_m",
    "z": "z lag_z dz z_m",
    "real": "real re correlation value",
    "imag": "imag im imaginary",
}
_WGS84_RADIUS, _WGS84_ECCENTRICITY_SQUARED = 6_378_137.0, 6.69437999014e-3
# Over this distance, the tangent plane shortens lengths by 0.1%.
_FLAT_WITHIN = 300e3
_LARGEST_DECIBELS = 400


class DriveTest(NamedTuple):
    """The arguments of `fit_shadowing`, in its order."""

    positions: Float[np.ndarray, "rows 2"]
    gain_db: Float[np.ndarray, " rows"]
    transmitter: Float[np.ndarray, "2"]


class MeasuredCorrelation(NamedTuple):
    """The data arguments of `fit_correlation`, in its order."""

    lags: Float[np.ndarray, "rows d"]
    values: Inexact[np.ndarray, " rows"]


def _aliases(usual: Mapping[str, str], given: Mapping[str, str | None]) -> dict[str, list[str]]:
    for role, name in given.items():
        checks.instance(role, name, str | None, "a column's name")
    return {role: [name] if (name := given[role]) else usual[role].split() for role in usual}


def _either(
    found: set[str], given: Mapping[str, str | None], *choices: tuple[str, ...]
) -> list[tuple[str, ...]]:
    """The choices that the header offers, among those that the user named if there are any."""
    named = [roles for roles in choices if any(given[role] for role in roles)]
    return [roles for roles in named or choices if found >= set(roles)]


def _refuse_rows(path: PathLike, table: Table, bad: np.ndarray, cause: str) -> None:
    if bad.any():
        raise ValueError(f"{path}: line {table.lines[bad.argmax()]}: {cause}")


def _earth_centred(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    radius = _WGS84_RADIUS / np.sqrt(1 - _WGS84_ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    ring, height = radius * np.cos(latitude), radius * (1 - _WGS84_ECCENTRICITY_SQUARED)
    return np.stack(
        [ring * np.cos(longitude), ring * np.sin(longitude), height * np.sin(latitude)], -1
    )


def _east_and_north(path: PathLike, table: Table, transmitter: np.ndarray) -> np.ndarray:
    latitudes, longitudes = table.columns["latitude"], table.columns["longitude"]
    swapped = "check that latitude and longitude are in degrees and not swapped"
    _refuse_rows(path, table, (abs(latitudes) > 90) | (abs(longitudes) > 360), swapped)
    lat, lon = np.radians(transmitter)
    chords = _earth_centred(*np.radians([latitudes, longitudes])) - _earth_centred(lat, lon)
    far = np.linalg.norm(chords, axis=-1) > _FLAT_WITHIN
    _refuse_rows(path, table, far, f"this place is over 300 km from the transmitter; {swapped}")
    east = [-np.sin(lon), np.cos(lon), 0]
    north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
    return chords @ np.transpose([east, north])


def _query_readings(path: PathLike, table: Table, readings: np.ndarray) -> None:
    """Catch markers for missing readings that the user has not declared."""
    advice = f"if it marks missing readings, say so with {option('missing')}"
    _refuse_rows(
        path, table, abs(readings) > _LARGEST_DECIBELS, f"the reading is not in dB; {advice}"
    )
    values, counts = np.unique(readings, return_counts=True)
    for end, inner in ((0, slice(1, 4)), (-1, slice(-4, -1))):
        if counts[end] >= 5 * counts[inner].max(initial=1):
            warn(
                f"{path}: the extreme reading {values[end]:g} occurs {counts[end]} times; {advice}"
            )


def load_drive_test(
    path: PathLike,
    *,
    transmitter: Sequence[float] | None = None,
    x: str | None = None,
    y: str | None = None,
    latitude: str | None = None,
    longitude: str | None = None,
    gain: str | None = None,
    path_loss: str | None = None,
    min_distance: float = 0.0,
    missing: Markers = (),
    decimal: str | None = None,
    encoding: str | None = None,
) -> DriveTest:
    """Read places and readings from a CSV file of up to 1 GiB. A warning counts dropped rows.

    Args:
        path: The file.
        transmitter: (x, y) in metres, by default the origin; or (latitude, longitude) in degrees.
        x: The column of metres east, if it has an unusual name.
        y: That of metres north.
        latitude: That of latitudes in degrees. They become metres about the transmitter.
        longitude: That of longitudes.
        gain: That of gains or received powers in dB.
        path_loss: That of path losses in dB, which are negated.
        min_distance: Drop rows nearer than this to the transmitter, in metres.
        missing: Numbers or words that mark a missing reading.
        decimal: "." or ",", where the file does not show which.
        encoding: The code page, where a column's name needs it.

    Returns:
        `.positions` and `.transmitter` in metres, and `.gain_db`, ready for `fit_shadowing(*test)`.

    Examples:
        >>> with open("drive.csv", "w") as file:
        ...     print("X (m);Y (m);Path loss (dB)", "30,5;40;71,25", sep="\\n", file=file)
        >>> print(*jf.load_drive_test("drive.csv")[:2])
        [[30.5 40. ]] [-71.25]
    """
    given = dict(zip(_DRIVE_TEST, (x, y, latitude, longitude, gain, path_loss), strict=True))
    origin = np.asarray(
        checks.numbers("transmitter", (0, 0) if transmitter is None else transmitter)
    )
    if origin.shape != (2,) or not np.isfinite(origin).all():
        raise ValueError(f"transmitter must be two finite numbers; got {transmitter}")
    nearest = checks.setting("min_distance", min_distance, minimum=0)

    def choose(found: set[str]) -> tuple[str, ...]:
        places = _either(found, given, ("x", "y"), ("latitude", "longitude"))
        readings = _either(found, given, ("gain",), ("path_loss",))
        for offered in (places, readings) if places and readings else ():
            if len(offered) > 1:
                first, second = (option(roles[0]) for roles in offered)
                raise ValueError(
                    f"the columns offer two readings; choose one with {first} or {second}"
                )
        return places[0] + readings[0] if places and readings else ()

    names = _aliases(_DRIVE_TEST, given)
    first = {role: repr(aliases[0]) for role, aliases in names.items()}
    needs = (
        "{x} and {y} or {latitude} and {longitude}, with {gain} or {path_loss}".format(**first)
        + f" (others can be named with {option('x')}, {option('gain')} and so on)"
    )
    table = read_table(
        path,
        names,
        choose,
        needs,
        readings=("gain", "path_loss"),
        missing=missing,
        decimal=decimal,
        encoding=encoding,
    )
    columns = table.columns
    readings = columns["gain"] if "gain" in columns else columns["path_loss"]
    _query_readings(path, table, readings)
    if "x" in columns:
        positions = np.stack([columns["x"], columns["y"]], axis=-1)
    elif transmitter is None:
        raise ValueError(
            f"{path} has latitudes and longitudes; give the transmitter's with "
            f"{option('transmitter')}"
        )
    else:
        positions, origin = _east_and_north(path, table, origin), np.zeros(2)
    distances = np.linalg.norm(positions - origin, axis=-1)
    kept = distances >= nearest
    cause = f"this place is the transmitter's own; drop it with {option('min_distance')}"
    _refuse_rows(path, table, kept & (distances == 0), cause)
    report_dropped(path, table.lines[~kept], f"within {nearest:g} m of the transmitter")
    return DriveTest(positions[kept], readings[kept] * (1 if "gain" in columns else -1), origin)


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
    decimal: str | None = None,
    encoding: str | None = None,
) -> MeasuredCorrelation:
    """Read lags and values from a CSV file, with the care that `load_drive_test` takes.

    Args:
        path: The file.
        x: The column of lags along x, if it has an unusual name.
        y: That along y, which may be absent.
        z: That along z, which may be absent.
        real: That of the values' real parts.
        imag: That of their imaginary parts. Without one, the values are real.
        frequency: The carrier in hertz, to turn lags in metres into wavelengths.
        missing: As for `load_drive_test`.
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
    names = _aliases(_CORRELATION, given)
    required = {"x", "real"} | {role for role, name in given.items() if name}
    needs = " and ".join(
        f"{names[role][0]!r} (or name it with {role}=)" for role in sorted(required)
    )
    table = read_table(
        path,
        names,
        lambda found: sorted(found) if found >= required else (),
        needs,
        readings=("real", "imag"),
        missing=missing,
        decimal=decimal,
        encoding=encoding,
    )
    columns = table.columns
    axes = "xyz" if "z" in columns else "xy" if "y" in columns else "x"
    lags = np.stack([columns.get(axis, np.zeros(len(table.lines))) for axis in axes], axis=-1)
    values = columns["real"] + 1j * columns["imag"] if "imag" in columns else columns["real"]
    return MeasuredCorrelation(lags / (1.0 if frequency is None else wavelength(frequency)), values)
