"""This module measures each reading's residual, and the roughness of the stretch of the log around each glitch.

A reading's *residual* is its distance from what the nearby rows and the other columns predict. The *roughness* around
a glitch is the 85th percentile of its column's residuals in the 42 rows around it. `grading.py` compares the two.
"""

import math

from ...compiler.jit import inline
from ..labels import GAP, GLITCH, GOOD, LOOK_AHEAD
from .shifts import GlitchModel, SweepTable

_LOOK_BACK = 30
"""The number of rows before a glitch whose residuals count towards the estimate of the noise level around the
glitch."""
HISTORY_ROWS = _LOOK_BACK + LOOK_AHEAD
"""The number of latest rows that the glitch search (`sweep`) still reads, and that must stay in its table when room is
made."""
_ROUGH_TAIL_SHARE = 0.15
"""The noise level around a glitch is the residual that this share of the nearby ones exceed: their 85th percentile."""
_MOST_GAP_ROWS = 2
"""If a column has more missing cells than this in the 42 rows around a glitch, a missing cell next to the glitch is
taken to be part of a long gap. Nothing then shows that the column comes back."""


@inline
def _residual(model: GlitchModel, table: SweepTable, n: int, j: int, end: int) -> float:
    """Return the absolute distance of reading (n, j) from what the rows up to `end` and the other columns predict.

    For a repaired cell that is the size of its repair, and for a gap it is NaN. For a good cell it is the size of the
    correction that least squares would add to that cell alone.
    """
    if table.labels[n, j] != GOOD:
        return abs(table.readings[n, j] - table.values[n, j])
    gradient = 0.0
    curvature = 0.0
    for k in range(min(model.lags, end - n) + 1):
        gradient += table.slopes[n + k, k * table.values.shape[1] + j]
        curvature += model.signature_norms[j, k, k]
    return abs(gradient) / curvature


@inline
def _roughness(model: GlitchModel, table: SweepTable, n: int, j: int, length: int, end: int) -> float:
    """Return the 85th percentile of column j's residuals around the glitch of `length` rows from row n.

    The rows from 30 before n up to `end` count, except for gaps and the glitch itself. Another glitch counts once,
    however long it is. The result is infinite if the glitch touches a long gap, such as a hole in time, because then
    nothing shows that the column comes back. For a glitch of one row, a reading on just one side is enough.
    """
    count = 0
    gap_count = 0
    for at in range(max(n - _LOOK_BACK, 0), end + 1):
        is_gap = table.labels[at, j] == GAP
        gap_count += is_gap
        continues_a_glitch = at > 0 and table.labels[at, j] == GLITCH and table.labels[at - 1, j] == GLITCH
        if n <= at < n + length or continues_a_glitch or is_gap:
            continue
        residual = table.residuals[at, j] if at < n else _residual(model, table, at, j, end)

        # This is one step of an insertion sort, with the largest residual first.
        place = count
        while place > 0 and table.sorted_residuals[place - 1] < residual:
            table.sorted_residuals[place] = table.sorted_residuals[place - 1]
            place -= 1
        table.sorted_residuals[place] = residual
        count += 1

    has_gap_before = table.labels[max(n - 1, 0), j] == GAP
    has_gap_after = table.labels[min(n + length, end), j] == GAP
    missing_sides = int(has_gap_before) + int(has_gap_after)
    lacks_neighbours = missing_sides == 2 or (missing_sides == 1 and length > 1)
    if count == 0 or (lacks_neighbours and gap_count > _MOST_GAP_ROWS):
        return math.inf
    return table.sorted_residuals[int(_ROUGH_TAIL_SHARE * count)]


@inline
def measure_row(model: GlitchModel, table: SweepTable, n: int, end: int) -> None:
    """Fill row n of `table.residuals`, and of `table.roughness` where the row has a glitch.

    Row n must have its final labels, and `end` is the last row that may be looked at. All cells of one glitch get the
    roughness that was measured at its first row. A residual is a reading's distance from what nearby rows and the other
    columns predict. A glitch's roughness is the 85th percentile of its column's residuals in the rows around it.
    """
    for j in range(table.values.shape[1]):
        table.residuals[n, j] = _residual(model, table, n, j, end)
        length = 0
        while n + length <= end and table.labels[n + length, j] == GLITCH:
            length += 1
        if length > 0 and table.labels[n - 1, j] == GLITCH:
            table.roughness[n, j] = table.roughness[n - 1, j]
        elif length > 0:
            table.roughness[n, j] = _roughness(model, table, n, j, length, end)
