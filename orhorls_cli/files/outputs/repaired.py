"""Writing a log again, with its repairs. The writers are shown each batch as it is read, and its repairs later."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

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


class LogWriter(Protocol):
    def hold(self, batch: Batch) -> None: ...

    def write(self, lines: Integers, changed: Mask, values: Array, next_line: int | None) -> None:
        """The next rows' repairs, with NaN for a blank. `next_line` starts the row after them, if any."""


class _TextWriter:
    """Every byte as it came, but for the repaired cells."""

    def __init__(self, table: TextTable, chosen: list[int], write: Callable[[bytes], Any] | None) -> None:
        self._table, self._chosen, self._write = table, chosen, write
        self._styles: dict[int, Style] = {}

    def hold(self, batch: Batch) -> None:
        """The table's `original` holds it."""

    def _style(self, column: int) -> Style:
        if column not in self._styles:
            self._styles[column] = Style(
                self._table.cells(column), self._table.reader.decimal or self._table.reader.usual_mark
            )
        return self._styles[column]

    def write(self, lines: Integers, changed: Mask, values: Array, next_line: int | None) -> None:
        original, delimiter, (rows, slots) = self._table.original, self._table.layout.delimiter, np.nonzero(changed)
        assert original is not None
        cells = zip(lines[rows].tolist(), np.array(self._chosen)[slots].tolist(), values[changed].tolist(), strict=True)
        edits = [
            (line, column, partial(self._style(column).rewrite, value=value, delimiter=delimiter))
            for line, column, value in cells
            if self._write is not None
        ]
        content = original.take(next_line, delimiter, edits)
        if self._write is not None:
            self._write(content)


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

    def write(self, lines: Integers, changed: Mask, values: Array, next_line: int | None) -> None:
        from ..tables.carried import with_values  # loads pyarrow

        done = 0
        while done < len(lines):
            columns = self._next_columns(len(lines) - done)
            rows = slice(done, done + len(columns[0]))
            for slot in np.flatnonzero(changed[rows].any(axis=0)).tolist():
                at = self._log.chosen[slot]
                columns[at] = with_values(columns[at], changed[rows, slot], values[rows, slot], self._carrier.decimal())
            if self._schema is None:
                self._schema = self._carrier.schema_of(self._log, columns)
            self._table.write(columns, self._schema)
            done = rows.stop


class NoWriter:
    """For a log that is not written again."""

    def hold(self, batch: Batch) -> None: ...

    def write(self, lines: Integers, changed: Mask, values: Array, next_line: int | None) -> None: ...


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
