"""This module reads each log of `identify` whole, finds its times, and matches its columns with the first log's."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ... import limits
from ...arrays import Array
from ...errors import InputError, listing
from ...files.columns import matching
from ...files.source import Block, Source
from ...plants.record import Experiment
from ...survey.time_columns import is_finer_than_rows
from ...survey.times import Timeline, Times


@dataclass
class PlantLog:
    """One log of a plant that has been read into memory."""

    source: Source
    """Where the log came from, with its columns' names and the reader's notes and warnings."""
    experiment: Experiment
    """The log's inputs, outputs and times as numbers."""
    shown_times: Times | None
    """Each row's time as the log wrote it, to be repeated in `--out`. It is None if no times are used."""
    time_unit: str
    """The unit of the times: "s", "rows", or the name of a column of plain numbers."""

    @property
    def size(self) -> int:
        """How many numbers the log's inputs and outputs hold together."""
        return self.experiment.x.size + self.experiment.y.size


def _read_blocks(source: Source, numbers_held: int, advance: Callable[[int], None]) -> list[Block]:
    """Return all the blocks of rows of `source`, and call `advance` with the number of rows in each.

    An error is raised if the source has no rows, or if its numbers and the `numbers_held` from earlier logs together
    exceed the limit on memory.
    """
    width = len(source.inputs) + len(source.outputs)
    description = f"{source.name}: numbers to hold at once (choose fewer columns with --x, or use orhorls run)"
    announced_rows = 0 if source.rows is None else source.rows
    limits.require(description, numbers_held + width * announced_rows, limits.IDENTIFY_NUMBERS)
    blocks = []
    for block in source.read():
        numbers_held += width * len(block.y)
        limits.require(description, numbers_held, limits.IDENTIFY_NUMBERS)
        blocks.append(block)
        advance(len(block.y))
    if not sum(len(block.y) for block in blocks):
        raise InputError(f"{source.name} has no data rows.")
    return blocks


def _read_times(source: Source, cells: Times, is_given: bool) -> tuple[Array | None, str]:
    """Return the time column's `cells` as numbers with their unit, or (None, "rows") if the column is not used.

    `is_given` says that the user named the column, which must then be readable. A column that was detected
    automatically is used only if its times are fine enough to tell the rows apart, and otherwise `source.time` is
    cleared. Notes and warnings go to `source.remarks`.
    """
    name = source.time or "time"
    timeline = Timeline.of_whole(cells, name)
    times = timeline.read(cells)
    is_usable = timeline.is_readable and len(np.unique(times[np.isfinite(times)])) > 1
    if is_given and not is_usable:
        raise InputError(f"the times of {source.name} cannot be read as dates or numbers, or never change.")
    for finding in timeline.findings():
        source.remarks.warn(finding)
    if is_given or (is_usable and is_finer_than_rows(cells)):
        source.remarks.notes += timeline.notes()
        unit = "s" if timeline.is_seconds else name
        return times, unit
    source.remarks.notes.append(f"{name} does not give each row's time, so times are in rows. See --time.")
    source.time = None
    return None, "rows"


def _without_numberless_inputs(source: Source, x: Array) -> Array:
    """Return the inputs `x` (rows, inputs) without the columns that began with no numbers and turned out to have none.

    `source.undecided` has the columns whose first rows held no number. The names of the dropped ones are moved from
    `source.inputs` to `source.passed_over`, where other text columns are.
    """
    has_numbers = [np.isfinite(column).any() for column in x.T]
    kept = [j for j, name in enumerate(source.inputs) if has_numbers[j] or name not in source.undecided]
    if not kept:
        raise InputError(f"{source.name} has no other column of numbers, so there is no input.")
    for j, name in enumerate(source.inputs):
        if j not in kept:
            source.passed_over[name] = source.undecided[name]
    source.inputs = [source.inputs[j] for j in kept]
    return x[:, kept]


def read_log(
    source: Source, is_time_given: bool, numbers_held: int = 0, advance: Callable[[int], None] = lambda rows: None
) -> PlantLog:
    """Read all rows of `source` and return them as a log.

    `is_time_given` says that the user named the time column, so that unreadable times raise `InputError`. Otherwise
    such times are ignored, and time is counted in rows. `numbers_held` is how many numbers earlier logs already take
    up, which count towards the limit on memory. `advance` is called with the number of rows in each block.
    """
    blocks = _read_blocks(source, numbers_held, advance)
    x = _without_numberless_inputs(source, np.vstack([block.x for block in blocks]))
    y = np.vstack([block.y for block in blocks])
    if blocks[0].full_times is None:
        return PlantLog(source, Experiment(x, y, None, source.name), None, "rows")
    # `full_times` joins a date and a clock time that are in two columns, for parsing. `times` is only for display.
    time_cells = np.concatenate([block.full_times for block in blocks])
    times, unit = _read_times(source, time_cells, is_time_given)
    shown_times = None if times is None else np.concatenate([block.times for block in blocks])
    return PlantLog(source, Experiment(x, y, times, source.name), shown_times, unit)


def _column_order(names: list[str], first_names: list[str], log_name: str, first_log_name: str) -> list[int]:
    """Return the position among a log's column `names` of each of the first log's columns, `first_names`.

    If one is missing, an `InputError` is raised that mentions both logs by name.
    """
    if names == first_names:
        return list(range(len(names)))
    matches = [matching(name, names) for name in first_names]
    if not all(matches):
        raise InputError(f"{log_name} has {listing(names)}, where {first_log_name} has {listing(first_names)}.")
    return [positions[0] for positions in matches]


def match_columns(log: PlantLog, first: PlantLog) -> None:
    """Reorder the columns of `log.experiment` to match the `first` log. Raise `InputError` if the logs do not agree.

    They must have the same columns and the same kind of times.
    """
    name = log.source.name
    first_name = first.source.name
    inputs = _column_order(log.source.inputs, first.source.inputs, name, first_name)
    outputs = _column_order(log.source.outputs, first.source.outputs, name, first_name)
    if (log.experiment.times is None) != (first.experiment.times is None):
        raise InputError(f"only one of {first_name} and {name} has a column of times.")
    if (log.time_unit == "s") != (first.time_unit == "s"):
        raise InputError(f"only one of {first_name} and {name} has times in seconds. The other has plain numbers.")
    log.experiment = log.experiment._replace(x=log.experiment.x[:, inputs], y=log.experiment.y[:, outputs])
