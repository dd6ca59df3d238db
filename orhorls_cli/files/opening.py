"""Opening a data file of any format: as a table or as arrays, and then as a source."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .. import limits
from ..arrays import Array
from ..errors import InputError, RunError
from .arrays.stored import Container
from .formats import Opened, open_file
from .read_ahead import read_ahead
from .source import Block, Selection, Source
from .tables.table import Table, table_source
from .tables.text import TextTable, open_text

_TEXT_FLAGS = ("header", "delimiter", "decimal", "encoding", "bad_lines")
_FLAGS = {
    "text": ("text, whose lines are its samples", _TEXT_FLAGS),
    "workbook": ("a workbook", ("header", "decimal", "bad_lines", "sheet")),
    "parquet": ("Parquet", ("decimal",)),
}
"""What to call each kind of table, and which of the flags that depend on the format apply to it."""


@contextlib.contextmanager
def reading(name: str) -> Iterator[None]:
    """The libraries report a damaged file with almost any exception."""
    try:
        yield
    except (InputError, RunError, MemoryError, BrokenPipeError):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{name} cannot be read, and may be damaged or cut short: {cause}") from error


def _check_flags(opened: Opened, selection: Selection) -> None:
    try:
        "".encode(selection.encoding or "utf-8")
    except LookupError as error:
        raise InputError(f"--encoding {selection.encoding} is unknown. Examples: utf-8, utf-16, cp1251.") from error
    kind, taken = _FLAGS.get(opened.kind, ("not text", ("time_axis",)))
    for option in (*_TEXT_FLAGS, "sheet", "time_axis"):
        if option not in taken and getattr(selection, option) not in (None, "error"):
            raise InputError(f"--{option.replace('_', '-')} does not apply to {opened.name}, which is {kind}.")


def open_content(
    opened: Opened, selection: Selection, stack: contextlib.ExitStack, whole: bool = False
) -> Table | Container:
    """Each format's library is loaded only here. `whole` is for a text table that is to be written out again."""
    _check_flags(opened, selection)
    name, path = opened.name, opened.path
    if path is None or opened.kind == "text":
        return open_text(opened.read, opened.head, name, selection, opened.progress, whole)
    if opened.kind == "workbook":
        from .tables.workbook import open_workbook

        return open_workbook(path, name, selection, whole)
    if opened.kind == "parquet":
        from .tables.parquet import ParquetTable

        return ParquetTable(opened.stream, name, selection)
    if opened.kind == "hdf5":
        from .arrays.hdf5 import open_hdf5

        return open_hdf5(path, name, stack, matlab=opened.head.startswith(b"MATLAB 7.3"))
    from .arrays import loaded

    openers = {
        "matlab": loaded.open_matlab,
        "npy": loaded.open_npy,
        "npz": loaded.open_npz,
        "netcdf3": loaded.open_netcdf3,
    }
    return openers[opened.kind](path, name, stack)


@contextlib.contextmanager
def open_source(path: Path, selection: Selection) -> Iterator[Source]:
    """Open `path`, or standard input for `-`."""
    from .arrays.selection import array_source

    with contextlib.ExitStack() as stack:
        with reading("standard input" if str(path) == "-" else str(path)):
            content = open_content(open_file(path, stack), selection, stack)
            source = (
                array_source(content, selection) if isinstance(content, Container) else table_source(content, selection)
            )
        read = source.read

        def guarded() -> Iterator[Block]:
            with reading(source.name):
                yield from read()

        source.read = guarded
        if isinstance(content, TextTable) and not source.live:
            source.read = lambda: stack.enter_context(read_ahead(guarded()))
        yield source


def read_matrix(path: Path) -> Array:
    """The matrix of `--noise-cov`: a table, or the array `noise_cov` or the only array of a file."""
    with contextlib.ExitStack() as stack, reading(str(path)):
        content = open_content(open_file(path, stack), Selection(), stack, whole=True)
        if isinstance(content, Container):
            arrays = content.listing()
            stored = next(iter(arrays.values())) if len(arrays) == 1 else arrays.get("noise_cov")
            if stored is None:
                raise InputError(f"{content.name} must hold a single array, or one named noise_cov.")
            limits.require(f"{content.name}: size of the covariance", max(stored.shape, default=1), limits.OUTPUTS)
            return stored.whole(content.name)
        width = content.layout.needed if isinstance(content, TextTable) else len(content.names)
        limits.require(f"{content.name}: columns", width, limits.OUTPUTS)
        content.select(list(range(width)))
        rows: list[Array] = []
        for batch in content.batches():
            rows.append(batch.values)
            limits.require(f"{content.name}: rows of a covariance", sum(map(len, rows)), limits.OUTPUTS)
        return np.vstack(rows)
