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
from .log import Batch, Remarks
from .tables.arrow import from_numbers
from .tables.cell_types import ColumnType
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


def _cells(table: TextTable, batch: Batch) -> list[list[str]]:
    """By column. The cells of a bad line cannot be told apart, and are empty."""
    assert table.original is not None
    lines, bad, width = batch.lines.tolist(), table.original.untouchable, len(table.names)
    rows = table.original.cells(lines, table.layout.delimiter, exact=True)
    rows = [
        [""] * width if line in bad else (row + [""] * width)[:width] for line, row in zip(lines, rows, strict=True)
    ]
    table.original.take(lines[-1], table.layout.delimiter)
    return [list(column) for column in zip(*rows, strict=True)]


def text_carrier(
    table: TextTable, names: list[str], typed: bool, again: Iterable[tuple[TextTable, Batch]] | None
) -> Carrier:
    """The types come from a reading of the whole file `again`, or for a pipe from its first batch."""
    types, kinds = [ColumnType(table.reader) for _ in names], list[Any]()
    for other, batch in again if typed and again is not None else ():
        table.reader.decimal = table.reader.decimal or other.reader.decimal
        for each, cells in zip(types, _cells(other, batch), strict=True):
            each.see(cells)

    def columns(batch: Batch) -> list[Any]:
        found, arrays = _cells(table, batch), []
        for each, cells in zip(types, found, strict=True) if not kinds else ():
            each.see(cells if typed else ["text"])
            kinds.append(each.settled(complete=again is not None))
        for name, each, cells, kind in zip(names, types, found, kinds, strict=True):
            array, lost = each.typed(cells, kind)
            arrays.append(array)
            if lost:
                message = (
                    f"{name} began as numbers, so its cells of another kind are not carried. Give a file, not a pipe."
                )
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
