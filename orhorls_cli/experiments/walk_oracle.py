"""This module holds the oracle for a system that takes a random walk.

It is a Kalman filter that is told the size of the steps, the noise covariance, which entries are outliers, and the rows
at which the system is drawn afresh. It ignores the noise's correlation in time.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ..arrays import Array, Integers, Mask

_BATCH_ENTRIES = 96
"""The Kalman filter takes about this many readings in one measurement update: as exact as row by row, and quicker."""
_ROUNDING = 1e-13
"""Each entry gets extra noise of the variance: this x |regressors|^2 x the largest variance of a coefficient.

That keeps the covariance of the innovations positive definite on noiseless data, in spite of rounding.
"""


class WalkOracle:
    """A Kalman filter whose state is the L P coefficients of the system F. It is fed in blocks of rows.

    The model is F_n = F_(n-1) + steps and y_n = F_n x_n + noise. Only the entries of y with no outlier are used.
    At the start and at each change, the coefficients are taken to be standard normal, as in a simulated dense system.
    """

    def __init__(self, noise_cov: Array, n_regressors: int, starts: Integers, walk: float) -> None:
        """Set up the filter, for noise of the covariance `noise_cov` (L, L).

        `starts` holds the first row of each true system. `walk` is the standard deviation of one coefficient's step
        in one row.
        """
        self._noise_cov = noise_cov
        self._starts = starts
        self._step_variance = walk**2
        self._shape = (len(noise_cov), n_regressors)
        self._rows_seen = 0
        self._restart()

    def _restart(self) -> None:
        """Reset the state to its prior, in which the coefficients are independent and standard normal."""
        unknowns = self._shape[0] * self._shape[1]
        self._mean: Array = np.zeros(unknowns)
        self._covariance: Array = np.eye(unknowns)

    @property
    def system(self) -> Array:
        """The estimate (L, P) of the system at the last row that was given."""
        return self._mean.reshape(self._shape)

    def update(self, x: Array, y: Array, clean: Mask) -> None:
        """Learn from the next rows, x (n, P) and y (n, L). `clean` (n, L) marks the entries that have no outlier.

        If the system changes within these rows, the filter starts afresh at the last change.
        """
        first_row = self._rows_seen
        self._rows_seen += len(x)
        starts_so_far = self._starts[self._starts < self._rows_seen]
        change_offset = int(starts_so_far.max(initial=0)) - first_row
        if change_offset >= 0:
            self._restart()
        usable = clean & np.isfinite(y) & np.isfinite(x).all(axis=1, keepdims=True)
        batch_rows = max(1, _BATCH_ENTRIES // y.shape[1])
        for start in range(max(change_offset, 0), len(x), batch_rows):
            rows = slice(start, start + batch_rows)
            if usable[rows].any():
                self._correct(x[rows], y[rows], usable[rows])
            self._covariance[np.diag_indices(len(self._mean))] += self._step_variance * len(x[rows])

    def _correct(self, x: Array, y: Array, usable: Mask) -> None:
        """Apply the Kalman measurement update for all `usable` (n, L) entries of these rows at once.

        The mean becomes the estimate at the last of the rows. The caller must then add the variance of the n steps
        to the covariance. With S the covariance of the innovations, and C their covariance with the state:

            mean <- mean + C' S^-1 (y - design mean),    covariance <- covariance - C' S^-1 C
        """
        row, output = np.nonzero(usable)
        by_output = np.zeros((len(row), *self._shape))
        by_output[np.arange(len(row)), output] = x[row]
        design = by_output.reshape(len(row), -1)

        # `drift` is the variance that a coefficient has gained between the start of the batch and each entry's row.
        # Two entries have in common the drift up to the earlier of their rows.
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
