"""This module finds how a log's rows are spaced in time: their usual step, their order, and the holes between them.

The times are numbers, as `Timeline.read` returns them. A *step* is the time from one row to the next. A *hole* is a
step over five times as long as the 90th percentile of the steps. Rows on the two sides of a hole are not treated as
neighbours: lagged values, for example, are not taken across it.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Integers, Mask

STEP_WINDOW_ROWS = 100
"""In a stream, the time steps of each window of this many rows set the threshold for holes in the next window.

A hole is a pause in the log: a time between two rows of over `HOLE_STEPS` times the 90th percentile of such times.
"""
HOLE_STEPS = 5.0
"""The time between two rows is a hole (a pause in the log) if it exceeds `this * the 90th percentile of such times`."""
FINEST_GRID = 12
"""When uneven times are put on an even grid, the grid's spacing is at least `mean time between rows / this`."""

_LONG_STEP_QUANTILE = 0.9
"""Pauses in a log and resets of its clock are judged against multiples of this quantile of the times between rows.

Unlike the maximum or the mean, it is not inflated by a few long pauses.
"""
_ODD_STEP_DIVISOR = 4
"""The time step between two rows is irregular if `abs(step - median step) > abs(median step) / this`."""
_STEPS_PER_ODD_STEP = 10
"""A log is unevenly spaced if `irregular time steps > all time steps / this`.

The time step between two rows is irregular if it differs from the median step by over a quarter of that.
"""
_RESET_STEPS = 20.0
"""Time that goes back by over `this * the 90th percentile of the times between rows` is a reset of the clock.

A smaller step back is a row out of order.
"""
_MAX_RESETS = 100
"""If a log has more large steps back in time than this, they are rows out of order, and not resets of the clock."""
_MAX_RESET_SHARE = 0.01
"""If this share of a log's steps, or more, go far back in time, they are rows out of order, and not clock resets."""
_MIN_SHARED_TIME_SHARE = 0.3
"""Rows are spread out within a clock's tick only if at least this share have the same time as the row before.

That is for a clock that is coarser than the rows, as when ten rows a second are stamped in whole seconds.
"""
_MAX_ROWS_PER_NEW_READING = 10
"""Of the n rows that repeat the previous row's time, at least `n / this` must differ from that row in a reading.

Otherwise they are taken as duplicated rows, and not as real samples stamped by a coarse clock.
"""
_SHORT_STEP_RATIO = 0.5
"""A time between two rows of under `this * the median of such times` is too short for a grid with that spacing."""
_MAX_SHORT_SHARE = 0.03
"""The step of an even time grid is chosen so that under this share of a log's time steps are too short for it."""
_JITTER_TOLERANCE = 0.35
"""The time step between two rows fits an even grid if `abs(r - round(r)) < this`, where `r = step / median step`."""
_MIN_ON_GRID_SHARE = 0.9
"""A log lies on an even time grid only if over this share of its time steps are near a multiple of their median."""


def hole_threshold(steps: Array) -> Array:
    """Return the longest time step that is not a hole: 5 times the 90th percentile of the `steps` on their last axis.

    A hole is a pause in the log, and the `steps` are the times between rows. The result has one axis fewer than
    `steps`. It is infinite where that percentile is not positive, as when most times repeat.
    """
    long_step = np.sort(steps)[..., int(_LONG_STEP_QUANTILE * steps.shape[-1])]
    return np.where(long_step > 0, HOLE_STEPS * long_step, np.inf)


