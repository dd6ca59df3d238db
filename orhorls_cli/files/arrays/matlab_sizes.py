"""This module counts the numbers in a MATLAB v5 struct or cell array from its headers, without holding its data.

SciPy loads such a variable whole, so its size must be checked first.

A MAT-file of level 5 is a 128-byte header and then *data elements*. Each element has an 8-byte *tag*, which gives its
type and its size in bytes, and then its data. The data of a matrix element are more elements: the array flags, the
dimensions, the name, and then the numbers or the nested matrices. A compressed element is a matrix element in zlib.
"""

import contextlib
import math
import struct
import zlib
from collections.abc import Iterator
from typing import IO

_HEADER_BYTES = 128
"""A MAT-file starts with a header of this many bytes. The last two are "IM" if the file is little-endian."""
_TAG_BYTES = 8
"""The tag of a MAT-file's data element has this many bytes. The element's data are padded to a multiple of this too."""
_MATRIX_TYPE = 14
"""This type in the tag of a MAT-file's data element (miMATRIX) marks a MATLAB array."""
_COMPRESSED_TYPE = 15
"""This type in the tag of a MAT-file's data element (miCOMPRESSED) marks an array that is compressed with zlib."""
_CONTAINER_CLASSES = (1, 2, 3)
"""These class numbers in a MATLAB array's flags mark a cell array, a struct and an object, which hold other arrays."""
_NUMBERS_PER_ENTRY = 16
"""When a MATLAB variable's size is checked, a cell array, struct or object counts as `entries * this` numbers.

That allows for the memory that each entry's Python objects take. The arrays within the entries are counted as well.
"""
_READ_BYTES = 1 << 20
"""At most this many bytes are read or decompressed at once, so that counting needs little memory."""


class _ElementStream:
    """Reads the data of one top-level element of a MAT-file, and decompresses them piece by piece if necessary."""

    def __init__(self, file: IO[bytes], size: int, is_compressed: bool) -> None:
        """Start at the current position of `file`, where the element's `size` bytes of stored data begin."""
        self._file = file
        self._bytes_left = size
        self._decompressor = zlib.decompressobj() if is_compressed else None

    def read(self, count: int) -> bytes:
        """Return the next `count` bytes of the decompressed data, or fewer if the element ends first."""
        if self._decompressor is None:
            return self._read_stored(count)
        data = b""
        while len(data) < count and not self._decompressor.eof:
            compressed = self._decompressor.unconsumed_tail
            if not compressed:
                compressed = self._read_stored(_READ_BYTES)
            new_data = self._decompressor.decompress(compressed, count - len(data))
            if not new_data and not compressed:
                break
            data += new_data
        return data

    def _read_stored(self, count: int) -> bytes:
        """Return up to `count` bytes as the file stores them, without reading past the end of the element."""
        data = self._file.read(min(count, self._bytes_left))
        self._bytes_left -= len(data)
        return data


def _read_subelement(stream: _ElementStream, byte_order: str, keep_data: bool) -> tuple[int, bytes]:
    """Read the next data element within a matrix, and return its type and at most the first MiB of its data.

    For a nested matrix only the tag is read, so that the following calls read its contents. An empty matrix has no
    contents, and gets the type 0. If `keep_data` is False, long data are skipped. `byte_order` is "<" or ">". At the
    end of the stream, `struct.error` is raised.
    """
    tag = stream.read(_TAG_BYTES)
    element_type, size = struct.unpack(f"{byte_order}II", tag)
    # In the small format, the upper half of the first word is the size, and the data fill the tag's last four bytes.
    small_size = element_type >> 16
    if small_size:
        return element_type & 0xFFFF, tag[4 : 4 + small_size]
    if element_type == _MATRIX_TYPE:
        return (_MATRIX_TYPE if size else 0), b""

    padded_size = size + (-size) % _TAG_BYTES
    data = b""
    for offset in range(0, padded_size, _READ_BYTES):
        piece = stream.read(min(_READ_BYTES, padded_size - offset))
        if keep_data and offset == 0:
            data = piece[:size]
    return element_type, data


def _array_sizes(stream: _ElementStream, byte_order: str) -> Iterator[tuple[bytes, int]]:
    """Yield (name, size in numbers) for the matrix in `stream`, and then for every array nested within it.

    `stream` must be positioned just after the matrix's tag. `byte_order` is "<" or ">".
    """
    with contextlib.suppress(struct.error):  # The end of the stream raises this error.
        while True:
            _, flags = _read_subelement(stream, byte_order, keep_data=True)
            _, dimensions = _read_subelement(stream, byte_order, keep_data=True)
            _, name = _read_subelement(stream, byte_order, keep_data=True)
            (flags_word,) = struct.unpack(f"{byte_order}I", flags[:4])
            array_class = flags_word & 0xFF
            n_axes = len(dimensions) // 4
            shape = struct.unpack(f"{byte_order}{n_axes}i", dimensions[: 4 * n_axes])
            size = math.prod(shape)
            if array_class in _CONTAINER_CLASSES:
                size *= _NUMBERS_PER_ENTRY
            yield name, size

            element_type = None
            while element_type != _MATRIX_TYPE:
                element_type, _ = _read_subelement(stream, byte_order, keep_data=False)


def numbers_within(file: IO[bytes], name: str, limit: int) -> int:
    """Return how many numbers the variable `name` of an open MAT-file holds, including those in its nested arrays.

    Counting stops as soon as the total exceeds `limit`. The result is 0 if the file has no such variable.
    """
    file.seek(_HEADER_BYTES - 2)
    byte_order = "<" if file.read(2) == b"IM" else ">"
    element_start = _HEADER_BYTES
    while True:
        tag = file.read(_TAG_BYTES)
        if len(tag) < _TAG_BYTES:
            return 0
        element_type, n_bytes = struct.unpack(f"{byte_order}II", tag)
        is_compressed = element_type == _COMPRESSED_TYPE
        stream = _ElementStream(file, n_bytes, is_compressed)
        if is_compressed:
            stream.read(_TAG_BYTES)  # The decompressed data start with the matrix's own tag, which is not needed.

        sizes = _array_sizes(stream, byte_order)
        variable_name, total = next(sizes, (b"", 0))
        if variable_name.decode("latin-1") == name:
            while total <= limit:
                nested = next(sizes, None)
                if nested is None:
                    break
                _, nested_size = nested
                total += nested_size
            return total
        element_start += _TAG_BYTES + n_bytes
        file.seek(element_start)
