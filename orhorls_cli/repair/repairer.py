"""One device's rows in, repaired rows out, a few rows later. How the rows are split between calls changes no bit.

The first pass takes out what is wrong by itself. The second proposes repairs in the columns that are plain sensors.
Then those are graded, and every estimate is made possible. Only a brief fault is ever changed, unless its reading
cannot be real. Whatever is learnt changes only at whole *spans* of rows.
"""

import numpy as np

from ..arrays import Array, Mask
from ..survey.columns import Column, Kind
from ..survey.running import RunningSurvey
from ..survey.whole import Survey
from .estimates import Extremes, on_grid
from .first_pass import FirstPass
from .grading import Grader
from .labels import (
    ABSURD,
    DROPOUT,
    FAR,
    GAP,
    GLITCH,
    GOOD,
    LONGEST_RUN,
    LOOK_AHEAD,
    ODD,
    SHORT_GAP,
    STUCK,
    UNJUDGED,
    Labels,
    Repaired,
)
from .second_pass import Proposals, SecondPass

SPAN_ROWS = 500
"""A span is so many rows, or 10 for each column if that is more. The first is held to learn from."""
LEAST_ROWS = 20
_NEGLIGIBLE = 0.02
"""A repair of less than this share of the column's spread could gain little. Nor could one of a typical move."""


def _run_lengths(marked: Mask) -> Array:
    """(n, d): how many marked cells in a row end at each."""
    rows = np.arange(1.0, len(marked) + 1)[:, None]
    return rows - np.maximum.accumulate(np.where(marked, 0, rows), axis=0)


def _in_long_runs(marked: Mask) -> Mask:
    """(n, d): the marked cells that are among over 8 in a row."""
    return _run_lengths(marked) + _run_lengths(marked[::-1])[::-1] - 1 > LONGEST_RUN


def _within_a_run_of(marked: Mask) -> Mask:
    """(n, d): the cells that are at most 8 rows from a marked one."""
    counts = np.pad(marked, ((LONGEST_RUN + 1, LONGEST_RUN), (0, 0))).cumsum(axis=0)
    return counts[2 * LONGEST_RUN + 1 :] > counts[: len(marked)]


def _is_modelled(labels: Labels) -> Mask:
    """The readings that the second pass is shown."""
    return (labels == GOOD) | (labels == ODD)


def _estimate_from_own_column(estimates: Array, cells: Mask, context: Repaired, due: slice) -> None:
    """Give these `cells` the median of the readings within 8 rows, so that they lean on no other cell of their row."""
    for row, j in np.argwhere(cells).tolist():
        around = slice(max(due.start + row - LONGEST_RUN, 0), due.start + row + LONGEST_RUN + 1)
        readings = context.readings[around, j][context.labels[around, j] == GOOD]
        if len(readings):
            estimates[row, j] = np.median(readings)


def _could_wrap(rows: Repaired) -> Mask:
    """Where a reading and its estimate are at the two ends of 0 to 360, as when a wind just once crosses north."""
    low = np.minimum(rows.readings, rows.estimates)
    high = np.maximum(rows.readings, rows.estimates)
    return (low >= 0) & (high <= 360) & (high - low > 0.9 * 360)


