"""The arguments of `jaxfade fit`."""

import argparse
from typing import Any

from jaxfade.cli.arguments import Command, add_grid, add_results


def _clusters(text: str) -> int | str:
    if text != "bic" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number or 'bic'; got {text!r}")
    return text if text == "bic" else int(text)


def _axes(text: str) -> tuple[int, ...]:
    try:
        return tuple(map(int, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be axes such as 2 or 1,2; got {text!r}") from None


def _describe(add: Any) -> None:
    add("file", help="snapshots and positions, as .npy, .npz or .mat")
    add("--clusters", type=_clusters, default="bic", help="how many, or bic to choose (default)")
    add("--max-clusters", type=int, default=8, help="the most that bic tries (default: 8)")
    add("--diffuse", action="store_true", help="add an isotropic part")
    add(
        "--line-of-sight",
        action=argparse.BooleanOptionalAction,
        help="fit a steady wave too (default: if the mean is not zero)",
    )
    add("--equal-power", action="store_true", help="scale each snapshot to the same power")
    add("--fit-gains", action="store_true", help="fit an amplitude gain for each antenna")
    add("--each", type=_axes, metavar="AXES", help="fit each entry of these axes apart, as in 0,1")
    add("--dead", type=int, nargs="+", default=[], metavar="I", help="antennas to ignore, from 0")
    add("--positions", metavar="FILE", help="a file with the positions")
    add_grid(add, "wavelengths, for a grid in place of positions", False)
    add("--frequency", type=float, metavar="HZ", help="the carrier, if lengths are in metres")
    add("--samples-variable", metavar="NAME", help="where the file has several candidates")
    add("--positions-variable", metavar="NAME", help="likewise")
    add(
        "--antenna-axis", type=_axes, metavar="AXES", help="of the samples, from 0; 1,2 for a panel"
    )
    add("--antenna-order", choices=["C", "F"], help="F if a panel was flattened as MATLAB does")
    add("--coordinate-axis", type=int, choices=[0, 1], help="0 for positions of shape (3, N)")
    add("--quiet", action="store_true", help="show neither what was read nor the progress")
    add_results(add)


COMMAND = Command(
    "fit",
    "fit clusters to measured snapshots",
    "jaxfade fit measured.mat --clusters 2 --save fitted.json --plot fit.png",
    "fit:clusters",
    _describe,
)
