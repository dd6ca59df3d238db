"""This module surveys the columns and error codes of a whole log, in memory that does not grow with the log."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Mask
from .codes import CodeDetector, is_nines, whole_column
from .columns import Column, Kind
from .sample import SpreadSample

_DEFAULT_WINDOW_ROWS = 8192
"""By default, a log is searched for error codes, such as -9999, in consecutive windows of this many rows.

The sample of rows that is kept for the columns' statistics has up to twice as many.
"""
_MAX_WINDOW_NUMBERS = 1 << 20
"""A log is searched for error codes, such as -9999, at most `this // columns` rows at a time, to bound the memory.

`_MIN_WINDOW_ROWS` takes precedence if it is more.
"""
_MIN_WINDOW_ROWS = 500
"""A log is searched for error codes, such as -9999, at least this many rows at a time, however wide it is."""


@dataclass
class Survey:
    """What is known of a whole log: a sample of its rows, and each column's error codes, such as -9999."""

    sample: Array
    """Blocks of consecutive rows (rows, columns), spread evenly over the log.

    Error codes, such as -9999, have not been removed from them.
    """
    codes: list[list[float]]
    """The error codes that were found in each column, such as [-9999.0]."""

    @functools.cached_property
    def columns(self) -> list[Column]:
        """Each column's kind (sensor, counter, ...) and statistics, from the sampled rows without error codes.

        A column is judged from its first reading to its last, so that a sensor installed late is not "mostly gaps".
        """
        return [
            whole_column(_without_outer_gaps(values), column_codes)
            for values, column_codes in zip(self.sample.T, self.codes, strict=True)
        ]

    def with_all_nines_codes_only(self) -> "Survey":
        """Return a survey that keeps only the all-nines error codes, such as -9999.

        This suits a log of several devices, where one device's real readings can look like codes among the others'.
        """
        codes = []
        for column_codes in self.codes:
            codes.append([code for code in column_codes if is_nines(code)])
        return Survey(self.sample, codes)

    def of_columns(self, is_kept: Mask) -> "Survey":
        """Return the sampled rows and the error codes of only the columns that the mask `is_kept` (columns,) marks."""
        return Survey(self.sample[:, is_kept], list(itertools.compress(self.codes, is_kept)))


def _without_outer_gaps(values: Array) -> Array:
    """Return a column's `values` from its first finite one to its last, or all of them if none is finite."""
    rows = np.flatnonzero(np.isfinite(values))
    return values[rows[0] : rows[-1] + 1] if len(rows) else values


class Surveyor:
    """Builds a log's `Survey` from all of its rows: a sample of them, and each column's error codes, such as -9999.

    How the rows are split between calls does not matter.
    """

    def __init__(self, width: int, window_rows: int = _DEFAULT_WINDOW_ROWS) -> None:
        """Prepare for rows of `width` columns, to be searched for error codes `window_rows` rows at a time.

        The window is shortened for a wide log, but always has at least 500 rows. The sample of rows that is kept for
        the columns' statistics is up to two windows long. An error code is a value, such as -9999, that a logger writes
        in place of a reading.
        """
        window_rows = min(window_rows, _MAX_WINDOW_NUMBERS // width)
        window_rows = max(window_rows, _MIN_WINDOW_ROWS)
        self._width = width
        self._code_detector = CodeDetector(width, window_rows)
        self._sample = SpreadSample(2 * window_rows)

    def add(self, *parts: Array) -> None:
        """Take in the next rows, whose columns are those of the arrays `parts` (rows, columns) side by side."""
        self._code_detector.add(*parts)
        self._sample.add(*parts)

    def survey(self) -> Survey:
        """Return the survey of all rows so far: a sample of them, and each column's error codes, such as -9999.

        A value that looked like an error code in one window of rows is dropped if it lies among the column's readings
        overall.
        """
        sampled_parts = self._sample.rows()
        sample = np.hstack(sampled_parts) if sampled_parts else np.zeros((0, self._width))
        codes = []
        for values, column_codes in zip(sample.T, self._code_detector.codes(), strict=True):
            codes.append(_codes_outside_readings(values, column_codes))
        return Survey(sample, codes)


def _codes_outside_readings(values: Array, codes: list[float]) -> list[float]:
    """Return those of a column's suspected error `codes` that lie outside the range of its other `values` (n,).

    That range is the middle 80% of the distinct readings. For a sensor, it is widened to include `Column.bulk`, which
    is the range of the readings that last for more than a few rows.
    """
    if not codes:
        return []
    column = whole_column(values, codes)
    if not len(column.levels):
        return codes
    low = column.low
    high = column.high
    if column.kind == Kind.SENSOR:
        low = min(column.bulk.low, low)
        high = max(column.bulk.high, high)
    return [code for code in codes if not low <= code <= high]


def survey_of(table: Array) -> Survey:
    """Return a sample of the rows of `table` (rows, columns), and each column's error codes, such as -9999."""
    surveyor = Surveyor(table.shape[1])
    surveyor.add(table)
    return surveyor.survey()
