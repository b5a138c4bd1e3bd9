"""The arguments of `jaxfade channel`."""

from typing import Any

from jaxfade.cli.arguments import Command, add_output

PROFILES = [f"{family}-{letter}" for family in ("CDL", "TDL") for letter in "ABCDE"]


def _describe_end(add: Any, end: str) -> None:
    add(
        f"--{end}",
        type=int,
        nargs=2,
        default=[1, 1],
        metavar=("ROWS", "COLUMNS"),
        help="a panel in the y-z plane, facing +x (default: 1 1)",
    )
    add(f"--{end}-spacing", type=float, default=0.5, metavar="D", help="wavelengths (default: 0.5)")
    add(f"--{end}-pattern", choices=["omni", "38.901"], default="omni", help="(default: omni)")
    add(f"--{end}-slants-deg", type=float, nargs="+", metavar="DEG", help="such as -45 45")
    add(f"--{end}-rotation-deg", type=float, nargs=3, metavar=("BEARING", "DOWNTILT", "ROLL"))
    add(f"--{end}-velocity", type=float, nargs=3, metavar=("X", "Y", "Z"), help="metres a second")


def _describe(add: Any) -> None:
    add("--profile", type=str.upper, choices=PROFILES, metavar="NAME", help="CDL-A to TDL-E")
    add("--delay-spread", type=float, metavar="SECONDS", help="of --profile, such as 100e-9")
    add("--k-factor-db", type=float, metavar="DB", help="for D and E (default: the table's)")
    add("--model", metavar="FILE", help="a saved profile, in place of --profile")
    add("--uplink", action="store_true", help="reverse the profile: the terminal transmits")
    _describe_end(add, "receive")
    _describe_end(add, "transmit")
    add("--carrier", type=float, metavar="HZ", help="such as 3.5e9; --symbols needs it")
    add("--subcarriers", type=int, metavar="N", help="counted from -(N // 2)")
    add("--subcarrier-spacing", type=float, metavar="HZ", help="such as 30e3")
    add("--symbols", type=int, metavar="N", help="instants in each realisation, from time 0")
    add("--symbol-time", type=float, metavar="SECONDS", help="between instants, such as 35.7e-6")
    add("--squint", action="store_true", help="scale the arrays with frequency")
    add("--paths", action="store_true", help="write each cluster's gain in place of the response")
    add("--sample-rate", type=float, metavar="HZ", help="write taps in place of the response")
    # A link's covariance is exact, so there is no tolerance to choose.
    add_output(lambda flag, **options: flag == "--tolerance" or add(flag, **options))


COMMAND = Command(
    "channel",
    "draw a wideband MIMO channel of 3GPP TR 38.901",
    "jaxfade channel --profile CDL-C --delay-spread 100e-9 --transmit 4 8 --subcarriers 128 "
    "--subcarrier-spacing 30e3 --count 100 --output h.npz",
    "channel:channel",
    _describe,
)
