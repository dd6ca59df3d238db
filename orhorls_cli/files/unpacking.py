"""Reading bz2 and xz to their very end. The standard library stops in silence at what it takes for no stream."""

import bz2
import io
import lzma
from collections.abc import Callable
from typing import Any

_READ = 1 << 16


class Streams(io.RawIOBase):
    """One or more compressed streams, end to end, with any padding of zeros between them."""

    def __init__(self, read: Callable[[int], bytes], kind: str) -> None:
        self._read, self._new = read, lzma.LZMADecompressor if kind == "xz" else bz2.BZ2Decompressor
        self._stream: Any = self._new()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while True:
            if self._stream.eof:
                packed = self._stream.unused_data.lstrip(b"\0")
                while not packed:
                    if not (packed := self._read(_READ)):
                        return 0
                    packed = packed.lstrip(b"\0")
                self._stream = self._new()
            elif not self._stream.needs_input:
                packed = b""
            elif not (packed := self._read(_READ)):
                raise EOFError("the compressed data end before their end marker")
            if part := self._stream.decompress(packed, len(buffer)):
                buffer[: len(part)] = part
                return len(part)
