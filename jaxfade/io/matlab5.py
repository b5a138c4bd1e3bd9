"""The numeric arrays of a MATLAB v5 to v7 file.

`scipy.io.loadmat` will not do, even behind a guard. In SciPy 1.17, 10 of 300 random changes to one
byte of a small file crashed the interpreter, and 2 more hung it or exhausted memory. Nor can
`whosmat` give the size of a struct's field, so no limit could hold. A guard would have to walk the
same tags as this reader does.
"""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from typing import BinaryIO

import numpy as np

_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_MATRIX, _COMPRESSED = 14, 15
_STRUCT = 2
_CLASSES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 6))
_COMPLEX, _LOGICAL = 0x800, 0x200
_PIECE = 2**20
_DEEPEST = 32


class _Stream:
    """The bytes of one variable, unpacked as they are asked for."""

    def __init__(self, file: BinaryIO, size: int, compressed: bool, order: str) -> None:
        self.file, self.left, self.order, self.position = file, size, order, 0
        self.inflater = zlib.decompressobj() if compressed else None

    def _stored(self, most: int) -> bytes:
        data = self.file.read(min(most, self.left))
        self.left -= len(data)
        return data

    def _piece(self, most: int) -> bytes:
        if self.inflater is None:
            return self._stored(most)
        while True:
            packed = self.inflater.unconsumed_tail or self._stored(_PIECE // 16)
            data = self.inflater.decompress(packed, most)
            if data or not packed or self.inflater.eof:
                return data

    def _pieces(self, size: int) -> Iterator[bytes]:
        end = self.position + size
        while self.position < end:
            data = self._piece(min(end - self.position, _PIECE))
            if not data:
                raise ValueError("it ends in the middle of a variable")
            self.position += len(data)
            yield data

    def read(self, size: int) -> bytes:
        return b"".join(self._pieces(size))

    def skip_to(self, position: int) -> None:
        for _ in self._pieces(position - self.position):
            pass

    def finish(self) -> None:
        """Reach the checksum of a compressed variable, which zlib then verifies."""
        if self.inflater is not None and (self._piece(1) or not self.inflater.eof):
            raise ValueError("a compressed variable does not end where it should")

    def tag(self) -> tuple[int, int]:
        return struct.unpack(self.order + "II", self.read(8))

    def element(self, most: int = _PIECE) -> tuple[int, bytes]:
        """The type and the bytes of the next element."""
        self.skip_to(self.position + -self.position % 8)
        kind, size = self.tag()
        if kind >> 16:
            return kind & 0xFFFF, struct.pack(self.order + "I", size)[: kind >> 16]
        if size > most:
            raise ValueError("it is damaged: an element is longer than its array's shape allows")
        return kind, self.read(size)

    def numbers(self, count: int | None = None) -> np.ndarray:
        """The next element's numbers, which must be `count` if that is known."""
        kind, data = self.element(_PIECE if count is None else 8 * count)
        if kind not in _TYPES:
            raise ValueError(f"it is damaged: an array has the unknown type {kind}")
        found, spare = divmod(len(data), np.dtype(_TYPES[kind]).itemsize)
        if spare or count not in (None, found):
            raise ValueError("it is damaged: an array's values do not fill its shape")
        return np.frombuffer(data, self.order + _TYPES[kind])


def _arrays(
    stream: _Stream, path: tuple[str, ...], check_size: Callable[[str, int], None]
) -> Iterator[tuple[str, np.ndarray]]:
    """The numeric array that comes next, or those in the fields of a scalar struct."""
    flags = int(stream.numbers(2)[0])
    kind = flags & 0xFF
    if flags & _LOGICAL or (kind != _STRUCT and kind not in _CLASSES):
        return
    shape, own_name = stream.numbers().tolist(), stream.element()[1].decode("latin-1")
    path, count = path or (own_name,), math.prod(shape)
    if not path[0]:
        # MATLAB keeps the workspace of its objects in a variable without a name.
        return
    if kind in _CLASSES:
        check_size(".".join(path), count)
        values = stream.numbers(count).astype(_CLASSES[kind])
        if flags & _COMPLEX:
            values = values.astype(np.complex64 if values.dtype == np.float32 else complex)
            values.imag = stream.numbers(count)
        yield ".".join(path), values.reshape(shape, order="F")
    elif count == 1 and len(path) < _DEEPEST:
        width, names = int(stream.numbers(1)[0]), stream.element()[1]
        for start in range(0, len(names), max(width, 1)):
            stream.skip_to(stream.position + -stream.position % 8)
            field = names[start : start + width].partition(b"\0")[0].decode("latin-1")
            end = stream.tag()[1] + stream.position
            if end > stream.position:
                yield from _arrays(stream, (*path, field), check_size)
                stream.skip_to(end)


def read_matlab_5(
    file: BinaryIO, check_size: Callable[[str, int], None]
) -> Iterator[tuple[str, np.ndarray]]:
    """Each numeric array by name, with a struct's fields as name.field.

    `check_size` is given each name and its number of values before any memory is taken for them.
    """
    order = "<" if file.read(128)[126:] == b"IM" else ">"
    while head := file.read(8):
        kind, size = struct.unpack(order + "II", head.ljust(8, b"\0"))
        if kind not in (_MATRIX, _COMPRESSED) or not size:
            raise ValueError(f"no variable starts at byte {file.tell() - len(head):,}")
        stream, after = _Stream(file, size, kind == _COMPRESSED, order), file.tell() + size
        end = stream.tag()[1] + 8 if kind == _COMPRESSED else size
        arrays = list(_arrays(stream, (), check_size))
        if arrays:
            stream.skip_to(end)
            stream.finish()
        yield from arrays
        file.seek(after)
