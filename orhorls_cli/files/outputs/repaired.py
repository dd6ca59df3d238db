"""This module writes the repaired copy of a log for `clean --out`.

A writer is shown each batch of rows when the batch is read, and is given the repairs of those rows some time later. A
text log that is written as text keeps every byte but those of its repaired cells. Any other copy goes through Arrow.

In such a copy, a cell that is not repaired keeps its value and its type. A Parquet log that is written as Parquet also
keeps its metadata, which includes pandas' index.
"""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from ...arrays import Array, Integers, Mask
from ..log import Batch, Log
from ..opening import reading
from ..tables.style import NumberStyle
from ..tables.text import TextTable
from ..whole_log import WholeLog
from .atomic import is_device, text_output
from .names import HDF5, PARQUET, TEXT, format_of, misleading_copy_name, misleading_name
from .tables import TableWriter, open_table

if TYPE_CHECKING:
    from ..column_copiers import ColumnCopier


class Repairs(NamedTuple):
    """The new values that the command `orhorls clean` has chosen for bad cells in some consecutive rows of a log."""

    lines: Integers
    """For each row, the line of the file on which the row starts, counted from 1."""
    changed: Mask
    """A mask (rows, columns) of the cells that get a new value. It has only the columns checked for bad readings."""
    readings: Array
    """The values (rows, columns checked for bad readings) as they were read, with NaN for a missing value."""
    values: Array
    """The values (rows, columns checked for bad readings) after repair, with NaN for a cell to be left blank."""
    is_audited: bool
    """True if the writer must return a `Change` for each changed cell, because the user asked for a list of them."""


class Change(NamedTuple):
    """One changed cell of a log, for the list of changes that `orhorls clean --audit` writes."""

    row: int
    """The cell's row, counted from 0 within the `Repairs` that the writer was given."""
    slot: int
    """The cell's column, counted from 0 among only those columns that are checked for bad readings."""
    before: Any
    """The old cell as text, spelt as in the log. If no such text is at hand, it is a float, or None if missing."""
    after: Any
    """The new cell as text, spelt as in the copy. If no such text is at hand, it is a float, or None for a blank."""


class LogWriter(Protocol):
    """Writes the repaired copy of a log. Every row is passed first to `hold`, and later, in order, to `write`."""

    def hold(self, batch: Batch) -> None:
        """Keep whatever is needed to write the rows of a batch that has just been read."""

    def write(self, repairs: Repairs, next_line: int | None) -> list[Change]:
        """Write the oldest rows that `hold` was given and that are still unwritten, with the new values in `repairs`.

        If `repairs.is_audited`, return the changed cells, row by row. `next_line` is the line of the file, from 1, on
        which the following row starts, or None if there is none.
        """


def _without_shared_padding(before: str, after: str) -> tuple[str, str]:
    """Return the old and new text of a cell without the spaces and quotes around them, if both have the same ones.

    Otherwise, or if either text is blank, both are returned whole, so that the old cell can be restored exactly.
    """
    old_value = before.strip(' \t"')
    new_value = after.strip(' \t"')
    if old_value and new_value and after.replace(new_value, old_value) == before:
        return old_value, new_value
    return before, after


class _TextCopyWriter:
    """A `LogWriter` that copies a text log byte for byte, except for the repaired cells."""

    def __init__(self, table: TextTable, chosen: list[int], write: Callable[[bytes], Any] | None) -> None:
        """Prepare to copy `table`. `chosen` has the positions of its columns that are checked for bad readings.

        `write` receives the bytes of the copy. If it is None, no copy is made, but the changed cells can still be
        listed.
        """
        self._table = table
        self._chosen = chosen
        self._write = write
        self._styles: dict[int, NumberStyle] = {}
        self._changes: list[Change] = []

    def hold(self, batch: Batch) -> None:
        """Do nothing, since the text table itself keeps the original bytes of its rows until they are written."""

    def _style(self, column: int) -> NumberStyle:
        """Return the number format of one column of the text table, which is inferred from its cells on first use."""
        if column not in self._styles:
            reader = self._table.reader
            cells = self._table.cells(column)
            decimal_mark = reader.decimal if reader.decimal else reader.usual_mark
            self._styles[column] = NumberStyle(cells, decimal_mark)
        return self._styles[column]

    def _rewrite_cell(self, row: int, slot: int, value: float, cell: str) -> str:
        """Return the text that replaces the old text `cell` to give it the new `value`, and record any change.

        `row` counts within the current `Repairs`, and `slot` among the columns that are checked for bad readings, both
        from 0. A NaN gives an empty cell.
        """
        layout = self._table.layout
        new_cell = self._style(self._chosen[slot]).rewrite(cell, value, layout.delimiter)
        if layout.line_format is not None and not new_cell.strip('" '):
            # A format such as JSON lines cannot have an empty cell, and has its own word for a missing value.
            new_cell = layout.line_format.blank
        if new_cell != cell:
            before, after = _without_shared_padding(cell, new_cell)
            self._changes.append(Change(row, slot, before, after))
        return new_cell

    def write(self, repairs: Repairs, next_line: int | None) -> list[Change]:
        """Write the held text before line `next_line`, or all of it for None, and return the cells that changed.

        The held text is the original lines that have been read but not yet written. The cells that `repairs` marks as
        changed get their new values.
        """
        original = self._table.original
        assert original is not None
        self._changes = []
        edits = []
        if self._write is not None or repairs.is_audited:
            for row, slot in np.argwhere(repairs.changed).tolist():
                rewrite = partial(self._rewrite_cell, row, slot, float(repairs.values[row, slot]))
                edits.append((int(repairs.lines[row]), self._chosen[slot], rewrite))
        content = original.take(next_line, self._table.layout.delimiter, edits)
        if self._write is not None:
            self._write(content)
        return self._changes


