"""Opening a data file of any format, which is told by its content."""

import contextlib
import os
import stat
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from .. import limits
from ..arrays import Array, as_real
from ..errors import InputError, RunError
from .arrays import containers
from .arrays.containers import Container
from .arrays.selection import array_source
from .source import Block, Selection, Source
from .tables.lines import Lines
from .tables.text import TextTable, text_source

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SPREADSHEET = "is a spreadsheet. Save the sheet as CSV, and give that"
_PACKED = "is compressed. Unpack it, or pipe it in: zcat FILE | orhorls run -"
_REFUSALS = {
    b"\xd0\xcf\x11\xe0": _SPREADSHEET,
    b"\x1f\x8b": _PACKED,
    b"BZh9": _PACKED,
    b"\xfd7zXZ": _PACKED,
    b"\x28\xb5\x2f\xfd": _PACKED,
    b"PAR1": "is a Parquet file. Export it as CSV or HDF5",
    b"\x80\x04\x95": "is a pickle, which is never loaded. Save the arrays with numpy.savez",
    b"\x80\x05\x95": "is a pickle, which is never loaded. Save the arrays with numpy.savez",
}


@contextlib.contextmanager
def _reading(name: str) -> Iterator[None]:
    """The libraries report a damaged file with almost any exception."""
    try:
        yield
    except (InputError, RunError, MemoryError):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{name} cannot be read, and may be damaged or cut short: {cause}") from error


def _open_container(path: Path, head: bytes, stack: contextlib.ExitStack) -> Container | None:
    if any(head[offset:].startswith(_HDF5) for offset in (0, 512, 1024, 2048, 4096, 8192)):
        return containers.open_hdf5(path, stack, matlab=head.startswith(b"MATLAB 7.3"))
    if head.startswith(b"MATLAB ") and head[126:128] in (b"IM", b"MI"):
        return containers.open_matlab(path)
    if head.startswith(b"\x93NUMPY"):
        return containers.open_npy(path)
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if any(member.endswith(".npy") for member in members):
            return containers.open_npz(path, stack)
        sheet = any(member.startswith("xl/") or member == "content.xml" for member in members)
        raise InputError(f"{path} {_SPREADSHEET if sheet else 'is a zip archive. Unpack it, and give the data file'}.")
    return None


def _open(path: Path, selection: Selection, stack: contextlib.ExitStack) -> tuple[str, Container | Lines, int | None]:
    """The name for messages, the content, and the size in bytes unless it is a pipe."""
    piped = str(path) == "-"
    name = "standard input" if piped else str(path)
    try:
        stream: IO[bytes] = sys.stdin.buffer if piped else stack.enter_context(path.open("rb"))
    except OSError as error:
        cause = "no such file" if isinstance(error, FileNotFoundError) else str(error.strerror).lower()
        raise InputError(f"{name}: {cause}.") from error
    status = os.fstat(stream.fileno())
    size = status.st_size if stat.S_ISREG(status.st_mode) else None
    head = stream.read1(1 << 16)  # type: ignore[attr-defined]
    if 0 < len(head) < 4:
        head += stream.read(4 - len(head))
    for signature, refusal in _REFUSALS.items():
        if head.startswith(signature):
            raise InputError(f"{name} {refusal}.")
    if piped or size is None:
        if head.startswith((_HDF5, b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT", b"\x93NUMPY", b"PK\x03\x04")):
            raise InputError(f"{name} is not text, and only text can be piped in. Give the file's name instead.")
    elif (container := _open_container(path, head, stack)) is not None:
        return name, container, size
    return name, Lines(stream, head, name, selection.encoding), size


@contextlib.contextmanager
def open_source(path: Path, selection: Selection) -> Iterator[Source]:
    """Open `path`, or standard input for `-`."""
    with contextlib.ExitStack() as stack:
        with _reading(str(path)):
            name, content, size = _open(path, selection, stack)
            unused = ("time_axis",) if isinstance(content, Lines) else ("header", "delimiter", "decimal", "encoding")
            for option in unused:
                if getattr(selection, option) is not None:
                    kind = "text, whose lines are its samples" if isinstance(content, Lines) else "not text"
                    raise InputError(f"--{option.replace('_', '-')} does not apply to {name}, which is {kind}.")
            if isinstance(content, Lines):
                source = text_source(content, name, selection, size)
            else:
                source = array_source(content, name, selection)
        read = source.read

        def guarded() -> Iterator[Block]:
            with _reading(name):
                yield from read()

        source.read = guarded
        yield source


def read_matrix(path: Path) -> Array:
    """The matrix of `--noise-cov`: a text table, or the array `noise_cov` or the only array of a file."""
    with contextlib.ExitStack() as stack, _reading(str(path)):
        name, content, _ = _open(path, Selection(), stack)
        if isinstance(content, Lines):
            table = TextTable(content, name, Selection(), live=False)
            limits.require(f"{name}: columns", table.layout.needed, limits.OUTPUTS)
            table.select(list(range(table.layout.needed)))
            rows: list[Array] = []
            for batch in table.rows():
                rows.append(batch)
                limits.require(f"{name}: rows of a covariance", sum(map(len, rows)), limits.OUTPUTS)
            return np.vstack(rows)
        arrays = content.arrays
        stored = next(iter(arrays.values())) if len(arrays) == 1 else arrays.get("noise_cov")
        if stored is None:
            raise InputError(f"{name} must hold a single array, or one named noise_cov.")
        limits.require(f"{name}: size of the covariance", max(stored.shape, default=1), limits.OUTPUTS)
        return as_real(stored.load()[()], name)
