"""Run every benchmark, or the named ones, and print Markdown tables."""

import argparse
import importlib
from pathlib import Path

from benchmarks import harness

FILES = sorted(Path(__file__).parent.glob("[a-z]*.py"))
NAMES = [file.stem for file in FILES if "\ndef main(" in file.read_text("utf-8")]

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
chosen = parser.parse_args().names or NAMES
if not set(chosen) <= set(NAMES):
    parser.error(f"choose from {', '.join(NAMES)}")
harness.use_every_core()
harness.describe_machine()
for name in chosen:
    importlib.import_module(f"benchmarks.{name}").main()
