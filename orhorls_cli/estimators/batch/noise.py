"""This module fits the distribution of residuals: the noise's level and correlation, and the outliers' rate and scale.

Each output's residual e is modelled as a mixture, with the outlier rate r:

    p(e) = (1 - r) Normal(e; 0, deviation^2) + r Cauchy(e; outlier_scale)
"""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, Mask
from .medians import MAD_TO_DEVIATION, TINY, column_medians, standardised
from .profile import flat_profile

_RELATIVE_ROUNDING = 1e-12
"""Noise that is below this share of an output's median size could be rounding error alone."""
_SMALLEST_DEVIATION = 1e-100
"""The noise deviation of an output that is always 0. It is positive, so that residuals can be divided by it."""
_MAX_EM_STEPS = 15
"""The most steps of expectation-maximisation in a fit of the noise."""
_EM_TOLERANCE_PER_ROW = 2e-5
"""Expectation-maximisation stops once |new variance / old variance - 1| < this x (rows - `_SHORT_WINDOW_ROWS`).

A fit of many rows may stop sooner, because each of its iterations costs more, and moves the weights less.
"""
_SHORT_WINDOW_ROWS = 80
"""A fit of the noise to at most this many rows runs all `_MAX_EM_STEPS` iterations, and never stops early."""
_FIRST_OUTLIER_RATE = 0.05
"""The share of outliers that expectation-maximisation starts from."""
_MIN_SQUARED_SCALE = 16.0
"""The outliers' squared Cauchy scale is at least this many noise variances, so that they differ from the noise."""
_MIN_VARIANCE_SHARE = 0.01
"""The fitted noise variance is at least this share of its first estimate, which comes from the median residual."""
_MAX_SQUARED_RESIDUAL = 1e3
"""A squared residual, in noise variances, is capped at this in the normal density, which would otherwise underflow."""
_MIN_CORRELATION_EIGENVALUE = 0.02
"""The eigenvalues of an estimated correlation matrix are raised to at least this, so that it can be inverted."""


@dataclass
class NoiseStatistics:
    """The statistics of each output's residuals, in the output's own units.

    The names of the fields are also keys in the file to which an estimator's state is saved.
    """

    deviation: Array
    """The standard deviation of the ordinary noise, (outputs,)."""
    min_deviation: Array
    """The lower limit of `deviation`, (outputs,): half of a quantised sensor's resolution, or the rounding error."""
    correlation: Array
    """The correlation of the noise between the outputs, (outputs, outputs)."""
    outlier_rate: Array
    """The share of the entries that are outliers, (outputs,). It is at most one half."""
    outlier_scale: Array
    """The scale of the outliers' Cauchy distribution, (outputs,)."""
    rows: float
    """The number of rows that the statistics rest on."""
    profile: Array
    """How the noise variance depends on the output's level, (4, outputs). The rows are an origin, a, b and c.

    At a distance d from the origin, the variance is `deviation`^2 min(a + (b d)^2, c).
    """
    ties: Array
    """Which repeated readings say nothing of the noise, (3, outputs). The rows hold the value that readings pile up on,
    or NaN; 1 if readings of that value are learnt from; and how many consecutive repeats of a value are ordinary."""

    @property
    def covariance(self) -> Array:
        """The covariance matrix of the noise, (outputs, outputs)."""
        return self.correlation * self.deviation * self.deviation[:, None]

    def with_covariance(self, covariance: Array) -> "NoiseStatistics":
        """Return a copy whose noise has this `covariance` (outputs, outputs) at every level of the signal."""
        deviation = np.sqrt(np.diag(covariance))
        return replace(
            self,
            deviation=deviation,
            min_deviation=np.minimum(self.min_deviation, deviation),
            correlation=covariance / deviation / deviation[:, None],
            profile=flat_profile(len(deviation)),
        )

    def mixed_with(self, other: "NoiseStatistics", outputs: Mask) -> "NoiseStatistics":
        """Return a copy that has the statistics of `other` for the outputs in the mask, but the same correlations."""
        return replace(
            self,
            deviation=np.where(outputs, other.deviation, self.deviation),
            min_deviation=np.where(outputs, other.min_deviation, self.min_deviation),
            outlier_rate=np.where(outputs, other.outlier_rate, self.outlier_rate),
            outlier_scale=np.where(outputs, other.outlier_scale, self.outlier_scale),
            profile=np.where(outputs, other.profile, self.profile),
            ties=np.where(outputs, other.ties, self.ties),
            rows=min(self.rows, other.rows),
        )

    def scaled_precision(self) -> tuple[Array, Array]:
        """Return the inverse covariance W, scaled to a unit diagonal, and the scales sqrt(W_ii).

        The matrix is (outputs, outputs), and applies to residuals that have been multiplied by the scales (outputs,).
        """
        precision = np.linalg.inv(self.correlation)
        scale = np.sqrt(np.diag(precision))
        symmetric = (precision + precision.T) / 2
        return symmetric / scale / scale[:, None], scale / self.deviation


def no_ties(n_outputs: int) -> Array:
    """Return a `NoiseStatistics.ties` (3, outputs) that treats no repeated reading as a clipped or stuck sensor's."""
    return np.repeat([[np.nan], [0.0], [np.inf]], n_outputs, axis=1)


def rounding_level(y: Array, observed: Mask) -> Array:
    """Return the noise deviation (outputs,) that rounding alone could cause in the `observed` entries of `y`.

    The result is positive even for an output of zeros.
    """
    median_size = column_medians(np.abs(y), observed & (y != 0))
    return np.maximum(_RELATIVE_ROUNDING * median_size, _SMALLEST_DEVIATION)


