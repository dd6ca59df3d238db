"""A run's readings and predictions in stretches of a fixed length, so that the blocks' lengths change no bit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..files.outputs.results import Rows
from ..files.source import Block

_MOST_ROWS = 4096
_MOST_NUMBERS = 1 << 19


@dataclass(frozen=True)
class Stretch:
    """Its arrays are used again for the next one. They have a row for each output, which is quicker to reduce."""

    first: int
    """The number of its first row."""
    readings: Array
    """(outputs, n)"""
    predictions: Array
    """(outputs, n)"""
    blocks: list[Block]
    """The same rows, as they were read."""


class Stretcher:
    """A sink of `Run`. `finish` passes on the last stretch, which may be short."""

    def __init__(self, n_outputs: int) -> None:
        self._length = min(_MOST_ROWS, _MOST_NUMBERS // n_outputs)
        self._readings = np.empty((n_outputs, self._length))
        self._predictions = np.empty((n_outputs, self._length))
        self._blocks: list[Block] = []
        self._first = 0
        self._count = 0
        self.listeners: list[Callable[[Stretch], None]] = []

    def __call__(self, block: Block, rows: Rows) -> None:
        done = 0
        while done < len(block.y):
            count = min(len(block.y) - done, self._length - self._count)
            taken = slice(done, done + count)
            free = slice(self._count, self._count + count)
            self._readings[:, free] = block.y[taken].T
            self._predictions[:, free] = rows.prediction[taken].T
            self._blocks.append(block[taken])
            self._first = rows.first + done - self._count
            self._count += count
            done += count
            if self._count == self._length:
                self.finish()

    def finish(self) -> None:
        if not self._count:
            return
        filled = slice(self._count)
        stretch = Stretch(self._first, self._readings[:, filled], self._predictions[:, filled], self._blocks)
        self._blocks = []
        self._count = 0
        with np.errstate(all="ignore"):
            for listener in self.listeners:
                listener(stretch)
