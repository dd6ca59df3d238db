"""Counting what a run's summary reports. Sums go row by row, so that the block length changes no bit."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Integers, Mask
from ..compiler.jit import kernel

BIN_SHIFT = 50
"""An error's bin is its float64 bit pattern shifted by this: four bins an octave."""
BINS = 1 << (63 - BIN_SHIFT)
STRETCH = 100
"""Rows over which a lock-out is judged."""
GAP_ROWS, GAP_ENTRIES, TRUE, CAUGHT, ROWS = range(5)
COUNT, SQUARES = range(2)
PREDICTED, FLAGGED = range(2)


class Counts(NamedTuple):
    totals: Integers  # indexed by the constants above
    flagged: Integers  # (L,)
    errors: Array  # (L, BINS, 2): how many prediction errors fell in each bin, and their sum of squares
    used: Mask  # (BINS,): the bins that any output has reached
    stretch: Integers  # (2, L): entries that were predicted, and flagged, in the current stretch
    locked: Integers  # (L + 1,): consecutive stretches in which an output, or the whole row, was mostly flagged


@kernel
def count_rows(
    counts: Counts, x: Array, y: Array, prediction: Array, outliers: Array, truth: Array, start: int, limit: int
) -> int:
    """Count rows from `start`. Returns the next row, early if a lock-out has just lasted `limit` stretches."""
    totals, size = counts.totals, y.shape[1]
    for n in range(start, len(y)):
        if math.isnan(prediction[n, 0]):
            gap = False
            for j in range(x.shape[1]):
                gap |= not math.isfinite(x[n, j])
            totals[GAP_ROWS] += gap
        for i in range(size):
            if not math.isfinite(y[n, i]):
                totals[GAP_ENTRIES] += 1
                continue
            flagged, error = outliers[n, i] != 0.0, abs(y[n, i] - prediction[n, i])
            counts.flagged[i] += flagged
            if len(truth) > 0:
                totals[TRUE] += truth[n, i] != 0.0
                totals[CAUGHT] += flagged & (truth[n, i] != 0.0)
            if math.isfinite(error):
                slot = np.float64(error).view(np.int64) >> BIN_SHIFT
                counts.used[slot] = True
                counts.errors[i, slot, COUNT] += 1.0
                counts.errors[i, slot, SQUARES] += error * error
                counts.stretch[PREDICTED, i] += 1
                counts.stretch[FLAGGED, i] += flagged
        totals[ROWS] += 1
        if totals[ROWS] % STRETCH == 0:
            seen = marked = 0
            reached = False
            for i in range(size + 1):
                if i < size:
                    own, bad = counts.stretch[PREDICTED, i], counts.stretch[FLAGGED, i]
                    seen, marked = seen + own, marked + bad
                    counts.stretch[PREDICTED, i] = counts.stretch[FLAGGED, i] = 0
                    most = 2 * own >= STRETCH and bad > 0.9 * own
                else:
                    most = 2 * seen >= STRETCH and 3 * marked > 2 * seen
                counts.locked[i] = (counts.locked[i] + 1) * most
                reached |= counts.locked[i] == limit
            if reached:
                return n + 1
    return len(y)
