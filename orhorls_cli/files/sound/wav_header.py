"""What a WAV file's header says of its length. libsndfile reads whatever is there, and reports no difference."""

import io
import os
import struct
from dataclasses import dataclass
from typing import IO, Any

from ...errors import InputError
from ...findings import Finding
from ..log import Remarks

_LARGEST_SIZE = 0xFFFFFFFF
_MOST_CHUNKS = 10_000
_TAGS = (b"ID3", b"TAG", b"APE", b"id3", b"LIS")
"""How the notes begin that some programs append to a finished file."""
_PADDING = 512
"""Bytes that may follow a finished file without comment."""


@dataclass(frozen=True)
class _DataChunk:
    start: int
    """Of the samples, in bytes from the start of the file."""
    size: int
    """In bytes, as the header declares it."""
    declared_end: int
    """Of the whole file, as the header declares it."""


def _find_data(file: IO[bytes], name: str) -> _DataChunk:
    file.seek(0)
    head = file.read(12)
    order = ">" if head.startswith(b"RIFX") else "<"
    (riff_size,) = struct.unpack(f"{order}I", head[4:8])
    long_size = None
    for _ in range(_MOST_CHUNKS):
        header = file.read(8)
        if len(header) < 8:
            break
        label, size = struct.unpack(f"{order}4sI", header)
        start = file.tell()
        if label == b"data":
            return _DataChunk(start, size if long_size is None else long_size, riff_size + 8)
        if label == b"ds64":  # RF64 keeps its sizes here, in 64 bits
            riff_size, long_size = struct.unpack("<QQ", file.read(16))
        file.seek(start + size + size % 2)
    raise InputError(f"{name} is cut short or damaged: it ends before its first sample.")


def _is_placeholder(size: int) -> bool:
    """A recorder that cannot go back to its header writes a size near 2 or 4 GiB there, or the largest of 64 bits."""
    near_limit = 0x7FFF0000 <= size <= 0x80000000 or 0xFFFF0000 <= size <= _LARGEST_SIZE
    return near_limit or size >= 2**63 - 1


class _OpenEnded(io.RawIOBase):
    """A view of a WAV file in which the header says that the samples go on to the end."""

    def __init__(self, file: IO[bytes], data: _DataChunk) -> None:
        self._file = file
        self._size_field = range(data.start - 4, data.start)
        file.seek(0)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        position = self._file.tell()
        content = bytearray(self._file.read(len(buffer)))
        for at in self._size_field:
            if position <= at < position + len(content):
                content[at - position] = 0xFF
        buffer[: len(content)] = bytes(content)
        return len(content)


def check_length(file: IO[bytes], name: str, remarks: Remarks) -> io.RawIOBase | None:
    """Refuse a WAV file that is shorter than its header says.

    Returns a view to read in its place, where the header gives no length and libsndfile would stop too early.
    """
    data = _find_data(file, name)
    length = file.seek(0, os.SEEK_END)
    present = length - data.start
    is_finished = data.declared_end == length and data.size <= present
    if is_finished:
        return None
    if data.size == 0 or _is_placeholder(data.size):
        if present <= data.size:
            return None
        if present > _LARGEST_SIZE:
            raise InputError(f"{name} is over 4 GiB, and its header gives no length. Convert it to RF64 or FLAC.")
        return _OpenEnded(file, data)
    if present < data.size:
        raise InputError(
            f"{name} is cut short: its header promises {data.size:,} bytes of sound, and it has {present:,}. "
            "Copy it again, or save what is left of it with a sound editor."
        )
    end = max(data.declared_end, data.start + data.size)
    file.seek(end)
    if length - end > _PADDING and file.read(3) not in _TAGS:
        message = (
            f"{name} goes on for {length - end:,} bytes past the end that its header gives, and those are not read. "
            "If its recorder was cut off, repair the header."
        )
        remarks.warn(Finding("sound_past_its_end", message))
    return None
