"""One device's rows in, repaired rows out, a few rows later. How the rows are split between calls changes no bit.

The first pass takes out what is wrong by itself. The second proposes repairs in the columns that are plain sensors.
Then those are graded, long runs are put to the other columns, and every estimate is made possible.
Whatever is learnt changes only at whole *spans* of rows.
"""

import numpy as np

from ..arrays import Array, Mask
from ..survey.columns import Column, Kind
from ..survey.running import RunningSurvey
from ..survey.whole import Survey
from .companions import Companions
from .estimates import Extremes, on_grid
from .first_pass import FirstPass
from .grading import Grader
from .labels import DROPOUT, GAP, GLITCH, GOOD, LONGEST_RUN, LOOK_AHEAD, SHORT_GAP, STUCK, Labels, Repaired
from .second_pass import Proposals, SecondPass

SPAN_ROWS = 500
"""A span is so many rows, or 10 for each column if that is more. The first is held to learn from."""
LEAST_ROWS = 20
_CONTRADICTS = 4.0
"""In errors of the other columns' prediction."""


def _run_lengths(marked: Mask, before: Array) -> Array:
    """(n, d): how many marked cells in a row end at each, given the count `before` the first row."""
    rows = np.arange(1.0, len(marked) + 1)[:, None]
    return rows - np.maximum.accumulate(np.where(marked, -before, rows), axis=0)


def _is_frozen(labels: Labels) -> Mask:
    return (labels == DROPOUT) | (labels == STUCK)


def _could_wrap(readings: Array, estimates: Array, proposed: Mask) -> Mask:
    """Where a reading and its estimate are at the two ends of 0 to 360. The column may prove to be an angle."""
    wraps, pairs = proposed.copy(), np.array([readings[proposed], estimates[proposed]])
    wraps[proposed] = (np.abs(pairs - 180) <= 180).all(axis=0) & (np.ptp(pairs, axis=0) > 0.9 * 360)
    return wraps


