"""The rows of a run that its figure shows."""

import numpy as np

from ..files.outputs.results import Rows
from ..files.source import Block

_MOST_OUTPUTS = 4
_MOST_POINTS = 8000


class RunTrace:
    """A sink that keeps every k-th row, doubling k whenever it holds too many."""

    def __init__(self, n_outputs: int, time_name: str | None) -> None:
        self.shown, self.stride, self.time_name = min(n_outputs, _MOST_OUTPUTS), 1, time_name
        self.table = np.zeros((0, 2 + 3 * self.shown))
        """Row numbers and NRMSE, then the outputs, their predictions and their outliers."""
        self.times = np.zeros(0, dtype=object)

    def __call__(self, block: Block, rows: Rows) -> None:
        kept = slice(-rows.first % self.stride, None, self.stride)
        numbers = rows.first + np.arange(len(block.y))
        errors = np.full(len(numbers), np.nan) if rows.nrmse is None else rows.nrmse
        parts = [part[kept, : self.shown] for part in (block.y, rows.prediction, rows.outliers)]
        self.table = np.vstack([self.table, np.column_stack([numbers[kept], errors[kept], *parts])])
        self.times = np.append(self.times, (numbers if rows.times is None else rows.times)[kept])
        while len(self.table) > _MOST_POINTS:
            self.stride *= 2
            left = self.table[:, 0] % self.stride == 0
            self.table, self.times = self.table[left], self.times[left]
