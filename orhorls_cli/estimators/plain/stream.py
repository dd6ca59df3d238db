"""This module feeds a plain Python method one row at a time. It handles lags and gaps as the compiled methods do."""

import time
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import RunError
from ..regressors import Layout
from .calling import running_user_code

_REAL_KINDS = "fiu"
"""NumPy's codes for the kinds of real number that a user's method may return: float, signed and unsigned integer."""


class PlainStream:
    """Runs an instance of a user's class over the rows: builds its regressors, times it, and checks its answers."""

    def __init__(self, method: Any, layout: Layout, past_x: Array, past_y: Array) -> None:
        """Wrap `method`, an object with a `system` (outputs, regressors) and an `update(x, y)`.

        `past_x` and `past_y` hold the inputs and outputs of the rows just before the first, as many as the longest
        lag. The outliers must already have been subtracted from `past_y`.
        """
        self._method = method
        self._layout = layout
        self._past_x = past_x
        self._past_y = past_y
        self.seconds = 0.0
        """The total time that has been spent inside the method's `update`."""
        self.timed_rows = 0
        """The number of calls of the method's `update`."""
        self.has_flagged = False
        """Whether the method's `update` has ever returned outliers, even if they were all 0."""
        self.system = self._checked_system()
        """(outputs, regressors): the method's estimate after the last row."""

    def interrupt(self) -> None:
        """Mark a gap in time before the next row, so that no lagged value is taken across the gap."""
        self._past_x = np.full_like(self._past_x, np.nan)
        self._past_y = np.full_like(self._past_y, np.nan)

    def advance(self, x: Array, y: Array, learn: bool, trace: Array | None) -> tuple[Array, Array]:
        """Process the rows of inputs `x` and outputs `y`, and return their predictions and outliers (rows, outputs).

        A row that lacks a regressor is skipped, and its prediction is NaN. With `learn` False the rows are only
        predicted. `trace` (rows, padded regressors, padded outputs), if given, gets the estimate after each row, in the
        top left corner of that row's matrix.
        """
        layout = self._layout
        max_lag = layout.max_lag
        inputs = np.vstack([self._past_x, x])
        cleaned_outputs = np.vstack([self._past_y, np.where(np.isfinite(y), y, np.nan)])
        design = layout.design(inputs, cleaned_outputs)[max_lag:]
        lagged_outputs = slice(layout.n_exogenous, layout.n_coefficients)
        prediction = np.full(y.shape, np.nan)
        outliers = np.zeros(y.shape)

        with running_user_code():
            for n, regressors in enumerate(design):
                now = max_lag + n
                if layout.y_lags:
                    # `design` was built before outliers were taken off earlier outputs, so those are read again.
                    newest_first = cleaned_outputs[now - layout.y_lags : now][::-1]
                    regressors[lagged_outputs] = newest_first.ravel()
                if np.isfinite(regressors).all():
                    self._take_row(regressors, cleaned_outputs[now], prediction[n], outliers[n], learn)
                if trace is not None:
                    trace[n, : layout.size, : layout.n_outputs] = self.system.T

        self._past_x = inputs[len(x) :]
        self._past_y = cleaned_outputs[len(x) :]
        return prediction, outliers

    def _take_row(self, regressors: Array, outputs: Array, prediction: Array, outliers: Array, learn: bool) -> None:
        """Predict one row and, if `learn`, hand it to the method. The three arrays of shape (outputs,) change in place.

        `prediction` and `outliers` are filled with the row's results. `outputs` is cleaned for use in later lags:
        a missing value becomes its prediction, and the outliers are subtracted.
        """
        prediction[:] = self.system @ regressors
        is_missing = np.isnan(outputs)
        outputs[is_missing] = prediction[is_missing]
        if not learn or is_missing.all():
            return

        # The method gets copies, because it may keep or change them. They are made before the clock starts.
        x = regressors.copy()
        y = outputs.copy()
        began = time.perf_counter()
        returned = self._method.update(x, y)
        self.seconds += time.perf_counter() - began
        self.timed_rows += 1

        self.system = self._checked_system()
        if returned is not None:
            self.has_flagged = True
            outliers[:] = np.where(is_missing, 0.0, self._checked_outliers(returned))
            outputs -= outliers

    def _checked_system(self) -> Array:
        """Return the method's `system`. Raise RunError unless it is a real, finite array (outputs, regressors)."""
        expected = (self._layout.n_outputs, self._layout.size)
        if not hasattr(self._method, "system"):
            raise RunError(f"it has no attribute `system`, which must hold its estimate, of shape {expected}.")
        system = np.asarray(self._method.system)
        if system.shape != expected or system.dtype.kind not in _REAL_KINDS:
            raise RunError(
                f"its `system` must be real and of shape {expected}, for the outputs and the regressors, "
                f"but it is {system.dtype} of shape {system.shape}."
            )
        if not np.isfinite(system).all():
            raise RunError(f"its estimate stopped being finite after {self.timed_rows:,} updates.")
        return system

    def _checked_outliers(self, returned: Any) -> Array:
        """Return what the method's `update` `returned`, as (outputs,). Raise RunError unless it is real and finite."""
        outliers = np.asarray(returned)
        n_outputs = self._layout.n_outputs
        if outliers.size != n_outputs or outliers.dtype.kind not in _REAL_KINDS or not np.isfinite(outliers).all():
            raise RunError(
                f"its `update` must return nothing, or the size of the outlier in each of the {n_outputs} outputs. "
                f"It returned {outliers.dtype} of shape {outliers.shape}."
            )
        return outliers.reshape(n_outputs)
