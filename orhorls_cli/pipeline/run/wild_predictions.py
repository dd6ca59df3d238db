"""This module finds *wild* predictions: those that go far outside the range of their output's readings."""

from typing import NamedTuple

import numpy as np

from ...arrays import Array, Mask
from ...estimators.regressors import Layout
from .segments import RunSegment

_WILD_DISTANCE = 4.0
"""A prediction gets a warning if |prediction - middle of its output's range| is over this many half-widths of that
range."""
_TUKEY_FENCE = 1.5
"""Tukey's fences, which bound the ordinary readings, lie this many interquartile ranges beyond the quartiles."""
_QUARTILE_SAMPLE_SIZE = 256
"""The quartiles of an output in a long batch of rows are estimated from about this many evenly spaced readings."""
_MIN_READINGS = 30
"""A batch of rows widens an output's known range only if the sample drawn from it has at least this many readings."""
_CONFIRMING_ERROR_SHARE = 0.2
"""A reading is taken as real, and widens its output's known range, if |reading - prediction| < this * |reading - middle
of the range|."""
_NEAR_LIMIT_SHARE = 0.9
"""A reading that is over this share of the way from the middle of its range to one end may have been clipped.

Such a reading does not contradict a prediction that lies beyond that end.
"""
_BRIEF_GLITCH_WIDTHS = 1.0
"""A brief excursion of a regressor is a glitch if it lies outside the range from the column's 5th to its 95th
percentile by over this many widths of that range."""
_LASTING_GLITCH_WIDTHS = 20.0
"""An excursion of a regressor, however long, is a glitch if it lies outside the range from the column's 5th to its 95th
percentile by over this many widths of that range."""
_NEARBY_ROWS = 7
"""An excursion is brief if most of the rows within this many on each side are inside the column's middle 90%."""


class WildPrediction(NamedTuple):
    """A prediction that lies far outside the range of its output's readings."""

    output: int
    """The index of the output."""
    row: int
    """The number of the row."""
    prediction: float
    """The predicted value, in the output's units."""
    low: float
    """The lower end of the range of the output's ordinary readings."""
    high: float
    """The upper end of the range of the output's ordinary readings."""


