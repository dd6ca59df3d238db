"""What the other columns of a row say of a sensor that has been out for long. A plain regression, tested as it goes."""

import numpy as np

from ..arrays import Array, Mask

_UNEXPLAINED = 0.1
"""Other columns predict a sensor well if they leave at most this share of its variance, and twice that on new rows."""
_MEMORY, _STALE = 3000, 2
"""Rows that are remembered; and the blocks without a complete row after which nothing is predicted."""


class Companions:
    def __init__(self, width: int) -> None:
        self._count, self._mean, self._covariance = 0.0, np.zeros(width), np.zeros((width, width))
        self._errors, self._tested, self._idle = np.zeros(width), 0.0, 0

    def learn(self, rows: Array) -> None:
        """From a block's rows with no NaN. Each part is first predicted, as a test."""
        rows = rows[np.isfinite(rows).all(axis=1)]
        if rows.shape[1] < 2 or len(rows) < 10 * min(rows.shape[1], 10):
            self._idle += 1
            return
        self._idle = 0
        for part in np.array_split(rows, 1 if self._count else 2):
            keep = max(1 - len(part) / _MEMORY, 0.0)
            if self._count:
                precision, scale = self._precision(np.ones(len(self._mean), dtype=bool))
                errors = ((part - self._mean) / scale) @ precision / np.diag(precision) * scale
                self._errors, self._tested = (
                    keep * self._errors + (errors**2).sum(axis=0),
                    keep * self._tested + len(part),
                )
            share, centred = len(part) / (keep * self._count + len(part)), part - part.mean(axis=0)
            shift, own = part.mean(axis=0) - self._mean, centred.T @ centred / len(part)
            self._covariance = (1 - share) * (self._covariance + share * np.outer(shift, shift)) + share * own
            self._count, self._mean = keep * self._count + len(part), self._mean + share * shift

    def _precision(self, chosen: Mask) -> tuple[Array, Array]:
        """The inverse correlation of the chosen columns, and their deviations."""
        covariance = self._covariance[np.ix_(chosen, chosen)]
        scale = np.sqrt(np.maximum(np.diag(covariance), 1e-200))
        return np.linalg.inv(covariance / scale / scale[:, None] + 1e-4 * np.eye(len(scale))), scale

    def predict(self, rows: Array, j: int) -> tuple[Array, Array]:
        """Column j from the others that are not NaN, and its error. Both are NaN where it is not predicted well."""
        values, errors = np.full((2, len(rows)), np.nan)
        tested = self._errors[j] < 2 * _UNEXPLAINED * self._covariance[j, j] * self._tested
        if self._idle > _STALE or not tested or not np.isfinite(self._covariance).all():
            return values, errors
        patterns, which = np.unique(np.isfinite(rows) | (np.arange(rows.shape[1]) == j), axis=0, return_inverse=True)
        for index, known in enumerate(patterns):
            (precision, scale), at, chosen = self._precision(known), int(known[:j].sum()), which.ravel() == index
            if precision[at, at] * _UNEXPLAINED > 1:
                standard = (rows[chosen][:, known] - self._mean[known]) / scale
                standard[:, at] = 0.0
                values[chosen] = self._mean[j] - scale[at] * (standard * precision[at]).sum(axis=1) / precision[at, at]
                errors[chosen] = max(scale[at] / precision[at, at] ** 0.5, (self._errors[j] / self._tested) ** 0.5)
        return values, errors
