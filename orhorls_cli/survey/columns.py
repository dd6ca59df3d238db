"""This module classifies a column of readings, as a sensor or a counter for example, and summarises its readings.

These terms are used throughout. A column's *levels* are its distinct readings. A *move* is the change from one reading
to the next, skipping gaps. A *run* is a stretch of equal readings. The *mode* is the commonest reading.
"""

import math
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from ..arrays import Array, Integers, Mask
from .bulk import Bulk, Peaks, bulk_of, recurring_peaks, running_median

_LARGE_MOVE_QUANTILE = 0.9
"""A column's large move is this quantile of the sizes of its nonzero changes from one reading to the next."""
_SPREAD_QUANTILES = (0.1, 0.9)
"""A column's spread is the distance between these two quantiles of its readings."""
_MAX_ROWS_PER_CHANGE = 5
"""A column counts as varying often only if `rows where its reading changes > rows / this`."""
_BULK_MARGIN_WIDTHS = 5.0
"""For pulses (such as rainfall), running totals and angles, `margin = this * width of the usual range`.

A reading counts as suspiciously far out only if it is more than that margin beyond the usual range.
"""

_MIN_REST_SHARE = 0.1
"""A column's commonest reading can be its resting value only if it fills more than this share of the rows.

A resting value is one at an end of the range that the column keeps returning to, as rainfall does to 0.
"""
_FREQUENT_REST_SHARE = 0.3
"""A column with over this share of its readings at its resting value, as rainfall is at 0, is not "varying often".

It is also classed as pulses if it leaves that value abruptly.
"""
_SINGLE_REST_SHARE = 0.5
"""A value that occurs in only one unbroken run can be a resting value if it fills more than this share of the rows.

A resting value is a column's idle reading at an end of its range, such as 0 for a pump that is off.
"""
_DOMINANT_REST_SHARE = 0.7
"""A column is classed as pulses if over this share of its readings are one idle value at an end of its range.

Rainfall, which is mostly 0, is an example.
"""
_MAX_SHARE_BEYOND_REST = 0.02
"""A column's commonest reading can be its idle value only if `min(share below it, share above it) < this`.

The shares are of all readings. The test shows that the value is at an end of the range, as 0 is for rainfall.
"""
_MAX_SHARE_BEYOND_DOMINANT_REST = 0.05
"""A value that fills over 70% of a column is at an end of the range if under this share of readings lie beyond it."""
_ABRUPT_MOVE_RATIO = 0.5
"""A column leaves its idle value abruptly, as pulses do, if `typical change > this * median distance from idle`.

The typical change is the median size of the nonzero changes between readings. The distance is taken over the readings
that are not at the idle value.
"""

_MIN_COUNTER_SHARE = 0.9
"""A column is a counter if it advances by the same amount in at least this share of its rows."""
_COUNTER_TOLERANCE = 1e-6
"""Two increments of a counter count as equal if they differ by less than this fraction, which allows for rounding."""
_MIN_COUNTING_SHARE = 0.5
"""A column that counts or never falls is no input for a model if it changes in at least this share of its rows."""

_MIN_TOTAL_RISES = 10
"""A column must rise at least this many times to be recognised as a running total."""
_MIN_RISES_PER_FALL = 5
"""A running total has at least this many rises for each fall, counting the falls due to glitches and resets."""
_MIN_RISES_PER_LASTING_FALL = 20
"""A running total has at least this many rises for each fall of its running median that is not a reset.

A reset is a fall nearly to the total's minimum, as when a meter is set back to 0.
"""
_RESET_FRACTION = 0.1
"""A fall of a running total, such as a meter's, is a reset if `after - lowest <= this * (before - lowest)`, where
`lowest` is the least value of the whole column's running median."""

