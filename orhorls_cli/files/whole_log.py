"""This module opens a log for the command `clean`, which checks some columns for bad readings and copies them all."""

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
from .formats import display_name, open_file
from .log import DATES, TEXT, Batch, Log
from .opening import open_content, reading
from .source import Selection
from .tables.table import Table, column_names, pick_times, table_log, table_times
from .tables.text import TextTable

if TYPE_CHECKING:
    from .column_copiers import ColumnCopier

_GROUP = "the column of --group"
"""The reason that the user is given for not searching the column of device ids for bad readings."""
_TIME = "the column of --time"
"""The reason that the user is given for not searching a column that `--time` names for bad readings."""
_NOT_CHOSEN = "not chosen"
"""The reason that the user is given for not searching a column for bad readings, if it was just not chosen."""
_MAX_ID_CANDIDATES = 8
"""Without `--group`, at most this many unchecked columns are read to see whether they hold device ids.

Unchecked columns are those that the command `clean` does not search for bad readings. A device id says which of several
devices a row comes from.
"""
_MAX_UNCHECKED_COLUMNS = 2**16
"""A file of arrays is refused if it has more unchecked columns than this, all of which would have to be copied.

Unchecked columns are those that the command `clean` copies to its output without searching them for bad readings.
"""


@dataclass
class WholeLog:
    """A log for the command `clean`: the columns to check for bad readings, and the means to copy and reread it all."""

    log: Log
    """The log, whose chosen columns are the ones to check for bad readings."""
    group: int | None
    """The index of the column of `--group`, which says which device each row is from. None without that option."""
    id_columns: list[int]
    """The columns that may hold device ids, whose cells are in `Batch.labels`. With `--group`, only that column."""
    make_copier: Callable[[bool], "ColumnCopier"] | None = None
    """Makes the copier of every column, for a copy of the log in another format. None for data in memory.

    The function's argument says whether to infer a type for each column of a text table, instead of copying text.
    """
    reopen: Callable[[], contextlib.AbstractContextManager["WholeLog"]] | None = None
    """Opens the log again at its first row, with the columns that were chosen at first. None for a pipe."""
    text: TextTable | None = None
    """The underlying table if the file is text, or a workbook, which is read as text. Otherwise None."""
    copyable: bool = False
    """Whether the file itself is text, so that a copy can keep every byte outside the cells that are replaced."""


def _pick_group(text: str | None, names: list[str], file_name: str) -> int | None:
    """Return the index of the one column among `names` that the value `text` of `--group` chooses, or None for None."""
    if text is None:
        return None
    columns = pick(text, "--group", names, file_name)
    if len(columns) != 1:
        raise InputError(f"--group takes one column, but '{text}' names {len(columns)}.")
    return columns[0]


def _id_columns(group: int | None, reasons: dict[int, str]) -> list[int]:
    """Return the columns that may hold device ids: `group` if given, or else the first few text or unchosen ones.

    `reasons` maps the index of each column that is not checked for bad readings to why it is not.
    """
    if group is not None:
        return [group]
    candidates = [column for column, reason in reasons.items() if reason in (TEXT, _NOT_CHOSEN)]
    return candidates[:_MAX_ID_CANDIDATES]


def _time_reasons(time: TimeColumns | None) -> dict[int, str]:
    """Return the reason to give for not searching each of the `time` columns for bad readings, by column index."""
    if time is None:
        return {}
    reasons = {}
    for column in time.read:
        is_named_by_user = time.is_given and column in time.shown
        reasons[column] = _TIME if is_named_by_user else DATES
    return reasons


