"""The `jaxfade` command. Nothing heavy is imported until the arguments are read."""

import importlib
import json
import math
import warnings
from collections.abc import Sequence
from typing import Any

from jaxfade.cli.parser import build_parser


def _plain(value: Any) -> Any:
    """Strict JSON has no infinity or NaN, so they become null."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    arguments = build_parser().parse_args(argv)
    from jaxfade.cli.cache import kept_compilations
    from jaxfade.cli.shared import say, tidy_termination

    module, _, function = arguments.run.partition(":")
    try:
        with tidy_termination(), warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            command = getattr(importlib.import_module(f"jaxfade.cli.{module}"), function)
            with kept_compilations(not arguments.no_cache):
                fields, lines = command(arguments)
        print(json.dumps(_plain(fields), indent=2) if arguments.json else "\n".join(lines))
    except OSError as error:
        say(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
        return 1
    except (ValueError, TypeError, ImportError, MemoryError) as error:
        say(f"error: {str(error) or 'out of memory'}")
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
