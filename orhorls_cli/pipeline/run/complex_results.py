"""This module reports a run in terms of the user's complex columns, which the estimator sees as pairs of real ones."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...estimators.complex_columns import ComplexArray, ComplexColumns, Splitting
from ...estimators.complex_model import ComplexModel
from ...estimators.estimator import Core
from ...files.outputs.results import ResultRows
from ...files.source import Block
from .scoring import Lockout, Scorer


class ComplexScorer(Scorer):
    """A scorer that counts a complex value once. Its error is a modulus, and it is an outlier if either part is.

    `outputs` says which real columns are the parts of each of the user's outputs. `lockout_periods` is how many
    consecutive periods of 100 rows must consist mostly of outliers before the filter is reported as locked out.
    """

    def __init__(self, outputs: Splitting, lockout_periods: int) -> None:
        super().__init__(outputs.n_columns, lockout_periods)
        self._outputs = outputs

    def _moduli(self, parts: Array) -> Array:
        """Return the modulus of each of the user's outputs (rows, outputs), from their `parts` (rows, real columns)."""
        return np.ascontiguousarray(np.abs(self._outputs.join(parts)))

    def add(self, block: Block, rows: ResultRows) -> None:
        """Count the errors and outliers of a block, whose outputs are split into real and imaginary parts.

        The base class handles only real numbers. So it is given the modulus of each error as the reading, with a
        prediction of 0, or of NaN where there was no prediction.
        """
        is_predicted = np.isfinite(rows.prediction)
        with np.errstate(all="ignore"):
            errors = self._moduli(block.y - np.where(is_predicted, rows.prediction, 0.0))
        zero_or_nan = self._moduli(np.where(is_predicted, 0.0, np.nan))
        true_outliers = None if block.outliers is None else self._moduli(block.outliers)

        n_earlier = len(self.lockouts)
        super().add(
            replace(block, y=errors, outliers=true_outliers),
            replace(rows, prediction=zero_or_nan, outliers=self._moduli(rows.outliers)),
        )
        self.lockouts[n_earlier:] = [self._in_real_columns(each) for each in self.lockouts[n_earlier:]]

    def _in_real_columns(self, lockout: Lockout) -> Lockout:
        """Return the `lockout` with the indices of the user's outputs replaced by those of their real columns.

        A lock-out is a long spell in which the filter rejects most readings as outliers. Each complex output has two
        real columns.
        """
        parts = np.flatnonzero(np.isin(self._outputs.owners, lockout.outputs))
        return Lockout(lockout.row, parts.tolist())


def _as_pairs(values: ComplexArray) -> list[Any]:
    """Return the array as nested lists for JSON, with a list [real, imaginary] in place of each number."""
    return np.stack([values.real, values.imag], axis=-1).tolist()


def complex_summary(
    summary: dict[str, Any], estimator: Core, columns: ComplexColumns, inputs: Sequence[str], outputs: Sequence[str]
) -> dict[str, Any]:
    """Return a copy of a run's `summary`, with the names and coefficients of the user's complex columns.

    `inputs` and `outputs` are the names of the real columns that the estimator saw, and `columns` says how those pair
    up. Each complex number becomes [real, imaginary]. The added keys `conjugate_system` and `conjugate_gain` hold the
    coefficients and gains of the conjugated regressors.
    """
    assert estimator.layout is not None
    input_names = columns.inputs.column_names(inputs)
    output_names = columns.outputs.column_names(outputs)
    result = summary | {
        "inputs": input_names,
        "outputs": output_names,
        "regressors": estimator.layout.names(input_names, output_names),
        "conjugate_system": None,
        "conjugate_gain": None,
    }
    if summary["system"] is None:
        return result

    model = ComplexModel(estimator, columns)
    system, conjugate_system = model.system
    result["system"] = _as_pairs(system)
    result["conjugate_system"] = _as_pairs(conjugate_system)
    if summary["intercept"] is not None:
        result["intercept"] = _as_pairs(model.intercept)
    if summary["gain"] is not None:
        gain, conjugate_gain = model.gain
        result["gain"] = _as_pairs(gain)
        result["conjugate_gain"] = _as_pairs(conjugate_gain)
        result["memory"] = model.memory

    errors = None if summary["std_error"] is None else model.standard_errors()
    if errors is not None:
        system_errors, intercept_errors = errors
        result["std_error"] = _as_pairs(system_errors)
        result["intercept_std_error"] = None if summary["intercept"] is None else _as_pairs(intercept_errors)
    return result
