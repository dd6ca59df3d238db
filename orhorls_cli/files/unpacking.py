"""This module reads bz2 and xz data to their very end, or raises an exception.

The standard library's readers stop silently at trailing bytes that do not start a valid stream, so a file with damage
between two streams would lose its later rows unnoticed.
"""

import bz2
import io
import lzma
from collections.abc import Callable
from typing import Any

_READ_BYTES = 1 << 16
"""The number of compressed bytes that are read at a time."""


class MultiStreamDecompressor(io.RawIOBase):
    """Unpacks one or more bz2 or xz streams that follow each other, with any padding of zero bytes between them."""

    def __init__(self, read: Callable[[int], bytes], kind: str) -> None:
        """`read(size)` returns up to `size` compressed bytes, and b"" at the end. `kind` is "xz" or "bz2"."""
        self._read = read
        self._decompressor_class = lzma.LZMADecompressor if kind == "xz" else bz2.BZ2Decompressor
        self._decompressor: Any = self._decompressor_class()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        """Put the next unpacked bytes at the start of `buffer`, and return their number, which is 0 at the end.

        Raises `EOFError` if the data end in the middle of a stream.
        """
        while True:
            if self._decompressor.eof:
                compressed = self._start_of_next_stream()
                if not compressed:
                    return 0
                self._decompressor = self._decompressor_class()
            elif self._decompressor.needs_input:
                compressed = self._read(_READ_BYTES)
                if not compressed:
                    raise EOFError("the compressed data end before their end marker")
            else:
                compressed = b""
            unpacked = self._decompressor.decompress(compressed, len(buffer))
            if unpacked:
                buffer[: len(unpacked)] = unpacked
                return len(unpacked)

    def _start_of_next_stream(self) -> bytes:
        """Return the first bytes after a finished stream and its padding of zeros, or b"" at the end of the file."""
        compressed = self._decompressor.unused_data.lstrip(b"\0")
        while not compressed:
            padded = self._read(_READ_BYTES)
            if not padded:
                return b""
            compressed = padded.lstrip(b"\0")
        return compressed
