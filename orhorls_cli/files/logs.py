"""A whole table for `orhorls clean`: the columns to check, and all of the others too."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .arrays.stored import Container
from .columns import check_distinct, pick, pick_time
from .formats import open_file
from .opening import open_content, reading
from .source import Remarks, Selection, Times
from .tables.original import Original
from .tables.table import Batch, Table, first_dates, labels
from .tables.text import TextTable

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
    columns: Callable[[Batch], list[Any]]
    """Every column of the batch that has just been read, as a NumPy or an Arrow array."""
    texts: Callable[[int], Callable[[Batch], Times]]
    """Makes a reader of one column as text. It must be shown each batch in turn, before that is written."""
    remarks: Remarks
    rows: int | None = None
    estimate_rows: Callable[[], int | None] = lambda: None
    time: str | None = None
    group: int | None = None
    """The column of `--group`."""
    text: TextTable | None = None
    """Where the file itself is text."""


def _text_columns(
    table: TextTable, original: Original, chosen: list[int], numeric: list[int]
) -> Callable[[Batch], list[Any]]:
    def columns(batch: Batch) -> list[Any]:
        rows = original.cells(batch.lines.tolist(), table.layout.delimiter)
        original.take(int(batch.lines[-1]), table.layout.delimiter)
        found: list[Any] = []
        for column in range(len(table.names)):
            cells = [row[column] if column < len(row) else "" for row in rows]
            if column in chosen:
                found.append(batch.values[:, chosen.index(column)].copy())
            elif column in numeric:
                found.append(
                    np.array(
                        [table.value(cell, int(line), column) for cell, line in zip(cells, batch.lines, strict=True)]
                    )
                )
            else:
                found.append(np.array(cells, dtype=object))
        return found

    return columns


def _texts_of(table: Table) -> Callable[[int], Callable[[Batch], Times]]:
    def reader(column: int) -> Callable[[Batch], Times]:
        if isinstance(table, TextTable) and (original := table.original) is not None:
            return lambda batch: np.array(
                [
                    "".join(row[column : column + 1])
                    for row in original.cells(batch.lines.tolist(), table.layout.delimiter)
                ]
            )
        following = _following(parts for _, parts in table.record_batches([column]))  # type: ignore[attr-defined]
        return lambda batch: np.array(list(map(str, following(batch)[0].to_pylist())))

    return reader


def _one_column(spec: str | None, names: list[str], source: str) -> int | None:
    if spec is None:
        return None
    if len(found := pick(spec, "--group", names, source)) != 1:
        raise InputError(f"--group takes one column, but '{spec}' names {len(found)}.")
    return found[0]


def _table_log(table: Table, selection: Selection) -> Log:
    obstacles, names, time = table.obstacles(), labels(table), pick_time(selection.time, table.names, table.name)
    numeric = [column for column in range(len(names)) if column not in obstacles]
    if selection.columns is None:
        reasons = obstacles | ({} if time is None else {time: "the column of --time"})
        chosen = [column for column in numeric if column != time]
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
    if isinstance(table, TextTable):
        assert table.original is not None
        columns = _text_columns(table, table.original, chosen, numeric)
    else:
        every = table.record_batches(list(range(len(names))))  # type: ignore[attr-defined]
        columns = _following(parts for _, parts in every)
    log = Log(table.name, names, chosen, reasons, table.batches, columns, _texts_of(table), table.remarks, table.rows)
    log.estimate_rows, log.time, log.group = table.estimate_rows, None if time is None else names[time], group
    return log


def _following(batches: Iterator[list[Any]]) -> Callable[[Batch], list[Any]]:
    """Serves the same rows from a second reader, whose batches have other lengths."""
    held: list[Any] = []

    def columns(batch: Batch) -> list[Any]:
        import pyarrow

        nonlocal held
        while not held or len(held[0]) < len(batch.values):
            new = next(batches)
            held = [pyarrow.concat_arrays(pair) for pair in zip(held, new, strict=True)] if held else new
        found, held = [part[: len(batch.values)] for part in held], [part[len(batch.values) :] for part in held]
        return found

    return columns


def _array_log(container: Container, selection: Selection) -> Log:
    from .arrays.parts import PartReader, find_parts, numeric_parts
    from .arrays.selection import align, block_length, time_part

    time = time_part(container, selection.time)
    if selection.columns is not None:
        parts = find_parts(selection.columns, "columns", container)
    else:
        parts = numeric_parts(container, time)
    if not parts:
        raise InputError(f"{container.name} has no array of numbers to check.")
    length, step = align(container, parts + time, selection.time_axis), block_length(parts)
    names = [name for part in time + parts for name in part.names]

    def batches() -> Iterator[Batch]:
        reader = PartReader(parts + time, container.name)
        for start in range(selection.skip_rows, length, step):
            rows = (start, min(start + step, length))
            times = reader.times(time[0], *rows) if time else None
            yield Batch(reader.values(parts, *rows, selection.missing_numbers), times, np.arange(*rows) + 1)

    def columns(batch: Batch) -> list[Any]:
        return [batch.times] * len(time) + list(batch.values.T.copy())

    def texts(column: int) -> Callable[[Batch], Times]:
        return lambda batch: batch.values[:, column - len(time)]

    chosen, reasons = list(range(len(time), len(names))), dict.fromkeys(range(len(time)), "the column of --time")
    rows, label = max(length - selection.skip_rows, 0), names[0] if time else None
    log = Log(container.name, names, chosen, reasons, batches, columns, texts, container.remarks, rows, time=label)
    if (group := _one_column(selection.group, names[len(time) :], container.name)) is not None:
        log.group = len(time) + group
    return log


@contextlib.contextmanager
def open_log(path: Path, selection: Selection) -> Iterator[Log]:
    """Without `--time`, the batches' times come from the first column of dates."""
    with contextlib.ExitStack() as stack:
        with reading("standard input" if str(path) == "-" else str(path)):
            opened = open_file(path, stack)
            content = open_content(opened, selection, stack, whole=True)
            log = _array_log(content, selection) if isinstance(content, Container) else _table_log(content, selection)
        if isinstance(content, TextTable) and opened.kind == "text":
            log.text = content
        repeats, batches = Counter(log.names), log.batches
        log.names = [name if repeats[name] == 1 else f"{name} ({number})" for number, name in enumerate(log.names, 1)]

        def guarded() -> Iterator[Batch]:
            with reading(log.name):
                yield from batches()

        log.batches = guarded
        yield log
