"""Writing a log again, with its repairs. The writers are shown each batch as it is read, and its repairs later."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ...arrays import Array, Integers, Mask
from ..logs import Log
from ..tables.style import Style
from ..tables.table import Batch
from ..tables.text import TextTable
from .tables import is_text, table_output, text_output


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
    def __init__(self, log: Log, write: Callable[[list[Any]], Any] | None) -> None:
        self._log, self._write, self._held = log, write, deque[list[Any]]()

    def hold(self, batch: Batch) -> None:
        if self._write is not None:
            self._held.append(self._log.columns(batch))

    def write(self, lines: Integers, changed: Mask, values: Array, next_line: int | None) -> None:
        done = 0
        while self._write is not None and done < len(lines):
            columns = self._held.popleft()
            rows = slice(done, done := min(done + len(columns[0]), len(lines)))
            if (count := rows.stop - rows.start) < len(columns[0]):
                self._held.appendleft([column[count:] for column in columns])
            columns = [column[:count] for column in columns]
            for slot in np.flatnonzero(changed[rows].any(axis=0)).tolist():
                at = self._log.chosen[slot]
                columns[at] = _mended(columns[at], changed[rows, slot], values[rows, slot])
            self._write(columns)


def _mended(column: Any, changed: Mask, values: Array) -> Any:
    if isinstance(column, np.ndarray):
        return np.where(changed, values, column)
    from ..tables.parquet import with_values

    return with_values(column, changed, values)


@contextlib.contextmanager
def open_repaired(path: Path | None, log: Log) -> Iterator[LogWriter]:
    """A writer for `clean --out`. Without a path it only lets go of what is held."""
    if path is None:
        yield _TextWriter(log.text, log.chosen, None) if log.text else _TableWriter(log, None)
    elif log.text is not None and is_text(path):
        with text_output(path) as write:
            yield _TextWriter(log.text, log.chosen, write)
    else:
        with table_output(path, log.names, log.rows) as write_columns:
            yield _TableWriter(log, write_columns)
