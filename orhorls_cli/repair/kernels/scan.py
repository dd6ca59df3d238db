"""The first pass, column by column and with no model: impossible readings, gross glitches, freezes and far levels.

Sensors share probes, buses and power. So it never asks whether other columns jumped too.
"""

import math
from typing import NamedTuple

from ...arrays import Array
from ...compiler.jit import inline, kernel
from ..labels import ABSURD, CODE, DROPOUT, FAR, GAP, GLITCH, GOOD, LONGEST_RUN, LOOK_AHEAD, ODD, RANGE, STUCK, Labels

_JUMP = 10.0
"""In typical moves. A smaller change is not looked at."""
_GROSS = 20.0
"""A gross glitch is this many times the typical move, and most of what happens around it."""
_LONG_LEAPS = 40.0
"""A gross glitch of over two rows, which a real dip or surge is more like, is also this many times the leap."""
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
    floor: Array  # the ends of its bulk, with the margin
    ceiling: Array
    margin: Array
    move: Array
    smallest: Array  # the least size of a gross glitch; infinite where peaks are the signal
    leap: Array  # a large move that is still common
    turn: Array  # of an angle; else 0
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
    dropout: Array  # the value of its last long dropout, or NaN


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
def _is_calm(rules: Rules, rows: Rows, n: int, j: int, length: int, end: int, size: float, times: float) -> bool:
    """Whether most readings around a departure of this `size` are at the level that it left, or near it and still.

    To be at the level, or still, is to be off by so many `times` less than the departure is.
    """
    count = 0
    at_level = 0
    near = 0
    still = 0
    for at in range(max(n - LOOK_AHEAD, 1), end + 1):
        distance = _apart(rules, j, rows.raw[at, j], rows.last[j])
        if (at < n or at >= n + length) and math.isfinite(distance):
            count += 1
            at_level += times * distance < size
            near += distance < _BACK * size
            still += times * _apart(rules, j, rows.raw[at, j], rows.raw[at - 1, j]) < size
    return 2 * at_level > count or (3 * still > 2 * count and 3 * near > 2 * count)


@inline
def _departure_length(rules: Rules, rows: Rows, n: int, j: int, end: int) -> int:
    """The rows from (n, j) until the column is back where it was, or 0 if that takes over 8."""
    before = rows.last[j]
    value = rows.raw[n, j]
    reach = max(_BACK * _apart(rules, j, value, before), 2.0 * rules.move[j])
    for length in range(1, min(LONGEST_RUN, end - n) + 1):
        later = rows.raw[n + length, j]
        is_in_order_again = rules.rising[j] > 0 and value < before <= later
        if _apart(rules, j, later, before) < reach or is_in_order_again:
            return length
    return 0


@inline
def _grade(rules: Rules, rows: Rows, n: int, j: int, length: int, end: int) -> int:
    """GLITCH, ODD or GOOD, for the departure of `length` rows from (n, j)."""
    before = rows.last[j]
    value = rows.raw[n, j]
    after = rows.raw[n + length, j]
    size = 0.0
    for at in range(n, n + length):
        reading = rows.raw[at, j]
        if math.isfinite(reading) and not _listed(rules.codes[j], reading):
            size = max(size, min(_apart(rules, j, reading, before), _apart(rules, j, reading, after)))

    if rules.rising[j] > 0:
        is_out_of_order = before <= after and (value < before or value > after)
        return GLITCH if is_out_of_order and size > 1.5 * rules.move[j] else GOOD
    if length < rules.hold[j] - 1 and after == before:  # a held reading does not come back within its hold
        return GLITCH if size > 0.3 * _JUMP * rules.move[j] else GOOD
    ends_abruptly = _apart(rules, j, after, before) < 0.5 * _BACK * size  # a real surge dies away
    begins_abruptly = _JUMP * _apart(rules, j, value, before) > size
    if not (ends_abruptly and begins_abruptly) or rules.smallest[j] == math.inf:
        return GOOD
    is_gross = size > max(_GROSS * rules.move[j], rules.smallest[j]) and (
        length <= 2 or size > _LONG_LEAPS * rules.leap[j]
    )
    if is_gross and _is_calm(rules, rows, n, j, length, end, size, _GROSS):
        return GLITCH
    is_unusual = size > 2.0 * rules.leap[j]
    return ODD if is_unusual and _is_calm(rules, rows, n, j, length, end, size, _JUMP) else GOOD