class Repairer:
    def __init__(self, ranges: Array, every_column: bool, whole: Survey | None) -> None:
        """`ranges` (2, d) are what the sensors can read. `whole` is the survey of all rows, which a pipe lacks."""
        width = ranges.shape[1]
        self.span = max(SPAN_ROWS, 10 * width)
        self.rows = 0
        self.survey = RunningSurvey(width, every_column, whole)
        self._first = FirstPass(ranges, self.survey)
        self._second: SecondPass | None = None
        self._grader = Grader(width)
        self._extremes = Extremes(width)
        self._sensors: list[int] = []
        self._scanned = Repaired.untouched(np.zeros((0, width)))
        """The first pass's latest rows, of which the last `_owed` have not been answered."""
        self._owed = 0
        self._lesson: list[Proposals] = []
        """Those of this span."""

    @property
    def columns(self) -> list[Column]:
        return self.survey.columns

    def push(self, rows: Array) -> Repaired:
        parts = [self._scanned.rows(slice(0))]
        while len(rows):
            new, rows = np.split(rows, [self.span - self.rows % self.span])
            self._first.add(new)
            self.rows += len(new)
            if self.rows >= self.span:
                parts.append(self._advance(first=self.rows == self.span, final=False))
                if self.rows % self.span == 0 and self.rows > self.span:
                    self._revise()
        return Repaired.joined(parts)

    def finish(self) -> Repaired:
        return self._advance(first=self.rows < self.span, final=True)

    def _model_rows(self, rows: Repaired) -> Array:
        return np.where(_is_modelled(rows.labels), rows.readings, np.nan)[:, self._sensors]

    def _steps(self) -> Array:
        return np.array([column.step for column in self.columns])

    def _restart(self) -> None:
        """Model the columns that are now plain sensors, if they are others than before."""
        sensors = [j for j, column in enumerate(self.columns) if column.kind == Kind.SENSOR]
        if sensors != self._sensors and len(self._scanned.labels) >= LEAST_ROWS:
            self._sensors = sensors
            rows = self._model_rows(self._scanned.rows(slice(-self.span, None)))
            self._second = SecondPass(rows, self._steps()[sensors]) if sensors else None

    def _revise(self) -> None:
        """At the end of a span: learn from its rows, survey the columns again, and model the new set of sensors."""
        if self._lesson:
            self._grader.learn(Proposals._make(map(np.concatenate, zip(*self._lesson, strict=True))), self._steps())
        self._first.revise(self.span)
        self._lesson = []
        before = self._second
        self._restart()
        if self._second is not None and self._second is not before:
            self._second.push(np.zeros((0, len(self._sensors))), final=False)  # those rows have been answered

    def _advance(self, first: bool, final: bool) -> Repaired:
        if first:
            self._first.revise(self.span)
        readings, guesses, labels = self._first.take(final)
        new = Repaired(readings, guesses, labels, np.ones(labels.shape, dtype=bool))
        self._scanned = Repaired.joined([self._scanned.rows(slice(-self.span, None)), new])
        self._owed += len(labels)
        if first:
            self._restart()
        start = len(self._scanned.labels) - self._owed
        count = self._owed if final else max(self._owed - LOOK_AHEAD, 0)
        self._owed -= count
        due = slice(start, start + count)

        shape = (count, labels.shape[1])
        found = Proposals(self._scanned.estimates[due].copy(), np.full(shape, GAP, np.int8), *np.zeros((2, *shape)))
        if self._second is not None:
            proposed = self._second.push(self._model_rows(new.rows(slice(0 if first else None))), final)
            for whole, part in zip(found, proposed, strict=True):
                whole[:, self._sensors] = part
        if first:
            self._grader.learn(found, self._steps())
        else:
            self._lesson.append(found)

        context_start = max(start - LOOK_AHEAD, 0)
        context = self._scanned.rows(slice(context_start, None))
        return self._answer(context, slice(start - context_start, start - context_start + count), found, first)

    def _answer(self, context: Repaired, due: slice, found: Proposals, first: bool) -> Repaired:
        """`context` is the first pass's view of the rows that are `due`, and of those around them."""
        scanned = context.rows(due)
        is_proposed = _is_modelled(scanned.labels) & (found.labels == GLITCH)
        labels = np.where(is_proposed, GLITCH, scanned.labels).astype(np.int8)
        estimates = np.where(labels == ODD, scanned.estimates, found.values)
        rows = Repaired(scanned.readings, estimates, labels, scanned.sure.copy())
        trusted = np.where(labels == GOOD, rows.readings, np.nan)
        if first:
            self._extremes.widen(trusted)

        faulty = np.flatnonzero((labels != GOOD).any(axis=0))
        if len(faulty):
            is_long = np.zeros(labels.shape, dtype=bool)
            is_long[:, faulty] = _in_long_runs(~_is_modelled(context.labels[:, faulty]))[due]
            has_surprise = self._grader.surprises(found, self._steps()).any(axis=1, keepdims=True)
            _estimate_from_own_column(estimates, (labels >= GLITCH) & ~is_long & has_surprise, context, due)
            estimates[is_long] = np.nan
            labels[(labels == GAP) & ~is_long & self._is_closed(context, due)] = SHORT_GAP
            self._make_possible(rows, trusted)
            is_brief = (labels == GLITCH) | ((labels == DROPOUT) & ~is_long)
            is_graded = ~is_proposed | self._grader.sure(found, self._steps())
            is_harmless = self._is_harmless(rows, is_proposed, context, due)
            rows.sure[:] = (labels < GLITCH) | (labels >= ABSURD) | (is_brief & is_graded & is_harmless)
        self._extremes.widen(trusted)

        labels[(estimates == rows.readings) & (labels < ABSURD)] = GOOD
        is_sensor = np.array([self.survey.in_effect(j).kind.measures for j in range(labels.shape[1])])
        labels[(labels == GOOD) & ~is_sensor] = UNJUDGED
        np.copyto(estimates, rows.readings, where=labels <= GAP)
        return rows

    @staticmethod
    def _is_closed(context: Repaired, due: slice) -> Mask:
        """The cells that some reading follows. A gap at the end of the log is not filled."""
        return np.logical_or.accumulate(_is_modelled(context.labels)[::-1], axis=0)[::-1][due]

    def _make_possible(self, rows: Repaired, trusted: Array) -> None:
        """Put each estimate on its column's grid, and within its good readings."""
        for j in np.flatnonzero((rows.labels > GAP).any(axis=0)).tolist():
            at = np.flatnonzero(rows.labels[:, j] > GAP)
            column = self.survey.overall(j)
            values = on_grid(rows.estimates[at, j], column)
            rows.estimates[at, j] = values if column.kind == Kind.TOTAL else self._extremes.clip(values, trusted, at, j)

    def _is_harmless(self, rows: Repaired, is_proposed: Mask, context: Repaired, due: slice) -> Mask:
        """Where a repair would not cut a peak that recurs or a rest, and, if it is the second pass's, is worth making.

        Beside a freeze, a far level or a rest, the second pass cannot tell which side holds the good readings.
        """
        columns = [self.survey.overall(j) for j in range(rows.labels.shape[1])]
        rests = np.array([column.rest for column in columns])
        peak_heights = np.array([column.peaks.height for column in columns])
        least_sizes = np.array([max(_NEGLIGIBLE * column.spread, 1.5 * column.move) for column in columns])
        sizes = np.abs(rows.readings - rows.estimates)
        is_harmless = (rows.readings != rests) & ~(sizes < 2 * np.abs(peak_heights)) & ~_could_wrap(rows)
        if is_proposed.any():
            is_lasting = np.isin(context.labels, (DROPOUT, STUCK, FAR)) | (context.readings == rests)
            is_harmless &= ~is_proposed | ((sizes > least_sizes) & ~_within_a_run_of(is_lasting)[due])
        return is_harmless
