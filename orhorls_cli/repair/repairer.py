"""This module repairs the rows of one device as they arrive. How the rows are split between calls changes no bit.

A reading is changed only if it cannot be real, or if it is a brief departure, of up to 8 rows, that comes back. Other
columns help to find and estimate brief glitches, but never overrule a lasting reading. A rare real event that is brief,
gross and ends abruptly cannot be told from a glitch. Slow drift and small lasting offsets are not looked for.

Each row goes through these steps:

1. `first_pass.py` takes each column by itself, and labels impossible readings, gross glitches, freezes and far levels.
2. `second_pass.py` proposes repairs in the columns that are plain sensors, from a vector autoregression.
3. `estimates.py` puts each estimate on its column's grid and within its good readings. Runs of over 8 rows get none.
4. `grading.py` and `safeguards.py` decide which of the brief faults are sure. The other faults are only suspect.

The rows are counted in *spans* of 500, or of 10 for each column if that is more. The first span is held to learn from,
and after it each row is returned 24 rows later. The survey of the columns and the grader are updated only at the end of
a span, and the memory in use does not grow with the log.
"""

import numpy as np

from ..arrays import Array, Mask
from ..survey.columns import Column, Kind
from ..survey.running import RunningSurvey
from ..survey.whole import Survey
from .estimates import GoodRange, on_grid
from .first_pass import FirstPass
from .grading import RepairGrader
from .labels import (
    ABSURD,
    DROPOUT,
    GAP,
    GLITCH,
    GOOD,
    LONGEST_RUN,
    LOOK_AHEAD,
    POSSIBLE_GLITCH,
    SHORT_GAP,
    UNJUDGED,
    Labels,
    Repaired,
)
from .safeguards import is_safe_to_repair
from .second_pass import Proposals, SecondPass

SPAN_ROWS = 500
"""At least this many rows are collected at the start to learn from, before any is labelled. The columns' statistics are
then updated at intervals of the same length."""
_SPAN_ROWS_PER_COLUMN = 10
"""max(`SPAN_ROWS`, this * columns) rows are collected at the start to fit a model, and lie between later updates of the
columns' statistics."""
LEAST_ROWS = 20
"""The fewest rows in which a glitch can be told from noise. A shorter table is refused."""


def _run_lengths(is_marked: Mask) -> Array:
    """Return (n, d): the length of the run of marked cells in a column that ends at each cell, or 0 if unmarked."""
    row_numbers = np.arange(1.0, len(is_marked) + 1)[:, None]
    last_unmarked = np.maximum.accumulate(np.where(is_marked, 0, row_numbers), axis=0)
    return row_numbers - last_unmarked


def _in_long_runs(is_marked: Mask) -> Mask:
    """Return the mask (n, d) of the cells that belong to a run of over 8 marked cells in one column."""
    rows_up_to_cell = _run_lengths(is_marked)
    rows_from_cell = _run_lengths(is_marked[::-1])[::-1]
    return rows_up_to_cell + rows_from_cell - 1 > LONGEST_RUN


def _is_usable(labels: Labels) -> Mask:
    """Return the mask of the readings that the checks of single columns have not ruled out, and a model may use."""
    return (labels == GOOD) | (labels == POSSIBLE_GLITCH)


def _has_later_reading(labels: Labels) -> Mask:
    """Return the mask (n, d) of the cells at or after which their column has a good or possibly good reading."""
    return np.logical_or.accumulate(_is_usable(labels)[::-1], axis=0)[::-1]


def _estimate_from_own_column(estimates: Array, cells: Mask, context: Repaired, due: slice) -> None:
    """Set the `estimates` (n, d) of the marked `cells` to the median of their column's good readings within 8 rows.

    Such an estimate does not depend on the other cells of its row. The readings are taken from `context`, a longer
    stretch in which the n rows are at the slice `due`. A cell with no good reading nearby keeps its estimate.
    """
    for row, j in np.argwhere(cells).tolist():
        centre = due.start + row
        around = slice(max(centre - LONGEST_RUN, 0), centre + LONGEST_RUN + 1)
        good_readings = context.readings[around, j][context.labels[around, j] == GOOD]
        if len(good_readings):
            estimates[row, j] = np.median(good_readings)


