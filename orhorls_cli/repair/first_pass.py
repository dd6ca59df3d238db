"""This module runs the first pass over rows as they arrive, with rules that it derives from the survey of the columns.

The checks themselves are in `kernels/scan.py`. Error codes, absurd values and readings out of range are changed in
every kind of column. The kind decides what else can be changed:

- In a column of pulses, which rest at a floor or ceiling or peak at a regular spacing: nothing else.
- In an angle: gross glitches (those large enough to be found with no model), measured around the circle.
- In a running total: brief runs of readings that break the rising order.
- In a sample-and-hold column: gross glitches, and departures that come back within one hold period.
- Any other sensor gets every check, and goes through the second pass too.
"""

import math

import numpy as np

from ..arrays import Array
from ..survey.codes import MOST_CODES
from ..survey.columns import Column, Kind
from ..survey.running import RunningSurvey
from .kernels.scan import ScanRules, ScanTable, scan
from .labels import GOOD, LOOK_AHEAD, Labels

_GROSS_SPREADS = 2.2
"""A brief excursion is large enough to be called a glitch without any model only if it is over this many times the
width of the middle 80% of its column's readings."""
_STARTING_READINGS = 9
"""A column's first reading is compared with the median of this many first readings, as no good one precedes it. A
glitch among them does the median no harm."""


def blank_out_of_range(ranges: Array, rows: Array) -> Array:
    """Return the `rows` (n, d) with NaN for each reading below `ranges[0]` or above `ranges[1]`, which are (d,)."""
    if np.isinf(ranges).all():
        return rows
    is_outside = (rows < ranges[0]) | (rows > ranges[1])
    return np.where(is_outside, np.nan, rows)


def _column_rules(column: Column, overall: Column) -> dict[str, float]:
    """Return one column's entries of `ScanRules` by field name, except for its range and its error codes.

    `column` holds the statistics of the column's recent rows, and `overall` those of the whole log where they exist.
    """
    if overall.kind == Kind.TOTAL:
        # A running total may stand still for longer than the survey of recent rows looks back.
        column = overall
    kind = column.kind
    can_glitch = kind.measures and kind != Kind.PULSES
    has_recent_rest = column.rest != 0 and not math.isnan(column.rest)
    return {
        "middle_low": column.low,
        "middle_high": column.high,
        "far_below": overall.bulk.low - overall.bulk.margin,
        "far_above": overall.bulk.high + overall.bulk.margin,
        "far_margin": overall.bulk.margin,
        "typical_move": column.move,
        "least_gross_size": _GROSS_SPREADS * column.spread if can_glitch else math.inf,
        "large_move": column.large_move,
        "full_turn": column.turn,
        "hold_rows": column.hold if kind == Kind.HELD else 0,
        "is_total": kind == Kind.TOTAL,
        # Recent zeros may be a dead sensor, so 0 is a normal idle value only if the whole log's statistics say so.
        "rest_value": column.rest if has_recent_rest else overall.rest,
        "longest_repeat": column.max_run_length,
    }