@inline
def _mark_departure(rules: Rules, rows: Rows, n: int, j: int, end: int) -> None:
    """Label the run that starts with a jump at (n, j), if it is absurd, or large and comes back within 8 rows."""
    before = rows.last[j]
    value = rows.raw[n, j]
    length = _departure_length(rules, rows, n, j, end)
    scale = max(abs(rules.low[j]), abs(rules.high[j]), abs(before))
    if abs(value) > _ABSURD * scale * (1.0 if length > 0 else _ABSURD) > 0:
        rows.labels[n, j] = ABSURD
        return
    if length == 0 or rows.age[j] > LONGEST_RUN:
        return
    label = _grade(rules, rows, n, j, length, end)
    if label == GOOD:
        return

    is_dropout = label == GLITCH and length > 1
    for at in range(n, n + length):
        is_dropout &= rows.raw[at, j] == 0 or not math.isfinite(rows.raw[at, j])
    after = rows.raw[n + length, j]
    is_straight = rules.hold[j] == 0 and _apart(rules, j, after, before) == abs(after - before)
    slope = (after - before) / (length + 1) if is_straight else 0.0
    for at in range(n, n + length):
        rows.labels[at, j] = DROPOUT if is_dropout else label
        rows.guesses[at, j] = before + slope * (at - n + 1)


@inline
def _freeze(rules: Rules, rows: Rows, n: int, j: int, end: int, has_jumped: bool) -> int:
    """DROPOUT for over 8 equal readings that jumped out of the column's spread, and STUCK for too many anywhere."""
    value = rows.raw[n, j]
    if rows.repeats[j] > 1 and DROPOUT <= rows.labels[n - 1, j] <= STUCK:
        return rows.labels[n - 1, j]
    if value == rules.rest[j] or rules.smallest[j] == math.inf:
        return GOOD
    ahead = 0
    while n + ahead < end and rows.raw[n + ahead + 1, j] == value:
        ahead += 1
    if rules.rising[j] > 0:
        return DROPOUT if value < rows.last[j] and has_jumped and ahead >= LONGEST_RUN else GOOD
    if rules.patience[j] == math.inf:
        return GOOD
    outside = max(rules.low[j] - value, value - rules.high[j])
    is_out_of_spread = outside > 0.5 * (rules.high[j] - rules.low[j]) or value == 0
    if has_jumped and ahead >= LONGEST_RUN and is_out_of_spread:
        return DROPOUT
    return STUCK if rows.repeats[j] > 1 and rows.repeats[j] + ahead > rules.patience[j] else GOOD


@inline
def _is_far(rules: Rules, rows: Rows, n: int, j: int) -> bool:
    """Whether a reading is outside the column's bulk, and was not reached by an ordinary move."""
    value = rows.raw[n, j]
    is_outside = value < rules.floor[j] or value > rules.ceiling[j]
    return is_outside and abs(value - rows.last[j]) > rules.margin[j] and not _listed(rules.codes[j], value)


@inline
def _far_label(rules: Rules, rows: Rows, n: int, j: int, end: int) -> int:
    """FAR if over 8 of the readings around (n, j) are far too, and otherwise ODD."""
    count = 0
    for at in range(max(n - LOOK_AHEAD, 0), end + 1):
        count += _is_far(rules, rows, at, j)
    return FAR if count > LONGEST_RUN else ODD


@inline
def _judge(rules: Rules, rows: Rows, n: int, j: int, end: int) -> None:
    """Label a reading that is possible, and that no earlier row has labelled."""
    before = rows.last[j]
    value = rows.raw[n, j]
    distance = _apart(rules, j, value, before)
    has_jumped = distance > _JUMP * rules.move[j]
    has_fallen = rules.rising[j] > 0 and value < before
    rows.guesses[n, j] = before
    if has_jumped or has_fallen or (rules.hold[j] > 0 and distance > 0):
        _mark_departure(rules, rows, n, j, end)
    if rows.labels[n, j] == GOOD:
        rows.labels[n, j] = _freeze(rules, rows, n, j, end, has_jumped)
        if rows.labels[n, j] == DROPOUT:
            rows.dropout[j] = value
        elif has_jumped and value == rows.dropout[j]:
            rows.labels[n, j] = FAR
    if rows.labels[n, j] == GOOD and _is_far(rules, rows, n, j):
        rows.labels[n, j] = _far_label(rules, rows, n, j, end)


@kernel
def scan(rules: Rules, rows: Rows, start: int, stop: int, last: int) -> None:
    """Label rows `start` to `stop`, which may look ahead as far as row `last`."""
    for n in range(start, stop):
        for j in range(rows.raw.shape[1]):
            value = rows.raw[n, j]
            is_repeat = n > 0 and value == rows.raw[n - 1, j]
            rows.repeats[j] = rows.repeats[j] + 1 if is_repeat else 1

            label = GOOD
            if not math.isfinite(value):
                label = GAP
            elif value < rules.least[j] or value > rules.most[j]:
                label = RANGE
            elif _listed(rules.codes[j], value):
                label = CODE
            if label != GOOD:
                rows.labels[n, j] = label
                rows.guesses[n, j] = rows.last[j]
            elif rows.labels[n, j] == GOOD:
                _judge(rules, rows, n, j, min(n + LOOK_AHEAD, last))

            if rows.labels[n, j] == GOOD:
                rows.last[j] = value
                rows.age[j] = 0.0
            else:
                rows.age[j] += 1
