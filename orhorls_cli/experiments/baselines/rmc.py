"""This module holds the recursive maximum correntropy (RMC) filter."""

import numpy as np

from ...arrays import Array
from ...estimators.plain.warm_start import WarmStart
from .weighted_rls import WeightedRls


class CorrentropyRls(WeightedRls):
    """RLS in which an error e has the weight exp(-e^2 / (2 h^2)).

    The width h of this Gaussian kernel is `width` times the standard deviation of that output's noise.
    """

    grid = {"width": [1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 10.0, 20.0, 50.0, 150.0]}
    """The values of each setting that `compare --tune` tries."""

    def __init__(self, start: WarmStart, width: float = 4.0) -> None:
        if width <= 0:
            raise ValueError("width must be positive")
        super().__init__(start)
        self.kernel_width = width * start.deviation

    def weights(self, x: Array, error: Array) -> Array:
        return np.exp(-0.5 * (error / self.kernel_width) ** 2)
