"""How a log's rows are spaced in time: their usual step, their order, and the holes between them.

The times are numbers, as `Timeline` gives them. Rows on the two sides of a hole are no neighbours.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Integers, Mask

BLOCK = 100
"""In a stream, the usual step is taken from the last so many rows."""
HOLE_STEPS = 5.0
"""A step this many times as long as nine in ten of them is a hole."""
RESET_STEPS = 20.0
"""A step back that is this many times as long is a reset of the clock, and no row out of order."""
MOST_RESETS = 100
FINEST_GRID = 12
"""An even grid has at most so many points for each row."""


def longest_step(steps: Array) -> Array:
    """The longest step that is no hole, for the `steps` along the last axis. Times that mostly repeat show none."""
    usual = np.sort(steps)[..., int(0.9 * steps.shape[-1])]
    return np.where(usual > 0, HOLE_STEPS * usual, np.inf)


class Spacing:
    """Follows the times of a stream. How they are split between calls changes nothing."""

    def __init__(self, head: Array) -> None:
        """`head` holds the first `BLOCK` times, or all of them. They are to be given to `after_holes` too."""
        steps = np.diff(head[:BLOCK], prepend=np.nan)
        known = np.sort(steps[np.isfinite(steps)])
        self.step = float(f"{known[len(known) // 2]:.9g}") if len(known) else 0.0
        """The median step of the first rows. It is negative if the newest row is first."""
        self.holes = 0
        self._longest = float(longest_step(np.abs(steps)))
        self._last_time = np.nan
        self._recent: Array = np.zeros(0)
        """The sizes of the steps since the last whole block."""
        self._odd_steps = 0
        self._steps = 0

    @property
    def uneven(self) -> bool:
        """Whether over a tenth of the steps are over a quarter off the usual one."""
        return 10 * self._odd_steps > self._steps

    def after_holes(self, times: Array) -> Mask:
        """Which of these rows come after a hole, or after a jump of the clock."""
        steps = np.diff(times, prepend=self._last_time)
        self._last_time = times[-1]
        self._odd_steps += int(np.sum(np.abs(steps - self.step) > abs(self.step) / 4))
        self._steps += len(steps)

        sizes = np.append(self._recent, np.abs(steps))
        in_whole_blocks = len(sizes) - len(sizes) % BLOCK
        limits = np.append(self._longest, longest_step(sizes[:in_whole_blocks].reshape(-1, BLOCK)))
        is_hole = sizes > limits.repeat(BLOCK)[: len(sizes)]
        found = is_hole[len(self._recent) :]
        self._recent = sizes[in_whole_blocks:]
        self._longest = limits[-1]
        self.holes += int(found.sum())
        return found


class Ordered(NamedTuple):
    rows: Integers
    """In the order of their times."""
    steps: Array
    """The step before each of those rows: 0 for the first, and infinite where the clock was reset."""
    is_reversed: bool = False
    is_sorted: bool = False
    """Some rows were out of order."""


def _filled(times: Array) -> Array:
    """With the rows that have no time spread evenly between their neighbours."""
    rows = np.arange(len(times))
    known = rows[np.isfinite(times)]
    if len(known) == len(times):
        return times
    usual = np.median(np.diff(times[known]) / np.diff(known))
    beyond_ends = rows - rows.clip(known[0], known[-1])
    return np.interp(rows, known, times[known]) + usual * beyond_ends


def in_time_order(times: Array) -> Ordered:
    """Of a whole log, which has at least two different times."""
    times = _filled(times)
    rows = np.arange(len(times))
    is_reversed = bool(np.sum(np.diff(times) < 0) > np.sum(np.diff(times) > 0))
    if is_reversed:
        rows = rows[::-1]

    steps = np.diff(times[rows], prepend=times[rows[0]])
    is_reset = steps < -RESET_STEPS * np.quantile(np.abs(steps[steps != 0]), 0.9)
    if is_reset.sum() > MOST_RESETS or is_reset.mean() >= 0.01:
        is_reset[:] = False
    is_sorted = bool((steps[~is_reset] < 0).any())
    if is_sorted:
        rows = rows[np.lexsort((times[rows], is_reset.cumsum()))]
        steps = np.diff(times[rows], prepend=times[rows[0]])
    return Ordered(rows, np.where(is_reset, np.inf, steps), is_reversed, is_sorted)


def spread_over_ticks(steps: Array, readings: Array) -> Array:
    """Where the clock is coarser than the rows of `readings` (n, d), those that share a time are spread over a tick."""
    shares_time = steps == 0
    is_new_reading = shares_time[1:] & (np.abs(np.diff(readings, axis=0)) > 0).any(axis=1)
    if shares_time.mean() < 0.3 or 10 * is_new_reading.sum() < shares_time.sum():
        return steps
    ticks = np.cumsum(steps > 0)
    tick = np.median(steps[steps > 0])
    rows_by_tick = np.bincount(ticks).astype(float)
    rows_by_tick[[0, -1]] = np.maximum(rows_by_tick[[0, -1]], np.median(rows_by_tick))  # they may be parts of a tick
    share = tick / rows_by_tick[np.append(0, ticks[:-1])]
    return share + np.maximum(steps - tick, 0)


def grid_step(steps: Array) -> tuple[float, bool]:
    """The step of an even grid for these rows, and whether they are on it but for jitter and skipped ones."""
    steps = steps[(steps > 0) & np.isfinite(steps)]
    usual = np.median(steps)
    off_grid = np.abs(steps / usual - np.rint(steps / usual))
    if np.mean(steps < 0.5 * usual) < 0.03 and np.mean(off_grid < 0.35) > 0.9:
        is_single = np.abs(steps - usual) < 0.35 * usual
        return float(f"{steps[is_single].mean():.7g}"), True
    mean_step = np.minimum(steps, longest_step(steps)).mean()
    finest = max(np.quantile(steps, 0.03, method="lower"), mean_step / FINEST_GRID)
    return float(f"{finest:.3g}"), False
