"""This module finds error codes: exact values, such as -9999, that a logger writes in place of a reading.

A column's *middle range* spans the middle 80% of its distinct readings. A value is an error code if all of these hold:

1. It is among the three lowest or the three highest distinct values of its column, and is not 0.
2. It occurs at least twice, or is all nines (such as 999.9), or is a known code of another column.
3. It is isolated. Its gap to the nearest other value is over ten times the column's median gap, and over a tenth of its
   distance from the column's middle range. So a level that the column reaches by ordinary moves is never a code.
4. It is beyond the bounds that `_plausible_range` sets. A known code need only be clearly outside the middle range.

In addition, -999 or a lower all-nines value is a code if it is the column's only negative value, or if the column has
at most two distinct values.
"""

import math
from collections.abc import Mapping

import numpy as np

from ..arrays import Array, Mask
from ..errors import listing
from .columns import Column, Kind, add_bulk, middle_range, survey_column

MOST_CODES = 8
"""At most this many error codes (values such as -9999 that stand for no reading) are kept for one column."""
_CANDIDATES_AT_EACH_END = 3
"""Only this many of a column's lowest distinct values, and as many of its highest, can be error codes."""
_MIN_GAP_RATIO = 10
"""A value can be an error code, such as -9999, only if `distance to the nearest other value > this * median spacing`.

The median spacing is that between neighbours among the column's sorted distinct values.
"""
_MAX_DISTANCE_PER_GAP = 10
"""A value can be an error code, such as -9999, only if `distance to the nearest other value > d / this`.

Here d is its distance from the range of the middle 80% of the column's distinct readings.
"""
_HIGHEST_OBVIOUS_CODE = -999
"""A value such as -9999, all nines and at most this, is an error code if nothing else in its column is negative."""
_MARGIN_WIDTHS = 3
"""In a column that changes often, an error code such as 9999 must exceed `high + this * (high - low)`.

`low` to `high` is the range of the middle 80% of the distinct readings. The same margin applies below `low`, unless the
column lies far above 0, which means `low > this * (high - low)`. A value already known to be a code, as in another
column, is exempt.
"""
_MARGIN_MOVES = 30
"""In a column that changes often, an error code such as 9999 must exceed `high + this * typical change`.

`low` to `high` is the range of the middle 80% of the distinct readings, and the typical change is the median size of
the nonzero changes from row to row. The same margin applies below `low`, unless the column lies far above 0. A value
already known to be a code, as in another column, is exempt.
"""
_IDLE_DIVISOR = 10
"""In a column that changes often, an error code such as -9999 needs `abs(code) > max(abs(low), abs(high)) / this`.

`low` to `high` is the range of the middle 80% of the distinct readings. A value nearer 0 may be an idle machine.
"""
_STILL_MAGNITUDES = 100
"""In a column that seldom changes, an error code such as 9999 needs `abs(code) > this * max(abs(low), abs(high))`.

`low` to `high` is the range of the middle 80% of the distinct readings. A running total has the same upper bound.
"""
_PULSE_FLOOR_DIVISOR = 4
"""In non-negative pulses, such as rainfall, a value below `-high / this` can be an error code, such as -9999.

`high` is the top of the middle 80% of the column's distinct readings.
"""
_TOTAL_FLOOR = -0.5
"""In a non-negative running total, a value below this can be an error code. That includes -1."""
_MAX_ANGLE_TURNS = 1.5
"""In a column of angles, a value above this many full turns can be an error code."""
_MAX_FAR_SHARE = 0.1
"""If some readings, but under this share, lie far outside a sensor's usual range, its idle value is sought again.

The idle value is one at an end of the range to which the sensor keeps returning. The second search leaves out the far
readings, which could hide that it is at an end.
"""
_ORDINARY_WIDTHS = 2
"""A value within `this * (high - low)` of the range `low` to `high` starts no new search for error codes.

That range is the middle 80% of the column's distinct readings. An error code is a value such as -9999.
"""
_MAX_COLUMNS_SHOWN = 8
"""A message names at most this many of the columns in which an error code occurs."""


