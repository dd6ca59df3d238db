"""This module keeps the rows around the largest repairs of a log, for close-ups in the figure of `clean`."""

from typing import Any, NamedTuple

import numpy as np

from ..repair.labels import ABSURD, Repaired
from ..survey.times import Times

_CONTEXT_ROWS = 40
"""A close-up (a small plot of one replaced reading) shows this many rows before that reading, and as many after it."""
_MOST_CLOSE_UPS = 6
"""The largest number of close-ups (small plots of the rows around one replaced reading) in the figure of `clean`."""
_CANDIDATES_PER_BLOCK = 4 * _MOST_CLOSE_UPS
"""In each block of rows, this many of a column's most changed readings are candidates for a zoomed plot.

It exceeds the number of plots, as a candidate is skipped if it lies within the plot of another.
"""


class CloseUp(NamedTuple):
    """One repaired cell, with the rows of its column around it."""

    size: float
    """|reading - estimate|, divided by the range of the unchanged readings around the cell, if that range is not 0.

    It is 0 for a cell with no estimate, and for a reading that cannot be real, such as an error code of -999. Such
    repairs are the last to be shown.
    """
    column: int
    """The position of the cell's column among the log's columns that were read for cleaning."""
    row: int
    """The cell's row in the log, counted from 0."""
    time: Any
    """The time of the cell's row as the log shows it, or None if the log has no times."""
    first_row: int
    """The row of the log at which `rows` starts."""
    rows: Repaired
    """The readings, estimates and fault labels of the rows around the cell, as 1-D arrays for its column alone."""


class CloseUps:
    """Collects close-ups of a log: the rows around the readings that cleaning changed the most, for zoomed plots.

    Call the object with each block of repaired rows in turn. After the last block, `largest` returns the close-ups to
    show.
    """

    def __init__(self, n_columns: int) -> None:
        self._rows = Repaired.untouched(np.zeros((0, n_columns)))
        """The latest rows: those not yet searched for replaced readings, and up to `_CONTEXT_ROWS` before them."""
        self._times = np.zeros(0, dtype=object)
        """The time of each row in the buffer, or None for each if the log has no times."""
        self._first_row = 0
        """The row of the log at which the buffer starts."""
        self._searched_rows = 0
        """The number of rows of the log that have been searched for repairs."""
        self._by_column: list[list[CloseUp]] = [[] for _ in range(n_columns)]
        """Each column's largest close-ups so far, with the largest first."""

    def __call__(self, first: int, rows: Repaired, times: Times | None) -> None:
        """Buffer the next `rows` and their `times`, and search each row that now has `_CONTEXT_ROWS` rows after it."""
        self._rows = Repaired.joined([self._rows, rows])
        new_times = np.full(len(rows.labels), None) if times is None else times
        self._times = np.append(self._times, new_times)
        self._search(len(self._times) - _CONTEXT_ROWS)

    def largest(self) -> list[CloseUp]:
        """Return up to 6 close-ups: each column's largest repair first, then each column's second largest, and so on.

        A close-up holds the rows around a repair (a replaced reading). Repairs whose `size` is 0, such as those of
        error codes like -999, come after all others. Call this after the last block.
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
        """Keep close-ups of the largest repairs in the buffer's unsearched rows before the buffer's row `stop`.

        A repair is a replaced reading, and its close-up holds the rows around it. A repair is skipped if it lies within
        an earlier close-up of its column. Rows that no later close-up can show are then dropped from the buffer.
        """
        rows = self._rows
        start = self._searched_rows - self._first_row
        if stop <= start:
            return
        changed = rows.changed
        could_be_real = rows.labels < ABSURD
        sizes = np.nan_to_num(np.abs(rows.readings - rows.estimates) * could_be_real, posinf=0.0)
        sizes = np.where(changed, sizes, -1.0)  # Unchanged cells sort after every repair.

        for column in np.flatnonzero(changed[start:stop].any(axis=0)).tolist():
            close_ups = self._by_column[column]
            largest_first = start + np.argsort(-sizes[start:stop, column])
            for buffer_row in largest_first[:_CANDIDATES_PER_BLOCK].tolist():
                row = self._first_row + buffer_row
                if changed[buffer_row, column] and all(abs(other.row - row) > _CONTEXT_ROWS for other in close_ups):
                    close_ups.append(self._close_up(buffer_row, column, float(sizes[buffer_row, column])))
            close_ups.sort(key=lambda close_up: -close_up.size)
            del close_ups[_MOST_CLOSE_UPS:]

        self._searched_rows = self._first_row + stop
        dropped = max(stop - _CONTEXT_ROWS, 0)
        self._rows = rows.rows(slice(dropped, None))
        self._times = self._times[dropped:]
        self._first_row += dropped

    def _close_up(self, buffer_row: int, column: int, repair_size: float) -> CloseUp:
        """Return one replaced cell of the buffer with the rows around it. `repair_size` is |reading - estimate|."""
        window = slice(max(buffer_row - _CONTEXT_ROWS, 0), buffer_row + _CONTEXT_ROWS + 1)
        context = Repaired._make(array[window, column].copy() for array in self._rows)
        unchanged = context.readings[~context.changed & np.isfinite(context.readings)]
        extent = float(np.ptp(unchanged)) if len(unchanged) else 0.0
        return CloseUp(
            size=repair_size / extent if extent else repair_size,
            column=column,
            row=self._first_row + buffer_row,
            time=self._times[buffer_row],
            first_row=self._first_row + window.start,
            rows=context,
        )
