"""What `clean` learns of a log before it judges any row: from all rows of a file, or from the first of a pipe."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ... import limits
from ...arrays import Array, Mask
from ...files.log import FIRST_ROWS, Batch, with_head
from ...files.whole_log import WholeLog
from ...repair.first_pass import within
from ...repair.repairer import SPAN_ROWS
from ...survey.devices import by_device, could_be_ids, follow_each_other, take_turns
from ...survey.sample import SpreadSample
from ...survey.times import Timeline, Times
from ...survey.whole import Survey, Surveyor

_DEVICE_WINDOW_ROWS = 1024
"""There may be thousands of devices, so each has a smaller survey than a whole log."""
_SAMPLE_ROWS = 4096


@dataclass
class Overview:
    timeline: Timeline | None
    surveys: dict[str, Survey] | None
    """By device. None for a pipe."""
    mixed_by: int | None
    """A column that tells devices apart, though it was not given as the group."""
    never_numbers: dict[int, str]
    """The undecided columns that turned out to hold no readings, and what they are."""


class _Reader:
    """Is shown the batches of a log."""

    def __init__(self, whole: WholeLog, ranges: Array, head: Batch) -> None:
        self._whole = whole
        self._ranges = ranges
        times = whole.log.times(head)
        self.timeline = None if times is None else Timeline(times, whole.log.time_name or "")
        self.surveyors: dict[str, Surveyor] = {}
        self.has_late_readings: Mask = np.zeros(len(whole.log.chosen), dtype=bool)
        self._sample = SpreadSample(_SAMPLE_ROWS)
        self._labels = list(head.labels)
        self._rows = 0

    def add(self, batch: Batch) -> None:
        log = self._whole.log
        if self.timeline is not None and self.timeline.is_undecided:
            self.timeline.read(log.times(batch))  # type: ignore[arg-type]
        if log.undecided:
            self.has_late_readings |= np.isfinite(batch.values[max(FIRST_ROWS - self._rows, 0) :]).any(axis=0)
        self._rows += len(batch)
        self._sample.add(batch.values, batch.lines, *(batch.labels[column] for column in self._labels))

        values = within(self._ranges, batch.values)
        ids = None if self._whole.group is None else batch.labels[self._whole.group]
        for device, rows in by_device(ids):
            self._surveyor(device).add(values[rows])

    def _surveyor(self, device: str) -> Surveyor:
        width = self._ranges.shape[1]
        if device not in self.surveyors:
            limits.require("devices x columns", (len(self.surveyors) + 1) * width, limits.DEVICES)
            is_one = self._whole.group is None
            self.surveyors[device] = Surveyor(width) if is_one else Surveyor(width, _DEVICE_WINDOW_ROWS)
        return self.surveyors[device]

    def device_column(self) -> int | None:
        """Where devices share the log, each one's readings would look like the others' glitches."""
        if self._whole.group is not None:
            return None
        log = self._whole.log
        values, lines, *labels = self._sample.rows()
        sample = Batch(values, lines, dict(zip(self._labels, labels, strict=True)))
        times = log.times(sample)
        for column in self._whole.tags:
            ids: Times = sample.labels[column].astype(str)
            if take_turns(ids, values) or (times is not None and follow_each_other(ids, times)):
                return column
        for slot, column in enumerate(log.chosen):
            others = np.delete(values, slot, axis=1)
            if could_be_ids(values[:, slot], others) and take_turns(values[:, slot], others):
                return column
        return None


def _read(whole: WholeLog, ranges: Array, head: Batch, batches: Iterable[Batch], is_whole: bool) -> Overview:
    reader = _Reader(whole, ranges, head)
    for batch in batches:
        reader.add(batch)
    if reader.timeline is not None:
        reader.timeline.rewind(settle=is_whole)
    if not is_whole:
        return Overview(reader.timeline, None, reader.device_column(), {})

    log = whole.log
    is_kept = reader.has_late_readings | [column not in log.undecided for column in log.chosen]
    never_numbers = {column: log.undecided[column] for column in np.array(log.chosen)[~is_kept].tolist()}
    surveys = {device: each.survey().of_columns(is_kept) for device, each in reader.surveyors.items()}
    mixed_by = reader.device_column()
    if mixed_by is not None:
        surveys = {device: survey.with_plain_codes_only() for device, survey in surveys.items()}
    return Overview(reader.timeline, surveys, mixed_by, never_numbers)


def _reported(batches: Iterable[Batch], advance: Callable[[int], None]) -> Iterator[Batch]:
    for batch in batches:
        yield batch
        advance(len(batch))


def overview_of(whole: WholeLog, ranges: Array, advance: Callable[[int, int | None], None]) -> Overview:
    """A file is opened again and read through. A pipe's first rows are read, and its batches give them again.

    `advance` is told of the rows that have been read, and of how many there may be.
    """
    nothing = Overview(None, None, None, {})
    if whole.reopen is None:
        head, batches = with_head(whole.log.batches(), SPAN_ROWS)
        whole.log.batches = lambda: batches
        return nothing if head is None else _read(whole, ranges, head, [head], is_whole=False)
    with whole.reopen() as again:
        head, batches = with_head(again.log.batches(), SPAN_ROWS)
        batches = _reported(batches, lambda rows: advance(rows, again.log.estimate_rows()))
        return nothing if head is None else _read(again, ranges, head, batches, is_whole=True)
