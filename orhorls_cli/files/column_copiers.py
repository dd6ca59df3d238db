"""This module reads every column of a log as Arrow arrays, so that the command `clean` can convert the log.

Importing this module loads pyarrow.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ..errors import listing
from ..findings import Finding
from .arrays.conventions import as_text, is_packed, is_time
from .arrays.parts import Part, PartReader
from .log import Batch, Log, Remarks
from .tables.arrow import from_numbers
from .tables.cell_types import JsonTypeInference, TypeInference
from .tables.text import TextTable

_MAX_LISTED_ARRAYS = 12
"""The warning about arrays that are not copied names at most this many of them."""
_MAX_ARROW_ITEM_BYTES = 8
"""Arrow has no floating-point type that is wider than this many bytes, so a long double is copied as float64."""


@dataclass
class ColumnCopier:
    """Reads every column of a log, even those not checked for bad readings, for a copy in another format."""

    columns: Callable[[Batch], list[Any]]
    """Returns one Arrow array for each column of the log, with the rows of the given batch.

    Call this function once for every batch, in order, as soon as the batch has been read.
    """
    schema: Any = None
    """The input file's own Arrow schema, with its metadata. None if the file has no such schema."""
    metadata: Callable[[], list[dict[str, str]]] | None = None
    """Returns each column's metadata, such as its unit. This function is used only when `schema` is None."""
    decimal: Callable[[], str] = lambda: "."
    """Returns the decimal mark with which to write the replacement of a bad reading into a column of text."""

    def schema_of(self, log: Log, columns: list[Any]) -> Any:
        """Return the Arrow schema of the copy of `log`, given the Arrow arrays of its first rows in `columns`.

        Each column in `log.chosen`, which is checked for bad readings, is made nullable, even if the input forbade
        nulls, since a bad reading may be replaced by null.
        """
        schema = self.schema
        if schema is None:
            metadata = self.metadata() if self.metadata else [{} for _ in columns]
            schema = pa.schema(
                pa.field(name, column.type, metadata=column_metadata or None)
                for name, column, column_metadata in zip(log.names, columns, metadata, strict=True)
            )
        fields = [field.with_name(name) for field, name in zip(schema, log.names, strict=True)]
        for column in log.chosen:
            fields[column] = fields[column].with_nullable(True)
        return pa.schema(fields, schema.metadata)


def _take_text_columns(table: TextTable, batch: Batch) -> list[list[str]]:
    """Return the text of every cell in the rows of `batch`, as one list for each column of `table`.

    JSON strings keep their quotes. An unreadable line that `--bad-lines skip` let pass gives only empty cells. The
    bytes that `table` kept of the lines before the batch's last row are then released.
    """
    assert table.original is not None
    line_numbers = batch.lines.tolist()
    width = len(table.names)
    rows = table.original.cells(line_numbers, table.layout.delimiter, exact=True)
    for row, line in enumerate(line_numbers):
        if line in table.original.bad_lines:
            rows[row] = []
        has_extra_cells = any(rows[row][width:])
        if has_extra_cells and all(finding.code != "cells_beyond_columns" for finding in table.remarks.findings):
            message = f"line {line} has cells beyond the last column. Such cells are kept only in a copy as text."
            table.remarks.warn(Finding("cells_beyond_columns", message))
        padded = rows[row] + [""] * width
        rows[row] = padded[:width]
    table.original.take(line_numbers[-1], table.layout.delimiter)
    return [list(column) for column in zip(*rows, strict=True)]


