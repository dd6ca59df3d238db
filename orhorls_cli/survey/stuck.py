"""This module finds the readings of a column that repeat as those of a stuck or a clipped (saturated) sensor do."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Integers, Mask
from .columns import survey_column

_MIN_REPEATS = 5
"""A value must occur at least this many times in a column before it can count as stuck, or as a clipping limit."""
_SHARP_LIMIT_RATIO = 4
"""A column's minimum or maximum is clearly a saturation limit if `its count >= this * count of the nearest value`."""
_MIN_LEVELS_FOR_SHARP_LIMIT = 11
"""A pile of readings at a column's minimum or maximum is clear saturation only with this many distinct values.

With fewer, a coarse resolution explains the pile.
"""
_JUMP_RATIO = 3
"""A stuck sensor recovers by a jump of more than this many times the 90th percentile of its nonzero changes."""


class Repeats(NamedTuple):
    """Marks the suspiciously repeated readings among the n rows of one column.

    An idle machine also repeats its readings. So neither mask includes zeros in a column that is never negative, or the
    run of equal readings with which the column starts.
    """

    rows: Mask
    """A mask (n,) of the readings in an unusually long run of one value, or piled up at an end of the range."""
    at_sharp_limit: Mask
    """A mask (n,) of the readings that pile up at an end of the range more than noise or rounding can explain."""
    step: float
    """The smallest difference between two distinct readings, or 0 if the column has too few repeats to be examined."""


def _at_clipping_limit(values: Array, levels: Array, counts: Integers, ratio: int) -> Mask:
    """Return a mask of the `values` (n,) that equal the column's minimum or maximum, if readings pile up there.

    The sorted distinct readings `levels` occur `counts` times. Readings pile up at an end of the range if it occurs at
    least five times, and at least `ratio` times as often as the level next to it.
    """
    limits = []
    for end, neighbour in ((0, 1), (-1, -2)):
        if counts[end] >= max(_MIN_REPEATS, ratio * counts[neighbour]):
            limits.append(levels[end])
    return np.isin(values, limits)


def repeats(values: Array) -> Repeats:
    """Return masks of the readings among a column's `values` (n,) that look stuck or clipped. NaN is a gap."""
    is_present = np.isfinite(values)
    readings = values[is_present]
    is_stuck = np.zeros(len(values), bool)
    levels, counts = np.unique(readings, return_counts=True)
    if len(levels) < 2 or counts.max() < _MIN_REPEATS:
        return Repeats(is_stuck, is_stuck, 0.0)

    run_starts = np.flatnonzero(np.diff(readings, prepend=np.nan))
    run_lengths = np.diff(run_starts, append=len(readings))
    is_long_run = run_lengths > survey_column(values).max_run_length
    is_stuck[is_present] = is_long_run.repeat(run_lengths)

    at_limit = _at_clipping_limit(values, levels, counts, ratio=1)
    has_many_levels = len(levels) >= _MIN_LEVELS_FOR_SHARP_LIMIT
    at_sharp_limit = _at_clipping_limit(values, levels, counts, _SHARP_LIMIT_RATIO) & has_many_levels

    at_zero_floor = (values == 0) & (levels[0] >= 0)
    readings_so_far = np.cumsum(is_present)
    in_first_run = readings_so_far <= run_lengths[0]
    is_idle = at_zero_floor | in_first_run
    smallest_step = float(np.diff(levels).min())
    return Repeats((is_stuck | at_limit) & ~is_idle, at_sharp_limit & ~is_idle, smallest_step)


def stuck_until_a_jump(values: Array) -> Mask:
    """Return a mask (n,) of the `values` (n,) that are in an unusually long run of one reading, which ends in a jump.

    A sensor that comes unstuck jumps to the true value, whereas a signal that was really still moves on gradually. The
    values must have no gaps.
    """
    column = survey_column(values)
    run_starts = np.flatnonzero(np.diff(values, prepend=np.nan))
    run_lengths = np.diff(run_starts, append=len(values))
    jump_after_run = np.abs(np.diff(values[run_starts], append=values[-1:]))
    is_stuck_run = (run_lengths > column.max_run_length) & (jump_after_run > _JUMP_RATIO * column.large_move)
    return np.repeat(is_stuck_run, run_lengths)
