"""This module keeps a run's latest rows with their outliers, so that the final model can be tested on them."""

from collections import deque

import numpy as np

from ...arrays import Array, Mask
from ...estimators.batch.medians import lone_spikes
from ...estimators.batch.specification import Misspecification, find_misspecifications
from ...estimators.dynamics import Dynamics, forward_filled
from ...estimators.regressors import Layout
from ...files.outputs.results import ResultRows
from ...files.source import Block

_MAX_ROWS = 10_000
"""At most this many of a run's latest rows are used to test its model."""
_MAX_NUMBERS = 1_000_000
"""A model with many regressors is tested on fewer rows, so that their regressors and outputs hold at most this many
numbers."""
_MAX_TESTED_ROWS = 4000
"""The tests for a missing intercept, delay or lags use at most this many of the latest rows."""
_TESTED_MEMORIES = 5
"""With a forgetting factor f, the tests for a missing intercept, delay or lags use the latest this / (1 - f) rows,
within the limits `_MIN_TESTED_ROWS` and `_MAX_TESTED_ROWS`."""
_MIN_TESTED_ROWS = 500
"""The tests for a missing intercept, delay or lags ask for at least this many rows, however fast the estimator
forgets."""
_MAX_VALUE = 1e100
"""A reading of this size or more is treated as a gap, because products of such readings would overflow."""
_GLITCH_ERROR_MEDIANS = 12.0
"""A spike in an input is taken for a glitch if it leaves a prediction error of over this many median errors."""
_MAX_UNFLAGGED_SHARE = 0.05
"""An error code, such as -999, in an output is harmless if at most this share of its occurrences were not rejected as
outliers."""


class RecentRows:
    """A buffer of the latest rows of a run. Append it to `Run.sinks`, so that it is called with every block."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        """The regressors of the run's model."""
        self.end_row = 0
        """The number of the row after the last one that was received."""
        self.n_rows = 0
        """How many rows the buffer holds. Only whole blocks are dropped, so this can be more than `since` returns."""
        self._capacity = min(_MAX_ROWS, _MAX_NUMBERS // (layout.size + layout.n_outputs))
        self._blocks: deque[tuple[Block, Array]] = deque()
        """Each block that is kept, with the outliers that were found in it."""

    def __call__(self, block: Block, rows: ResultRows) -> None:
        """Keep this block and its outliers, and drop the oldest blocks that are not needed to fill the buffer."""
        self._blocks.append((block, rows.outliers))
        self.n_rows += len(block.x)
        self.end_row = rows.first + len(block.x)
        while True:
            _, oldest_outliers = self._blocks[0]
            if self.n_rows - len(oldest_outliers) < self._capacity:
                break
            self._blocks.popleft()
            self.n_rows -= len(oldest_outliers)

    def since(self, row: int, model: Dynamics | None = None) -> tuple[Array, Array, Mask]:
        """Return the inputs, the outputs and a mask of the inliers, for the kept rows from the number `row` on.

        The shapes are (rows, inputs), (rows, outputs) and (rows, outputs). A gap is NaN. An inlier is an output's
        reading that is present and not marked as an outlier. With a `model`, a lone spike in an input also becomes a
        gap, if the row that it acts on has an outlier or is far from that model's prediction.
        """
        n_wanted = min(self.end_row - row, self._capacity, self.n_rows)
        wanted = slice(self.n_rows - n_wanted, None)
        x = np.vstack([block.x for block, _ in self._blocks])[wanted]
        y = np.vstack([block.y for block, _ in self._blocks])[wanted]
        outliers = np.vstack([found for _, found in self._blocks])[wanted]
        x = np.where(np.abs(x) < _MAX_VALUE, x, np.nan)
        y = np.where(np.abs(y) < _MAX_VALUE, y, np.nan)
        inlier_mask = np.isfinite(y) & (outliers == 0)

        if model is not None and len(x) > 2:
            errors = np.abs(y - model.one_step(x, y))
            is_far_off = errors > _GLITCH_ERROR_MEDIANS * np.nanmedian(errors, axis=0)
            is_bad_row = ((outliers != 0) | is_far_off).any(axis=1)
            acts_on_bad_row = np.roll(is_bad_row, -self.layout.delay)[:, None]
            is_spike = lone_spikes(np.nan_to_num(forward_filled(x)))
            x = np.where(acts_on_bad_row & is_spike, np.nan, x)
        return x, y, inlier_mask

    def misspecifications(self, model: Dynamics, first_row: int, memory: float) -> list[Misspecification]:
        """Return the ways in which `model` does not suit the data, such as a missing intercept or delay, worst first.

        The tests use the rows from the number `first_row` on, but at most the latest 4,000. `memory` is how many rows
        the estimate rests on, or infinity. The tests go back at most 5 * `memory` rows, or 500 rows if that is more.
        """
        if not self._blocks:
            return []
        # The tests can use the model's own gain only if it is a plain sum of coefficients, learnt from all rows.
        gain = None if self.layout.y_lags or np.isfinite(memory) else model.gain
        n_rows = int(min(_MAX_TESTED_ROWS, max(_TESTED_MEMORIES * memory, _MIN_TESTED_ROWS)))
        x, y, inlier_mask = self.since(max(first_row, self.end_row - n_rows), model)
        return find_misspecifications(self.layout, x, y, inlier_mask, gain)

    def may_have_learnt(self, output: int, values: list[float]) -> bool:
        """Return whether readings with one of these `values` may have been learnt from, in the output with this index.

        That is so if over 5% of such readings in the kept rows were not rejected as outliers, or if the kept rows have
        none of them.
        """
        _, y, inlier_mask = self.since(0)
        has_value = np.isin(y[:, output], values)
        if not has_value.any():
            return True
        return bool(inlier_mask[has_value, output].mean() > _MAX_UNFLAGGED_SHARE)
