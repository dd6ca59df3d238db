"""Error codes: exact values that lie far outside the rest of their column."""

import math
from collections.abc import Mapping

import numpy as np

from ..arrays import Array, Mask
from ..errors import listing
from .columns import Column, Kind, add_bulk, middle_range, survey_column

MOST_CODES = 8
"""That are kept for one column."""
_NINES = np.unique([(10.0**digits - 1) / 10.0**decimals for digits in range(3, 10) for decimals in range(digits - 1)])
"""Such as 999 and 99.9. One of these need not come twice to be a code, if it is far enough out."""
_FEW = 0.1
"""A share of a column's rows."""
_AT_EACH_END = 3
"""So many of the lowest and of the highest distinct values are considered."""
_ISOLATED = 10
"""A code is so many usual gaps from any other value. Its gap is also over this part of its way to the column."""


def is_nines(values: Array | float) -> Mask:
    sizes = np.abs(values)
    return sizes == _NINES.take(_NINES.searchsorted(sizes), mode="clip")


def _bounds(column: Column) -> tuple[float, float]:
    """The values (low, high) beyond which a repeated reading is an error code.

    For a lively column the margin is the largest of 3 times its spread, 30 times its median move, and half its size.
    Values between the column and 0 are never codes, since a machine idles there. A column that rests or holds still may
    really jump to any constant, so its bounds are 100 times its size; for pulses, the lower one is just below 0.
    """
    low, high = column.low, column.high
    size = max(abs(low), abs(high))
    if column.kind == Kind.ANGLE:
        return -column.turn, 1.5 * column.turn
    if column.kind == Kind.TOTAL and low >= 0:
        return -0.5, 100 * size
    if column.lively:
        margin = max(3 * (high - low), 30 * column.move, size / 2)
        floor = -size / 10 if low > 3 * (high - low) else low - margin
        return min(floor, -size / 10), max(high + margin, size / 10)
    if not size:
        return -math.inf, math.inf
    return (-size / 4 if column.kind == Kind.PULSES and low >= 0 else -100 * size), 100 * size


def column_without_codes(values: Array, codes: list[float], earlier: Kind | None = None) -> Column:
    """The survey of the other `values`. A column that is mostly codes is judged by its few readings."""
    if not codes:
        return survey_column(values, earlier)
    is_code = np.isin(values, codes)
    column = survey_column(np.where(is_code, np.nan, values), earlier)
    return survey_column(values[~is_code], earlier) if column.kind == Kind.GAPS else column


def whole_column(values: Array, codes: list[float], earlier: Kind | None = None) -> Column:
    """The same with its bulk and its peaks. A few far readings, which would hide where it rests, are left out."""
    column = column_without_codes(values, codes, earlier)
    readings = np.where(np.isin(values, codes), np.nan, values)
    add_bulk(column, readings)
    bulk = column.bulk
    is_far = (readings < bulk.low - bulk.margin) | (readings > bulk.high + bulk.margin)
    if math.isnan(column.rest) and column.kind == Kind.SENSOR and 0 < is_far.mean() < _FEW:
        column.rest = survey_column(readings[~is_far]).rest
    return column


def _is_plain_code(value: float, levels: Array) -> bool:
    """-999 and the like are codes wherever they are the only negative value, or nearly the only value."""
    is_alone = len(levels) <= 2 or (value == levels[0] and levels[1] >= 0)
    return bool(value <= -999 and is_nines(value) and is_alone)


