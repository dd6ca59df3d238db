"""Scores of a run: the error of the system where the truth is known, and of predictions and flags."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, padded
from ...estimators.batch.medians import MAD_TO_DEVIATION
from ...estimators.regressors import Layout
from ...files.outputs.results import Rows
from ...files.source import Block, Truth
from ...kernels import scores

_TRIM = 5.0
"""Prediction errors beyond this many robust deviations are left out of the RMSE."""


class ModelTruth:
    """The truth, as the estimates of one model are scored against it: NRMSE = |F - F_true| / |F_true|.

    The norm is Frobenius's, over every lag that either has. A true coefficient that the model lacks counts as
    estimated at 0, and a coefficient that only the model has is truly 0. The intercept is not scored.
    """

    def __init__(self, truth: Truth, layout: Layout) -> None:
        self.starts = truth.starts
        self._truth = truth
        self._n_coefficients = layout.n_coefficients
        first_column = layout.n_inputs * layout.delay
        self._modelled = slice(first_column, first_column + layout.n_exogenous)

    def nrmse(self, system: Array, row: int, system_by_row: Array | None = None) -> float:
        """Of the estimate (L, P) at a row of the file. Where the truth drifts, `system_by_row` ends at that row."""
        last = None if system_by_row is None else system_by_row[-1:]
        return float(self.nrmse_rows(padded(system.T)[None], row, last)[0])

    def nrmse_rows(self, systems: Array, first_row: int, system_by_row: Array | None = None) -> Array:
        """(n,): of the padded estimates (n, P, L) of consecutive rows, which it overwrites.

        Where the truth drifts, `system_by_row` (n, L, true coefficients) holds it for the same rows.
        """
        if system_by_row is not None:
            return self._relative_errors(systems, system_by_row, np.sqrt(_squared_norms(system_by_row)))
        result = np.empty(len(systems))
        for index, rows in self._truth.segments(first_row, len(systems)):
            true = self._truth.systems[index]
            result[rows] = self._relative_errors(systems[rows], true[None], float(np.linalg.norm(true)))
        return result

    def _relative_errors(self, systems: Array, true: Array, true_norm: Array | float) -> Array:
        """`true` holds one system for each of the padded estimates, or one for all."""
        modelled = true[:, :, self._modelled]
        _, n_outputs, n_modelled = modelled.shape
        expected = np.zeros((len(true), self._n_coefficients, systems.shape[2]))
        expected[:, :n_modelled, :n_outputs] = modelled.transpose(0, 2, 1)
        error = systems[:, : self._n_coefficients]
        with np.errstate(all="ignore"):
            error -= expected
            too_early = _squared_norms(true[:, :, : self._modelled.start])
            too_late = _squared_norms(true[:, :, self._modelled.stop :])
            return np.sqrt(_squared_norms(error) + too_early + too_late) / true_norm


def _squared_norms(matrices: Array) -> Array:
    """(n,): the sum of the squared entries of each of n matrices."""
    flat = matrices.reshape(len(matrices), math.prod(matrices.shape[1:]))
    return np.einsum("ij,ij->i", flat, flat)


def truth_for(truth: Truth | None, layout: Layout) -> ModelTruth | None:
    """None without a truth, and for a delayed model of a truth with no lags, as the two share no coefficient."""
    if truth is None or (layout.delay and not truth.lags):
        return None
    return ModelTruth(truth, layout)


class Lockout(NamedTuple):
    row: int
    outputs: list[int]
    """Empty where it is most of all entries."""


class Scorer:
    def __init__(self, n_outputs: int, patience: int) -> None:
        """`patience` is how many stretches in a row must be mostly flagged to make a lock-out."""
        self._counts = scores.Counts(
            totals=np.zeros(5, dtype=np.int64),
            flagged=np.zeros(n_outputs, dtype=np.int64),
            errors=np.zeros((n_outputs, scores.BINS, 2)),
            used=np.zeros(scores.BINS, dtype=bool),
            stretch=np.zeros((2, n_outputs), dtype=np.int64),
            locked=np.zeros(n_outputs + 1, dtype=np.int64),
        )
        self._patience, self._has_truth = patience, False
        self.lockouts: list[Lockout] = []

    def add(self, block: Block, rows: Rows) -> None:
        counts, done = self._counts, 0
        self._has_truth = block.outliers is not None
        truth = np.zeros((0, 0)) if block.outliers is None else block.outliers
        while done < len(block.y):
            done = scores.count_rows(
                counts, block.x, block.y, rows.prediction, rows.outliers, truth, done, self._patience
            )
            reached = counts.locked == self._patience
            new = reached[-1] or (reached.any() and not counts.locked[-1])
            if new and counts.totals[scores.ROWS] % scores.STRETCH == 0 and len(self.lockouts) < 1000:
                outputs = [] if reached[-1] else np.flatnonzero(reached).tolist()
                self.lockouts.append(Lockout(rows.first + done - self._patience * scores.STRETCH, outputs))

    def _trimmed_rmse(self) -> Array:
        """Per output. The cut depends on the errors alone, so methods that flag differently compare fairly."""
        used = np.flatnonzero(self._counts.used).astype(np.int64)
        edges = (used << scores.BIN_SHIFT).view(np.float64)
        result = np.full(len(self._counts.flagged), np.nan)
        for i, (count, squares) in enumerate(self._counts.errors[:, used].transpose(0, 2, 1)):
            if count.any():
                median = int(np.searchsorted(count.cumsum(), count.sum() / 2))
                with np.errstate(all="ignore"):
                    kept = edges <= _TRIM * MAD_TO_DEVIATION * edges[median]
                    result[i] = np.sqrt(squares[kept].sum() / count[kept].sum())
        return result

    def summary(self) -> dict[str, Any]:
        totals, flagged = self._counts.totals.tolist(), self._counts.flagged
        per_output, count = self._trimmed_rmse(), int(flagged.sum())
        entries = totals[scores.ROWS] * len(flagged) - totals[scores.GAP_ENTRIES]
        known = per_output[~np.isnan(per_output)]
        return {
            "prediction_rmse": float(np.hypot.reduce(known) / np.sqrt(len(known))) if len(known) else None,
            "prediction_rmse_by_output": per_output.tolist(),
            "outlier_fraction": count / entries if entries else None,
            "outliers_by_output": flagged.tolist(),
            "outlier_precision": totals[scores.CAUGHT] / count if self._has_truth and count else None,
            "outlier_recall": totals[scores.CAUGHT] / totals[scores.TRUE] if totals[scores.TRUE] else None,
            "missing_inputs": totals[scores.GAP_ROWS],
            "missing_outputs": totals[scores.GAP_ENTRIES],
        }
