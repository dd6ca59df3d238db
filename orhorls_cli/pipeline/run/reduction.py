"""How much of each output's power the predictions remove, with no error left out."""

import numpy as np

from ...arrays import Array
from ...estimators.complex_columns import Splitting
from .stretches import Stretch


def _sum_of_squares(values: Array) -> Array:
    return np.einsum("ij,ij->i", values, values)


class Reduction:
    """Sums over every entry that has both a reading and a prediction."""

    def __init__(self, n_outputs: int) -> None:
        self._reading_squares = np.zeros(n_outputs)
        self._error_squares = np.zeros(n_outputs)

    def __call__(self, stretch: Stretch) -> None:
        readings = stretch.readings
        errors = readings - stretch.predictions
        error_squares = _sum_of_squares(errors)
        if not np.isfinite(error_squares).all():
            counted = np.isfinite(errors)
            readings = np.where(counted, readings, 0.0)
            error_squares = _sum_of_squares(np.where(counted, errors, 0.0))
        self._reading_squares += _sum_of_squares(readings)
        self._error_squares += error_squares

    def decibels(self, splitting: Splitting | None) -> list[float]:
        """10 log10(sum |y|^2 / sum |y - prediction|^2) for each output. NaN where nothing was predicted.

        With a `splitting`, the two parts of a complex output count together.
        """
        squares = np.array([self._reading_squares, self._error_squares])
        readings, errors = squares if splitting is None else splitting.total(squares)
        with np.errstate(all="ignore"):
            return (10 * np.log10(readings / errors)).tolist()
