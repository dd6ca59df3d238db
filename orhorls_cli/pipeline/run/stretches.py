"""A run's readings and predictions in stretches of fixed lengths, so that the blocks' lengths change no bit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...files.outputs.results import Rows
from ...files.source import Block

_LEAST_ROWS = 256
_FIRST_ROWS = 2048
_MOST_ROWS = 1 << 15
"""Each stretch is twice as long as the last, up to this. A short one is judged sooner, and a long one more cheaply."""
_MOST_NUMBERS = 1 << 18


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

    def __init__(self, n_inputs: int, n_outputs: int) -> None:
        self._longest = min(_MOST_ROWS, max(_MOST_NUMBERS // (n_inputs + n_outputs), _LEAST_ROWS))
        self._length = min(_FIRST_ROWS, self._longest)
        self._readings = np.empty((n_outputs, self._longest))
        self._predictions = np.empty((n_outputs, self._longest))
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
        self._length = min(2 * self._length, self._longest)
        with np.errstate(all="ignore"):
            for listener in self.listeners:
                listener(stretch)