def find_codes(values: Array, known: list[float], earlier: Kind | None = None) -> list[float]:
    """The codes among a column's `values`. One that is `known` from another column need only be outside this one."""
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    codes = [value for value in levels[:2].tolist() if _is_plain_code(value, levels)]
    if len(levels) <= 2:
        return codes

    steps = np.diff(levels)
    usual_step = np.sort(steps)[(len(steps) - 1) // 2]
    gaps = np.minimum(np.append(np.inf, steps), np.append(steps, np.inf))
    is_doubted = (counts > 1) | is_nines(levels) | np.isin(levels, known)
    is_doubted &= (levels != 0) & (gaps > _ISOLATED * usual_step)
    is_doubted[_AT_EACH_END:-_AT_EACH_END] = False
    if not is_doubted.any():
        return codes

    rest = survey_column(np.where(np.isin(values, levels[is_doubted]), np.nan, values), earlier)
    floor, ceiling = _bounds(rest)
    for value, gap in zip(levels[is_doubted].tolist(), gaps[is_doubted].tolist(), strict=True):
        distance = max(rest.low - value, value - rest.high)
        is_outside = distance > (rest.high - rest.low) / 2 or value < 0 <= levels[1]
        is_far_out = not floor <= value <= ceiling
        is_isolated = gap > distance / _ISOLATED
        if is_isolated and (is_far_out or (is_outside and value in known)) and value not in codes:
            codes.append(value)
    return codes


def described_codes(codes: Mapping[str, list[float]]) -> str:
    """Such as "-9999 in flow, level; 999.9 in temp"."""
    values = sorted({code for each in codes.values() for code in each})
    return "; ".join(f"{code:.10g} in {listing([name for name in codes if code in codes[name]], 8)}" for code in values)


class CodeWatch:
    """Finds the codes of a stream, a fixed number of rows at a time, so that the blocks' lengths do not matter."""

    def __init__(self, width: int, window_rows: int) -> None:
        self._window = np.empty((width, window_rows))
        """A ring of the latest rows, by column."""
        self._rows = 0
        self._codes: list[list[float]] = [[] for _ in range(width)]
        self._ordinary: Array = np.zeros((width, 2))
        """A column that stays between these two values needs no new search."""

    def add(self, *parts: Array) -> None:
        """Take in rows, whose columns are those of the `parts` side by side."""
        length = self._window.shape[1]
        done = 0
        while done < len(parts[0]):
            start = self._rows % length
            count = min(len(parts[0]) - done, length - start)
            np.concatenate([part[done : done + count].T for part in parts], out=self._window[:, start : start + count])
            done += count
            self._rows += count
            if start + count == length:
                self._codes, self._ordinary = self._search(self._window)

    def codes(self) -> list[list[float]]:
        """Each column's, in the rows so far."""
        length = self._window.shape[1]
        if self._rows % length == 0:
            return self._codes
        latest = self._window[:, : self._rows] if self._rows < length else np.roll(self._window, -self._rows, axis=1)
        return self._search(latest)[0]

    def _has_new_doubt(self, j: int, values: Array) -> bool:
        """Whether some value that is neither ordinary nor a code repeats, or is all nines."""
        low, high = self._ordinary[j]
        far = values[(values < low) | (values > high)]
        if not len(far):
            return False
        if low == high == 0:
            return True
        far.sort()
        repeated = far[1:][far[1:] == far[:-1]]
        return not {*repeated.tolist(), *far[is_nines(far)].tolist()} <= set(self._codes[j])

    def _search(self, window: Array) -> tuple[list[list[float]], Array]:
        """The codes and the ordinary ranges after these rows (columns, rows)."""
        codes = list(self._codes)
        ordinary = self._ordinary.copy()
        searched = [j for j, values in enumerate(window) if self._has_new_doubt(j, values)]
        for j in searched:
            codes[j] = sorted({*codes[j], *find_codes(window[j], codes[j])})[:MOST_CODES]

        known = sorted({code for own in codes for code in own})
        for j, values in enumerate(window):
            if any(code not in codes[j] and (values == code).any() for code in known):
                codes[j] = sorted({*codes[j], *find_codes(values, known)})[:MOST_CODES]

        for j in searched:
            levels = np.setdiff1d(window[j][np.isfinite(window[j])], codes[j])
            if len(levels):
                low, high = middle_range(levels)
                floor = low - 2 * (high - low)
                ordinary[j] = max(floor, 0.0) if levels[0] >= 0 else floor, high + 2 * (high - low)
        return codes, ordinary
