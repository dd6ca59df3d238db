"""This module compares the length of a WAV file with the length that its header declares.

libsndfile reads whatever is there and reports no difference, so a truncated file would otherwise pass unnoticed.
"""

import io
import os
import struct
from dataclasses import dataclass
from typing import IO, Any

from ...errors import InputError
from ...findings import Finding
from ..log import Remarks

_FILE_HEADER_BYTES = 12
"""A WAV file starts with this many bytes: the label RIFF, RIFX or RF64, a size, and the label WAVE."""
_CHUNK_HEADER_BYTES = 8
"""Each chunk of a WAV file starts with this many bytes, for a label and a size. The size does not count them."""
_SIZE_FIELD_BYTES = 4
"""The size of a chunk is stored in this many bytes, just before the chunk's content."""
_MAX_CHUNK_BYTES = 0xFFFFFFFF
"""The largest size that the 32-bit size field of a chunk can hold, which is just under 4 GiB."""
_MAX_CHUNKS = 10_000
"""The search for the chunk of samples gives up after this many chunks, so that a damaged file cannot stall it."""
_METADATA_SIGNATURES = (b"ID3", b"TAG", b"APE", b"id3", b"LIS")
"""The first three bytes of the metadata, such as ID3 tags, that some programs append to a finished WAV file."""
_MAX_PADDING_BYTES = 512
"""Up to this many bytes may follow the declared end of a WAV file without a warning."""


@dataclass(frozen=True)
class _DataChunk:
    """The position and the declared size of the chunk that holds a WAV file's samples."""

    start: int
    """The offset of the first sample, in bytes from the start of the file."""
    size: int
    """The number of bytes of samples that the header declares."""
    declared_end: int
    """The length of the whole file that the header declares, in bytes."""


def _find_data_chunk(file: IO[bytes], name: str) -> _DataChunk:
    """Walk through the chunks of a WAV file, and return where its samples are. `name` is the file's name for errors."""
    file.seek(0)
    file_header = file.read(_FILE_HEADER_BYTES)
    byte_order = ">" if file_header.startswith(b"RIFX") else "<"
    (riff_size,) = struct.unpack(f"{byte_order}I", file_header[4:8])
    rf64_data_size = None
    for _ in range(_MAX_CHUNKS):
        header = file.read(_CHUNK_HEADER_BYTES)
        if len(header) < _CHUNK_HEADER_BYTES:
            break
        label, size = struct.unpack(f"{byte_order}4sI", header)
        start = file.tell()
        if label == b"data":
            data_size = size if rf64_data_size is None else rf64_data_size
            return _DataChunk(start, data_size, riff_size + _CHUNK_HEADER_BYTES)
        if label == b"ds64":
            # An RF64 file keeps the true sizes of the file and of the samples in this chunk, in 64 bits each.
            riff_size, rf64_data_size = struct.unpack("<QQ", file.read(16))
        # A chunk of odd size is followed by one byte of padding.
        file.seek(start + size + size % 2)
    raise InputError(f"{name} is cut short or damaged: it ends before its first sample.")


def _is_placeholder(size: int) -> bool:
    """Return whether a declared `size`, in bytes, only stands for an unknown length.

    A recorder that cannot go back to its header writes a size near 2 GiB or 4 GiB there, or the largest of 64 bits.
    """
    is_near_2_gib = 0x7FFF0000 <= size <= 0x80000000
    is_near_4_gib = 0xFFFF0000 <= size <= _MAX_CHUNK_BYTES
    return is_near_2_gib or is_near_4_gib or size >= 2**63 - 1


class _OpenEndedWav(io.RawIOBase):
    """A view of a WAV file whose data chunk declares the largest possible size, so that it is read to the end."""

    def __init__(self, file: IO[bytes], data: _DataChunk) -> None:
        self._file = file
        self._size_field = range(data.start - _SIZE_FIELD_BYTES, data.start)
        file.seek(0)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        """Read the next bytes into `buffer`, with 0xFF throughout the samples' size field. Return their number."""
        position = self._file.tell()
        content = bytearray(self._file.read(len(buffer)))
        for offset in self._size_field:
            if position <= offset < position + len(content):
                content[offset - position] = 0xFF
        buffer[: len(content)] = bytes(content)
        return len(content)


def check_length(file: IO[bytes], name: str, remarks: Remarks) -> io.RawIOBase | None:
    """Refuse a WAV file that is shorter than its header says, and warn in `remarks` of one that is longer.

    If the header gives no length and libsndfile would stop too early, returns a patched view to read in place of
    `file`. Otherwise returns None. `name` is the file's name for messages.
    """
    data = _find_data_chunk(file, name)
    length = file.seek(0, os.SEEK_END)
    n_present = length - data.start
    is_finished = data.declared_end == length and data.size <= n_present
    if is_finished:
        return None
    if data.size == 0 or _is_placeholder(data.size):
        if n_present <= data.size:
            return None
        if n_present > _MAX_CHUNK_BYTES:
            raise InputError(f"{name} is over 4 GiB, and its header gives no length. Convert it to RF64 or FLAC.")
        return _OpenEndedWav(file, data)
    if n_present < data.size:
        raise InputError(
            f"{name} is cut short: its header promises {data.size:,} bytes of sound, and it has {n_present:,}. "
            "Copy it again, or save what is left of it with a sound editor."
        )
    end = max(data.declared_end, data.start + data.size)
    file.seek(end)
    if length - end > _MAX_PADDING_BYTES and file.read(3) not in _METADATA_SIGNATURES:
        message = (
            f"{name} goes on for {length - end:,} bytes past the end that its header gives, and those are not read. "
            "If its recorder was cut off, repair the header."
        )
        remarks.warn(Finding("sound_past_its_end", message))
    return None
