"""The recursion that the robust RLS baselines share. Each output is a filter of its own."""

import numpy as np

from ...arrays import Array
from ...estimators.plain.warm_start import WarmStart


class WeightedRls:
    """RLS in which a row has the weight q. For the error e = y - f'x and the forgetting factor lambda:

        g = P x
        k = q g / (lambda + q x'g)
        f <- f + k e
        P <- (P - k g') / lambda

    A subclass chooses q, or shortens the step k e.
    """

    def __init__(self, start: WarmStart) -> None:
        self.system = start.system.copy()
        self.forgetting = start.forgetting
        covariance = np.linalg.inv(start.information)
        self.covariance = np.tile((covariance + covariance.T) / 2, (len(self.system), 1, 1))

    def weights(self, x: Array, error: Array) -> Array:
        """(L,): q for each output."""
        return np.ones_like(error)

    def limited(self, step: Array) -> Array:
        """(L, P): the step that is taken, given that of RLS."""
        return step

    def update(self, x: Array, y: Array) -> Array:
        """Learn one row. Returns the errors whose weight was under a half, as its outliers."""
        error = y - self.system @ x
        weight = self.weights(x, error)
        direction = self.covariance @ x
        scale = weight / (self.forgetting + weight * (direction @ x))
        self.system += self.limited((scale * error)[:, None] * direction)
        # k g' is formed from g g', so that P stays exactly symmetric.
        self.covariance -= scale[:, None, None] * (direction[:, :, None] * direction[:, None, :])
        self.covariance /= self.forgetting
        return np.where(weight < 0.5, error, 0.0)
