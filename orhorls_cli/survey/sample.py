"""A sample of a whole log whose size does not grow with the log's."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_BLOCK = 256
"""Consecutive rows, so that the sample shows how the readings move."""


class SpreadSample:
    """Evenly spread blocks of rows. A short log is held whole. How its rows are split between calls changes nothing."""

    def __init__(self, most_rows: int) -> None:
        self._most_rows = max(most_rows, 2 * _BLOCK)
        self._stride = 1
        """One block in so many is kept."""
        self._seen = 0
        self._kept = 0
        self._pieces: list[tuple[int, list[NDArray[Any]]]] = []
        """A block's number, and some of its rows."""

    def add(self, *parts: NDArray[Any]) -> None:
        """The next rows of some arrays, which all have one length."""
        first = self._seen
        self._seen += len(parts[0])
        block = first // _BLOCK
        while True:
            block += -block % self._stride
            start = max(block * _BLOCK, first)
            stop = min((block + 1) * _BLOCK, self._seen)
            if start >= stop:
                return
            self._pieces.append((block, [part[start - first : stop - first].copy() for part in parts]))
            self._kept += stop - start
            if self._kept > self._most_rows:
                self._thin_out()
            block += 1

    def _thin_out(self) -> None:
        self._stride *= 2
        self._pieces = [(block, rows) for block, rows in self._pieces if block % self._stride == 0]
        self._kept = sum(len(rows[0]) for _, rows in self._pieces)

    def rows(self) -> list[NDArray[Any]]:
        """Of each of the arrays. The list is empty if there were no rows."""
        return [np.concatenate(pieces) for pieces in zip(*(rows for _, rows in self._pieces), strict=True)]
