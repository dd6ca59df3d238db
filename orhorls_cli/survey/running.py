"""This module keeps a survey of a log's columns up to date as its rows arrive.

A sensor's range and noise change over a long log, so each column is surveyed again, now and then, from its latest rows.
"""

import math
from dataclasses import replace

import numpy as np

from ..arrays import Array, Mask
from .codes import MOST_CODES, column_without_codes, distinct_codes, find_codes, is_nines, whole_column
from .columns import Column, Kind
from .whole import Survey

_HISTORY_ROWS = 3000
"""As a log's rows arrive, a sensor column's statistics are recomputed, now and then, from this many latest rows."""
_CODE_HISTORY_ROWS = 2000
"""`next_code` uses up to this many rows to test whether a suspect value is an error code, such as -9999.

That is fewer than _HISTORY_ROWS, the number of latest rows that are kept, because these rows may end some way before
the latest one.
"""
_INTERVAL_DIVISOR = 4
"""All columns' statistics are next recomputed after `min(rows so far // this, _MAX_INTERVAL_ROWS)` further rows."""
_MAX_INTERVAL_ROWS = 20_000
"""All columns' statistics are due to be recomputed after at most this many further rows, however long the log is."""
_INTERMITTENT_KINDS = (Kind.PULSES, Kind.ANGLE, Kind.TOTAL)
"""A column shows that it is of these kinds only now and then, as when it rains or the wind crosses north.

So if the entire log shows one of these kinds, that is passed as a hint when the latest rows are classified.
"""


