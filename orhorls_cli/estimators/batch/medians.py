"""Medians and spreads of columns that have gaps."""

import numpy as np

from ...arrays import Array, Mask

MAD_TO_DEVIATION = 1.4826
FAR = 1e7
"""Residuals are cut to this many standard deviations before they are squared."""
_SPIKE = 5.0
"""In typical moves from one row to the next."""
_AROUND = 10
"""Rows on each side."""


def order_statistic(values: Array, observed: Mask, skip: int = 0) -> Array:
    """Each column's median over its observed entries, leaving out the `skip` smallest; 0 if it has none."""
    count = observed.sum(axis=0)
    ordered = np.ascontiguousarray(np.where(observed, values, np.inf).T)
    ordered.sort()
    middle = np.clip((count + skip) // 2, 0, np.maximum(count - 1, 0))
    return np.where(count > 0, ordered[np.arange(values.shape[1]), middle], 0.0)


def robust_spread(values: Array, observed: Mask) -> Array:
    """Each column's standard deviation, from its median absolute deviation."""
    centred = np.where(observed, values, 0.0) - order_statistic(values, observed)
    return MAD_TO_DEVIATION * order_statistic(np.abs(centred), observed)


def standardised(residual: Array, deviation: Array) -> Array:
    return np.minimum(np.maximum(residual, -FAR * deviation), FAR * deviation) / deviation


def running_median(values: Array) -> Array:
    """Of the five rows around each. It leaves a step or a transient as it is."""
    rows = np.pad(values, ((2, 2), (0, 0)), "reflect")
    return np.median([rows[start : start + len(values)] for start in range(5)], axis=0)


def isolated_spikes(values: Array, least: Array | float) -> Mask:
    """The entries that are far from their running median, by their column's typical move or by `least`."""
    moves = np.abs(np.diff(values, axis=0, prepend=values[:1]))
    return np.abs(values - running_median(values)) > _SPIKE * np.maximum(
        MAD_TO_DEVIATION * np.median(moves, axis=0), least
    )


def lone_spikes(values: Array) -> Mask:
    """The same, but not in a spell in which the column moves that much anyway."""
    spikes = isolated_spikes(values, 0.0)
    rows, columns = np.nonzero(spikes)
    around = values[np.clip(rows[:, None] + np.arange(-_AROUND, _AROUND + 1), 0, len(values) - 1), columns[:, None]]
    sizes = np.abs(values[rows, columns] - np.median(around[:, _AROUND - 2 : _AROUND + 3], axis=1))
    spikes[rows, columns] = sizes > 2 * _SPIKE * np.quantile(np.abs(np.diff(around)), 0.4, axis=1)
    return spikes
