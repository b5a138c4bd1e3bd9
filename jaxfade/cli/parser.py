"""The command line's arguments."""

import argparse
import importlib.metadata
from typing import Any, NoReturn

_EXAMPLES = {
    "sample": "jaxfade sample --shape 64 64 --spacing 0.25 --count 1000 --output h.npy",
    "shadow": "jaxfade shadow --shape 512 512 --spacing 2 --length 20 --sigma-db 6 --output s.npy",
    "fit": "jaxfade fit measured.mat --clusters 2 --save fitted.json --plot fit.png",
    "fit-shadowing": "jaxfade fit-shadowing drive.csv --save kernel.json",
}


def one_line(message: Any) -> str:
    """Text that stays on one line and cannot steer a terminal."""
    text = " ".join(str(message).split())
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxfade: error: {one_line(message)} (see {self.prog} --help)\n")


def _clusters(text: str) -> int | str:
    if text != "bic" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number or 'bic'; got {text!r}")
    return text if text == "bic" else int(text)


def _add_grid(add: Any, unit: str, required: bool) -> None:
    add(
        "--shape",
        type=int,
        nargs="+",
        required=required,
        metavar="N",
        help="points along each axis",
    )
    add("--spacing", type=float, nargs="+", required=required, metavar="D", help=f"in {unit}")


def _add_output(add: Any) -> None:
    add("--count", type=int, default=1, help="realisations to draw (default: 1)")
    add("--output", required=True, metavar="FILE", help="a .npy, .npz or .mat file")
    add("--seed", type=int, default=0, help="0 to 2^32 - 1 (default: 0)")
    add("--tolerance", type=float, help="of the covariance (default: 1e-4)")
    add("--quiet", action="store_true", help="show no progress bar")


def _add_results(add: Any) -> None:
    add("--save", metavar="FILE", help="write the fitted model as JSON")
    add("--plot", metavar="FILE", help="draw the fit, as .png, .pdf or .svg")


def _sample(add: Any) -> None:
    _add_grid(add, "wavelengths, or metres with --frequency", True)
    add("--frequency", type=float, metavar="HZ", help="the carrier, such as 3.5e9")
    _add_output(add)
    add(
        "--method",
        choices=["series", "exact"],
        default="series",
        help="the series (default) wraps around",
    )
    add("--padding", type=float, help="the series' period in apertures (default: 1)")
    add(
        "--cluster",
        type=float,
        nargs="+",
        action="append",
        metavar="VALUE",
        help="ZENITH_DEG AZIMUTH_DEG CONCENTRATION [WEIGHT]; repeat for more (default: isotropic)",
    )
    add("--model", metavar="FILE", help="a saved spectral factor, in place of --cluster")


def _shadow(add: Any) -> None:
    _add_grid(add, "metres", True)
    _add_output(add)
    add("--sigma-db", type=float, help="the standard deviation")
    add("--length", type=float, help="the 1/e distance of an exponential kernel, in metres")
    add("--model", metavar="FILE", help="a saved kernel, in place of --length")
    states = [f"{name}-{state}" for name in ("UMi", "UMa", "RMa") for state in ("LOS", "NLOS")]
    add("--scenario", choices=states, help="a TR 38.901 preset, in place of those three")
    add("--sites", type=int, help="draw one map a site")
    add("--site-correlation", type=float, help="between any two sites (default: 0)")
    add("--periodic", action="store_true", help="wrap around")
    add("--clip", action="store_true", help="accept the error of clipping negative eigenvalues")


def _fit(add: Any) -> None:
    add("file", help="snapshots and positions, as .npy, .npz or .mat")
    add("--clusters", type=_clusters, default="bic", help="how many, or bic to choose (default)")
    add("--max-clusters", type=int, default=8, help="the most that bic tries (default: 8)")
    add("--diffuse", action="store_true", help="add an isotropic part")
    add("--dead", type=int, nargs="+", default=[], metavar="I", help="antennas to ignore, from 0")
    add("--positions", metavar="FILE", help="a file with the positions")
    _add_grid(add, "wavelengths, for a grid in place of positions", False)
    add("--frequency", type=float, metavar="HZ", help="the carrier, if lengths are in metres")
    add("--samples-variable", metavar="NAME", help="where the file has several candidates")
    add("--positions-variable", metavar="NAME", help="likewise")
    add("--antenna-axis", type=int, choices=[0, 1], help="0 if antennas come first in the samples")
    add("--coordinate-axis", type=int, choices=[0, 1], help="0 for positions of shape (3, N)")
    _add_results(add)


def _fit_shadowing(add: Any) -> None:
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
    _add_results(add)


def build_parser() -> argparse.ArgumentParser:
    """The parser. Each command's `run` names its module and function."""
    # Abbreviated flags would break as soon as a release added a similar one.
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    parser = _Parser(
        prog="jaxfade",
        description="Spatially correlated wireless fading.",
        epilog="examples:\n  " + "\n  ".join(_EXAMPLES.values()),
        **style,
    )
    parser.add_argument(
        "--version", action="version", version=importlib.metadata.version("jaxfade")
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary, run, describe in (
        ("sample", "draw small-scale fading on a grid", "draw:sample", _sample),
        ("shadow", "draw maps of shadow fading in dB", "draw:shadow", _shadow),
        ("fit", "fit clusters to measured snapshots", "fit:clusters", _fit),
        (
            "fit-shadowing",
            "fit path loss and shadowing to a drive test",
            "fit:shadowing",
            _fit_shadowing,
        ),
    ):
        example = f"example:\n  {_EXAMPLES[name]}"
        command = commands.add_parser(
            name, help=summary, description=summary, epilog=example, **style
        )
        describe(command.add_argument)
        command.add_argument("--json", action="store_true", help="print the result as JSON")
        command.set_defaults(run=run)
    return parser