_FULL_TURNS = (360.0, 2 * math.pi)
"""A column of angles wraps around at one of these values: a full turn in degrees, or in radians."""
_TURN_ALLOWANCE = 1.001
"""A column of angles may span `this * full turn` (of 360 or 2π), which allows for rounding."""
_HALF_TURN_DIVISOR = 1.999
"""The lowest valid signed angle is `-full turn / this`: minus a half turn, with an allowance for rounding."""
_MAX_SHARE_OUTSIDE_TURN = 0.003
"""A column is recognised as angles only if under this share of its readings lie outside one full turn."""
_MAX_SHARE_OUTSIDE_KNOWN_TURN = 0.02
"""A column that held angles before still does if under this share of its readings lie outside one full turn."""
_KNOWN_ANGLE_DIVISOR = 20
"""A column that held angles in earlier rows is taken to wrap at T (360 or 2π) if `largest reading > T / this`.

It must also stay within one turn. Without this test, radians, which stay within 360 too, would be read as degrees.
"""
_WRAP_TURNS = 0.9
"""A change of more than this fraction of a full turn, between two readings, is an angle wrapping around."""
_LARGE_ANGLE_MOVE_TURNS = 0.7
"""A change between two readings is large if it exceeds `this * full turn` (of 360 or 2π).

A column counts as angles only if many of its large changes are wrap-arounds, which span nearly a full turn.
"""
_MAX_LARGE_MOVES_PER_WRAP = 2.5
"""A column counts as angles only if `large changes <= this * wrap-arounds`.

A large change between two readings is over 0.7 of a full turn. A wrap-around is over 0.9, so it counts as both.
"""
_MAX_NEGATIVE_SHARE = 0.003
"""Angles are taken to run from 0 to a full turn, and not to be signed, if under this share of them are negative."""
_TOP_OF_UNSIGNED_TURN = 0.9
"""An angle that runs from 0 to a full turn is near the top of its range above this fraction of a turn."""
_TOP_OF_SIGNED_TURN = 0.4
"""An angle that runs from minus to plus a half turn is near the top of its range above this fraction of a turn."""

_MAX_DECIMALS = 9
"""A column whose readings need more decimals than this is taken not to be rounded at all."""
_MAX_LEVELS_TESTED = 50
"""At most this many of a column's distinct readings, evenly spread, are tested to find its number of decimals."""
_MIN_ROUNDED_SHARE = 0.9
"""A column has a given number of decimals if rounding to it leaves at least this share of tested readings unchanged."""
_MIN_CHANGING_SHARE = 0.03
"""A column's resolution (quantisation step) is estimated only if it changes in over this share of its rows.

A set-point changes less often, and its few values say nothing of a resolution.
"""
_GRID_TOLERANCE = 0.1
"""The difference between two readings fits a quantisation step if `abs(r - round(r)) < this`.

Here `r = difference / step`.
"""
_MIN_ON_GRID_SHARE = 0.7
"""A quantisation step is accepted for a column only if over this share of its differences are near multiples of it.

The differences are those between neighbours among the sorted values that occur more than once.
"""

_MIN_RUNS_FOR_HOLD = 8
"""A column needs at least this many runs of equal readings before it can be recognised as sample-and-hold."""
_HOLD_ROWS_PER_JITTER = 8
"""A run of equal readings may miss a multiple of a sample-and-hold period by `period // this` rows, and still fit."""
_MIN_HELD_SHARE = 0.8
"""A column is sample-and-hold if over this share of its runs of equal readings last a multiple of one period."""
_MIN_RUNS_FOR_STUCK_LIMIT = 20
"""A column with fewer runs of equal readings than this gives too little evidence to call its sensor stuck."""
_RUNS_PER_LONG_RUN = 50
"""A column's usual long run of equal readings is its k-th longest, with `k = max(runs // this, _MIN_LONG_RUNS)`.

That is about the 98th percentile. A run that is several times as long means that the sensor is stuck.
"""
_MIN_LONG_RUNS = 4
"""A column's usual long run of equal readings is its k-th longest, with `k = max(runs // _RUNS_PER_LONG_RUN, this)`.

A much longer run means that the sensor is stuck. This minimum keeps a few such runs from setting the usual length.
"""
_STUCK_RUN_RATIO = 6.0
"""A sensor counts as stuck in a run of equal readings that is longer than `this * usual long run`.

The usual long run is the 98th percentile of the column's run lengths, or the fourth longest if that is less.
"""
_MIN_STUCK_LIMIT = 8.0
"""A run of equal readings that lasts at most this many rows is never taken for a stuck sensor."""


