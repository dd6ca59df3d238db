"""The logs of `identify`: each is read whole, its times are surveyed, and its columns are matched with the first's."""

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
    source: Source
    experiment: Experiment
    shown_times: Times | None
    """As they were typed."""
    time_unit: str
    """"s", "rows", or the name of a column of plain numbers."""

    @property
    def size(self) -> int:
        return self.experiment.x.size + self.experiment.y.size


def _read_blocks(source: Source, held: int, advance: Callable[[int], None]) -> list[Block]:
    width = len(source.inputs) + len(source.outputs)
    what = f"{source.name}: numbers to hold at once (choose fewer columns with --x, or use orhorls run)"
    limits.require(what, held + width * (source.rows or 0), limits.HELD)
    blocks = []
    for block in source.read():
        held += width * len(block.y)
        limits.require(what, held, limits.HELD)
        blocks.append(block)
        advance(len(block.y))
    if not sum(len(block.y) for block in blocks):
        raise InputError(f"{source.name} has no data rows.")
    return blocks


def _read_times(source: Source, cells: Times, is_given: bool) -> tuple[Array | None, str]:
    """The times and their unit. A column that was not asked for is used only if it tells the rows apart."""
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
        return times, "s" if timeline.is_seconds else name
    source.remarks.notes.append(f"{name} does not give each row's time, so times are in rows. See --time.")
    source.time = None
    return None, "rows"


def _without_late_text(source: Source, x: Array) -> Array:
    """A column that began with no numbers, and turns out to have none, is passed over like any other text."""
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
    source: Source, is_time_given: bool, held: int = 0, advance: Callable[[int], None] = lambda rows: None
) -> PlantLog:
    """`held` numbers have been read already. `advance` is told the rows of each block."""
    blocks = _read_blocks(source, held, advance)
    x = _without_late_text(source, np.vstack([block.x for block in blocks]))
    y = np.vstack([block.y for block in blocks])
    if blocks[0].full_times is None:
        return PlantLog(source, Experiment(x, y, None, source.name), None, "rows")
    times, unit = _read_times(source, np.concatenate([block.full_times for block in blocks]), is_time_given)
    shown_times = None if times is None else np.concatenate([block.times for block in blocks])
    return PlantLog(source, Experiment(x, y, times, source.name), shown_times, unit)


def _matched(own: list[str], wanted: list[str], name: str, first_name: str) -> list[int]:
    if own == wanted:
        return list(range(len(own)))
    found = [matching(each, own) for each in wanted]
    if not all(found):
        raise InputError(f"{name} has {listing(own)}, where {first_name} has {listing(wanted)}.")
    return [columns[0] for columns in found]


def match_columns(log: PlantLog, first: PlantLog) -> None:
    """Put the columns of `log` in the order of those of the `first`."""
    names = log.source.name, first.source.name
    inputs = _matched(log.source.inputs, first.source.inputs, *names)
    outputs = _matched(log.source.outputs, first.source.outputs, *names)
    if (log.experiment.times is None) != (first.experiment.times is None):
        raise InputError(f"only one of {names[1]} and {names[0]} has a column of times.")
    if (log.time_unit == "s") != (first.time_unit == "s"):
        raise InputError(f"only one of {names[1]} and {names[0]} has times in seconds. The other has plain numbers.")
    log.experiment = log.experiment._replace(x=log.experiment.x[:, inputs], y=log.experiment.y[:, outputs])
