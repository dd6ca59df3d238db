"""The first pass, column by column and with no model: codes, readings out of range, gross glitches and freezes.

Sensors share probes, buses and power. So it never asks whether other columns jumped too.
"""

import math
from typing import NamedTuple

from ...arrays import Array
from ...compiler.jit import inline, kernel
from ..labels import ABSURD, CODE, DROPOUT, GAP, GLITCH, GOOD, LONGEST_RUN, LOOK_AHEAD, RANGE, STUCK, Labels

_JUMP = 10.0
"""In typical moves. A smaller change is not looked at."""
_GROSS = 20.0
"""A gross glitch is this many times the typical move, and most of what happens around it."""
_BACK = 0.3
"""A glitch ends at the first reading that is within this share of its first jump from where it began."""
_ABSURD = 1000.0
"""In the column's own size."""


class Rules(NamedTuple):
    """What the survey and the user say. Each array has one entry per column."""

    least: Array  # what the sensor can read
    most: Array
    low: Array  # the middle of its readings
    high: Array
    move: Array
    smallest: Array  # the least size of a gross glitch; infinite where peaks are the signal
    longer: Array  # the same for one of over two rows, which a real dip or surge is more like
    turn: Array  # of an angle, or of a column that may prove to be one; else 0
    hold: Array
    rising: Array  # 1 for a running total
    rest: Array  # a value that is no freeze, or NaN
    patience: Array
    codes: Array  # (d, k): each column's, and then NaN


class Rows(NamedTuple):
    """(n, d), and then the state of each column."""

    raw: Array
    labels: Labels
    guesses: Array  # of the bad cells, from their own column
    last: Array  # the last reading that was believed
    age: Array  # the rows since then
    repeats: Array  # the equal readings in a row so far


@inline
def _apart(rules: Rules, j: int, first: float, second: float) -> float:
    """The distance between two readings, the shorter way round if both could be angles."""
    distance, turn = abs(first - second), rules.turn[j]
    on_circle = min(first, second) >= -0.5 * turn and max(first, second) <= turn and distance <= turn
    return min(distance, turn - distance) if on_circle else distance


@inline
def _listed(values: Array, value: float) -> bool:
    found = False
    for at in range(len(values)):
        found |= values[at] == value
    return found


@inline
def _is_calm(rules: Rules, rows: Rows, n: int, j: int, length: int, end: int, size: float) -> bool:
    """Whether most readings around a run are at the level that it left, or near it and moving little."""
    level = near = still = count = 0
    for at in range(max(n - LOOK_AHEAD, 1), end + 1):
        distance = _apart(rules, j, rows.raw[at, j], rows.last[j])
        if (at < n or at >= n + length) and math.isfinite(distance):
            level, near, count = level + (_GROSS * distance < size), near + (distance < _BACK * size), count + 1
            still += _GROSS * _apart(rules, j, rows.raw[at, j], rows.raw[at - 1, j]) < size
    return 2 * level > count or (3 * still > 2 * count and 3 * near > 2 * count)


