"""A file's arrays as a log: their columns side by side, and which of them hold its times."""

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


def given_time_parts(container: Container, text: str | None) -> list[Part]:
    """The arrays of `--time`."""
    return [] if text is None else find_parts(text, "time", container)


def may_be_times(part: Part) -> bool:
    """Going by its type, its attributes and its name, so that no other array has to be read."""
    if not is_column(part, "fiuSUOMm") or part.width != 1:
        return False
    return part.dtype.kind in "SUOMm" or has_time_name(part.names[0]) or is_time(part.stored.attributes())


def time_candidates(container: Container, taken: list[Part], length: int) -> list[Part]:
    """The other arrays of that length that may hold times."""
    used = {part.key for part in taken}
    others = [part for part in every_part(container) if part.key not in used and length in part.shape]
    for part in others:
        part.axis = part.shape.index(length)
    return list(filter(may_be_times, others))


def _columns(parts: list[Part]) -> list[tuple[Part, int]]:
    """For each column of the log, its part and its place among that part's chosen columns."""
    return [(part, at) for part in parts for at in range(len(part.chosen))]


def find_time_parts(container: Container, parts: list[Part], given: int, taken: Collection[int]) -> TimeColumns | None:
    """Among the columns of the `parts`. The first so many are `given`, and those that are `taken` are no times."""
    for part in parts[:given]:
        if len(part.chosen) != 1:
            raise InputError(f"--time takes one column, or the parts of a date and a clock. {part.name} is more.")
    columns = _columns(parts)
    names = {
        column: part.names[0]
        for column, (part, _) in enumerate(columns)
        if column < given or (column not in taken and may_be_times(part))
    }

    def head(column: int) -> Times:
        part = columns[column][0]
        return PartReader([part], container.name).texts(part, 0, min(FIRST_ROWS, part.shape[part.axis]))[:, 0]

    return find_times(names, head, list(range(given)))


def _parts_of(parts: list[Part], chosen: list[int]) -> list[Part]:
    """The `parts`, cut down to the `chosen` columns of the log, which are in rising order."""
    wanted = set(chosen)
    found = []
    first = 0
    for part in parts:
        own = [column for at, column in enumerate(part.chosen, first) if at in wanted]
        first += len(part.chosen)
        if own:
            found.append(part if len(own) == len(part.chosen) else replace(part, columns=own))
    return found


def array_log(
    container: Container,
    parts: list[Part],
    chosen: list[int],
    time: TimeColumns | None,
    tags: Sequence[int],
    selection: Selection,
    length: int,
) -> Log:
    """Of `length` rows."""
    columns = _columns(parts)
    measured = _parts_of(parts, chosen)
    labelled = {column: columns[column] for column in [*(time.read if time else ()), *tags]}
    step = max(1, BLOCK_NUMBERS // sum(part.width for part in parts))

    def batches() -> Iterator[Batch]:
        reader = PartReader(measured + [part for part, _ in labelled.values()], container.name)
        for start in range(selection.skip_rows, length, step):
            stop = min(start + step, length)
            values = reader.values(measured, start, stop, selection.missing_numbers)
            labels = {column: reader.texts(part, start, stop)[:, at] for column, (part, at) in labelled.items()}
            yield Batch(values, np.arange(start, stop) + 1, labels)

    names = [name for part in parts for name in part.names]
    return Log(container.name, names, chosen, batches, container.remarks, time, max(length - selection.skip_rows, 0))
