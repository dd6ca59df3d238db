"""The one writer of tables: named columns, a block of rows at a time, as CSV, Parquet or HDF5.

A column is a NumPy array, a list of Python values or an Arrow array. A NumPy array with two axes is several columns.
The modules for Arrow are imported only where they are needed, since pyarrow is slow to load.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ...findings import Finding
from .atomic import AtomicFile, TextOutput, text_output, writing
from .csv_rows import joined_rows, number_lines, text_cells, text_rows, value_cell
from .names import PARQUET, TEXT

Warn = Callable[[Finding], None]


class TableWriter(Protocol):
    output: AtomicFile | None
    """None for standard output."""

    def write(self, columns: Sequence[Any], schema: Any = None) -> None:
        """The next rows. Arrow's columns may come with a `schema`, whose metadata is kept where the format can."""

    def describe(self, metadata: Mapping[str, str]) -> None:
        """Add to the file's metadata, where the format has any."""


def _csv_cells(column: Any) -> list[bytes]:
    if isinstance(column, list):
        return list(map(value_cell, column))
    if isinstance(column, np.ndarray):
        return number_lines(column) if column.ndim == 2 else text_cells(column)
    from .arrow_columns import csv_cells

    return csv_cells(column)


class _CsvTable:
    def __init__(self, text: TextOutput, names: list[str], warn: Warn) -> None:
        self.output = text.output
        self._send = text
        self._warn = warn
        self._header = text_rows([names])

    def write(self, columns: Sequence[Any], schema: Any = None) -> None:
        if schema is not None and self._header:
            from .arrow_columns import warn_of_metadata, warn_of_spelling

            warn_of_spelling(schema, "CSV", self._warn)
            warn_of_metadata(schema, self._warn)
        self._send(self._header + (joined_rows(*map(_csv_cells, columns)) if len(columns[0]) else b""))
        self._header = b""

    def describe(self, metadata: Mapping[str, str]) -> None:
        """A CSV holds the rows alone."""


def _unheard(finding: Finding) -> None:
    """Only Arrow's columns give findings."""


@contextlib.contextmanager
def open_table(
    path: Path, format: str, names: list[str], rows: int | None = None, warn: Warn = _unheard
) -> Iterator[TableWriter]:
    """`rows` are expected. `warn` is told what the format cannot carry."""
    if format == TEXT:
        with text_output(path) as text:
            yield _CsvTable(text, names, warn)
    elif format == PARQUET:
        from .parquet import parquet_table

        with AtomicFile(path) as output, parquet_table(output, names) as table:
            yield table
    else:
        from .hdf5 import hdf5_output
        from .hdf5_table import Hdf5Table

        with hdf5_output(path, None) as target, writing(path):
            yield Hdf5Table(target, names, rows, warn)
