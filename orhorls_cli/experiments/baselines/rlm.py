"""The recursive least M-estimate: RLS whose weights come from a running, robust estimate of the error's size."""

import numpy as np

from ...arrays import Array
from ...estimators.plain.warm_start import WarmStart
from .weighted_rls import WeightedRls


class _Rlm(WeightedRls):
    """With the last N = `window` squared errors, and the factor m = `memory`:

    sigma^2 <- m sigma^2 + (1 - m) 1.483 (1 + 5 / (N - 1)) median(e^2)

    `width` multiplies every threshold, and is 1 in the sources.
    """

    grid = {"width": [0.7, 1.0, 1.4, 2.0], "window": [7, 13, 31], "memory": [0.9, 0.99]}

    def __init__(self, start: WarmStart, width: float = 1.0, window: int = 13, memory: float = 0.99) -> None:
        if window < 2 or not 0 <= memory <= 1 or width <= 0:
            raise ValueError("window must be at least 2, memory from 0 to 1, and width positive")
        super().__init__(start)
        self.width = width
        self.memory = memory
        self.correction = 1.483 * (1 + 5 / (window - 1))
        self.variance = start.deviation**2
        self.squares = np.tile(self.variance / self.correction, (window, 1))
        self.count = 0

    def sizes(self, error: Array) -> Array:
        """(L,): each error over `width` times sigma, once sigma has taken it in."""
        self.squares[self.count % len(self.squares)] = error**2
        self.count += 1
        ordered = np.sort(self.squares, axis=0)
        median = (ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2  # np.median takes ten times longer
        self.variance = self.memory * self.variance + (1 - self.memory) * self.correction * median
        return np.abs(error) / (self.width * np.sqrt(self.variance) + 1e-300)


class HampelRlm(_Rlm):
    """Zou, Chan and Ng, 2000: q = psi(e) / e, for Hampel's three-part psi.

    psi rises like e up to 1.96 sigma, stays level up to 2.24 sigma, and falls to 0 at 2.576 sigma.
    """

    def weights(self, x: Array, error: Array) -> Array:
        size = np.maximum(self.sizes(error), 1e-300)
        psi = np.interp(size, [0.0, 1.96, 2.24, 2.576], [0.0, 1.96, 1.96, 0.0])
        return psi / size


class HuberRlm(_Rlm):
    """Chan and Zou, 2004, with the modified Huber function: q is 1 within 2.576 sigma, and 0 beyond."""

    def weights(self, x: Array, error: Array) -> Array:
        return np.where(self.sizes(error) < 2.576, 1.0, 0.0)
