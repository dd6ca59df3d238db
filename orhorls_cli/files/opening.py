"""This module opens a data file of any format, first as a table or as arrays, and then as a `Source` of rows."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import limits
from ..arrays import Array
from ..errors import InputError, RunError
from .arrays.selection import array_source
from .arrays.stored import Container
from .formats import SOUND_KINDS, Opened, display_name, open_file
from .pairing import paired_source, without_outputs
from .read_ahead import read_ahead
from .saved_columns import Content, with_saved_columns
from .sound.recording import Recording
from .sound.selection import sound_source
from .source import Block, Selection, Source
from .tables.table import Table, table_source
from .tables.text import TextTable, open_text


class _FormatFlags(NamedTuple):
    """Says which of the format-specific command-line options, such as `--delimiter`, apply to one file format."""

    description: str
    """The words that end the error "--FLAG does not apply to FILE, which is ..."."""
    options: tuple[str, ...]
    """The command-line options that apply to the format, by the names of their fields in `Selection`."""


_TEXT_OPTIONS = ("header", "delimiter", "decimal", "encoding", "bad_lines")
"""The fields of `Selection` that say how to parse a text file."""
_FORMAT_OPTIONS = (*_TEXT_OPTIONS, "sheet", "time_axis")
"""The fields of `Selection` that apply to some file formats and are refused for the others."""
_FLAGS_BY_KIND = {
    "text": _FormatFlags("text, whose lines are its samples", _TEXT_OPTIONS),
    "workbook": _FormatFlags("a workbook", ("header", "decimal", "bad_lines", "sheet")),
    "parquet": _FormatFlags("Parquet", ("decimal",)),
    "wav": _FormatFlags("a sound file", ()),
    "flac": _FormatFlags("a sound file", ()),
}
"""The command-line options that apply to each format of table or sound, by `Opened.kind`."""
_ARRAY_FLAGS = _FormatFlags("not text", ("time_axis",))
"""The command-line options that apply to the formats that hold arrays: HDF5, netCDF, MATLAB and NumPy."""


@contextlib.contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn an unexpected exception in the `with` block into an `InputError` that says the file `name` may be damaged.

    The libraries that read the formats report a damaged file with almost any type of exception.
    """
    try:
        yield
    except (InputError, RunError, MemoryError, BrokenPipeError):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{name} cannot be read, and may be damaged or cut short: {cause}") from error


def _format_flags(opened: Opened) -> _FormatFlags:
    """Return the command-line options that apply to the format of the file `opened`."""
    return _FLAGS_BY_KIND.get(opened.kind, _ARRAY_FLAGS)


def _check_flags(opened: Opened, selection: Selection) -> None:
    """Raise an `InputError` if `selection` has an unknown encoding, or an option that the file's format lacks."""
    try:
        "".encode(selection.encoding or "utf-8")
    except LookupError as error:
        raise InputError(f"--encoding {selection.encoding} is unknown. Examples: utf-8, utf-16, cp1251.") from error
    description, accepted = _format_flags(opened)
    for option in _FORMAT_OPTIONS:
        # `--bad-lines error` asks for what happens anyway, so every format accepts it.
        is_given = getattr(selection, option) not in (None, "error")
        if is_given and option not in accepted:
            raise InputError(f"--{option.replace('_', '-')} does not apply to {opened.name}, which is {description}.")


def open_content(
    opened: Opened, selection: Selection, stack: contextlib.ExitStack, keep_bytes: bool = False
) -> Table | Container:
    """Return the table, or the container of arrays, that an opened file holds. A sound file raises an `InputError`.

    With `keep_bytes`, a text table keeps the bytes that it reads, so that they can be written out again.
    """
    _check_flags(opened, selection)
    name = opened.name
    path = opened.path
    if opened.kind in SOUND_KINDS:
        raise InputError(f"{name} is a sound file, which cannot be used here. Export it as CSV.")
    if path is None or opened.kind == "text":
        return open_text(opened.read, opened.head, name, selection, opened.progress, keep_bytes)
    # Each format's reader is imported only when a file needs it, because their libraries are slow to load.
    if opened.kind == "workbook":
        from .tables.workbook import open_workbook

        return open_workbook(path, name, selection, keep_bytes)
    if opened.kind == "parquet":
        from .tables.parquet import ParquetInputTable

        return ParquetInputTable(opened.stream, name, selection)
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


def _select_columns(content: Content, selection: Selection) -> Source:
    """Return a stream of the inputs and outputs that `selection`, or its saved model, chooses in a file's `content`.

    If the model only predicts (`--freeze`) and the file lacks its outputs, the stream has those outputs with every
    value missing.
    """
    completed = with_saved_columns(content, selection)
    if isinstance(content, Container):
        source = array_source(content, completed)
    elif isinstance(content, Recording):
        source = sound_source(content, completed)
    else:
        source = table_source(content, completed)
    # `with_saved_columns` changes `only` just in one case: it sets it to "x" if the outputs were not found.
    lacks_outputs = completed.only != selection.only
    if selection.saved is not None and lacks_outputs:
        return without_outputs(source, selection.saved)
    return source


