"""This module is the first pass of `clean`: it labels impossible readings, gross glitches, freezes and far levels.

The pass uses no model, and takes each column by itself. Sensors share probes, buses and power, so that they often fail
together, and a jump in the other columns is therefore never taken as a sign that a jump is real.

In every function, (n, j) is the row and column of the cell that is being judged, and `end` is the last row that may be
looked at.
"""

import math
from typing import NamedTuple

from ...arrays import Array
from ...compiler.jit import inline, kernel
from ..labels import (
    ABSURD,
    CODE,
    DROPOUT,
    FAR_LEVEL,
    GAP,
    GLITCH,
    GOOD,
    LONGEST_RUN,
    LOOK_AHEAD,
    POSSIBLE_GLITCH,
    RANGE,
    STUCK,
    Labels,
)

_JUMP_MOVES = 10.0
"""A reading has jumped if it is over this many typical moves from the last good one. Smaller changes are ordinary. A
typical move is the median change between consecutive readings that differ."""
_RETURN_SHARE = 0.3
"""An excursion ends at the first reading with |reading - level before| < this * |its first reading - level before|."""
_RETURN_MOVES = 2.0
"""An excursion also ends at a reading within this many typical moves of the level before it, to allow for noise. A
typical move is the median change between consecutive readings that differ."""
_ABRUPT_END_SHARE = 0.15
"""An excursion can be a glitch only if |reading after it - reading before it| < this * its height. A real surge
fades."""
_ABRUPT_START_RATIO = 10.0
"""An excursion can be a glitch only if its height < this * |its first reading - reading before it|. One that builds up
more slowly may be real."""
_GROSS_RATIO = 20.0
"""An excursion is a glitch, with no model needed, only if its height is over this many times both the column's median
nonzero change per row and the variation of most readings around it."""
_SPIKE_ROWS = 2
"""An excursion of more rows than this is more like a real dip or surge, so to be a glitch it must also pass the test of
`_LONG_GLITCH_LARGE_MOVES`."""
_LONG_GLITCH_LARGE_MOVES = 40.0
"""An excursion of over `_SPIKE_ROWS` rows is labelled `GLITCH` only if its height is over this many times the 90th
percentile of its column's nonzero changes per row."""
_POSSIBLE_LARGE_MOVES = 2.0
"""An excursion is labelled `POSSIBLE_GLITCH` only if its height is over this many times the 90th percentile of its
column's nonzero changes per row. Smaller ones are common."""
_POSSIBLE_RATIO = 10.0
"""An excursion is labelled `POSSIBLE_GLITCH` only if its height is over this many times the variation of most readings
in the rows around it."""
_CALM_SHARE = 2 / 3
"""An excursion stands out from a drifting column if over this share of the readings around it are near the last good
reading, and over this share changed little from the row before. Both are judged against the excursion's height."""
_TOTAL_GLITCH_MOVES = 1.5
"""In a running total, such as an energy meter's, a reading that breaks the rising order is a glitch if it is off by
over this many times the column's median nonzero change per row. Less is jitter."""
_HELD_GLITCH_MOVES = 3.0
"""In a sample-and-hold column, an excursion that comes back within one hold period is a glitch if it is off by over
this many times the column's median nonzero change per row."""
_ABSURD_RATIO = 1000.0
"""A reading is labelled `ABSURD` if |reading| > this * m and the column comes back within 8 rows, or if |reading| >
this^2 * m. Here m is the largest size of the last good reading and the ends of the column's middle 80%."""
_DROPOUT_MARGIN = 0.5
"""A jump to a value other than 0, which then repeats, is labelled `DROPOUT` if it lies outside the middle 80% of its
column's distinct readings by over this share of the width of that middle range."""