class Kind(StrEnum):
    """The kinds of column. Each value is the wording that reports use for the kind."""

    SENSOR = "sensor"
    """An ordinary measurement, which fits none of the other kinds."""
    PULSES = "pulses"
    """A measurement that idles at its minimum or maximum, as rainfall does, or has regular peaks, as heartbeats do."""
    ANGLE = "angle"
    """A measurement that wraps around at 360 or at 2π, as a wind direction does."""
    TOTAL = "running total"
    """A measurement that never falls except when it is reset, as an energy meter's reading does."""
    HELD = "held"
    """A sample-and-hold measurement, which changes only once in a fixed number of rows."""
    EMPTY = "empty"
    """A column that has no reading at all."""
    GAPS = "mostly gaps"
    """A column in which fewer than half of the rows have a reading."""
    CONSTANT = "a constant"
    """A column that has only one distinct reading."""
    SWITCH = "a switch"
    """A column that has exactly two distinct readings."""
    COUNTER = "a time or a counter"
    """A column that advances by the same amount in at least nine rows in ten."""

    @property
    def measures(self) -> bool:
        """Whether a column of this kind holds measurements, which can be checked for bad readings."""
        return self in (Kind.SENSOR, Kind.PULSES, Kind.ANGLE, Kind.TOTAL, Kind.HELD)


@dataclass
class Column:
    """The kind of one column, such as sensor or counter, and statistics of its readings, in the column's own unit."""

    kind: Kind
    """What the column holds, such as a sensor's readings or a counter."""
    levels: Array = field(default_factory=lambda: np.zeros(0))
    """The column's distinct readings, in rising order."""
    low: float = 0.0
    """The lower end of the middle 80% of the distinct readings. A very common reading cannot narrow that range."""
    high: float = 0.0
    """The upper end of the middle 80% of the distinct readings. A very common reading cannot narrow that range."""
    move: float = 0.0
    """The typical move, which is the median size of the change between consecutive readings that differ."""
    large_move: float = 0.0
    """A large move, which is the 90th percentile of the size of the change between consecutive readings that differ."""
    spread: float = 0.0
    """The distance from the 10th to the 90th percentile of all readings, counting each as often as it occurs."""
    varies_often: bool = False
    """True if the reading changes in over a fifth of the rows, and no resting value fills over 30% of them.

    A resting value is an idle reading at an end of the range, such as 0 for rainfall.
    """
    rest: float = math.nan
    """The resting value: one at an end of the range that the column keeps returning to. It is NaN if there is none.

    For a running total, it is the value from which the total starts again after a reset.
    """
    step: float = 0.0
    """The resolution, which is the spacing of the grid on which the readings lie, or 0 if they lie on none."""
    decimals: int | None = None
    """The number of decimals to which the readings are rounded, or None if that is over 9."""
    turn: float = 0.0
    """The full turn, 360 or 2π, if the readings wrap around as angles do, and otherwise 0."""
    hold: int = 0
    """The number of rows for which a sample-and-hold column keeps each reading, or 0 if it has no such period."""
    max_run_length: float = math.inf
    """A run of more equal readings than this means that the sensor is stuck. It is infinite if that is unknown."""
    bulk: Bulk = Bulk()
    """The range of the readings, ignoring brief spikes. It is unbounded until `add_bulk` sets it."""
    peaks: Peaks = Peaks()
    """The peaks that recur in the readings. There are none until `add_bulk` sets them."""


def middle_range(levels: Array) -> tuple[float, float]:
    """Return the ends (low, high) of the middle 80% of a column's sorted distinct readings `levels`.

    If there are no more than three, the ends of their whole range are returned.
    """
    n_trimmed = math.ceil(len(levels) / 10) if len(levels) > 3 else 0
    return float(levels[n_trimmed]), float(levels[-1 - n_trimmed])


