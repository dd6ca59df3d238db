"""This module surveys a log before `clean` judges any row: all rows of a file, or the first rows of a pipe.

In a pipe, an error code that fills all of the first 500 rows of its column is missed in them, unless it is negative and
all nines, or another column has it too. The remedy is to give a file, or to give the code to `--missing`.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ... import limits
from ...arrays import Array, Mask
from ...files.log import FIRST_ROWS, Batch, with_head
from ...files.whole_log import WholeLog
from ...repair.first_pass import blank_out_of_range
from ...repair.repairer import SPAN_ROWS
from ...survey.devices import are_concatenated, are_interleaved, by_device, could_be_ids
from ...survey.sample import SpreadSample
from ...survey.times import Timeline, Times
from ...survey.whole import Survey, Surveyor

_DEVICE_WINDOW_ROWS = 1024
"""With `--group`, each device's `Surveyor` gathers its column statistics over windows of this many rows. They are
shorter than without `--group`, to save memory, because there may be thousands of devices."""
_SAMPLE_ROWS = 4096
"""The size, in rows, of the sample of a log in which a column that identifies devices is looked for."""


@dataclass
class LogOverview:
    """What is known about a log before its first row is judged."""

    timeline: Timeline | None
    """The reader that turns the log's times into numbers, set back to the first row. None if the log has no times."""
    surveys: dict[str, Survey] | None
    """The column statistics and error codes from all rows of each device, by the device's id. None for a pipe, which
    cannot be read twice."""
    undeclared_group: int | None
    """A column of the log that seems to identify devices although it was not given to `--group`, or else None."""
    never_numbers: dict[int, str]
    """The columns, by index, that have no numbers in their first rows or later, with what they hold instead."""


class _OverviewBuilder:
    """Gathers a log's time format, each device's column statistics and a sample of rows, from its batches in order."""

    def __init__(self, whole: WholeLog, ranges: Array, head: Batch) -> None:
        """`ranges` (2, columns to clean) holds the lowest and the highest value that each sensor can read.

        `head` has the log's first rows, which `add` must get too.
        """
        self._whole = whole
        self._ranges = ranges
        times = whole.log.times(head)
        self.timeline = None if times is None else Timeline(times, whole.log.time_name or "")
        self.surveyors: dict[str, Surveyor] = {}
        """The object that gathers column statistics and error codes for each device, by the device's id."""
        self.has_late_readings: Mask = np.zeros(len(whole.log.chosen), dtype=bool)
        """Whether each column to be cleaned has a number after the log's first `FIRST_ROWS` rows. This is tracked only
        if the log has columns whose first rows did not show whether they hold numbers."""
        self._sample = SpreadSample(_SAMPLE_ROWS)
        self._label_columns = list(head.labels)
        self._rows = 0

    def add(self, batch: Batch) -> None:
        """Add the log's next `batch` to the statistics. Those of the devices leave out out-of-range readings."""
        log = self._whole.log
        if self.timeline is not None and self.timeline.is_undecided:
            self.timeline.read(log.times(batch))  # type: ignore[arg-type]
        if log.undecided:
            late_values = batch.values[max(FIRST_ROWS - self._rows, 0) :]
            self.has_late_readings |= np.isfinite(late_values).any(axis=0)
        self._rows += len(batch)
        labels = [batch.labels[column] for column in self._label_columns]
        self._sample.add(batch.values, batch.lines, *labels)

        values = blank_out_of_range(self._ranges, batch.values)
        ids = None if self._whole.group is None else batch.labels[self._whole.group]
        for device, rows in by_device(ids):
            self._surveyor(device).add(values[rows])

    def _surveyor(self, device: str) -> Surveyor:
        """Return the gatherer of a `device`'s statistics, made at first use. Too many devices raise `InputError`."""
        width = self._ranges.shape[1]
        if device not in self.surveyors:
            limits.require("devices x columns", (len(self.surveyors) + 1) * width, limits.DEVICE_COLUMNS)
            is_one_device = self._whole.group is None
            self.surveyors[device] = Surveyor(width) if is_one_device else Surveyor(width, _DEVICE_WINDOW_ROWS)
        return self.surveyors[device]

    def undeclared_group(self) -> int | None:
        """Return the column of the log that seems to identify devices, or None if none does or a group was given.

        Where several devices share a log, each one's readings would look like glitches among those of the others.
        The columns that are not checked, such as text, are tried first, and then the checked columns of numbers.
        """
        if self._whole.group is not None:
            return None
        log = self._whole.log
        values, lines, *labels = self._sample.rows()
        sample = Batch(values, lines, dict(zip(self._label_columns, labels, strict=True)))
        times = log.times(sample)
        for column in self._whole.id_columns:
            ids: Times = sample.labels[column].astype(str)
            if are_interleaved(ids, values) or (times is not None and are_concatenated(ids, times)):
                return column
        for slot, column in enumerate(log.chosen):
            other_columns = np.delete(values, slot, axis=1)
            if could_be_ids(values[:, slot], other_columns) and are_interleaved(values[:, slot], other_columns):
                return column
        return None


