"""Compiled programs, kept between commands in the user's cache folder."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

MAX_BYTES = 2**29


def _prune(folder: Path) -> None:
    """Delete the programs that were used longest ago, down to `MAX_BYTES`."""
    entries = [(path.stat(), path) for path in folder.glob("*-cache")]
    kept = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_atime):
        kept += status.st_size
        if kept > MAX_BYTES:
            path.unlink()


def _folder() -> Path | None:
    """The cache's folder, or None if there can be none. One that is read-only still serves."""
    try:
        folder = platformdirs.user_cache_path("jaxfade", appauthor=False)
        # It holds machine code, so no one else may write there.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    with contextlib.suppress(OSError):
        _prune(folder)
    return folder


@contextlib.contextmanager
def kept_compilations(wanted: bool) -> Iterator[None]:
    """Use JAX's persistent cache, unless it is turned off or the user has set one up."""
    wanted = wanted and os.environ.get("JAXFADE_NO_CACHE", "") in ("", "0")
    folder = _folder() if wanted and not jax.config.values["jax_compilation_cache_dir"] else None
    if folder is None:
        yield
        return
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
        # On a GPU, XLA would write files of its own there, where no error can be caught.
        "jax_persistent_cache_enable_xla_caches": "none",
    }
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        # An entry that cannot be read or written costs only time.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        stack.callback(compilation_cache.reset_cache)
        for name, value in settings.items():
            stack.callback(jax.config.update, name, jax.config.values[name])
            jax.config.update(name, value)
        compilation_cache.reset_cache()
        yield
