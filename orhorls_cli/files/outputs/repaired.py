"""Writing a log again, with its repairs. The writers are shown each batch as it is read, and its repairs later."""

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
from ..tables.style import Style
from ..tables.text import TextTable
from ..whole_log import WholeLog
from .atomic import is_device, text_output
from .names import HDF5, PARQUET, TEXT, format_of, misleading_copy_name, misleading_name
from .tables import TableWriter, open_table

if TYPE_CHECKING:
    from ..carrying import Carrier


class Repairs(NamedTuple):
    """Of consecutive rows. The arrays of cells are (rows, chosen columns)."""

    lines: Integers
    changed: Mask
    readings: Array
    values: Array
    """The new ones, with NaN for a blank."""
    is_audited: bool


class Change(NamedTuple):
    row: int
    """Among those of its `Repairs`."""
    slot: int
    """Among the chosen columns."""
    before: Any
    after: Any
    """As the log spells them."""


class LogWriter(Protocol):
    def hold(self, batch: Batch) -> None: ...

    def write(self, repairs: Repairs, next_line: int | None) -> list[Change]:
        """`next_line` starts the row after these, if any. If they are audited, it returns the changes row by row."""


def _without_shared_wrapping(before: str, after: str) -> tuple[str, str]:
    """Two texts of a cell without their spaces and quotes, where replacing one value by the other loses nothing."""
    old = before.strip(' \t"')
    new = after.strip(' \t"')
    return (old, new) if old and new and after.replace(new, old) == before else (before, after)


class _TextWriter:
    """Every byte as it came, but for the repaired cells."""

    def __init__(self, table: TextTable, chosen: list[int], write: Callable[[bytes], Any] | None) -> None:
        self._table = table
        self._chosen = chosen
        self._write = write
        self._styles: dict[int, Style] = {}
        self._changes: list[Change] = []

    def hold(self, batch: Batch) -> None:
        """The table's `original` holds it."""

    def _style(self, column: int) -> Style:
        if column not in self._styles:
            reader = self._table.reader
            self._styles[column] = Style(self._table.cells(column), reader.decimal or reader.usual_mark)
        return self._styles[column]

    def _rewritten(self, row: int, slot: int, value: float, cell: str) -> str:
        layout = self._table.layout
        new = self._style(self._chosen[slot]).rewrite(cell, value, layout.delimiter)
        if layout.spelling is not None and not new.strip('" '):
            new = layout.spelling.blank
        if new != cell:
            self._changes.append(Change(row, slot, *_without_shared_wrapping(cell, new)))
        return new

    def write(self, repairs: Repairs, next_line: int | None) -> list[Change]:
        original = self._table.original
        assert original is not None
        self._changes = []
        edits = []
        if self._write is not None or repairs.is_audited:
            for row, slot in np.argwhere(repairs.changed).tolist():
                rewrite = partial(self._rewritten, row, slot, float(repairs.values[row, slot]))
                edits.append((int(repairs.lines[row]), self._chosen[slot], rewrite))
        content = original.take(next_line, self._table.layout.delimiter, edits)
        if self._write is not None:
            self._write(content)
        return self._changes


class _TableWriter:
    """Every cell as Arrow carries it, but for the repaired ones."""

    def __init__(self, log: Log, carrier: "Carrier", table: TableWriter) -> None:
        self._log = log
        self._carrier = carrier
        self._table = table
        self._held: deque[list[Any]] = deque()
        self._schema: Any = None

    def hold(self, batch: Batch) -> None:
        with reading(self._log.name):
            self._held.append(self._carrier.columns(batch))

    def _next_columns(self, most_rows: int) -> list[Any]:
        columns = self._held.popleft()
        if len(columns[0]) > most_rows:
            self._held.appendleft([column[most_rows:] for column in columns])
        return [column[:most_rows] for column in columns]

    def write(self, repairs: Repairs, next_line: int | None) -> list[Change]:
        from ..tables.carried import column_texts, with_values  # loads pyarrow

        changes: list[Change] = []
        done = 0
        while done < len(repairs.lines):
            columns = self._next_columns(len(repairs.lines) - done)
            rows = slice(done, done + len(columns[0]))
            for slot in np.flatnonzero(repairs.changed[rows].any(axis=0)).tolist():
                at = self._log.chosen[slot]
                is_changed = repairs.changed[rows, slot]
                old = columns[at]
                columns[at] = with_values(old, is_changed, repairs.values[rows, slot], self._carrier.decimal())
                if repairs.is_audited:
                    before = column_texts(old)
                    after = column_texts(columns[at])
                    changes += [
                        Change(done + row, slot, before[row], after[row]) for row in np.flatnonzero(is_changed).tolist()
                    ]
            if self._schema is None:
                self._schema = self._carrier.schema_of(self._log, columns)
            self._table.write(columns, self._schema)
            done = rows.stop
        return sorted(changes)


class NoWriter:
    """For a log that is not written again."""

    def hold(self, batch: Batch) -> None: ...

    def write(self, repairs: Repairs, next_line: int | None) -> list[Change]:
        if not repairs.is_audited:
            return []
        changes = []
        for row, slot in np.argwhere(repairs.changed).tolist():
            values = float(repairs.readings[row, slot]), float(repairs.values[row, slot])
            changes.append(Change(row, slot, *(None if np.isnan(value) else value for value in values)))
        return changes


@contextlib.contextmanager
def open_repaired(path: Path | None, whole: WholeLog) -> Iterator[LogWriter]:
    """A writer for `clean --out`. Without a path it only lets go of what is held."""
    log = whole.log
    if path is None:
        yield _TextWriter(whole.text, log.chosen, None) if whole.text else NoWriter()
        return
    if whole.text is not None and whole.copyable:
        about_name = misleading_copy_name(path, whole.text.is_json)
    else:
        about_name = misleading_name("--out", path, TEXT, PARQUET, HDF5)
    if about_name is not None:
        log.remarks.warn(about_name)
    format = TEXT if is_device(path) else format_of(path, TEXT)
    if whole.text is not None and whole.copyable and format == TEXT:
        with text_output(path) as write:
            yield _TextWriter(whole.text, log.chosen, write)
    else:
        assert whole.carrier is not None
        with reading(log.name):
            carrier = whole.carrier(format != TEXT)
        with open_table(path, format, log.names, log.rows, log.remarks.warn) as table:
            yield _TableWriter(log, carrier, table)
