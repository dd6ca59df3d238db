"""This module holds a robust RLS in which each estimate stays within a Euclidean ball around the one before."""

import numpy as np

from ...arrays import Array
from ...estimators.plain.warm_start import WarmStart
from .weighted_rls import TINY, WeightedRls


class BallRls(WeightedRls):
    """The robust RLS of Rey Vega and co-authors (2009), which bounds the length of each step.

    For each output, the step of RLS is cut to the length sqrt(delta). Then, with P regressors,

        delta <- a delta + (1 - a) |step taken|^2,    a = 1 - 1 / (`memory` P).

    sqrt(delta) begins at `radius` times the step that ordinary noise would cause. It can only shrink: the published
    test for a change of system, which would widen it again, is left out.
    """

    grid = {"radius": [0.03, 0.1, 0.3, 1.0, 3.0, 10.0], "memory": [1, 4, 16, 64, 256]}
    """The values of each setting that `compare --tune` tries."""

    def __init__(self, start: WarmStart, radius: float = 1.0, memory: float = 4) -> None:
        super().__init__(start)
        n_regressors = self.system.shape[1]
        if radius <= 0 or memory * n_regressors < 1:
            raise ValueError("radius must be positive, and memory at least 1 / regressors")
        self.smoothing = 1 - 1 / (memory * n_regressors)
        self.delta = radius**2 * start.deviation**2 * _squared_gain(start)

    def limit_step(self, step: Array) -> Array:
        """Return `step` (L, P) with each output's row cut to the length sqrt(delta), and update delta."""
        squared_length = (step**2).sum(axis=1)
        squared_length_taken = np.minimum(squared_length, self.delta)
        self.delta = self.smoothing * self.delta + (1 - self.smoothing) * squared_length_taken
        shrinkage = np.sqrt(squared_length_taken / (squared_length + TINY))
        return step * shrinkage[:, None]


def _squared_gain(start: WarmStart) -> float:
    """Return the mean of |k|^2 over the rows x of `start.x`, for the RLS gain k = P x / (forgetting + x' P x).

    P is the inverse of `start.information`. With no rows, return the trace of P: the prior's variance, which bounds
    any step.
    """
    covariance = np.linalg.inv(start.information)
    if not len(start.x):
        return float(np.trace(covariance))
    directions = start.x @ covariance
    leverages = (directions * start.x).sum(axis=1, keepdims=True)
    gains = directions / (start.forgetting + leverages)
    return float((gains**2).sum(axis=1).mean())