@inline
def _mark_glitch(rules: Rules, rows: Rows, n: int, j: int, end: int) -> None:
    """Label the run that starts with a jump at (n, j), if it comes back within 8 rows and is gross."""
    raw, before, value = rows.raw, rows.last[j], rows.raw[n, j]
    jump, length, size, equal = _apart(rules, j, value, before), 1, 0.0, True
    reach = max(_BACK * jump, 2.0 * rules.move[j])
    while n + length <= end and length <= LONGEST_RUN and not _apart(rules, j, raw[n + length, j], before) < reach:
        if rules.rising[j] > 0 and value < before <= raw[n + length, j]:
            break
        length += 1
    back = n + length <= end and length <= LONGEST_RUN
    after = raw[n + length, j] if back else before
    scale = max(abs(rules.low[j]), abs(rules.high[j]), abs(before))
    if abs(value) > _ABSURD * scale * (1.0 if back else _ABSURD) > 0:
        rows.labels[n, j], rows.guesses[n, j] = ABSURD, before
        return
    if not back or rows.age[j] > LONGEST_RUN:
        return
    for at in range(n, n + length):
        if math.isfinite(raw[at, j]) and not _listed(rules.codes[j], raw[at, j]):
            size = max(size, min(_apart(rules, j, raw[at, j], before), _apart(rules, j, raw[at, j], after)))
            equal &= raw[at, j] == value
    if rules.rising[j] > 0:
        gross = before <= after and (value < before or value > after) and size > rules.move[j]
    elif length < rules.hold[j] - 1 and after == before:  # a held reading does not come back within its hold
        gross = size > 0.3 * _JUMP * rules.move[j]
    else:
        gross = size > max(_GROSS * rules.move[j], rules.smallest[j], rules.longer[j] * (length > 2))
        gross = gross and _apart(rules, j, after, before) < 0.5 * _BACK * size  # a real surge dies away
        gross = gross and _JUMP * jump > size  # and begins with its own jump
        gross = gross and _is_calm(rules, rows, n, j, length, end, size)
    for at in range(n, n + length if gross else n):
        if math.isfinite(raw[at, j]):
            rows.labels[at, j] = DROPOUT if equal and length > 1 and value == 0 else GLITCH
            straight = rules.hold[j] == 0 and _apart(rules, j, after, before) == abs(after - before)
            rows.guesses[at, j] = before + straight * (after - before) * (at - n + 1) / (length + 1)


@inline
def _freeze(rules: Rules, rows: Rows, n: int, j: int, end: int, jumped: bool) -> int:
    """DROPOUT for over 8 equal readings that jumped out of the column's spread, and STUCK for too many anywhere."""
    value, ahead = rows.raw[n, j], 0
    if rows.repeats[j] > 1 and DROPOUT <= rows.labels[n - 1, j] <= STUCK:
        return rows.labels[n - 1, j]
    if value == rules.rest[j] or rules.patience[j] == math.inf:
        return GOOD
    while n + ahead < end and rows.raw[n + ahead + 1, j] == value:
        ahead += 1
    outside = max(rules.low[j] - value, value - rules.high[j])
    if jumped and ahead >= LONGEST_RUN and (outside > 0.5 * (rules.high[j] - rules.low[j]) or value == 0):
        return DROPOUT
    return STUCK if rows.repeats[j] > 1 and rows.repeats[j] + ahead > rules.patience[j] else GOOD


@kernel
def scan(rules: Rules, rows: Rows, start: int, stop: int, last: int) -> None:
    """Label rows `start` to `stop`, which may look ahead as far as row `last`."""
    for n in range(start, stop):
        end = min(n + LOOK_AHEAD, last)
        for j in range(rows.raw.shape[1]):
            value, before = rows.raw[n, j], rows.last[j]
            rows.repeats[j] = rows.repeats[j] + 1 if n > 0 and value == rows.raw[n - 1, j] else 1
            distance = _apart(rules, j, value, before)
            jumped = distance > _JUMP * rules.move[j]
            if not math.isfinite(value):
                rows.labels[n, j], rows.guesses[n, j] = GAP, before
            elif value < rules.least[j] or value > rules.most[j]:
                rows.labels[n, j], rows.guesses[n, j] = RANGE, before
            elif _listed(rules.codes[j], value):
                rows.labels[n, j], rows.guesses[n, j] = CODE, before
            elif rows.labels[n, j] == GOOD:
                if jumped or (rules.rising[j] > 0 and value < before) or (rules.hold[j] > 0 and distance > 0):
                    _mark_glitch(rules, rows, n, j, end)
                if rows.labels[n, j] == GOOD:
                    rows.labels[n, j], rows.guesses[n, j] = _freeze(rules, rows, n, j, end, jumped), before
            believed = rows.labels[n, j] == GOOD or rows.labels[n, j] == STUCK
            rows.last[j], rows.age[j] = (value, 0.0) if believed else (before, rows.age[j] + 1)
