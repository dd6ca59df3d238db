"""This module finds the scales of the regressors, and the directions in which they do and do not vary."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Mask

EPSILON = float(np.finfo(float).eps)
"""The machine epsilon: the relative rounding error of a float64."""
_TEXT_ROUNDING = 1e-13
"""The relative error that is allowed for a regressor that was read from text, which keeps about 15 digits."""
_NULL_RIDGE = 1e-3
"""A direction in which the regressors never varied is given the information (X' X) of this^2 typical rows."""
_ZERO_SCALE = 1e-90
"""The RMS that is assumed for a regressor that was always 0. Its units are unknown, so any real value must dwarf it."""
_NEW_DIRECTION_MARGIN = 1e3
"""A new row leaves the span of the earlier regressors if its part outside it is over this x `Geometry.tolerance`."""
_MIN_NULL_COMPONENT = 1e-6
"""A regressor is linearly dependent if its unit vector has a component this long in the null space of the data."""


@dataclass
class Geometry:
    """The singular value decomposition of the centred regressors, after each is scaled to a root mean square of 1.

    The names of the fields are also keys in the file to which an estimator's state is saved.
    """

    scale: Array
    """The root mean square of each centred regressor, (regressors,). It is 1 for a column of zeros."""
    directions: Array
    """Orthonormal rows in scaled coordinates, (regressors, regressors). The first `rank` rows are the right singular
    vectors along which the data vary, and the others span the null space."""
    spread: Array
    """The root mean square of the scaled regressors along each direction that varies, (rank,)."""
    zero: Mask
    """Which regressors are 0 in every row once they are centred, up to rounding, (regressors,)."""
    tolerance: float
    """A direction whose root mean square, in scaled coordinates, is at most this holds only rounding error."""

    @classmethod
    def of(cls, centred: Array, centre: Array) -> "Geometry":
        """Return the geometry of the `centred` regressors (rows, regressors).

        `centre` (regressors,) is what was subtracted from them. It tells how large their rounding errors are.
        """
        size = centred.shape[1]
        peak = np.abs(centred).max(axis=0)
        zero = peak <= 4 * EPSILON * np.abs(centre)
        peak[zero] = 1.0
        # Dividing by the peak first keeps the squares from overflowing.
        root_mean_square = peak * np.sqrt(np.mean((centred / peak) ** 2, axis=0))
        scale = np.where(zero, 1.0, root_mean_square)

        scaled = centred[:, ~zero] / (scale[~zero] * np.sqrt(len(centred)))
        _, spread, singular_vectors = np.linalg.svd(np.linalg.qr(scaled, mode="r"))
        directions = np.zeros((size, size))
        directions[: len(singular_vectors), ~zero] = singular_vectors
        directions[len(singular_vectors) :] = np.eye(size)[zero]

        # Centring leaves rounding errors that are in proportion to the offsets that were subtracted.
        centring_error = 8 * EPSILON * np.linalg.norm(centre[~zero] / scale[~zero])
        tolerance = _TEXT_ROUNDING * np.sqrt(size) + centring_error
        return cls(scale, directions, spread[spread > tolerance], zero, float(tolerance))

    @property
    def rank(self) -> int:
        """The number of independent directions in which the regressors vary."""
        return len(self.spread)

    @property
    def root(self) -> Array:
        """A matrix R (rank, regressors) for which R' R is the mean of x x' over the centred regressor vectors x."""
        return self.spread[:, None] * self.directions[: self.rank] * self.scale

    @property
    def unexcited(self) -> Array:
        """Rows (regressors - rank, regressors) that are orthogonal to every centred regressor vector of the data."""
        return self.directions[self.rank :] / self.scale

    @property
    def unexcited_tolerance(self) -> Array:
        """For each row of `unexcited`, the largest product with a centred regressor vector that rounding can explain.

        The tolerance is 0 for the direction of a column of zeros, where any value at all is new.
        """
        is_zero_column = np.abs(self.directions[self.rank :]) @ self.zero > 0
        return np.where(is_zero_column, 0.0, _NEW_DIRECTION_MARGIN * self.tolerance)

    @property
    def dependent(self) -> Mask:
        """A mask (regressors,) of the centred columns that are 0, or are linear combinations of other columns."""
        return np.linalg.norm(self.directions[self.rank :], axis=0) > _MIN_NULL_COMPONENT

    @property
    def whitener(self) -> Array:
        """A square matrix W that gives the first `rank` columns of `centred @ W` the identity as their covariance.

        The other columns of that product are the coordinates in the null space, which are 0 for the data.
        """
        spread = np.concatenate([self.spread, np.ones(len(self.scale) - self.rank)])
        return self.directions.T / spread / self.scale[:, None]

    @property
    def unwhitener(self) -> Array:
        """The inverse of `whitener`, (regressors, regressors)."""
        return np.vstack([self.root, self.directions[self.rank :] * self.scale])

    def widened(self, variances: Array) -> "Geometry":
        """Return the geometry that the regressors would have with independent noise of these `variances` added.

        `variances` is (regressors,). A ridge penalty, divided by the number of rows, has the same effect.
        """
        if not variances.any():
            return self
        rows = np.vstack([self.root, np.diag(np.sqrt(variances))])
        return Geometry.of(np.sqrt(len(rows)) * rows, np.zeros_like(variances))

    def floor(self, samples: float) -> Array:
        """Return an invertible upper triangular R (regressors, regressors) that holds `samples` rows of information.

        R' R is `samples` times the mean of x x' over the centred regressor vectors x, plus a small ridge in the
        directions where x never varied.
        """
        scale = np.where(self.zero, _ZERO_SCALE, self.scale)
        ridge = _NULL_RIDGE * self.directions[self.rank :] * scale
        return triangular_factor(np.vstack([np.sqrt(samples) * self.root, ridge]))


def triangular_factor(rows: Array) -> Array:
    """Return the upper triangular R of the QR factorisation of `rows`, for which R' R equals `rows.T @ rows`."""
    return np.asarray(np.linalg.qr(rows, mode="r"))
