"""This module keeps the rows around the largest repairs of a log, for close-ups in the figure of `clean`."""

from typing import Any, NamedTuple

import numpy as np

from ..repair.labels import ABSURD, Repaired
from ..survey.times import Times

_CONTEXT_ROWS = 40
"""A close-up shows this many rows on each side of a repaired cell."""
_MOST_CLOSE_UPS = 6
"""The largest number of close-ups in the figure."""
_CANDIDATES_PER_BLOCK = 4 * _MOST_CLOSE_UPS
"""The number of a column's largest repairs that are tried in each block of rows. Several may be in one burst."""


class CloseUp(NamedTuple):
    """One repaired cell, with the rows of its column around it."""

    size: float
    """The size of the repair, divided by the range of the unchanged readings around it. It is 0 for an emptied cell,
    and for a reading that cannot be real, such as an error code, because those need no second look."""
    column: int
    """The position of the cell's column among the log's chosen columns."""
    row: int
    """The cell's row in the log, counted from 0."""
    time: Any
    """The time of the cell's row as the log shows it, or None if the log has no times."""
    first_row: int
    """The row of the log at which `rows` starts."""
    rows: Repaired
    """The verdicts on the cells around the repair, in its column alone. Each array is one-dimensional."""


class CloseUps:
    """Collects close-ups of the largest repairs of a log. It is called with each block, as one of `Cleaning.row_sinks`.

    After the last block, `largest` returns the close-ups to show.
    """

    def __init__(self, width: int) -> None:
        self._rows = Repaired.untouched(np.zeros((0, width)))
        """A buffer of the latest rows: those that have not been searched, and the context before them."""
        self._times = np.zeros(0, dtype=object)
        """The time of each row in the buffer, or None for each if the log has no times."""
        self._first_row = 0
        """The row of the log at which the buffer starts."""
        self._searched_rows = 0
        """The number of rows of the log that have been searched for repairs."""
        self._by_column: list[list[CloseUp]] = [[] for _ in range(width)]
        """Each column's largest close-ups so far, with the largest first."""

    def __call__(self, first: int, rows: Repaired, times: Times | None) -> None:
        """Take in the next `rows` and their `times`, and search the rows whose later context has now arrived."""
        self._rows = Repaired.joined([self._rows, rows])
        new_times = np.full(len(rows.labels), None) if times is None else times
        self._times = np.append(self._times, new_times)
        self._search(len(self._times) - _CONTEXT_ROWS)

    def largest(self) -> list[CloseUp]:
        """Return up to 6 close-ups: each column's largest repair first, then each column's second largest, and so on.

        Repairs whose size is 0, such as those of error codes, come after all others. Call this after the last block.
        """
        self._search(len(self._times))
        ranked = []
        for close_ups in self._by_column:
            for rank_in_column, close_up in enumerate(close_ups):
                priority = (close_up.size == 0, rank_in_column, -close_up.size)
                ranked.append((priority, close_up))
        ranked.sort(key=lambda entry: entry[0])
        return [close_up for _, close_up in ranked[:_MOST_CLOSE_UPS]]

    def _search(self, stop: int) -> None:
        """Keep close-ups of the largest repairs in the buffer's unsearched rows before `stop`, and drop spent rows.

        A repair is passed over if it lies within an earlier close-up of its column.
        """
        rows = self._rows
        start = self._searched_rows - self._first_row
        if stop <= start:
            return
        changed = rows.changed
        could_be_real = rows.labels < ABSURD
        sizes = np.nan_to_num(np.abs(rows.readings - rows.estimates) * could_be_real, posinf=0.0)
        sizes = np.where(changed, sizes, -1.0)  # Unchanged cells sort after every repair.

        for j in np.flatnonzero(changed[start:stop].any(axis=0)).tolist():
            close_ups = self._by_column[j]
            largest_first = start + np.argsort(-sizes[start:stop, j])
            for at in largest_first[:_CANDIDATES_PER_BLOCK].tolist():
                row = self._first_row + at
                if changed[at, j] and all(abs(other.row - row) > _CONTEXT_ROWS for other in close_ups):
                    close_ups.append(self._close_up(at, j, float(sizes[at, j])))
            close_ups.sort(key=lambda close_up: -close_up.size)
            del close_ups[_MOST_CLOSE_UPS:]

        self._searched_rows = self._first_row + stop
        dropped = max(stop - _CONTEXT_ROWS, 0)
        self._rows = rows.rows(slice(dropped, None))
        self._times = self._times[dropped:]
        self._first_row += dropped

    def _close_up(self, at: int, j: int, repair_size: float) -> CloseUp:
        """Return the close-up of the cell in row `at` and column j of the buffer, whose repair has the given size."""
        window = slice(max(at - _CONTEXT_ROWS, 0), at + _CONTEXT_ROWS + 1)
        context = Repaired._make(array[window, j].copy() for array in self._rows)
        unchanged = context.readings[~context.changed & np.isfinite(context.readings)]
        extent = float(np.ptp(unchanged)) if len(unchanged) else 0.0
        return CloseUp(
            size=repair_size / extent if extent else repair_size,
            column=j,
            row=self._first_row + at,
            time=self._times[at],
            first_row=self._first_row + window.start,
            rows=context,
        )
