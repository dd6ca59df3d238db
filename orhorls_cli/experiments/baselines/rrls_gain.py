"""This module holds a robust RLS that bounds the l1 norm of each row's contribution."""

import numpy as np

from ...arrays import Array
from ...estimators.plain.warm_start import WarmStart
from .weighted_rls import WeightedRls


class GainRls(WeightedRls):
    """The robust RLS of Bhotto and Antoniou (2011).

    With regressors x, an error e has the weight min(1, `bound` / |x e|_1). `bound` has the units of x times y.
    The published bound is 1, which suits signals of about unit size.
    """

    grid = {"bound": [0.01, 0.03, 0.1, 0.3, 0.5, 1.0, 2.0, 3.0, 5.0, 10.0, 30.0, 100.0]}
    """The values of each setting that `compare --tune` tries."""

    def __init__(self, start: WarmStart, bound: float = 1.0) -> None:
        if bound <= 0:
            raise ValueError("bound must be positive")
        super().__init__(start)
        self.bound = bound

    def weights(self, x: Array, error: Array) -> Array:
        norm = np.abs(x).sum() * np.abs(error)
        return self.bound / np.maximum(norm, self.bound)