class _ArrowCopyWriter:
    """A `LogWriter` that copies every column of a log as an Arrow array, and replaces only the repaired cells."""

    def __init__(self, log: Log, copier: "ColumnCopier", table: TableWriter) -> None:
        """Prepare to copy `log` to `table`. `copier` reads all of the log's columns as Arrow arrays."""
        self._log = log
        self._copier = copier
        self._table = table
        self._held: deque[list[Any]] = deque()
        """The batches that wait for their repairs, oldest first. Each is a list with an Arrow array for each column."""
        self._schema: Any = None

    def hold(self, batch: Batch) -> None:
        """Read all columns of the batch's rows as Arrow arrays, and queue them until their repairs are known."""
        with reading(self._log.name):
            self._held.append(self._copier.columns(batch))

    def _take_rows(self, max_rows: int) -> list[Any]:
        """Remove and return up to `max_rows` rows of the oldest held batch, as one Arrow array for each column."""
        columns = self._held.popleft()
        if len(columns[0]) > max_rows:
            self._held.appendleft([column[max_rows:] for column in columns])
        return [column[:max_rows] for column in columns]

    def _apply_repairs(self, columns: list[Any], repairs: Repairs, rows: slice) -> list[Change]:
        """Replace, in the list `columns`, each Arrow array that has repaired cells.

        The changed cells are returned if `repairs.is_audited`, and otherwise the list is empty. `columns` holds the
        `rows` of `repairs`, for every column of the log. The changes come column by column.
        """
        from ..tables.arrow_cells import (  # Imported here because it loads pyarrow, which is slow.
            column_texts,
            with_values,
        )

        changes = []
        for slot in np.flatnonzero(repairs.changed[rows].any(axis=0)).tolist():
            position = self._log.chosen[slot]
            is_changed = repairs.changed[rows, slot]
            old_column = columns[position]
            new_column = with_values(old_column, is_changed, repairs.values[rows, slot], self._copier.decimal())
            columns[position] = new_column
            if repairs.is_audited:
                before = column_texts(old_column)
                after = column_texts(new_column)
                for row in np.flatnonzero(is_changed).tolist():
                    changes.append(Change(rows.start + row, slot, before[row], after[row]))
        return changes

    def write(self, repairs: Repairs, next_line: int | None) -> list[Change]:
        """Write the oldest rows that `hold` has queued, with the new values in `repairs`.

        Return the changed cells, row by row, if `repairs.is_audited`, and otherwise an empty list.
        """
        changes: list[Change] = []
        n_rows = len(repairs.lines)
        n_written = 0
        while n_written < n_rows:
            columns = self._take_rows(n_rows - n_written)
            rows = slice(n_written, n_written + len(columns[0]))
            changes += self._apply_repairs(columns, repairs, rows)
            if self._schema is None:
                self._schema = self._copier.schema_of(self._log, columns)
            self._table.write(columns, self._schema)
            n_written = rows.stop
        return sorted(changes)


class NoWriter:
    """A `LogWriter` that writes no copy. It only reports the changed cells, as numbers, for `clean --audit`."""

    def hold(self, batch: Batch) -> None:
        """Do nothing, since no rows will be written."""

    def write(self, repairs: Repairs, next_line: int | None) -> list[Change]:
        """Return the changed cells row by row, with None for a missing value, or [] unless `repairs.is_audited`."""
        if not repairs.is_audited:
            return []
        changes = []
        for row, slot in np.argwhere(repairs.changed).tolist():
            reading_value = float(repairs.readings[row, slot])
            new_value = float(repairs.values[row, slot])
            before = None if np.isnan(reading_value) else reading_value
            after = None if np.isnan(new_value) else new_value
            changes.append(Change(row, slot, before, after))
        return changes


@contextlib.contextmanager
def open_repaired(path: Path | None, whole: WholeLog) -> Iterator[LogWriter]:
    """Yield the writer of the repaired copy of the log `whole`, in the format that `path` asks for, by default text.

    If `path` is None, the writer makes no copy, but still reports changes and releases the text that the reader holds.
    A warning is added to the log's remarks if the name `path` is misleading.
    """
    log = whole.log
    if path is None:
        yield _TextCopyWriter(whole.text, log.chosen, None) if whole.text else NoWriter()
        return

    text_file = whole.text if whole.copyable else None
    if text_file is not None:
        name_warning = misleading_copy_name(path, text_file.is_json)
    else:
        name_warning = misleading_name("--out", path, TEXT, PARQUET, HDF5)
    if name_warning is not None:
        log.remarks.warn(name_warning)

    file_format = TEXT if is_device(path) else format_of(path, TEXT)
    if text_file is not None and file_format == TEXT:
        with text_output(path) as output:
            yield _TextCopyWriter(text_file, log.chosen, output.write)
        return

    assert whole.make_copier is not None
    needs_typed_columns = file_format != TEXT
    with reading(log.name):
        copier = whole.make_copier(needs_typed_columns)
    with open_table(path, file_format, log.names, log.rows, log.remarks.warn) as table:
        yield _ArrowCopyWriter(log, copier, table)
