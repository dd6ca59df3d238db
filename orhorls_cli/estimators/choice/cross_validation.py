"""This module scores many least-squares models by cross-validation, from one QR factorisation of the largest."""

from dataclasses import replace
from functools import cache

import numpy as np

from ...arrays import Array, Mask
from ..batch.geometry import triangular_factor
from ..batch.medians import TINY
from ..dynamics import Dynamics, forward_filled
from ..regressors import Layout

_FOLDS = 3
"""The rows are split into this many folds. Each fold is predicted in turn by a fit of the others."""
_STRETCHES_PER_FOLD = 2
"""Each cross-validation fold consists of this many runs of consecutive rows, far apart.

With more and shorter runs, the held-out rows would resemble their fitted neighbours too closely.
"""
_RIDGE_ROOT = 1e-9
"""The square root of a tiny ridge penalty on the scaled coefficients, which lets dependent regressors be solved."""
_MAX_HELD_OUT_EXCESS = 1.0
"""A simulation's log mean squared error on held-out rows is capped at (that of a fit of all rows) + this."""
_ROUNDING_SHARE = 1e-20
"""A mean squared error under this share of an output's mean square is rounding. Adding it makes all exact fits tie."""


class CrossValidation:
    """The cross-validated errors of any model whose regressors are among those of the layout `largest`.

    `x` (rows, inputs) holds the inputs, and `y` (rows, outputs) the outputs with their glitches repaired. Only the rows
    in the mask `counted` are fitted and scored. `largest` must have an intercept.

    Every score is the natural logarithm of a mean squared error, relative to the output's mean square, and averaged
    over the outputs. So lower is better, and a difference of 0.01 is about 1% of the squared error.

    Attributes:
        one_step: Returns a layout's score for predictions of one row ahead. It remembers its results.
        free_run: Returns a layout's score for simulations from the inputs alone. It remembers its results.
        has_constant_input: Whether some input never changes in the counted rows. The errors then cannot tell whether
            that input or an intercept makes an output's offset.
    """

    def __init__(self, x: Array, y: Array, counted: Mask, largest: Layout) -> None:
        self._x = x
        self._y = y
        self._largest = largest
        table = np.hstack([largest.design(forward_filled(x), y), y])
        self._counted = counted & np.isfinite(table).all(axis=1)
        self._n_rows = int(self._counted.sum())
        self.has_constant_input = not np.ptp(table[self._counted, : largest.n_exogenous], axis=0).all()

        stretch_of_row = self._counted.cumsum() * _FOLDS * _STRETCHES_PER_FOLD // (self._n_rows + 1)
        self._fold_of_row = stretch_of_row % _FOLDS
        self._scale = np.sqrt((table[self._counted] ** 2).mean(axis=0)) + TINY

        # The triangular factor of some rows gives the same least-squares fits and squared errors as the rows do.
        self._test_factors = [triangular_factor(table[self._held_out(fold)] / self._scale) for fold in range(_FOLDS)]
        ridge = _RIDGE_ROOT * np.eye(len(self._scale))[: largest.size]
        self._training_factors = []
        for fold in range(_FOLDS):
            other_folds = self._test_factors[:fold] + self._test_factors[fold + 1 :]
            self._training_factors.append(triangular_factor(np.vstack([ridge, *other_folds])))
        self._factor_of_all_rows = triangular_factor(np.vstack([ridge, *self._test_factors]))

        self.one_step = cache(self._one_step_score)
        self.free_run = cache(self._free_run_score)

    def _held_out(self, fold: int) -> Mask:
        """Return a mask (rows,) of the counted rows that belong to this fold."""
        return self._counted & (self._fold_of_row == fold)

    def _columns(self, layout: Layout) -> list[int]:
        """Return the position of each regressor of `layout` among those of `self._largest`, the full model."""
        first_input = (layout.delay - self._largest.delay) * layout.n_inputs
        first_output = self._largest.n_exogenous
        columns = list(range(first_input, first_input + layout.n_exogenous))
        columns.extend(range(first_output, first_output + layout.y_lags * layout.n_outputs))
        if layout.intercept:
            columns.append(self._largest.size - 1)
        return columns

    def _fit(self, columns: list[int], factor: Array) -> Array:
        """Return the least-squares coefficients (columns, outputs) of the scaled outputs on the scaled `columns`.

        `factor` is the triangular factor of the rows to fit. Its columns are all the regressors and then the outputs.
        """
        size = len(columns)
        reduced = triangular_factor(np.hstack([factor[:, columns], factor[:, self._largest.size :]]))
        return np.linalg.solve(reduced[:size, :size], reduced[:size, size:])

    def _score(self, squares: Array) -> float:
        """Return the outputs' average log mean squared error, from their sums of `squares` over the counted rows."""
        return float(np.log(squares / self._n_rows + _ROUNDING_SHARE).mean())

    def _one_step_score(self, layout: Layout) -> float:
        """Return the log mean squared error of the model `layout`, when it predicts held-out rows one step ahead."""
        columns = self._columns(layout)
        squares = np.zeros(layout.n_outputs)
        for training, test in zip(self._training_factors, self._test_factors, strict=True):
            errors = test[:, self._largest.size :] - test[:, columns] @ self._fit(columns, training)
            squares += (errors**2).sum(axis=0)
        return self._score(squares)

    def _free_run_score(self, layout: Layout) -> float:
        """Return the log mean squared error of the model `layout`, when it is simulated from the inputs alone.

        A slow plant may not show all of its behaviour in the other folds, and a fit of those folds then runs away. So
        the held-out score counts only up to a limit, and is averaged with the score of a fit of all rows.
        """
        held_out_squares = np.zeros(layout.n_outputs)
        for fold, training in enumerate(self._training_factors):
            held_out_squares += self._simulation_squares(layout, training, self._held_out(fold))
        held_out = self._score(held_out_squares)
        fitted = self._score(self._simulation_squares(layout, self._factor_of_all_rows, self._counted))
        return (min(held_out, fitted + _MAX_HELD_OUT_EXCESS) + fitted) / 2

    def _simulation_squares(self, layout: Layout, factor: Array, scored_rows: Mask) -> Array:
        """Fit `layout` to the rows with the triangular `factor`, and simulate the whole log from its inputs.

        Returns each output's sum of squared errors (outputs,) in the `scored_rows`, relative to its mean square.
        """
        columns = self._columns(layout)
        output_scale = self._scale[self._largest.size :]
        system = (self._fit(columns, factor) / self._scale[columns, None] * output_scale).T
        intercept = system[:, -1] * layout.intercept
        model = Dynamics(layout, system[:, : layout.n_coefficients], intercept)
        errors = (model.free_run(self._x, self._y[: self._largest.max_lag]) - self._y) / output_scale
        return (errors[scored_rows] ** 2).sum(axis=0)


def covering_layout(layouts: list[Layout]) -> Layout:
    """Return the smallest layout that has an intercept and every regressor of all these `layouts`."""
    first_lag = min(each.delay for each in layouts)
    last_lag = max(each.delay + each.x_lags for each in layouts)
    y_lags = max(each.y_lags for each in layouts)
    return replace(layouts[0], delay=first_lag, x_lags=last_lag - first_lag, y_lags=y_lags, intercept=True)
