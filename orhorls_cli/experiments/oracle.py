"""This module holds the oracle for a system that is fixed between changes.

The oracle is a reference that shows how small an error the data allow. It is told the noise covariance, which entries
are outliers, and the rows at which the system changes. It ignores the noise's correlation in time.
"""

import functools

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..arrays import Array, Integers, Mask

MAX_UNKNOWNS = 3000
"""The oracle, a reference fit that is told where the outliers are, is skipped if outputs x regressors is over this.

It solves for all coefficients at once, which would take too long.
"""
_MAX_TABULATED_OUTPUTS = 10
"""Up to this many outputs, the precision matrix of every pattern of outliers in a row is computed in advance.

There are then at most 1,024 patterns, which is fewer than a typical dataset has rows.
"""
_BATCH_NUMBERS = 2**20
"""Rows are summed in batches, whose temporary arrays hold at most about this many numbers."""
_RELATIVE_RIDGE = 1e-11
"""The ridge that is added to the normal matrix, as a share of the mean of its diagonal."""
_LEAST_RIDGE = 1e-300
"""A further ridge, which keeps the normal matrix invertible even if it is all zeros."""


@functools.cache
def _packed_indices(size: int) -> Integers:
    """Return the indices (size, size) that rebuild a symmetric matrix from its upper triangle.

    With `packed = matrix[np.triu_indices(size)]`, the whole matrix is `packed[indices]`.
    """
    indices = np.zeros((size, size), dtype=np.int64)
    indices[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(indices, indices.T)


class Oracle:
    """Generalised least squares on the entries that have no outlier, fed in blocks of rows.

    After row N, the estimate F (L, P) minimises, over the rows n since the last change of system,

        sum_n forgetting^(N - n) (y_n - F x_n)' W_n (y_n - F x_n).

    W_n is the inverse of the covariance of row n's clean entries, with zeros for the other entries. It couples the
    outputs, so all L P coefficients are solved for at once. The normal equations are

        sum_n w_n kron(W_n, x_n x_n') vec(F) = vec(sum_n w_n W_n y_n x_n'),    w_n = forgetting^(N - n).

    `noise_cov` (L, L) is the covariance of the noise. `starts` holds the first row of each true system.
    """

    def __init__(self, noise_cov: Array, n_regressors: int, starts: Integers, forgetting: float) -> None:
        n_outputs = len(noise_cov)
        self._starts = starts
        self._forgetting = forgetting
        self._rows_seen = 0

        # Each output is divided by its noise's deviation, so that the outputs' units do not affect the rounding.
        self._deviation = np.sqrt(np.diag(noise_cov))
        self._correlation = noise_cov / self._deviation / self._deviation[:, None]

        # The normal matrix is symmetric in the outputs and in the regressors, so only upper triangles are kept.
        self._output_pairs = np.triu_indices(n_outputs)
        self._regressor_pairs = np.triu_indices(n_regressors)
        self._packed_normal = np.zeros((len(self._output_pairs[0]), len(self._regressor_pairs[0])))
        self._right_side = np.zeros((n_outputs, n_regressors))

        # In pattern number k, output i has no outlier if bit i of k is set.
        self._precision_by_pattern: Array | None = None
        if n_outputs <= _MAX_TABULATED_OUTPUTS:
            patterns = np.arange(1 << n_outputs)[:, None]
            bits = (patterns >> np.arange(n_outputs)) & 1
            self._precision_by_pattern = self._precision(bits > 0)

    def _precision(self, clean: Mask) -> Array:
        """Return, as (n, L, L), the inverse of the noise correlation of each row's `clean` (n, L) entries.

        The rows and columns of the entries that are not clean are 0.
        """
        are_both_clean = clean[:, :, None] & clean[:, None, :]
        padded_correlation = np.where(are_both_clean, self._correlation, np.eye(clean.shape[1]))
        return np.linalg.inv(padded_correlation) * are_both_clean

    def update(self, x: Array, y: Array, clean: Mask) -> None:
        """Learn from the next rows, x (n, P) and y (n, L). `clean` (n, L) marks the entries that have no outlier.

        If the system changes within these rows, all rows before the last change are forgotten.
        """
        first_row = self._rows_seen
        self._rows_seen += len(x)
        starts_so_far = self._starts[self._starts < self._rows_seen]
        change_offset = int(starts_so_far.max(initial=0)) - first_row
        if change_offset >= 0:
            self._packed_normal[:] = 0.0
            self._right_side[:] = 0.0

        n_outputs, n_regressors = self._right_side.shape
        numbers_per_row = n_regressors if n_outputs == 1 else max(n_outputs, n_regressors) ** 2
        batch_rows = max(1, _BATCH_NUMBERS // numbers_per_row)
        for start in range(max(change_offset, 0), len(x), batch_rows):
            rows = slice(start, start + batch_rows)
            self._add(x[rows], y[rows], clean[rows])

    def _add(self, x: Array, y: Array, clean: Mask) -> None:
        """Discount both sides of the normal equations, and add the `clean` (n, L) entries of these rows to them.

        An entry is also left out if it is missing, or if its row has a missing regressor.
        """
        clean = clean & np.isfinite(y) & np.isfinite(x).all(axis=1, keepdims=True)
        x = np.where(np.isfinite(x), x, 0.0)
        if self._precision_by_pattern is None:
            precision = self._precision(clean)
        else:
            patterns = clean @ (1 << np.arange(y.shape[1]))
            precision = self._precision_by_pattern[patterns]
        ages = np.arange(len(x))[::-1, None, None]
        precision *= self._forgetting**ages

        discount = self._forgetting ** len(x)
        self._packed_normal = discount * self._packed_normal + self._weighted_products(x, precision)
        scaled_y = np.where(clean, y, 0.0) / self._deviation
        weighted_y = np.einsum("nij,nj->in", precision, scaled_y)
        self._right_side = discount * self._right_side + weighted_y @ x

    def _weighted_products(self, x: Array, precision: Array) -> Array:
        """Return the sum over the rows n of precision[n, i, j] x[n, p] x[n, q], for i <= j and p <= q.

        The shape is (pairs of outputs, pairs of regressors), both in the order of `np.triu_indices`.
        """
        if precision.shape[1] == 1:  # One output needs only one matrix product, which is far quicker for many taps.
            gram = (precision[:, 0] * x).T @ x
            return gram[self._regressor_pairs][None]
        products = x[:, self._regressor_pairs[0]] * x[:, self._regressor_pairs[1]]
        return precision[:, *self._output_pairs].T @ products

    @property
    def system(self) -> Array:
        """The estimate (L, P), for which each access solves the normal equations.

        A slight ridge picks the answer of least norm where the inputs cannot identify the system.
        """
        n_outputs, n_regressors = self._right_side.shape
        by_output_pair = self._packed_normal[:, _packed_indices(n_regressors)]
        blocks = by_output_pair[_packed_indices(n_outputs)]  # (L, L, P, P)
        normal = blocks.transpose(0, 2, 1, 3).reshape(n_outputs * n_regressors, -1)
        ridge = _RELATIVE_RIDGE * np.trace(normal) / len(normal) + _LEAST_RIDGE
        normal[np.diag_indices(len(normal))] += ridge
        factor = cho_factor(normal.T, overwrite_a=True)
        solution = cho_solve(factor, self._right_side.ravel())
        return solution.reshape(n_outputs, n_regressors) * self._deviation[:, None]