def _survey_batches(
    whole: WholeLog, ranges: Array, head: Batch, batches: Iterable[Batch], is_whole: bool
) -> LogOverview:
    """Return the overview of a log from its `batches`, which must begin with the rows of `head`.

    `ranges` (2, columns to clean) holds each sensor's lowest and highest possible reading. `is_whole` says that the
    batches cover the whole log. Otherwise they are the start of a pipe, and the overview has no statistics of the
    columns.
    """
    builder = _OverviewBuilder(whole, ranges, head)
    for batch in batches:
        builder.add(batch)
    if builder.timeline is not None:
        builder.timeline.rewind(settle=is_whole)
    if not is_whole:
        return LogOverview(builder.timeline, None, builder.undeclared_group(), {})

    log = whole.log
    was_decided = [column not in log.undecided for column in log.chosen]
    holds_numbers = builder.has_late_readings | was_decided
    columns_without_numbers = np.array(log.chosen)[~holds_numbers].tolist()
    never_numbers = {column: log.undecided[column] for column in columns_without_numbers}
    surveys = {device: surveyor.survey().of_columns(holds_numbers) for device, surveyor in builder.surveyors.items()}

    undeclared_group = builder.undeclared_group()
    if undeclared_group is not None:
        # One device's ordinary reading could pass for an error code among the readings of the other devices.
        surveys = {device: survey.with_all_nines_codes_only() for device, survey in surveys.items()}
    return LogOverview(builder.timeline, surveys, undeclared_group, never_numbers)


def _with_progress(batches: Iterable[Batch], advance: Callable[[int], None]) -> Iterator[Batch]:
    """Yield the `batches`, and call `advance` with the number of rows in each once the caller has dealt with it."""
    for batch in batches:
        yield batch
        advance(len(batch))


def overview_of(whole: WholeLog, ranges: Array, advance: Callable[[int, int | None], None]) -> LogOverview:
    """Return a log's time format and column statistics, and leave the log ready to be read from its first row.

    A file is opened a second time and read through. Of a pipe only the first rows are read, and `whole.log.batches` is
    replaced by a function that gives them again. `ranges` (2, columns to clean) holds each sensor's lowest and highest
    possible reading. While a file is read, `advance` is called with the number of rows in each batch, and with an
    estimate of the total or None.
    """
    empty_overview = LogOverview(None, None, None, {})
    if whole.reopen is None:
        head, batches = with_head(whole.log.batches(), SPAN_ROWS)
        whole.log.batches = lambda: batches
        if head is None:
            return empty_overview
        return _survey_batches(whole, ranges, head, [head], is_whole=False)

    with whole.reopen() as reopened:
        head, batches = with_head(reopened.log.batches(), SPAN_ROWS)
        if head is None:
            return empty_overview
        batches = _with_progress(batches, lambda rows: advance(rows, reopened.log.estimate_rows()))
        return _survey_batches(reopened, ranges, head, batches, is_whole=True)
