"""Keeping an estimate possible: inside the range of its column's good readings, and on its grid."""

import numpy as np

from ..arrays import Array
from ..survey.columns import Column


def on_grid(values: Array, column: Column) -> Array:
    """Whole steps from the nearest reading, and with no more decimals than the readings have."""
    if column.step and len(levels := column.levels) > 1:
        nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, values).clip(max=len(levels) - 1)]
        values = nearest + np.rint((values - nearest) / column.step) * column.step
    return values if column.decimals is None else np.round(values, column.decimals) + 0.0


class Extremes:
    """Each column's lowest and highest reading that was kept."""

    def __init__(self, width: int) -> None:
        self._low, self._high = np.full((2, width), np.nan)

    def widen(self, kept: Array) -> None:
        """`kept` (n, d) has NaN for the other cells."""
        self._low = np.fmin(self._low, np.fmin.reduce(kept, axis=0, initial=np.nan))
        self._high = np.fmax(self._high, np.fmax.reduce(kept, axis=0, initial=np.nan))

    def clip(self, values: Array, kept: Array, rows: np.ndarray, j: int) -> Array:
        """The estimates for these `rows` of column j, within what was kept up to each. NaN if nothing was."""
        if self._low[j] <= values.min() and values.max() <= self._high[j]:
            return values
        low = np.fmin(np.fmin.accumulate(kept[:, j])[rows], self._low[j])
        return np.clip(values, low, np.fmax(np.fmax.accumulate(kept[:, j])[rows], self._high[j]))
