"""This module counts what the summary of a run reports: missing values, outliers, errors and lock-outs.

In a *lock-out*, a filter takes nearly every reading for an outlier, and so cannot learn its way back. All sums go row
by row, so the number of rows in one call changes no bit of them.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Integers, Mask
from ..compiler.jit import inline, kernel

BIN_SHIFT = 50
"""An absolute error's histogram bin is its float64 bit pattern shifted right by this, for four bins an octave."""
BINS = 1 << (63 - BIN_SHIFT)
"""The number of histogram bins that covers every non-negative float64."""
STRETCH = 100
"""The rows are checked in *stretches* of this many for a filter that rejects most of its readings as outliers."""
_LOCKED_OUT_SHARE = 0.9
"""An output is *locked out* if over this share of its predicted readings in STRETCH rows are taken for outliers."""

GAP_ROWS = 0
"""The index in `Counts.totals` of the number of rows that have a missing input and no prediction."""
GAP_ENTRIES = 1
"""The index in `Counts.totals` of the number of missing output values."""
TRUE = 2
"""The index in `Counts.totals` of the number of true outliers, where the data say which those are."""
CAUGHT = 3
"""The index in `Counts.totals` of the number of true outliers that the filter took for outliers."""
ROWS = 4
"""The index in `Counts.totals` of the number of rows that have been counted."""

COUNT = 0
"""The index, on the last axis of `Counts.errors`, of the number of errors in a bin."""
SQUARES = 1
"""The index, on the last axis of `Counts.errors`, of the sum of the squared errors in a bin."""

PREDICTED = 0
"""The row of `Counts.stretch` that counts each output's readings which were present and had a prediction."""
FLAGGED = 1
"""The row of `Counts.stretch` that counts each output's predicted readings which were taken for outliers."""


class Counts(NamedTuple):
    """The running counts of a run with L outputs.

    A reading is *flagged* if the filter took it for an outlier. The rows are split into *stretches* of STRETCH rows.
    """

    totals: Integers
    """(5,): the counts that GAP_ROWS, GAP_ENTRIES, TRUE, CAUGHT and ROWS describe."""
    flagged: Integers
    """(L,): the number of each output's readings that were flagged as outliers."""
    errors: Array
    """(L, BINS, 2): a histogram of the absolute prediction errors, with each bin's count and sum of squares."""
    used: Mask
    """(BINS,): True for the bins of `errors` that any output has reached."""
    stretch: Integers
    """(2, L): the readings that were predicted, and those that were flagged, in the current stretch of rows."""
    locked: Integers
    """(L + 1,): the consecutive stretches in which each output was mostly flagged, and last, all outputs together."""


@inline
def _end_stretch(counts: Counts, n_outputs: int, limit: int) -> bool:
    """Update `counts.locked` at the end of a stretch of STRETCH rows, and clear `counts.stretch` for the next.

    Return True if a lock-out has just lasted `limit` stretches. An output is locked out if over _LOCKED_OUT_SHARE of
    its readings are taken for outliers, and all outputs together if over two thirds are. Both tests need at least
    STRETCH / 2 readings that had a prediction.
    """
    all_predicted = 0
    all_flagged = 0
    reached_limit = False
    for i in range(n_outputs + 1):
        if i < n_outputs:
            predicted = counts.stretch[PREDICTED, i]
            flagged = counts.stretch[FLAGGED, i]
            all_predicted += predicted
            all_flagged += flagged
            counts.stretch[PREDICTED, i] = 0
            counts.stretch[FLAGGED, i] = 0
            is_locked_out = 2 * predicted >= STRETCH and flagged > _LOCKED_OUT_SHARE * predicted
        else:
            is_locked_out = 2 * all_predicted >= STRETCH and 3 * all_flagged > 2 * all_predicted
        counts.locked[i] = counts.locked[i] + 1 if is_locked_out else 0
        reached_limit |= counts.locked[i] == limit
    return reached_limit


@kernel
def count_rows(
    counts: Counts, x: Array, y: Array, prediction: Array, outliers: Array, truth: Array, start: int, limit: int
) -> int:
    """Add a block's rows, from row `start` on, to `counts`. Return the next row to count.

    `x` is (rows, inputs). `y`, `prediction`, the estimated `outliers` and the true ones in `truth` are (rows, outputs),
    but `truth` has no rows if it is unknown. Counting stops early when a lock-out, in which the filter rejects most
    readings as outliers, has just lasted `limit` * STRETCH rows.
    """
    totals = counts.totals
    n_outputs = y.shape[1]
    for n in range(start, len(y)):
        if math.isnan(prediction[n, 0]):
            has_missing_input = False
            for j in range(x.shape[1]):
                has_missing_input |= not math.isfinite(x[n, j])
            totals[GAP_ROWS] += has_missing_input

        for i in range(n_outputs):
            if not math.isfinite(y[n, i]):
                totals[GAP_ENTRIES] += 1
                continue
            is_flagged = outliers[n, i] != 0.0
            error = abs(y[n, i] - prediction[n, i])
            counts.flagged[i] += is_flagged
            if len(truth) > 0:
                is_outlier = truth[n, i] != 0.0
                totals[TRUE] += is_outlier
                totals[CAUGHT] += is_flagged & is_outlier
            if math.isfinite(error):
                error_bin = np.float64(error).view(np.int64) >> BIN_SHIFT
                counts.used[error_bin] = True
                counts.errors[i, error_bin, COUNT] += 1.0
                counts.errors[i, error_bin, SQUARES] += error * error
                counts.stretch[PREDICTED, i] += 1
                counts.stretch[FLAGGED, i] += is_flagged

        totals[ROWS] += 1
        if totals[ROWS] % STRETCH == 0:
            reached_limit = _end_stretch(counts, n_outputs, limit)
            if reached_limit:
                return n + 1
    return len(y)
