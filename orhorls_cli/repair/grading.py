"""Which of the autoregression's repairs are sure.

A repair's *ratio* is its size over the roughness of its own stretch of the log. Real surprises thin out as a power
of that ratio, and glitches hardly do. So the odds favour a glitch from a ratio that falls as a power of their rate.
The rate is counted at one fixed, high ratio, so that it cannot feed on false alarms.
"""

import numpy as np

from ..arrays import Array, Mask
from .labels import GLITCH, GOOD
from .second_pass import Proposals

_PLAIN = 8.0
"""The ratio from which a repair counts towards the rate."""
_BARS, _RATES = (30.0, 1.5), (0.0005, 0.005)
"""The bar is _BARS[0] at a rate of plain glitches of _RATES[0] or less, and _BARS[1] at _RATES[1] or more."""
_ALONE = 12.0
"""A column's own rate lowers its bar no further: what is frequent in one column alone may be its nature."""
_MEMORY = 4000
"""In rows."""


class Grader:
    def __init__(self, width: int) -> None:
        self._sums = np.zeros((4, width))
        """Discounted, for each column: its cells and its plain glitches; blocks, and their usual roughness."""

    def _ratios(self, found: Proposals, steps: Array) -> Array:
        usual = self._sums[3] / np.maximum(self._sums[2], 1e-300)
        return found.misses / np.maximum(found.roughness, np.maximum(usual, np.maximum(steps / 2, 1e-300)))

    def learn(self, found: Proposals, steps: Array) -> None:
        good, keep = found.labels == GOOD, 1 - min(len(found.labels) / _MEMORY, 1.0)
        count = good.sum(axis=0)
        usual = np.sort(np.where(good, found.misses, np.inf).T)[np.arange(len(count)), (0.85 * count).astype(int)]
        known = count > len(good) / 4
        self._sums[2:] = np.where(known, keep * self._sums[2:] + [known, np.where(known, usual, 0.0)], self._sums[2:])
        plain = (found.labels == GLITCH) & (self._ratios(found, steps) > _PLAIN)
        self._sums[:2] = keep * self._sums[:2] + [count + plain.sum(axis=0), plain.sum(axis=0)]

    def sure(self, found: Proposals, steps: Array) -> Mask:
        """Which proposals have a ratio above their column's bar.

        The bar falls from 30 to 1.5 as a power of the rate of plain glitches. A logger's fault shows in most columns,
        so the median column's rate sets it for all. A column's own rate lowers it only as far as 12.
        """
        seen = self._sums[0] > 0
        rates = np.maximum(self._sums[1] - 2, 0) / np.maximum(self._sums[0], 1.0)  # two may be chance
        shared = np.median(rates[seen]) if seen.sum() > 1 else 0.0
        own, shared = (
            np.exp(np.interp(np.log(each + 1e-300), np.log(_RATES), np.log(_BARS))) for each in (rates, shared)
        )
        bars = np.minimum(np.maximum(own, _ALONE), shared)
        return self._ratios(found, steps) > bars
