"""This module defines what every kind of table offers, and makes a `Log` or a `Source` from a table.

A `Log` streams any chosen columns, and a `Source` streams a model's inputs and outputs.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import Protocol

from ...errors import InputError
from ...survey.time_columns import TimeColumns, find_times
from ...survey.times import Times
from ..columns import as_flag, by_number, pick, pick_columns, pick_inputs_or_outputs
from ..log import DATES, TEXT, Batch, Log, Remarks
from ..source import Origin, Selection, Source

_MAX_TIME_COLUMNS = 7
"""`--time` takes at most this many columns: year, month, day, hour, minute, second and fraction of a second."""


class Table(Protocol):
    """An open table of any format, whose columns are counted from 0. Call `select`, and then `batches`."""

    name: str
    """The name by which messages call the table, such as its file's path."""
    names: list[str]
    """The name of each column, which is empty if the column has none."""
    remarks: Remarks
    """The reader's notes and warnings, which grow while the table is read."""
    live: bool
    """Whether the table is a pipe, whose rows may arrive slowly and cannot be read twice."""
    rows: int | None
    """The number of rows, or None if that is not known before the table has been read."""

    def head(self, column: int) -> Times:
        """Return a vector of the cells in the first rows of `column`, from which to tell what the column holds."""

    def non_numeric_columns(self) -> dict[int, str]:
        """Return the columns that do not hold numbers, judging by their first rows.

        The result maps each such column's index to what it holds instead, such as `DATES`, `TEXT` or `EMPTY`.
        """

    def undecided(self) -> list[int]:
        """Return the indices of the columns that have no numbers in their first rows but may have some further down."""

    def select(self, columns: list[int], labels: Sequence[int] = (), lenient: Collection[int] = ()) -> None:
        """Choose the `columns` that `batches` reads as numbers, and the `labels`, such as times, that it leaves as is.

        In those of the `columns` that are also in `lenient`, a cell that is not a number is read as NaN.
        """

    def batches(self) -> Iterator[Batch]:
        """Yield all rows of the selected columns, in batches of any length. Call this only once."""

    def estimate_rows(self) -> int | None:
        """Return an estimate of the total number of rows, or None if there is none, as for a pipe."""


def column_names(table: Table) -> list[str]:
    """Return a name for each column of `table`. A column without one is named by its number from 1, as in "col3"."""
    return [name or f"col{number}" for number, name in enumerate(table.names, 1)]


def pick_times(text: str | None, table: Table) -> list[int] | None:
    """Return the columns of `table`, from 0, that the value `text` of `--time` chooses, or None if `text` is None."""
    if text is None:
        return None
    columns = pick(text, "--time", table.names, table.name)
    if len(columns) > _MAX_TIME_COLUMNS or len(set(columns)) < len(columns):
        raise InputError(f"--time takes one column, or the parts of a date and a clock. '{text}' is {len(columns)}.")
    return columns


def table_times(table: Table, given: list[int] | None, taken: Collection[int] = ()) -> TimeColumns | None:
    """Return the columns that hold the times of `table`, or None if it has none.

    `given` are the columns of `--time`, or None to search for them. The columns that are `taken` as measurements are
    not considered, unless they are also given.
    """
    excluded = set(taken) - set(given or ())
    candidates = {column: name for column, name in enumerate(table.names) if column not in excluded}
    return find_times(candidates, table.head, given)


def table_log(
    table: Table,
    chosen: list[int],
    time: TimeColumns | None,
    id_columns: Sequence[int] = (),
    undecided: Collection[int] = (),
) -> Log:
    """Select the `chosen` columns of `table` to be read as numbers, and return the table as a `Log`.

    The cells of the `time` columns and the `id_columns`, which may say which device a row is from, are passed on as
    they are, in `Batch.labels`. `undecided` are the chosen columns that begin without numbers. In them, a cell that is
    not a number is read as NaN.
    """
    time_columns = time.read if time else []
    label_columns = list(dict.fromkeys([*time_columns, *id_columns]))
    table.select(chosen, label_columns, undecided)
    contents = table.non_numeric_columns() if undecided else {}
    return Log(
        table.name,
        column_names(table),
        chosen,
        table.batches,
        table.remarks,
        time,
        table.rows,
        table.estimate_rows,
        table.live,
        undecided={column: contents[column] for column in undecided},
    )