class ScanRules(NamedTuple):
    """The thresholds for checking each of d columns, from its statistics and from the ranges that the user gave.

    Arrays are (d,), in the columns' own units.
    """

    range_low: Array
    """The lowest value that the sensor can read, or minus infinity."""
    range_high: Array
    """The highest value that the sensor can read, or infinity."""
    middle_low: Array
    """The lower end of the middle 80% of the column's distinct readings."""
    middle_high: Array
    """The upper end of the middle 80% of the column's distinct readings."""
    far_below: Array
    """The lower end of the range of the column's lasting readings, minus `far_margin`. A reading below this may be
    labelled `FAR_LEVEL`."""
    far_above: Array
    """The upper end of the range of the column's lasting readings, plus `far_margin`. A reading above this may be
    labelled `FAR_LEVEL`."""
    far_margin: Array
    """A reading is doubted if it is over this distance from both the range of the column's lasting readings and the
    last good reading."""
    typical_move: Array
    """The median change between consecutive readings that differ."""
    least_gross_size: Array
    """The height that an excursion must exceed to be labelled `GLITCH` for its size. It is infinite for a column of
    natural pulses, such as rainfall, and for one that is no measurement, such as a counter."""
    large_move: Array
    """The 90th percentile of the changes between consecutive readings that differ."""
    full_turn: Array
    """360 or 2 pi for a column of angles, and 0 for any other column."""
    hold_rows: Array
    """The number of rows for which a sample-and-hold column repeats each reading, and 0 for any other column."""
    is_total: Array
    """1 for a running total, which never falls except at a reset, and 0 for any other column."""
    rest_value: Array
    """The value at which a healthy column may stay for any time, such as 0 for rain. NaN if there is none."""
    longest_repeat: Array
    """More equal readings in a row than this mean a stuck sensor. It is infinite where that cannot be told."""
    codes: Array
    """(d, most codes): each column's error codes, padded with NaN."""


class ScanTable(NamedTuple):
    """The n rows that `scan` checks, and the state of each of the d columns after the last scanned row."""

    readings: Array
    """(n, d): the values as they were read."""
    labels: Labels
    """(n, d): the label of each cell, which must be `GOOD` until the scan sets it."""
    estimates: Array
    """(n, d): for each cell that is not `GOOD`, a replacement that is taken from the cell's own column."""
    last_good: Array
    """(d,): the latest reading that was labelled `GOOD`."""
    rows_since_good: Array
    """(d,): the number of rows that have been scanned since the latest `GOOD` reading."""
    repeats: Array
    """(d,): the length of the current run of equal readings."""
    dropout_value: Array
    """(d,): the value to which the column last jumped and then stuck for over 8 rows, or NaN if it never has."""


@inline
def _distance(rules: ScanRules, j: int, first: float, second: float) -> float:
    """Return the distance between two readings of column j, the shorter way round the circle if both are angles."""
    distance = abs(first - second)
    turn = rules.full_turn[j]
    on_circle = min(first, second) >= -0.5 * turn and max(first, second) <= turn and distance <= turn
    return min(distance, turn - distance) if on_circle else distance


@inline
def _contains(values: Array, value: float) -> bool:
    """Return whether `value` equals an entry of the vector `values`. NaN equals nothing."""
    found = False
    for at in range(len(values)):
        found |= values[at] == value
    return found


@inline
def _is_calm(
    rules: ScanRules, table: ScanTable, n: int, j: int, length: int, end: int, size: float, ratio: float
) -> bool:
    """Return whether column j is calm around a departure of the given `size`, which lasts `length` rows from row n.

    The readings from 12 rows before n up to row `end` count, except for the departure itself. The column is calm if
    over half of them are within size / `ratio` of the last good reading. It is also calm if it drifts steadily: over
    two thirds are within 0.3 * size of the last good reading, and over two thirds moved by under size / `ratio`.
    """
    count = 0
    at_level = 0
    near = 0
    steady = 0
    for at in range(max(n - LOOK_AHEAD, 1), end + 1):
        distance = _distance(rules, j, table.readings[at, j], table.last_good[j])
        is_outside_departure = at < n or at >= n + length
        if is_outside_departure and math.isfinite(distance):
            move = _distance(rules, j, table.readings[at, j], table.readings[at - 1, j])
            count += 1
            at_level += ratio * distance < size
            near += distance < _RETURN_SHARE * size
            steady += ratio * move < size
    most_are_at_level = 2 * at_level > count
    drifts_steadily = steady > _CALM_SHARE * count and near > _CALM_SHARE * count
    return most_are_at_level or drifts_steadily


