"""This module writes every table: named columns, a block of rows at a time, as CSV, Parquet or HDF5."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ...findings import Finding
from .atomic import AtomicFile, TextOutput, reporting_write_errors, text_output
from .csv_rows import joined_rows, number_lines, text_cells, text_rows, value_cell
from .names import PARQUET, TEXT

Warn = Callable[[Finding], None]
"""A function that a table writer calls with each warning about data that its file format cannot hold."""


class TableWriter(Protocol):
    """Writes a table in one file format. `open_table` makes one, and fixes the names of its columns."""

    output: AtomicFile | None
    """The file that is being written, or None for the standard output."""

    def write(self, columns: Sequence[Any], schema: Any = None) -> None:
        """Append the next rows, given as `columns` of equal length.

        A column is a list of Python values, a NumPy array or an Arrow array. A NumPy array with two axes stands for
        several columns. Arrow arrays may come with their `schema`, whose metadata are kept if the format allows.
        """

    def describe(self, metadata: Mapping[str, str]) -> None:
        """Add named texts to the file's metadata. A format that has no metadata ignores them."""


def _csv_cells(column: Any) -> list[bytes]:
    """Return the CSV text, row by row, of a list, a NumPy array or an Arrow array.

    A NumPy array with two axes gives the comma-separated cells of each of its rows as one text.
    """
    if isinstance(column, list):
        return list(map(value_cell, column))
    if isinstance(column, np.ndarray):
        return number_lines(column) if column.ndim == 2 else text_cells(column)
    from .arrow_columns import csv_cells  # Imported here because it loads pyarrow, which is slow.

    return csv_cells(column)


class _CsvTableWriter:
    """A `TableWriter` for CSV. The header line is written together with the first rows."""

    def __init__(self, text: TextOutput, names: list[str], warn: Warn) -> None:
        self.output = text.output
        self._text = text
        self._warn = warn
        self._unwritten_header = text_rows([names])

    def write(self, columns: Sequence[Any], schema: Any = None) -> None:
        """Write the next rows of the `columns`. The first call warns of what CSV loses of an Arrow `schema`."""
        if schema is not None and self._unwritten_header:
            # Imported here because it loads pyarrow, which is slow.
            from .arrow_columns import warn_of_lost_metadata, warn_of_types_written_as_text

            warn_of_types_written_as_text(schema, "CSV", self._warn)
            warn_of_lost_metadata(schema, self._warn)
        rows = b""
        if len(columns[0]):
            rows = joined_rows(*map(_csv_cells, columns))
        self._text.write(self._unwritten_header + rows)
        self._unwritten_header = b""

    def describe(self, metadata: Mapping[str, str]) -> None:
        """Ignore the `metadata`, since a CSV file holds only its header and its rows."""


def _ignore_finding(finding: Finding) -> None:
    """Discard a table writer's warning. This suits tables that the program makes itself, whose types fit any format."""


@contextlib.contextmanager
def open_table(
    path: Path, format: str, names: list[str], rows: int | None = None, warn: Warn = _ignore_finding
) -> Iterator[TableWriter]:
    """Yield a writer of a table with the columns `names`. The file replaces `path` only if the `with` block succeeds.

    `format` is `TEXT` (CSV), `PARQUET` or `HDF5`. For `TEXT`, the path "-" is the standard output. `rows` is the
    expected number of rows, if known, and sets HDF5's chunk size. `warn` is told of whatever the format cannot hold.
    """
    if format == TEXT:
        with text_output(path) as text:
            yield _CsvTableWriter(text, names, warn)
    elif format == PARQUET:
        from .parquet import parquet_table  # Imported here because it loads pyarrow, which is slow.

        with AtomicFile(path) as output, parquet_table(output, names) as table:
            yield table
    else:
        # Imported here because they load h5py and pyarrow, which are slow.
        from .hdf5 import hdf5_output
        from .hdf5_table import Hdf5TableWriter

        with hdf5_output(path, None) as target, reporting_write_errors(path):
            yield Hdf5TableWriter(target, names, rows, warn)