class WildPredictions:
    """Follows each output's range, and its most extreme predictions that the readings did not bear out.

    Call it with every segment (batch of rows) of a run, and then ask for the `worst`. The range spans Tukey's fences of
    every segment, so it grows with a trend but not with spikes. It also grows to hold readings that were predicted
    well, such as the peaks of speech. A prediction is ignored if one of its regressors has a glitch.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._low = np.full(layout.n_outputs, np.nan)
        self._high = np.full(layout.n_outputs, np.nan)
        self._extremes: dict[tuple[int, bool], tuple[float, int]] = {}
        """Each output's highest and lowest prediction, with its row, among those that no glitch in a regressor or
        clipped reading explains. The key is (output, is the highest)."""
        self._previous_segment: RunSegment | None = None

    def __call__(self, segment: RunSegment) -> None:
        """Widen the ranges by the segment's readings, and examine each output with a prediction far outside them.

        A segment is a batch of consecutive rows, with their readings and predictions.
        """
        low, high = _tukey_fences(segment.readings)
        self._low = np.fmin(self._low, low)
        self._high = np.fmax(self._high, high)

        lowest = np.fmin.reduce(segment.predictions, axis=1)
        highest = np.fmax.reduce(segment.predictions, axis=1)
        suspect_outputs = np.flatnonzero((self._wildness(lowest) > 1) | (self._wildness(highest) > 1))
        if len(suspect_outputs):
            is_excused = self._rows_with_glitched_regressors(segment)
            for output in suspect_outputs.tolist():
                self._examine(segment, output, is_excused)
        self._previous_segment = segment

    def worst(self) -> WildPrediction | None:
        """Return the prediction that lies furthest outside its output's present range, or None if none is far out.

        Far out means over 4 half-widths of the range from its middle.
        """
        worst = None
        greatest_wildness = 1.0
        for (output, _), (prediction, row) in self._extremes.items():
            with np.errstate(all="ignore"):
                wildness = float(self._wildness(prediction, output))
            if wildness > greatest_wildness:
                greatest_wildness = wildness
                worst = WildPrediction(output, row, prediction, float(self._low[output]), float(self._high[output]))
        return worst

    def _wildness(self, predictions: Array | float, output: int | slice = slice(None)) -> Array:
        """Return the distance of `predictions` from the middle of their output's range, in units of 4 half-widths.

        A result over 1 is far enough out for a warning. Pass one prediction for each output, or one prediction with the
        index of its `output`. The result is NaN for a range that is unknown or has no width.
        """
        low = self._low[output]
        high = self._high[output]
        half_width = np.where(high > low, (high - low) / 2, np.nan)
        return np.abs(predictions - (low + high) / 2) / (_WILD_DISTANCE * half_width)

    def _rows_with_glitched_regressors(self, segment: RunSegment) -> Mask:
        """Return a mask (rows,) of the segment's rows that have a glitch in an input or in a lagged value.

        A segment is a batch of consecutive rows. The previous one is searched too, since lags reach back into it.
        """
        layout = self._layout
        blocks = segment.blocks
        if self._previous_segment is not None:
            blocks = self._previous_segment.blocks + blocks
        has_input_glitch = _glitched_rows(np.vstack([block.x for block in blocks]))
        is_affected = _follows_marked_row(has_input_glitch, layout.delay, layout.delay + layout.x_lags)
        if layout.y_lags:
            has_output_glitch = _glitched_rows(np.vstack([block.y for block in blocks]))
            is_affected |= _follows_marked_row(has_output_glitch, 1, layout.y_lags)
        n_rows = segment.readings.shape[1]
        return is_affected[-n_rows:]

    def _examine(self, segment: RunSegment, output: int, is_excused: Mask) -> None:
        """Widen one output's range by the readings that were predicted well, and record its most extreme predictions.

        A prediction is not recorded if its row is marked in `is_excused` (rows,), or if its reading went the same way
        and may have been clipped.
        """
        readings = segment.readings[output]
        predictions = segment.predictions[output]
        middle = (self._low[output] + self._high[output]) / 2
        half_width = (self._high[output] - self._low[output]) / 2
        errors = np.abs(readings - predictions)
        confirmed = readings[errors < _CONFIRMING_ERROR_SHARE * np.abs(readings - middle)]
        self._low[output] = confirmed.min(initial=self._low[output])
        self._high[output] = confirmed.max(initial=self._high[output])

        may_be_clipped = (readings - middle) * np.sign(predictions - middle) > _NEAR_LIMIT_SHARE * half_width
        is_candidate = np.isfinite(errors) & ~is_excused & ~may_be_clipped
        if not is_candidate.any():
            return
        candidates = np.where(is_candidate, predictions, np.nan)
        for is_highest, position in ((False, np.nanargmin(candidates)), (True, np.nanargmax(candidates))):
            found = (float(candidates[position]), segment.first_row + int(position))
            earlier = self._extremes.get((output, is_highest), found)
            self._extremes[output, is_highest] = max(found, earlier) if is_highest else min(found, earlier)


def _tukey_fences(readings: Array) -> tuple[Array, Array]:
    """Return each output's lower and upper Tukey fence, both (outputs,), from a sample of `readings` (outputs, rows).

    A fence lies 1.5 interquartile ranges beyond its quartile, but no further out than the sample's extreme. Both fences
    are NaN for an output with fewer than 30 readings in the sample.
    """
    # The stride is made odd, so that it seldom shares a period with the data.
    stride = (readings.shape[1] // _QUARTILE_SAMPLE_SIZE) | 1
    sample = readings[:, ::stride]
    is_present = np.isfinite(sample)
    ordered = np.sort(np.where(is_present, sample, np.nan), axis=1)
    counts = is_present.sum(axis=1)
    last_positions = np.maximum(counts[:, None] - 1, 0)
    positions = last_positions * np.array([0, 1, 3, 4]) // 4
    minimum, lower_quartile, upper_quartile, maximum = np.take_along_axis(ordered, positions, axis=1).T
    margin = np.where(counts >= _MIN_READINGS, _TUKEY_FENCE * (upper_quartile - lower_quartile), np.nan)
    return np.maximum(lower_quartile - margin, minimum), np.minimum(upper_quartile + margin, maximum)


def _glitched_rows(values: Array) -> Mask:
    """Return a mask (rows,) of the rows of `values` (rows, columns) in which some column is far outside its middle 90%.

    Far means by more than the width of that range for a brief excursion, and by more than 20 widths for a lasting one.
    """
    is_glitched = np.zeros(len(values), dtype=bool)
    for column in values.T:
        present = column[np.isfinite(column)]
        if not len(present):
            continue
        low, high = np.quantile(present, [0.05, 0.95])
        distance_outside = np.maximum(column - high, low - column)
        is_outside = np.pad(distance_outside > 0, _NEARBY_ROWS)
        n_outside_nearby = np.convolve(is_outside, np.ones(2 * _NEARBY_ROWS + 1), "valid")
        is_brief = n_outside_nearby <= _NEARBY_ROWS
        allowed_widths = np.where(is_brief, _BRIEF_GLITCH_WIDTHS, _LASTING_GLITCH_WIDTHS)
        is_glitched |= distance_outside > allowed_widths * (high - low)
    return is_glitched


def _follows_marked_row(marked: Mask, first_lag: int, last_lag: int) -> Mask:
    """Return a mask (rows,) of the rows that come `first_lag` to `last_lag` rows, inclusive, after a `marked` one."""
    n_marked_before = np.concatenate([[0], np.cumsum(marked)])
    rows = np.arange(len(marked))
    window_start = np.maximum(rows - last_lag, 0)
    window_stop = np.maximum(rows - first_lag + 1, 0)
    return n_marked_before[window_stop] > n_marked_before[window_start]