def fit_noise(residual: Array, observed: Mask, rank: int, min_deviation: Array) -> tuple[NoiseStatistics, Array]:
    """Fit each output's `observed` residuals as normal noise and Cauchy outliers, by expectation-maximisation (EM).

    `residual` (rows, outputs) comes from a fit that used up `rank` degrees of freedom. No noise deviation is taken to
    be below `min_deviation` (outputs,).

    Returns the statistics, and each entry's probability of being noise (rows, outputs), which is 0 if it is unobserved.
    """
    residual = np.where(observed, residual, 0.0)
    count = np.maximum(observed.sum(axis=0), 1)
    # The steps work in units of a first estimate of the deviation, which comes from the median.
    unit = np.maximum(MAD_TO_DEVIATION * column_medians(np.abs(residual), observed, rank), min_deviation)
    scaled = standardised(residual, unit)
    squared = scaled**2

    variance = np.ones_like(unit)
    min_variance = np.maximum((min_deviation / unit) ** 2, _MIN_VARIANCE_SHARE)
    outlier_rate = np.full_like(unit, _FIRST_OUTLIER_RATE)
    squared_scale = np.maximum(column_medians(squared, squared > _MIN_SQUARED_SCALE), _MIN_SQUARED_SCALE)
    tolerance = _EM_TOLERANCE_PER_ROW * (len(residual) - _SHORT_WINDOW_ROWS)
    for _ in range(_MAX_EM_STEPS):
        inlier = observed * _inlier_posterior(squared, variance, outlier_rate, squared_scale)
        outlier = observed - inlier
        n_outliers = outlier.sum(axis=0)

        previous_variance = variance
        degrees_of_freedom = np.maximum(inlier.sum(axis=0) - rank, 1.0)
        variance = np.maximum((inlier * squared).sum(axis=0) / degrees_of_freedom, min_variance)
        outlier_rate = np.clip(n_outliers / count, 0.5 / (count + 1), 0.5)
        # At the likeliest Cauchy scale c, the outliers' mean of 2 e^2 / (c^2 + e^2) is 1.
        scale_evidence = (outlier * 2 * squared / (squared_scale + squared)).sum(axis=0)
        squared_scale *= (scale_evidence + 1) / (n_outliers + 1)
        squared_scale = np.maximum(squared_scale, _MIN_SQUARED_SCALE * variance)
        if (np.abs(variance / previous_variance - 1) < tolerance).all():
            break

    weighted = inlier * scaled
    noise = NoiseStatistics(
        deviation=np.maximum(unit * np.sqrt(variance), min_deviation),
        min_deviation=min_deviation,
        correlation=shrunk_correlation(weighted.T @ weighted, np.maximum(inlier.T @ inlier, 1.0)),
        outlier_rate=outlier_rate,
        outlier_scale=unit * np.sqrt(squared_scale),
        rows=float(len(residual)),
        profile=flat_profile(len(unit)),
        ties=no_ties(len(unit)),
    )
    return noise, inlier


def _inlier_posterior(squared: Array, variance: Array | float, outlier_rate: Array, squared_scale: Array) -> Array:
    """Return, by Bayes' rule, the probability that each residual is normal noise and not a Cauchy outlier.

    `squared` (rows, outputs) holds the squared residuals. The noise's `variance` and the outliers' `squared_scale` are
    (outputs,), in the same units as those squares.
    """
    exponent = -0.5 * np.minimum(squared / variance, _MAX_SQUARED_RESIDUAL)
    noise_density = (1 - outlier_rate) * np.exp(exponent) / np.sqrt(2 * np.pi * variance)
    outlier_density = outlier_rate * np.sqrt(squared_scale) / (np.pi * (squared_scale + squared))
    return noise_density / (noise_density + outlier_density)


def inlier_probability(noise: NoiseStatistics, residual: Array) -> Array:
    """Return the probability that each entry of `residual` (rows, outputs) is ordinary noise and not an outlier."""
    squared = standardised(residual, noise.deviation) ** 2
    squared_scale = (noise.outlier_scale / noise.deviation) ** 2
    return _inlier_posterior(squared, 1.0, noise.outlier_rate, squared_scale)


def shrunk_correlation(products: Array, pairs: Array) -> Array:
    """Return a positive definite correlation matrix (outputs, outputs), from pairwise sums.

    `products[i, j]` is the sum of the products of the residuals of outputs i and j, and `pairs[i, j]` is the number of
    rows in that sum. The correlations are shrunk towards 0 by the share of their squared size that chance explains.
    """
    identity = np.eye(len(pairs))
    moments = products / pairs
    deviation = np.sqrt(np.maximum(np.diag(moments), TINY))
    off_diagonal = np.clip(moments / deviation / deviation[:, None], -1, 1) * (1 - identity)

    # A sample correlation r of n pairs has a variance of about (1 - r^2)^2 / n. The diagonal has no such error.
    sampling_variance = ((1 - off_diagonal**2) ** 2 / pairs).sum() - (1 / np.diag(pairs)).sum()
    chance_share = sampling_variance / max((off_diagonal**2).sum(), TINY)
    off_diagonal *= max(0.0, 1 - chance_share)

    # Estimates from different rows need not form a positive definite matrix, so small eigenvalues are raised.
    values, vectors = np.linalg.eigh(off_diagonal + identity)
    min_value = max(_MIN_CORRELATION_EIGENVALUE, -values[0])
    definite = (vectors * np.maximum(values, min_value)) @ vectors.T
    scale = np.sqrt(np.diag(definite))
    return (definite + definite.T) / 2 / scale / scale[:, None]
