"""Surveying a table's columns as its rows arrive, and running the first pass under what the survey says."""

import math

import numpy as np

from ..arrays import Array
from ..survey.codes import NINES, bounds, survey_with_codes
from ..survey.columns import TURNS, Column, Kind
from .kernels.scan import Rows, Rules, scan
from .labels import GOOD, LOOK_AHEAD, Labels

_HISTORY, _LONGEST_PAUSE = 3000, 20_000
"""In rows: how far a survey looks back, and the longest pause between two. Up to that, a pause is a quarter of the rows
so far.
"""
_MOST_CODES = 32
_SMALLEST, _LEAPS = 2.2, 40.0
"""A gross glitch is over _SMALLEST times its column's bulk. One of over two rows is also over _LEAPS times its leap."""


class FirstPass:
    def __init__(self, ranges: Array, every_column: bool) -> None:
        """`ranges` (2, d) are what the sensors can read. With `every_column`, none is passed over."""
        width = ranges.shape[1]
        self._ranges, self._every_column, self._codes = ranges, every_column, np.full(_MOST_CODES, np.nan)
        self.columns = [Column(Kind.EMPTY) for _ in range(width)]
        self._rows = Rows(
            np.zeros((0, width)), np.zeros((0, width), np.int8), np.zeros((0, width)), *np.zeros((3, width))
        )
        self._history, self._rules = self._rows.raw, self._new_rules()
        self._done = self._seen = self._due = 0

    def add(self, rows: Array) -> None:
        kept, old = slice(max(self._done - LOOK_AHEAD, 0), None), self._rows
        raw, guesses = (np.vstack([part[kept], rows]) for part in (old.raw, old.guesses))
        labels = np.vstack([old.labels[kept], np.full(rows.shape, GOOD, np.int8)])
        self._rows, self._done = old._replace(raw=raw, labels=labels, guesses=guesses), self._done - kept.start
        self._history, self._seen = np.vstack([self._history[-_HISTORY:], rows]), self._seen + len(rows)

    def survey(self, latest: int) -> None:
        """Look again at the columns that were no sensors, by their `latest` rows, and now and then at all."""
        first, due = not self._due, self._seen >= self._due
        if due:
            self._due = self._seen + min(self._seen // 4, _LONGEST_PAUSE)
        chosen = [
            j for j, each in enumerate(self.columns) if due or not (each.kind.measures or each.kind == Kind.COUNTER)
        ]
        for _ in range(1 + first):  # the second time, each column knows the codes of the others
            for j in chosen:
                self._survey(j, self._history[-_HISTORY if self.columns[j].kind.measures else -latest :, j])
        if chosen:
            self._rules = self._new_rules()
        for j, column in enumerate(self.columns):
            if len(column.levels) and (first or np.isnan(self._rows.last[j])):
                ordinary = self._history[-latest:, j][np.isin(self._history[-latest:, j], column.levels)][:9]
                self._rows.last[j], self._rows.age[j] = np.sort(ordinary)[len(ordinary) // 2], math.inf
            elif first:
                self._rows.last[j] = np.nan

    def _survey(self, j: int, values: Array) -> None:
        values = np.where((values < self._ranges[0, j]) | (values > self._ranges[1, j]), np.nan, values)
        known, earlier = self._codes[np.isfinite(self._codes)].tolist(), self.columns[j]
        found, codes = survey_with_codes(values, known, earlier.kind)
        known = [*dict.fromkeys(known + codes)][:_MOST_CODES]
        self._codes[: len(known)] = known
        if self._every_column and not found.kind.measures:
            found.kind = Kind.SENSOR
        if found.kind.measures or not earlier.kind.measures:  # a sensor that is out of order is still a sensor
            self.columns[j] = found

    def _new_rules(self) -> Rules:
        def rules(column: Column) -> tuple[float, ...]:
            kind, low, high = column.kind, column.low, column.high
            judged = kind.measures and kind != Kind.PULSES
            smallest = _SMALLEST * column.bulk if judged else math.inf
            turn = column.turn or TURNS[0] * (
                kind == Kind.SENSOR and not 0.1 * TURNS[0] < (low + high) / 2 < 0.75 * TURNS[0]
            )
            floor, ceiling = bounds(column)
            patience = column.patience if judged and kind != Kind.TOTAL else math.inf
            hold, rising = column.hold * (kind == Kind.HELD), kind == Kind.TOTAL
            return (
                low,
                high,
                floor,
                ceiling,
                column.move,
                smallest,
                _LEAPS * column.leap,
                turn,
                hold,
                rising,
                column.rest,
                patience,
            )

        parts = np.array([rules(column) for column in self.columns], dtype=float).T.copy()
        return Rules._make([*self._ranges, *parts, self._codes, NINES])

    def take(self, final: bool) -> tuple[Array, Array, Labels]:
        """The readings, guesses and labels of the rows that can now be decided on."""
        rows, start = self._rows, self._done
        self._done = stop = max(len(rows.raw) - LOOK_AHEAD * (not final), start)
        scan(self._rules, rows, start, stop, len(rows.raw) - 1)
        return rows.raw[start:stop], rows.guesses[start:stop], rows.labels[start:stop]
