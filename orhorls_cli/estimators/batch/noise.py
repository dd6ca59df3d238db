"""The law of a fit's residuals: the noise's level and correlation, and the outliers' rate and scale."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...arrays import Array, Mask
from .medians import MAD_TO_DEVIATION, order_statistic, standardised
from .profile import flat_profile


@dataclass
class Noise:
    """Per-output statistics of the residuals, in the user's units."""

    deviation: Array
    least: Array
    """Half of the sensor's step, or else the arithmetic's rounding error. `deviation` never goes below it."""
    correlation: Array
    outlier_rate: Array
    outlier_scale: Array
    rows: float
    profile: Array
    """(4, L): how the noise depends on the output's level. See `kernels.profile`."""
    ties: Array
    """(3, L): which readings say nothing of the noise. See `kernels.ties`."""

    @property
    def covariance(self) -> Array:
        return self.correlation * self.deviation * self.deviation[:, None]

    def with_covariance(self, covariance: Array) -> "Noise":
        deviation = np.sqrt(np.diag(covariance))
        correlation = covariance / deviation / deviation[:, None]
        least = np.minimum(self.least, deviation)
        return replace(
            self, deviation=deviation, least=least, correlation=correlation, profile=flat_profile(len(least))
        )

    def mixed_with(self, other: "Noise", outputs: Mask) -> "Noise":
        """This noise, but `other` for the given outputs. The correlations stay."""
        names = ("deviation", "least", "outlier_rate", "outlier_scale", "profile", "ties")
        taken: dict[str, Any] = {name: np.where(outputs, getattr(other, name), getattr(self, name)) for name in names}
        return replace(self, **taken, rows=min(self.rows, other.rows))

    def scaled_precision(self) -> tuple[Array, Array]:
        """W with its diagonal scaled to 1, and the scales sqrt(W_ii)."""
        precision = np.linalg.inv(self.correlation)
        scale = np.sqrt(np.diag(precision))
        return (precision + precision.T) / 2 / scale / scale[:, None], scale / self.deviation


def no_ties(n_outputs: int) -> Array:
    return np.repeat([[np.nan], [0.0], [np.inf]], n_outputs, axis=1)


def rounding_level(y: Array, observed: Mask) -> Array:
    """A noise level that rounding alone could explain. It is positive even for an output of zeros."""
    return np.maximum(1e-12 * order_statistic(np.abs(y), observed & (y != 0)), 1e-100)


def fit_noise(residual: Array, observed: Mask, rank: int, least: Array) -> tuple[Noise, Array]:
    """Fit each output's residuals as Gaussian noise and Cauchy outliers, by expectation-maximisation.

    Also returns each entry's probability of being noise.
    """
    residual = np.where(observed, residual, 0.0)
    count = np.maximum(observed.sum(axis=0), 1)
    unit = np.maximum(MAD_TO_DEVIATION * order_statistic(np.abs(residual), observed, rank), least)
    scaled = standardised(residual, unit)
    squared = scaled**2
    variance, rate = np.ones_like(unit), np.full_like(unit, 0.05)
    width = np.maximum(order_statistic(squared, squared > 16), 16.0)
    for _ in range(15):
        inlier = observed * _posterior(squared, variance, rate, width)
        kept, stray = inlier.sum(axis=0), observed - inlier
        before, variance = variance, (inlier * squared).sum(axis=0) / np.maximum(kept - rank, 1.0)
        variance = np.maximum(variance, np.maximum((least / unit) ** 2, 0.01))
        rate = np.clip(stray.sum(axis=0) / count, 0.5 / (count + 1), 0.5)
        width *= ((stray * 2 * squared / (width + squared)).sum(axis=0) + 1) / (stray.sum(axis=0) + 1)
        width = np.maximum(width, 16 * variance)
        if (np.abs(variance / before - 1) < 2e-5 * (len(residual) - 80)).all():
            break  # in a long window each step costs more, and moves the weights less
    weighted = inlier * scaled
    correlation = shrunk_correlation(weighted.T @ weighted, np.maximum(inlier.T @ inlier, 1.0))
    deviation = np.maximum(unit * np.sqrt(variance), least)
    plain = (flat_profile(len(unit)), no_ties(len(unit)))
    return Noise(deviation, least, correlation, rate, unit * np.sqrt(width), float(len(residual)), *plain), inlier


def _posterior(squared: Array, variance: Array | float, rate: Array, width: Array) -> Array:
    noise = (1 - rate) * np.exp(-0.5 * np.minimum(squared / variance, 1e3)) / np.sqrt(2 * np.pi * variance)
    return noise / (noise + rate * np.sqrt(width) / (np.pi * (width + squared)))


def inlier_probability(noise: Noise, residual: Array) -> Array:
    squared = standardised(residual, noise.deviation) ** 2
    return _posterior(squared, 1.0, noise.outlier_rate, (noise.outlier_scale / noise.deviation) ** 2)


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
