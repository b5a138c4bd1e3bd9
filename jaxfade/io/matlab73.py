"""The numeric arrays of a MATLAB v7.3 file, which is HDF5.

The HDF5 library can crash or hang on a damaged file, so it runs in a process of its own: this
module as a script. That must start quickly, so it imports nothing from jaxfade.
"""

import faulthandler
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

_NOT_NUMBERS = (b"char", b"logical", b"cell")
# Reading counts as hung after this long, and a second more for each so many values.
_PATIENCE_SECONDS, _VALUES_A_SECOND = 30, 1e5


def _holds_numbers(item: Any) -> bool:
    kind = item.parent.get("type") if item.parent.attrs.get("OCTAVE_NEW_FORMAT") else None
    return not (
        item.external
        or item.is_virtual
        or (item.dtype.kind not in "iufc" and item.dtype.names != ("real", "imag"))
        or item.attrs.get("MATLAB_class") in _NOT_NUMBERS
        or item.attrs.get("MATLAB_empty")
        # A table, string or date is stored as a few integers that point elsewhere.
        or "MATLAB_object_decode" in item.attrs
        or "MATLAB_sparse" in item.parent.attrs
        or (kind is not None and b"bool" in bytes(kind[()]))
    )


def _announce(name: str, size: int | None) -> None:
    """An array's name and size; or, without a size, the message of an error."""
    sys.stdout.buffer.write(json.dumps([name, size]).encode() + b"\n")


def _send(path: str, limit: int) -> None:
    """Write to standard output a line with each array's name and size, and then the array."""
    import h5py

    output: Any = SimpleNamespace(write=sys.stdout.buffer.write)
    faulthandler.dump_traceback_later(_PATIENCE_SECONDS + os.path.getsize(path) / 1e6, exit=True)
    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(names.append)
        for name in (name for name in names if not name.startswith("#")):
            item = file[name]
            if not isinstance(item, h5py.Dataset) or not item.size or not _holds_numbers(item):
                continue
            # Octave adds a level.
            label = name.removesuffix("/value").replace("/", ".")
            if item.size > limit:
                return _announce(label, int(item.size))
            patience = _PATIENCE_SECONDS + item.size / _VALUES_A_SECOND
            faulthandler.dump_traceback_later(patience, exit=True)
            value = np.asarray(item[()])
            value = value["real"] + 1j * value["imag"] if value.dtype.names else value
            _announce(label, value.size)
            # MATLAB stores columns first, so HDF5 shows the axes reversed.
            np.lib.format.write_array(output, np.asarray(value).T)


def read_matlab_73(
    path: str, limit: int, check_size: Callable[[str, int], None]
) -> Iterator[tuple[str, np.ndarray]]:
    """Each numeric array by name. `check_size` must refuse one of more than `limit` values."""
    command = [sys.executable, "-P", "-W", "ignore", __file__, path, str(limit)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment
    ) as reader:
        assert reader.stdout is not None
        stream: Any = SimpleNamespace(read=reader.stdout.read)
        try:
            while line := reader.stdout.readline():
                name, size = json.loads(line)
                if size is None:
                    raise ValueError(name)
                check_size(name, size)
                yield name, np.lib.format.read_array(stream, allow_pickle=False)
            if reader.wait():
                raise ValueError("it is damaged, and the HDF5 library failed on it")
        finally:
            reader.kill()


if __name__ == "__main__":
    try:
        _send(sys.argv[1], int(sys.argv[2]))
    except Exception as error:
        _announce(str(error), None)
