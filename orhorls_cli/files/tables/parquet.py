"""This module streams the columns of a Parquet file. Importing it loads pyarrow."""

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
from .arrow_cells import column_texts, is_plain, is_text, value_type
from .cells import MAX_SHOWN_CHARACTERS
from .values import BadCellError, CellReader

_BATCH_CELLS = 1 << 18
"""A batch of rows that is read from a Parquet file holds at most this many cells, counted over all of its columns."""
_BUFFER_BYTES = 1 << 20
"""Each Parquet column is read through a buffer of this many bytes, instead of a whole row group at once."""


def _non_numeric_content(data_type: Any) -> str | None:
    """Return what a column of the Arrow `data_type` holds, in words for a message, or None if it holds numbers."""
    if is_plain(data_type) or pa.types.is_decimal(data_type):
        return None
    if pa.types.is_temporal(data_type) and not pa.types.is_duration(data_type):
        return DATES
    if is_text(data_type):
        return TEXT
    if pa.types.is_null(data_type):
        return EMPTY
    return f"of the type {data_type}"


def _label_cells(column: Any) -> Times:
    """Return an Arrow column of times or ids as a NumPy vector.

    Integers keep their type, but become float64 with NaN if some are null. float64 stays so. All else becomes text.
    """
    is_integer = pa.types.is_integer(column.type)
    if is_integer and not column.null_count:
        return as_stored(column).copy()
    if is_integer or column.type == pa.float64():
        return as_numbers(column)
    return column_texts(column)


class ParquetInputTable:
    """A `Table` that reads a Parquet file a batch at a time. Call `select` before `batches`."""

    live = False

    def __init__(self, stream: IO[bytes], name: str, selection: Selection) -> None:
        """Read the schema from the seekable `stream`. `name` is the file's name for messages."""
        self.file = parquet.ParquetFile(stream, buffer_size=_BUFFER_BYTES, pre_buffer=False)
        """pyarrow's reader of the file, which also has the file's schema."""
        self.name = name
        self.names = list(self.file.schema_arrow.names)
        self.remarks = Remarks()
        self._selection = selection
        self._reader = CellReader(selection)
        self._types = [value_type(data_type) for data_type in self.file.schema_arrow.types]
        self._heads: dict[int, Times] = {}
        self.rows: int | None = max(self.file.metadata.num_rows - selection.skip_rows, 0)
        limits.require(f"{name}: rows", self.file.metadata.num_rows, limits.ROWS)

    def head(self, column: int) -> Times:
        """Return up to `FIRST_ROWS` cells from the start of the column with this index, as numbers or as text."""
        if column not in self._heads:
            pieces = (arrays[0] for _, arrays in self.record_batches([column], FIRST_ROWS))
            first_piece = next(pieces, None)
            self._heads[column] = np.zeros(0) if first_piece is None else _label_cells(first_piece)
        return self._heads[column]

    def non_numeric_columns(self) -> dict[int, str]:
        """Return what each column of a non-numeric type holds, such as `DATES` or `TEXT`, by column index."""
        contents = {}
        for column, data_type in enumerate(self._types):
            content = _non_numeric_content(data_type)
            if content == TEXT and looks_like_times(self.head(column)):
                content = DATES
            if content is not None:
                contents[column] = content
        return contents

    def undecided(self) -> list[int]:
        """Return the columns that may turn to numbers further down: none, as a Parquet column has a single type."""
        return []

    def estimate_rows(self) -> int | None:
        """Return the number of rows, which the file's metadata give exactly."""
        return self.rows

    def select(self, columns: list[int], labels: Sequence[int] = (), lenient: Collection[int] = ()) -> None:
        """Choose the `columns` to read as numbers and the `labels`, such as times, to pass on as they are.

        Both are column indices from 0, and `lenient` is ignored. Strings are parsed as numbers later. A column of
        dates, lists or another such type raises an `InputError` here.
        """
        self._columns = columns
        self._labels = list(labels)
        contents = self.non_numeric_columns()
        for column in columns:
            data_type = self._types[column]
            is_readable = column not in contents or contents[column] == EMPTY or is_text(data_type)
            if not is_readable:
                advice = "Give it to --time" if pa.types.is_temporal(data_type) else "Flatten it into columns"
                raise InputError(
                    f"{self.name}: column {column + 1} ({self.names[column]}) is {contents[column]}, not "
                    f"numbers. {advice}."
                )

    def record_batches(self, columns: list[int], length: int | None = None) -> Iterator[tuple[int, list[Any]]]:
        """Yield the rows after `--skip-rows` in batches of at most `length` rows, or of a length that bounds memory.

        Each item is the batch's first row in the file, from 0, and a list with an Arrow array for each of `columns`.
        """
        length = length or max(1, _BATCH_CELLS // max(len(columns), 1))
        # pyarrow selects columns by name. If names repeat, all columns are read and then picked by position.
        has_unique_names = len(set(self.names)) == len(self.names)
        keys = [self.names[column] if has_unique_names else column for column in columns]
        names_to_read = list(dict.fromkeys(keys)) if has_unique_names else None
        first_row = 0
        # Each row group gets its own reader, because one reader for all groups would hold on to their buffers.
        for row_group in range(self.file.num_row_groups):
            for batch in self.file.iter_batches(length, [row_group], names_to_read, use_threads=False):
                n_skipped = min(max(self._selection.skip_rows - first_row, 0), len(batch))
                if n_skipped < len(batch):
                    yield first_row + n_skipped, [batch.column(key)[n_skipped:] for key in keys]
                first_row += len(batch)

    def batches(self) -> Iterator[Batch]:
        """Yield the selected columns in batches, with the rows' numbers from 1 in place of line numbers."""
        n_numeric = len(self._columns)
        for first_row, arrays in self.record_batches(self._columns + self._labels):
            numeric_arrays = zip(arrays[:n_numeric], self._columns, strict=True)
            values = np.column_stack([self._numbers(cells, column, first_row) for cells, column in numeric_arrays])
            labels = dict(zip(self._labels, map(_label_cells, arrays[n_numeric:]), strict=True))
            yield Batch(values, first_row + 1 + np.arange(len(values)), labels)

    def _numbers(self, cells: Any, column: int, first_row: int) -> Array:
        """Return the Arrow array `cells` as a float64 vector, with NaN for nulls and for the values of `--missing`.

        The cells come from the file's `column` and start at its row `first_row`, both counted from 0.
        """
        data_type = self._types[column]
        markers = self._selection.missing_numbers
        if is_text(data_type):
            strings = cells.cast(pa.large_string())
            values = read_distinct(strings, lambda cell: self._parse_string(cell, column, cells, first_row))
            return marked(values, markers)
        if pa.types.is_decimal(data_type):
            cells = cells.cast(pa.string()).cast(pa.float64())
        elif cells.type != data_type:
            cells = cells.cast(data_type)
        values = as_numbers(cells)
        if cells.null_count == len(cells):
            return values
        return marked(values, markers, as_stored(cells))

    def _parse_string(self, cell: str, column: int, cells: Any, first_row: int) -> float:
        """Return the number in the string `cell` of the file's `column`, or raise an `InputError` that gives its row.

        The row is found by looking for `cell` in the Arrow array `cells`, which starts at the file's row `first_row`.
        """
        try:
            self._reader.learn_mark([cell])
            return self._reader.value(cell, column)
        except BadCellError as error:
            row = first_row + as_texts(cells).tolist().index(cell)
            place = f"{self.name}, row {row} (from 0), column {column + 1} ({self.names[column]})"
            raise InputError(f"{place}: '{cell[:MAX_SHOWN_CHARACTERS]}' {error}.") from None
