"""How well a model's predictions match the readings: the fit that `run --validate` and `identify` print."""

import numpy as np

from ..arrays import Array


def fit_percent(squared_error: Array, variation: Array) -> Array:
    """100 (1 - |y - prediction| / |y - mean y|), from those two squared norms. 100 is perfect, and 0 is the mean's."""
    with np.errstate(all="ignore"):
        return 100 * (1 - np.sqrt(squared_error / variation))


def fit_of(readings: Array, predictions: Array) -> float:
    """The same of one output's rows. NaN if there are none."""
    if not len(readings):
        return np.nan
    squared_error = np.asarray(np.sum((readings - predictions) ** 2))
    variation = np.asarray(np.sum((readings - readings.mean()) ** 2))
    return fit_percent(squared_error, variation).item()
