"""This module holds the last checks before a brief fault is changed. A fault that fails one is left as suspect.

A harmed reading is worse than a missed glitch, so each check names a way in which a repair could destroy real data.
"""

import numpy as np

from ..arrays import Mask
from ..survey.columns import Column
from .labels import DROPOUT, FAR_LEVEL, LONGEST_RUN, STUCK, Repaired

_LEAST_REPAIR_SPREAD = 0.02
"""A repair that the autoregression proposes must exceed this share of the width of the middle 80% of its column's
readings."""
_LEAST_REPAIR_MOVES = 1.5
"""A repair that the autoregression proposes must exceed this many times the column's median nonzero change per row. A
smaller one could gain little."""
_LEAST_PEAK_HEIGHTS = 2
"""In a column with recurring peaks, such as a kettle's load, a repair must be at least this many times their height."""
_WRAP_SHARE = 0.9
"""A reading and its estimate that are over this share of 360 apart may be two nearby directions across north."""
_DEGREES_IN_A_TURN = 360
"""The value at which a compass direction wraps around to 0."""


def _could_wrap(rows: Repaired) -> Mask:
    """Return the mask of the cells whose reading and estimate lie at opposite ends of the range from 0 to 360.

    A wind direction that crosses north only once is not recognised as an angle, and that crossing looks like a glitch.
    """
    low = np.minimum(rows.readings, rows.estimates)
    high = np.maximum(rows.readings, rows.estimates)
    return (low >= 0) & (high <= _DEGREES_IN_A_TURN) & (high - low > _WRAP_SHARE * _DEGREES_IN_A_TURN)


def _is_near(is_marked: Mask) -> Mask:
    """Return the mask (n, d) of the cells that are at most 8 rows from a cell of their column that `is_marked`."""
    running_counts = np.pad(is_marked, ((LONGEST_RUN + 1, LONGEST_RUN), (0, 0))).cumsum(axis=0)
    counts_after_window = running_counts[2 * LONGEST_RUN + 1 :]
    counts_before_window = running_counts[: len(is_marked)]
    return counts_after_window > counts_before_window


def is_safe_to_repair(rows: Repaired, is_proposed: Mask, context: Repaired, due: slice, columns: list[Column]) -> Mask:
    """Return the mask (n, d) of the cells of `rows` whose readings may safely be replaced by their estimates.

    No reading is replaced that is its column's resting value (its normal idle value, such as 0 for rain), that is off
    by under twice the height of the column's recurring peaks, or that may be a direction that has just crossed north.

    A repair from the autoregression, which `is_proposed` marks, must also be over 2% of the width of the column's
    middle 80%, and over 1.5 times its median nonzero change per row. It must be over 8 rows from any stuck reading,
    lasting unusual level or resting value, because beside those the autoregression cannot tell which side holds the
    good readings.

    `context` holds the labels from the checks of single columns for a longer stretch, in which `rows` are at the slice
    `due`. `columns` holds the statistics of each column.
    """
    rest_values = np.array([column.rest for column in columns])
    peak_heights = np.array([column.peaks.height for column in columns])
    sizes = np.abs(rows.readings - rows.estimates)
    could_be_peak = sizes < _LEAST_PEAK_HEIGHTS * np.abs(peak_heights)
    is_safe = (rows.readings != rest_values) & ~could_be_peak & ~_could_wrap(rows)
    if not is_proposed.any():
        return is_safe

    least_sizes = [max(_LEAST_REPAIR_SPREAD * column.spread, _LEAST_REPAIR_MOVES * column.move) for column in columns]
    is_worthwhile = sizes > np.array(least_sizes)
    is_lasting = np.isin(context.labels, (DROPOUT, STUCK, FAR_LEVEL)) | (context.readings == rest_values)
    is_beside_lasting = _is_near(is_lasting)[due]
    return is_safe & (~is_proposed | (is_worthwhile & ~is_beside_lasting))
