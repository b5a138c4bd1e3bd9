"""Writing a stream of batches as one array, in bounded memory."""

import math
import shutil
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import scipy.io

from jaxfade.core.atomic import PathLike, atomic_write, check_writable
from jaxfade.io.extras import require

SUFFIXES = (".npy", ".npz", ".mat")
# MATLAB's v5 format cannot be written in pieces, so larger arrays go to v7.3.
MAX_V5_BYTES = 2**28


class Batches(NamedTuple):
    """An array that arrives in pieces along its first axis."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    pieces: Iterable[np.ndarray]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def _npy(file: IO[bytes], batches: Batches) -> None:
    header = {"descr": batches.dtype.str, "fortran_order": False, "shape": batches.shape}
    np.lib.format.write_array_header_1_0(file, header)
    for piece in batches.pieces:
        file.write(np.ascontiguousarray(piece).data.cast("B"))


def _npz(file: IO[bytes], batches: Batches, extras: Mapping[str, np.ndarray]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        with archive.open(f"{batches.name}.npy", "w", force_zip64=True) as member:
            _npy(member, batches)
        for name, array in extras.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array)


def _matlab_73(file: IO[bytes], batches: Batches, extras: Mapping[str, np.ndarray]) -> None:
    h5py = require("h5py", "io", "writing a .mat file of over 256 MiB")
    with h5py.File(file, "w", userblock_size=512) as store:
        for item in (batches, *(Batches(n, a.shape, a.dtype, [a]) for n, a in extras.items())):
            part = np.finfo(item.dtype).dtype
            stored = np.dtype([("real", part), ("imag", part)]) if item.dtype.kind == "c" else part
            done = 0
            for piece in item.pieces:
                if not done:
                    chunks = (*(min(n, 1024) for n in piece.shape[:0:-1]), len(piece))
                    dataset = store.create_dataset(
                        item.name, item.shape[::-1], stored, chunks=chunks
                    )
                    dataset.attrs["MATLAB_class"] = np.bytes_(
                        "single" if part == "f4" else "double"
                    )
                dataset[..., done : done + len(piece)] = np.ascontiguousarray(piece.T).view(stored)
                done += len(piece)
    file.seek(0)
    file.write(b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM")


def check_destination(path: PathLike) -> str:
    """The suffix of a path that can be written."""
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(f"the output must end in .npy, .npz or .mat; got {str(path)!r}")
    check_writable(path)
    return suffix


def write_batches(path: PathLike, batches: Batches, extras: Mapping[str, np.ndarray]) -> None:
    """Write the array, with `extras` beside it where the format has room."""
    suffix, free = check_destination(path), shutil.disk_usage(check_writable(path).parent).free
    if batches.nbytes > free:
        raise ValueError(f"{path} would take {batches.nbytes:,} bytes, and only {free:,} are free")
    with atomic_write(path) as file:
        if suffix == ".npy":
            _npy(file, batches)
        elif suffix == ".npz":
            _npz(file, batches, extras)
        elif batches.nbytes <= MAX_V5_BYTES:
            scipy.io.savemat(file, {batches.name: np.concatenate(list(batches.pieces)), **extras})
        else:
            _matlab_73(file, batches, extras)