class Spacing:
    """Follows the times of a stream, to find its holes (long pauses) and to tell whether it is evenly spaced.

    The results do not depend on how the times are split between calls.
    """

    def __init__(self, head: Array) -> None:
        """Learn the usual time step from `head`, the stream's first times: at least 100, or all if there are fewer.

        Those times are not counted as seen, so they must also be passed to `after_holes`.
        """
        steps = np.diff(head[:STEP_WINDOW_ROWS], prepend=np.nan)
        known_steps = np.sort(steps[np.isfinite(steps)])
        self.step = 0.0
        """The median time step of the first rows, to 9 digits. It is negative if times fall, and 0 if unknown."""
        if len(known_steps):
            median_step = known_steps[len(known_steps) // 2]
            self.step = float(f"{median_step:.9g}")
        self.holes = 0
        """The number of unusually long time steps between rows so far: pauses in the log, and jumps of the clock."""
        self._threshold = float(hole_threshold(np.abs(steps)))
        """In the current window of 100 rows, a longer time between two rows than this counts as a pause in the log."""
        self._last_time = np.nan
        self._window_sizes: Array = np.zeros(0)
        """The sizes of the time steps so far in the current window of rows, which is not yet complete."""
        self._n_odd_steps = 0
        self._n_steps = 0

    @property
    def uneven(self) -> bool:
        """Whether over a tenth of the time steps so far differ from the usual step by over a quarter of it."""
        return _STEPS_PER_ODD_STEP * self._n_odd_steps > self._n_steps

    def after_holes(self, times: Array) -> Mask:
        """Take in the `times` (n,) of the next rows, and return a mask (n,) of those that follow a hole.

        A hole is a time step, forwards or backwards, over five times as long as the 90th percentile of the steps. For
        each window of 100 rows, that percentile comes from the window before. The first window uses its own.
        """
        steps = np.diff(times, prepend=self._last_time)
        self._last_time = times[-1]
        is_odd = np.abs(steps - self.step) > abs(self.step) / _ODD_STEP_DIVISOR
        self._n_odd_steps += int(np.sum(is_odd))
        self._n_steps += len(steps)

        n_earlier = len(self._window_sizes)
        sizes = np.append(self._window_sizes, np.abs(steps))
        n_in_whole_windows = len(sizes) - len(sizes) % STEP_WINDOW_ROWS
        whole_windows = sizes[:n_in_whole_windows].reshape(-1, STEP_WINDOW_ROWS)
        threshold_by_window = np.append(self._threshold, hole_threshold(whole_windows))
        threshold_by_step = threshold_by_window.repeat(STEP_WINDOW_ROWS)[: len(sizes)]
        is_after_hole = (sizes > threshold_by_step)[n_earlier:]
        self._window_sizes = sizes[n_in_whole_windows:]
        self._threshold = threshold_by_window[-1]
        self.holes += int(is_after_hole.sum())
        return is_after_hole


class TimeOrder(NamedTuple):
    """The n rows of a whole log in the order of their times, and whether the log had them in another order."""

    rows: Integers
    """The rows' numbers (n,) in the log, counted from 0, with the earliest row first."""
    steps: Array
    """The time step (n,) before each entry of `rows`. It is 0 for the first, and infinite where the clock was reset."""
    is_reversed: bool = False
    """True if the log had its newest row first, so that its order was reversed."""
    needed_sorting: bool = False
    """True if some rows were out of order, so that the log had to be sorted."""


def _interpolate_missing(times: Array) -> Array:
    """Return `times` (n,) with each NaN interpolated linearly, or extrapolated by the median step beyond the ends."""
    rows = np.arange(len(times))
    known_rows = rows[np.isfinite(times)]
    if len(known_rows) == len(times):
        return times
    median_step = np.median(np.diff(times[known_rows]) / np.diff(known_rows))
    rows_beyond_ends = rows - rows.clip(known_rows[0], known_rows[-1])
    return np.interp(rows, known_rows, times[known_rows]) + median_step * rows_beyond_ends


def in_time_order(times: Array) -> TimeOrder:
    """Return the order in which to take a whole log's rows so that their `times` (n,) rise, and the steps between them.

    The log must have at least two different times. A row whose time is NaN stays between its neighbours. A log whose
    times mostly fall is reversed. A rare, large step back is a reset of the clock, and rows are sorted only between
    such resets.
    """
    times = _interpolate_missing(times)
    rows = np.arange(len(times))
    file_steps = np.diff(times)
    is_reversed = bool(np.sum(file_steps < 0) > np.sum(file_steps > 0))
    if is_reversed:
        rows = rows[::-1]

    steps = np.diff(times[rows], prepend=times[rows[0]])
    long_step = np.quantile(np.abs(steps[steps != 0]), _LONG_STEP_QUANTILE)
    is_reset = steps < -_RESET_STEPS * long_step
    if is_reset.sum() > _MAX_RESETS or is_reset.mean() >= _MAX_RESET_SHARE:
        is_reset[:] = False
    needs_sorting = bool((steps[~is_reset] < 0).any())
    if needs_sorting:
        resets_so_far = is_reset.cumsum()
        rows = rows[np.lexsort((times[rows], resets_so_far))]
        steps = np.diff(times[rows], prepend=times[rows[0]])
    return TimeOrder(rows, np.where(is_reset, np.inf, steps), is_reversed, needs_sorting)


def spread_over_ticks(steps: Array, readings: Array) -> Array:
    """Return the time `steps` (n,) before each row, corrected for a clock that is coarser than the rows.

    An example is ten rows a second, stamped in whole seconds. The rows that share a time are then spread evenly over
    one tick of the clock, which is the median positive step. The steps are returned unchanged if few rows share a
    time, or if the `readings` (n, columns) show that those rows are mere duplicates.
    """
    shares_time = steps == 0
    has_new_reading = (np.abs(np.diff(readings, axis=0)) > 0).any(axis=1)
    n_new_within_ticks = (shares_time[1:] & has_new_reading).sum()
    are_duplicates = _MAX_ROWS_PER_NEW_READING * n_new_within_ticks < shares_time.sum()
    if shares_time.mean() < _MIN_SHARED_TIME_SHARE or are_duplicates:
        return steps

    tick_of_row = np.cumsum(steps > 0)
    tick_length = np.median(steps[steps > 0])
    rows_per_tick = np.bincount(tick_of_row).astype(float)
    # The log may start and end in the middle of a tick, so the first and last ticks get at least the usual count.
    end_ticks = [0, -1]
    rows_per_tick[end_ticks] = np.maximum(rows_per_tick[end_ticks], np.median(rows_per_tick))
    tick_of_previous_row = np.append(0, tick_of_row[:-1])
    step_within_tick = tick_length / rows_per_tick[tick_of_previous_row]
    skipped_time = np.maximum(steps - tick_length, 0)
    return step_within_tick + skipped_time


def grid_step(steps: Array) -> tuple[float, bool]:
    """Return the step of an even time grid for a log with these time `steps`, and whether its rows lie on that grid.

    The rows lie on the grid, apart from jitter and skipped rows, if nearly all steps are close to a multiple of the
    median step. The grid's step is then the mean of the steps that skip no row, to 7 significant digits. Otherwise it
    is the 3rd percentile of the steps, or a twelfth of their mean if that is more, to 3 significant digits. For that
    mean, each step is capped at 5 times their 90th percentile, so that pauses in the log do not inflate it.
    """
    steps = steps[(steps > 0) & np.isfinite(steps)]
    median_step = np.median(steps)
    multiples = steps / median_step
    is_on_grid = np.abs(multiples - np.rint(multiples)) < _JITTER_TOLERANCE
    is_short = steps < _SHORT_STEP_RATIO * median_step
    if np.mean(is_short) < _MAX_SHORT_SHARE and np.mean(is_on_grid) > _MIN_ON_GRID_SHARE:
        is_single_step = np.abs(steps - median_step) < _JITTER_TOLERANCE * median_step
        return float(f"{steps[is_single_step].mean():.7g}"), True

    mean_step = np.minimum(steps, hole_threshold(steps)).mean()
    short_step = np.quantile(steps, _MAX_SHORT_SHARE, method="lower")
    step = max(short_step, mean_step / FINEST_GRID)
    return float(f"{step:.3g}"), False
