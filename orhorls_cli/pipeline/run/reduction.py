"""This module measures how much of each output's power the predictions remove, in decibels, with no error left out."""

import numpy as np

from ...arrays import Array
from ...estimators.complex_columns import Splitting
from .segments import RunSegment


def _sum_of_squares(values: Array) -> Array:
    """Return each output's sum of squares (outputs,), from `values` (outputs, rows)."""
    return np.einsum("ij,ij->i", values, values)


class Reduction:
    """Each output's sums of squared readings and squared prediction errors. Call it with every segment of a run.

    A segment is a batch of consecutive rows, with their readings and predictions.
    """

    def __init__(self, n_outputs: int) -> None:
        self._reading_squares = np.zeros(n_outputs)
        self._error_squares = np.zeros(n_outputs)

    def __call__(self, segment: RunSegment) -> None:
        """Add to the sums every value in the `segment`, a batch of rows, that has both a reading and a prediction."""
        readings = segment.readings
        errors = readings - segment.predictions
        error_squares = _sum_of_squares(errors)
        # Most segments have no gaps, so the slower masking is done only when a sum shows one.
        if not np.isfinite(error_squares).all():
            counted = np.isfinite(errors)
            readings = np.where(counted, readings, 0.0)
            error_squares = _sum_of_squares(np.where(counted, errors, 0.0))
        self._reading_squares += _sum_of_squares(readings)
        self._error_squares += error_squares

    def decibels(self, splitting: Splitting | None) -> list[float]:
        """Return 10 log10(sum |y|^2 / sum |y - prediction|^2) for each output, or NaN where nothing was predicted.

        With a `splitting`, the real and imaginary parts of each complex output count together, as one output.
        """
        squares = np.array([self._reading_squares, self._error_squares])
        if splitting is not None:
            squares = splitting.total(squares)
        reading_squares, error_squares = squares
        with np.errstate(all="ignore"):
            return (10 * np.log10(reading_squares / error_squares)).tolist()
