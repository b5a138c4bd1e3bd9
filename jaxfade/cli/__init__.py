"""The `jaxfade` command. Nothing heavy is imported until the arguments are read."""

import importlib
import json
import math
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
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


def _terminate(number: int, _: Any) -> None:
    """Clean up and die. An exception would be lost if it landed in a garbage collector's hook."""
    atomic = sys.modules.get("jaxfade.core.atomic")
    # Until that module has loaded, nothing has been written.
    if atomic is not None and hasattr(atomic, "remove_unfinished"):
        atomic.remove_unfinished()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    arguments = build_parser().parse_args(argv)
    module, _, function = arguments.run.partition(":")
    is_main = threading.current_thread() is threading.main_thread()
    previous = is_main and signal.signal(signal.SIGTERM, _terminate)
    try:
        with warnings.catch_warnings():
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
    finally:
        if is_main:
            signal.signal(signal.SIGTERM, previous)
    return 0
