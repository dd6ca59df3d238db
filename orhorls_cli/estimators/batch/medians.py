"""Medians and spreads of columns that have gaps."""

import numpy as np

from ...arrays import Array, Mask

MAD_TO_DEVIATION = 1.4826
FAR = 1e7
"""Residuals are cut to this many standard deviations before they are squared."""


def order_statistic(values: Array, observed: Mask, skip: int = 0) -> Array:
    """Each column's median over its observed entries, leaving out the `skip` smallest; 0 if it has none."""
    count = observed.sum(axis=0)
    ordered = np.sort(np.where(observed, values, np.inf), axis=0)
    middle = np.clip((count + skip) // 2, 0, np.maximum(count - 1, 0))
    return np.where(count > 0, ordered[middle, np.arange(values.shape[1])], 0.0)


def robust_spread(values: Array, observed: Mask) -> Array:
    """Each column's standard deviation, from its median absolute deviation."""
    centred = np.where(observed, values, 0.0) - order_statistic(values, observed)
    return MAD_TO_DEVIATION * order_statistic(np.abs(centred), observed)
