"""The `jaxfade` command. Nothing heavy is imported until the arguments are read."""

import contextlib
import importlib
import json
import math
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from jaxfade.cli.parser import build_parser, one_line


def _plain(value: Any) -> Any:
    """Strict JSON has no infinity or NaN, so they become null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _say(kind: str, message: Any) -> None:
    print(f"jaxfade: {kind}: {one_line(message)}", file=sys.stderr)


@contextlib.contextmanager
def _tidy_termination() -> Iterator[None]:
    """Remove half-written files on SIGTERM. Only the main thread may handle a signal."""
    from jaxfade.core.atomic import remove_unfinished

    def terminate(number: int, _: Any) -> None:
        # An exception would be lost if it landed in a garbage collector's hook.
        remove_unfinished()
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, terminate))
        yield


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    arguments = build_parser().parse_args(argv)
    module, _, function = arguments.run.partition(":")
    try:
        with _tidy_termination(), warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            command = getattr(importlib.import_module(f"jaxfade.cli.{module}"), function)
            fields, lines = command(arguments)
        print(json.dumps(_plain(fields), indent=2) if arguments.json else "\n".join(lines))
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        return 1
    except (ValueError, TypeError, ImportError, MemoryError) as error:
        _say("error", str(error) or "out of memory")
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
