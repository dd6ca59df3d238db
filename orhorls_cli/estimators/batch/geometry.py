"""The geometry of the regressors: their centre, their scales, and the directions in which they vary."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Mask

EPSILON = float(np.finfo(float).eps)
_NULL_RIDGE = 1e-3
"""The root of the information, in samples, that stands in for a direction that the data lack."""
_ZERO_SCALE = 1e-90
"""The same for a column of zeros, whose units are unknown, so that any real value outweighs it."""


@dataclass
class Geometry:
    scale: Array
    """(P,): each centred regressor's root mean square, or 1 for a column of zeros."""
    directions: Array
    """(P, P): orthonormal rows, in scaled coordinates. The last ones span what never varied."""
    spread: Array
    """(rank,): the root mean square along each direction that varies."""
    zero: Mask
    tolerance: float

    @classmethod
    def of(cls, centred: Array, centre: Array) -> "Geometry":
        size = centred.shape[1]
        peak = np.abs(centred).max(axis=0)
        zero = peak <= 4 * EPSILON * np.abs(centre)
        peak[zero] = 1.0
        scale = np.where(zero, 1.0, peak * np.sqrt(np.mean((centred / peak) ** 2, axis=0)))
        scaled = centred[:, ~zero] / (scale[~zero] * np.sqrt(len(centred)))
        _, spread, varying = np.linalg.svd(np.linalg.qr(scaled, mode="r"))
        # Centring leaves rounding errors of the size of the offsets, and text keeps about 15 digits.
        tolerance = 1e-13 * np.sqrt(size) + 8 * EPSILON * np.linalg.norm(centre[~zero] / scale[~zero])
        directions = np.zeros((size, size))
        directions[: len(varying), ~zero] = varying
        directions[len(varying) :] = np.eye(size)[zero]
        return cls(scale, directions, spread[spread > tolerance], zero, float(tolerance))

    @property
    def rank(self) -> int:
        return len(self.spread)

    @property
    def root(self) -> Array:
        """Rows whose Gram matrix is the regressors' mean outer product."""
        return self.spread[:, None] * self.directions[: self.rank] * self.scale

    @property
    def unexcited(self) -> Array:
        """Rows whose product with every centred regressor vector so far is 0."""
        return self.directions[self.rank :] / self.scale

    @property
    def unexcited_tolerance(self) -> Array:
        exact = np.abs(self.directions[self.rank :]) @ self.zero > 0
        return np.where(exact, 0.0, 1e3 * self.tolerance)

    @property
    def dependent(self) -> Mask:
        """The columns that are constant, or combinations of others."""
        return np.linalg.norm(self.directions[self.rank :], axis=0) > 1e-6

    @property
    def whitener(self) -> Array:
        """(P, P): centred regressors times this have unit covariance in the directions that vary."""
        spread = np.concatenate([self.spread, np.ones(len(self.scale) - self.rank)])
        return self.directions.T / spread / self.scale[:, None]

    @property
    def unwhitener(self) -> Array:
        return np.vstack([self.root, self.directions[self.rank :] * self.scale])

    def widened(self, variances: Array) -> "Geometry":
        """The geometry of these regressors if each had independent noise of the given `variances` (P,) added."""
        if not variances.any():
            return self
        rows = np.vstack([self.root, np.diag(np.sqrt(variances))])
        return Geometry.of(np.sqrt(len(rows)) * rows, np.zeros_like(variances))

    def floor(self, samples: float) -> Array:
        """An invertible triangular R with R' R = `samples` times the mean x x', plus a ridge where x never varied."""
        ridge = _NULL_RIDGE * self.directions[self.rank :] * np.where(self.zero, _ZERO_SCALE, self.scale)
        return triangle(np.vstack([np.sqrt(samples) * self.root, ridge]))


def triangle(rows: Array) -> Array:
    """The upper triangular matrix with the same Gram matrix as `rows`."""
    return np.asarray(np.linalg.qr(rows, mode="r"))
