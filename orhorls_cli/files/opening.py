"""Opening a data file of any format: as a table or as arrays, and then as a source."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import limits
from ..arrays import Array
from ..errors import InputError, RunError
from .arrays.selection import array_source
from .arrays.stored import Container
from .formats import SOUND_KINDS, Opened, open_file
from .pairing import paired_source, without_outputs
from .read_ahead import read_ahead
from .saved_columns import Content, with_saved_columns
from .sound.recording import Recording
from .sound.selection import sound_source
from .source import Block, Selection, Source
from .tables.table import Table, table_source
from .tables.text import TextTable, open_text

_TEXT_FLAGS = ("header", "delimiter", "decimal", "encoding", "bad_lines")
_FLAGS = {
    "text": ("text, whose lines are its samples", _TEXT_FLAGS),
    "workbook": ("a workbook", ("header", "decimal", "bad_lines", "sheet")),
    "parquet": ("Parquet", ("decimal",)),
    "wav": ("a sound file", ()),
    "flac": ("a sound file", ()),
}
"""What to call each kind of file, and which of the flags that depend on the format apply to it."""
_ARRAY_FLAGS = ("not text", ("time_axis",))
_FORMAT_FLAGS = (*_TEXT_FLAGS, "sheet", "time_axis")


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
    kind, taken = _FLAGS.get(opened.kind, _ARRAY_FLAGS)
    for option in _FORMAT_FLAGS:
        if option not in taken and getattr(selection, option) not in (None, "error"):
            raise InputError(f"--{option.replace('_', '-')} does not apply to {opened.name}, which is {kind}.")


def open_content(
    opened: Opened, selection: Selection, stack: contextlib.ExitStack, whole: bool = False
) -> Table | Container:
    """Each format's library is loaded only here. `whole` is for a text table that is to be written out again."""
    _check_flags(opened, selection)
    name, path = opened.name, opened.path
    if opened.kind in SOUND_KINDS:
        raise InputError(f"{name} is a sound file, which cannot be used here. Export it as CSV.")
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


def _select(content: Content, selection: Selection) -> Source:
    chosen = with_saved_columns(content, selection)
    if isinstance(content, Container):
        source = array_source(content, chosen)
    elif isinstance(content, Recording):
        source = sound_source(content, chosen)
    else:
        source = table_source(content, chosen)
    if selection.saved is not None and chosen.only != selection.only:
        return without_outputs(source, selection.saved)
    return source


def _file_source(opened: Opened, selection: Selection, stack: contextlib.ExitStack) -> Source:
    with reading(opened.name):
        content: Content
        if opened.kind in SOUND_KINDS:
            _check_flags(opened, selection)
            content = Recording(opened, stack)
        else:
            content = open_content(opened, selection, stack)
        source = _select(content, selection)
    read = source.read

    def guarded() -> Iterator[Block]:
        with reading(source.name):
            yield from read()

    source.read = guarded
    if isinstance(content, TextTable) and not source.live:
        source.read = lambda: stack.enter_context(read_ahead(guarded()))
    return source


def _open_file(path: Path, stack: contextlib.ExitStack) -> Opened:
    with reading("standard input" if str(path) == "-" else str(path)):
        return open_file(path, stack)


def _without_flags_for(other: Opened, own: Opened, selection: Selection) -> Selection:
    """Less the flags that apply to the `other` of two files, and not to this one."""
    own_flags = _FLAGS.get(own.kind, _ARRAY_FLAGS)[1]
    other_flags = _FLAGS.get(other.kind, _ARRAY_FLAGS)[1]
    unset: dict[str, Any] = {option: None for option in other_flags if option not in own_flags}
    return replace(selection, **unset)


def open_sides(path: Path, x_file: Path, selection: Selection, stack: contextlib.ExitStack) -> tuple[Source, Source]:
    """A source of the inputs in `x_file`, and one of the outputs in `path`."""
    if str(path) == str(x_file) == "-":
        raise InputError("standard input cannot be both FILE and --x-file.")
    main = _open_file(path, stack)
    second = _open_file(x_file, stack)
    if selection.skip_rows and {main.kind, second.kind} & {"text", "workbook"}:
        raise InputError(
            "--skip-rows counts the lines of a text, so with --x-file it could pair the wrong rows. Leave it out: "
            "titles above a table are passed over without it."
        )
    for_outputs = replace(_without_flags_for(second, main, selection), only="y", x=None, other_inputs=False)
    for_inputs = replace(_without_flags_for(main, second, selection), only="x", y=None, time=None, find_time=False)
    outputs = _file_source(main, for_outputs, stack)
    inputs = _file_source(second, for_inputs, stack)
    return inputs, outputs


@contextlib.contextmanager
def open_source(path: Path, selection: Selection) -> Iterator[Source]:
    """Open `path`, or standard input for `-`, and the selection's file of inputs if it has one."""
    with contextlib.ExitStack() as stack:
        if selection.x_file is None:
            yield _file_source(_open_file(path, stack), selection, stack)
        else:
            yield paired_source(*open_sides(path, selection.x_file, selection, stack))


def read_matrix(path: Path, takes_complex: bool = False) -> NDArray[Any]:
    """The matrix of `--noise-cov`: a table, or the array `noise_cov` or the only array of a file."""
    with contextlib.ExitStack() as stack, reading(str(path)):
        content = open_content(open_file(path, stack), Selection(), stack, whole=True)
        if isinstance(content, Container):
            arrays = content.listing()
            stored = next(iter(arrays.values())) if len(arrays) == 1 else arrays.get("noise_cov")
            if stored is None:
                raise InputError(f"{content.name} must hold a single array, or one named noise_cov.")
            limits.require(f"{content.name}: size of the covariance", max(stored.shape, default=1), limits.OUTPUTS)
            return stored.whole(content.name, takes_complex)
        width = content.layout.needed if isinstance(content, TextTable) else len(content.names)
        limits.require(f"{content.name}: columns", width, limits.OUTPUTS)
        content.select(list(range(width)))
        rows: list[Array] = []
        for batch in content.batches():
            rows.append(batch.values)
            limits.require(f"{content.name}: rows of a covariance", sum(map(len, rows)), limits.OUTPUTS)
        return np.vstack(rows)
