"""This module holds robust statistics of columns: medians, quantiles, spreads and tests for spikes."""

import numpy as np

from ...arrays import Array, Mask
from ...kernels.reweighting import MAD_TO_DEVIATION

TINY = 1e-300
"""A positive number near the smallest float. Added to a divisor, or used as its floor, it prevents division by 0."""
MAX_STANDARD_RESIDUAL = 1e7
"""Residuals are clipped to this many standard deviations, so that their squares cannot overflow."""
_SPIKE_SIZE = 5.0
"""A spike is further from its running median than this many typical changes from one row to the next."""
_LOCAL_ROWS = 10
"""To tell whether a spike is isolated, it is compared with the row-to-row changes in this many rows on each side."""
_LOCAL_CHANGE_QUANTILE = 0.4
"""A spike is isolated if it is over 2 x `_SPIKE_SIZE` x this quantile of the absolute row-to-row changes near it."""


def column_medians(values: Array, observed: Mask, skip: int = 0) -> Array:
    """Return the median (columns,) of each column's `observed` entries, or 0 for a column that has none.

    `values` and `observed` are (rows, columns). The `skip` smallest entries of each column are left out first. Of two
    middle entries the larger is returned, not their mean.
    """
    if len(values) and observed.all():
        middle_row = min((len(values) + skip) // 2, len(values) - 1)
        return np.sort(values.T)[:, middle_row]

    count = observed.sum(axis=0)
    ordered = np.ascontiguousarray(np.where(observed, values, np.inf).T)
    ordered.sort()
    middle = np.minimum((count + skip) // 2, count - 1)
    medians = ordered[np.arange(values.shape[1]), middle]
    return np.where(count > 0, medians, 0.0)


def robust_spread(values: Array, observed: Mask) -> Array:
    """Return each column's standard deviation (columns,): 1.4826 times the median absolute deviation (MAD).

    `values` is (rows, columns), and only its `observed` entries count.
    """
    centred = np.where(observed, values, 0.0) - column_medians(values, observed)
    return MAD_TO_DEVIATION * column_medians(np.abs(centred), observed)


def standardised(residual: Array, deviation: Array) -> Array:
    """Return `residual` (rows, columns) over `deviation` (columns,), clipped so that its square cannot overflow."""
    limit = MAX_STANDARD_RESIDUAL * deviation
    return np.minimum(np.maximum(residual, -limit), limit) / deviation


def quantiles(values: Array, shares: list[float] | float) -> Array:
    """Return quantiles along the first axis of `values`. Each is the nearest entry, with no interpolation.

    `shares` are between 0 and 1. A list of them gives one row for each. On a few thousand rows, this sort is quicker
    than `np.quantile`.
    """
    positions = np.rint(np.multiply(shares, len(values) - 1)).astype(int)
    return np.sort(values.T).T[positions]


def running_median(values: Array) -> Array:
    """Return the median of the five rows centred on each row of `values` (rows, columns).

    The ends are padded by reflection. The filter removes spikes, and leaves a step or a monotonic transient as it is.
    """
    padded = np.pad(values, ((2, 2), (0, 0)), "reflect")
    pair_low = np.minimum(padded[:-1], padded[1:])
    pair_high = np.maximum(padded[:-1], padded[1:])
    # Of the two rows before a row and the two after it, the smallest and the largest cannot be the median of the
    # five. That leaves the median of three: the other two, and the row itself.
    first = np.maximum(pair_low[:-3], pair_low[3:])
    second = np.minimum(pair_high[:-3], pair_high[3:])
    return np.maximum(np.minimum(first, second), np.minimum(np.maximum(first, second), values))


def find_spikes(values: Array, min_change: Array | float) -> Mask:
    """Return a mask of the entries of `values` (rows, columns) that are far from their running median.

    Far means over 5 times the column's typical change from one row to the next. That change is taken to be at least
    `min_change`, which is one number, or one for each column.
    """
    changes = np.abs(np.diff(values, axis=0, prepend=values[:1]))
    typical_change = MAD_TO_DEVIATION * quantiles(changes, 0.5)
    return np.abs(values - running_median(values)) > _SPIKE_SIZE * np.maximum(typical_change, min_change)


def lone_spikes(values: Array) -> Mask:
    """Return a mask of the spikes in `values` (rows, columns) that also stand out from the rows around them.

    An entry that `find_spikes` marks is kept only if its distance from its running median is also over 10 times the
    column's typical change from row to row, within the 10 rows on each side.
    """
    spikes = find_spikes(values, 0.0)
    rows, columns = np.nonzero(spikes)
    offsets = np.arange(-_LOCAL_ROWS, _LOCAL_ROWS + 1)[:, None]
    nearby = values[np.clip(rows + offsets, 0, len(values) - 1), columns]
    median_of_five = quantiles(nearby[_LOCAL_ROWS - 2 : _LOCAL_ROWS + 3], 0.5)
    sizes = np.abs(values[rows, columns] - median_of_five)
    local_change = quantiles(np.abs(np.diff(nearby, axis=0)), _LOCAL_CHANGE_QUANTILE)
    spikes[rows, columns] = sizes > 2 * _SPIKE_SIZE * local_change
    return spikes
