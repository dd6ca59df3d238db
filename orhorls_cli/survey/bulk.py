"""Where a column's readings last, and the peaks that keep rising from there."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array

_WINDOW = 17
"""Rows of a running median, which takes out any departure of up to 8 rows."""
_JUMP = 10.0
"""In typical moves. A larger change is no ordinary move."""
_LEAST_PEAKS = 10


class Bulk(NamedTuple):
    low: float = -np.inf
    high: float = np.inf
    margin: float = np.inf
    """A reading is *far* if it is more than this outside `low` to `high`, and from the last good one too."""


class Peaks(NamedTuple):
    height: float = 0.0
    """The median of those that recur, over the readings around them and with its sign. 0 if none recur."""
    are_regular: bool = False


def running_median(readings: Array) -> Array:
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(readings, _WINDOW // 2, "symmetric"), _WINDOW)
    return np.sort(windows)[:, _WINDOW // 2]


def bulk_of(lasting: Array, move: float) -> Bulk:
    """The middle third of the `lasting` levels, and every level that is joined to it without a wide gap.

    A gap is wide if it is over half of the bulk's own width, and over ten typical moves.
    """
    levels = np.sort(lasting)
    low = levels[len(levels) // 3]
    high = levels[2 * len(levels) // 3]
    while True:
        margin = max((high - low) / 2, _JUMP * move)
        joined = levels[levels.searchsorted(low - margin) : levels.searchsorted(high + margin, "right")]
        if joined[0] == low and joined[-1] == high:
            return Bulk(float(low), float(high), float(margin))
        low = joined[0]
        high = joined[-1]


def recurring_peaks(readings: Array, lasting: Array, move: float) -> Peaks:
    """Tall peaks of one sign that are alike in height, and that come at a regular spacing or last some rows.

    Those that keep going to one exact value are codes or dropouts, and do not count.
    """
    departures = readings - lasting
    sizes = np.abs(departures)
    is_peak = sizes > _JUMP * max(np.median(sizes), move)
    edges = np.flatnonzero(np.diff(is_peak, prepend=False, append=False))
    starts = edges[::2]
    stops = edges[1::2]
    if len(starts) < _LEAST_PEAKS:
        return Peaks()

    tops = np.array([start + sizes[start:stop].argmax() for start, stop in zip(starts, stops, strict=True)])
    is_tall = sizes[tops] > np.quantile(sizes[tops], 0.8) / 2
    tops = tops[is_tall]
    height = float(np.median(departures[tops]))
    has_one_sign = np.mean(departures[tops] * height > 0) >= 0.95
    is_one_value = np.unique(readings[tops], return_counts=True)[1].max() > 0.9 * len(tops)
    if len(tops) < _LEAST_PEAKS or not has_one_sign or is_one_value:
        return Peaks()

    are_alike = _mostly_within(sizes[tops], 0.35)
    are_regular = _mostly_within(np.diff(tops), 0.2)
    are_wide = np.median((stops - starts)[is_tall]) > 1
    return Peaks(height, are_regular) if are_alike and (are_regular or are_wide) else Peaks()


def _mostly_within(values: Array, share: float) -> bool:
    """Whether three in four are within that `share` of their median."""
    return bool(np.mean(np.abs(values / np.median(values) - 1) <= share) >= 0.75)
