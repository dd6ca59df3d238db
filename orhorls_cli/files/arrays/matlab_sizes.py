"""How many numbers a MATLAB v5 struct or cell array holds, from its headers alone. SciPy loads it whole."""

import contextlib
import math
import struct
import zlib
from collections.abc import Iterator
from typing import IO

_MATRIX, _COMPRESSED, _HOLDERS = 14, 15, (1, 2, 3)
"""Two types of element; and the classes of cells, structs and objects."""
_PIECE = 1 << 20


class _Element:
    """The bytes of one of a file's top elements, unpacked a piece at a time."""

    def __init__(self, file: IO[bytes], size: int, packed: bool) -> None:
        self._file, self._left, self._unpacker = file, size, zlib.decompressobj() if packed else None

    def read(self, count: int) -> bytes:
        if self._unpacker is None:
            self._left -= len(found := self._file.read(min(count, self._left)))
            return found
        found = b""
        while len(found) < count and not self._unpacker.eof:
            if not (packed := self._unpacker.unconsumed_tail):
                self._left -= len(packed := self._file.read(min(_PIECE, self._left)))
            if not (new := self._unpacker.decompress(packed, count - len(found))) and not packed:
                break
            found += new
        return found


def _sizes(element: _Element, order: str) -> Iterator[tuple[bytes, int]]:
    """The name and the size of every array within a matrix, itself first."""

    def next_part(keep: bool) -> tuple[int, bytes]:
        kind, size = struct.unpack(f"{order}II", tag := element.read(8))
        if kind >> 16:  # a small part shares the tag's eight bytes
            return kind & 0xFFFF, tag[4 : 4 + (kind >> 16)]
        if kind == _MATRIX:  # its parts follow
            return kind * bool(size), b""
        parts = [
            element.read(min(_PIECE, size + -size % 8 - done))[: size * keep]
            for done in range(0, size + -size % 8, _PIECE)
        ]
        return kind, parts[0] if parts else b""

    with contextlib.suppress(struct.error):
        while True:
            flags, shape, name = (next_part(keep=True)[1] for _ in range(3))
            holder = struct.unpack(f"{order}I", flags[:4])[0] & 0xFF in _HOLDERS
            count = math.prod(struct.unpack(f"{order}{len(shape) // 4}i", shape[: len(shape) // 4 * 4]))
            yield name, count * (16 if holder else 1)  # an element costs Python as much as many numbers
            while next_part(keep=False)[0] != _MATRIX:
                pass


def numbers_within(file: IO[bytes], name: str, most: int) -> int:
    """It stops counting beyond `most`."""
    file.seek(126)
    order, start = "<" if file.read(2) == b"IM" else ">", 128
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        element = _Element(file, size, kind == _COMPRESSED)
        element.read(8 * (kind == _COMPRESSED))
        label, total = next(sizes := _sizes(element, order), (b"", 0))
        if label.decode("latin-1") == name:
            while total <= most and (found := next(sizes, None)):
                total += found[1]
            return total
        file.seek(start := start + 8 + size)
    return 0
