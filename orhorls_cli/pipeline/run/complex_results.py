"""A run's scores and summary in terms of the user's complex columns, where the estimator sees their parts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...estimators.complex_columns import ComplexArray, ComplexColumns, Splitting
from ...estimators.complex_model import ComplexModel
from ...estimators.estimator import Core
from ...files.outputs.results import Rows
from ...files.source import Block
from .scoring import Lockout, Scorer


class ComplexScorer(Scorer):
    """A complex value is one entry. Its error is a modulus, and it is flagged if either of its parts is."""

    def __init__(self, outputs: Splitting, patience: int) -> None:
        super().__init__(outputs.n_columns, patience)
        self._outputs = outputs

    def _sizes(self, parts: Array) -> Array:
        return np.ascontiguousarray(np.abs(self._outputs.join(parts)))

    def add(self, block: Block, rows: Rows) -> None:
        """The counting is shown each error as the reading, against a prediction of 0."""
        predicted = np.isfinite(rows.prediction)
        with np.errstate(all="ignore"):
            errors = self._sizes(block.y - np.where(predicted, rows.prediction, 0.0))
        zeros = self._sizes(np.where(predicted, 0.0, np.nan))
        truth = None if block.outliers is None else self._sizes(block.outliers)
        known = len(self.lockouts)
        super().add(
            replace(block, y=errors, outliers=truth),
            replace(rows, prediction=zeros, outliers=self._sizes(rows.outliers)),
        )
        self.lockouts[known:] = map(self._of_parts, self.lockouts[known:])

    def _of_parts(self, lockout: Lockout) -> Lockout:
        parts = np.flatnonzero(np.isin(self._outputs.owners, lockout.outputs))
        return Lockout(lockout.row, parts.tolist())


def _pairs(values: ComplexArray) -> list[Any]:
    """Nested lists, with [real, imaginary] for each number."""
    return np.stack([values.real, values.imag], axis=-1).tolist()


def complex_summary(
    summary: dict[str, Any], estimator: Core, columns: ComplexColumns, inputs: Sequence[str], outputs: Sequence[str]
) -> dict[str, Any]:
    """The `summary` of the real estimator, with complex results. `inputs` and `outputs` name the parts."""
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
    result["system"], result["conjugate_system"] = map(_pairs, model.system)
    if summary["intercept"] is not None:
        result["intercept"] = _pairs(model.intercept)
    if summary["gain"] is not None:
        result["gain"], result["conjugate_gain"] = map(_pairs, model.gain)
        result["memory"] = model.memory
    errors = None if summary["std_error"] is None else model.standard_errors()
    if errors is not None:
        of_system, of_intercept = errors
        result["std_error"] = _pairs(of_system)
        result["intercept_std_error"] = None if summary["intercept"] is None else _pairs(of_intercept)
    return result
