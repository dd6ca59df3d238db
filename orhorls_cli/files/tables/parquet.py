"""Parquet, streamed. Importing this module loads pyarrow."""

from collections.abc import Collection, Iterator, Sequence
from typing import IO, Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from ... import limits
from ...arrays import Array, marked
from ...errors import InputError
from ...survey.time_columns import looks_like_times
from ...survey.times import Times
from ..log import DATES, EMPTY, FIRST_ROWS, TEXT, Batch, Remarks
from ..source import Selection
from .arrow import as_numbers, as_stored, as_texts, read_distinct
from .carried import column_texts, is_text, value_type
from .values import BadCellError, CellReader

_BATCH_NUMBERS = 1 << 18


def _obstacle(kind: Any) -> str | None:
    if any(
        test(kind) for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal)
    ):
        return None
    if pa.types.is_temporal(kind) and not pa.types.is_duration(kind):
        return DATES
    return TEXT if is_text(kind) else EMPTY if pa.types.is_null(kind) else f"of the type {kind}"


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
        self._heads: dict[int, Times] = {}
        self.rows: int | None = max(self.file.metadata.num_rows - selection.skip_rows, 0)
        limits.require(f"{name}: rows", self.file.metadata.num_rows, limits.ROWS)

    def head(self, column: int) -> Times:
        if column not in self._heads:
            batches = (parts[0] for _, parts in self.record_batches([column], FIRST_ROWS))
            first = next(batches, None)
            self._heads[column] = np.zeros(0) if first is None else plain_column(first)
        return self._heads[column]

    def obstacles(self) -> dict[int, str]:
        found = {}
        for column, kind in enumerate(self._types):
            obstacle = _obstacle(kind)
            if obstacle is not None:
                found[column] = DATES if obstacle == TEXT and looks_like_times(self.head(column)) else obstacle
        return found

    def undecided(self) -> list[int]:
        """None: a column's type is that of all of its rows."""
        return []

    def estimate_rows(self) -> int | None:
        return self.rows

    def select(self, columns: list[int], labels: Sequence[int] = (), lenient: Collection[int] = ()) -> None:
        self._columns = columns
        self._labels = list(labels)
        obstacles = self.obstacles()
        for column in columns:
            if obstacles.get(column, TEXT) not in (TEXT, EMPTY) and not is_text(self._types[column]):
                advice = "Give it to --time" if pa.types.is_temporal(self._types[column]) else "Flatten it into columns"
                raise InputError(
                    f"{self.name}: column {column + 1} ({self.names[column]}) is {obstacles[column]}, not "
                    f"numbers. {advice}."
                )

    def record_batches(self, columns: list[int], length: int | None = None) -> Iterator[tuple[int, list[Any]]]:
        """The number of each batch's first row, from 0, and those columns of it."""
        length = length or max(1, _BATCH_NUMBERS // max(len(columns), 1))
        first = 0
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
        for first, parts in self.record_batches(self._columns + self._labels):
            values = np.column_stack([self._numbers(*each, first) for each in zip(parts, self._columns, strict=False)])
            labels = dict(zip(self._labels, map(plain_column, parts[len(self._columns) :]), strict=True))
            yield Batch(values, first + 1 + np.arange(len(values)), labels)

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
