"""This module remembers the times of recent rows, so that a message can say when something happened."""

from collections import deque
from typing import Any

from ...survey.times import Times

_KEPT_ROWS = 200_000
"""The times of at least this many of the latest rows are kept. An older event may be reported without its time."""


class Clock:
    """A look-up from a row's number to its time, for recent rows and for any row that was looked up before."""

    def __init__(self) -> None:
        self._blocks: deque[tuple[int, Times]] = deque()
        """The number of the first row, and the times, of each recent block."""
        self._remembered: dict[int, Any] = {}
        """The time of every row that has been looked up, by the row's number."""

    def add(self, first: int, times: Times | None) -> None:
        """Record the `times` of a block that begins at row `first`, and forget blocks over 200,000 rows before it."""
        if times is None:
            return
        self._blocks.append((first, times))
        while True:
            oldest_first, oldest_times = self._blocks[0]
            if oldest_first + len(oldest_times) >= first - _KEPT_ROWS:
                break
            self._blocks.popleft()

    def at(self, row: int) -> Any:
        """Return the time of this row, or None if it is unknown. A time that was returned once is never forgotten."""
        if row not in self._remembered:
            for first, times in reversed(self._blocks):
                position = row - first
                if 0 <= position < len(times):
                    self._remembered[row] = times[position : position + 1].tolist()[0]
                    break
        return self._remembered.get(row)

    def place(self, row: int) -> str:
        """Return words for a message, such as "row 12 (08:15:00)". The time is left out if it is unknown or blank."""
        time = self.at(row)
        if time in (None, ""):
            return f"row {row}"
        return f"row {row} ({time})"
