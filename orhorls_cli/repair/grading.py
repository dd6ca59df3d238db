"""Which of the autoregression's repairs are sure.

A repair's *ratio* is its size over the roughness of its own stretch of the log. Real surprises thin out as a power
of that ratio, and glitches hardly do. So the odds favour a glitch from a ratio that falls as a power of their rate.
The rate is counted at one fixed, high ratio, so that it cannot feed on false alarms.
"""

from typing import Any

import numpy as np

from ..arrays import Array, Mask
from .labels import GLITCH, GOOD
from .second_pass import Proposals

_PLAIN = 8.0
"""The ratio from which a repair counts towards the rate."""
_BARS, _RATES = (30.0, 1.5), (0.0005, 0.005)
"""The bar is _BARS[0] at a rate of plain glitches of _RATES[0] or less, and _BARS[1] at _RATES[1] or more."""
_ALONE = 20.0
"""A column's own rate lowers its bar no further: what is frequent in one column alone may be its nature."""
_SURPRISING = 2.0
_MEMORY = 4000
"""In rows."""


class Grader:
    def __init__(self, width: int) -> None:
        self._sums = np.zeros((4, width))
        """Discounted, for each column: its cells and its plain glitches; blocks, and their usual roughness."""

    def _ratios(self, found: Proposals, steps: Array) -> Array:
        usual = self._sums[3] / np.maximum(self._sums[2], 1e-300)
        return found.misses / np.maximum(found.roughness, np.maximum(usual, np.maximum(steps / 2, 1e-300)))

    def surprises(self, found: Proposals, steps: Array) -> Mask:
        """The readings that are not proposed for repair, but are far from their prediction."""
        return (found.labels == GOOD) & (self._ratios(found, steps) > _SURPRISING)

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
        so the rate that most reach sets it for all. A column's own rate lowers it only as far as 20.
        """
        cells, plain_glitches = self._sums[:2]
        rates = np.maximum(plain_glitches - 2, 0) / np.maximum(cells, 1.0)  # two may be chance
        is_seen = cells > 0
        shared_rate = np.quantile(rates[is_seen], 0.5, method="lower") if is_seen.sum() > 1 else 0.0
        bars = np.minimum(np.maximum(_bar(rates), _ALONE), _bar(shared_rate))
        return self._ratios(found, steps) > bars


def _bar(rate: Any) -> Any:
    return np.exp(np.interp(np.log(rate + 1e-300), np.log(_RATES), np.log(_BARS)))
