"""This module keeps the estimate for a bad cell plausible: at its sensor's resolution, and within its good readings."""

import numpy as np

from ..arrays import Array
from ..survey.columns import Column


def on_grid(values: Array, column: Column) -> Array:
    """Return the `values` (k,) rounded to numbers that the sensor of the `column` could have written.

    If the column's readings lie on a grid (are quantised in steps of `column.step`), each value moves to a whole number
    of grid steps from the nearest reading. Each value is then rounded to as many decimals as the readings have, where
    that is known.
    """
    levels = column.levels
    if column.step and len(levels) > 1:
        midpoints = (levels[1:] + levels[:-1]) / 2
        nearest = levels[np.searchsorted(midpoints, values).clip(max=len(levels) - 1)]
        values = nearest + np.rint((values - nearest) / column.step) * column.step
    if column.decimals is None:
        return values
    return np.round(values, column.decimals) + 0.0  # Adding 0.0 turns -0.0 into 0.0.


class GoodRange:
    """The lowest and the highest good reading of each column so far. Both are NaN until a column has had one."""

    def __init__(self, width: int) -> None:
        self._low = np.full(width, np.nan)
        self._high = np.full(width, np.nan)

    def widen(self, good_readings: Array) -> None:
        """Extend the ranges to cover `good_readings` (rows, columns), in which every cell that is not good is NaN."""
        self._low = np.fmin(self._low, np.fmin.reduce(good_readings, axis=0, initial=np.nan))
        self._high = np.fmax(self._high, np.fmax.reduce(good_readings, axis=0, initial=np.nan))

    def clip(self, estimates: Array, good_readings: Array, rows: np.ndarray, j: int) -> Array:
        """Return the `estimates` (k,) for column j, each clipped to the range of the good readings up to its row.

        `good_readings` (n, d) is the current block, with NaN in the cells that are not good, and `rows` (k,) says in
        which of its rows the estimates belong. An estimate becomes NaN if no good reading is known by its row.
        """
        if self._low[j] <= estimates.min() and estimates.max() <= self._high[j]:
            return estimates
        lowest_in_block = np.fmin.accumulate(good_readings[:, j])[rows]
        highest_in_block = np.fmax.accumulate(good_readings[:, j])[rows]
        low = np.fmin(lowest_in_block, self._low[j])
        high = np.fmax(highest_in_block, self._high[j])
        return np.clip(estimates, low, high)
