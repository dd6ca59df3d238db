"""Feeding a plain method one row at a time, with its lags and gaps handled as the compiled methods' are."""

import time
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import RunError
from ..regressors import Layout
from .calling import foreign_code


class PlainStream:
    def __init__(self, method: Any, layout: Layout, past_x: Array, past_y: Array) -> None:
        """`past_x` and `past_y` are the `layout.reach` rows before the first, with their outliers taken off."""
        self._method = method
        self._layout = layout
        self._past_x = past_x
        self._past_y = past_y
        self.seconds = 0.0
        self.timed_rows = 0
        self.has_flagged = False
        """Whether `update` has ever returned outliers, even as zeros."""
        self.system = self._checked_system()
        """(L, P): the method's, as of the last row."""

    def interrupt(self) -> None:
        """Lagged values are not taken across this point."""
        self._past_x = np.full_like(self._past_x, np.nan)
        self._past_y = np.full_like(self._past_y, np.nan)

    def advance(self, x: Array, y: Array, learn: bool, trace: Array | None) -> tuple[Array, Array]:
        """The predictions and outliers (n, L) of these rows. `trace` (n, P, L) gets the system after each."""
        layout = self._layout
        reach = layout.reach
        inputs = np.vstack([self._past_x, x])
        cleaned = np.vstack([self._past_y, np.where(np.isfinite(y), y, np.nan)])
        design = layout.design(inputs, cleaned)[reach:]
        lagged = slice(layout.n_exogenous, layout.n_coefficients)
        prediction = np.full(y.shape, np.nan)
        outliers = np.zeros(y.shape)

        with foreign_code():
            for n, regressors in enumerate(design):
                now = reach + n
                if layout.y_lags:
                    regressors[lagged] = cleaned[now - layout.y_lags : now][::-1].ravel()
                if np.isfinite(regressors).all():
                    self._take_row(regressors, cleaned[now], prediction[n], outliers[n], learn)
                if trace is not None:
                    trace[n, : layout.size, : layout.n_outputs] = self.system.T

        self._past_x = inputs[len(x) :]
        self._past_y = cleaned[len(x) :]
        return prediction, outliers

    def _take_row(self, regressors: Array, outputs: Array, prediction: Array, outliers: Array, learn: bool) -> None:
        """Fill `prediction` and `outliers`, and leave in `outputs` the values that the lags should see."""
        prediction[:] = self.system @ regressors
        is_missing = np.isnan(outputs)
        outputs[is_missing] = prediction[is_missing]
        if not learn or is_missing.all():
            return

        arguments = (regressors.copy(), outputs.copy())
        began = time.perf_counter()
        found = self._method.update(*arguments)
        self.seconds += time.perf_counter() - began
        self.timed_rows += 1

        self.system = self._checked_system()
        if found is not None:
            self.has_flagged = True
            outliers[:] = np.where(is_missing, 0.0, self._checked_outliers(found))
            outputs -= outliers

    def _checked_system(self) -> Array:
        expected = (self._layout.n_outputs, self._layout.size)
        if not hasattr(self._method, "system"):
            raise RunError(f"it has no attribute `system`, which must hold its estimate, of shape {expected}.")
        system = np.asarray(self._method.system)
        if system.shape != expected or system.dtype.kind not in "fiu":
            raise RunError(
                f"its `system` must be real and of shape {expected}, for the outputs and the regressors, "
                f"but it is {system.dtype} of shape {system.shape}."
            )
        if not np.isfinite(system).all():
            raise RunError(f"its estimate stopped being finite after {self.timed_rows:,} updates.")
        return system

    def _checked_outliers(self, found: Any) -> Array:
        outliers = np.asarray(found)
        count = self._layout.n_outputs
        if outliers.size != count or outliers.dtype.kind not in "fiu" or not np.isfinite(outliers).all():
            raise RunError(
                f"its `update` must return nothing, or the size of the outlier in each of the {count} outputs. "
                f"It returned {outliers.dtype} of shape {outliers.shape}."
            )
        return outliers.reshape(count)
