"""Batch regression that needs no noise level and survives many outliers, in O(n P L) a step."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Mask

MAD_TO_DEVIATION = 1.4826
FAR = 1e7
"""Residuals are cut to this many standard deviations before they are squared."""


@dataclass
class Noise:
    """Per-output statistics of the residuals, in the user's units."""

    deviation: Array
    least: Array
    """The rounding error of the outputs, below which `deviation` never goes."""
    correlation: Array
    outlier_rate: Array
    outlier_scale: Array
    rows: float

    @property
    def covariance(self) -> Array:
        return self.correlation * self.deviation * self.deviation[:, None]

    def with_covariance(self, covariance: Array) -> "Noise":
        deviation = np.sqrt(np.diag(covariance))
        correlation = covariance / deviation / deviation[:, None]
        least = np.minimum(self.least, deviation)
        return Noise(deviation, least, correlation, self.outlier_rate, self.outlier_scale, self.rows)

    def scaled_precision(self) -> tuple[Array, Array]:
        """W with its diagonal scaled to 1, and the scales sqrt(W_ii)."""
        precision = np.linalg.inv(self.correlation)
        scale = np.sqrt(np.diag(precision))
        return (precision + precision.T) / 2 / scale / scale[:, None], scale / self.deviation


def order_statistic(values: Array, observed: Mask, skip: int = 0) -> Array:
    """Each column's median over its observed entries, leaving out the `skip` smallest; 0 if it has none."""
    count = observed.sum(axis=0)
    ordered = np.sort(np.where(observed, values, np.inf), axis=0)
    middle = np.clip((count + skip) // 2, 0, np.maximum(count - 1, 0))
    return np.where(count > 0, ordered[middle, np.arange(values.shape[1])], 0.0)


def robust_spread(values: Array, observed: Mask) -> Array:
    """Each column's standard deviation, from its median absolute deviation."""
    centred = np.where(observed, values, 0.0) - order_statistic(values, observed)
    return MAD_TO_DEVIATION * order_statistic(np.abs(centred), observed)


def rounding_level(y: Array, observed: Mask) -> Array:
    """A noise level that rounding alone could explain. It is positive even for an output of zeros."""
    return np.maximum(1e-12 * order_statistic(np.abs(y), observed & (y != 0)), 1e-100)


def _weighted_step(basis: Array, weights: Array, score: Array, steps: int) -> Array:
    """Solve (B' diag(w) B) step = B' score for every output at once, by conjugate gradients."""
    remainder = basis.T @ score
    step, direction = np.zeros_like(remainder), remainder.copy()
    length = np.einsum("ij,ij->j", remainder, remainder)
    goal = 1e-24 * length
    for _ in range(steps):
        image = basis.T @ (weights * (basis @ direction))
        bend = np.einsum("ij,ij->j", direction, image)
        size = np.divide(length, bend, out=np.zeros_like(bend), where=(bend > 1e-14 * length) & (length > goal))
        step += size * direction
        remainder -= size * image
        previous, length = length, np.einsum("ij,ij->j", remainder, remainder)
        direction = remainder + direction * (length / np.maximum(previous, 1e-300))
    return step


def robust_regression(basis: Array, y: Array, observed: Mask, least: Array) -> Array:
    """Coefficients of `y` (n, L) on the orthonormal columns of `basis`, by reweighted least squares.

    Huber's weights come first, with the corner at the median residual: that is convex, and its scale
    shrinks with the error, however large the outliers are. Tukey's biweight then removes their pull.
    """
    rank = basis.shape[1]
    y = np.where(observed, y, 0.0)
    coefficients = np.zeros((rank, y.shape[1]))
    for redescending, enough in ((False, 0.02), (True, 0.01)):
        for _ in range(60):
            residual = y - basis @ coefficients
            median = np.maximum(order_statistic(np.abs(residual), observed, rank), least)
            scaled = np.clip(residual, -FAR * median, FAR * median) / median
            if redescending:
                weights = observed * np.maximum(1 - (scaled / (4.685 * MAD_TO_DEVIATION)) ** 2, 0) ** 2
            else:
                weights = observed / np.maximum(np.abs(scaled), 1.0)
            step = _weighted_step(basis, weights, weights * scaled, 4)
            coefficients += step * median
            if np.abs(step).max(initial=0.0) <= enough * np.sqrt(rank):
                break
    return coefficients


def fit_noise(residual: Array, observed: Mask, rank: int, least: Array) -> tuple[Noise, Array]:
    """Fit each output's residuals as Gaussian noise and Cauchy outliers, by expectation-maximisation.

    Also returns each entry's probability of being noise.
    """
    residual = np.where(observed, residual, 0.0)
    count = np.maximum(observed.sum(axis=0), 1)
    unit = np.maximum(MAD_TO_DEVIATION * order_statistic(np.abs(residual), observed, rank), least)
    scaled = np.clip(residual, -FAR * unit, FAR * unit) / unit
    squared = scaled**2
    variance, rate = np.ones_like(unit), np.full_like(unit, 0.05)
    width = np.maximum(order_statistic(squared, squared > 16), 16.0)
    for _ in range(15):
        noise = (1 - rate) * np.exp(-0.5 * np.minimum(squared / variance, 1e3)) / np.sqrt(2 * np.pi * variance)
        outlier = rate * np.sqrt(width) / (np.pi * (width + squared))
        inlier = observed * noise / (noise + outlier)
        kept, stray = inlier.sum(axis=0), observed - inlier
        variance = (inlier * squared).sum(axis=0) / np.maximum(kept - rank, 1.0)
        variance = np.maximum(variance, np.maximum((least / unit) ** 2, 0.01))
        rate = np.clip(stray.sum(axis=0) / count, 0.5 / (count + 1), 0.5)
        width *= ((stray * 2 * squared / (width + squared)).sum(axis=0) + 1) / (stray.sum(axis=0) + 1)
        width = np.maximum(width, 16 * variance)
    weighted = inlier * scaled
    correlation = shrunk_correlation(weighted.T @ weighted, np.maximum(inlier.T @ inlier, 1.0))
    deviation = np.maximum(unit * np.sqrt(variance), least)
    return Noise(deviation, least, correlation, rate, unit * np.sqrt(width), float(len(residual))), inlier


def shrunk_correlation(products: Array, pairs: Array) -> Array:
    """A positive definite correlation matrix from sums of `products` over differing numbers of `pairs`.

    The pairwise estimates are shrunk towards 0 by the share of their size that chance explains.
    """
    moments = products / pairs
    deviation = np.sqrt(np.maximum(np.diag(moments), 1e-300))
    off = np.clip(moments / deviation / deviation[:, None], -1, 1) * (1 - np.eye(len(pairs)))
    chance = ((1 - off**2) ** 2 / pairs).sum() - (1 / np.diag(pairs)).sum()
    off *= max(0.0, 1 - chance / max((off**2).sum(), 1e-300))
    values, vectors = np.linalg.eigh(off + np.eye(len(off)))
    repaired = (vectors * np.maximum(values, max(0.02, -values[0]))) @ vectors.T
    scale = np.sqrt(np.diag(repaired))
    return (repaired + repaired.T) / 2 / scale / scale[:, None]
