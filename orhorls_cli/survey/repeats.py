"""The readings of a column that repeat as those of a stuck or clipped sensor do."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Mask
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


def repeats(values: Array) -> Repeats:
    present, rows = np.isfinite(values), np.zeros(len(values), bool)
    levels, counts = np.unique(readings := values[present], return_counts=True)
    if len(levels) < 2 or counts.max() < _PILE:
        return Repeats(rows, rows, 0.0)
    lengths = np.diff(np.flatnonzero(np.diff(readings, prepend=np.nan)), append=len(readings))
    rows[present] = (lengths > survey_column(values).patience).repeat(lengths)
    piles, steep = (
        np.isin(
            values,
            [levels[end] for end, beside in ((0, 1), (-1, -2)) if counts[end] >= max(_PILE, times * counts[beside])],
        )
        for times in (1, _STEEP)
    )
    counted = ((values != 0) | (levels[0] < 0)) & (np.arange(len(values)) >= lengths[0])
    return Repeats((rows | piles) & counted, steep & counted & (len(levels) > 2 * _PILE), float(np.diff(levels).min()))