def _reshaping_advice(table: Table, time: TimeColumns | None) -> str:
    """Return a line for an error message on how to pivot `table` if it may be in long format, and otherwise "".

    A long table has a row for each reading, with a tag that says what was read. The signs of one are a column of text,
    and a column of numbers that is the only such column or is named "value".
    """
    contents = table.non_numeric_columns()
    names = column_names(table)
    times = time.read if time else [column for column, content in contents.items() if content == DATES]
    numeric = [column for column in range(len(names)) if column not in contents and column not in times]
    tags = [column for column, content in contents.items() if content == TEXT and column not in times]
    values = [column for column in numeric if len(numeric) == 1 or names[column].lower().strip("_") == "value"]
    if not tags or not values:
        return ""
    time_name = names[times[0]] if times else "time"
    tag_name = names[tags[0]]
    value_name = names[values[0]]
    return (
        f"\nIf it is a long table, with a tag in {tag_name} and its value in {value_name}, give each tag "
        f"its own column. In pandas: table.pivot_table({value_name!r}, {time_name!r}, {tag_name!r}).ffill()"
    )


def _input_and_output_columns(
    table: Table, selection: Selection, time: TimeColumns | None
) -> tuple[list[int], list[int]]:
    """Return the input columns and the output columns, from 0, that `selection` chooses in `table`.

    The `time` columns are never picked merely for holding numbers. If `selection.only` says that the table gives only
    inputs or only outputs, the other list is empty.
    """

    def usable() -> list[int]:
        """Return the columns that hold numbers and are not times."""
        unusable = set(table.non_numeric_columns())
        if selection.late_inputs:
            unusable -= set(table.undecided())
        if time is not None:
            unusable.update(time.read)
        return [column for column in range(len(table.names)) if column not in unusable]

    if selection.only == "x":
        take_all = selection.other_inputs
        return pick_inputs_or_outputs(selection.x, "x", table.names, table.name, usable(), take_all), []
    if selection.only == "y":
        return [], pick_inputs_or_outputs(selection.y, "y", table.names, table.name, usable(), take_all=False)
    try:
        return pick_columns(selection.x, selection.y, table.names, table.name, usable, selection.other_inputs)
    except InputError as error:
        raise InputError(f"{error}{_reshaping_advice(table, time)}") from None


def table_source(table: Table, selection: Selection) -> Source:
    """Return a stream of the rows of inputs, outputs and times that `selection` chooses in `table`."""
    given_times = pick_times(selection.time, table)
    time = table_times(table, given_times) if given_times or selection.find_time else None
    inputs, outputs = _input_and_output_columns(table, selection, time)
    if time is not None and not set(time.read).isdisjoint(inputs + outputs):
        # A column that looked like times was chosen as a measurement, so the search is repeated without such columns.
        time = table_times(table, given_times, taken=inputs + outputs)

    has_automatic_inputs = selection.other_inputs and selection.x is None
    undecided: set[int] = set()
    if has_automatic_inputs and selection.late_inputs:
        undecided = set(inputs) & set(table.undecided())
    log = table_log(table, inputs + outputs, time, undecided=undecided)
    input_names = [log.names[column] for column in inputs]
    output_names = [log.names[column] for column in outputs]
    source = Source.of(log, input_names, output_names)
    source.named = any(table.names)
    source.origin = Origin(by_number(inputs, table.names), by_number(outputs, table.names))
    if has_automatic_inputs:
        used = {*log.chosen, *(time.read if time else ())}
        source.x_flag = lambda kept: as_flag([inputs[position] for position in kept], table.names)
        source.passed_over = {
            log.names[column]: content for column, content in table.non_numeric_columns().items() if column not in used
        }
    return source
