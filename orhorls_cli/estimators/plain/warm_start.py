"""This module defines `start`, the first argument of the constructor of a user's own method."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array


@dataclass(frozen=True)
class WarmStart:
    """What a method that is written as a Python class begins from: an l1 fit of the first rows (the warm-up).

    The regressors are the inputs, then their lags, then the lagged outputs. An intercept is a last regressor of ones.
    """

    system: Array
    """(outputs, regressors): the least-squares fit of `y - outliers` to `x`, with the ridge if there is one."""
    noise_cov: Array
    """(outputs, outputs): the noise covariance as the user gave it, or else from a robust fit of the warm-up."""
    forgetting: float
    """The forgetting factor that the user asked for, above 0 and at most 1. The class has to apply it itself."""
    x: Array
    """(rows, regressors): the regressors of the first rows that lack no value. With `warmup=0` there are no rows."""
    y: Array
    """(rows, outputs): the outputs of the rows of `x`. The fit's value stands in for a missing output."""
    outliers: Array
    """(rows, outputs): the size of each outlier that the fit found in `y`, and 0 where it found none."""
    information: Array
    """(regressors, regressors): the information matrix that this package's RLS starts from.

    It is the inverse of the textbook's P: the discounted sum of x x' plus the ridge. With `warm_stats="drop"`, that sum
    is replaced by one that is next to nothing.
    """

    @property
    def deviation(self) -> Array:
        """(outputs,): the standard deviation of each output's noise, from the diagonal of `noise_cov`."""
        return np.sqrt(np.diag(self.noise_cov))
