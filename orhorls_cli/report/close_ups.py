"""Keeping the rows around the largest repairs of a log, for its figure."""

from typing import Any, NamedTuple

import numpy as np

from ..repair.labels import ABSURD, Repaired
from ..survey.times import Times

_AROUND, MOST = 40, 6


class CloseUp(NamedTuple):
    size: float
    """The repair over the range of the cleaned rows around it. Codes and absurd values need no second look: 0."""
    column: int
    row: int
    time: Any
    first_row: int
    rows: Repaired
    """Of that column alone."""


class CloseUps:
    """A sink. It keeps the largest repair of each column, and the next largest while there is room."""

    def __init__(self, width: int) -> None:
        self._rows, self._times = Repaired.untouched(np.zeros((0, width))), np.zeros(0, dtype=object)
        self._first = self._done = 0
        self._kept: list[list[CloseUp]] = [[] for _ in range(width)]

    def __call__(self, first: int, rows: Repaired, times: Times | None) -> None:
        self._rows = Repaired.joined([self._rows, rows])
        self._times = np.append(self._times, np.full(len(rows.labels), None) if times is None else times)
        self._look(len(self._times) - _AROUND)

    def largest(self) -> list[CloseUp]:
        self._look(len(self._times))
        ranked = [(each.size == 0, place, -each.size, each) for kept in self._kept for place, each in enumerate(kept)]
        return [entry[3] for entry in sorted(ranked, key=lambda entry: entry[:3])[:MOST]]

    def _look(self, stop: int) -> None:
        rows, start = self._rows, self._done - self._first
        if stop <= start:
            return
        changed = rows.changed
        sizes = np.nan_to_num(np.abs(rows.readings - rows.estimates) * (rows.labels < ABSURD), posinf=0.0)
        sizes = np.where(changed, sizes, -1.0)[start:stop]
        for j in np.flatnonzero(changed[start:stop].any(axis=0)).tolist():
            for at in (start + np.argsort(-sizes[:, j])[: 4 * MOST]).tolist():
                near = slice(max(at - _AROUND, 0), at + _AROUND + 1)
                if changed[at, j] and all(abs(each.row - self._first - at) > _AROUND for each in self._kept[j]):
                    own = Repaired._make(part[near, j].copy() for part in rows)
                    kept = own.readings[~own.changed & np.isfinite(own.readings)]
                    size = float(sizes[at - start, j]) / ((float(np.ptp(kept)) if len(kept) else 0.0) or 1.0)
                    self._kept[j].append(
                        CloseUp(size, j, self._first + at, self._times[at], self._first + near.start, own)
                    )
            self._kept[j] = sorted(self._kept[j], key=lambda each: -each.size)[:MOST]
        self._done, spent = self._first + stop, max(stop - _AROUND, 0)
        self._rows, self._times, self._first = rows.rows(slice(spent, None)), self._times[spent:], self._first + spent
