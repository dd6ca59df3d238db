"""A log with all of its columns, for `clean`: those to check, and the others, which are written out again with them."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from .. import limits
from ..arrays import require_real
from ..errors import InputError
from ..survey.time_columns import TimeColumns
from .arrays.conventions import is_time
from .arrays.log import array_log, find_time_parts, given_time_parts
from .arrays.parts import Part, complex_parts, every_part, find_parts, is_column, numeric_parts
from .arrays.selection import align
from .arrays.stored import Container
from .columns import check_distinct, pick
from .formats import open_file
from .log import DATES, TEXT, Batch, Log
from .opening import open_content, reading
from .source import Selection
from .tables.table import Table, labels, pick_times, table_log, table_times
from .tables.text import TextTable

if TYPE_CHECKING:
    from .carrying import Carrier

_GROUP, _TIME, _NOT_CHOSEN = "the column of --group", "the column of --time", "not chosen"
_MOST_TAGS = 8
"""Columns that are tried as a device's id."""


@dataclass
class WholeLog:
    log: Log
    group: int | None
    """The column of `--group`."""
    tags: list[int]
    """The columns, besides the times, that the batches hold as they are: the group, or else what may be one."""
    carrier: Callable[[bool], "Carrier"] | None = None
    """Makes a reader of every column, for a copy in another format. Text gets types only if that is asked for."""
    reopen: Callable[[], contextlib.AbstractContextManager["WholeLog"]] | None = None
    """The same log from its first row, with the columns that were first chosen. None for a pipe."""
    text: TextTable | None = None
    """Where the file is text, or a workbook that is read as such."""
    copyable: bool = False
    """Whether the file itself is text."""


def _pick_group(spec: str | None, names: list[str], source: str) -> int | None:
    if spec is None:
        return None
    found = pick(spec, "--group", names, source)
    if len(found) != 1:
        raise InputError(f"--group takes one column, but '{spec}' names {len(found)}.")
    return found[0]


def _tags(group: int | None, passed_over: dict[int, str]) -> list[int]:
    if group is not None:
        return [group]
    return [column for column, reason in passed_over.items() if reason in (TEXT, _NOT_CHOSEN)][:_MOST_TAGS]


def _time_reasons(time: TimeColumns | None) -> dict[int, str]:
    if time is None:
        return {}
    return {column: _TIME if time.is_given and column in time.shown else DATES for column in time.read}


def whole_table_log(table: Table, named: list[int] | None, times: list[int] | None, group: int | None) -> WholeLog:
    """The columns that are `named` are checked, or else all that hold numbers or may yet do so."""
    every = range(len(table.names))
    time = table_times(table, times, taken=[*(named or ()), group] if group is not None else named or ())
    if named is None:
        reasons = table.obstacles() | _time_reasons(time)
    else:
        reasons = {column: _NOT_CHOSEN for column in every if column not in named}
        check_distinct(named, [], [labels(table)[column] for column in named], table.name)
    if group is not None:
        reasons[group] = _GROUP
    chosen = [column for column in named or every if column not in reasons]
    if not chosen:
        raise InputError(f"{table.name} has no column of numbers to check.")

    is_time_or_group = {group, *(time.read if time else ())}
    tags = _tags(group, {column: reason for column, reason in reasons.items() if column not in is_time_or_group})
    late = [] if named else [column for column in table.undecided() if column not in is_time_or_group]
    late = late[: max(limits.SENSORS - len(chosen), 0)]
    log = table_log(table, sorted(chosen + late) if late else chosen, time, tags, late)
    log.passed_over = {column: reason for column, reason in reasons.items() if column not in late}
    return WholeLog(log, group, tags)


