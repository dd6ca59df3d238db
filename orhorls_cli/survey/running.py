"""What a log's columns are like at present, as its rows arrive. A sensor's range and noise change over a long log."""

import math
from dataclasses import replace

import numpy as np

from ..arrays import Array
from .codes import MOST_CODES, column_without_codes, find_codes, is_nines, whole_column
from .columns import Column, Kind
from .whole import Survey

_HISTORY = 3000
"""Rows that a survey looks back."""
_CODE_HISTORY = 2000
"""The same for the search for a new code, which is made some rows behind the latest."""
_LONGEST_PAUSE = 20_000
"""Rows between two surveys of all columns. Up to that, a pause is a quarter of the rows so far."""
_LASTING_KINDS = (Kind.PULSES, Kind.ANGLE, Kind.TOTAL)
"""These show only now and then, as when it rains or the wind crosses north."""


class RunningSurvey:
    def __init__(self, width: int, every_column: bool, whole: Survey | None) -> None:
        """`whole` is the survey of all rows, which a pipe lacks. With `every_column`, none is passed over."""
        self._every_column = every_column
        self._whole = whole
        self.columns = [Column(Kind.EMPTY) for _ in range(width)]
        self.codes: list[list[float]] = whole.codes if whole else [[] for _ in range(width)]
        self.history: Array = np.zeros((0, width))
        self.rows = 0
        self._due = 0
        self._no_codes: set[tuple[int, float]] = set()
        """Columns and values that have been looked at since the last survey."""

    def add(self, rows: Array) -> None:
        self.history = np.vstack([self.history[-_HISTORY:], rows])
        self.rows += len(rows)

    def overall(self, j: int) -> Column:
        """What is known of column j as a whole: its kind, bulk, peaks, grid and decimals."""
        if self._whole is None or not len(self._whole.columns[j].levels):
            return self.columns[j]
        return self._whole.columns[j]

    def in_effect(self, j: int) -> Column:
        """What to judge column j by. A sensor that has yet to wake is judged by its later rows, and may rest."""
        if self.columns[j].kind.measures or not self.overall(j).kind.measures:
            return self.columns[j]
        if self.columns[j].kind == Kind.GAPS:
            return self.overall(j)
        return replace(self.overall(j), patience=math.inf)

    def revise(self, latest: int) -> bool:
        """Look again at the columns that were no sensors, by their `latest` rows, and now and then at all.

        Returns whether any was looked at.
        """
        is_first = not self._due
        is_due = self.rows >= self._due
        if is_due:
            self._due = self.rows + min(self.rows // 4, _LONGEST_PAUSE)
            self._no_codes.clear()
        is_settled = [each.kind.measures or each.kind == Kind.COUNTER for each in self.columns]
        chosen = [j for j, settled in enumerate(is_settled) if is_due or not settled]
        stretches = {j: self.history[-_HISTORY if self.columns[j].kind.measures else -latest :, j] for j in chosen}
        if self._whole is None:
            for _ in range(1 + is_first):  # the second time, each column knows the codes of the others
                for j, values in stretches.items():
                    self._find_codes(j, values)
        for j, values in stretches.items():
            self._survey(j, values)
        return bool(chosen)

    def _survey(self, j: int, values: Array) -> None:
        earlier = self.columns[j].kind
        overall = self.overall(j).kind
        survey = whole_column if self._whole is None else column_without_codes
        found = survey(values, self.codes[j], overall if overall in _LASTING_KINDS else earlier)
        if self._whole is not None and found.kind == Kind.TOTAL and overall != Kind.TOTAL:  # it only rises for a while
            found.kind = Kind.SENSOR
        if self._every_column and not found.kind.measures:
            found.kind = Kind.SENSOR
        if found.kind.measures or not earlier.measures:  # a sensor that is out of order is still a sensor
            self.columns[j] = found

    def _find_codes(self, j: int, values: Array) -> None:
        known = sorted({code for own in self.codes for code in own})
        found = find_codes(values, known, self.columns[j].kind)
        self.codes[j] = list(dict.fromkeys(self.codes[j] + found))[:MOST_CODES]

    def next_code(self, first: int, stop: int, look_ahead: int) -> int | None:
        """The first of these rows of a pipe that brings a new code, which is then among the `codes`.

        A row is judged with the `look_ahead` rows after it, so the answer does not depend on how many have arrived.
        """
        if self._whole is not None:
            return None
        offset = self.rows - len(self.history)
        rows = self.history[first - offset : stop - offset]
        low, high = np.array([(each.low, each.high) for each in self.columns]).T
        is_far = np.isfinite(rows) & (np.abs(rows - (low + high) / 2) > high - low)
        for j, own in enumerate(self.codes):
            for code in own:
                is_far[:, j] &= rows[:, j] != code
        is_far[:, [each.kind == Kind.COUNTER for each in self.columns]] = False

        for row, j in np.argwhere(is_far).tolist():
            value = float(rows[row, j])
            if (j, value) in self._no_codes:
                continue
            past = self.history[: first - offset + row + look_ahead + 1, j][-_CODE_HISTORY:]
            is_known = any(value in own for own in self.codes)
            if is_known or is_nines(value) or np.count_nonzero(past == value) > 1:
                self._no_codes.add((j, value))
                before = self.codes[j]
                self._find_codes(j, past)
                if self.codes[j] != before:
                    return first + row
        return None
