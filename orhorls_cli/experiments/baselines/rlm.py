"""This module holds the recursive least M-estimate (RLM): RLS that gives large errors a small weight."""

import numpy as np

from ...arrays import Array
from ...estimators.plain.warm_start import WarmStart
from .weighted_rls import TINY, WeightedRls

_NORMAL_95 = 1.96
"""95% of Gaussian errors are within this many standard deviations."""
_NORMAL_97_5 = 2.24
"""97.5% of Gaussian errors are within this many standard deviations."""
_NORMAL_99 = 2.576
"""99% of Gaussian errors are within this many standard deviations."""


class _Rlm(WeightedRls):
    """The base of the RLM filters, which keeps a running, robust estimate of each output's error variance.

    With the last N = `window` errors e of an output, and the smoothing factor m = `memory`:

        sigma^2 <- m sigma^2 + (1 - m) 1.483 (1 + 5 / (N - 1)) median(e^2)

    A subclass turns |e| / sigma into a weight. `width` multiplies its thresholds, and is 1 in the published methods.
    """

    grid = {"width": [0.7, 1.0, 1.4, 2.0], "window": [7, 13, 31], "memory": [0.9, 0.99]}
    """The values of each setting that `compare --tune` tries."""

    def __init__(self, start: WarmStart, width: float = 1.0, window: int = 13, memory: float = 0.99) -> None:
        if window < 2 or not 0 <= memory <= 1 or width <= 0:
            raise ValueError("window must be at least 2, memory from 0 to 1, and width positive")
        super().__init__(start)
        self.width = width
        self.memory = memory
        self.correction = 1.483 * (1 + 5 / (window - 1))
        self.variance = start.deviation**2
        # A ring buffer (window, L) of squared errors, filled so that sigma starts at the warm start's deviation.
        self.squares = np.tile(self.variance / self.correction, (window, 1))
        self.count = 0

    def standardise(self, error: Array) -> Array:
        """Update each output's deviation sigma with this row's `error` (L,), and return |error| / (width sigma)."""
        window = len(self.squares)
        self.squares[self.count % window] = error**2
        self.count += 1
        ordered = np.sort(self.squares, axis=0)
        median = (ordered[(window - 1) // 2] + ordered[window // 2]) / 2  # np.median takes ten times longer
        self.variance = self.memory * self.variance + (1 - self.memory) * self.correction * median
        return np.abs(error) / (self.width * np.sqrt(self.variance) + TINY)


class HampelRlm(_Rlm):
    """The RLM of Zou, Chan and Ng (2000). An error e has the weight psi(e) / e, for Hampel's three-part psi.

    With sigma the running deviation of the errors, psi rises like e up to 1.96 sigma, stays level up to 2.24 sigma,
    and falls to 0 at 2.576 sigma.
    """

    def weights(self, x: Array, error: Array) -> Array:
        size = np.maximum(self.standardise(error), TINY)
        psi = np.interp(size, [0.0, _NORMAL_95, _NORMAL_97_5, _NORMAL_99], [0.0, _NORMAL_95, _NORMAL_95, 0.0])
        return psi / size


class HuberRlm(_Rlm):
    """The RLM of Chan and Zou (2004), with the modified Huber function.

    An error has the weight 1 if it is within 2.576 running deviations of the errors, and 0 if it is beyond.
    """

    def weights(self, x: Array, error: Array) -> Array:
        return np.where(self.standardise(error) < _NORMAL_99, 1.0, 0.0)
