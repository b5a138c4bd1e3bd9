"""The arguments of `jaxfade fit-shadowing`."""

from typing import Any

from jaxfade.cli.arguments import Command, add_results


def _columns(add: Any) -> None:
    for name, meaning in (
        ("x", "metres east; without a header, give places and readings by number from 1"),
        ("y", "metres north"),
        ("z", "heights in metres"),
        ("latitude", "latitudes in degrees"),
        ("longitude", "longitudes in degrees"),
        ("gain", "gains or received powers in dB"),
        ("path-loss", "path losses in dB"),
    ):
        add(f"--{name}", metavar="COLUMN", help=f"the column of {meaning}")
    add("--sheet", metavar="NAME", help="which sheet of a workbook, or struct of a .mat file")
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="'.' or ',', if the file leaves it open",
    )
    add("--encoding", help="the code page, such as cp1251")


def _sites(add: Any) -> None:
    add(
        "--transmitter",
        type=float,
        nargs=2,
        metavar="C",
        help="the fixed end, also if it receives: X Y in metres (default: 0 0), or LAT LON",
    )
    add(
        "--transmitter-height",
        type=float,
        metavar="M",
        help="on the scale of the column of heights; without one, above the receiver",
    )
    add("--transmitter-columns", nargs="+", metavar="COLUMN", help="the 2 or 3 that give the site")
    add("--estimate-site", action="store_true", help="fit the place of any site that is not given")
    add("--group", metavar="COLUMN", help="fit each value of this column, such as the cell, apart")
    add("--site", action="append", nargs="+", metavar="C", help="a group's: NAME X Y [HEIGHT]")
    add("--sites", metavar="FILE", help="a table with each group's name, place and height")
    add("--pool", action="store_true", help="fit several cells as one, without a warning")


def _rows(add: Any) -> None:
    add("--where", action="append", metavar="COLUMN=VALUE", help="keep only such rows")
    add("--missing", action="append", default=[], metavar="MARK", help="marks a missing reading")
    add("--valid-range", type=float, nargs=2, metavar="DB", help="drop readings outside LOW HIGH")
    add("--min-distance", type=float, default=0.0, metavar="M", help="drop nearer rows")
    add("--max-distance", type=float, metavar="M", help="drop further rows")
    add(
        "--floor-db",
        "--floor",
        type=float,
        metavar="DB",
        help="weaker gains were lost, and so are missing ones",
    )
    add("--drop-missing", action="store_true", help="missing readings were not weak: drop them")
    add(
        "--lost",
        choices=["logged", "absent"],
        help="whether lost readings have a row (default: logged, if the file shows any)",
    )
    add("--average-repeats", action="store_true", help="fit the mean of the readings at each place")


def _describe(add: Any) -> None:
    add("file", help="CSV, .xlsx or .mat; with columns x_m, y_m and gain_db it needs no options")
    _columns(add)
    _sites(add)
    _rows(add)
    add_results(add)
    add("--map", metavar="FILE", help="write a radio map as .npz or .mat, and add it to --plot")
    add("--map-points", type=int, metavar="N", help="along the map's longer side (default: 256)")
    add(
        "--level-db",
        "--level",
        type=float,
        metavar="DB",
        help="map the chance of a gain above this (default: the floor, or the median reading)",
    )


COMMAND = Command(
    "fit-shadowing",
    "fit path loss and shadowing to a drive test",
    "jaxfade fit-shadowing drive.csv --plot fit.png --map coverage.npz --level-db -100",
    "fit_shadowing:shadowing",
    _describe,
)