@inline
def _departure_length(rules: ScanRules, table: ScanTable, n: int, j: int, end: int) -> int:
    """Return for how many rows from row n column j is away from its last good reading, or 0 if it does not come back.

    The column must be back after at most 8 rows, and by row `end`. It is back when it is within 0.3 of its first jump,
    or within two typical moves, of that reading. A running total that fell is also back once it is no lower than that
    reading. A typical move is the median change between consecutive readings that differ.
    """
    before = table.last_good[j]
    value = table.readings[n, j]
    tolerance = max(_RETURN_SHARE * _distance(rules, j, value, before), _RETURN_MOVES * rules.typical_move[j])
    for length in range(1, min(LONGEST_RUN, end - n) + 1):
        later = table.readings[n + length, j]
        is_in_order_again = rules.is_total[j] > 0 and value < before <= later
        if _distance(rules, j, later, before) < tolerance or is_in_order_again:
            return length
    return 0


@inline
def _departure_label(rules: ScanRules, table: ScanTable, n: int, j: int, length: int, end: int) -> int:
    """Return `GLITCH`, `POSSIBLE_GLITCH` or `GOOD` for the departure of column j that lasts `length` rows from row n.

    The departure's size is the largest distance of a reading in it from the nearer of the readings before and after. A
    typical move is the median change between consecutive readings that differ. A gross glitch is one that is large
    enough to be labelled `GLITCH` with no model.

    - In a running total, it is a glitch if it is out of order and its size is over 1.5 typical moves.
    - In a sample-and-hold column, one that returns exactly within one hold is a glitch if it is over 3 typical moves.
    - Any other departure is `GOOD` unless it is abrupt: its first jump is over 0.1 of its size, and the readings before
      and after it differ by under 0.15 of its size. In pulses, such as rain, it is always `GOOD`.
    - It is a gross glitch if its size is over `rules.least_gross_size`, and over 20 times both the typical move and
      most of the variation around it. One of over 2 rows must also be over 40 times `rules.large_move`.
    - It is a possible glitch if its size is over twice `rules.large_move`, and over 10 times most of that variation.
    """
    before = table.last_good[j]
    value = table.readings[n, j]
    after = table.readings[n + length, j]
    size = 0.0
    for at in range(n, n + length):
        reading = table.readings[at, j]
        if math.isfinite(reading) and not _contains(rules.codes[j], reading):
            distance = min(_distance(rules, j, reading, before), _distance(rules, j, reading, after))
            size = max(size, distance)

    if rules.is_total[j] > 0:
        is_out_of_order = before <= after and (value < before or value > after)
        return GLITCH if is_out_of_order and size > _TOTAL_GLITCH_MOVES * rules.typical_move[j] else GOOD

    returns_within_hold = length < rules.hold_rows[j] - 1 and after == before
    if returns_within_hold:
        return GLITCH if size > _HELD_GLITCH_MOVES * rules.typical_move[j] else GOOD

    ends_abruptly = _distance(rules, j, after, before) < _ABRUPT_END_SHARE * size
    begins_abruptly = _ABRUPT_START_RATIO * _distance(rules, j, value, before) > size
    if not (ends_abruptly and begins_abruptly) or rules.least_gross_size[j] == math.inf:
        return GOOD

    is_large = size > max(_GROSS_RATIO * rules.typical_move[j], rules.least_gross_size[j])
    is_unlike_a_surge = length <= _SPIKE_ROWS or size > _LONG_GLITCH_LARGE_MOVES * rules.large_move[j]
    if is_large and is_unlike_a_surge and _is_calm(rules, table, n, j, length, end, size, _GROSS_RATIO):
        return GLITCH
    is_unusual = size > _POSSIBLE_LARGE_MOVES * rules.large_move[j]
    if is_unusual and _is_calm(rules, table, n, j, length, end, size, _POSSIBLE_RATIO):
        return POSSIBLE_GLITCH
    return GOOD


