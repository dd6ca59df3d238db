"""This module computes what `--residual` writes: each reading, less the part of it that the model explains."""

import numpy as np

from ...arrays import Array
from ...estimators.regressors import Layout
from ...files.outputs.results import ResultRows
from ...files.source import Block


class Residual:
    """Computes the residuals of a run with the model `layout`. Its method `of` must get every block, in order."""

    def __init__(self, layout: Layout) -> None:
        self._zero_inputs_predict_zero = not layout.intercept and not layout.y_lags
        self._inputs_have_moved = False

    def of(self, block: Block, rows: ResultRows) -> Array:
        """Return the block's readings less their predictions in `rows`, (rows, outputs).

        In the warm-up (the first rows, which are fitted as one batch), the fitted values stand in for predictions. The
        result is NaN where there is neither, with one exception. The warm-up skips a silent start, in which all inputs
        have only ever been 0. Such inputs explain nothing, so the residual there is the reading. With an intercept or
        lagged outputs, that holds only for a reading of 0.
        """
        explained = rows.prediction if rows.batch_fit is None else rows.batch_fit
        readings = np.where(np.isfinite(block.y), block.y, np.nan)
        residual = readings - explained
        if not self._inputs_have_moved:
            has_moved = np.logical_or.accumulate(block.x.any(axis=1))
            self._inputs_have_moved = bool(has_moved[-1])
            is_at_rest = ~has_moved[:, None] & (self._zero_inputs_predict_zero | (readings == 0))
            residual = np.where(is_at_rest & np.isnan(explained), readings, residual)
        return residual
