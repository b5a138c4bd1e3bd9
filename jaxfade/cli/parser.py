"""The command line's parser."""

import argparse
import importlib
import importlib.metadata
import pkgutil
from typing import Any, NoReturn

from jaxfade.cli import arguments


def one_line(message: Any) -> str:
    """Text that stays on one line and cannot steer a terminal."""
    text = " ".join(str(message).split())
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxfade: error: {one_line(message)} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    """The parser. Each command's `run` names its module and function."""
    commands: list[arguments.Command] = [
        importlib.import_module(f"{arguments.__name__}.{module.name}").COMMAND
        for module in pkgutil.iter_modules(arguments.__path__)
    ]
    # Abbreviated flags would break as soon as a release added a similar one.
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    parser = _Parser(
        prog="jaxfade",
        description="Spatially correlated wireless fading.",
        epilog="examples:\n  " + "\n  ".join(command.example for command in commands),
        **style,
    )
    parser.add_argument(
        "--version", action="version", version=importlib.metadata.version("jaxfade")
    )
    choices = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary, example, run, describe in commands:
        command = choices.add_parser(
            name, help=summary, description=summary, epilog=f"example:\n  {example}", **style
        )
        describe(command.add_argument)
        command.add_argument("--json", action="store_true", help="print the result as JSON")
        command.add_argument(
            "--no-cache", action="store_true", help="do not keep compiled programs on disk"
        )
        command.set_defaults(run=run)
    return parser
