"""This module checks that a run of cells has the shape of a glitch, without using the autoregression's predictions.

A linear model knows nothing of steps, noisy spells or coarse sensors, and would propose to repair all three.
"""

from ...compiler.jit import inline
from ..labels import LONGEST_RUN
from .shifts import GlitchModel, SweepTable

_SMOOTH_MOVE_SHARE = 0.5
"""A column is smooth, so that its glitches must pass stricter tests of shape, if its mean absolute change per row is
under this share of its standard deviation."""
_LEAST_RETURN_SHARE = 0.15
"""In a smooth column (see `_SMOOTH_MOVE_SHARE`), the smaller of the jumps into and out of a glitch must be over this
share of the larger one."""
_LEAST_PROMINENCE = 0.3
"""In a smooth column (see `_SMOOTH_MOVE_SHARE`), each cell of a glitch must lie beyond the values just before and after
the glitch by at least this share of the proposed correction. A step change fails this test."""
_LEAST_SHIFT_STEPS = 1.5
"""A repair must change a reading by at least this many quantisation steps, since a flicker of one step is no glitch."""
_ONSET_ROWS = 3
"""One of this many values before a glitch must be nearer to the estimate for its first cell than to that cell's
reading. Otherwise the glitch began earlier, or is a step change."""
_NEIGHBOURHOOD_ROWS = 8
"""The number of rows on each side of a glitch in which the column's large row-to-row changes are counted, to recognise
a noisy spell."""
_ORDINARY_MOVES = 2.0
"""A row-to-row change near a glitch counts as large if it exceeds this * the column's mean absolute change +
`_LARGE_MOVE_SHARE` * the glitch's size. Many large ones mean a noisy spell."""
_LARGE_MOVE_SHARE = 0.25
"""A row-to-row change near a glitch counts as large if it exceeds `_ORDINARY_MOVES` * the column's mean absolute change
+ this * the glitch's size. Many large ones mean a noisy spell."""
_MOST_LARGE_MOVES = 0.4
"""If over this share of the row-to-row changes around a supposed glitch are large (see `_LARGE_MOVE_SHARE`), it is part
of a noisy spell and is not repaired."""


@inline
def comes_back(model: GlitchModel, table: SweepTable, n: int, j: int, length: int, end: int) -> bool:
    """Return whether column j leaves the run of `length` cells from row n in the opposite direction to its entry.

    This is a quick test that rules out steps and ramps: the smaller of the two moves must be over 0.15 of the larger.
    The answer is True without a test if the column is not smooth (its mean change per row is at least half its standard
    deviation), or if the run reaches `end`, the last known row.
    """
    if n + length > end or model.mean_move[j] >= _SMOOTH_MOVE_SHARE * model.deviation[j]:
        return True
    rise = table.values[n, j] - table.values[n - 1, j]
    fall = table.values[n + length - 1, j] - table.values[n + length, j]
    return rise * fall > _LEAST_RETURN_SHARE * max(rise * rise, fall * fall)


@inline
def looks_like_glitch(
    model: GlitchModel, table: SweepTable, n: int, j: int, length: int, end: int, shift: float
) -> bool:
    """Return whether adding `shift` to the `length` cells of column j from row n would be a plausible repair.

    `end` is the last row that may be looked at. A move is the change from one row to the next, and a column is smooth
    if its mean move is under half its standard deviation. All of these rules must hold:

    1. The shift is at least 1.5 of the column's quantisation steps.
    2. The repaired first cell is outside the range of the column's good readings by no more than one standard
       deviation, or by no more than it was before the repair.
    3. In a smooth column, every cell of the run lies beyond both neighbours of the run by at least 0.3 of the shift.
    4. The run is no step. Take the level half-way between the first cell's value and its repaired value. The column is
       on the repaired side of that level within the 3 rows before the run, and again after the run, by row n + 8.
    5. The run is not in a noisy spell: at most 40% of the moves within 8 rows of it exceed twice the mean move plus a
       quarter of |shift|.
    """
    values = table.values
    size = abs(shift)
    if size < _LEAST_SHIFT_STEPS * model.resolution[j]:
        return False

    outside_after = max(model.low[j] - values[n, j] - shift, values[n, j] + shift - model.high[j])
    outside_allowed = max(model.deviation[j], model.low[j] - values[n, j], values[n, j] - model.high[j])
    if outside_after > outside_allowed:
        return False

    # Multiplying by `sign` makes the glitch point upwards, so that one set of comparisons serves both directions.
    sign = -1.0 if shift > 0 else 1.0
    is_smooth = model.mean_move[j] < _SMOOTH_MOVE_SHARE * model.deviation[j]
    if is_smooth:
        row_after = n + length if n + length <= end else n - 1
        higher_neighbour = max(sign * values[n - 1, j], sign * values[row_after, j])
        for at in range(n, n + length):
            if sign * values[at, j] - higher_neighbour < _LEAST_PROMINENCE * size:
                return False

    half_way = sign * values[n, j] - 0.5 * size
    is_low_before = False
    for back in range(1, min(n, _ONSET_ROWS) + 1):
        is_low_before |= sign * values[n - back, j] < half_way
    is_low_after = n + length > end
    for at in range(n + length, min(n + LONGEST_RUN, end) + 1):
        is_low_after |= not sign * table.readings[at, j] > half_way  # A gap (NaN) counts as low.
    if not (is_low_before and is_low_after):
        return False

    large_move = _ORDINARY_MOVES * model.mean_move[j] + _LARGE_MOVE_SHARE * size
    large_count = 0
    count = 0
    for at in range(max(n - _NEIGHBOURHOOD_ROWS, 1), min(n + length + _NEIGHBOURHOOD_ROWS, end) + 1):
        if at < n or at > n + length:
            large_count += abs(table.readings[at, j] - table.readings[at - 1, j]) > large_move
            count += 1
    return large_count <= _MOST_LARGE_MOVES * count
