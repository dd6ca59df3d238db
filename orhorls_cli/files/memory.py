"""The arrays and frames of a Python call as a table, so that they take the same road as a file."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from ..survey.time_columns import looks_like_times
from ..survey.times import Times
from .log import DATES, FIRST_ROWS, TEXT, Batch, Remarks

_BATCH_ROWS = 1 << 14


class MemoryTable:
    live = False

    def __init__(self, name: str, names: list[str], columns: list[Times]) -> None:
        """The `columns` have one length. Each holds numbers, datetime64, timedelta64 or text."""
        self.name = name
        self.names = names
        self.remarks = Remarks()
        self.rows: int | None = len(columns[0])
        self._columns = columns

    def head(self, column: int) -> Times:
        return self._columns[column][:FIRST_ROWS]

    def obstacles(self) -> dict[int, str]:
        others = [column for column, cells in enumerate(self._columns) if cells.dtype.kind not in "fiub"]
        return {column: DATES if looks_like_times(self.head(column)) else TEXT for column in others}

    def undecided(self) -> list[int]:
        """None: a column's type is that of all of its rows."""
        return []

    def estimate_rows(self) -> int | None:
        return self.rows

    def select(self, columns: list[int], labels: Sequence[int] = (), lenient: Collection[int] = ()) -> None:
        self._chosen = columns
        self._labels = labels

    def batches(self) -> Iterator[Batch]:
        for start in range(0, self.rows or 0, _BATCH_ROWS):
            rows = slice(start, start + _BATCH_ROWS)
            values = np.stack([self._columns[column][rows] for column in self._chosen], axis=1, dtype=float)
            labels = {column: self._columns[column][rows] for column in self._labels}
            yield Batch(values, start + 1 + np.arange(len(values)), labels)