def _all_nines_values() -> Array:
    """Return, sorted, every number of 3 to 9 nines with at least two of them before the point, such as 999 and 99.9."""
    values = []
    for n_digits in range(3, 10):
        for n_decimals in range(n_digits - 1):
            values.append((10.0**n_digits - 1) / 10.0**n_decimals)
    return np.unique(values)


_ALL_NINES = _all_nines_values()
"""These are the positive numbers written only with nines, such as 999 and 99.9.

Loggers often write them in place of a reading, so one can count as an error code even if it occurs only once.
"""


def is_nines(values: Array | float) -> Mask:
    """Return, for each value, whether it is written with 3 to 9 nines and no other digit, such as -9999 or 99.9.

    At least two of the nines must stand before the decimal point, so 9.99 does not count.
    """
    sizes = np.abs(values)
    next_nines = _ALL_NINES.take(_ALL_NINES.searchsorted(sizes), mode="clip")
    return sizes == next_nines


def _plausible_range(column: Column) -> tuple[float, float]:
    """Return the bounds (floor, ceiling) beyond which an isolated, repeated value of this column is an error code.

    The column's *middle range* spans the middle 80% of its distinct readings, and its *magnitude* is the larger
    absolute value of that range's two ends. A *typical move* is the median size of its nonzero changes from row to row.

    - An angle may go from minus one turn to one and a half turns.
    - A non-negative running total may go from just below 0 to 100 times its magnitude.
    - A column that varies often gets a margin around its middle range: the largest of 3 times that range's width, 30
      typical moves, and half of its magnitude. Values between the column and 0 are never codes, since a machine may
      idle there. A column far above 0 may not go much below 0.
    - A column that rests or holds still may really jump to any constant, so it may go to ±100 times its magnitude.
      But non-negative pulses may go only a little below 0.
    """
    low = column.low
    high = column.high
    magnitude = max(abs(low), abs(high))
    if column.kind == Kind.ANGLE:
        return -column.turn, _MAX_ANGLE_TURNS * column.turn
    if column.kind == Kind.TOTAL and low >= 0:
        return _TOTAL_FLOOR, _STILL_MAGNITUDES * magnitude
    if column.varies_often:
        width = high - low
        margin = max(_MARGIN_WIDTHS * width, _MARGIN_MOVES * column.move, magnitude / 2)
        idle_band = magnitude / _IDLE_DIVISOR
        is_far_above_zero = low > _MARGIN_WIDTHS * width
        floor = -idle_band if is_far_above_zero else min(low - margin, -idle_band)
        ceiling = max(high + margin, idle_band)
        return floor, ceiling
    if not magnitude:
        return -math.inf, math.inf
    ceiling = _STILL_MAGNITUDES * magnitude
    if column.kind == Kind.PULSES and low >= 0:
        return -magnitude / _PULSE_FLOOR_DIVISOR, ceiling
    return -ceiling, ceiling


def column_without_codes(values: Array, codes: list[float], earlier: Kind | None = None) -> Column:
    """Return the kind and the statistics of a column's `values` (n,), with the error `codes` treated as gaps.

    A kind is, for example, a sensor or a counter. An error code is a value, such as -9999, that stands for no reading.
    If over half of the rows are then gaps (NaN), the rows with codes are dropped instead, so that a column which is
    mostly codes is judged by its few real readings. `earlier` is the column's kind in earlier rows, if known.
    """
    if not codes:
        return survey_column(values, earlier)
    is_code = np.isin(values, codes)
    column = survey_column(np.where(is_code, np.nan, values), earlier)
    if column.kind == Kind.GAPS:
        return survey_column(values[~is_code], earlier)
    return column


