"""A whole table for `orhorls clean`: the columns to check, and all of the others too."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .. import limits
from ..arrays import require_real
from ..errors import InputError
from .arrays.stored import Container
from .columns import check_distinct, pick, pick_time
from .formats import open_file
from .opening import open_content, reading
from .source import Remarks, Selection, Times
from .tables.table import Batch, Table, first_dates, labels
from .tables.text import TextTable

if TYPE_CHECKING:
    from .arrays.parts import Part
    from .carrying import Carrier

_GROUP = "the column of --group"


@dataclass
class Log:
    name: str
    names: list[str]
    """Of every column."""
    chosen: list[int]
    """The columns whose values the batches hold."""
    passed_over: dict[int, str]
    batches: Callable[[], Iterator[Batch]]
    carrier: Callable[[bool], "Carrier"]
    """Makes a reader of every column, for a copy in another format. Text gets types only if that is asked for."""
    texts: Callable[[int], Callable[[Batch], Times]]
    """Makes a reader of one column as text. It must be shown each batch in turn, before that is written."""
    remarks: Remarks
    rows: int | None = None
    estimate_rows: Callable[[], int | None] = lambda: None
    time: str | None = None
    group: int | None = None
    """The column of `--group`."""
    text: TextTable | None = None
    """Where the file is text, or a workbook that is read as such."""
    copyable: bool = False
    """Whether the file itself is text."""


def _again(path: Path, selection: Selection) -> Iterator[tuple[TextTable, Batch]]:
    with open_log(path, selection) as log:
        assert log.text is not None
        yield from ((log.text, batch) for batch in log.batches())


def _texts_of(table: Table) -> Callable[[int], Callable[[Batch], Times]]:
    def reader(column: int) -> Callable[[Batch], Times]:
        if isinstance(table, TextTable) and (original := table.original) is not None:
            return lambda batch: np.array(
                [
                    "".join(row[column : column + 1])
                    for row in original.cells(batch.lines.tolist(), table.layout.delimiter)
                ]
            )
        from .carrying import following

        reader = following(parts for _, parts in table.record_batches([column]))  # type: ignore[attr-defined]
        return lambda batch: np.array(list(map(str, reader(batch)[0].to_pylist())))

    return reader


def _one_column(spec: str | None, names: list[str], source: str) -> int | None:
    if spec is None:
        return None
    if len(found := pick(spec, "--group", names, source)) != 1:
        raise InputError(f"--group takes one column, but '{spec}' names {len(found)}.")
    return found[0]


def _table_log(table: Table, selection: Selection, path: Path) -> Log:
    obstacles, names, time = table.obstacles(), labels(table), pick_time(selection.time, table.names, table.name)
    if selection.columns is None:
        reasons = obstacles | ({} if time is None else {time: "the column of --time"})
        chosen = [column for column in range(len(names)) if column not in reasons]
    else:
        chosen = pick(selection.columns, "--columns", table.names, table.name)
        reasons = {column: "not chosen" for column in range(len(names)) if column not in chosen}
        check_distinct(chosen, [], [names[column] for column in chosen], table.name)
    if (group := _one_column(selection.group, table.names, table.name)) is not None:
        chosen, reasons = [column for column in chosen if column != group], reasons | {group: _GROUP}
    if not chosen:
        raise InputError(f"{table.name} has no column of numbers to check.")
    if time is None:
        time = first_dates(table)
    table.select(chosen, time)

    def carrier(typed: bool) -> "Carrier":
        from .carrying import Carrier, following, text_carrier

        if isinstance(table, TextTable):
            return text_carrier(
                table, names, typed, _again(path, selection) if str(path) != "-" and not table.live else None
            )
        every, file = table.record_batches(list(range(len(names)))), table.file  # type: ignore[attr-defined]
        return Carrier(following(parts for _, parts in every), file.schema_arrow)

    log = Log(table.name, names, chosen, reasons, table.batches, carrier, _texts_of(table), table.remarks, table.rows)
    log.text = table if isinstance(table, TextTable) else None
    log.estimate_rows, log.time, log.group = table.estimate_rows, None if time is None else names[time], group
    return log


def _passengers(container: Container, taken: list["Part"], length: int) -> tuple[list["Part"], list[str]]:
    """The other columns of that length, and the names of the arrays that are none."""
    from .arrays.parts import every_part, is_column

    parts, left = [], []
    for part in every_part(container):
        own = [each for each in taken if (each.name, each.field) == (part.name, part.field)]
        if not is_column(part, "fiubSUOMm") or length not in part.shape:
            left += [] if own else [part.name]
            continue
        part.axis = own[0].axis if own else part.shape.index(length)
        if rest := sorted(set(range(part.width)).difference(*(each.chosen for each in own))):
            parts.append(replace(part, columns=rest if own else None))
    return parts, left


def _array_log(container: Container, selection: Selection) -> Log:
    from .arrays.conventions import is_time
    from .arrays.parts import PartReader, complex_parts, find_parts, numeric_parts
    from .arrays.selection import align, block_length, time_part

    time = time_part(container, selection.time)
    if selection.columns is not None:
        parts = find_parts(selection.columns, "columns", container)
    else:
        parts = numeric_parts(container, time)
    if not parts:
        for part in complex_parts(container):
            require_real(part.dtype.base, f"{container.name}: {part.name}")
        raise InputError(f"{container.name} has no array of numbers to check.")
    length = align(container, parts + time, selection.time_axis)
    others, left = _passengers(container, time + parts, parts[0].shape[parts[0].axis])
    every, step = time + parts + others, block_length(parts + others)
    limits.require(f"{container.name}: columns", sum(part.width for part in others), 2**16)
    names, reasons = (
        [name for part in every for name in part.names],
        dict.fromkeys(range(len(time)), "the column of --time"),
    )
    chosen = list(range(len(time), len(time) + sum(len(part.chosen) for part in parts)))
    for at, part in enumerate((each for each in others for _ in each.names), chosen[-1] + 1):
        dated = part.dtype.kind in "Mm" or is_time(part.stored.attributes())
        reasons[at] = "dates or times" if dated else "not chosen" if part.dtype.base.kind in "fiub" else "text"
        time = time or [part] * (dated and part.width == 1)

    def batches() -> Iterator[Batch]:
        reader = PartReader(parts + time, container.name)
        for start in range(selection.skip_rows, length, step):
            rows = (start, min(start + step, length))
            times = reader.times(time[0], *rows) if time else None
            yield Batch(reader.values(parts, *rows, selection.missing_numbers), times, np.arange(*rows) + 1)

    def carrier(typed: bool) -> "Carrier":
        from .carrying import array_carrier

        return array_carrier(every, container.name, left, container.remarks)

    def texts(column: int) -> Callable[[Batch], Times]:
        part, at = [(part, at) for part in every for at in range(len(part.names))][column]
        reader = PartReader([part], container.name)

        def read(batch: Batch) -> Times:
            rows = (int(batch.lines[0]) - 1, int(batch.lines[-1]))
            return reader.texts(part, *rows)[:, at].astype(str)

        return read

    rows, label = max(length - selection.skip_rows, 0), time[0].names[0] if time else None
    log = Log(container.name, names, chosen, reasons, batches, carrier, texts, container.remarks, rows, time=label)
    log.group = _one_column(selection.group, names, container.name)
    return log


@contextlib.contextmanager
def open_log(path: Path, selection: Selection) -> Iterator[Log]:
    """Without `--time`, the batches' times come from the first column of dates."""
    with contextlib.ExitStack() as stack:
        with reading("standard input" if str(path) == "-" else str(path)):
            opened = open_file(path, stack)
            content = open_content(opened, selection, stack, whole=True)
            log = (
                _array_log(content, selection)
                if isinstance(content, Container)
                else _table_log(content, selection, path)
            )
        log.copyable = opened.kind == "text"
        repeats, batches = Counter(log.names), log.batches
        log.names = [name if repeats[name] == 1 else f"{name} ({number})" for number, name in enumerate(log.names, 1)]

        def guarded() -> Iterator[Batch]:
            with reading(log.name):
                yield from batches()

        log.batches = guarded
        yield log
