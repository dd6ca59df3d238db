"""This module presents arrays of a file as a `Log`, with their columns side by side, and finds the log's times."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...survey.time_columns import TimeColumns, find_times, has_time_name
from ...survey.times import Times
from ..log import FIRST_ROWS, Batch, Log
from ..source import Selection
from .conventions import is_time
from .parts import Part, PartReader, every_part, find_parts, is_column
from .stored import Container

BLOCK_NUMBERS = 1 << 18
"""A block of rows that is read from an array file holds about this many numbers, which is 2 MiB of float64."""


def given_time_parts(container: Container, text: str | None) -> list[Part]:
    """Return the arrays that `text`, the value of `--time`, names. The list is empty if `text` is None."""
    return [] if text is None else find_parts(text, "time", container)


def may_be_times(part: Part) -> bool:
    """Return whether a single column could hold times, judging by its type, name and attributes, without reading it."""
    if not is_column(part, "fiuSUOMm") or part.width != 1:
        return False
    is_text_or_dates = part.dtype.kind in "SUOMm"
    return is_text_or_dates or has_time_name(part.names[0]) or is_time(part.stored.attributes())


def time_candidates(container: Container, taken: list[Part], length: int) -> list[Part]:
    """Return the file's one-column arrays of `length` rows that could hold times, other than those in `taken`."""
    taken_keys = {part.key for part in taken}
    others = [part for part in every_part(container) if part.key not in taken_keys and length in part.shape]
    for part in others:
        part.axis = part.shape.index(length)
    return [part for part in others if may_be_times(part)]


def _log_columns(parts: list[Part]) -> list[tuple[Part, int]]:
    """Return (part, position among that part's chosen columns) for each column of the `parts` laid side by side.

    A part is an array of the file, or some of its columns. Parts a and b, with two chosen columns and one, give [(a,
    0), (a, 1), (b, 0)].
    """
    return [(part, position) for part in parts for position in range(len(part.chosen))]


def find_time_parts(
    container: Container, parts: list[Part], n_given: int, taken: Collection[int]
) -> TimeColumns | None:
    """Return which columns hold the times, or None if none do. Columns count from 0 over the `parts` side by side.

    A part is an array of the file, or some of its columns. The first `n_given` parts are those that `--time` names, and
    each must be a single column. `taken` holds the indices of the columns that are measurements, which are not
    considered.
    """
    for part in parts[:n_given]:
        if len(part.chosen) != 1:
            raise InputError(f"--time takes one column, or the parts of a date and a clock. {part.name} is more.")
    columns = _log_columns(parts)
    candidate_names = {}
    for column, (part, _) in enumerate(columns):
        if column < n_given or (column not in taken and may_be_times(part)):
            candidate_names[column] = part.names[0]

    def first_cells(column: int) -> Times:
        """Return up to `FIRST_ROWS` cells from the start of one column of the log, as text or numbers."""
        part, _ = columns[column]
        n_rows = min(FIRST_ROWS, part.shape[part.axis])
        reader = PartReader([part], container.name)
        return reader.texts(part, 0, n_rows)[:, 0]

    return find_times(candidate_names, first_cells, list(range(n_given)))


def _restricted_to(parts: list[Part], chosen: list[int]) -> list[Part]:
    """Return the `parts` cut down to the `chosen` columns, which count from 0 over the parts side by side.

    A part is an array of the file, or some of its columns. The columns keep the order of the parts, so `chosen` should
    be in rising order. A part with none is left out.
    """
    wanted = set(chosen)
    restricted = []
    first_log_column = 0
    for part in parts:
        kept = [column for log_column, column in enumerate(part.chosen, first_log_column) if log_column in wanted]
        first_log_column += len(part.chosen)
        if kept:
            keeps_all = len(kept) == len(part.chosen)
            restricted.append(part if keeps_all else replace(part, columns=kept))
    return restricted


def array_log(
    container: Container,
    parts: list[Part],
    chosen: list[int],
    time: TimeColumns | None,
    id_columns: Sequence[int],
    selection: Selection,
    length: int,
) -> Log:
    """Return the log whose columns, counted from 0, are those of the `parts` (arrays of the file) side by side.

    The `chosen` columns, in rising order, are read as numbers. The columns of `time`, and the `id_columns` that may
    identify a device, go into `Batch.labels`. The log has the rows `selection.skip_rows:length`, counted from 0.
    """
    columns = _log_columns(parts)
    value_parts = _restricted_to(parts, chosen)
    time_columns = time.read if time else []
    label_columns = {column: columns[column] for column in [*time_columns, *id_columns]}
    rows_per_batch = max(1, BLOCK_NUMBERS // sum(part.width for part in parts))

    def batches() -> Iterator[Batch]:
        """Yield the log's rows in order, in batches of about `BLOCK_NUMBERS` numbers."""
        label_parts = [part for part, _ in label_columns.values()]
        reader = PartReader(value_parts + label_parts, container.name)
        for start in range(selection.skip_rows, length, rows_per_batch):
            stop = min(start + rows_per_batch, length)
            values = reader.values(value_parts, start, stop, selection.missing_numbers)
            labels = {}
            for column, (part, position) in label_columns.items():
                labels[column] = reader.texts(part, start, stop)[:, position]
            line_numbers = np.arange(start, stop) + 1
            yield Batch(values, line_numbers, labels)

    names = [name for part in parts for name in part.names]
    n_rows = max(length - selection.skip_rows, 0)
    return Log(container.name, names, chosen, batches, container.remarks, time, n_rows)