def whole_column(values: Array, codes: list[float], earlier: Kind | None = None) -> Column:
    """Return the kind (sensor, counter, ...) and all statistics of a column's `values` (n,).

    They include its bulk (the range of its readings without brief spikes) and its recurring peaks. The error `codes`,
    such as -9999, are left out. A few readings far from a sensor's bulk would hide its resting value (an idle reading
    at an end of the range), so that is sought again without them. `earlier` is the column's kind in earlier rows, if
    known.
    """
    column = column_without_codes(values, codes, earlier)
    readings = np.where(np.isin(values, codes), np.nan, values)
    add_bulk(column, readings)
    bulk = column.bulk
    is_far = (readings < bulk.low - bulk.margin) | (readings > bulk.high + bulk.margin)
    if math.isnan(column.rest) and column.kind == Kind.SENSOR and 0 < is_far.mean() < _MAX_FAR_SHARE:
        column.rest = survey_column(readings[~is_far]).rest
    return column


def _is_obvious_code(value: float, levels: Array) -> bool:
    """Return whether `value` is -999 or a lower all-nines value, and stands alone among the column's `levels`.

    `levels` are the column's distinct values, sorted. The value stands alone if it is the only negative one, or if the
    column has at most one other value.
    """
    stands_alone = len(levels) <= 2 or (value == levels[0] and levels[1] >= 0)
    return bool(value <= _HIGHEST_OBVIOUS_CODE and is_nines(value) and stands_alone)


