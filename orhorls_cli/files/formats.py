"""Telling a file's format by its content, and unpacking what is compressed."""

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

_HEAD = 1 << 16
_HDF5 = b"\x89HDF\r\n\x1a\n"
_KINDS = {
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
_EXPORT = "Export it as CSV, Parquet or HDF5"
_REFUSALS = {
    b"\x80[\x04\x05]\x95": "a pickle, which is never loaded. Save the arrays with numpy.savez",
    b"CDF\x05": "netCDF's 64-bit data format (CDF-5). Convert it: nccopy -k nc4 FILE NEW.nc",
    b"\x0e\x03\x13\x01": "HDF4. Convert it: h4toh5 FILE NEW.h5",
    b"ARROW1\0|FEA1\0": f"an Arrow or Feather file. {_EXPORT}",
    b"SQLite format 3\0": f"an SQLite database. {_EXPORT}",
    b"TDSm.\0": f"a LabVIEW TDMS file. {_EXPORT}",
    b"MDF {5}": f"an MDF measurement file. {_EXPORT}",
    b"RD[XAB][23]\n|X\n\0\0\0": f"an R data file. {_EXPORT}",
    b"%PDF-": f"a PDF document. {_EXPORT}",
    b"OggS\0|ID3[\x02-\x04]\0|FORM....AIF[FC]": "a kind of sound file that is not read. Convert it to WAV or FLAC",
    b".{257}ustar[ \0]": "a tar archive. Unpack it, and give the data file",
    b"7z\xbc\xaf|Rar!\x1a": "an archive that cannot be read here. Unpack it, and give the data file",
}
SOUND_KINDS = ("wav", "flac")
_PACKINGS = ("gzip", "bz2", "xz", "zstd", "zip")
_MOST_LAYERS = 2


@dataclass
class Opened:
    name: str
    """For messages."""
    kind: str
    stream: IO[bytes]
    head: bytes
    """The bytes that have already been read from the stream."""
    path: Path | None
    """Where the content is a file of its own."""
    progress: Callable[[], float] | None
    """The share that has been read. None for a pipe."""

    def read(self, size: int) -> bytes:
        """A pipe gives what it has, without waiting for more."""
        return self.stream.read(size) if self.progress else self.stream.read1(size)  # type: ignore[attr-defined]


class _Rejoined(io.RawIOBase):
    """A stream with its head put back."""

    def __init__(self, opened: Opened) -> None:
        self._head, self._read = opened.head, opened.read

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        part, self._head = self._head[: len(buffer)] or self._read(len(buffer)), self._head[len(buffer) :]
        buffer[: len(part)] = part
        return len(part)


def _is_matlab_4(head: bytes) -> bool:
    """It has no signature: just a type code, two sizes, a flag for complex numbers, and a name."""
    for order in "<>" if len(head) > 21 else "":
        code, rows, columns, imaginary, length = struct.unpack(f"{order}5i", head[:20])
        plausible = re.fullmatch("[01]0[0-5][0-2]", f"{code:04}") and min(rows, columns) >= 0 and imaginary in (0, 1)
        if plausible and re.fullmatch(rb"\w+\0", head[20 : 20 + max(length, 0)]):
            return True
    return False


def _has_hdf5(path: Path) -> bool:
    """HDF5 may start after a user block of 512 bytes times any power of two."""
    with path.open("rb") as file:
        for power in range(9, path.stat().st_size.bit_length()):
            file.seek(1 << power)
            if file.read(len(_HDF5)) == _HDF5:
                return True
    return False


def _kind(head: bytes, path: Path | None, name: str) -> str:
    if head.startswith((_HDF5, b"MATLAB 7.3")) or (path is not None and _has_hdf5(path)):
        return "hdf5"
    if (head.startswith(b"MATLAB ") and head[126:128] in (b"IM", b"MI")) or _is_matlab_4(head):
        return "matlab"
    for signature, refusal in _REFUSALS.items():
        if re.match(signature, head, re.DOTALL):
            raise InputError(f"{name} is {refusal}.")
    return next((kind for signature, kind in _KINDS.items() if re.match(signature, head, re.DOTALL)), "text")


def _examine(name: str, stream: IO[bytes], path: Path | None, progress: Callable[[], float] | None) -> Opened:
    opened = Opened(name, "", stream, b"", path, progress)
    opened.head = opened.read(_HEAD)
    if 0 < len(opened.head) < 4:
        opened.head += stream.read(4 - len(opened.head))
    opened.kind = _kind(opened.head, path, name)
    return opened


def _spilled(opened: Opened, stack: contextlib.ExitStack) -> Opened:
    """The same as a temporary file, for formats that cannot be streamed."""
    path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="orhorls-")), "unpacked")
    file = stack.enter_context(path.open("w+b"))
    part = opened.head
    while part:
        file.write(part)
        limits.require(f"{opened.name}: bytes when unpacked", file.tell(), limits.UNPACKED)
        part = opened.stream.read(1 << 20)
    file.flush()
    return Opened(opened.name, opened.kind, file, opened.head, path, lambda: 1.0)


