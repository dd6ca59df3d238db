"""This module holds the weighted recursive least squares (RLS) recursion that the robust baselines share.

Each output is filtered by itself, so none of those baselines uses the noise's correlation between outputs.
"""

import numpy as np

from ...arrays import Array
from ...estimators.plain.warm_start import WarmStart

TINY = 1e-300
"""A positive number too small to change a result, which keeps a denominator from being 0."""
_OUTLIER_WEIGHT = 0.5
"""A reading is reported as an outlier if its weight in the RLS update, from 0 to 1, is below this."""


class WeightedRls:
    """RLS in which each entry of y has a weight q. Each output is a filter of its own.

    For an output's coefficients f, its error e = y - f'x and the forgetting factor lambda:

        g = P x
        k = q g / (lambda + q x'g)
        f <- f + k e
        P <- (P - k g') / lambda

    `system` holds each output's f as a row, and `covariance` holds each output's P. A subclass overrides `weights` to
    choose q, or `limit_step` to shorten the step k e.
    """

    def __init__(self, start: WarmStart) -> None:
        self.system = start.system.copy()
        self.forgetting = start.forgetting
        covariance = np.linalg.inv(start.information)
        self.covariance = np.tile((covariance + covariance.T) / 2, (len(self.system), 1, 1))

    def weights(self, x: Array, error: Array) -> Array:
        """Return each output's weight (L,), from 0 to 1, given a row's regressors `x` (P,) and its `error` (L,)."""
        return np.ones_like(error)

    def limit_step(self, step: Array) -> Array:
        """Return the change (L, P) to make to `system`, given the `step` (L, P) that weighted RLS would take."""
        return step

    def update(self, x: Array, y: Array) -> Array:
        """Learn from one row, x (P,) and y (L,), and return its outliers (L,).

        An output's outlier is its whole prediction error if its weight was under a half, and 0 otherwise.
        """
        error = y - self.system @ x
        weight = self.weights(x, error)
        direction = self.covariance @ x
        scale = weight / (self.forgetting + weight * (direction @ x))
        self.system += self.limit_step((scale * error)[:, None] * direction)
        # Scaling the outer product of `direction` with itself keeps the covariance exactly symmetric.
        self.covariance -= scale[:, None, None] * (direction[:, :, None] * direction[:, None, :])
        self.covariance /= self.forgetting
        return np.where(weight < _OUTLIER_WEIGHT, error, 0.0)