def find_codes(values: Array, known: list[float], earlier: Kind | None = None) -> list[float]:
    """Return the error codes among a column's `values` (n,), in which NaN is a gap.

    An error code, such as -9999, is written by a logger in place of a reading. It is a nonzero value at an end of the
    column's range that repeats or is all nines, is isolated from the other values, and is implausibly far out. A value
    among the `known` codes, such as those of other columns, need not repeat, and need only be clearly outside the
    middle 80% of the column's distinct readings. `earlier` is the column's kind, such as sensor or angle, in earlier
    rows.
    """
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    codes = [value for value in levels[:2].tolist() if _is_obvious_code(value, levels)]
    if len(levels) <= 2:
        return codes

    gaps = np.diff(levels)
    median_gap = np.sort(gaps)[(len(gaps) - 1) // 2]
    nearest_gaps = np.minimum(np.append(np.inf, gaps), np.append(gaps, np.inf))
    is_candidate = (counts > 1) | is_nines(levels) | np.isin(levels, known)
    is_candidate &= (levels != 0) & (nearest_gaps > _MIN_GAP_RATIO * median_gap)
    is_candidate[_CANDIDATES_AT_EACH_END:-_CANDIDATES_AT_EACH_END] = False
    if not is_candidate.any():
        return codes

    candidates = levels[is_candidate]
    others = survey_column(np.where(np.isin(values, candidates), np.nan, values), earlier)
    floor, ceiling = _plausible_range(others)
    for value, gap in zip(candidates.tolist(), nearest_gaps[is_candidate].tolist(), strict=True):
        distance_outside = max(others.low - value, value - others.high)
        is_only_negative = value < 0 <= levels[1]
        is_outside = distance_outside > (others.high - others.low) / 2 or is_only_negative
        is_implausible = not floor <= value <= ceiling
        is_isolated = gap > distance_outside / _MAX_DISTANCE_PER_GAP
        is_code = is_isolated and (is_implausible or (is_outside and value in known))
        if is_code and value not in codes:
            codes.append(value)
    return codes


def described_codes(codes: Mapping[str, list[float]]) -> str:
    """Return the error codes, given by column name, as text such as "-9999 in flow, level; 999.9 in temp"."""
    phrases = []
    for code in distinct_codes(list(codes.values())):
        names = [name for name, column_codes in codes.items() if code in column_codes]
        phrases.append(f"{code:.10g} in {listing(names, _MAX_COLUMNS_SHOWN)}")
    return "; ".join(phrases)


def distinct_codes(codes_by_column: list[list[float]]) -> list[float]:
    """Return every error code that any column has, once each and in rising order."""
    return sorted({code for column_codes in codes_by_column for code in column_codes})


def _merged_codes(old_codes: list[float], new_codes: list[float]) -> list[float]:
    """Return the distinct error codes of both lists in rising order, keeping only the lowest `MOST_CODES`."""
    return sorted({*old_codes, *new_codes})[:MOST_CODES]


def _ordinary_range(levels: Array) -> tuple[float, float]:
    """Return the range (low, high) within which a column's values give no reason to search for new error codes.

    `levels` are the column's distinct values, sorted and without codes. The range is their middle 80%, extended by
    twice its width on each side. It stops at 0 if no value is negative.
    """
    low, high = middle_range(levels)
    margin = _ORDINARY_WIDTHS * (high - low)
    floor = low - margin
    if levels[0] >= 0:
        floor = max(floor, 0.0)
    return floor, high + margin


class CodeDetector:
    """Finds the error codes (values such as -9999 that stand for no reading) in each column of a stream of rows.

    The rows are searched in windows of a fixed length, so the result does not depend on how they are split into calls.
    """

    def __init__(self, width: int, window_rows: int) -> None:
        """Prepare for rows of `width` columns, which will be searched `window_rows` rows at a time."""
        self._window = np.empty((width, window_rows))
        """A ring buffer (columns, window rows) of the latest rows."""
        self._n_rows = 0
        self._codes: list[list[float]] = [[] for _ in range(width)]
        self._ordinary_ranges: Array = np.zeros((width, 2))
        """For each column, the range (low, high) of values too ordinary to start a new search for error codes.

        It is (0, 0) until the column has first been searched.
        """

    def add(self, *parts: Array) -> None:
        """Take in the next rows, whose columns are those of the arrays `parts` (rows, columns) side by side."""
        window_rows = self._window.shape[1]
        n_new = len(parts[0])
        done = 0
        while done < n_new:
            start = self._n_rows % window_rows
            count = min(n_new - done, window_rows - start)
            pieces = [part[done : done + count].T for part in parts]
            np.concatenate(pieces, out=self._window[:, start : start + count])
            done += count
            self._n_rows += count
            if start + count == window_rows:
                self._codes, self._ordinary_ranges = self._search(self._window)

    def codes(self) -> list[list[float]]:
        """Return each column's error codes in all rows so far, including those of a window that is not yet full."""
        window_rows = self._window.shape[1]
        if self._n_rows % window_rows == 0:
            return self._codes
        if self._n_rows < window_rows:
            latest = self._window[:, : self._n_rows]
        else:
            latest = np.roll(self._window, -self._n_rows, axis=1)
        codes, _ = self._search(latest)
        return codes

    def _needs_search(self, j: int, values: Array) -> bool:
        """Return whether the `values` of column `j` may hold a new error code.

        They may if some value outside the column's ordinary range, other than its known codes, repeats or is all nines.
        The ordinary range is a wide band around the readings of the last search. A column that has none yet is searched
        as soon as it has any nonzero value.
        """
        low, high = self._ordinary_ranges[j]
        unusual = values[(values < low) | (values > high)]
        if not len(unusual):
            return False
        if low == high == 0:
            return True
        unusual.sort()
        repeated = unusual[1:][unusual[1:] == unusual[:-1]]
        all_nines = unusual[is_nines(unusual)]
        candidates = {*repeated.tolist(), *all_nines.tolist()}
        return not candidates.issubset(self._codes[j])

    def _search(self, window: Array) -> tuple[list[list[float]], Array]:
        """Return each column's error codes and its ordinary range (columns, 2), updated by `window` (columns, rows).

        The ordinary range (low, high) holds the values that are too usual to start a new search for codes. The
        detector's own state is not changed.
        """
        codes = list(self._codes)
        searched = [j for j, values in enumerate(window) if self._needs_search(j, values)]
        for j in searched:
            codes[j] = _merged_codes(codes[j], find_codes(window[j], codes[j]))

        # A value that is an error code in one column needs less evidence in others, so those are searched again.
        known = distinct_codes(codes)
        for j, values in enumerate(window):
            if any(code not in codes[j] and (values == code).any() for code in known):
                codes[j] = _merged_codes(codes[j], find_codes(values, known))

        ordinary_ranges = self._ordinary_ranges.copy()
        for j in searched:
            readings = window[j][np.isfinite(window[j])]
            levels = np.setdiff1d(readings, codes[j])
            if len(levels):
                ordinary_ranges[j] = _ordinary_range(levels)
        return codes, ordinary_ranges
