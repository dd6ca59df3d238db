"""Scores of a run: the error of the system where the truth is known, and of predictions and flags."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, padded
from ..estimators.batch.medians import MAD_TO_DEVIATION
from ..estimators.regressors import Layout
from ..files.outputs.results import Rows
from ..files.source import Block, Truth
from ..kernels import scores

_TRIM = 5.0
"""Prediction errors beyond this many robust deviations are left out of the RMSE."""


def truth_for(truth: Truth | None, layout: Layout) -> Truth | None:
    """The truth in terms of the model's regressors: 0 on the lags. A delayed model cannot express it."""
    if truth is None or layout.delay:
        return None
    extra = layout.n_coefficients - layout.n_inputs
    return Truth(np.pad(truth.systems, ((0, 0), (0, 0), (0, extra))), truth.starts)


def nrmse(truth: Truth, system: Array, row: int) -> float:
    """|F - F_true| / |F_true|, in the Frobenius norm, for the estimate (L, P) at a row."""
    return float(nrmse_rows(truth, padded(system.T)[None], row)[0])


def nrmse_rows(truth: Truth, systems: Array, first_row: int) -> Array:
    """The same for the padded estimates (n, P, L) of consecutive rows, which it overwrites."""
    result = np.empty(len(systems))
    edges = np.clip(np.append(truth.starts - first_row, len(systems)), 0, len(systems))
    with np.errstate(all="ignore"):
        for true, start, stop in zip(truth.systems, edges, edges[1:], strict=False):
            if stop > start:
                flat = padded(true.T)[: true.shape[1]].ravel()
                error = systems[start:stop].reshape(stop - start, -1)[:, : len(flat)]
                error -= flat
                result[start:stop] = np.sqrt(np.einsum("ij,ij->i", error, error)) / np.linalg.norm(true)
    return result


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
