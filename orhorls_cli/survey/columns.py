"""What kind of column a stretch of readings is, and what its ordinary readings are like."""

import math
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from ..arrays import Array
from .bulk import Bulk, Peaks, bulk_of, recurring_peaks, running_median

_REGULAR = 0.9
"""A counter advances by one amount in this share of the rows."""
_RESTLESS = 0.03
"""A sensor on a grid changes in this share of the rows. A set-point holds still for longer."""
_OPEN_MARGIN = 5.0
"""In widths of its bulk: how far a column of pulses, a total or an angle may go before it is doubted."""
TURNS = (360.0, 2 * math.pi)


class Kind(StrEnum):
    SENSOR = "sensor"
    PULSES = "pulses"
    ANGLE = "angle"
    TOTAL = "running total"
    HELD = "held"
    EMPTY = "empty"
    GAPS = "mostly gaps"
    CONSTANT = "a constant"
    SWITCH = "a switch"
    COUNTER = "a time or a counter"

    @property
    def measures(self) -> bool:
        return self in (Kind.SENSOR, Kind.PULSES, Kind.ANGLE, Kind.TOTAL, Kind.HELD)


@dataclass
class Column:
    kind: Kind
    levels: Array = field(default_factory=lambda: np.zeros(0))
    """The distinct readings, in order."""
    low: float = 0.0
    high: float = 0.0
    """`low` to `high` is the middle 80% of the distinct readings, which no common value can narrow."""
    move: float = 0.0
    """The median change between rows that differ."""
    leap: float = 0.0
    """The 90th percentile of the changes between rows that differ."""
    spread: float = 0.0
    """The width of the middle 80% of the readings themselves."""
    lively: bool = False
    """It changes in over a fifth of the rows, and does not rest at its floor."""
    rest: float = math.nan
    """A value at an end of its range that it keeps coming back to, and stays at."""
    step: float = 0.0
    decimals: int | None = None
    turn: float = 0.0
    """For an angle, the full turn: 360 or 2 pi."""
    hold: int = 0
    """The rows for which each reading is held."""
    patience: float = math.inf
    """More equal readings in a row than this are a freeze."""
    bulk: Bulk = Bulk()
    peaks: Peaks = Peaks()
    """These two are filled in by `add_bulk`."""


def middle_range(levels: Array) -> tuple[float, float]:
    """The ends of the middle 80% of a column's distinct readings, which are in order."""
    cut = math.ceil(len(levels) / 10) if len(levels) > 3 else 0
    return float(levels[cut]), float(levels[-1 - cut])