def _file_table_log(table: Table, selection: Selection, path: Path) -> WholeLog:
    named = None if selection.columns is None else pick(selection.columns, "--columns", table.names, table.name)
    group = _pick_group(selection.group, table.names, table.name)
    whole = whole_table_log(table, named, pick_times(selection.time, table), group)

    def text_again() -> Iterator[tuple[TextTable, Batch]]:
        with open_whole_log(path, selection) as again:
            assert again.text is not None
            yield from ((again.text, batch) for batch in again.log.batches())

    def carrier(typed: bool) -> "Carrier":
        from .carrying import Carrier, following, text_carrier  # loads pyarrow

        if isinstance(table, TextTable):
            return text_carrier(table, labels(table), typed, text_again() if whole.reopen else None)
        every = table.record_batches(list(range(len(table.names))))  # type: ignore[attr-defined]
        return Carrier(following(parts for _, parts in every), table.file.schema_arrow)  # type: ignore[attr-defined]

    whole.carrier = carrier
    whole.text = table if isinstance(table, TextTable) else None
    return whole


def _passengers(container: Container, taken: list[Part], length: int) -> tuple[list[Part], list[str]]:
    """The other columns of that length, and the names of the arrays that are none."""
    parts = []
    left = []
    for part in every_part(container):
        own = [each for each in taken if each.key == part.key]
        if not is_column(part, "fiubSUOMm") or length not in part.shape:
            if not own:
                left.append(part.name)
            continue
        part.axis = own[0].axis if own else part.shape.index(length)
        rest = sorted(set(range(part.width)).difference(*(each.chosen for each in own)))
        if rest:
            parts.append(replace(part, columns=rest if own else None))
    return parts, left


def _why_not_checked(part: Part) -> str:
    if part.dtype.kind in "Mm" or is_time(part.stored.attributes()):
        return DATES
    return _NOT_CHOSEN if part.dtype.base.kind in "fiub" else TEXT


def _array_log(container: Container, selection: Selection) -> WholeLog:
    given = given_time_parts(container, selection.time)
    if selection.columns is not None:
        parts = find_parts(selection.columns, "columns", container)
    else:
        parts = numeric_parts(container, given)
    if not parts:
        for part in complex_parts(container):
            require_real(part.dtype.base, f"{container.name}: {part.name}")
        raise InputError(f"{container.name} has no array of numbers to check.")
    length = align(container, parts + given, selection.time_axis)
    others, left = _passengers(container, given + parts, parts[0].shape[parts[0].axis])
    limits.require(f"{container.name}: columns", sum(part.width for part in others), 2**16)

    every = given + parts + others
    owners = [part for part in every for _ in part.names]
    first_other = len(owners) - sum(len(part.names) for part in others)
    checked = range(len(given), first_other)
    reasons = {column: _why_not_checked(owners[column]) for column in range(first_other, len(owners))}
    time = find_time_parts(container, every, len(given), taken=checked if selection.columns else ())
    group = _pick_group(selection.group, [name for part in every for name in part.names], container.name)
    reasons |= _time_reasons(time)
    if group is not None:
        reasons[group] = _GROUP
    chosen = [column for column in checked if column not in reasons]
    if not chosen:
        raise InputError(f"{container.name} has no array of numbers to check.")

    tags = _tags(group, reasons)
    log = array_log(container, every, chosen, time, tags, selection, length)
    log.passed_over = reasons

    def carrier(typed: bool) -> "Carrier":
        from .carrying import array_carrier  # loads pyarrow

        return array_carrier(every, container.name, left, container.remarks)

    return WholeLog(log, group, tags, carrier)


def _distinct(names: list[str]) -> list[str]:
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name} ({number})" for number, name in enumerate(names, 1)]


@contextlib.contextmanager
def open_whole_log(path: Path, selection: Selection, for_copy: bool = True) -> Iterator[WholeLog]:
    """`for_copy` keeps the bytes of a text until they are written out again."""
    with contextlib.ExitStack() as stack:
        with reading("standard input" if str(path) == "-" else str(path)):
            opened = open_file(path, stack)
            content = open_content(opened, selection, stack, whole=for_copy)
            if isinstance(content, Container):
                whole = _array_log(content, selection)
            else:
                whole = _file_table_log(content, selection, path)
        log = whole.log
        log.names = _distinct(log.names)
        whole.copyable = opened.kind == "text"
        if str(path) != "-" and not log.live:
            whole.reopen = lambda: open_whole_log(path, selection, for_copy=False)
        batches = log.batches

        def guarded() -> Iterator[Batch]:
            with reading(log.name):
                yield from batches()

        log.batches = guarded
        yield whole