class RunningSurvey:
    """Tracks the kind, the statistics and the error codes of each column of a log, from the log's latest rows.

    A kind is, for example, a sensor or a counter. An error code is a value, such as -9999, written in place of a
    reading.
    """

    def __init__(self, width: int, every_column: bool, whole: Survey | None) -> None:
        """Start to track the kind (sensor, counter, ...), the statistics and the error codes of `width` columns.

        With `every_column`, a column that would not count as a measurement, such as a switch, counts as a sensor.
        `whole` has the same facts from an earlier pass over the entire log. It is None for a pipe, whose error codes
        are then found on the way.
        """
        self._every_column = every_column
        self._whole = whole
        self.columns = [Column(Kind.EMPTY) for _ in range(width)]
        """Each column's kind (sensor, counter, ...) and statistics, as `revise` last computed them."""
        self.codes: list[list[float]] = whole.codes if whole else [[] for _ in range(width)]
        """Each column's error codes (values such as -9999 that stand for no reading), as far as they are known."""
        self.history: Array = np.zeros((0, width))
        """The latest rows (rows, columns): those of the last call of `add`, and up to 3000 before them."""
        self.rows = 0
        """The number of rows that have been added so far."""
        self._next_full_survey = 0
        """All columns' statistics are recomputed once this many rows have been added. It is 0 before the first time."""
        self._tested_values: set[tuple[int, float]] = set()
        """The pairs (column, value) that have been tested as error codes since all statistics were last recomputed."""

    def add(self, rows: Array) -> None:
        """Append the next `rows` (n, columns) to `history`. The columns' statistics change only in `revise`."""
        self.history = np.vstack([self.history[-_HISTORY_ROWS:], rows])
        self.rows += len(rows)

    def overall(self, j: int) -> Column:
        """Return the kind (sensor, counter, ...) and the statistics of column `j` over the entire log.

        Those from the latest rows are returned instead if the entire log was not read beforehand, or showed no readings
        in the column. Use this for properties of the column as a whole: its kind, usual range, recurring peaks,
        resolution and decimals.
        """
        if self._whole is None or not len(self._whole.columns[j].levels):
            return self.columns[j]
        return self._whole.columns[j]

    def in_effect(self, j: int) -> Column:
        """Return the statistics by which to judge the current readings of column `j`, normally from its latest rows.

        If the entire log shows that the column holds measurements, but its rows so far do not (they are constant, say),
        then the statistics of the entire log are returned. Unless those rows were mostly missing values, the machine
        may simply be idle, so no run of equal readings is then long enough to count as a stuck sensor.
        """
        if self.columns[j].kind.measures or not self.overall(j).kind.measures:
            return self.columns[j]
        if self.columns[j].kind == Kind.GAPS:
            return self.overall(j)
        return replace(self.overall(j), max_run_length=math.inf)

    def revise(self, latest: int) -> bool:
        """Recompute the statistics (`columns`) and error codes (`codes`) of columns that are due.

        Return whether any was due. A column that is not yet known as a measurement or a counter is due on every call.
        All columns are due whenever the log has grown by a quarter, or by 20,000 rows. A column of measurements uses
        its last 3000 rows, and any other its last `latest` rows.
        """
        is_first = self._next_full_survey == 0
        are_all_due = self.rows >= self._next_full_survey
        if are_all_due:
            self._next_full_survey = self.rows + min(self.rows // _INTERVAL_DIVISOR, _MAX_INTERVAL_ROWS)
            self._tested_values.clear()

        recent_values = {}
        for j, column in enumerate(self.columns):
            is_classified = column.kind.measures or column.kind == Kind.COUNTER
            if are_all_due or not is_classified:
                n_rows = _HISTORY_ROWS if column.kind.measures else latest
                recent_values[j] = self.history[-n_rows:, j]

        if self._whole is None:
            # The first search for error codes is done twice, so that each column can use the codes of the others.
            n_passes = 2 if is_first else 1
            for _ in range(n_passes):
                for j, values in recent_values.items():
                    self._update_codes(j, values)
        for j, values in recent_values.items():
            self._update_column(j, values)
        return bool(recent_values)

    def _update_column(self, j: int, values: Array) -> None:
        """Recompute `columns[j]`, that column's kind and statistics, from its recent `values` (n,).

        A column of measurements keeps its old ones if it now looks like something else, such as a constant: a failed
        sensor is still a sensor.
        """
        previous_kind = self.columns[j].kind
        overall_kind = self.overall(j).kind
        expected_kind = overall_kind if overall_kind in _INTERMITTENT_KINDS else previous_kind
        if self._whole is None:
            column = whole_column(values, self.codes[j], expected_kind)
        else:
            column = column_without_codes(values, self.codes[j], expected_kind)
            if column.kind == Kind.TOTAL and overall_kind != Kind.TOTAL:
                column.kind = Kind.SENSOR  # The entire log shows that this column only rises for a while.
        if self._every_column and not column.kind.measures:
            column.kind = Kind.SENSOR
        if column.kind.measures or not previous_kind.measures:
            self.columns[j] = column

    def _update_codes(self, j: int, values: Array) -> None:
        """Add any new error codes among the `values` (n,) of column `j` to `codes[j]`, up to `MOST_CODES` in all."""
        found = find_codes(values, distinct_codes(self.codes), self.columns[j].kind)
        merged = list(dict.fromkeys(self.codes[j] + found))
        self.codes[j] = merged[:MOST_CODES]

    def _unusual_cells(self, rows: Array) -> Mask:
        """Return a mask of the cells of `rows` (n, columns) that are far enough out to be a new error code.

        Such a cell is further from the midpoint of its column's middle range (the middle 80% of the distinct readings)
        than that range is wide. The known codes of its column, such as -9999, and all cells of a counter, are excluded.
        """
        low = np.array([column.low for column in self.columns])
        high = np.array([column.high for column in self.columns])
        centre = (low + high) / 2
        is_unusual = np.isfinite(rows) & (np.abs(rows - centre) > high - low)
        for j, column_codes in enumerate(self.codes):
            for code in column_codes:
                is_unusual[:, j] &= rows[:, j] != code
        is_counter = [column.kind == Kind.COUNTER for column in self.columns]
        is_unusual[:, is_counter] = False
        return is_unusual

    def next_code(self, first: int, stop: int, look_ahead: int) -> int | None:
        """Return the first of the log's rows `first:stop` that reveals a new error code, and add the code to `codes`.

        The result is None if no row does, or if the entire log was searched for codes beforehand. An error code is a
        value, such as -9999, that a logger writes in place of a reading. Each row is judged with just the `look_ahead`
        rows after it, so that the answer does not depend on how many more have arrived.
        """
        if self._whole is not None:
            return None
        history_start = self.rows - len(self.history)
        rows = self.history[first - history_start : stop - history_start]
        for row, j in np.argwhere(self._unusual_cells(rows)).tolist():
            value = float(rows[row, j])
            if (j, value) in self._tested_values:
                continue
            evidence_stop = first - history_start + row + look_ahead + 1
            evidence = self.history[:evidence_stop, j][-_CODE_HISTORY_ROWS:]
            is_code_elsewhere = any(value in column_codes for column_codes in self.codes)
            if is_code_elsewhere or is_nines(value) or np.count_nonzero(evidence == value) > 1:
                self._tested_values.add((j, value))
                old_codes = self.codes[j]
                self._update_codes(j, evidence)
                if self.codes[j] != old_codes:
                    return first + row
        return None
