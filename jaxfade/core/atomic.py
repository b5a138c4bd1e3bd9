"""Files that appear whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jaxfade.core import checks

PathLike = str | os.PathLike[str]

_unfinished: set[Path] = set()


def check_path(path: PathLike) -> None:
    """Refuse anything but a file's name. `open` would take a number for a file descriptor."""
    checks.instance("path", path, str | os.PathLike, "a file's name")


def check_writable(path: PathLike) -> Path:
    """The real file behind `path`, or an error before any work is spent on it."""
    check_path(path)
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot write {path}: it exists and is not a regular file")
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {path}: its folder does not exist")
    return target


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Write beside `path`, and take its name only once everything is on disk."""
    target = check_writable(path)
    partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
    _unfinished.add(partial)
    try:
        with open(partial, "x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)
        _unfinished.discard(partial)


def remove_unfinished() -> None:
    """Delete the files being written, for a process that is about to die without unwinding."""
    for partial in list(_unfinished):
        with contextlib.suppress(OSError):
            partial.unlink()
