"""Parquet, streamed. Importing this module loads pyarrow."""

from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from ... import limits
from ...arrays import Array, marked
from ...errors import InputError
from ..source import Remarks, Selection, Times
from .arrow import as_numbers, as_stored, as_texts, read_distinct
from .carried import column_texts, is_text, value_type
from .table import Batch
from .values import BadCellError, CellReader

_BATCH_NUMBERS = 1 << 18


def _obstacle(kind: Any) -> str | None:
    if any(
        test(kind) for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)
    ):
        return None
    if pa.types.is_temporal(kind) and not pa.types.is_duration(kind):
        return "dates or times"
    return "text" if is_text(kind) else "empty" if pa.types.is_null(kind) else f"of the type {kind}"


def plain_column(column: Any) -> Times:
    """Numbers as NumPy's, and all else as text."""
    if pa.types.is_integer(column.type) and not column.null_count:
        return as_stored(column).copy()
    return (
        as_numbers(column) if column.type == pa.float64() or pa.types.is_integer(column.type) else column_texts(column)
    )


class ParquetTable:
    live = False

    def __init__(self, stream: IO[bytes], name: str, selection: Selection) -> None:
        self.file = parquet.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False)
        self.name, self.names, self.remarks = name, list(self.file.schema_arrow.names), Remarks()
        self._selection, self._reader = selection, CellReader(selection)
        self._types = [value_type(kind) for kind in self.file.schema_arrow.types]
        self.rows: int | None = max(self.file.metadata.num_rows - selection.skip_rows, 0)
        limits.require(f"{name}: rows", self.file.metadata.num_rows, limits.ROWS)

    def obstacles(self) -> dict[int, str]:
        return {column: found for column, kind in enumerate(self._types) if (found := _obstacle(kind))}

    def estimate_rows(self) -> int | None:
        return self.rows

    def select(self, columns: list[int], time: int | None = None) -> None:
        self._columns, self._time, obstacles = columns, time, self.obstacles()
        for column in columns:
            if obstacles.get(column, "text") not in ("text", "empty"):
                advice = "Give it to --time" if pa.types.is_temporal(self._types[column]) else "Flatten it into columns"
                raise InputError(
                    f"{self.name}: column {column + 1} ({self.names[column]}) is {obstacles[column]}, not "
                    f"numbers. {advice}."
                )

    def record_batches(self, columns: list[int]) -> Iterator[tuple[int, list[Any]]]:
        """The number of each batch's first row, from 0, and those columns of it."""
        length, first = max(1, _BATCH_NUMBERS // max(len(columns), 1)), 0
        unique = len(set(self.names)) == len(self.names)
        wanted = list(dict.fromkeys(self.names[column] for column in columns)) if unique else None
        for group in range(self.file.num_row_groups):  # one reader for all groups would hold on to their buffers
            for batch in self.file.iter_batches(length, [group], wanted, use_threads=False):
                skipped = min(max(self._selection.skip_rows - first, 0), len(batch))
                if skipped < len(batch):
                    parts = [batch.column(self.names[column] if unique else column)[skipped:] for column in columns]
                    yield first + skipped, parts
                first += len(batch)

    def batches(self) -> Iterator[Batch]:
        timed = [] if self._time is None else [self._time]
        for first, parts in self.record_batches(self._columns + timed):
            values = np.column_stack([self._numbers(*each, first) for each in zip(parts, self._columns, strict=False)])
            yield Batch(values, plain_column(parts[-1]) if timed else None, first + 1 + np.arange(len(values)))

    def _numbers(self, cells: Any, column: int, first: int) -> Array:
        kind, markers = self._types[column], self._selection.missing_numbers
        if is_text(kind):
            return marked(
                read_distinct(cells.cast(pa.large_string()), lambda cell: self._value(cell, column, cells, first)),
                markers,
            )
        if pa.types.is_decimal(kind):
            cells = cells.cast(pa.string()).cast(pa.float64())
        elif cells.type != kind:
            cells = cells.cast(kind)
        values = as_numbers(cells)
        return values if cells.null_count == len(cells) else marked(values, markers, as_stored(cells))

    def _value(self, cell: str, column: int, cells: Any, first: int) -> float:
        try:
            self._reader.learn_mark([cell])
            return self._reader.value(cell, column)
        except BadCellError as error:
            row = first + as_texts(cells).tolist().index(cell)
            raise InputError(
                f"{self.name}, row {row} (from 0), column {column + 1} ({self.names[column]}): '{cell[:40]}' {error}."
            ) from None