@inline
def _mark_departure(rules: ScanRules, table: ScanTable, n: int, j: int, end: int) -> None:
    """Label, in place, the run that starts with a jump at cell (n, j), if the run is absurd or is a brief glitch.

    Cell (n, j) alone is labelled `ABSURD` if |reading| is over 1,000 m and the column comes back within 8 rows, or over
    1,000,000 m in any case. Here m is the largest size of the last good reading and the ends of the middle 80% of the
    column's distinct readings.

    Otherwise the whole run gets the label that `_departure_label` chooses, unless the last good reading is over 8 rows
    old. A `GLITCH` of several rows that holds only zeros and gaps becomes a `DROPOUT`. The run's cells get estimates on
    the straight line between the readings before and after it, or the earlier reading if the column is sample-and-hold
    or an angle wraps around.
    """
    before = table.last_good[j]
    value = table.readings[n, j]
    length = _departure_length(rules, table, n, j, end)

    magnitude = max(abs(rules.middle_low[j]), abs(rules.middle_high[j]), abs(before))
    absurd_limit = _ABSURD_RATIO * magnitude
    if length == 0:
        absurd_limit *= _ABSURD_RATIO
    if abs(value) > absurd_limit > 0:
        table.labels[n, j] = ABSURD
        return

    if length == 0 or table.rows_since_good[j] > LONGEST_RUN:
        return
    label = _departure_label(rules, table, n, j, length, end)
    if label == GOOD:
        return

    is_dropout = label == GLITCH and length > 1
    for at in range(n, n + length):
        is_dropout &= table.readings[at, j] == 0 or not math.isfinite(table.readings[at, j])
    after = table.readings[n + length, j]
    can_interpolate = rules.hold_rows[j] == 0 and _distance(rules, j, after, before) == abs(after - before)
    slope = (after - before) / (length + 1) if can_interpolate else 0.0
    for at in range(n, n + length):
        table.labels[at, j] = DROPOUT if is_dropout else label
        table.estimates[at, j] = before + slope * (at - n + 1)


@inline
def _freeze_label(rules: ScanRules, table: ScanTable, n: int, j: int, end: int, has_jumped: bool) -> int:
    """Return `DROPOUT` or `STUCK` if cell (n, j) is part of a faulty run of equal readings, and otherwise `GOOD`.

    A dropout is a jump, followed by over 8 equal readings. Their value must be 0 or far outside the middle 80% of the
    column's readings, or in a running total below the last good reading. A sensor is stuck from the second reading of a
    run that is longer than `rules.longest_repeat`, counted up to row `end`. A column of pulses, such as rainfall, and a
    column's normal idle value, such as 0, get neither label. Nor does a column whose `rules.longest_repeat` is
    infinite, except for a dropout in a running total.

    `has_jumped` says whether the reading is over 10 typical moves from the last good reading. A typical move is the
    median change between consecutive readings that differ.
    """
    value = table.readings[n, j]
    is_repeat = table.repeats[j] > 1
    if is_repeat and DROPOUT <= table.labels[n - 1, j] <= STUCK:
        return table.labels[n - 1, j]
    if value == rules.rest_value[j] or rules.least_gross_size[j] == math.inf:
        return GOOD

    repeats_ahead = 0
    while n + repeats_ahead < end and table.readings[n + repeats_ahead + 1, j] == value:
        repeats_ahead += 1
    jumps_and_freezes = has_jumped and repeats_ahead >= LONGEST_RUN
    if rules.is_total[j] > 0:
        return DROPOUT if jumps_and_freezes and value < table.last_good[j] else GOOD
    if rules.longest_repeat[j] == math.inf:
        return GOOD

    distance_outside = max(rules.middle_low[j] - value, value - rules.middle_high[j])
    middle_width = rules.middle_high[j] - rules.middle_low[j]
    is_dropout_value = distance_outside > _DROPOUT_MARGIN * middle_width or value == 0
    if jumps_and_freezes and is_dropout_value:
        return DROPOUT
    is_too_long = table.repeats[j] + repeats_ahead > rules.longest_repeat[j]
    return STUCK if is_repeat and is_too_long else GOOD


