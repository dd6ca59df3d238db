"""The rows of a run that its figure shows."""

import numpy as np

from ..arrays import Array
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


class ValidationTrace:
    """The same for the held-out rows."""

    def __init__(self) -> None:
        self.parts: list[Array] = []
        """Row numbers, then the believed outputs and their simulation."""
        self.autocorrelation: Array | None = None
        self._stride = 1

    def __call__(self, first: int, believed: Array, simulated: Array) -> None:
        new = np.column_stack(
            [first + np.arange(len(believed)), believed[:, :_MOST_OUTPUTS], simulated[:, :_MOST_OUTPUTS]]
        )
        table = np.vstack([*self.parts, new])
        while len(table := table[table[:, 0] % self._stride == 0]) > _MOST_POINTS:
            self._stride *= 2
        self.parts = [table]