def survey_column(values: Array, earlier: Kind | None = None) -> Column:
    """Return the kind (sensor, counter, ...) and the statistics of a column's `values` (n,), with NaN for no reading.

    `earlier` is the column's kind in earlier rows, if known. Pulses, running totals and angles then keep their kind
    through a quiet spell. The result's `bulk` (its range without brief spikes) and `peaks` are left for `add_bulk` to
    set.
    """
    readings = values[np.isfinite(values)]
    levels, counts = np.unique(readings, return_counts=True)
    if not len(levels):
        return Column(Kind.EMPTY)
    low, high = middle_range(levels)
    column = Column(Kind.SENSOR, levels, low, high, decimals=_decimals(levels))
    is_mostly_gaps = 2 * len(readings) < len(values)
    if len(levels) == 1:
        column.kind = Kind.GAPS if is_mostly_gaps else Kind.CONSTANT
        if earlier in (Kind.PULSES, Kind.TOTAL):
            column.kind = earlier
        return column

    with np.errstate(all="ignore"):
        moves = np.diff(readings)
        change_rows = np.flatnonzero(moves)
        move_sizes = np.sort(np.abs(moves[change_rows]))
        column.move = float(move_sizes[len(move_sizes) // 2])
        column.large_move = float(move_sizes[int(_LARGE_MOVE_QUANTILE * len(move_sizes))])
        column.spread = _spread(levels, counts)
        column.step = _resolution(levels, counts, changing_share=len(change_rows) / len(moves))

        run_lengths = np.diff(change_rows, prepend=-1, append=len(moves))
        run_values = np.append(readings[change_rows], readings[-1])
        mode_share = float(counts.max() / len(readings))
        column.rest = _resting_value(levels, counts, run_values)
        rests_frequently = mode_share > _FREQUENT_REST_SHARE and not math.isnan(column.rest)
        column.varies_often = len(change_rows) > len(moves) / _MAX_ROWS_PER_CHANGE and not rests_frequently
        column.turn = _full_turn(readings, moves, earlier)
        column.hold = _hold_period(run_lengths)
        column.kind = Kind.GAPS if is_mostly_gaps else _classify(readings, moves, column, mode_share, earlier)
    column.max_run_length = _stuck_limit(run_lengths[run_values != column.rest])
    if column.kind == Kind.TOTAL:
        column.rest = _restart_value(readings)
    return column


def add_bulk(column: Column, values: Array) -> None:
    """Set `column.bulk` and `column.peaks` in place, from the `values` (n,) that `column` describes.

    The bulk is the range of the readings without brief spikes, and the peaks are those that recur, as heartbeats do. A
    sensor whose peaks are regularly spaced is reclassified as `Kind.PULSES`. Nothing changes for a column that holds no
    measurements, or that never moves.
    """
    readings = values[np.isfinite(values)]
    if not column.kind.measures or not column.move:
        return
    with np.errstate(all="ignore"):
        smoothed = running_median(readings)
        column.peaks = recurring_peaks(readings, smoothed, column.move)
        if column.peaks.are_regular and column.kind == Kind.SENSOR:
            column.kind = Kind.PULSES
        if column.kind in (Kind.SENSOR, Kind.HELD):
            column.bulk = bulk_of(smoothed, column.move)
            return
    column.bulk = _wide_bulk(column, readings, smoothed)


def _wide_bulk(column: Column, readings: Array, smoothed: Array) -> Bulk:
    """Return the usual range of pulses, a running total or an angle, whose real readings may go far beyond it.

    `readings` (n,) have no NaN, and `smoothed` (n,) is their running median. The range covers the middle 80% of the
    column's distinct readings, its median and the top of its recurring peaks. Its margin, beyond which a reading is
    suspect, is five times that width. Pulses that have a resting value, as rainfall has 0, get this room only on the
    side to which they go. On the other side, the range ends at the resting value.
    """
    median = _upper_median(smoothed)
    landmarks = [column.low, column.high, median, median + column.peaks.height]
    low = min(landmarks)
    high = max(landmarks)
    margin = _BULK_MARGIN_WIDTHS * max(high - low, column.move)
    if column.kind != Kind.PULSES or math.isnan(column.rest):
        return Bulk(low, high, margin)
    pulses_go_up = _upper_median(readings[readings != column.rest]) > column.rest
    if pulses_go_up:
        return Bulk(column.rest, high + margin, (high - column.rest) / 2)
    return Bulk(low - margin, column.rest, (column.rest - low) / 2)


def not_an_input(values: Array) -> str | None:
    """Return what a column (n,) is, such as "a constant", if it cannot be a system's input, and otherwise None.

    A column cannot be an input if it is empty, mostly gaps or constant. Nor can a counter, or a column that never
    falls, if it changes in at least half of its rows. A switch or a staircase can be an input.
    """
    kind = survey_column(values).kind
    moves = np.diff(values[np.isfinite(values)])
    if kind in (Kind.EMPTY, Kind.GAPS, Kind.CONSTANT):
        return kind.value
    is_counting = kind == Kind.COUNTER or (kind != Kind.SWITCH and moves.min() >= 0)
    if is_counting and np.mean(moves != 0) >= _MIN_COUNTING_SHARE:
        return Kind.COUNTER.value
    return None


def _classify(readings: Array, moves: Array, column: Column, mode_share: float, earlier: Kind | None) -> Kind:
    """Return the kind (sensor, counter, ...) of a column with two or more distinct `readings` (n,), not mostly missing.

    `moves` (n - 1,) are the readings' differences, and `column` holds their statistics. `mode_share` is the share of
    the readings that have the commonest value. `earlier` is the column's kind in earlier rows, if known.
    """
    if len(column.levels) == 2:
        return earlier if earlier in (Kind.PULSES, Kind.TOTAL) else Kind.SWITCH
    if _is_counter(moves):
        return Kind.COUNTER
    if _is_total(readings, moves, earlier):
        return Kind.TOTAL
    if earlier == Kind.PULSES or _are_pulses(readings, column, mode_share):
        return Kind.PULSES
    if column.turn:
        return Kind.ANGLE
    return Kind.HELD if column.hold else Kind.SENSOR


def _upper_median(values: Array) -> float:
    """Return the median of the `values`. Of two middle values it takes the higher, so the result is one of them."""
    return float(np.sort(values)[len(values) // 2])


def _spread(levels: Array, counts: Integers) -> float:
    """Return the distance from the 10th to the 90th percentile of readings in which `levels` occur `counts` times."""
    cumulative_counts = counts.cumsum()
    ranks = np.array(_SPREAD_QUANTILES) * cumulative_counts[-1]
    percentiles = levels[cumulative_counts.searchsorted(ranks)]
    return float(np.ptp(percentiles))


def _decimals(levels: Array) -> int | None:
    """Return the fewest decimals that exactly write nine in ten of a column's distinct readings, or None if over 9."""
    stride = len(levels) // _MAX_LEVELS_TESTED + 1
    tested = levels[::stride]
    scales = 10.0 ** np.arange(_MAX_DECIMALS + 1)[:, None]
    with np.errstate(all="ignore"):
        rounded = np.rint(tested * scales) / scales
        are_enough = (rounded == tested).mean(axis=1) >= _MIN_ROUNDED_SHARE
    return int(are_enough.argmax()) if are_enough.any() else None


def _resolution(levels: Array, counts: Integers, changing_share: float) -> float:
    """Return the step of the grid on which a column's readings lie, or 0 if they lie on none.

    The sorted distinct readings `levels` occur `counts` times, and the column changes in `changing_share` of its rows.
    At least half of the readings must have a value that recurs. The step is the lower quartile of the differences
    between neighbouring such values, and most of those differences must be near a whole number of steps.
    """
    recurs = counts > 1
    recurring_levels = levels[recurs]
    mostly_recur = 2 * counts[recurs].sum() >= counts.sum()
    if len(recurring_levels) < 2 or not mostly_recur or changing_share <= _MIN_CHANGING_SHARE:
        return 0.0
    gaps = np.diff(recurring_levels)
    step = np.sort(gaps)[(len(gaps) - 1) // 4]
    gaps_in_steps = gaps / step
    is_on_grid = np.abs(gaps_in_steps - np.round(gaps_in_steps)) < _GRID_TOLERANCE
    return float(step) if np.mean(is_on_grid) > _MIN_ON_GRID_SHARE else 0.0


def _resting_value(levels: Array, counts: Integers, run_values: Array) -> float:
    """Return a column's commonest reading if the column rests there, and otherwise NaN.

    The sorted distinct readings `levels` occur `counts` times, and `run_values` has the value of each run of equal
    readings. A resting value is an idle reading, such as 0 for rainfall. It fills over a tenth of the rows, and lies at
    an end of the range. The column must also return to it, unless it fills over half of the rows.
    """
    mode = int(counts.argmax())
    share = counts[mode] / counts.sum()
    n_below = counts[:mode].sum()
    n_above = counts[mode + 1 :].sum()
    share_beyond = min(n_below, n_above) / counts.sum()
    max_share_beyond = _MAX_SHARE_BEYOND_DOMINANT_REST if share > _DOMINANT_REST_SHARE else _MAX_SHARE_BEYOND_REST
    is_at_an_end = share_beyond < max_share_beyond
    comes_back = np.sum(run_values == levels[mode]) > 1
    if share > _MIN_REST_SHARE and is_at_an_end and (comes_back or share > _SINGLE_REST_SHARE):
        return float(levels[mode])
    return math.nan


def _is_counter(moves: Array) -> bool:
    """Return whether at least nine in ten of a column's row-to-row differences `moves` are one nonzero amount."""
    increment = _upper_median(moves)
    if not increment:
        return False
    is_usual = np.abs(moves / increment - 1) < _COUNTER_TOLERANCE
    return bool(np.mean(is_usual) >= _MIN_COUNTER_SHARE)


def _are_pulses(readings: Array, column: Column, rest_share: float) -> bool:
    """Return whether the `readings` are pulses that leave the resting value `column.rest`, as a rain gauge's are.

    `rest_share` is the share of the readings that are at rest. It must be over 0.7. Over 0.3 is enough if the column
    moves abruptly, which means that the median size of its nonzero changes is over half of its median distance from
    rest.
    """
    if math.isnan(column.rest):
        return False
    excursions = np.abs(readings[readings != column.rest] - column.rest)
    is_abrupt = column.move > _ABRUPT_MOVE_RATIO * _upper_median(excursions)
    return rest_share > _DOMINANT_REST_SHARE or (rest_share > _FREQUENT_REST_SHARE and is_abrupt)


def _is_total(readings: Array, moves: Array, earlier: Kind | None) -> bool:
    """Return whether the `readings` (n,) are a running total: they rise, and their few falls are resets or glitches.

    `moves` (n - 1,) are their differences. A column whose `earlier` kind was a running total need not rise at all.
    """
    n_rises = int((moves > 0).sum())
    if n_rises < _MIN_TOTAL_RISES and earlier != Kind.TOTAL:
        return False
    n_falls = np.sum(moves < 0)
    if _MIN_RISES_PER_FALL * n_falls > max(n_rises, _MIN_TOTAL_RISES):
        return False

    # The running median removes the brief glitches, so nearly all of the falls that remain must be resets.
    smoothed = running_median(readings)
    lowest = smoothed.min()
    fall_rows = np.flatnonzero(np.diff(smoothed) < 0)
    is_reset = smoothed[fall_rows + 1] <= lowest + _RESET_FRACTION * (smoothed[fall_rows] - lowest)
    return bool(_MIN_RISES_PER_LASTING_FALL * np.sum(~is_reset) <= n_rises)


def _restart_value(total: Array) -> float:
    """Return the median value to which a running `total` (n,) is reset, or NaN if it is reset fewer than twice.

    A fall is a reset only if the next different reading is still below the one before the fall. After a dropout, in
    contrast, the total jumps straight back.
    """
    run_values = total[np.diff(total, prepend=np.nan) != 0]
    before = run_values[:-2]
    fallen_to = run_values[1:-1]
    after = run_values[2:]
    restarts = fallen_to[(fallen_to < before) & (after < before)]
    return _upper_median(restarts) if len(restarts) > 1 else math.nan


def _full_turn(readings: Array, moves: Array, earlier: Kind | None) -> float:
    """Return 360 or 2π if the `readings` (n,) are angles that wrap around at that full turn, and otherwise 0.

    `moves` (n - 1,) are their differences. If the column's `earlier` kind was an angle, it need not wrap again: it only
    has to stay within one turn.
    """
    for turn in _FULL_TURNS:
        n_outside = _count_outside_turn(readings, turn)
        stays_within_turn = n_outside < _MAX_SHARE_OUTSIDE_KNOWN_TURN * len(readings)
        if earlier == Kind.ANGLE and stays_within_turn and readings.max() > turn / _KNOWN_ANGLE_DIVISOR:
            return turn
        if _wraps_around(readings, moves, turn, n_outside):
            return turn
    return 0.0


def _count_outside_turn(readings: Array, turn: float) -> int:
    """Return how many `readings` lie outside one full `turn`, taken from 0 or centred on 0, whichever leaves fewer."""
    counts = []
    for start in (0.0, -turn / _HALF_TURN_DIVISOR):
        is_outside = (readings < start) | (readings > start + turn * _TURN_ALLOWANCE)
        counts.append(int(np.sum(is_outside)))
    return min(counts)


def _wraps_around(readings: Array, moves: Array, turn: float, n_outside: int) -> bool:
    """Return whether the `readings` (n,), with the differences `moves` (n - 1,), wrap around at this full `turn`.

    `n_outside` counts the readings that lie outside one turn, and must be tiny. A wrap is a move of nearly a full turn,
    and at least two in five of the large moves must be wraps. Dropouts and lone spikes are not mistaken for wraps.
    """
    move_sizes = np.abs(moves)
    is_wrap: Mask = (move_sizes > _WRAP_TURNS * turn) & (move_sizes <= _TURN_ALLOWANCE * turn)
    n_wraps = is_wrap.sum()
    n_large_moves = np.sum(move_sizes > _LARGE_ANGLE_MOVE_TURNS * turn)
    if n_outside >= min(_MAX_SHARE_OUTSIDE_TURN * len(readings), n_wraps):
        return False
    if n_large_moves > _MAX_LARGE_MOVES_PER_WRAP * n_wraps:
        return False

    # Dropouts all fall to the same value, whereas an angle wraps to various values.
    low_ends = np.minimum(readings[:-1], readings[1:])[is_wrap]
    wraps_to_several_values = len(np.unique(low_ends)) > 1
    # A lone spike falls back at once, whereas an angle sometimes stays near the top of its range for two rows.
    is_unsigned = np.mean(readings < 0) < _MAX_NEGATIVE_SHARE
    top_fraction = _TOP_OF_UNSIGNED_TURN if is_unsigned else _TOP_OF_SIGNED_TURN
    is_near_top = readings > top_fraction * turn
    stays_near_top = (is_near_top[1:] & is_near_top[:-1]).any()
    return bool(wraps_to_several_values and stays_near_top)


def _hold_period(run_lengths: Integers) -> int:
    """Return the number of rows for which a sample-and-hold column keeps each reading, or 0 if it is no such column.

    `run_lengths` are the lengths of the column's runs of equal readings. The period is the length a third of the way up
    their sorted list, and must be at least 2. Over 80% of the runs must last a whole number of periods, give or take
    one row for every eight rows of the period.
    """
    if len(run_lengths) < _MIN_RUNS_FOR_HOLD:
        return 0
    period = int(np.sort(run_lengths)[len(run_lengths) // 3])
    if period < 2:
        return 0
    n_periods = np.maximum(np.rint(run_lengths / period), 1)
    jitter = np.abs(run_lengths - period * n_periods)
    is_whole_periods = jitter <= period // _HOLD_ROWS_PER_JITTER
    return period if np.mean(is_whole_periods) > _MIN_HELD_SHARE else 0


def _stuck_limit(run_lengths: Integers) -> float:
    """Return the most equal readings in a row that a working sensor gives, from the lengths of its runs of them.

    The limit is 6 times the 98th percentile of the `run_lengths`, or 6 times the fourth longest if that is less, and is
    at least 8. It is infinite if there are fewer than 20 runs.
    """
    if len(run_lengths) < _MIN_RUNS_FOR_STUCK_LIMIT:
        return math.inf
    n_long_runs = max(len(run_lengths) // _RUNS_PER_LONG_RUN, _MIN_LONG_RUNS)
    usual_long_run = float(np.sort(run_lengths)[-n_long_runs])
    return max(_MIN_STUCK_LIMIT, _STUCK_RUN_RATIO * usual_long_run)
