"""The arguments of `jaxfade fit-shadowing`."""

from typing import Any

from jaxfade.cli.arguments import Command, add_results


def _describe(add: Any) -> None:
    add("file", help="a CSV file; with columns x_m, y_m and gain_db it needs no options")
    add(
        "--transmitter",
        type=float,
        nargs=2,
        metavar="C",
        help="X Y in metres (default: 0 0), or LAT LON",
    )
    for name, meaning in (
        ("x", "metres east"),
        ("y", "metres north"),
        ("latitude", "latitudes in degrees"),
        ("longitude", "longitudes in degrees"),
        ("gain", "gains or received powers in dB"),
        ("path-loss", "path losses in dB"),
    ):
        add(f"--{name}", metavar="COLUMN", help=f"the column of {meaning}")
    add("--missing", action="append", default=[], metavar="MARK", help="marks a missing reading")
    add("--min-distance", type=float, default=0.0, metavar="M", help="drop nearer rows")
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="'.' or ',', if the file leaves it open",
    )
    add("--encoding", help="the code page, such as cp1251")
    add_results(add)


COMMAND = Command(
    "fit-shadowing",
    "fit path loss and shadowing to a drive test",
    "jaxfade fit-shadowing drive.csv --save kernel.json",
    "fit_shadowing:shadowing",
    _describe,
)