def _starting_level(readings: Array, overall: Column) -> float:
    """Return the level with which a column's first reading is compared, as it has no good reading before it.

    The level is the median of the first 9 `readings`. If that median is far from the bulk of the column (the range of
    its lasting readings), as `overall` describes it, the log starts in a fault, and the nearer end of the bulk is
    returned instead.
    """
    first_readings = np.sort(readings[:_STARTING_READINGS])
    median = float(first_readings[len(first_readings) // 2])
    nearest_in_bulk = min(max(median, overall.bulk.low), overall.bulk.high)
    is_far = abs(median - nearest_in_bulk) > overall.bulk.margin
    return nearest_in_bulk if is_far else median


class FirstPass:
    """Labels the faults in one device's rows that show in a single column, without any model.

    They are impossible readings, very large brief glitches, stuck readings, and levels far from the column's usual
    range. Give it rows with `add`, and collect them with `take`. Call `revise` before the first `take`, and again
    whenever the thresholds should catch up with the new rows.
    """

    def __init__(self, ranges: Array, survey: RunningSurvey) -> None:
        """`ranges` (2, d) holds each sensor's lowest and highest possible reading.

        `survey` keeps running statistics of the columns. This object gives it the rows.
        """
        width = ranges.shape[1]
        self._ranges = ranges
        self._survey = survey
        self._table = ScanTable(
            readings=np.zeros((0, width)),
            labels=np.zeros((0, width), dtype=np.int8),
            estimates=np.zeros((0, width)),
            last_good=np.full(width, np.nan),
            rows_since_good=np.full(width, np.nan),
            repeats=np.full(width, np.nan),
            dropout_value=np.full(width, np.nan),
        )
        self._rules = self._new_rules()
        self._scanned_rows = 0
        """The number of rows at the start of `_table` that have been checked and labelled."""

    def add(self, rows: Array) -> None:
        """Append `rows` (n, d) to the table and the column statistics, and drop all labelled rows but the latest 12."""
        table = self._table
        dropped = max(self._scanned_rows - LOOK_AHEAD, 0)
        self._table = table._replace(
            readings=np.vstack([table.readings[dropped:], rows]),
            labels=np.vstack([table.labels[dropped:], np.full(rows.shape, GOOD, np.int8)]),
            estimates=np.vstack([table.estimates[dropped:], rows]),
        )
        self._scanned_rows -= dropped
        self._survey.add(blank_out_of_range(self._ranges, rows))

    def revise(self, new_rows: int) -> None:
        """Update the columns' statistics and the checks' thresholds, given `new_rows` more rows since the last call.

        If a column's first readings are in those rows, its entry in `_table.last_good` is set by `_starting_level`, so
        that its very first reading has something to be compared with.
        """
        if self._survey.revise(new_rows):
            self._rules = self._new_rules()
        for j, column in enumerate(self._survey.columns):
            if len(column.levels) and np.isnan(self._table.last_good[j]):
                cells = self._survey.history[-new_rows:, j]
                readings = cells[np.isin(cells, column.levels)]  # The levels leave out gaps and error codes.
                self._table.last_good[j] = _starting_level(readings, self._survey.overall(j))
                self._table.rows_since_good[j] = math.inf

    def _new_rules(self) -> ScanRules:
        """Return the checks' thresholds for all columns, from the sensors' ranges and the statistics so far."""
        width = self._ranges.shape[1]
        by_column = [_column_rules(self._survey.in_effect(j), self._survey.overall(j)) for j in range(width)]
        by_field = {}
        for name in by_column[0]:
            by_field[name] = np.array([rules[name] for rules in by_column], dtype=float)
        codes = np.full((width, MOST_CODES), np.nan)
        for j, column_codes in enumerate(self._survey.codes):
            codes[j, : len(column_codes)] = column_codes
        return ScanRules(range_low=self._ranges[0], range_high=self._ranges[1], codes=codes, **by_field)

    def take(self, final: bool) -> tuple[Array, Array, Labels]:
        """Check the rows that have not been returned yet, and return their readings, estimates and labels, each (n, d).

        The latest 12 rows are held back as look-ahead, unless `final` says that the log has ended.
        """
        table = self._table
        row_count = len(table.readings)
        held_back = 0 if final else LOOK_AHEAD
        start = self._scanned_rows
        stop = max(row_count - held_back, start)
        offset = self._survey.rows - row_count  # Adding this turns a row of the table into a row of the survey.

        # In a pipe, a new error code may turn up in any row. The scan pauses there, so that the rules can include it.
        while self._scanned_rows < stop:
            new_code_row = self._survey.next_code(offset + self._scanned_rows, offset + stop, LOOK_AHEAD)
            pause = stop if new_code_row is None else new_code_row - offset
            scan(self._rules, table, self._scanned_rows, pause, row_count - 1)
            self._scanned_rows = pause
            if new_code_row is not None:
                self._rules = self._new_rules()
        return table.readings[start:stop], table.estimates[start:stop], table.labels[start:stop]
