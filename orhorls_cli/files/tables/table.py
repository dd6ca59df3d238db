"""What every kind of table offers, and the log and the source that are made from one."""

from collections.abc import Collection, Iterator, Sequence
from typing import Protocol

from ...errors import InputError
from ...survey.time_columns import TimeColumns, find_times
from ...survey.times import Times
from ..columns import as_flag, by_number, pick, pick_columns, pick_side
from ..log import DATES, TEXT, Batch, Log, Remarks
from ..source import Origin, Selection, Source

_MOST_TIME_COLUMNS = 7
"""From the year to the fraction of a second."""


class Table(Protocol):
    name: str
    names: list[str]
    """One per column, empty where it has none."""
    remarks: Remarks
    live: bool
    rows: int | None

    def head(self, column: int) -> Times:
        """The cells of its first rows."""

    def obstacles(self) -> dict[int, str]:
        """The columns that do not hold numbers, going by their first rows, and what they are instead."""

    def undecided(self) -> list[int]:
        """Those of them that may yet hold numbers further down."""

    def select(self, columns: list[int], labels: Sequence[int] = (), lenient: Collection[int] = ()) -> None:
        """Read `columns` as numbers, and `labels` as they are. In those that are `lenient`, no cell is an error."""

    def batches(self) -> Iterator[Batch]: ...

    def estimate_rows(self) -> int | None: ...


def labels(table: Table) -> list[str]:
    return [text or f"col{number}" for number, text in enumerate(table.names, 1)]


def pick_times(text: str | None, table: Table) -> list[int] | None:
    """The columns of `--time`."""
    if text is None:
        return None
    found = pick(text, "--time", table.names, table.name)
    if len(found) > _MOST_TIME_COLUMNS or len(set(found)) < len(found):
        raise InputError(f"--time takes one column, or the parts of a date and a clock. '{text}' is {len(found)}.")
    return found


def table_times(table: Table, given: list[int] | None, taken: Collection[int] = ()) -> TimeColumns | None:
    """Its times. Columns that are `taken` as measurements are none, unless they are `given`."""
    names = {column: name for column, name in enumerate(table.names) if column not in taken or column in (given or ())}
    return find_times(names, table.head, given)


def table_log(
    table: Table, chosen: list[int], time: TimeColumns | None, tags: Sequence[int] = (), late: Collection[int] = ()
) -> Log:
    """`tags` are other columns that the batches hold as they are. `late` are the undecided ones among the `chosen`."""
    table.select(chosen, list(dict.fromkeys([*(time.read if time else ()), *tags])), late)
    obstacles = table.obstacles() if late else {}
    return Log(
        table.name,
        labels(table),
        chosen,
        table.batches,
        table.remarks,
        time,
        table.rows,
        table.estimate_rows,
        table.live,
        undecided={column: obstacles[column] for column in late},
    )


def _reshaping_advice(table: Table, time: TimeColumns | None) -> str:
    """For a *long* table, which has a row for each reading, with a tag that says what was read. Otherwise nothing."""
    obstacles = table.obstacles()
    times = time.read if time else [column for column, kind in obstacles.items() if kind == DATES]
    numbers = [column for column in range(len(table.names)) if column not in obstacles and column not in times]
    tags = [column for column, kind in obstacles.items() if kind == TEXT and column not in times]
    names = labels(table)
    values = [column for column in numbers if len(numbers) == 1 or names[column].lower().strip("_") == "value"]
    if not tags or not values:
        return ""
    index = names[times[0]] if times else "time"
    return (
        f"\nIf it is a long table, with a tag in {names[tags[0]]} and its value in {names[values[0]]}, give each tag "
        f"its own column. In pandas: table.pivot_table({names[values[0]]!r}, {index!r}, {names[tags[0]]!r}).ffill()"
    )


def _pick_sides(table: Table, selection: Selection, time: TimeColumns | None) -> tuple[list[int], list[int]]:
    """The inputs and the outputs."""

    def usable() -> list[int]:
        unusable = set(table.obstacles())
        if selection.late_inputs:
            unusable -= set(table.undecided())
        unusable.update(time.read if time else ())
        return [column for column in range(len(table.names)) if column not in unusable]

    if selection.only == "x":
        return pick_side(selection.x, "x", table.names, table.name, usable(), take_all=selection.other_inputs), []
    if selection.only == "y":
        return [], pick_side(selection.y, "y", table.names, table.name, usable(), take_all=False)
    try:
        return pick_columns(selection.x, selection.y, table.names, table.name, usable, selection.other_inputs)
    except InputError as error:
        raise InputError(f"{error}{_reshaping_advice(table, time)}") from None


def table_source(table: Table, selection: Selection) -> Source:
    given = pick_times(selection.time, table)
    time = table_times(table, given) if given or selection.find_time else None
    inputs, outputs = _pick_sides(table, selection, time)
    if time is not None and not set(time.read).isdisjoint(inputs + outputs):
        time = table_times(table, given, taken=inputs + outputs)

    is_picking = selection.other_inputs and selection.x is None
    late = set(inputs) & set(table.undecided()) if is_picking and selection.late_inputs else set()
    log = table_log(table, inputs + outputs, time, late=late)
    source = Source.of(log, [log.names[i] for i in inputs], [log.names[i] for i in outputs])
    source.named = any(table.names)
    source.origin = Origin(by_number(inputs, table.names), by_number(outputs, table.names))
    if is_picking:
        used = {*log.chosen, *(time.read if time else ())}
        source.x_flag = lambda kept: as_flag([inputs[i] for i in kept], table.names)
        source.passed_over = {log.names[i]: kind for i, kind in table.obstacles().items() if i not in used}
    return source
