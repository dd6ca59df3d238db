"""The times of recent rows, for saying when something happened."""

from collections import deque
from typing import Any

from ...survey.times import Times

_KEPT = 200_000
"""Rows. An event is dated from no further back than this."""


class Clock:
    def __init__(self) -> None:
        self._blocks: deque[tuple[int, Times]] = deque()
        self._asked: dict[int, Any] = {}

    def add(self, first: int, times: Times | None) -> None:
        if times is not None:
            self._blocks.append((first, times))
            while self._blocks[0][0] + len(self._blocks[0][1]) < first - _KEPT:
                self._blocks.popleft()

    def at(self, row: int) -> Any:
        """The row's time, or None. An answer is remembered for good."""
        for first, times in reversed(self._blocks) if row not in self._asked else ():
            if first <= row < first + len(times):
                self._asked[row] = times[row - first : row - first + 1].tolist()[0]
                break
        return self._asked.get(row)

    def place(self, row: int) -> str:
        return f"row {row}" if (time := self.at(row)) in (None, "") else f"row {row} ({time})"
