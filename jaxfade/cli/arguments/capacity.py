"""The arguments of `jaxfade capacity`."""

from typing import Any

from jaxfade.cli.arguments import Command, add_clusters


def _describe(add: Any) -> None:
    for end in ("receive", "transmit"):
        add(
            f"--{end}",
            type=int,
            nargs="+",
            required=True,
            metavar="N",
            help=f"the {end} array's antennas along each axis",
        )
    add("--spacing", type=float, default=0.5, metavar="D", help="in wavelengths (default: 0.5)")
    add_clusters(add)
    add("--model", metavar="FILE", help="a saved spectral factor, in place of --cluster")
    add(
        "--snr-db",
        type=float,
        nargs="+",
        default=[-10.0, 0.0, 10.0, 20.0, 30.0],
        metavar="DB",
        help="total transmit power over noise power (default: -10 0 10 20 30)",
    )
    add("--count", type=int, help="draws (default: 100,000, and fewer for large links)")
    add("--seed", type=int, default=0, help="0 to 2^32 - 1 (default: 0)")
    add("--plot", metavar="FILE", help="draw the curve, as .png, .pdf or .svg")
    add("--quiet", action="store_true", help="show no progress bar")


COMMAND = Command(
    "capacity",
    "estimate the ergodic capacity of a link",
    "jaxfade capacity --receive 4 --transmit 4 --spacing 0.25",
    "capacity:capacity",
    _describe,
)