def _file_source(opened: Opened, selection: Selection, stack: contextlib.ExitStack) -> Source:
    """Return a stream of the inputs and outputs that `selection` chooses from one opened file.

    Any failure to read raises an `InputError`. Text and workbooks are parsed ahead on a second thread, which `stack`
    stops. A pipe is not read ahead.
    """
    with reading(opened.name):
        content: Content
        if opened.kind in SOUND_KINDS:
            _check_flags(opened, selection)
            content = Recording(opened, stack)
        else:
            content = open_content(opened, selection, stack)
        source = _select_columns(content, selection)
    read_unguarded = source.read

    def read_guarded() -> Iterator[Block]:
        with reading(source.name):
            yield from read_unguarded()

    def read_on_thread() -> Iterator[Block]:
        return stack.enter_context(read_ahead(read_guarded()))

    is_read_ahead = isinstance(content, TextTable) and not source.live
    source.read = read_on_thread if is_read_ahead else read_guarded
    return source


def _open_guarded(path: Path, stack: contextlib.ExitStack) -> Opened:
    """Open `path` with `open_file`, and report any damage in its compression as an `InputError`."""
    with reading(display_name(path)):
        return open_file(path, stack)


def _selection_for(own: Opened, other: Opened, selection: Selection) -> Selection:
    """Return `selection` for the file `own`, less the options that apply only to the format of the `other` file.

    A command-line option that applies to neither format is kept, so that it is refused later.
    """
    own_options = _format_flags(own).options
    other_options = _format_flags(other).options
    unset: dict[str, Any] = {option: None for option in other_options if option not in own_options}
    return replace(selection, **unset)


def open_inputs_and_outputs(
    path: Path, x_file: Path, selection: Selection, stack: contextlib.ExitStack
) -> tuple[Source, Source]:
    """Return a source of only the inputs, from `x_file`, and a source of only the outputs, from `path`.

    `--x` chooses in `x_file`, and `--y` and `--time` in `path`. An option such as `--delimiter` applies to each file
    whose format has it. `stack` closes both files.

    `--missing` applies to both files. `--skip-rows` is refused if either is text or a workbook, where it counts lines
    and not rows, and so could pair the wrong rows.
    """
    if str(path) == str(x_file) == "-":
        raise InputError("standard input cannot be both FILE and --x-file.")
    output_file = _open_guarded(path, stack)
    input_file = _open_guarded(x_file, stack)
    if selection.skip_rows and {output_file.kind, input_file.kind} & {"text", "workbook"}:
        raise InputError(
            "--skip-rows counts the lines of a text, so with --x-file it could pair the wrong rows. Leave it out: "
            "titles above a table are passed over without it."
        )
    for_outputs = _selection_for(output_file, input_file, selection)
    for_outputs = replace(for_outputs, only="y", x=None, other_inputs=False)
    for_inputs = _selection_for(input_file, output_file, selection)
    for_inputs = replace(for_inputs, only="x", y=None, time=None, find_time=False)
    outputs = _file_source(output_file, for_outputs, stack)
    inputs = _file_source(input_file, for_inputs, stack)
    return inputs, outputs


@contextlib.contextmanager
def open_source(path: Path, selection: Selection) -> Iterator[Source]:
    """Open `path`, or standard input for `-`, as a source of the inputs and outputs that `selection` chooses.

    If `selection.x_file` is set, the inputs come from that file. Every file is closed when the `with` block ends.
    """
    with contextlib.ExitStack() as stack:
        if selection.x_file is None:
            yield _file_source(_open_guarded(path, stack), selection, stack)
        else:
            inputs, outputs = open_inputs_and_outputs(path, selection.x_file, selection, stack)
            yield paired_source(inputs, outputs)


def _matrix_from_arrays(container: Container, takes_complex: bool) -> NDArray[Any]:
    """Return the only array of `container`, or else the one named `noise_cov`. It may be complex if `takes_complex`."""
    arrays = container.listing()
    stored = next(iter(arrays.values())) if len(arrays) == 1 else arrays.get("noise_cov")
    if stored is None:
        raise InputError(f"{container.name} must hold a single array, or one named noise_cov.")
    limits.require(f"{container.name}: size of the covariance", max(stored.shape, default=1), limits.OUTPUTS)
    return stored.read_whole(container.name, takes_complex)


def _matrix_from_table(table: Table) -> Array:
    """Return all numbers of `table`, of shape (rows, columns). Neither size may exceed `limits.OUTPUTS`."""
    width = table.layout.used_width if isinstance(table, TextTable) else len(table.names)
    limits.require(f"{table.name}: columns", width, limits.OUTPUTS)
    table.select(list(range(width)))
    pieces: list[Array] = []
    for batch in table.batches():
        pieces.append(batch.values)
        limits.require(f"{table.name}: rows of a covariance", sum(map(len, pieces)), limits.OUTPUTS)
    return np.vstack(pieces)


def read_matrix(path: Path, takes_complex: bool = False) -> NDArray[Any]:
    """Return the matrix in the file of `--noise-cov`: a whole table, the file's only array, or its array `noise_cov`.

    A complex array is refused unless `takes_complex` is set. The caller must check the matrix's shape.
    """
    with contextlib.ExitStack() as stack, reading(str(path)):
        content = open_content(open_file(path, stack), Selection(), stack, keep_bytes=True)
        if isinstance(content, Container):
            return _matrix_from_arrays(content, takes_complex)
        return _matrix_from_table(content)
