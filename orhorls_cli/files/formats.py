"""This module tells a file's format by its first bytes, never by its suffix, and unpacks a compressed file.

Any format may be compressed with gzip, bz2, xz or zstd, or be the one file in a zip. Compressed text is streamed.
Every other format needs random access, so it is first unpacked into a temporary file, and it cannot be piped in.
"""

import contextlib
import io
import os
import re
import stat
import struct
import sys
import tempfile
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from .. import limits
from ..errors import InputError, listing

_HEAD_BYTES = 1 << 16
"""The format is told from at most this many bytes at the start of a file."""
_MIN_HEAD_BYTES = 4
"""A pipe is waited for until it has given this many bytes, which tell a compressed stream from text."""
_COPY_BYTES = 1 << 20
"""A compressed file is unpacked into a temporary file this many bytes at a time."""
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
"""The bytes with which HDF5 data start."""
_MIN_USER_BLOCK_POWER = 9
"""The smallest user block (a free-form prefix that HDF5 allows before its data) has 2 to this power, or 512, bytes."""
_MATLAB_4_HEADER_BYTES = 20
"""A variable in a MATLAB v4 file starts with five 32-bit integers, which take this many bytes."""
_KIND_BY_SIGNATURE = {
    b"\x93NUMPY": "npy",
    b"CDF[\x01\x02]": "netcdf3",
    b"PAR1[\x00-\x1f]": "parquet",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"(RIFF|RIFX|RF64)....WAVE": "wav",
    b"fLaC[\x00\x80]": "flac",
    b"PK\x03\x04": "zip",
    b"\x1f\x8b": "gzip",
    b"BZh[1-9](1AY&SY|\x17rE8P|$)": "bz2",
    b"\xfd7zX": "xz",
    b"\\(\xb5/\xfd": "zstd",
}
"""Maps a regular expression for a file's first bytes to the name of a format that can be read."""
_EXPORT_ADVICE = "Export it as CSV, Parquet or HDF5"
_REFUSAL_BY_SIGNATURE = {
    b"\x80[\x04\x05]\x95": "a pickle, which is never loaded. Save the arrays with numpy.savez",
    b"CDF\x05": "netCDF's 64-bit data format (CDF-5). Convert it: nccopy -k nc4 FILE NEW.nc",
    b"\x0e\x03\x13\x01": "HDF4. Convert it: h4toh5 FILE NEW.h5",
    b"ARROW1\0|FEA1\0": f"an Arrow or Feather file. {_EXPORT_ADVICE}",
    b"SQLite format 3\0": f"an SQLite database. {_EXPORT_ADVICE}",
    b"TDSm.\0": f"a LabVIEW TDMS file. {_EXPORT_ADVICE}",
    b"MDF {5}": f"an MDF measurement file. {_EXPORT_ADVICE}",
    b"RD[XAB][23]\n|X\n\0\0\0": f"an R data file. {_EXPORT_ADVICE}",
    b"%PDF-": f"a PDF document. {_EXPORT_ADVICE}",
    b"OggS\0|ID3[\x02-\x04]\0|FORM....AIF[FC]": "a kind of sound file that is not read. Convert it to WAV or FLAC",
    b".{257}ustar[ \0]": "a tar archive. Unpack it, and give the data file",
    b"7z\xbc\xaf|Rar!\x1a": "an archive that cannot be read here. Unpack it, and give the data file",
}
"""Maps a regular expression for the first bytes of an unreadable format to the end of the error "FILE is ..."."""
SOUND_KINDS = ("wav", "flac")
"""The values of `Opened.kind` that stand for sound files."""
_STREAMED_COMPRESSIONS = ("gzip", "bz2", "xz", "zstd")
"""These kinds of compressed file can be unpacked from front to back, and so from a pipe. A zip archive cannot."""
_MAX_COMPRESSION_LAYERS = 2
"""A file is refused if it has more layers of compression than this. A gzip file in a zip archive has two."""
_ZIP_CLUTTER = re.compile(r"/$|^__MACOSX/|(^|/)\.DS_Store$")
"""Matches the members of a zip archive that are not data: folders, and the files that macOS adds."""
_MAX_LISTED_MEMBERS = 5
"""The error about a zip archive of several files names at most this many of them."""