class Repairer:
    """Judges and repairs one device's rows. Call `push` with the rows in order, and `finish` when they have ended."""

    def __init__(self, ranges: Array, every_column: bool, whole: Survey | None) -> None:
        """Prepare for rows of d columns.

        `ranges` (2, d) holds each sensor's lowest and highest possible reading. With `every_column`, counters, on/off
        signals and constants are checked like sensors. `whole` holds the column statistics of all the device's rows, or
        None for a pipe.
        """
        width = ranges.shape[1]
        self.survey = RunningSurvey(width, every_column, whole)
        self._span = max(SPAN_ROWS, _SPAN_ROWS_PER_COLUMN * width)
        self._rows_pushed = 0
        self._first_pass = FirstPass(ranges, self.survey)
        self._second_pass: SecondPass | None = None
        self._grader = RepairGrader(width)
        self._good_range = GoodRange(width)
        self._sensors: list[int] = []
        """The indices of the columns that the autoregression in `_second_pass` models."""
        self._scanned = Repaired.untouched(np.zeros((0, width)))
        """The latest rows, as the checks of each column by itself (`_first_pass`) have labelled them."""
        self._pending_rows = 0
        """The number of rows at the end of `_scanned` that have not been returned to the caller."""
        self._span_proposals: list[Proposals] = []
        """The repairs that the autoregression has proposed in the current span of `_span` rows. `_grader` learns from
        them when the span ends."""

    @property
    def columns(self) -> list[Column]:
        """The kind and the statistics of each column, from its recent rows."""
        return self.survey.columns

    def push(self, rows: Array) -> Repaired:
        """Take in the next `rows` (n, d), and return the rows that have got their final labels since the last call."""
        parts = [self._scanned.rows(slice(0))]
        while len(rows):
            rows_left_in_span = self._span - self._rows_pushed % self._span
            new_rows, rows = np.split(rows, [rows_left_in_span])
            self._first_pass.add(new_rows)
            self._rows_pushed += len(new_rows)
            if self._rows_pushed < self._span:
                continue
            is_first_span = self._rows_pushed == self._span
            parts.append(self._advance(is_first_span, final=False))
            if self._rows_pushed % self._span == 0 and not is_first_span:
                self._end_span()
        return Repaired.joined(parts)

    def finish(self) -> Repaired:
        """Label and return all rows that `push` has not returned. Call this once, after the last row."""
        return self._advance(is_first_span=self._rows_pushed < self._span, final=True)

    def _sensor_readings(self, rows: Repaired) -> Array:
        """Return the columns of `rows` that the autoregression models, with NaN for the readings already found bad."""
        return np.where(_is_usable(rows.labels), rows.readings, np.nan)[:, self._sensors]

    def _resolution(self) -> Array:
        """Return (d,): each column's quantisation step, or 0 for a column whose readings are not quantised."""
        return np.array([column.step for column in self.columns])

    def _update_sensors(self) -> bool:
        """Fit a new autoregression to the latest `_span` rows, if the set of columns of `Kind.SENSOR` has changed.

        Those are the ordinary measurements, unlike angles, totals or pulses. Returns whether the set was changed. It
        stays as it is while fewer than `LEAST_ROWS` rows have been checked.
        """
        sensors = [j for j, column in enumerate(self.columns) if column.kind == Kind.SENSOR]
        if sensors == self._sensors or len(self._scanned.labels) < LEAST_ROWS:
            return False
        self._sensors = sensors
        readings = self._sensor_readings(self._scanned.rows(slice(-self._span, None)))
        self._second_pass = SecondPass(readings, self._resolution()[sensors]) if sensors else None
        return True

    def _end_span(self) -> None:
        """Do the updates that are due after every `_span` rows.

        `_grader` learns the noise levels and glitch rates of those rows, the columns' statistics are revised, and a new
        autoregression is fitted if the set of ordinary sensors has changed.
        """
        if self._span_proposals:
            self._grader.learn(Proposals.joined(self._span_proposals), self._resolution())
        self._span_proposals = []
        self._first_pass.revise(self._span)
        has_new_sensors = self._update_sensors()
        if has_new_sensors and self._second_pass is not None:
            # The new autoregression starts from rows that have been returned already, so its proposals are discarded.
            self._second_pass.push(np.zeros((0, len(self._sensors))), final=False)

    def _advance(self, is_first_span: bool, final: bool) -> Repaired:
        """Check the rows that have been added, and return those whose labels are now final.

        Each column is first checked by itself, and then the sensors together with an autoregression. `is_first_span`
        says that this is the first call, in which all statistics and the model start from the rows collected so far.
        `final` says that the log has ended, so that no rows are kept back as look-ahead.
        """
        if is_first_span:
            self._first_pass.revise(self._span)
        readings, estimates, labels = self._first_pass.take(final)
        new_rows = Repaired(readings, estimates, labels, np.ones(labels.shape, dtype=bool))
        self._scanned = Repaired.joined([self._scanned.rows(slice(-self._span, None)), new_rows])
        self._pending_rows += len(labels)
        if is_first_span:
            self._update_sensors()
            new_rows = new_rows.rows(slice(0))  # The second pass was given these rows when it was made.

        start = len(self._scanned.labels) - self._pending_rows
        count = self._pending_rows if final else max(self._pending_rows - LOOK_AHEAD, 0)
        self._pending_rows -= count
        proposals = self._propose(new_rows, slice(start, start + count), final)
        if is_first_span:
            self._grader.learn(proposals, self._resolution())
        else:
            self._span_proposals.append(proposals)

        context_start = max(start - LOOK_AHEAD, 0)
        context = self._scanned.rows(slice(context_start, None))
        due = slice(start - context_start, start - context_start + count)
        return self._decide(context, due, proposals, is_first_span)

    def _propose(self, new_rows: Repaired, due: slice, final: bool) -> Proposals:
        """Give `new_rows` to the autoregression, and return the repairs that it proposes for `_scanned.rows(due)`.

        The result has all d columns. Those that are not modelled keep their estimates from `_scanned`, and have the
        label `GAP`.
        """
        estimates = self._scanned.estimates[due].copy()
        shape = estimates.shape
        proposals = Proposals(estimates, np.full(shape, GAP, np.int8), np.zeros(shape), np.zeros(shape))
        if self._second_pass is not None:
            sensor_proposals = self._second_pass.push(self._sensor_readings(new_rows), final)
            for all_columns, sensor_columns in zip(proposals, sensor_proposals, strict=True):
                all_columns[:, self._sensors] = sensor_columns
        return proposals

    def _decide(self, context: Repaired, due: slice, proposals: Proposals, is_first_span: bool) -> Repaired:
        """Return the final labels and estimates of the rows of `context` at the slice `due`.

        `context` holds what the checks of single columns found in those rows and in the rows around them. `proposals`
        holds the repairs that the autoregression proposes for the due rows alone. With `is_first_span`, these are the
        log's first rows, and each estimate is clipped to the range of all their good readings. Otherwise it is clipped
        to the range of the good readings before it.
        """
        scanned = context.rows(due)
        is_proposed = _is_usable(scanned.labels) & (proposals.labels == GLITCH)
        labels = np.where(is_proposed, GLITCH, scanned.labels).astype(np.int8)
        estimates = np.where(labels == POSSIBLE_GLITCH, scanned.estimates, proposals.values)
        rows = Repaired(scanned.readings, estimates, labels, scanned.sure.copy())
        good_readings = np.where(labels == GOOD, rows.readings, np.nan)
        if is_first_span:
            self._good_range.widen(good_readings)

        faulty_columns = np.flatnonzero((labels != GOOD).any(axis=0))
        if len(faulty_columns):
            is_long = np.zeros(labels.shape, dtype=bool)
            is_long[:, faulty_columns] = _in_long_runs(~_is_usable(context.labels[:, faulty_columns]))[due]

            # The autoregression estimates a cell from the rest of its row, which misleads if a reading there is far
            # from its own prediction.
            row_has_surprise = self._grader.surprises(proposals, self._resolution()).any(axis=1, keepdims=True)
            _estimate_from_own_column(estimates, (labels >= GLITCH) & ~is_long & row_has_surprise, context, due)
            estimates[is_long] = np.nan

            # A gap at the end of the log has no later reading, and is never filled.
            labels[(labels == GAP) & ~is_long & _has_later_reading(context.labels)[due]] = SHORT_GAP
            self._constrain_estimates(rows, good_readings)

            is_brief = (labels == GLITCH) | ((labels == DROPOUT) & ~is_long)
            passes_grading = ~is_proposed | self._grader.sure(proposals, self._resolution())
            columns = [self.survey.overall(j) for j in range(labels.shape[1])]
            is_safe = is_safe_to_repair(rows, is_proposed, context, due, columns)
            rows.sure[:] = (labels < GLITCH) | (labels >= ABSURD) | (is_brief & passes_grading & is_safe)
        self._good_range.widen(good_readings)

        # A reading that equals its own estimate is no fault, unless it is absurd, an error code or out of range.
        labels[(estimates == rows.readings) & (labels < ABSURD)] = GOOD
        is_measurement = np.array([self.survey.in_effect(j).kind.measures for j in range(labels.shape[1])])
        labels[(labels == GOOD) & ~is_measurement] = UNJUDGED
        np.copyto(estimates, rows.readings, where=labels <= GAP)
        return rows

    def _constrain_estimates(self, rows: Repaired, good_readings: Array) -> None:
        """Round the estimates in `rows` to their column's resolution, and clip them to the range of its good readings.

        `good_readings` (n, d) holds the readings of `rows`, with NaN in the cells that are not good. A running total is
        not clipped, since its next value may well be above all earlier ones.
        """
        has_estimate = rows.labels > GAP
        for j in np.flatnonzero(has_estimate.any(axis=0)).tolist():
            at = np.flatnonzero(has_estimate[:, j])
            column = self.survey.overall(j)
            estimates = on_grid(rows.estimates[at, j], column)
            if column.kind != Kind.TOTAL:
                estimates = self._good_range.clip(estimates, good_readings, at, j)
            rows.estimates[at, j] = estimates
