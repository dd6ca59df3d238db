"""Robust RLS with a Euclidean ball around each estimate."""

import numpy as np

from ...arrays import Array
from ...estimators.plain.warm_start import WarmStart
from .weighted_rls import WeightedRls


class BallRls(WeightedRls):
    """Rey Vega and co-authors, 2009. The step of RLS is cut to the length sqrt(delta), and then

    delta <- a delta + (1 - a) |step|^2,    a = 1 - 1 / (`memory` P).

    sqrt(delta) begins at `radius` times the step that ordinary noise would cause. It can only shrink: the source's
    test for a change of system, which would widen it again, is left out.
    """

    grid = {"radius": [0.03, 0.1, 0.3, 1.0, 3.0, 10.0], "memory": [1, 4, 16, 64, 256]}

    def __init__(self, start: WarmStart, radius: float = 1.0, memory: float = 4) -> None:
        super().__init__(start)
        n_regressors = self.system.shape[1]
        if radius <= 0 or memory * n_regressors < 1:
            raise ValueError("radius must be positive, and memory at least 1 / regressors")
        self.keep = 1 - 1 / (memory * n_regressors)
        self.delta = radius**2 * start.deviation**2 * _squared_gain(start)

    def limited(self, step: Array) -> Array:
        squares = (step**2).sum(axis=1)
        taken = np.minimum(squares, self.delta)
        self.delta = self.keep * self.delta + (1 - self.keep) * taken
        return step * np.sqrt(taken / (squares + 1e-300))[:, None]


def _squared_gain(start: WarmStart) -> float:
    """The mean of |k|^2 over the warm-up's rows. With no rows it is the prior's variance, which bounds any step."""
    covariance = np.linalg.inv(start.information)
    if not len(start.x):
        return float(np.trace(covariance))
    directions = start.x @ covariance
    gains = directions / (start.forgetting + (directions * start.x).sum(axis=1, keepdims=True))
    return float((gains**2).sum(axis=1).mean())