@dataclass
class Opened:
    """An open file or pipe whose first bytes have been read to tell its format."""

    name: str
    """The name by which messages call the file."""
    kind: str
    """The name of the format, such as "text", "hdf5", "parquet" or "gzip"."""
    stream: IO[bytes]
    """The open stream. For text, the next read continues after `head`."""
    head: bytes
    """The first bytes of the content, which have already been read from `stream`."""
    path: Path | None
    """The path of a file that holds exactly this content. None for a pipe, or for content that is being unpacked."""
    progress: Callable[[], float] | None
    """Returns the share of the file that has been read, from 0 to 1. None for a pipe."""

    def read(self, size: int) -> bytes:
        """Return up to `size` more bytes, or b"" at the end. A pipe gives what it has, without waiting for more."""
        if self.progress:
            return self.stream.read(size)
        return self.stream.read1(size)  # type: ignore[attr-defined]


class _StreamFromStart(io.RawIOBase):
    """A stream of an opened file from its first byte: the `head` that was already read, and then the rest."""

    def __init__(self, opened: Opened) -> None:
        self._head = opened.head
        self._read = opened.read

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        """Put the next bytes at the start of `buffer`, and return their number, which is 0 at the end."""
        size = len(buffer)
        content = self._head[:size] or self._read(size)
        self._head = self._head[size:]
        buffer[: len(content)] = content
        return len(content)


def _is_matlab_4(head: bytes) -> bool:
    """Return whether a file's first bytes look like MATLAB v4, in either byte order.

    That format has no signature. It starts with a type code, the numbers of rows and columns, a flag for complex
    numbers, the length of the variable's name, and that name with a zero byte at its end.
    """
    header = head[:_MATLAB_4_HEADER_BYTES]
    rest = head[_MATLAB_4_HEADER_BYTES:]
    if len(rest) < len(b"x\0"):
        return False
    for byte_order in "<>":
        type_code, n_rows, n_columns, is_complex, name_length = struct.unpack(f"{byte_order}5i", header)
        has_known_type = re.fullmatch("[01]0[0-5][0-2]", f"{type_code:04}") is not None
        has_valid_shape = min(n_rows, n_columns) >= 0 and is_complex in (0, 1)
        if has_known_type and has_valid_shape and re.fullmatch(rb"\w+\0", rest[: max(name_length, 0)]):
            return True
    return False


def _has_hdf5_after_user_block(path: Path) -> bool:
    """Return whether HDF5 data start in the file after a user block, whose size is 512 bytes times a power of two."""
    with path.open("rb") as file:
        for power in range(_MIN_USER_BLOCK_POWER, path.stat().st_size.bit_length()):
            file.seek(1 << power)
            if file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE:
                return True
    return False


def _detect_kind(head: bytes, path: Path | None, name: str) -> str:
    """Return the name of the format of a file that starts with the bytes `head`. An unknown format is "text".

    A format that is known but cannot be read raises an `InputError` about `name`, which says what to do instead.
    """
    if head.startswith((_HDF5_SIGNATURE, b"MATLAB 7.3")):
        return "hdf5"
    if path is not None and _has_hdf5_after_user_block(path):
        return "hdf5"
    # The 128-byte header of MATLAB v5 to v7 ends in two letters that show the byte order.
    is_matlab_5 = head.startswith(b"MATLAB ") and head[126:128] in (b"IM", b"MI")
    if is_matlab_5 or _is_matlab_4(head):
        return "matlab"
    for signature, refusal in _REFUSAL_BY_SIGNATURE.items():
        if re.match(signature, head, re.DOTALL):
            raise InputError(f"{name} is {refusal}.")
    for signature, kind in _KIND_BY_SIGNATURE.items():
        if re.match(signature, head, re.DOTALL):
            return kind
    return "text"


def _examine(name: str, stream: IO[bytes], path: Path | None, progress: Callable[[], float] | None) -> Opened:
    """Read the first bytes of `stream`, and return an `Opened` that holds them and the format that they show."""
    opened = Opened(name, "", stream, b"", path, progress)
    opened.head = opened.read(_HEAD_BYTES)
    if 0 < len(opened.head) < _MIN_HEAD_BYTES:
        opened.head += stream.read(_MIN_HEAD_BYTES - len(opened.head))
    opened.kind = _detect_kind(opened.head, path, name)
    return opened


