"""Predictions that go far outside the range of their output."""

from typing import NamedTuple

import numpy as np

from ...arrays import Array, Mask
from ...estimators.regressors import Layout
from .stretches import Stretch

_WILD = 4.0
"""A wild prediction is further from the middle of its output's range than so many times the range's ends are."""
_FENCE = 1.5
"""Tukey's fences lie so many interquartile ranges beyond the quartiles."""
_AGREEMENT = 0.2
"""A prediction confirms a reading if its error is under this share of the reading's distance from the middle."""
_BRIEF_GLITCH = 1.0
_LASTING_GLITCH = 20.0
"""A regressor is glitched if it is so many spans of its central 90% beyond those: briefly, or for longer."""
_NEIGHBOURS = 7
"""A departure is brief if most of the rows within so many of it are inside the central 90%."""
_AT_LIMIT = 0.9
"""A reading so far towards the end of the range may be clipped, so it contradicts no prediction beyond that end."""
_SAMPLE = 256
"""About so many readings of a stretch give its quartiles."""
_LEAST_READINGS = 30


class Wild(NamedTuple):
    output: int
    row: int
    prediction: float
    low: float
    """The output's range."""
    high: float


def _fences(readings: Array) -> tuple[Array, Array]:
    """Tukey's, for each row of `readings` (outputs, n), but within its extremes. NaN where it has too few values."""
    stride = (readings.shape[1] // _SAMPLE) | 1  # odd, so that it seldom shares a period with the data
    sample = readings[:, ::stride]
    present = np.isfinite(sample)
    ordered = np.sort(np.where(present, sample, np.nan), axis=1)
    counts = present.sum(axis=1)
    places = np.maximum(counts[:, None] - 1, 0) * np.array([0, 1, 3, 4]) // 4
    least, lower, upper, most = np.take_along_axis(ordered, places, axis=1).T
    margin = np.where(counts >= _LEAST_READINGS, _FENCE * (upper - lower), np.nan)
    return np.maximum(lower - margin, least), np.minimum(upper + margin, most)


def _glitched_rows(values: Array) -> Mask:
    """(n,): the rows of `values` (n, columns) in which some column is far outside its usual span."""
    glitched = np.zeros(len(values), dtype=bool)
    for column in values.T:
        present = column[np.isfinite(column)]
        if not len(present):
            continue
        low, high = np.quantile(present, [0.05, 0.95])
        beyond = np.maximum(column - high, low - column)
        outside_nearby = np.convolve(np.pad(beyond > 0, _NEIGHBOURS), np.ones(2 * _NEIGHBOURS + 1), "valid")
        is_brief = outside_nearby <= _NEIGHBOURS
        glitched |= beyond > np.where(is_brief, _BRIEF_GLITCH, _LASTING_GLITCH) * (high - low)
    return glitched


class WildPredictions:
    """Follows each output's range, and its most extreme predictions that the readings did not bear out.

    The range holds the fences of every stretch, so it grows with a trend and not with spikes. It also holds the
    readings that were predicted well, such as the peaks of speech. A glitch among the regressors excuses a prediction.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._low = np.full(layout.n_outputs, np.nan)
        self._high = np.full(layout.n_outputs, np.nan)
        self._extremes: dict[tuple[int, bool], tuple[float, int]] = {}
        """By output and by whether it is above the range: the most extreme prediction, and its row."""
        self._previous: Stretch | None = None

    def __call__(self, stretch: Stretch) -> None:
        low, high = _fences(stretch.readings)
        self._low = np.fmin(self._low, low)
        self._high = np.fmax(self._high, high)
        lowest = np.fmin.reduce(stretch.predictions, axis=1)
        highest = np.fmax.reduce(stretch.predictions, axis=1)
        doubted = np.flatnonzero((self._excess(lowest) > 1) | (self._excess(highest) > 1))
        if len(doubted):
            excused = self._excused_rows(stretch)
            for output in doubted.tolist():
                self._examine(stretch, output, excused)
        self._previous = stretch

    def _excess(self, predictions: Array | float, output: int | slice = slice(None)) -> Array:
        """Their distance from the middle of the range, where 1 is wild. NaN for a range that is unknown or empty."""
        low = self._low[output]
        high = self._high[output]
        half_span = np.where(high > low, (high - low) / 2, np.nan)
        return np.abs(predictions - (low + high) / 2) / (_WILD * half_span)

    def _excused_rows(self, stretch: Stretch) -> Mask:
        """(n,): the rows that a glitch can reach through the lags."""
        layout = self._layout
        blocks = [*(self._previous.blocks if self._previous else []), *stretch.blocks]
        glitched = _glitched_rows(np.vstack([block.x for block in blocks]))
        reached = _followed(glitched, layout.delay, layout.delay + layout.x_lags)
        if layout.y_lags:
            spiked = _glitched_rows(np.vstack([block.y for block in blocks]))
            reached |= _followed(spiked, 1, layout.y_lags)
        return reached[-stretch.readings.shape[1] :]

    def _examine(self, stretch: Stretch, output: int, excused: Mask) -> None:
        readings = stretch.readings[output]
        predictions = stretch.predictions[output]
        middle = (self._low[output] + self._high[output]) / 2
        half_span = (self._high[output] - self._low[output]) / 2
        errors = np.abs(readings - predictions)
        confirmed = readings[errors < _AGREEMENT * np.abs(readings - middle)]
        self._low[output] = confirmed.min(initial=self._low[output])
        self._high[output] = confirmed.max(initial=self._high[output])
        followed = (readings - middle) * np.sign(predictions - middle) > _AT_LIMIT * half_span
        overshot = np.isfinite(errors) & ~excused & ~followed
        if not overshot.any():
            return
        candidates = np.where(overshot, predictions, np.nan)
        for above, at in ((False, np.nanargmin(candidates)), (True, np.nanargmax(candidates))):
            found = (float(candidates[at]), stretch.first + int(at))
            earlier = self._extremes.get((output, above), found)
            self._extremes[output, above] = max(found, earlier) if above else min(found, earlier)

    def worst(self) -> Wild | None:
        """The wildest prediction, by the ranges as they are now."""
        worst = None
        most_excess = 1.0
        for (output, _), (prediction, row) in self._extremes.items():
            with np.errstate(all="ignore"):
                excess = float(self._excess(prediction, output))
            if excess > most_excess:
                most_excess = excess
                worst = Wild(output, row, prediction, float(self._low[output]), float(self._high[output]))
        return worst


def _followed(marked: Mask, first_lag: int, last_lag: int) -> Mask:
    """The rows that come from `first_lag` to `last_lag` rows after a `marked` one."""
    marked_before = np.concatenate([[0], np.cumsum(marked)])
    rows = np.arange(len(marked))
    return marked_before[np.maximum(rows - first_lag + 1, 0)] > marked_before[np.maximum(rows - last_lag, 0)]
