"""The survey of a whole log, in memory that does not grow with it."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Mask
from .codes import CodeWatch, is_nines, whole_column
from .columns import Column, Kind
from .sample import SpreadSample

_WINDOW_ROWS = 8192
"""Rows that are searched for codes together. The sample has up to twice as many."""
_WINDOW_NUMBERS = 1 << 20
_LEAST_WINDOW_ROWS = 500


@dataclass
class Survey:
    sample: Array
    """(rows, columns)"""
    codes: list[list[float]]
    """For each column."""

    @functools.cached_property
    def columns(self) -> list[Column]:
        """Each is judged from its first reading to its last, so that a sensor which was fitted late is no gap."""
        pairs = zip(self.sample.T, self.codes, strict=True)
        return [whole_column(_while_read(values), own) for values, own in pairs]

    def with_plain_codes_only(self) -> "Survey":
        """For a log of several devices, where one's readings can look like codes among the others'."""
        return Survey(self.sample, [[code for code in own if is_nines(code)] for own in self.codes])

    def of_columns(self, is_kept: Mask) -> "Survey":
        return Survey(self.sample[:, is_kept], list(itertools.compress(self.codes, is_kept)))


def _while_read(values: Array) -> Array:
    rows = np.flatnonzero(np.isfinite(values))
    return values[rows[0] : rows[-1] + 1] if len(rows) else values


class Surveyor:
    """Is shown all rows of a log. How they are split between calls changes nothing."""

    def __init__(self, width: int, window_rows: int = _WINDOW_ROWS) -> None:
        window_rows = max(min(window_rows, _WINDOW_NUMBERS // width), _LEAST_WINDOW_ROWS)
        self._width = width
        self._codes = CodeWatch(width, window_rows)
        self._sample = SpreadSample(2 * window_rows)

    def add(self, *parts: Array) -> None:
        """Take in rows, whose columns are those of the `parts` side by side."""
        self._codes.add(*parts)
        self._sample.add(*parts)

    def survey(self) -> Survey:
        """Of the rows so far. What looks like a code in one stretch is none if the column is at home there."""
        sample = np.hstack(self._sample.rows() or [np.zeros((0, self._width))])
        codes = [_outside(values, own) for values, own in zip(sample.T, self._codes.codes(), strict=True)]
        return Survey(sample, codes)


def _outside(values: Array, codes: list[float]) -> list[float]:
    """Those of the `codes` that do not lie among the other `values`."""
    if not codes:
        return []
    column = whole_column(values, codes)
    if not len(column.levels):
        return codes
    low, high = (column.bulk.low, column.bulk.high) if column.kind == Kind.SENSOR else (column.low, column.high)
    return [code for code in codes if not min(low, column.low) <= code <= max(high, column.high)]


def survey_of(table: Array) -> Survey:
    """Of a table (rows, columns) that is held whole."""
    surveyor = Surveyor(table.shape[1])
    surveyor.add(table)
    return surveyor.survey()
