"""What the commands have in common."""

import contextlib
import os
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

from jaxfade.cli.parser import one_line
from jaxfade.core.atomic import check_writable, remove_unfinished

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


def say(message: Any) -> None:
    """One line on standard error, which leaves standard output to the result."""
    # A progress bar may be using the line.
    tqdm.write(f"jaxfade: {one_line(message)}", file=sys.stderr)


@contextlib.contextmanager
def _on_sigterm(handler: Any) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        # Only the main thread may handle a signal.
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, handler))
        yield


def tidy_termination() -> contextlib.AbstractContextManager[None]:
    """Remove half-written files on SIGTERM."""

    def terminate(number: int, _: Any) -> None:
        # An exception would be lost if it landed in a garbage collector's hook.
        remove_unfinished()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    return _on_sigterm(terminate)


def stoppable_at_once() -> contextlib.AbstractContextManager[None]:
    """Let SIGTERM end the process itself, during work that writes no output.

    A handler in Python would wait for compiled code to return, which can take minutes.
    """
    return _on_sigterm(signal.SIG_DFL)
