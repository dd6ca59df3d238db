"""This module presents the arrays and data frames of a Python call as a table, so that they are read like a file."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from ..survey.time_columns import looks_like_times
from ..survey.times import Times
from .log import DATES, FIRST_ROWS, TEXT, Batch, Remarks

_BATCH_ROWS = 1 << 14
"""The number of rows in each batch of a table in memory, which bounds the size of the float64 copy."""


class MemoryTable:
    """A `Table` whose columns are NumPy arrays in memory. Call `select` before `batches`."""

    live = False

    def __init__(self, name: str, names: list[str], columns: list[Times]) -> None:
        """Wrap `columns`, which are vectors of one length that hold numbers, datetime64, timedelta64 or text.

        `names` has a name for each column, and `name` is what messages call the whole table.
        """
        self.name = name
        self.names = names
        self.remarks = Remarks()
        self.rows: int | None = len(columns[0])
        self._columns = columns

    def head(self, column: int) -> Times:
        """Return the first `FIRST_ROWS` cells of the column with this index."""
        return self._columns[column][:FIRST_ROWS]

    def non_numeric_columns(self) -> dict[int, str]:
        """Return `DATES` or `TEXT`, by column index, for each column whose type is not numeric."""
        contents = {}
        for column, cells in enumerate(self._columns):
            if cells.dtype.kind not in "fiub":
                contents[column] = DATES if looks_like_times(self.head(column)) else TEXT
        return contents

    def undecided(self) -> list[int]:
        """Return the columns that may turn to numbers further down: none, as an array has one type in all rows."""
        return []

    def estimate_rows(self) -> int | None:
        """Return the number of rows, which is known exactly."""
        return self.rows

    def select(self, columns: list[int], labels: Sequence[int] = (), lenient: Collection[int] = ()) -> None:
        """Choose the `columns` to read as numbers and the `labels`, such as times, to pass on as they are.

        Both are column indices from 0. `lenient` is ignored.
        """
        self._chosen = columns
        self._labels = labels

    def batches(self) -> Iterator[Batch]:
        """Yield the selected columns in batches, with the rows' numbers from 1 in place of line numbers."""
        for start in range(0, self.rows or 0, _BATCH_ROWS):
            rows = slice(start, start + _BATCH_ROWS)
            values = np.stack([self._columns[column][rows] for column in self._chosen], axis=1, dtype=float)
            labels = {column: self._columns[column][rows] for column in self._labels}
            yield Batch(values, start + 1 + np.arange(len(values)), labels)