def _as_temporary_file(opened: Opened, stack: contextlib.ExitStack) -> Opened:
    """Copy the content of `opened` into a temporary file, for a format that cannot be streamed, and return the copy.

    The copy is deleted when `stack` closes. Content of more than `limits.UNPACKED` bytes raises an `InputError`.
    """
    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="orhorls-"))
    path = Path(folder, "unpacked")
    file = stack.enter_context(path.open("w+b"))
    content = opened.head
    while content:
        file.write(content)
        limits.require(f"{opened.name}: bytes when unpacked", file.tell(), limits.UNPACKED)
        content = opened.stream.read(_COPY_BYTES)
    file.flush()
    return Opened(opened.name, opened.kind, file, opened.head, path, lambda: 1.0)


def _unzip(opened: Opened, stack: contextlib.ExitStack) -> IO[bytes] | None:
    """Return a stream of the one file in a zip archive. An archive of several files raises an `InputError`.

    Workbooks and NumPy's `.npz` files are zip archives too. For those, set `opened.kind` and return None.
    """
    archive = stack.enter_context(zipfile.ZipFile(opened.stream))
    members = [name for name in archive.namelist() if not _ZIP_CLUTTER.search(name)]
    if any(member.startswith("xl/") or member == "content.xml" for member in members):
        opened.kind = "workbook"
        return None
    if any(member.endswith(".npy") for member in members):
        opened.kind = "npz"
        return None
    if len(members) != 1:
        names = listing(members, _MAX_LISTED_MEMBERS)
        raise InputError(f"{opened.name} is a zip of {len(members)} files ({names}). Unpack it, and give one.")
    try:
        return archive.open(members[0])
    except (RuntimeError, NotImplementedError) as error:
        message = f"{opened.name} is encrypted, or packed in a rare way. Unpack it, and give the file."
        raise InputError(message) from error


def _decompressed(opened: Opened) -> Any:
    """Return a binary stream of the unpacked content of a gzip, bz2, xz or zstd file."""
    compressed = _StreamFromStart(opened)
    # Each decompressor is imported only when a file needs it, to keep the start-up quick.
    if opened.kind == "zstd":
        import pyarrow

        return io.BufferedReader(pyarrow.CompressedInputStream(compressed, "zstd"))
    if opened.kind == "gzip":
        import gzip

        return gzip.open(compressed)
    from .unpacking import MultiStreamDecompressor

    return io.BufferedReader(MultiStreamDecompressor(compressed.read, opened.kind))


def display_name(path: Path) -> str:
    """Return the name by which messages call the input file `path`, which is "standard input" for `-`."""
    return "standard input" if str(path) == "-" else str(path)


def open_file(path: Path, stack: contextlib.ExitStack) -> Opened:
    """Open `path`, or standard input for `-`, and return the content that is inside any compression.

    `stack` closes whatever is opened. Content that is not text always has a `path`, if need be of a temporary file.
    """
    is_stdin = str(path) == "-"
    name = display_name(path)
    try:
        stream: IO[bytes] = sys.stdin.buffer if is_stdin else stack.enter_context(path.open("rb"))
    except OSError as error:
        cause = "no such file" if isinstance(error, FileNotFoundError) else str(error.strerror).lower()
        raise InputError(f"{name}: {cause}.") from error
    status = os.fstat(stream.fileno())
    is_regular_file = stat.S_ISREG(status.st_mode)
    is_named_file = is_regular_file and not is_stdin

    def share_read() -> float:
        return stream.tell() / max(status.st_size, 1)

    progress = share_read if is_regular_file else None
    opened = _examine(name, stream, path if is_named_file else None, progress)
    for layer in range(_MAX_COMPRESSION_LAYERS + 1):
        needs_random_access = opened.kind not in ("text", *_STREAMED_COMPRESSIONS)
        if needs_random_access and opened.path is None:
            if not is_named_file:
                raise InputError(f"{name} is not text, and only text can be piped in. Give the file's name instead.")
            opened = _as_temporary_file(opened, stack)
        if opened.kind == "zip":
            unpacked = _unzip(opened, stack)
        elif opened.kind in _STREAMED_COMPRESSIONS:
            unpacked = _decompressed(opened)
        else:
            unpacked = None
        if unpacked is None:
            return opened
        if layer < _MAX_COMPRESSION_LAYERS:
            opened = _examine(name, stack.enter_context(unpacked), None, progress)
    raise InputError(f"{name} is compressed over and over. Unpack it, and give the data file.")
