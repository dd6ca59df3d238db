"""This module learns how often glitches come, how long they last and how large they are, from those found so far.

The second pass turns these statistics into the penalty that a repair must earn back in log-likelihood.
"""

import math

import numpy as np

from ..arrays import Array
from .kernels.shifts import SweepTable
from .labels import GLITCH, LONGEST_RUN, TINY

_PRIOR_RATE = 0.005
"""Before any row is learnt, this is the assumed probability that a glitch of one row starts at a given cell."""
_PRIOR_LENGTH_EXPONENT = 3
"""Before any row is learnt, a glitch of L rows is assumed to be rarer than a single spike by L to this power."""
_PRIOR_CELLS = 300.0
"""The weight of the prior rates of glitches, as the number of observed cells that would count as much."""
_PRIOR_SIZE = 3.0
"""Before any glitch is found, the median glitch is assumed to be this many standard deviations of its column."""
_PRIOR_LOG_SIZE_DEVIATION = 1.0
"""Before any glitch is found, this is the assumed standard deviation of the natural logarithm of a glitch's size."""
_PRIOR_GLITCHES = 5.0
"""The weight of the prior on the sizes of glitches, as the number of observed glitches that would count as much."""
_LEAST_LOG_SIZE_DEVIATION = 0.5
"""The floor of the standard deviation of a glitch's log size, so that many equal glitches do not rule out others."""
_LARGEST_LOG_SIZE = 6
"""log(size of a glitch / standard deviation of its column) is clipped to plus or minus this, so that none dominates."""
_LEAST_COINCIDENCE_RATE = 0.0025
"""In judging whether several glitches in one row are chance, the rate of glitches per cell is at least this."""
_COINCIDENCE_PROBABILITY = 2e-4
"""Several glitches in one row are a real event if independent glitches would coincide with under this probability."""


class GlitchStatistics:
    """Exponentially weighted counts of the lengths and sizes of the glitches in all columns together."""

    def __init__(self) -> None:
        self._cells = 0.0
        """The number of cells seen so far, with exponential forgetting."""
        self._count_by_length = np.zeros(LONGEST_RUN)
        """Entry i is the weighted number of glitches of i + 1 rows. The last entry also counts longer ones."""
        self._log_size_sums = np.zeros(3)
        """The weighted number of glitches, the sum of their log sizes, and the sum of the squares of those."""

    def add(self, table: SweepTable, start: int, stop: int, deviation: Array, forgetting: float) -> None:
        """Multiply the counts by `forgetting`, and add the glitches in rows `start` to `stop` - 1 of the `table`.

        A glitch's size is |reading - estimate| in its first cell, divided by its column's entry in `deviation`
        (columns,).
        """
        width = len(deviation)
        is_glitch = np.zeros((width, stop - start + 2), dtype=np.int8)
        is_glitch[:, 1:-1] = table.labels[start:stop].T == GLITCH
        edges = np.diff(is_glitch)
        columns, run_starts = np.nonzero(edges > 0)
        _, run_stops = np.nonzero(edges < 0)

        lengths = np.minimum(run_stops - run_starts, LONGEST_RUN)
        first_cells = (start + run_starts, columns)
        sizes = np.abs(table.readings[first_cells] - table.values[first_cells])
        log_sizes = np.clip(np.log(sizes / deviation[columns] + TINY), -_LARGEST_LOG_SIZE, _LARGEST_LOG_SIZE)

        new_sums = [len(log_sizes), log_sizes.sum(), log_sizes @ log_sizes]
        self._count_by_length = forgetting * self._count_by_length + np.bincount(lengths - 1, minlength=LONGEST_RUN)
        self._log_size_sums = forgetting * self._log_size_sums + new_sums
        self._cells = forgetting * self._cells + (stop - start) * width

    def rates(self) -> Array:
        """Return (LONGEST_RUN,): entry i is the estimated probability that a glitch of i + 1 rows starts at a cell."""
        lengths = np.arange(1, LONGEST_RUN + 1)
        prior_counts = _PRIOR_CELLS * _PRIOR_RATE / lengths**_PRIOR_LENGTH_EXPONENT
        return (self._count_by_length + prior_counts) / (self._cells + _PRIOR_CELLS)

    def log_size_law(self) -> tuple[float, float]:
        """Return the mean and the standard deviation of log(size of a glitch / standard deviation of its column).

        The glitches found so far are pooled with a prior that counts as 5 glitches. The deviation is at least 0.5.
        """
        prior_mean = math.log(_PRIOR_SIZE)
        prior_moments = np.array([1, prior_mean, prior_mean**2 + _PRIOR_LOG_SIZE_DEVIATION**2])
        count, total, total_of_squares = self._log_size_sums + _PRIOR_GLITCHES * prior_moments
        mean = total / count
        variance = max(total_of_squares / count - mean**2, 0)
        return float(mean), float(max(math.sqrt(variance), _LEAST_LOG_SIZE_DEVIATION))

    def event_width(self, width: int) -> int:
        """Return the fewest glitches that are too many to start by chance in one row of `width` columns.

        That is the smallest k, at least 2 and above the expected number, for which C(width, k) * rate^k is under
        `_COINCIDENCE_PROBABILITY`. If there is no such k, the result is `width` + 1, which no row can reach.
        """
        rate = max(self.rates().sum(), _LEAST_COINCIDENCE_RATE)
        for count in range(2, width + 1):
            probability = math.comb(width, count) * rate**count
            if probability < _COINCIDENCE_PROBABILITY and count > rate * width:
                return count
        return width + 1
