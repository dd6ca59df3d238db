"""What is left of each reading once the model has explained what it can."""

import numpy as np

from ...arrays import Array
from ...estimators.regressors import Layout
from ...files.outputs.results import Rows
from ...files.source import Block


class Residual:
    """Must be shown every block of a run, in order."""

    def __init__(self, layout: Layout) -> None:
        self._rests_at_zero = not layout.intercept and not layout.y_lags
        self._inputs_moved = False

    def of(self, block: Block, rows: Rows) -> Array:
        """(n, outputs): the readings less their predictions, or in the warm-up less the batch fit. NaN without either.

        The warm-up passes over a silent start. Inputs that have only ever been 0 explain nothing, so there the
        residual is the reading.
        """
        explained = rows.prediction if rows.batch_fit is None else rows.batch_fit
        readings = np.where(np.isfinite(block.y), block.y, np.nan)
        residual = readings - explained
        if not self._inputs_moved:
            moved = np.logical_or.accumulate(block.x.any(axis=1))
            self._inputs_moved = bool(moved[-1])
            at_rest = ~moved[:, None] & (self._rests_at_zero | (readings == 0))
            residual = np.where(at_rest & np.isnan(explained), readings, residual)
        return residual