def survey_column(values: Array, earlier: Kind | None = None) -> Column:
    """`values` have NaN for gaps and error codes. Pulses, totals and angles are not forgotten in a quiet spell."""
    present = values[np.isfinite(values)]
    levels, counts = np.unique(present, return_counts=True)
    if not len(levels):
        return Column(Kind.EMPTY)
    column = Column(Kind.SENSOR, levels, *middle_range(levels), decimals=_decimals(levels))
    is_mostly_gaps = 2 * len(present) < len(values)
    if len(levels) == 1:
        column.kind = Kind.GAPS if is_mostly_gaps else Kind.CONSTANT
        if earlier in (Kind.PULSES, Kind.TOTAL):
            column.kind = earlier
        return column

    with np.errstate(all="ignore"):
        moves = np.diff(present)
        changes = np.flatnonzero(moves)
        sizes = np.sort(np.abs(moves[changes]))
        column.move = float(sizes[len(sizes) // 2])
        column.leap = float(sizes[int(0.9 * len(sizes))])
        column.spread = float(np.ptp(levels[counts.cumsum().searchsorted(np.array([0.1, 0.9]) * len(present))]))
        column.step = _resolution(levels, counts, len(changes) / len(moves))

        run_lengths = np.diff(changes, prepend=-1, append=len(moves))
        run_values = np.append(present[changes], present[-1])
        mode_share = float(counts.max() / len(present))
        column.rest = _resting_value(levels, counts, run_values)
        rests_much = mode_share > 0.3 and not math.isnan(column.rest)
        column.lively = len(changes) > len(moves) / 5 and not rests_much
        column.turn = _turn(present, moves, earlier)
        column.hold = _hold(run_lengths, column)
        column.kind = Kind.GAPS if is_mostly_gaps else _kind(present, moves, column, mode_share, earlier)
    column.patience = _patience(run_lengths[run_values != column.rest])
    if column.kind == Kind.TOTAL:
        column.rest = _restart_value(present)
    return column


def _resting_value(levels: Array, counts: np.ndarray, run_values: Array) -> float:
    """The commonest reading, if it is at an end of the range and fills a tenth of the rows. Otherwise NaN."""
    mode = int(counts.argmax())
    share = counts[mode] / counts.sum()
    beyond = min(counts[:mode].sum(), counts[mode + 1 :].sum()) / counts.sum()
    comes_back = np.sum(run_values == levels[mode]) > 1
    is_at_an_end = beyond < (0.05 if share > 0.7 else 0.02)
    return float(levels[mode]) if share > 0.1 and is_at_an_end and (comes_back or share > 0.5) else math.nan


def _kind(present: Array, moves: Array, column: Column, mode_share: float, earlier: Kind | None) -> Kind:
    if len(column.levels) == 2:
        return earlier if earlier in (Kind.PULSES, Kind.TOTAL) else Kind.SWITCH
    usual = _middle(moves)
    if usual and np.mean(np.abs(moves / usual - 1) < 1e-6) >= _REGULAR:
        return Kind.COUNTER
    if _is_total(present, moves, earlier):
        return Kind.TOTAL
    if earlier == Kind.PULSES or _are_pulses(present, column, mode_share):
        return Kind.PULSES
    if column.turn:
        return Kind.ANGLE
    return Kind.HELD if column.hold else Kind.SENSOR


def add_bulk(column: Column, values: Array) -> None:
    """Complete the survey of these `values` with their bulk and their peaks. Regular peaks make them pulses."""
    present = values[np.isfinite(values)]
    if not column.kind.measures or not column.move:
        return
    with np.errstate(all="ignore"):
        lasting = running_median(present)
        column.peaks = recurring_peaks(present, lasting, column.move)
        if column.peaks.are_regular and column.kind == Kind.SENSOR:
            column.kind = Kind.PULSES
        if column.kind in (Kind.SENSOR, Kind.HELD):
            column.bulk = bulk_of(lasting, column.move)
            return
    middle = _middle(lasting)
    ends = [column.low, column.high, middle, middle + column.peaks.height]
    low = min(ends)
    high = max(ends)
    reach = _OPEN_MARGIN * max(high - low, column.move)
    if column.kind != Kind.PULSES or math.isnan(column.rest):
        column.bulk = Bulk(low, high, reach)
    elif _middle(present[present != column.rest]) > column.rest:  # pulses do not go far to the other side of their rest
        column.bulk = Bulk(column.rest, high + reach, (high - column.rest) / 2)
    else:
        column.bulk = Bulk(low - reach, column.rest, (column.rest - low) / 2)


def not_an_input(values: Array) -> str | None:
    """What a column is, if it cannot drive a system. A switch or a staircase can."""
    kind, moves = survey_column(values).kind, np.diff(values[np.isfinite(values)])
    if kind in (Kind.EMPTY, Kind.GAPS, Kind.CONSTANT):
        return kind.value
    counts = kind == Kind.COUNTER or (kind != Kind.SWITCH and moves.min() >= 0)
    return Kind.COUNTER.value if counts and np.mean(moves != 0) >= 0.5 else None


def _middle(values: Array) -> float:
    return float(np.sort(values)[len(values) // 2])


def _decimals(levels: Array) -> int | None:
    """The fewest decimals that write nine in ten of the readings. None if it takes over 9."""
    some = levels[:: len(levels) // 50 + 1]
    scales = 10.0 ** np.arange(10)[:, None]
    with np.errstate(all="ignore"):
        enough = (np.rint(some * scales) / scales == some).mean(axis=1) >= 0.9
    return int(enough.argmax()) if enough.any() else None


def _resolution(levels: Array, counts: np.ndarray, restless: float) -> float:
    """The usual distance between neighbouring readings, where readings recur; otherwise 0."""
    common = levels[counts > 1]
    if len(common) < 2 or 2 * counts[counts > 1].sum() < counts.sum() or restless <= _RESTLESS:
        return 0.0
    gaps = np.diff(common)
    step = np.sort(gaps)[(len(gaps) - 1) // 4]
    return float(step) if np.mean(np.abs(gaps / step - np.round(gaps / step)) < 0.1) > 0.7 else 0.0


def _are_pulses(present: Array, column: Column, share: float) -> bool:
    """Whether the column rests at its floor or its ceiling, for the `share` of the rows, as a rain gauge does.

    That takes a share of over 0.7, or over 0.3 if its median move is over half of its median distance from rest.
    """
    if math.isnan(column.rest):
        return False
    is_rough = column.move > 0.5 * _middle(np.abs(present[present != column.rest] - column.rest))
    return share > 0.7 or (share > 0.3 and is_rough)


def _is_total(present: Array, moves: Array, earlier: Kind | None) -> bool:
    """It rises, and its few falls are resets to near its start, or glitches."""
    rises = int((moves > 0).sum())
    if (rises < 10 and earlier != Kind.TOTAL) or 5 * np.sum(moves < 0) > max(rises, 10):
        return False
    lasting = running_median(present)
    falls = np.flatnonzero(np.diff(lasting) < 0)
    is_reset = lasting[falls + 1] <= lasting.min() + 0.1 * (lasting[falls] - lasting.min())
    return bool(20 * np.sum(~is_reset) <= rises)


def _restart_value(total: Array) -> float:
    """The value from which a running total keeps counting anew, or NaN. After a dropout it jumps back instead."""
    levels = total[np.diff(total, prepend=np.nan) != 0]
    restarts = levels[1:-1][(levels[1:-1] < levels[:-2]) & (levels[2:] < levels[:-2])]
    return _middle(restarts) if len(restarts) > 1 else math.nan


def _turn(present: Array, moves: Array, earlier: Kind | None) -> float:
    """The turn, if the readings lie within one and many of their largest changes are nearly all of it; otherwise 0."""
    for turn in TURNS:
        outside = min(np.sum((present < start) | (present > start + turn * 1.001)) for start in (0.0, -turn / 1.999))
        if earlier == Kind.ANGLE and outside < 0.02 * len(present) and present.max() > turn / 20:
            return turn
        wraps = (np.abs(moves) > 0.9 * turn) & (np.abs(moves) <= 1.001 * turn)
        large_moves = np.sum(np.abs(moves) > 0.7 * turn)
        if outside >= min(0.003 * len(present), wraps.sum()) or 5 * wraps.sum() < 2 * large_moves:
            continue
        low_ends = np.minimum(present[:-1], present[1:])[wraps]  # dropouts all go to one value
        is_high = present > (0.9 if np.mean(present < 0) < 0.003 else 0.4) * turn
        stays_high = (is_high[1:] & is_high[:-1]).any()  # lone spikes do not
        if len(np.unique(low_ends)) > 1 and stays_high:
            return turn
    return 0.0


def _hold(runs: np.ndarray, column: Column) -> int:
    """The length that most runs of equal readings have, or a multiple of it, give or take a row in eight."""
    if len(runs) < 8 or (length := int(np.sort(runs)[len(runs) // 3])) < 2:
        return 0
    off = np.abs(runs - length * np.maximum(np.rint(runs / length), 1))
    return length if np.mean(off <= length // 8) > 0.8 else 0


def _patience(runs: np.ndarray) -> float:
    """The longest ordinary run of equal readings: 6 times the 98th percentile of the `runs`, and at least 8."""
    if len(runs) < 20:
        return math.inf
    return max(8.0, 6.0 * float(np.sort(runs)[-max(len(runs) // 50, 4)]))
