"""This module finds a column's bulk, which is the range of its lasting readings, and any peaks that recur in it.

A *typical move* is the median size of the change between consecutive readings that differ.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array

_MEDIAN_WINDOW = 17
"""The running median spans this many rows, so it removes any departure that lasts up to 8 rows."""
_JUMP_MOVES = 10.0
"""A difference of over `this * typical move` is a jump in a column, and not ordinary variation.

The typical move is the median size of the change between consecutive readings that differ.
"""
_MIN_PEAKS = 10
"""A column's peaks count as a real, recurring feature only if at least this many are tall (see `_TALL_QUANTILE`)."""
_TALL_QUANTILE = 0.8
"""A peak in a column counts as tall if `height > quantile(heights of all peaks, this) / 2`.

A height is the distance from the running median. Only tall peaks are used to tell whether peaks recur.
"""
_MIN_SAME_SIGN_SHARE = 0.95
"""At least this share of recurring peaks must point the same way. Glitches tend to go both ways."""
_MAX_SAME_VALUE_SHARE = 0.9
"""If more than this share of the peaks reach one exact value, they are error codes or dropouts, not real peaks."""
_HEIGHT_TOLERANCE = 0.35
"""A column's peaks are alike in height if at least three in four have `abs(height / median height - 1) <= this`."""
_SPACING_TOLERANCE = 0.2
"""Peaks are regularly spaced if most intervals between them are within this fraction of the median interval."""
_MIN_AGREEING_SHARE = 0.75
"""At least this share of the peaks' heights, or intervals, must be near their median for the peaks to be alike."""


class Bulk(NamedTuple):
    """The range in which a column's lasting readings lie, in the column's unit. By default it is unbounded.

    Lasting readings are those that survive a running median of 17 rows, so brief spikes do not widen the range.
    """

    low: float = -np.inf
    """The lower end of the range of the column's readings, ignoring brief spikes."""
    high: float = np.inf
    """The upper end of the range of the column's readings, ignoring brief spikes."""
    margin: float = np.inf
    """A reading is suspiciously far out if it is below `low - margin` or above `high + margin`.

    It must also differ by more than this from the last good reading.
    """


class Peaks(NamedTuple):
    """Describes the peaks that recur in a column, such as a kettle's in a power log. The default means none."""

    height: float = 0.0
    """The peaks' median height above the readings around them: negative for dips, and 0 if no peaks recur."""
    are_regular: bool = False
    """True if the peaks come at a nearly constant interval, as heartbeats do."""


def running_median(readings: Array) -> Array:
    """Return the centred running median (n,) of the `readings` (n,) over 17 rows, mirroring them at both ends."""
    half_window = _MEDIAN_WINDOW // 2
    padded = np.pad(readings, half_window, "symmetric")
    windows = np.lib.stride_tricks.sliding_window_view(padded, _MEDIAN_WINDOW)
    return np.sort(windows)[:, half_window]


def bulk_of(smoothed: Array, move: float) -> Bulk:
    """Return a column's bulk, the range of its readings without brief spikes, from its running median `smoothed` (n,).

    `move` is the median size of the change between consecutive readings that differ. The range starts as the middle
    third of the smoothed values. It then takes in every value within a margin of it, again and again, until it stops
    growing. The margin is half of the range's width, or ten times `move` if that is more.
    """
    levels = np.sort(smoothed)
    low = levels[len(levels) // 3]
    high = levels[2 * len(levels) // 3]
    while True:
        margin = max((high - low) / 2, _JUMP_MOVES * move)
        start = levels.searchsorted(low - margin)
        stop = levels.searchsorted(high + margin, "right")
        within_margin = levels[start:stop]
        if within_margin[0] == low and within_margin[-1] == high:
            return Bulk(float(low), float(high), float(margin))
        low = within_margin[0]
        high = within_margin[-1]


def recurring_peaks(readings: Array, smoothed: Array, move: float) -> Peaks:
    """Return the height and regularity of the peaks that recur in the `readings` (n,), or `Peaks()` if none do.

    `smoothed` (n,) is the readings' running median, and `move` is the median size of their nonzero changes from row to
    row. A peak is a run of rows that depart from the running median by over ten times the larger of `move` and the
    median departure. Peaks recur if at least ten tall ones (over half of the 80th percentile of the heights) have one
    sign and similar heights, and they are regularly spaced or usually last over one row. Peaks that keep reaching one
    exact value are error codes or dropouts, and do not count.
    """
    departures = readings - smoothed
    sizes = np.abs(departures)
    is_peak = sizes > _JUMP_MOVES * max(np.median(sizes), move)
    edges = np.flatnonzero(np.diff(is_peak, prepend=False, append=False))
    starts = edges[::2]
    stops = edges[1::2]
    if len(starts) < _MIN_PEAKS:
        return Peaks()

    top_rows = np.array([start + sizes[start:stop].argmax() for start, stop in zip(starts, stops, strict=True)])
    is_tall = sizes[top_rows] > np.quantile(sizes[top_rows], _TALL_QUANTILE) / 2
    top_rows = top_rows[is_tall]
    height = float(np.median(departures[top_rows]))
    have_one_sign = np.mean(departures[top_rows] * height > 0) >= _MIN_SAME_SIGN_SHARE
    _, value_counts = np.unique(readings[top_rows], return_counts=True)
    reach_one_value = value_counts.max() > _MAX_SAME_VALUE_SHARE * len(top_rows)
    if len(top_rows) < _MIN_PEAKS or not have_one_sign or reach_one_value:
        return Peaks()

    are_alike = _mostly_near_median(sizes[top_rows], _HEIGHT_TOLERANCE)
    are_regular = _mostly_near_median(np.diff(top_rows), _SPACING_TOLERANCE)
    widths = stops - starts
    are_wide = np.median(widths[is_tall]) > 1
    if are_alike and (are_regular or are_wide):
        return Peaks(height, are_regular)
    return Peaks()


def _mostly_near_median(values: Array, tolerance: float) -> bool:
    """Return whether at least three in four `values` differ from their median by at most `tolerance` times it."""
    relative_errors = np.abs(values / np.median(values) - 1)
    return bool(np.mean(relative_errors <= tolerance) >= _MIN_AGREEING_SHARE)