@inline
def _is_far(rules: ScanRules, table: ScanTable, n: int, j: int) -> bool:
    """Return whether cell (n, j) is over `rules.far_margin` from both the column's bulk and its last good reading.

    The bulk is the range in which the column's lasting readings lie. A level that the column reaches by ordinary
    changes is therefore not far. An error code does not count as far either.
    """
    value = table.readings[n, j]
    is_outside_bulk = value < rules.far_below[j] or value > rules.far_above[j]
    is_disconnected = abs(value - table.last_good[j]) > rules.far_margin[j]
    return is_outside_bulk and is_disconnected and not _contains(rules.codes[j], value)


@inline
def _far_label(rules: ScanRules, table: ScanTable, n: int, j: int, end: int) -> int:
    """Return the label of cell (n, j), which `_is_far` has found to be far outside its column's usual range.

    The label is `FAR_LEVEL` if over 8 of the column's readings are far, from 12 rows before n up to row `end`
    (included). Otherwise the departure is brief, and the label is `POSSIBLE_GLITCH`.
    """
    far_count = 0
    for at in range(max(n - LOOK_AHEAD, 0), end + 1):
        far_count += _is_far(rules, table, at, j)
    return FAR_LEVEL if far_count > LONGEST_RUN else POSSIBLE_GLITCH


@inline
def _label_reading(rules: ScanRules, table: ScanTable, n: int, j: int, end: int) -> None:
    """Check cell (n, j) for a glitch, a stuck sensor and an unusual level, in turn, and set its label and estimate.

    The cell must hold a finite reading that is in range, is no error code, and is still labelled `GOOD`. A glitch is
    looked for after a jump of over 10 times the column's median nonzero change per row, a fall of a running total, or
    any change of a sample-and-hold column.
    """
    before = table.last_good[j]
    value = table.readings[n, j]
    distance = _distance(rules, j, value, before)
    has_jumped = distance > _JUMP_MOVES * rules.typical_move[j]
    total_has_fallen = rules.is_total[j] > 0 and value < before
    held_value_has_changed = rules.hold_rows[j] > 0 and distance > 0
    table.estimates[n, j] = before
    if has_jumped or total_has_fallen or held_value_has_changed:
        _mark_departure(rules, table, n, j, end)

    if table.labels[n, j] == GOOD:
        table.labels[n, j] = _freeze_label(rules, table, n, j, end, has_jumped)
        if table.labels[n, j] == DROPOUT:
            table.dropout_value[j] = value
        elif has_jumped and value == table.dropout_value[j]:
            # A jump to the value to which the column last dropped and stuck is doubtful, however soon it ends.
            table.labels[n, j] = FAR_LEVEL

    if table.labels[n, j] == GOOD and _is_far(rules, table, n, j):
        table.labels[n, j] = _far_label(rules, table, n, j, end)


@kernel
def scan(rules: ScanRules, table: ScanTable, start: int, stop: int, last: int) -> None:
    """Label the rows from `start` up to but not including `stop`, and update the columns' state in `table`.

    A cell is a `GAP` if it is not finite, `RANGE` if it is outside the sensor's range, and `CODE` if it is one of the
    column's error codes. Any other cell is checked for brief glitches, stuck readings and levels far from the column's
    usual range. Those checks look up to 12 rows ahead, but never past row `last`. A glitch that starts before `stop` is
    labelled to its end.
    """
    for n in range(start, stop):
        for j in range(table.readings.shape[1]):
            value = table.readings[n, j]
            is_repeat = n > 0 and value == table.readings[n - 1, j]
            table.repeats[j] = table.repeats[j] + 1 if is_repeat else 1

            label = GOOD
            if not math.isfinite(value):
                label = GAP
            elif value < rules.range_low[j] or value > rules.range_high[j]:
                label = RANGE
            elif _contains(rules.codes[j], value):
                label = CODE
            if label != GOOD:
                table.labels[n, j] = label
                table.estimates[n, j] = table.last_good[j]
            elif table.labels[n, j] == GOOD:
                _label_reading(rules, table, n, j, min(n + LOOK_AHEAD, last))

            if table.labels[n, j] == GOOD:
                table.last_good[j] = value
                table.rows_since_good[j] = 0.0
            else:
                table.rows_since_good[j] += 1
