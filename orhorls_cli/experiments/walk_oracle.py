"""The yardstick under a random walk: a Kalman filter that is told the step, the noise covariance and the outliers."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ..arrays import Array, Integers, Mask

_BATCH_ENTRIES = 96
"""About this many entries of y are taken in one step, which is exact, and far quicker than row by row."""
_ROUNDING = 1e-13
"""Noise of this relative variance is added, so that the covariance stays positive on noiseless data."""


class WalkOracle:
    """Tracks F_n = F_(n-1) + steps from the clean entries of y_n = F_n x_n + noise. It is fed in blocks.

    At the start and at each change, it takes the coefficients to be standard normal, as the simulator draws them.
    """

    def __init__(self, noise_cov: Array, n_regressors: int, starts: Integers, walk: float) -> None:
        """`starts` are the rows of the changes, and `walk` is the deviation of a coefficient's step in one row."""
        self._noise_cov = noise_cov
        self._starts = starts
        self._step_variance = walk**2
        self._shape = (len(noise_cov), n_regressors)
        self._row = 0
        self._restart()

    def _restart(self) -> None:
        unknowns = self._shape[0] * self._shape[1]
        self._mean: Array = np.zeros(unknowns)
        self._covariance: Array = np.eye(unknowns)

    @property
    def system(self) -> Array:
        """(L, P): the estimate at the last row."""
        return self._mean.reshape(self._shape)

    def update(self, x: Array, y: Array, clean: Mask) -> None:
        """Learn from the next rows. `clean` (n, L) marks the entries that have no outlier."""
        first = self._row
        self._row += len(x)
        last_change = int(self._starts[self._starts < self._row].max(initial=0)) - first
        if last_change >= 0:
            self._restart()
        usable = clean & np.isfinite(y) & np.isfinite(x).all(axis=1, keepdims=True)
        length = max(1, _BATCH_ENTRIES // y.shape[1])
        for start in range(max(last_change, 0), len(x), length):
            rows = slice(start, start + length)
            if usable[rows].any():
                self._correct(x[rows], y[rows], usable[rows])
            self._covariance[np.diag_indices(len(self._mean))] += self._step_variance * len(x[rows])

    def _correct(self, x: Array, y: Array, usable: Mask) -> None:
        """Condition the coefficients at the last of these rows on all of their usable entries."""
        row, output = np.nonzero(usable)
        by_output = np.zeros((len(row), *self._shape))
        by_output[np.arange(len(row)), output] = x[row]
        design = by_output.reshape(len(row), -1)

        # By its own row, an entry's coefficients have drifted by this variance. Two entries share the lesser drift.
        drift = self._step_variance * (row + 1)
        gram = design @ design.T
        projected = design @ self._covariance
        noise = self._noise_cov[np.ix_(output, output)] * np.equal.outer(row, row)
        rounding = _ROUNDING * self._covariance.diagonal().max() * np.diag(gram.diagonal())
        innovation_cov = projected @ design.T + np.minimum.outer(drift, drift) * gram + noise + rounding
        cross_cov = projected + drift[:, None] * design

        root = cholesky(innovation_cov, lower=True, check_finite=False)
        gain = solve_triangular(root, cross_cov, lower=True, check_finite=False)
        innovation = solve_triangular(root, y[usable] - design @ self._mean, lower=True, check_finite=False)
        self._mean = self._mean + gain.T @ innovation
        self._covariance -= gain.T @ gain
