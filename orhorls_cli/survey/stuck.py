"""The readings of a column that repeat as those of a stuck or clipped sensor do."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Integers, Mask
from .columns import survey_column

_PILE, _STEEP = 5, 4
"""The highest or lowest value is a limit if it has at least _PILE readings, and as many as the value next to it. The
limit is steep if it has _STEEP times as many.
"""


class Repeats(NamedTuple):
    rows: Mask
    """In a freeze, or piled up at an end of the range. A floor of 0 and the first run are idling, and do not count."""
    steep: Mask
    """Those at a steep limit, which noise and a coarse grid do not explain."""
    step: float
    """The column's resolution."""


def _piled_up(values: Array, levels: Array, counts: Integers, times: int) -> Mask:
    """The readings at an end of the range that has so many `times` the readings of the value next to it."""
    ends = [levels[end] for end, beside in ((0, 1), (-1, -2)) if counts[end] >= max(_PILE, times * counts[beside])]
    return np.isin(values, ends)


def repeats(values: Array) -> Repeats:
    is_present = np.isfinite(values)
    readings = values[is_present]
    is_frozen = np.zeros(len(values), bool)
    levels, counts = np.unique(readings, return_counts=True)
    if len(levels) < 2 or counts.max() < _PILE:
        return Repeats(is_frozen, is_frozen, 0.0)

    run_lengths = np.diff(np.flatnonzero(np.diff(readings, prepend=np.nan)), append=len(readings))
    is_frozen[is_present] = (run_lengths > survey_column(values).patience).repeat(run_lengths)
    is_idling = ((values == 0) & (levels[0] >= 0)) | (np.arange(len(values)) < run_lengths[0])
    at_limit = _piled_up(values, levels, counts, 1)
    at_steep_limit = _piled_up(values, levels, counts, _STEEP) & (len(levels) > 2 * _PILE)
    return Repeats((is_frozen | at_limit) & ~is_idling, at_steep_limit & ~is_idling, float(np.diff(levels).min()))


def stuck_until_a_jump(values: Array) -> Mask:
    """Long runs of one reading that end in a jump. The `values` have no gaps."""
    column = survey_column(values)
    starts = np.flatnonzero(np.diff(values, prepend=np.nan))
    run_lengths = np.diff(starts, append=len(values))
    jumps = np.abs(np.diff(values[starts], append=values[-1:]))
    return np.repeat((run_lengths > column.patience) & (jumps > 3 * column.leap), run_lengths)
