"""This module keeps an evenly thinned sample of a run's rows for its figure, in a bounded amount of memory."""

import numpy as np

from ..arrays import Array
from ..files.outputs.results import ResultRows
from ..files.source import Block

_MAX_OUTPUTS = 4
"""The figure shows at most this many outputs, which are the first ones."""
_MAX_POINTS = 8000
"""The most rows that are kept for the figure."""


class RunTrace:
    """Keeps every k-th row's results for the figure. It doubles k whenever it holds too many rows.

    Call the object with each block of rows and their results in turn.
    `time_name` is the name of the column of times, or None if the figure's axis is to show row numbers.
    """

    def __init__(self, n_outputs: int, time_name: str | None) -> None:
        self.time_name = time_name
        self.n_shown = min(n_outputs, _MAX_OUTPUTS)
        """The number of outputs that are kept, which are the first ones."""
        self.stride = 1
        """A row is kept if its number is a multiple of this."""
        self.table = np.zeros((0, 2 + 3 * self.n_shown))
        """The kept rows: the row number, the NRMSE, then `n_shown` columns each of readings, predictions, outliers."""
        self.times = np.zeros(0, dtype=object)
        """The time of each kept row, or its number if the data have no times."""

    def __call__(self, block: Block, rows: ResultRows) -> None:
        kept = slice(-rows.first % self.stride, None, self.stride)
        numbers = rows.first + np.arange(len(block.y))
        errors = np.full(len(numbers), np.nan) if rows.nrmse is None else rows.nrmse
        times = numbers if rows.times is None else rows.times
        output_columns = [values[kept, : self.n_shown] for values in (block.y, rows.prediction, rows.outliers)]
        new_rows = np.column_stack([numbers[kept], errors[kept], *output_columns])
        self.table = np.vstack([self.table, new_rows])
        self.times = np.append(self.times, times[kept])
        while len(self.table) > _MAX_POINTS:
            self.stride *= 2
            is_kept = self.row_numbers % self.stride == 0
            self.table = self.table[is_kept]
            self.times = self.times[is_kept]

    @property
    def row_numbers(self) -> Array:
        """The number of each kept row, as a float."""
        return self.table[:, 0]

    @property
    def nrmse(self) -> Array:
        """The relative error of the estimated coefficients at each kept row, or NaN if the true ones are unknown."""
        return self.table[:, 1]

    def output(self, index: int) -> tuple[Array, Array, Array]:
        """Return the readings, the predictions and the outliers of the output with this `index`, at the kept rows."""
        readings, predictions, outliers = self.table[:, 2 + index :: self.n_shown].T
        return readings, predictions, outliers


class ValidationTrace:
    """Keeps every k-th of the held-out rows that it is called with, for the figure. It doubles k if it has too many."""

    def __init__(self) -> None:
        self.table: Array | None = None
        """The kept rows, or None before the first. The columns are the row number, the readings, and the simulation."""
        self.autocorrelation: Array | None = None
        """The autocorrelation of the one-step residuals, as (lags + 1, outputs). The caller sets it after the run."""
        self._stride = 1

    def __call__(self, first: int, readings: Array, simulated: Array) -> None:
        """Add consecutive held-out rows, of which the first has the number `first`.

        `readings` (rows, outputs) is NaN where a reading was marked as an outlier or is missing. `simulated` holds the
        model's outputs, computed from the inputs alone.
        """
        numbers = first + np.arange(len(readings))
        table = np.column_stack([numbers, readings[:, :_MAX_OUTPUTS], simulated[:, :_MAX_OUTPUTS]])
        if self.table is not None:
            table = np.vstack([self.table, table])
        table = table[table[:, 0] % self._stride == 0]
        while len(table) > _MAX_POINTS:
            self._stride *= 2
            table = table[table[:, 0] % self._stride == 0]
        self.table = table
