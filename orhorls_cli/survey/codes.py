"""Error codes: exact values that lie far outside the rest of their column."""

import math
from collections.abc import Mapping

import numpy as np

from ..arrays import Array
from ..errors import listing
from .columns import Column, Kind, survey_column

NINES = np.array([(10.0**digits - 1) / 10.0**decimals for digits in range(3, 10) for decimals in range(digits - 1)])
"""Such as 999 and 99.9. One of these need not come twice to be a code, if it is far enough out."""
_SORTED_NINES = np.sort(NINES)
_WATCHED, _MOST_WATCHED = 8192, 8
"""The rows of a stream that are surveyed together, and the codes that are kept for a column."""


def bounds(column: Column) -> tuple[float, float]:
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


def survey_with_codes(values: Array, known: list[float], earlier: Kind | None = None) -> tuple[Column, list[float]]:
    """The column without its codes, and those codes. Those that are `known` elsewhere need only be outside it."""
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    ends = np.unique(np.r_[: min(3, len(levels)), max(len(levels) - 3, 0) : len(levels)])
    # Nothing else shows that a column of one value is out of order.
    codes = [float(each) for each in levels[ends] if len(levels) <= 2 and (-each in NINES and each <= -999)]
    doubted = [at for at in ends if levels[at] and (counts[at] > 1 or abs(levels[at]) in NINES or levels[at] in known)]
    if doubted and len(levels) > 2:
        gaps = np.minimum(np.diff(levels, prepend=-np.inf), np.diff(levels, append=np.inf))
        usual = np.sort(np.diff(levels))[(len(levels) - 2) // 2]
        if lonely := [float(levels[at]) for at in doubted if gaps[at] > 10 * usual]:
            rest = survey_column(np.where(np.isin(values, lonely), np.nan, values), earlier)
            (floor, ceiling), span = bounds(rest), rest.high - rest.low
            for value in lonely:
                outside, gap = max(rest.low - value, value - rest.high), gaps[levels.searchsorted(value)]
                shared = value in known and (outside > span / 2 or value < 0 <= levels[1])
                codes += [value] * bool((shared or not floor <= value <= ceiling) and gap > outside / 10)
            if codes == lonely:
                return _despite_gaps(rest, values, codes, earlier), codes
    column = survey_column(np.where(np.isin(values, codes), np.nan, values), earlier)
    return _despite_gaps(column, values, codes, earlier), codes


def _despite_gaps(column: Column, values: Array, codes: list[float], earlier: Kind | None) -> Column:
    """Where the codes made a column look like mostly gaps, its survey without them."""
    return survey_column(values[~np.isin(values, codes)], earlier) if codes and column.kind == Kind.GAPS else column


def described_codes(codes: Mapping[str, list[float]]) -> str:
    """Such as "-9999 in flow, level; 999.9 in temp"."""
    values = sorted({code for each in codes.values() for code in each})
    return "; ".join(f"{code:.10g} in {listing([name for name in codes if code in codes[name]], 8)}" for code in values)


def table_codes(table: Array) -> list[list[float]]:
    """Those of each column of a whole table. One column's code needs less evidence in the others."""
    known = sorted({code for column in table.T for code in survey_with_codes(column, [])[1]})
    return [survey_with_codes(column, known)[1] if known else [] for column in table.T]


class CodeWatch:
    """Finds the codes of a stream, a fixed number of rows at a time, so that the blocks' lengths do not matter."""

    def __init__(self, width: int) -> None:
        self._rows, self._count = np.empty((width, max(min(_WATCHED, (1 << 20) // width), 500))), 0
        self._codes: list[list[float]] = [[] for _ in range(width)]
        self._bounds = np.zeros((2, width))
        """Between these, a column needs no new survey."""

    def add(self, *parts: Array) -> None:
        """Take in rows, whose columns are those of the `parts` side by side."""
        done, length = 0, self._rows.shape[1]
        while count := min(len(parts[0]) - done, length - self._count):
            np.concatenate([part[done : done + count].T for part in parts], out=self._rows[:, self._count :][:, :count])
            done, self._count = done + count, self._count + count
            if self._count == length:
                self.finish()

    def _needs_survey(self, j: int, values: Array) -> bool:
        """Whether the column has no bounds yet, or some new value beyond them repeats or is all nines."""
        far = values[(values < self._bounds[0, j]) | (values > self._bounds[1, j])]
        if not len(far) or not self._bounds[:, j].any():
            return bool(len(far))
        far.sort()
        repeated = far[1:][far[1:] == far[:-1]]
        sizes = np.abs(far)
        nearest_nines = _SORTED_NINES.take(_SORTED_NINES.searchsorted(sizes), mode="clip")
        doubted = {*repeated.tolist(), *far[sizes == nearest_nines].tolist()}
        return bool(doubted - set(self._codes[j]))

    def finish(self) -> list[list[float]]:
        """Each column's codes so far."""
        rows, self._count = self._rows[:, : self._count], 0
        columns, known = [j for j, values in enumerate(rows) if self._needs_survey(j, values)], -1
        while known < (known := len(every := sorted({code for each in self._codes for code in each}))):
            for j in columns:
                column, codes = survey_with_codes(rows[j], every)
                self._codes[j] = sorted({*self._codes[j], *codes})[:_MOST_WATCHED]
                margin = (column.high - column.low) * 2
                self._bounds[:, j] = column.low - margin, column.high + margin
        return self._codes
