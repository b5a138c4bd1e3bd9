"""Named numeric arrays from .npy, .npz and .mat files. Nothing is ever unpickled."""

import math
import os
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxfade.core import checks
from jaxfade.core.atomic import PathLike, check_path
from jaxfade.io.extras import require
from jaxfade.io.matlab5 import read_matlab_5
from jaxfade.io.matlab73 import read_matlab_73

MAX_FILE_VALUES = 2**29
_NUMPY_SIGNATURE = b"\x93NUMPY"
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_PICKLED = "it holds pickled objects, which are never loaded; save a plain array of numbers"
Named = Iterator[tuple[str, Any]]


def _check_size(name: str, size: int) -> None:
    checks.within_limit(f"the values of {name!r}", size, MAX_FILE_VALUES, "save fewer snapshots")


def _numpy_array(file: IO[bytes], name: str, stored: int) -> np.ndarray | None:
    """The array in a .npy stream of this many bytes, or None if it is pickled."""
    formats = np.lib.format
    first = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(
        file
    )
    if dtype.hasobject:
        return None
    if dtype.kind not in "iufc":
        return np.zeros(0)
    _check_size(name, math.prod(shape))
    if math.prod(shape) * dtype.itemsize > stored:
        raise ValueError(f"it is cut short: {name!r} {shape} cannot fit in {stored:,} bytes")
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)


def _npy(path: Path) -> Named:
    with open(path, "rb") as file:
        yield path.stem, _numpy_array(file, path.stem, os.path.getsize(path))


def _npz(path: Path) -> Named:
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as file:
                if file.read(len(_NUMPY_SIGNATURE)) == _NUMPY_SIGNATURE:
                    file.seek(0)
                    yield name, _numpy_array(file, name, member.file_size)


def _matlab_5(path: Path) -> Named:
    with open(path, "rb") as file:
        yield from read_matlab_5(file, _check_size)


def _matlab_73(path: Path) -> Named:
    require("h5py", "io", "reading a MATLAB v7.3 file")
    return read_matlab_73(str(path), MAX_FILE_VALUES, _check_size)


def _reader(path: PathLike) -> Callable[[Path], Named] | None:
    check_path(path)
    with open(path, "rb") as file:
        head = file.read(520)
    if head.startswith(_NUMPY_SIGNATURE):
        return _npy
    if head.startswith(b"PK\x03\x04") and b".npy" in head:
        return _npz
    if _HDF5_SIGNATURE in (head[:8], head[512:]):
        return _matlab_73
    if head[124:128] in (b"\0\1IM", b"\1\0MI"):
        return _matlab_5
    if head.startswith(b"# Created by Octave"):
        raise ValueError(f"{path} is in Octave's text format; write it with save('-v7', ...)")
    return None


def is_array_file(path: PathLike) -> bool:
    """Whether a file's content is that of a .npy, .npz or .mat file."""
    return _reader(path) is not None


def is_numpy_file(path: PathLike) -> bool:
    """Whether NumPy wrote a file, so that its flattened axes are in C order."""
    return _reader(path) in (_npy, _npz)


def read_arrays(path: PathLike, *, scalars: bool = False) -> dict[str, np.ndarray]:
    """Every numeric array in a file, whatever its suffix; single numbers only with `scalars`."""
    reader = _reader(path) or (_npz if zipfile.is_zipfile(path) else None)
    if reader is None:
        raise ValueError(f"{path} is not a .npy, .npz or MATLAB (v5 or later) file")
    try:
        with np.errstate(all="ignore"):
            found = dict(reader(Path(path)))
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(f"cannot read {path}: {str(error) or 'it is damaged'}") from None
    arrays = {
        name: value
        for name, value in found.items()
        if value is not None and value.dtype.kind in "iufc" and value.size > (0 if scalars else 1)
    }
    if not arrays and any(value is None for value in found.values()):
        raise ValueError(f"cannot read {path}: {_PICKLED}")
    return arrays