def text_copier(
    table: TextTable, names: list[str], infer_types: bool, second_reading: Iterable[tuple[TextTable, Batch]] | None
) -> ColumnCopier:
    """Return a copier of every column of a text table, whose columns are called `names` in warnings.

    Without `infer_types`, every column is copied as text. With it, the types are inferred from `second_reading`,
    which yields each batch of the whole file together with the separately opened table that read the batch.
    A pipe cannot be read twice, so its `second_reading` is None and its types come from its first batch.
    """
    inference_class = JsonTypeInference if table.is_json else TypeInference
    inferences = [inference_class(table.reader) for _ in names]
    arrow_types: list[Any] = []
    if infer_types and second_reading is not None:
        for reopened_table, batch in second_reading:
            table.reader.decimal = table.reader.decimal or reopened_table.reader.decimal
            for inference, cells in zip(inferences, _take_text_columns(reopened_table, batch), strict=True):
                inference.observe(cells)

    def columns(batch: Batch) -> list[Any]:
        text_columns = _take_text_columns(table, batch)
        is_first_batch = not arrow_types
        if is_first_batch:
            for inference, cells in zip(inferences, text_columns, strict=True):
                # A single word makes a column's type text.
                inference.observe(cells if infer_types else ["text"])
                arrow_types.append(inference.arrow_type(has_seen_all=second_reading is not None))
        arrays = []
        for name, inference, cells, arrow_type in zip(names, inferences, text_columns, arrow_types, strict=True):
            array, n_lost = inference.convert(cells, arrow_type)
            arrays.append(array)
            if n_lost:
                message = f"{name} changes its type, so its later cells are not carried. Give a file, not a pipe."
                table.remarks.warn(Finding("cells_not_carried", message, name))
        return arrays

    return ColumnCopier(columns, decimal=lambda: table.reader.decimal or table.reader.usual_mark)


def rebatched(arrow_batches: Iterator[list[Any]]) -> Callable[[Batch], list[Any]]:
    """Return a function that takes as many rows from `arrow_batches` as the batch that it is given has.

    This keeps a second reader of a file in step with the first, although their batches have different lengths.
    Each item of `arrow_batches`, and each result of the function, is a list with one Arrow array for each column.
    """
    buffered: list[Any] = []

    def columns(batch: Batch) -> list[Any]:
        nonlocal buffered
        n_rows = len(batch.values)
        while not buffered or len(buffered[0]) < n_rows:
            arrived = next(arrow_batches)
            if buffered:
                pairs = zip(buffered, arrived, strict=True)
                buffered = [pa.concat_arrays((old, new)) if len(old) else new for old, new in pairs]
            else:
                buffered = arrived
        taken = [column[:n_rows] for column in buffered]
        buffered = [column[n_rows:] for column in buffered]
        return taken

    return columns


def _part_columns(reader: PartReader, part: Part, start: int, stop: int) -> Iterator[Any]:
    """Yield an Arrow array for each column of `part`, with its rows from `start` up to `stop`, counted from 0.

    `part` is an array of a file, or some of its columns. Text and times become strings. Numbers keep their stored type
    where Arrow has it, and missing ones become nulls. Packed numbers, such as those with a `scale_factor`, are unpacked
    to float64.
    """
    attributes = part.stored.attributes()
    if part.dtype.base.kind not in "fiub" or is_time(attributes):
        for texts in reader.texts(part, start, stop).T:
            yield pa.array(texts.tolist(), pa.string())
        return
    raw = reader.raw(part, start, stop)[0]
    values = reader.values([part], start, stop, [])
    needs_float64 = is_packed(attributes) or raw.itemsize > _MAX_ARROW_ITEM_BYTES
    copied = values if needs_float64 else raw.astype(raw.dtype.newbyteorder("="))
    for column, gaps in zip(copied.T, np.isnan(values).T, strict=True):
        if column.dtype.kind == "b":
            # NumPy stores a boolean in a byte, but Arrow in a bit.
            yield from_numbers(column.view(np.uint8), gaps).cast(pa.bool_())
        else:
            yield from_numbers(column, gaps)


def array_copier(parts: list[Part], file_name: str, left_out: list[str], remarks: Remarks) -> ColumnCopier:
    """Return a copier of every column of `parts`, which are the arrays of a file that make up one table.

    `left_out` names the file's arrays that are not columns of that table. A warning in `remarks` lists them.
    """
    reader = PartReader(parts, file_name)
    if left_out:
        names = listing(left_out, _MAX_LISTED_ARRAYS)
        message = f"not carried into --out, as they are no columns of this table: {names}."
        remarks.warn(Finding("arrays_not_carried", message))

    def columns(batch: Batch) -> list[Any]:
        start = int(batch.lines[0]) - 1
        stop = int(batch.lines[-1])
        return [column for part in parts for column in _part_columns(reader, part, start, stop)]

    def metadata() -> list[dict[str, str]]:
        by_column = []
        for part in parts:
            for _ in part.names:
                attributes = part.stored.attributes()
                has_unit = "units" in attributes and not is_time(attributes)
                by_column.append({"units": as_text(attributes["units"])} if has_unit else {})
        return by_column

    return ColumnCopier(columns, metadata=metadata)
