"""Medians and spreads of columns that have gaps."""

import numpy as np

from ...arrays import Array, Mask
from ...kernels.reweighting import MAD_TO_DEVIATION

FAR = 1e7
"""Residuals are cut to this many standard deviations before they are squared."""
_SPIKE = 5.0
"""In typical moves from one row to the next."""
_AROUND = 10
"""Rows on each side."""


def order_statistic(values: Array, observed: Mask, skip: int = 0) -> Array:
    """Each column's median over its observed entries, leaving out the `skip` smallest; 0 if it has none."""
    if len(values) and observed.all():
        return np.sort(values.T)[:, min((len(values) + skip) // 2, len(values) - 1)]
    count = observed.sum(axis=0)
    ordered = np.ascontiguousarray(np.where(observed, values, np.inf).T)
    ordered.sort()
    middle = np.minimum((count + skip) // 2, count - 1)
    return np.where(count > 0, ordered[np.arange(values.shape[1]), middle], 0.0)


def robust_spread(values: Array, observed: Mask) -> Array:
    """Each column's standard deviation, from its median absolute deviation."""
    centred = np.where(observed, values, 0.0) - order_statistic(values, observed)
    return MAD_TO_DEVIATION * order_statistic(np.abs(centred), observed)


def standardised(residual: Array, deviation: Array) -> Array:
    return np.minimum(np.maximum(residual, -FAR * deviation), FAR * deviation) / deviation


def quantiles(values: Array, shares: list[float] | float) -> Array:
    """Of each column, as the nearest entries. On a few thousand rows a sort is quicker than `np.quantile`."""
    return np.sort(values.T).T[np.rint(np.multiply(shares, len(values) - 1)).astype(int)]


def running_median(values: Array) -> Array:
    """Of the five rows around each. It leaves a step or a transient as it is."""
    rows = np.pad(values, ((2, 2), (0, 0)), "reflect")
    low, high = np.minimum(rows[:-1], rows[1:]), np.maximum(rows[:-1], rows[1:])
    # Of the two pairs beside a row, the least and the largest entry cannot be the median.
    first, second = np.maximum(low[:-3], low[3:]), np.minimum(high[:-3], high[3:])
    return np.maximum(np.minimum(first, second), np.minimum(np.maximum(first, second), values))


def isolated_spikes(values: Array, least: Array | float) -> Mask:
    """The entries that are far from their running median, by their column's typical move or by `least`."""
    typical = MAD_TO_DEVIATION * quantiles(np.abs(np.diff(values, axis=0, prepend=values[:1])), 0.5)
    return np.abs(values - running_median(values)) > _SPIKE * np.maximum(typical, least)


def lone_spikes(values: Array) -> Mask:
    """The same, but not in a spell in which the column moves that much anyway."""
    spikes = isolated_spikes(values, 0.0)
    rows, columns = np.nonzero(spikes)
    around = values[np.clip(rows + np.arange(-_AROUND, _AROUND + 1)[:, None], 0, len(values) - 1), columns]
    sizes = np.abs(values[rows, columns] - quantiles(around[_AROUND - 2 : _AROUND + 3], 0.5))
    spikes[rows, columns] = sizes > 2 * _SPIKE * quantiles(np.abs(np.diff(around, axis=0)), 0.4)
    return spikes
