"""Named numeric arrays from .npy, .npz and .mat files. Nothing is ever unpickled."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from jaxfade.core import checks
from jaxfade.core.atomic import PathLike, check_path
from jaxfade.io.extras import require

MAX_FILE_VALUES = 2**29
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_NOT_NUMBERS = (b"char", b"logical", b"cell")
Named = Iterator[tuple[str, Any]]


def _check_size(name: str, size: int) -> None:
    checks.within_limit(f"the values of {name!r}", size, MAX_FILE_VALUES, "save fewer snapshots")


def _npy(path: Path) -> Named:
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    _check_size(path.name, mapped.size)
    yield path.stem, np.array(mapped)


def _npz(path: Path) -> Named:
    with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
        for member in archive.zip.infolist():
            name = member.filename.removesuffix(".npy")
            _check_size(name, member.file_size // 8)
            try:
                yield name, archive[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise


def _fields(name: str, value: Any) -> Named:
    """A MATLAB variable, or each field of a scalar struct as name.field."""
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value.flat[0][field])
    else:
        yield name, value


def _matlab_5(path: Path) -> Named:
    with open(path, "rb") as file:
        variables = scipy.io.loadmat(file)
    for name, value in variables.items():
        if not name.startswith("__"):
            yield from _fields(name, value)


def _matlab_73(path: Path) -> Named:
    h5py = require("h5py", "io", "reading a MATLAB v7.3 file")
    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(names.append)
        for name in names:
            item = file[name]
            if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.external:
                continue
            if item.attrs.get("MATLAB_class") in _NOT_NUMBERS or item.attrs.get("MATLAB_empty"):
                continue
            _check_size(name, item.size)
            value = np.asarray(item[()])
            if value.dtype.names == ("real", "imag"):
                value = value["real"] + 1j * value["imag"]
            # MATLAB stores columns first, so HDF5 shows the axes reversed. Octave adds a level.
            yield name.removesuffix("/value").replace("/", "."), value.T


def read_arrays(path: PathLike) -> dict[str, np.ndarray]:
    """Every numeric array in a file that has more than one entry, whatever the file's suffix."""
    check_path(path)
    with open(path, "rb") as file:
        head = file.read(520)
    if head.startswith(b"\x93NUMPY"):
        reader = _npy
    elif head.startswith(b"PK"):
        reader = _npz
    elif _HDF5_SIGNATURE in (head[:8], head[512:]):
        reader = _matlab_73
    elif head[126:128] in (b"IM", b"MI"):
        reader = _matlab_5
    elif head.startswith(b"# Created by Octave"):
        raise ValueError(f"{path} is in Octave's text format; write it with save('-v7', ...)")
    else:
        raise ValueError(f"{path} is not a .npy, .npz or MATLAB file")
    try:
        found = dict(reader(Path(path)))
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    return {
        name: value
        for name, value in found.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "iufc" and value.size > 1
    }
