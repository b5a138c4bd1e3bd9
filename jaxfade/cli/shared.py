"""What the commands have in common."""

import os
from argparse import Namespace
from typing import Any

from jaxfade.core.atomic import check_writable

# The result by the API's field names, and as lines of text.
Report = tuple[dict[str, Any], list[str]]


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Those of the named options that the user set."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def refuse_together(arguments: Namespace, name: str, *others: str) -> None:
    """Refuse options that would silently override one another."""
    for other in given(arguments, *others) if given(arguments, name) else ():
        raise ValueError(f"--{name} cannot go with --{other.replace('_', '-')}")


def check_outputs(outputs: list[str | None], inputs: list[str | None]) -> None:
    """Refuse, before any work, outputs that cannot be written or would replace a file in use."""
    taken = {os.path.realpath(path) for path in inputs if path}
    for path in filter(None, outputs):
        target = str(check_writable(path))
        if target in taken:
            raise ValueError(f"{path} is already an input or an output of this command")
        taken.add(target)
