"""The arguments of `jaxfade shadow`."""

from typing import Any

from jaxfade.cli.arguments import Command, add_grid, add_output


def _describe(add: Any) -> None:
    add_grid(add, "metres", True)
    add_output(add)
    add("--sigma-db", type=float, help="the standard deviation")
    add("--length", type=float, help="the 1/e distance of an exponential kernel, in metres")
    add("--model", metavar="FILE", help="a saved kernel, in place of --length")
    states = [f"{name}-{state}" for name in ("UMi", "UMa", "RMa") for state in ("LOS", "NLOS")]
    add("--scenario", choices=states, help="a TR 38.901 preset, in place of those three")
    add("--sites", type=int, help="draw one map a site")
    add("--site-correlation", type=float, help="between any two sites (default: 0)")
    add("--periodic", action="store_true", help="wrap around")
    add("--clip", action="store_true", help="accept the error of clipping negative eigenvalues")


COMMAND = Command(
    "shadow",
    "draw maps of shadow fading in dB",
    "jaxfade shadow --shape 512 512 --spacing 2 --length 20 --sigma-db 6 --output s.npy",
    "draw:shadow",
    _describe,
)
