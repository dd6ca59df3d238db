"""Every column of a log as Arrow arrays, for a copy in another format. Importing this module loads pyarrow."""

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
from .tables.cell_types import ColumnType, JsonType
from .tables.text import TextTable


@dataclass
class Carrier:
    columns: Callable[[Batch], list[Any]]
    """It must be shown each batch in turn, as that is read."""
    schema: Any = None
    """Where the file has one of its own, with its metadata."""
    metadata: Callable[[], list[dict[str, str]]] | None = None
    """Otherwise, each column's."""
    decimal: Callable[[], str] = lambda: "."

    def schema_of(self, log: Log, columns: list[Any]) -> Any:
        """That of the copy, whose first rows are these. A checked column may get a blank, even if it had to be full."""
        schema = self.schema
        if schema is None:
            metadata = self.metadata() if self.metadata else [{}] * len(columns)
            fields = zip(log.names, columns, metadata, strict=True)
            schema = pa.schema(pa.field(name, column.type, metadata=about or None) for name, column, about in fields)
        renamed = [field.with_name(name) for field, name in zip(schema, log.names, strict=True)]
        for at in log.chosen:
            renamed[at] = renamed[at].with_nullable(True)
        return pa.schema(renamed, schema.metadata)


def _cells(table: TextTable, batch: Batch) -> list[list[str]]:
    """By column, and for JSON with their quotes. The cells of a bad line cannot be told apart, and are empty."""
    assert table.original is not None
    lines = batch.lines.tolist()
    width = len(table.names)
    rows = table.original.cells(lines, table.layout.delimiter, exact=True)
    for at, line in enumerate(lines):
        if line in table.original.untouchable:
            rows[at] = []
        if any(rows[at][width:]) and all(each.code != "cells_beyond_columns" for each in table.remarks.findings):
            message = f"line {line} has cells beyond the last column. Such cells are kept only in a copy as text."
            table.remarks.warn(Finding("cells_beyond_columns", message))
        rows[at] = (rows[at] + [""] * width)[:width]
    table.original.take(lines[-1], table.layout.delimiter)
    return [list(column) for column in zip(*rows, strict=True)]


def text_carrier(
    table: TextTable, names: list[str], typed: bool, again: Iterable[tuple[TextTable, Batch]] | None
) -> Carrier:
    """The types come from a reading of the whole file `again`, or for a pipe from its first batch."""
    types = [(JsonType if table.is_json else ColumnType)(table.reader) for _ in names]
    kinds: list[Any] = []
    if typed and again is not None:
        for other, batch in again:
            table.reader.decimal = table.reader.decimal or other.reader.decimal
            for column_type, cells in zip(types, _cells(other, batch), strict=True):
                column_type.see(cells)

    def columns(batch: Batch) -> list[Any]:
        found = _cells(table, batch)
        if not kinds:
            for column_type, cells in zip(types, found, strict=True):
                column_type.see(cells if typed else ["text"])
                kinds.append(column_type.settled(complete=again is not None))
        arrays = []
        for name, column_type, cells, kind in zip(names, types, found, kinds, strict=True):
            array, lost = column_type.typed(cells, kind)
            arrays.append(array)
            if lost:
                message = f"{name} changes its type, so its later cells are not carried. Give a file, not a pipe."
                table.remarks.warn(Finding("cells_not_carried", message, name))
        return arrays

    return Carrier(columns, decimal=lambda: table.reader.decimal or table.reader.usual_mark)


def following(batches: Iterator[list[Any]]) -> Callable[[Batch], list[Any]]:
    """Serves the same rows from a second reader, whose batches have other lengths."""
    held: list[Any] = []

    def columns(batch: Batch) -> list[Any]:
        nonlocal held
        while not held or len(held[0]) < len(batch.values):
            new = next(batches)
            held = (
                [pa.concat_arrays(pair) if len(pair[0]) else pair[1] for pair in zip(held, new, strict=True)]
                if held
                else new
            )
        found, held = [part[: len(batch.values)] for part in held], [part[len(batch.values) :] for part in held]
        return found

    return columns


def array_carrier(parts: list[Part], where: str, left: list[str], remarks: Remarks) -> Carrier:
    """`left` are the arrays that are no columns of the table."""
    reader = PartReader(parts, where)
    if left:
        message = f"not carried into --out, as they are no columns of this table: {listing(left, 12)}."
        remarks.warn(Finding("arrays_not_carried", message))

    def own(part: Part, start: int, stop: int) -> Iterator[Any]:
        attributes = part.stored.attributes()
        if part.dtype.base.kind not in "fiub" or is_time(attributes):
            yield from (pa.array(each.tolist(), pa.string()) for each in reader.texts(part, start, stop).T)
            return
        raw, values = reader.raw(part, start, stop)[0], reader.values([part], start, stop, [])
        raw = values if is_packed(attributes) or raw.itemsize > 8 else raw.astype(raw.dtype.newbyteorder("="))
        for stored, gaps in zip(raw.T, np.isnan(values).T, strict=True):
            flags = stored.dtype.kind == "b"
            yield from_numbers(stored.view(np.uint8), gaps).cast(pa.bool_()) if flags else from_numbers(stored, gaps)

    def columns(batch: Batch) -> list[Any]:
        return [column for part in parts for column in own(part, int(batch.lines[0]) - 1, int(batch.lines[-1]))]

    def metadata() -> list[dict[str, str]]:
        every = (part.stored.attributes() for part in parts for _ in part.names)
        return [{"units": as_text(each["units"])} if "units" in each and not is_time(each) else {} for each in every]

    return Carrier(columns, metadata=metadata)
