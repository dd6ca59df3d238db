"""This module keeps a sample of rows from a whole log, in memory that does not grow with the log."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_BLOCK_ROWS = 256
"""A log is sampled in blocks of this many consecutive rows, to show how its readings change from row to row."""


class SpreadSample:
    """A systematic sample of a stream: blocks of consecutive rows, spread evenly over all of the rows so far.

    A short log is kept whole. Whenever the sample grows too large, every second block is dropped. The result does not
    depend on how the rows are split between calls.
    """

    def __init__(self, most_rows: int) -> None:
        """Start an empty sample that will hold at most `most_rows` rows, or two blocks if that is more."""
        self._max_rows = max(most_rows, 2 * _BLOCK_ROWS)
        self._stride = 1
        """A block of the log is kept if its number, counted from 0, is a multiple of this."""
        self._rows_seen = 0
        self._rows_kept = 0
        self._pieces: list[tuple[int, list[NDArray[Any]]]] = []
        """Pairs of a block's number and some of its rows from each array. A block can span several such pieces."""

    def add(self, *parts: NDArray[Any]) -> None:
        """Take in the next rows of one or more arrays `parts`, all of one length, and copy those that are sampled."""
        first_row = self._rows_seen
        self._rows_seen += len(parts[0])
        block = first_row // _BLOCK_ROWS
        while True:
            block += -block % self._stride  # This rounds the block's number up to a multiple of the stride.
            start = max(block * _BLOCK_ROWS, first_row)
            stop = min((block + 1) * _BLOCK_ROWS, self._rows_seen)
            if start >= stop:
                return
            copies = [part[start - first_row : stop - first_row].copy() for part in parts]
            self._pieces.append((block, copies))
            self._rows_kept += stop - start
            if self._rows_kept > self._max_rows:
                self._drop_every_second_block()
            block += 1

    def _drop_every_second_block(self) -> None:
        """Double the stride between the sampled blocks, and discard the blocks that no longer fall on it."""
        self._stride *= 2
        self._pieces = [(block, arrays) for block, arrays in self._pieces if block % self._stride == 0]
        self._rows_kept = sum(len(arrays[0]) for _, arrays in self._pieces)

    def rows(self) -> list[NDArray[Any]]:
        """Return the sampled rows of each array that `add` was given, or an empty list if there were no rows."""
        arrays_by_piece = [arrays for _, arrays in self._pieces]
        pieces_by_array = zip(*arrays_by_piece, strict=True)
        return [np.concatenate(pieces) for pieces in pieces_by_array]
