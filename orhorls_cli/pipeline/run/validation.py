"""This module tests models, with learning switched off, on held-out rows, for `--validate`.

Each model gets two fits in per cent. In the *free run* it is given the inputs alone, and runs on its own outputs. In
the *one-step* test it is also given the measured outputs before each row. Gaps and glitches are left out of both.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...estimators.batch.medians import TINY
from ...estimators.complex_columns import ComplexColumns
from ...estimators.dynamics import Dynamics, forward_filled
from ...estimators.estimator import Core
from ...estimators.regressors import Layout
from ...files.outputs.results import ResultRows
from ...files.source import Block
from ..fit_score import fit_percent
from .runner import Run

_AUTOCORRELATION_LAGS = 30
"""The autocorrelation of the one-step errors is computed for the lags from 0 to this many rows."""
_LEAD_ROWS = 2000
"""The robust filter that finds the outliers in the held-out rows starts to learn at least this many rows before
them."""
_LEAD_ROWS_PER_REGRESSOR = 10
"""The robust filter that finds the outliers in the held-out rows starts at least this number * regressors rows before
them."""
_BATCH_ROWS = 2048
"""Rows are scored this many at a time, so that the scores do not depend on how the log was cut into blocks."""


class _ScreenedRows(NamedTuple):
    """Consecutive rows whose glitches have been found, and which are waiting to be scored."""

    x: Array
    """The inputs, (rows, inputs)."""
    inliers: Array
    """The readings, with NaN for each gap and glitch, (rows, outputs). Errors are measured against these."""
    repaired: Array
    """The outputs to use as lags, (rows, outputs): the readings, with any estimate of a gap or glitch put in."""


class Validation:
    """Scores fixed models on the rows from the number `first` on. `layout` gives the lags that the models need.

    Call `feed` with every block from row 0, then `finish`, and then `summary`. Append the models to `models` before the
    row `first` is fed.

    Outliers (glitches) are left out of the scores. They are found by a separate robust filter that goes on learning,
    since a fixed model would take exactly the rows that it gets wrong for outliers.
    """

    def __init__(self, layout: Layout, first: int) -> None:
        self._layout = layout
        self.first = first
        """The number of the first held-out row."""
        self.models: list[Dynamics] = []
        """The models to score."""
        self.sinks: list[Callable[[int, Array, Array], None]] = []
        """Callables that get each batch of scored rows, as three arguments: the number of its first row, its readings
        with NaN for gaps and glitches, and the first model's simulation from the inputs alone. Both arrays are (rows,
        outputs)."""

        estimator = Core(intercept=True, x_lags=layout.x_lags, y_lags=layout.y_lags, delay=layout.delay)
        estimator.bind(layout.n_inputs, layout.n_outputs)
        self._glitch_filter = Run(estimator, None)
        self._glitch_filter.sinks.append(self._collect)
        lead_rows = max(_LEAD_ROWS, _LEAD_ROWS_PER_REGRESSOR * layout.size)
        self._filter_start = max(first - lead_rows - layout.max_lag, 0)
        """The number of the first row that the glitch filter gets."""

        self._n_fed = 0
        self._next_to_screen = self._filter_start
        """The number of the first row that the glitch filter has not passed on yet."""
        self._next_to_score = first
        """The number of the first held-out row that has not been scored yet."""
        self._waiting: list[_ScreenedRows] = []
        """The rows whose outliers are known but that have not been scored, preceded by the `layout.max_lag` rows that
        their lags need."""

        self._free_runs: list[Array] = []
        """Each model's simulation of the latest batch of rows, from whose end the next simulation continues."""
        self._origin: Array | None = None
        """The first held-out outputs (outputs,). Subtracting them before squaring keeps offsets from costing digits."""
        self._sums: Any = 0.0
        """Running totals (4, models, 2, outputs), or 0 before the first batch. The first axis holds the count, the sum
        and the sum of squares of the readings, and the sum of squared errors. The third axis has the simulation from
        the inputs alone, and then the one-step prediction."""
        self._lagged_products = np.zeros((_AUTOCORRELATION_LAGS + 1, layout.n_outputs))
        """For each lag, the sum of the products of the first model's one-step errors that lie so many rows apart."""
        self._latest_errors = np.zeros((_AUTOCORRELATION_LAGS, layout.n_outputs))
        """The first model's one-step errors in the latest scored rows, to be paired with those of the next batch."""

    def feed(self, block: Block) -> None:
        """Take the next block of the log. Rows long before the held-out ones are only counted."""
        n_skipped = max(self._filter_start - self._n_fed, 0)
        self._n_fed += len(block.x)
        if n_skipped < len(block.x):
            self._glitch_filter.feed(replace(block, outliers=None, times=None)[n_skipped:])

    def finish(self) -> None:
        """Score the held-out rows that are still waiting. Call this after the last block."""
        self._glitch_filter.finish()
        n_waiting = self._next_to_screen - self._next_to_score
        if n_waiting > 0:
            self._score(n_waiting)

    def _collect(self, block: Block, rows: ResultRows) -> None:
        """Queue a block whose outliers the filter has marked in `rows`, and score each batch that this completes."""
        y = np.where(np.isfinite(block.y), block.y, np.nan)
        is_flagged = rows.outliers != 0
        inliers = np.where(is_flagged, np.nan, y)
        # A gap or a glitch is replaced by its prediction. A glitch that has none has its outlier subtracted instead.
        takes_prediction = np.isnan(y) | (is_flagged & np.isfinite(rows.prediction))
        repaired = np.where(takes_prediction, rows.prediction, y - rows.outliers)

        first_needed = self._next_to_score - self._layout.max_lag
        needed = slice(max(first_needed - self._next_to_screen, 0), None)
        self._waiting.append(_ScreenedRows(block.x[needed], inliers[needed], repaired[needed]))
        self._next_to_screen += len(y)
        while self._next_to_screen >= self._next_to_score + _BATCH_ROWS:
            self._score(_BATCH_ROWS)

    def _take_waiting_rows(self, n_rows: int) -> _ScreenedRows:
        """Return the next `n_rows` to score, preceded by the rows that their lags need, and advance the queue."""
        x = np.vstack([each.x for each in self._waiting])
        inliers = np.vstack([each.inliers for each in self._waiting])
        repaired = np.vstack([each.repaired for each in self._waiting])
        self._waiting = [_ScreenedRows(x[n_rows:], inliers[n_rows:], repaired[n_rows:])]
        stop = self._layout.max_lag + n_rows
        return _ScreenedRows(x[:stop], inliers[:stop], repaired[:stop])

    def _score(self, n_rows: int) -> None:
        """Add the errors of every model on the next `n_rows` held-out rows to the totals, and call each of `sinks`.

        Errors are measured against the readings without their gaps and glitches (`inliers`). The models' lagged outputs
        are taken from a copy in which those are replaced by estimates (`repaired`).
        """
        max_lag = self._layout.max_lag
        batch = self._take_waiting_rows(n_rows)
        readings = batch.inliers[max_lag:]
        repaired = np.nan_to_num(forward_filled(batch.repaired))
        if self._origin is None:
            self._origin = repaired[max_lag]

        self._continue_free_runs(batch.x, repaired[:max_lag])
        predictions = []
        for model, free_run in zip(self.models, self._free_runs, strict=True):
            one_step = model.one_step(batch.x, repaired)
            predictions.append([free_run[max_lag:], one_step[max_lag:]])
        errors = np.array(predictions) - readings  # (models, 2, rows, outputs)

        # An entry with no one-step error, as where an input is missing, is left out of the free run's score too.
        counted = np.isfinite(errors[:, 1:]) & np.isfinite(errors)
        errors = np.where(counted, errors, 0.0)
        centred = np.where(counted, readings - self._origin, 0.0)
        self._sums = self._sums + np.array([counted, centred, centred**2, errors**2]).sum(axis=3)
        self._add_lagged_products(errors[0, 1])

        for sink in self.sinks:
            sink(self._next_to_score, readings, self._free_runs[0][max_lag:])
        self._next_to_score += n_rows

    def _continue_free_runs(self, x: Array, measured_start: Array) -> None:
        """Simulate each model over the inputs `x` (rows, inputs), and keep the results in `_free_runs`.

        The first `layout.max_lag` rows of `x` only supply lags. In them, a simulation takes its outputs from the end of
        that model's last simulation or, the first time, from `measured_start` (max_lag, outputs).
        """
        max_lag = self._layout.max_lag
        free_runs = []
        for index, model in enumerate(self.models):
            earlier = self._free_runs[index] if self._free_runs else measured_start
            free_runs.append(model.free_run(x, earlier[len(earlier) - max_lag :]))
        self._free_runs = free_runs

    def _add_lagged_products(self, errors: Array) -> None:
        """Add the first model's next one-step `errors` (rows, outputs) to the sums behind their autocorrelation."""
        joined = np.vstack([self._latest_errors, errors])
        for lag in range(_AUTOCORRELATION_LAGS + 1):
            earlier = joined[_AUTOCORRELATION_LAGS - lag : len(joined) - lag]
            self._lagged_products[lag] += (joined[_AUTOCORRELATION_LAGS:] * earlier).sum(axis=0)
        self._latest_errors = joined[-_AUTOCORRELATION_LAGS:]

    @property
    def autocorrelation(self) -> Array:
        """The autocorrelation of the first model's one-step errors, (31, outputs), for the lags from 0 to 30 rows."""
        return self._lagged_products / np.maximum(self._lagged_products[0], TINY)

    def summary(self, model: int = 0, columns: ComplexColumns | None = None) -> dict[str, Any]:
        """Return the scores of the model with this index in `models`. Raises InputError if no row has been scored.

        `rows` is the number of held-out rows. `free_run_fit` and `one_step_fit` hold each output's 100 (1 - |y -
        prediction| / |y - mean y|), over the entries that are neither glitches nor gaps. `entries` counts those of the
        free run, which is the simulation from the inputs alone. With `columns`, the two parts of a complex output get
        one fit, and their smaller count.
        """
        n_rows = self._next_to_score - self.first
        if n_rows == 0:
            raise InputError(f"there are no rows to validate on, after the {self._layout.max_lag} that the lags need.")
        count, total, squares, squared_errors = self._sums[:, model]
        with np.errstate(all="ignore"):
            variation = squares - total**2 / count
            if columns is not None:
                squared_errors = columns.outputs.total(squared_errors)
                variation = columns.outputs.total(variation)
                count = np.minimum.reduceat(count, columns.outputs.real_at, axis=-1)
            free_run_fit, one_step_fit = fit_percent(squared_errors, variation)
        return {
            "rows": n_rows,
            "free_run_fit": free_run_fit.tolist(),
            "one_step_fit": one_step_fit.tolist(),
            "entries": count[0].astype(int).tolist(),
        }
