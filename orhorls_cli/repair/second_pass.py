"""This module runs the second pass over a fixed set of sensors, and refits its autoregression as rows arrive.

The pass only proposes repairs. `grading.py` decides which of them are sure.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .first_rows import choose_lags, fit_first_rows
from .kernels.roughness import HISTORY_ROWS
from .kernels.sweep import sweep
from .labels import GLITCH, LOOK_AHEAD, Labels

_SHORTEST_REFIT_INTERVAL = 100
"""The number of rows between two fits of the autoregression at the start of a log, when each new row still matters."""
_LONGEST_REFIT_INTERVAL = 1000
"""The largest number of rows between two fits of the autoregression, which is reached in a long log."""
_REFIT_INTERVAL_DIVISOR = 30
"""Between its limits, the interval between two fits of the model is the number of rows so far, divided by this."""
_LARGEST_STANDARDISED = 1e8
"""Standardised readings are clipped to plus or minus this, so that sums of their squares cannot overflow."""
_NORMAL_INTERDECILE_RANGE = 2.56
"""The distance from the 10th to the 90th percentile of a normal distribution, in standard deviations."""


class Proposals(NamedTuple):
    """The repairs that the autoregression proposes for consecutive rows.

    Each array is (rows, columns), in the columns' own units.
    """

    values: Array
    """The readings, with estimates in place of the glitches and gaps."""
    labels: Labels
    """`GLITCH` where a repair is proposed, `GAP` where the reading was missing or already ruled out, and otherwise
    `GOOD`."""
    residuals: Array
    """The absolute distance of each reading from what the nearby rows and the other columns predict. For a glitch that
    is the size of its repair, and for a missing reading it is NaN."""
    roughness: Array
    """For a glitch, the 85th percentile of its column's residuals in the rows around it. For other cells, 0."""

    @classmethod
    def joined(cls, parts: list["Proposals"]) -> "Proposals":
        """Return the rows of all `parts`, one part after another, in new arrays. There must be at least one part."""
        arrays_by_field = zip(*parts, strict=True)
        return cls._make(np.concatenate(arrays) for arrays in arrays_by_field)


def _centre_and_scale(values: Array) -> tuple[float, float]:
    """Return the median of one column's finite `values`, and a robust estimate of their standard deviation.

    The scale comes from the interdecile range. If that is 0, it is the median distance of the values that differ from
    the median. A constant column gets its own magnitude as its scale, or 1 if it is all zeros or all gaps.
    """
    present = values[np.isfinite(values)]
    if not len(present):
        return 0.0, 1.0
    first_decile, median, last_decile = np.quantile(present, [0.1, 0.5, 0.9], method="nearest")
    scale = (last_decile - first_decile) / _NORMAL_INTERDECILE_RANGE
    if scale != 0:
        return float(median), float(scale)
    distances = np.abs(present[present != median] - median)
    if len(distances):
        return float(median), float(np.median(distances))
    if median != 0:
        return float(median), float(abs(median))
    return float(median), 1.0


class SecondPass:
    """Proposes repairs for a fixed set of sensors, from a vector autoregression that follows their slow changes."""

    def __init__(self, rows: Array, resolution: Array) -> None:
        """Fit the first model to `rows` (n, d), with NaN for gaps.

        `resolution` (d,) is each sensor's quantisation step, or 0. The first call of `push` returns the proposed
        repairs for these rows too.
        """
        row_count, width = rows.shape
        centres_and_scales = np.array([_centre_and_scale(column) for column in rows.T])
        self._centre = centres_and_scales[:, 0]
        self._scale = centres_and_scales[:, 1]
        lags = choose_lags(row_count, width)
        self._table, self._learner, self._model = fit_first_rows(
            self._standardised(rows), lags, resolution / self._scale, _LONGEST_REFIT_INTERVAL
        )
        self._rows_seen = row_count
        """The number of rows that this object has been given in all."""
        self._filled = row_count
        """The number of rows at the start of `_table` that hold readings."""
        self._returned = 0
        """The number of rows at the start of `_table` whose proposed repairs have been returned."""
        self._learnt = row_count - LOOK_AHEAD
        """The number of rows at the start of `_table` that the learner has been given."""
        self._refit_at = row_count + _SHORTEST_REFIT_INTERVAL
        """The model is fitted again when `_table` holds this many rows."""

    def _standardised(self, rows: Array) -> Array:
        """Return (`rows` - centre) / scale for each column, clipped to a safe size, with NaN for what is not finite."""
        scaled = np.clip((rows - self._centre) / self._scale, -_LARGEST_STANDARDISED, _LARGEST_STANDARDISED)
        return np.where(np.isfinite(rows), scaled, np.nan)

    def push(self, rows: Array, final: bool) -> Proposals:
        """Take in `rows` (n, d), and return the proposed repairs for all rows that are settled and not yet returned.

        The latest 12 rows are kept back, since later rows may change their repairs, unless `final` says that the log
        has ended.
        """
        table = self._table
        first_judged = self._model.lags
        parts = [self._take(self._filled - LOOK_AHEAD)]
        while len(rows):
            new_rows, rows = np.split(rows, [self._refit_at - self._filled])
            stop = self._filled + len(new_rows)
            table.readings[self._filled : stop] = self._standardised(new_rows)
            sweep(self._model, table, first_judged, self._filled, stop, stop - 1)
            self._filled = stop
            self._rows_seen += len(new_rows)
            parts.append(self._take(stop - LOOK_AHEAD))
            if stop == self._refit_at:
                self._refit()
        if final:
            sweep(self._model, table, first_judged, self._filled, self._filled + LOOK_AHEAD, self._filled - 1)
            parts.append(self._take(self._filled))
        return Proposals.joined(parts)

    def _take(self, stop: int) -> Proposals:
        """Return the table's rows before `stop` that have not been returned yet, in the columns' own units."""
        table = self._table
        stop = max(stop, self._returned)
        rows = slice(self._returned, stop)
        self._returned = stop
        labels = table.labels[rows].copy()
        return Proposals(
            values=self._centre + self._scale * table.values[rows],
            labels=labels,
            residuals=self._scale * table.residuals[rows],
            roughness=np.where(labels == GLITCH, self._scale * table.roughness[rows], 0.0),
        )

    def _refit(self) -> None:
        """Learn the rows returned since the last fit, replace the model, and make room in the table for the next rows.

        The table keeps only its latest `HISTORY_ROWS` rows, which move to its start.
        """
        table = self._table
        self._learner.add(table, self._learnt, self._returned, self._model)
        self._model = self._learner.model()

        latest = slice(max(self._filled - HISTORY_ROWS, 0), self._filled)
        for array in (table.readings, table.values, table.labels, table.residuals, table.roughness):
            array[:HISTORY_ROWS] = array[latest]
        self._filled = HISTORY_ROWS
        self._returned = HISTORY_ROWS - LOOK_AHEAD
        self._learnt = HISTORY_ROWS - LOOK_AHEAD

        interval = self._rows_seen // _REFIT_INTERVAL_DIVISOR
        self._refit_at = HISTORY_ROWS + int(np.clip(interval, _SHORTEST_REFIT_INTERVAL, _LONGEST_REFIT_INTERVAL))