class Repairer:
    def __init__(self, ranges: Array, every_column: bool, whole: Survey | None) -> None:
        """`ranges` (2, d) are what the sensors can read. `whole` is the survey of all rows, which a pipe lacks."""
        width = ranges.shape[1]
        self.span = max(SPAN_ROWS, 10 * width)
        self.rows = 0
        self.survey = RunningSurvey(width, every_column, whole)
        self._first = FirstPass(ranges, self.survey)
        self._second: SecondPass | None = None
        self._grader, self._companions, self._extremes = Grader(width), Companions(0), Extremes(width)
        self._sensors: list[int] = []
        self._scanned = Repaired.untouched(np.zeros((0, width)))
        """The first pass's latest rows, of which the last `_owed` have not been answered."""
        self._owed = 0
        self._lesson: list[tuple[Proposals, Array]] = []
        """Of this span: the proposals, and the readings that are beyond doubt."""
        self._missing, self._contradicted = np.zeros(width), np.zeros(width, dtype=bool)
        """Of the run that each column is in: its length so far; and whether the other columns contradict it."""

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
        return np.where(rows.labels == GOOD, rows.readings, np.nan)[:, self._sensors]

    def _steps(self) -> Array:
        return np.array([column.step for column in self.columns])

    def _restart(self) -> None:
        """Model the columns that are now plain sensors, if they are others than before."""
        sensors = [j for j, column in enumerate(self.columns) if column.kind == Kind.SENSOR]
        if sensors != self._sensors and len(self._scanned.labels) >= LEAST_ROWS:
            self._sensors, self._companions = sensors, Companions(len(sensors))
            rows = self._model_rows(self._scanned.rows(slice(-self.span, None)))
            self._second = SecondPass(rows, self._steps()[sensors]) if sensors else None

    def _revise(self) -> None:
        """At the end of a span: learn from its rows, survey the columns again, and model the new set of sensors."""
        if self._lesson:
            proposals, trusted = zip(*self._lesson, strict=True)
            self._grader.learn(Proposals._make(map(np.concatenate, zip(*proposals, strict=True))), self._steps())
            self._companions.learn(np.concatenate(trusted)[:, self._sensors])
        self._first.revise(self.span)
        self._lesson, before = [], self._second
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
        ahead = self._scanned.rows(slice(len(self._scanned.labels) - self._owed, None))
        count = max(self._owed - LOOK_AHEAD * (not final), 0)
        self._owed -= count
        shape = (count, labels.shape[1])
        found = Proposals(
            ahead.estimates[:count].copy(), np.full(shape, GAP, np.int8), np.zeros(shape), np.zeros(shape)
        )
        if self._second is not None:
            proposed = self._second.push(self._model_rows(new.rows(slice(0 if first else None))), final)
            for whole, part in zip(found, proposed, strict=True):
                whole[:, self._sensors] = part
        return self._answer(ahead, found, first)

    def _answer(self, ahead: Repaired, found: Proposals, first: bool) -> Repaired:
        """`ahead` holds the first pass's view of the rows that are due, and of those after them."""
        count = len(found.labels)
        readings, scanned = ahead.readings[:count], ahead.labels[:count]
        proposed = (scanned == GOOD) & (found.labels == GLITCH)
        proposed &= ~_could_wrap(readings, found.values, proposed)
        trusted = np.where((scanned == GOOD) & ~proposed, readings, np.nan)
        if first:
            self._grader.learn(found, self._steps())
            self._companions.learn(trusted[:, self._sensors])
            self._extremes.widen(trusted)
        else:
            self._lesson.append((found, trusted))
        rows = Repaired(readings, found.values.copy(), np.where(proposed, GLITCH, scanned).astype(np.int8), ~proposed)
        if proposed.any():
            rows.sure[proposed] = self._grader.sure(found, self._steps())[proposed]
        self._judge_long_runs(rows, ahead, trusted)
        for j in np.flatnonzero((rows.labels > GAP).any(axis=0)).tolist():
            at = np.flatnonzero(rows.labels[:, j] > GAP)
            column = self.survey.overall(j)
            values = on_grid(rows.estimates[at, j], column)
            rows.estimates[at, j] = values if column.kind == Kind.TOTAL else self._extremes.clip(values, trusted, at, j)
        self._extremes.widen(trusted)
        rows.labels[rows.estimates == readings] = GOOD
        np.copyto(rows.estimates, readings, where=rows.labels <= GAP)
        return rows

    def _judge_long_runs(self, rows: Repaired, ahead: Repaired, trusted: Array) -> None:
        """Give each run of over 8 bad or missing cells the other columns' prediction, or NaN if they have none.

        A freeze is sure from its first row that is over 4 errors from that prediction, and suspect before it. A gap of
        up to 8 rows is labelled SHORT_GAP.
        """
        count, missing = len(trusted), ahead.labels != GOOD
        latched, self._contradicted = self._contradicted, np.zeros_like(self._contradicted)
        if not count:
            self._contradicted = latched
            return
        so_far = _run_lengths(missing, self._missing)
        self._missing, asking = so_far[count - 1], (rows.labels == GAP) | _is_frozen(rows.labels)
        for j in np.flatnonzero(asking.any(axis=0) | (so_far.max(axis=0) > LONGEST_RUN)).tolist():
            lengths = so_far[:, j]
            left = _run_lengths(missing[::-1, [j]], np.zeros(1))[::-1, 0]
            long, labels = (missing[:, j] & (lengths + left - 1 > LONGEST_RUN))[:count], rows.labels[:, j]
            labels[(labels == GAP) & ~long & ((np.arange(count) + left[:count]) < len(missing))] = SHORT_GAP
            at = np.flatnonzero(long & (labels >= GLITCH))
            values = errors = np.full(len(at), np.nan)
            if len(at) and j in self._sensors:
                values, errors = self._companions.predict(trusted[at][:, self._sensors], self._sensors.index(j))
            rows.estimates[at, j] = values
            frozen = _is_frozen(labels) & (long | (labels == STUCK))
            differs = np.zeros(count, dtype=bool)
            differs[at] = np.abs(values - rows.readings[at, j]) > _CONTRADICTS * errors + self.columns[j].step
            since = _run_lengths((frozen & ~differs)[:, None], np.zeros(1))[:, 0]
            age = _run_lengths(frozen[:, None], latched[[j]] * 1.0)[:, 0]
            rows.sure[frozen, j] = (since < age)[frozen] & np.isfinite(rows.estimates[frozen, j])
            self._contradicted[j] = frozen[-1] and since[-1] < age[-1]
