"""The first pass over a table's rows as they arrive, under what the survey says of its columns."""

import math

import numpy as np

from ..arrays import Array
from ..survey.codes import MOST_CODES
from ..survey.columns import Column, Kind
from ..survey.running import RunningSurvey
from .kernels.scan import Rows, Rules, scan
from .labels import GOOD, LOOK_AHEAD, Labels

_SMALLEST = 2.2
"""A gross glitch is over this many times its column's spread."""


def within(ranges: Array, rows: Array) -> Array:
    """The `rows`, with NaN for what is outside the `ranges` (2, d) of the sensors."""
    if np.isinf(ranges).all():
        return rows
    return np.where((rows < ranges[0]) | (rows > ranges[1]), np.nan, rows)


def _column_rules(column: Column, overall: Column) -> dict[str, float]:
    """The entries of `Rules` for a column, from what it is like at present and `overall`."""
    if overall.kind == Kind.TOTAL:  # it may stand still for longer than the survey looks back
        column = overall
    kind = column.kind
    is_judged = kind.measures and kind != Kind.PULSES
    return {
        "low": column.low,
        "high": column.high,
        "floor": overall.bulk.low - overall.bulk.margin,
        "ceiling": overall.bulk.high + overall.bulk.margin,
        "margin": overall.bulk.margin,
        "move": column.move,
        "smallest": _SMALLEST * column.spread if is_judged else math.inf,
        "leap": column.leap,
        "turn": column.turn,
        "hold": column.hold if kind == Kind.HELD else 0,
        "rising": kind == Kind.TOTAL,
        "rest": overall.rest if column.rest == 0 or math.isnan(column.rest) else column.rest,
        "patience": column.patience,
    }


def _first_level(readings: Array, overall: Column) -> float:
    """The median of the first few `readings`, or the nearer end of the column's bulk if they are far from it."""
    first = np.sort(readings[:9])
    level = float(first[len(first) // 2])
    nearest = min(max(level, overall.bulk.low), overall.bulk.high)
    return nearest if abs(level - nearest) > overall.bulk.margin else level


class FirstPass:
    def __init__(self, ranges: Array, survey: RunningSurvey) -> None:
        """`ranges` (2, d) are what the sensors can read."""
        width = ranges.shape[1]
        self._ranges = ranges
        self._survey = survey
        no_rows = np.zeros((0, width))
        last, age, repeats, dropout = np.full((4, width), np.nan)
        self._rows = Rows(no_rows, no_rows.astype(np.int8), no_rows, last, age, repeats, dropout)
        self._rules = self._new_rules()
        self._done = 0
        """Of the rows that are held."""

    def add(self, rows: Array) -> None:
        old = self._rows
        spent = max(self._done - LOOK_AHEAD, 0)
        self._rows = old._replace(
            raw=np.vstack([old.raw[spent:], rows]),
            labels=np.vstack([old.labels[spent:], np.full(rows.shape, GOOD, np.int8)]),
            guesses=np.vstack([old.guesses[spent:], rows]),
        )
        self._done -= spent
        self._survey.add(within(self._ranges, rows))

    def revise(self, latest: int) -> None:
        """Bring the survey and the rules up to date, after the `latest` rows."""
        if self._survey.revise(latest):
            self._rules = self._new_rules()
        for j, column in enumerate(self._survey.columns):
            if len(column.levels) and np.isnan(self._rows.last[j]):
                readings = self._survey.history[-latest:, j]
                self._rows.last[j] = _first_level(readings[np.isin(readings, column.levels)], self._survey.overall(j))
                self._rows.age[j] = math.inf

    def _new_rules(self) -> Rules:
        width = self._ranges.shape[1]
        by_column = [_column_rules(self._survey.in_effect(j), self._survey.overall(j)) for j in range(width)]
        entries = {name: np.array([each[name] for each in by_column], dtype=float) for name in by_column[0]}
        codes = np.full((width, MOST_CODES), np.nan)
        for j, own in enumerate(self._survey.codes):
            codes[j, : len(own)] = own
        return Rules(least=self._ranges[0], most=self._ranges[1], codes=codes, **entries)

    def take(self, final: bool) -> tuple[Array, Array, Labels]:
        """The readings, guesses and labels of the rows that can now be decided on."""
        rows = self._rows
        start = self._done
        stop = max(len(rows.raw) - (0 if final else LOOK_AHEAD), start)
        offset = self._survey.rows - len(rows.raw)
        while self._done < stop:
            new_code = self._survey.next_code(offset + self._done, offset + stop, LOOK_AHEAD)
            end = stop if new_code is None else new_code - offset
            scan(self._rules, rows, self._done, end, len(rows.raw) - 1)
            self._done = end
            if new_code is not None:
                self._rules = self._new_rules()
        return rows.raw[start:stop], rows.guesses[start:stop], rows.labels[start:stop]
