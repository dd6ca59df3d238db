"""This module scores a run: its predictions, its outliers, and its estimate of the system if the true one is known."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, padded
from ...estimators.batch.medians import MAD_TO_DEVIATION
from ...estimators.regressors import Layout
from ...files.outputs.results import ResultRows
from ...files.source import Block, Truth
from ...kernels import scores

_TRIM_DEVIATIONS = 5.0
"""The reported RMSE leaves out prediction errors beyond about this many standard deviations, where a standard deviation
is taken as 1.48 times the median absolute error."""
_MAX_LOCKOUTS = 1000
"""A run records at most this many lock-outs (spells in which most readings are rejected as outliers), so that an
endless stream does not fill the memory."""


class ModelTruth:
    """Scores estimates of the model `layout` against the true system of simulated data.

    The score is the normalised root mean square error, NRMSE = |F - F_true| / |F_true|, in the Frobenius norm over
    every lag that either system has. A true coefficient that the model lacks counts as estimated at 0. A coefficient
    that only the model has is truly 0. The intercept is not scored.
    """

    def __init__(self, truth: Truth, layout: Layout) -> None:
        self.starts = truth.starts
        """The row of the file at which each of the true systems takes effect."""
        self._truth = truth
        self._n_coefficients = layout.n_coefficients
        first_column = layout.n_inputs * layout.delay
        self._modelled_columns = slice(first_column, first_column + layout.n_exogenous)
        """The columns of a true system that belong to the input lags which the model has."""

    def nrmse(self, system: Array, row: int, system_by_row: Array | None = None) -> float:
        """Return the NRMSE of the estimate `system` (outputs, regressors), against the truth at this `row` of the file.

        If the truth drifts, pass `system_by_row` (rows, outputs, true coefficients), whose last entry is for that row.
        """
        true_system = None if system_by_row is None else system_by_row[-1:]
        return float(self.nrmse_rows(padded(system.T)[None], row, true_system)[0])

    def nrmse_rows(self, systems: Array, first_row: int, system_by_row: Array | None = None) -> Array:
        """Return the NRMSE (rows,) of the estimates of consecutive rows, from `first_row` of the file on.

        `systems` is (rows, regressors, outputs), with its last two axes padded by zeros as the kernels store them, and
        is overwritten. If the truth drifts, pass `system_by_row` (rows, outputs, true coefficients) for the same rows.
        """
        if system_by_row is not None:
            return self._relative_errors(systems, system_by_row, np.sqrt(_squared_norms(system_by_row)))
        result = np.empty(len(systems))
        for index, rows in self._truth.segments(first_row, len(systems)):
            true_system = self._truth.systems[index]
            true_norm = float(np.linalg.norm(true_system))
            result[rows] = self._relative_errors(systems[rows], true_system[None], true_norm)
        return result

    def _relative_errors(self, systems: Array, true_systems: Array, true_norm: Array | float) -> Array:
        """Return the norm of each estimate's error divided by `true_norm`, (rows,). The estimates are overwritten.

        `systems` (rows, regressors, outputs) holds the estimates, padded by zeros. `true_systems` is
        (rows, outputs, true coefficients), or has a first axis of length 1 if one system is true in all rows.
        """
        modelled = true_systems[:, :, self._modelled_columns]
        _, n_outputs, n_modelled = modelled.shape
        expected = np.zeros((len(true_systems), self._n_coefficients, systems.shape[2]))
        expected[:, :n_modelled, :n_outputs] = modelled.transpose(0, 2, 1)
        error = systems[:, : self._n_coefficients]
        with np.errstate(all="ignore"):
            error -= expected
            of_shorter_lags = _squared_norms(true_systems[:, :, : self._modelled_columns.start])
            of_longer_lags = _squared_norms(true_systems[:, :, self._modelled_columns.stop :])
            return np.sqrt(_squared_norms(error) + of_shorter_lags + of_longer_lags) / true_norm


def _squared_norms(matrices: Array) -> Array:
    """Return the sum of the squared entries of each matrix in a stack. The first axis of `matrices` counts them."""
    flat = matrices.reshape(len(matrices), math.prod(matrices.shape[1:]))
    return np.einsum("ij,ij->i", flat, flat)


def truth_for(truth: Truth | None, layout: Layout) -> ModelTruth | None:
    """Return the scorer of the model `layout` against `truth`, or None if there is nothing to score against.

    A model with a delay is not scored against a truth without lags either, because the two share no coefficient.
    """
    if truth is None or (layout.delay and not truth.lags):
        return None
    return ModelTruth(truth, layout)


class Lockout(NamedTuple):
    """A long spell in which most readings were rejected as outliers, so that a robust filter could hardly learn."""

    row: int
    """The number of the row at which the spell began."""
    outputs: list[int]
    """The indices of the outputs whose readings were mostly rejected. The list is empty if that was true of all outputs
    taken together."""


class Scorer:
    """Counts a run's prediction errors, outliers and gaps, and finds its lock-outs. Call `add` with each block in turn.

    A lock-out is `lockout_periods` consecutive periods of 100 rows in which over 90% of one output's readings, or over
    two thirds of all readings, were rejected as outliers.
    """

    def __init__(self, n_outputs: int, lockout_periods: int) -> None:
        self._counts = scores.Counts(
            totals=np.zeros(5, dtype=np.int64),
            flagged=np.zeros(n_outputs, dtype=np.int64),
            errors=np.zeros((n_outputs, scores.BINS, 2)),
            used=np.zeros(scores.BINS, dtype=bool),
            stretch=np.zeros((2, n_outputs), dtype=np.int64),
            locked=np.zeros(n_outputs + 1, dtype=np.int64),
        )
        self._lockout_periods = lockout_periods
        self._knows_true_outliers = False
        self.lockouts: list[Lockout] = []

    def add(self, block: Block, rows: ResultRows) -> None:
        """Count the block's errors and outliers, which `rows` holds, and append any new lock-out to `lockouts`.

        A lock-out is a long spell in which the filter rejects most readings as outliers.
        """
        self._knows_true_outliers = block.outliers is not None
        true_outliers = np.zeros((0, 0)) if block.outliers is None else block.outliers
        counts = self._counts
        periods = self._lockout_periods
        n_counted = 0
        while n_counted < len(block.y):
            # The kernel returns early at the end of a period that completes a lock-out.
            n_counted = scores.count_rows(
                counts, block.x, block.y, rows.prediction, rows.outliers, true_outliers, n_counted, periods
            )
            if counts.totals[scores.ROWS] % scores.STRETCH == 0:
                self._record_new_lockout(rows.first + n_counted)

    def _record_new_lockout(self, end_row: int) -> None:
        """Append a lock-out to `lockouts` if the period of 100 rows that ends just before `end_row` completes one.

        A lock-out is a long spell in which the filter rejects most readings as outliers.
        """
        # These count consecutive periods of mostly outliers: one count for each output, and a last for all together.
        periods = self._counts.locked
        has_just_locked = periods == self._lockout_periods
        if has_just_locked[-1]:
            outputs = []
        elif has_just_locked.any() and not periods[-1]:
            outputs = np.flatnonzero(has_just_locked).tolist()
        else:
            return
        if len(self.lockouts) < _MAX_LOCKOUTS:
            self.lockouts.append(Lockout(end_row - self._lockout_periods * scores.STRETCH, outputs))

    def _trimmed_rmse(self) -> Array:
        """Return each output's RMS prediction error (outputs,) without its gross errors, or NaN if it has no errors.

        The errors are held in a histogram. Its bins beyond 5 standard deviations, as judged by the median error, are
        left out. That cut does not depend on which readings were marked as outliers, so methods that mark them
        differently are compared fairly.
        """
        used_bins = np.flatnonzero(self._counts.used).astype(np.int64)
        # A bin's index is the leading bits of its errors as float64, so shifting it back gives the bin's lower edge.
        lower_edges = (used_bins << scores.BIN_SHIFT).view(np.float64)
        histograms = self._counts.errors[:, used_bins].transpose(0, 2, 1)
        result = np.full(len(self._counts.flagged), np.nan)
        for output, (counts, squares) in enumerate(histograms):
            if not counts.any():
                continue
            median_bin = int(np.searchsorted(counts.cumsum(), counts.sum() / 2))
            with np.errstate(all="ignore"):
                kept = lower_edges <= _TRIM_DEVIATIONS * MAD_TO_DEVIATION * lower_edges[median_bin]
                result[output] = np.sqrt(squares[kept].sum() / counts[kept].sum())
        return result

    def summary(self) -> dict[str, Any]:
        """Return the entries of a run's summary about prediction errors, outliers and gaps. Undefined ones are None.

        The precision is the share of the marked outliers that were true ones, and the recall is the share of the true
        outliers that were marked. `missing_inputs` counts rows, and `missing_outputs` counts single readings.
        """
        totals = self._counts.totals.tolist()
        flagged_by_output = self._counts.flagged
        n_flagged = int(flagged_by_output.sum())
        n_entries = totals[scores.ROWS] * len(flagged_by_output) - totals[scores.GAP_ENTRIES]
        n_true = totals[scores.TRUE]
        n_caught = totals[scores.CAUGHT]

        rmse_by_output = self._trimmed_rmse()
        known = rmse_by_output[~np.isnan(rmse_by_output)]
        rmse = float(np.hypot.reduce(known) / np.sqrt(len(known))) if len(known) else None
        return {
            "prediction_rmse": rmse,
            "prediction_rmse_by_output": rmse_by_output.tolist(),
            "outlier_fraction": n_flagged / n_entries if n_entries else None,
            "outliers_by_output": flagged_by_output.tolist(),
            "outlier_precision": n_caught / n_flagged if self._knows_true_outliers and n_flagged else None,
            "outlier_recall": n_caught / n_true if n_true else None,
            "missing_inputs": totals[scores.GAP_ROWS],
            "missing_outputs": totals[scores.GAP_ENTRIES],
        }
