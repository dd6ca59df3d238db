"""This module regroups a run's readings and predictions into segments whose lengths do not depend on the blocks.

A statistic that is summed over such segments comes out the same to the last bit, however the log was cut into blocks.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...files.outputs.results import ResultRows
from ...files.source import Block

_FIRST_ROWS = 2048
"""The rows in the first of the batches (segments) over which a run's statistics are summed. It is short, so that a
problem is seen soon. Each later one is twice as long as the one before, up to a limit."""
_MAX_ROWS = 1 << 15
"""The batches (segments) over which a run's statistics are summed stop growing at this many rows. A long segment costs
less for each row than a short one."""
_MAX_NUMBERS = 1 << 18
"""A batch (segment) of a run's rows has at most this // (inputs + outputs) rows, or `_MIN_ROWS` if that is more."""
_MIN_ROWS = 256
"""However many columns a log has, a full batch (segment) of its rows has at least this many."""


@dataclass(frozen=True)
class RunSegment:
    """Consecutive rows of a run. The two arrays are overwritten by the next segment, so copy any values to be kept."""

    first_row: int
    """The number of the segment's first row."""
    readings: Array
    """The readings, (outputs, rows). The outputs come first because a sum along the last axis is quicker."""
    predictions: Array
    """The one-step predictions, (outputs, rows), with NaN where there was none."""
    blocks: list[Block]
    """The segment's rows as they were read, inputs included."""


class Segmenter:
    """Collects a run's blocks into segments, and calls each of its `listeners` with every segment.

    A segment is a batch of consecutive rows whose length does not depend on the blocks. Append this object to
    `Run.sinks`. After the last block, call `flush` to pass on the rows that do not fill a segment.
    """

    def __init__(self, n_inputs: int, n_outputs: int) -> None:
        self._max_length = min(_MAX_ROWS, max(_MAX_NUMBERS // (n_inputs + n_outputs), _MIN_ROWS))
        self._length = min(_FIRST_ROWS, self._max_length)
        self._readings = np.empty((n_outputs, self._max_length))
        self._predictions = np.empty((n_outputs, self._max_length))
        self._blocks: list[Block] = []
        self._first_row = 0
        self._n_filled = 0
        self.listeners: list[Callable[[RunSegment], None]] = []

    def __call__(self, block: Block, rows: ResultRows) -> None:
        """Append the block's readings and the predictions in `rows`, and pass on each segment that this fills.

        A segment is a batch of `_length` consecutive rows.
        """
        n_copied = 0
        while n_copied < len(block.y):
            count = min(len(block.y) - n_copied, self._length - self._n_filled)
            in_block = slice(n_copied, n_copied + count)
            in_segment = slice(self._n_filled, self._n_filled + count)
            self._readings[:, in_segment] = block.y[in_block].T
            self._predictions[:, in_segment] = rows.prediction[in_block].T
            self._blocks.append(block[in_block])
            self._first_row = rows.first + n_copied - self._n_filled
            self._n_filled += count
            n_copied += count
            if self._n_filled == self._length:
                self.flush()

    def flush(self) -> None:
        """Pass the rows collected so far, if any, to the listeners as one segment, and begin the next segment."""
        if not self._n_filled:
            return
        filled = slice(self._n_filled)
        segment = RunSegment(self._first_row, self._readings[:, filled], self._predictions[:, filled], self._blocks)
        self._blocks = []
        self._n_filled = 0
        self._length = min(2 * self._length, self._max_length)
        with np.errstate(all="ignore"):
            for listener in self.listeners:
                listener(segment)
