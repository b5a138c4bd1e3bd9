"""One module a command, which describes it as `COMMAND` and imports nothing heavy."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Command(NamedTuple):
    """`run` is "module:function" within `jaxfade.cli`; `describe` is given `add_argument`."""

    name: str
    summary: str
    example: str
    run: str
    describe: Callable[[Any], None]


def add_grid(add: Any, unit: str, required: bool) -> None:
    add(
        "--shape",
        type=int,
        nargs="+",
        required=required,
        metavar="N",
        help="points along each axis",
    )
    add("--spacing", type=float, nargs="+", required=required, metavar="D", help=f"in {unit}")


def add_clusters(add: Any) -> None:
    add(
        "--cluster",
        type=float,
        nargs="+",
        action="append",
        metavar="VALUE",
        help="ZENITH_DEG AZIMUTH_DEG CONCENTRATION [WEIGHT]; repeat for more (default: isotropic)",
    )


def add_output(add: Any) -> None:
    add("--count", type=int, default=1, help="realisations to draw (default: 1)")
    add("--output", required=True, metavar="FILE", help="a .npy, .npz or .mat file")
    add("--seed", type=int, default=0, help="0 to 2^32 - 1 (default: 0)")
    add("--tolerance", type=float, help="of the covariance (default: 1e-4)")
    add("--quiet", action="store_true", help="show no progress bar")


def add_results(add: Any) -> None:
    add("--save", metavar="FILE", help="write the fitted model as JSON")
    add("--plot", metavar="FILE", help="draw the fit, as .png, .pdf or .svg")
