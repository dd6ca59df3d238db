"""The yardstick: generalised least squares that is told the noise covariance and where the outliers are."""

import functools

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..arrays import Array, Integers, Mask

MAX_UNKNOWNS = 3000
"""The oracle solves for all L P coefficients at once, so it is left out beyond this many."""
_TABULATED = 10
"""Up to this many outputs, there are fewer patterns of clean entries than a dataset has rows."""


@functools.cache
def _mirrored(size: int) -> Integers:
    """Where each entry of a symmetric matrix is among those of `np.triu_indices`."""
    places = np.zeros((size, size), dtype=np.int64)
    places[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(places, places.T)


class Oracle:
    """Fed in blocks. It uses the rows since the last change, discounted by the forgetting factor."""

    def __init__(self, noise_cov: Array, n_regressors: int, starts: Integers, forgetting: float) -> None:
        self._deviation = np.sqrt(np.diag(noise_cov))
        self._correlation = noise_cov / self._deviation / self._deviation[:, None]
        self._starts, self._forgetting = starts, forgetting
        size = len(noise_cov)
        self._pairs, self._products = np.triu_indices(size), np.triu_indices(n_regressors)
        self._information = np.zeros((len(self._pairs[0]), len(self._products[0])))
        self._table: Array | None = None
        if size <= _TABULATED:
            self._table = self._precision((np.arange(1 << size)[:, None] >> np.arange(size) & 1) > 0)
        self._score = np.zeros((size, n_regressors))
        self._row = 0

    def _precision(self, clean: Mask) -> Array:
        """(n, L, L): of each row's clean entries."""
        both = clean[:, :, None] & clean[:, None, :]
        return np.linalg.inv(np.where(both, self._correlation, np.eye(clean.shape[1]))) * both

    def update(self, x: Array, y: Array, clean: Mask) -> None:
        """Learn from the next rows. `clean` (n, L) marks the entries that have no outlier."""
        first = self._row
        self._row += len(x)
        last_change = int(self._starts[self._starts < self._row].max(initial=0)) - first
        if last_change >= 0:
            self._information[:] = 0.0
            self._score[:] = 0.0
        n_outputs, n_regressors = self._score.shape
        numbers_per_row = n_regressors if n_outputs == 1 else max(n_outputs, n_regressors) ** 2
        step = max(1, 2**20 // numbers_per_row)
        for start in range(max(last_change, 0), len(x), step):
            rows = slice(start, start + step)
            self._add(x[rows], y[rows], clean[rows])

    def _add(self, x: Array, y: Array, clean: Mask) -> None:
        clean = clean & np.isfinite(y) & np.isfinite(x).all(axis=1, keepdims=True)
        x = np.where(np.isfinite(x), x, 0.0)
        precision = self._precision(clean) if self._table is None else self._table[clean @ (1 << np.arange(y.shape[1]))]
        precision *= self._forgetting ** np.arange(len(x))[::-1, None, None]
        keep = self._forgetting ** len(x)
        self._information = keep * self._information + self._weighted_products(x, precision)
        weighted = np.einsum("nij,nj->in", precision, np.where(clean, y, 0.0) / self._deviation)
        self._score = keep * self._score + weighted @ x

    def _weighted_products(self, x: Array, precision: Array) -> Array:
        """(pairs of outputs, pairs of regressors): the sum over the rows of precision_ij x_p x_q."""
        if precision.shape[1] == 1:  # one matrix product, which is far quicker for a long filter
            gram = (precision[:, 0] * x).T @ x
            return gram[self._products][None]
        outer = x[:, self._products[0]] * x[:, self._products[1]]
        return precision[:, *self._pairs].T @ outer

    @property
    def system(self) -> Array:
        """(L, P). A slight ridge picks the least-norm answer where the inputs cannot identify it."""
        size, width = self._score.shape
        blocks = self._information[:, _mirrored(width)][_mirrored(size)]
        normal = blocks.transpose(0, 2, 1, 3).reshape(size * width, -1)
        normal[np.diag_indices(len(normal))] += 1e-11 * np.trace(normal) / len(normal) + 1e-300
        solution = cho_solve(cho_factor(normal.T, overwrite_a=True), self._score.ravel())
        return solution.reshape(size, width) * self._deviation[:, None]
