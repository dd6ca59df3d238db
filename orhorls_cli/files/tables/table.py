"""What every kind of table offers, and the source that is made from one."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from ...arrays import Array, Integers
from ..columns import as_flag, by_number, pick_columns, pick_side, pick_time
from ..source import Block, Origin, Remarks, Selection, Source, Times


class Batch(NamedTuple):
    values: Array
    """(rows, chosen columns), with NaN or infinity for a gap."""
    times: Times | None
    lines: Integers
    """Where each row starts in the file, from 1."""


class Table(Protocol):
    name: str
    names: list[str]
    """One per column, empty where it has none."""
    remarks: Remarks
    live: bool
    rows: int | None

    def obstacles(self) -> dict[int, str]:
        """The columns that do not hold numbers, going by their first rows, and what they are instead."""

    def select(self, columns: list[int], time: int | None = None) -> None: ...

    def batches(self) -> Iterator[Batch]: ...

    def estimate_rows(self) -> int | None: ...


def labels(table: Table) -> list[str]:
    return [text or f"col{number}" for number, text in enumerate(table.names, 1)]


def first_dates(table: Table) -> int | None:
    return next((column for column, kind in table.obstacles().items() if kind == "dates or times"), None)


def table_source(table: Table, selection: Selection) -> Source:
    time = pick_time(selection.time, table.names, table.name)
    if time is None and selection.find_time:
        time = first_dates(table)

    def usable() -> list[int]:
        unusable = {*table.obstacles(), time}
        return [column for column in range(len(table.names)) if column not in unusable]

    names = table.names
    where = table.name
    if selection.only is None:
        inputs, outputs = pick_columns(selection.x, selection.y, names, where, usable, selection.other_inputs)
    elif selection.only == "x":
        inputs = pick_side(selection.x, "x", names, where, usable(), take_all=selection.other_inputs)
        outputs = []
    else:
        inputs = []
        outputs = pick_side(selection.y, "y", names, where, usable(), take_all=False)
    table.select(inputs + outputs, time)

    def read() -> Iterator[Block]:
        for values, times, _ in table.batches():
            x, y = map(np.ascontiguousarray, np.hsplit(values, [len(inputs)]))
            yield Block(x, y, times=times)

    names = labels(table)
    source = Source(table.name, [names[i] for i in inputs], [names[i] for i in outputs], read, table.rows)
    source.named, source.live, source.remarks = any(table.names), table.live, table.remarks
    source.estimate_rows, source.time = table.estimate_rows, None if time is None else names[time]
    source.origin = Origin(by_number(inputs, table.names), by_number(outputs, table.names))
    if selection.other_inputs and selection.x is None:
        source.x_flag = lambda kept: as_flag([inputs[i] for i in kept], table.names)
        source.passed_over = {names[i]: kind for i, kind in table.obstacles().items() if i not in (time, *outputs)}
    return source