def whole_table_log(
    table: Table, given_columns: list[int] | None, given_times: list[int] | None, group: int | None
) -> WholeLog:
    """Choose the columns of `table` that the command `clean` checks for bad readings, and return its `WholeLog`.

    `given_columns`, `given_times` and `group` are the columns, from 0, of `--columns`, `--time` and `--group`, or None.
    Without `given_columns`, every column that holds numbers is checked. So are those that may begin to hold numbers
    further down, up to `limits.SENSORS` checked columns in all.
    """
    all_columns = range(len(table.names))
    not_times = list(given_columns or ())
    if group is not None:
        not_times.append(group)
    time = table_times(table, given_times, taken=not_times)

    if given_columns is None:
        reasons = table.non_numeric_columns() | _time_reasons(time)
    else:
        reasons = {column: _NOT_CHOSEN for column in all_columns if column not in given_columns}
        names = column_names(table)
        check_distinct(given_columns, [], [names[column] for column in given_columns], table.name)
    if group is not None:
        reasons[group] = _GROUP
    candidates = given_columns or all_columns
    chosen = [column for column in candidates if column not in reasons]
    if not chosen:
        raise InputError(f"{table.name} has no column of numbers to check.")

    time_and_group = {group, *(time.read if time else ())}
    other_reasons = {column: reason for column, reason in reasons.items() if column not in time_and_group}
    id_columns = _id_columns(group, other_reasons)
    undecided = [] if given_columns else [column for column in table.undecided() if column not in time_and_group]
    room = max(limits.SENSORS - len(chosen), 0)
    undecided = undecided[:room]
    if undecided:
        chosen = sorted(chosen + undecided)
    log = table_log(table, chosen, time, id_columns, undecided)
    log.passed_over = {column: reason for column, reason in reasons.items() if column not in undecided}
    return WholeLog(log, group, id_columns)


def _file_table_log(table: Table, selection: Selection, path: Path) -> WholeLog:
    """Return the `WholeLog` of a text, workbook or Parquet `table` that was opened from `path`, ready to be copied."""
    given_columns = None if selection.columns is None else pick(selection.columns, "--columns", table.names, table.name)
    group = _pick_group(selection.group, table.names, table.name)
    whole = whole_table_log(table, given_columns, pick_times(selection.time, table), group)

    def read_text_again() -> Iterator[tuple[TextTable, Batch]]:
        with open_whole_log(path, selection) as reopened:
            assert reopened.text is not None
            for batch in reopened.log.batches():
                yield reopened.text, batch

    def make_copier(infer_types: bool) -> "ColumnCopier":
        from .column_copiers import ColumnCopier, rebatched, text_copier  # This import loads pyarrow, which is slow.

        if isinstance(table, TextTable):
            second_reading = read_text_again() if whole.reopen else None
            return text_copier(table, column_names(table), infer_types, second_reading)
        # The only other kind of table in a file is Parquet.
        record_batches = table.record_batches(list(range(len(table.names))))  # type: ignore[attr-defined]
        schema = table.file.schema_arrow  # type: ignore[attr-defined]
        return ColumnCopier(rebatched(arrays for _, arrays in record_batches), schema)

    whole.make_copier = make_copier
    whole.text = table if isinstance(table, TextTable) else None
    return whole


def _unchecked_parts(container: Container, taken: list[Part], length: int) -> tuple[list[Part], list[str]]:
    """Find what `container` holds besides the `taken` arrays and columns, whose time axis has `length` rows.

    Returns the other columns of that length, which a copy of the log can hold, and the names of the arrays that it
    cannot hold because of their type or shape.
    """
    unchecked = []
    left_out = []
    for part in every_part(container):
        taken_from_array = [other for other in taken if other.key == part.key]
        fits_table = is_column(part, "fiubSUOMm") and length in part.shape
        if not fits_table:
            if not taken_from_array:
                left_out.append(part.name)
            continue
        part.axis = taken_from_array[0].axis if taken_from_array else part.shape.index(length)
        taken_columns = {column for other in taken_from_array for column in other.chosen}
        other_columns = [column for column in range(part.width) if column not in taken_columns]
        if other_columns:
            unchecked.append(replace(part, columns=other_columns if taken_from_array else None))
    return unchecked, left_out


def _why_not_checked(part: Part) -> str:
    """Return the reason to give for not searching an array for bad readings: times, text, or not chosen."""
    if part.dtype.kind in "Mm" or is_time(part.stored.attributes()):
        return DATES
    return _NOT_CHOSEN if part.dtype.base.kind in "fiub" else TEXT


