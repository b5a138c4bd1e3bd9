"""The arguments of `jaxfade sample`."""

from typing import Any

from jaxfade.cli.arguments import Command, add_clusters, add_grid, add_output


def _describe(add: Any) -> None:
    add_grid(add, "wavelengths, or metres with --frequency", True)
    add("--frequency", type=float, metavar="HZ", help="the carrier, such as 3.5e9")
    add_output(add)
    add(
        "--method",
        choices=["auto", "series", "exact"],
        default="series",
        help="auto is the fastest that is right at every lag, to 1e-3 unless --tolerance is given; "
        "the series (default) wraps around",
    )
    add("--padding", type=float, help="the series' period in apertures (default: 1)")
    add_clusters(add)
    add(
        "--model",
        metavar="FILE",
        help="a saved spectral factor or Rician fit, in place of --cluster",
    )


COMMAND = Command(
    "sample",
    "draw small-scale fading on a grid",
    "jaxfade sample --shape 64 64 --spacing 0.25 --method auto --count 1000 --output h.npy",
    "draw:sample",
    _describe,
)