def _unzip(opened: Opened, stack: contextlib.ExitStack) -> IO[bytes] | None:
    """The archive's one file. None for a zip that is a format of its own, which becomes `opened.kind`."""
    archive = stack.enter_context(zipfile.ZipFile(opened.stream))
    members = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|(^|/)\.DS_Store$", name)]
    if any(member.startswith("xl/") or member == "content.xml" for member in members):
        opened.kind = "workbook"
    elif any(member.endswith(".npy") for member in members):
        opened.kind = "npz"
    elif len(members) != 1:
        raise InputError(
            f"{opened.name} is a zip of {len(members)} files ({listing(members, 5)}). Unpack it, and give one."
        )
    else:
        try:
            return archive.open(members[0])
        except (RuntimeError, NotImplementedError) as error:
            raise InputError(
                f"{opened.name} is encrypted, or packed in a rare way. Unpack it, and give the file."
            ) from error
    return None


def _decompressed(opened: Opened) -> Any:
    packed = _Rejoined(opened)
    if opened.kind == "zstd":
        import pyarrow

        return io.BufferedReader(pyarrow.CompressedInputStream(packed, "zstd"))
    if opened.kind == "gzip":
        import gzip

        return gzip.open(packed)
    from .unpacking import Streams

    return io.BufferedReader(Streams(packed.read, opened.kind))


def open_file(path: Path, stack: contextlib.ExitStack) -> Opened:
    """Open `path`, or standard input for `-`, down to what is inside any compression."""
    piped = str(path) == "-"
    name = "standard input" if piped else str(path)
    try:
        stream: IO[bytes] = sys.stdin.buffer if piped else stack.enter_context(path.open("rb"))
    except OSError as error:
        cause = "no such file" if isinstance(error, FileNotFoundError) else str(error.strerror).lower()
        raise InputError(f"{name}: {cause}.") from error
    status = os.fstat(stream.fileno())
    regular = stat.S_ISREG(status.st_mode)
    progress = (lambda: stream.tell() / max(status.st_size, 1)) if regular else None
    opened = _examine(name, stream, path if regular and not piped else None, progress)
    for layer in range(_MOST_LAYERS + 1):
        if opened.path is None and opened.kind not in ("text", *_PACKINGS[:-1]):
            if piped or not regular:
                raise InputError(f"{name} is not text, and only text can be piped in. Give the file's name instead.")
            opened = _spilled(opened, stack)
        if (
            opened.kind not in _PACKINGS
            or (inner := _unzip(opened, stack) if opened.kind == "zip" else _decompressed(opened)) is None
        ):
            return opened
        if layer < _MOST_LAYERS:
            opened = _examine(name, stack.enter_context(inner), None, progress)
    raise InputError(f"{name} is compressed over and over. Unpack it, and give the data file.")
