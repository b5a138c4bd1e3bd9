"""Run every benchmark, or the named ones, and print Markdown tables."""

import argparse
import importlib

from benchmarks import harness

NAMES = [
    "series",
    "exact",
    "choice",
    "maps",
    "scale",
    "fits",
    "drive_tests",
    "bounds",
    "efficiency",
]

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
chosen = parser.parse_args().names or NAMES
if not set(chosen) <= set(NAMES):
    parser.error(f"choose from {', '.join(NAMES)}")
harness.use_every_core()
harness.describe_machine()
for name in chosen:
    importlib.import_module(f"benchmarks.{name}").main()