def _parts_to_check(container: Container, selection: Selection, time_parts: list[Part]) -> list[Part]:
    """Return the arrays of `--columns`, or else the numeric ones besides `time_parts`. Finding none is an error."""
    if selection.columns is not None:
        parts = find_parts(selection.columns, "columns", container)
    else:
        parts = numeric_parts(container, time_parts)
    if not parts:
        # If the file has complex arrays, the error says so, which is more useful than that it has no numbers.
        for part in complex_parts(container):
            require_real(part.dtype.base, f"{container.name}: {part.name}")
        raise InputError(f"{container.name} has no array of numbers to check.")
    return parts


def _array_log(container: Container, selection: Selection) -> WholeLog:
    """Return the `WholeLog` of a file of arrays.

    The log's columns are those of `--time`, then those to check for bad readings, and then all others of the same
    length.
    """
    time_parts = given_time_parts(container, selection.time)
    checked_parts = _parts_to_check(container, selection, time_parts)
    length = align(container, checked_parts + time_parts, selection.time_axis)
    first_part = checked_parts[0]
    other_parts, left_out = _unchecked_parts(container, time_parts + checked_parts, first_part.shape[first_part.axis])
    limits.require(f"{container.name}: columns", sum(part.width for part in other_parts), _MAX_UNCHECKED_COLUMNS)

    all_parts = time_parts + checked_parts + other_parts
    names = [name for part in all_parts for name in part.names]
    part_of_column = [part for part in all_parts for _ in part.names]
    first_other = len(names) - sum(len(part.names) for part in other_parts)
    checked = range(len(time_parts), first_other)
    reasons = {column: _why_not_checked(part_of_column[column]) for column in range(first_other, len(names))}
    time = find_time_parts(container, all_parts, len(time_parts), taken=checked if selection.columns else ())
    group = _pick_group(selection.group, names, container.name)
    reasons |= _time_reasons(time)
    if group is not None:
        reasons[group] = _GROUP
    chosen = [column for column in checked if column not in reasons]
    if not chosen:
        raise InputError(f"{container.name} has no array of numbers to check.")

    id_columns = _id_columns(group, reasons)
    log = array_log(container, all_parts, chosen, time, id_columns, selection, length)
    log.passed_over = reasons

    def make_copier(infer_types: bool) -> "ColumnCopier":
        from .column_copiers import array_copier  # This import loads pyarrow, which is slow.

        return array_copier(all_parts, container.name, left_out, container.remarks)

    return WholeLog(log, group, id_columns, make_copier)


def _distinct_names(names: list[str]) -> list[str]:
    """Return `names` with the column's number, from 1, added to each name that occurs more than once: "temp (3)"."""
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name} ({number})" for number, name in enumerate(names, 1)]


@contextlib.contextmanager
def open_whole_log(path: Path, selection: Selection, for_copy: bool = True) -> Iterator[WholeLog]:
    """Open `path`, or standard input for `-`, as a log for `clean`. The file is closed when the `with` block ends.

    With `for_copy`, the bytes of a text file stay in memory until the caller takes them from `WholeLog.text.original`.
    """
    with contextlib.ExitStack() as stack:
        with reading(display_name(path)):
            opened = open_file(path, stack)
            content = open_content(opened, selection, stack, keep_bytes=for_copy)
            if isinstance(content, Container):
                whole = _array_log(content, selection)
            else:
                whole = _file_table_log(content, selection, path)
        log = whole.log
        log.names = _distinct_names(log.names)
        whole.copyable = opened.kind == "text"
        if str(path) != "-" and not log.live:
            whole.reopen = lambda: open_whole_log(path, selection, for_copy=False)
        unguarded_batches = log.batches

        def guarded_batches() -> Iterator[Batch]:
            with reading(log.name):
                yield from unguarded_batches()

        log.batches = guarded_batches
        yield whole
