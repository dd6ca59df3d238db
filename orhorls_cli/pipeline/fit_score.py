"""This module computes the fit in per cent, which `run --validate` and `identify` print as a model's score."""

import numpy as np

from ..arrays import Array


def fit_percent(squared_error: Array, variation: Array) -> Array:
    """Return the fit 100 (1 - |y - prediction| / |y - mean y|), entry by entry.

    `squared_error` holds the sums of (y - prediction)^2, and `variation` the sums of (y - mean y)^2. A fit of 100 is
    perfect, and 0 is no better than the mean. The result is not finite where the variation is 0.
    """
    with np.errstate(all="ignore"):
        return 100 * (1 - np.sqrt(squared_error / variation))


def fit_of(readings: Array, predictions: Array) -> float:
    """Return the fit 100 (1 - |y - prediction| / |y - mean y|) of one output's `readings` y, or NaN if there are none.

    Both arrays are (rows,), and must have no gaps.
    """
    if not len(readings):
        return np.nan
    squared_error = np.asarray(np.sum((readings - predictions) ** 2))
    variation = np.asarray(np.sum((readings - readings.mean()) ** 2))
    return fit_percent(squared_error, variation).item()
