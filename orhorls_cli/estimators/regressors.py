"""This module defines the regressor vector: the inputs lag by lag, then the outputs lag by lag, then the intercept."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import limits
from ..arrays import Array, Mask
from .options import Options


@dataclass(frozen=True)
class Layout:
    """The structure of an ARX model, which fixes the entries of the regressor vector and their order.

    For row n, the vector is x_(n-delay), ..., x_(n-delay-x_lags), then y_(n-1), ..., y_(n-y_lags), and then a
    constant 1 if there is an intercept. Each x holds all inputs of a row, and each y all outputs.
    """

    n_inputs: int
    """The number of real input columns. A complex input counts as two."""
    n_outputs: int
    """The number of real output columns. A complex output counts as two."""
    x_lags: int = 0
    """The number of earlier rows of inputs that are used, besides the row at the delay."""
    y_lags: int = 0
    """The number of earlier rows of outputs that are used."""
    delay: int = 0
    """The number of rows that pass before an input has any effect on the outputs."""
    intercept: bool = False
    """Whether the last regressor is a constant 1."""
    complex_parts: tuple[bool, ...] = ()
    """For each regressor, whether it is the real or the imaginary part of a complex one. It is empty for real data."""

    @classmethod
    def of(cls, n_inputs: int, n_outputs: int, options: Options) -> "Layout":
        """Return the layout that `options` ask for. Raise InputError if the model would be too large to hold."""
        layout = cls(n_inputs, n_outputs, options.x_lags, options.y_lags, options.delay, options.intercept)
        limits.require("outputs", n_outputs, limits.OUTPUTS)
        limits.require("regressors (inputs and their lags)", layout.n_coefficients, limits.REGRESSORS)
        limits.require("inputs x delay", n_inputs * layout.max_lag, limits.CELLS)
        limits.require("outputs x regressors squared", n_outputs * layout.n_coefficients**2, limits.CELLS)
        return layout

    @property
    def n_exogenous(self) -> int:
        """The number of regressors that are inputs, at all of their lags. They come first in the vector."""
        return self.n_inputs * (self.x_lags + 1)

    @property
    def n_coefficients(self) -> int:
        """The number of regressors, not counting the intercept."""
        return self.n_exogenous + self.n_outputs * self.y_lags

    @property
    def size(self) -> int:
        """The length of the regressor vector, with the intercept if there is one."""
        return self.n_coefficients + self.intercept

    @property
    def max_lag(self) -> int:
        """The longest lag, with the delay included. A regressor vector needs this many earlier rows."""
        return max(self.delay + self.x_lags, self.y_lags)

    def names(self, inputs: Sequence[str], outputs: Sequence[str]) -> list[str]:
        """Return a name for each regressor but the intercept, from the columns' names: "flow", "flow[-1]" and so on."""
        names = []
        for lag in range(self.delay, self.delay + self.x_lags + 1):
            names += [_lagged_name(name, lag) for name in inputs]
        for lag in range(1, self.y_lags + 1):
            names += [_lagged_name(name, lag) for name in outputs]
        return names

    def uncentring(self, centre: Array) -> Array:
        """Return the matrix (size, size) that turns coefficients of centred regressors into those of raw regressors.

        `centre` (size,) is what was subtracted from the regressors. Only the intercept changes: it loses the product
        of `centre` and the coefficients. Without an intercept, the matrix is the identity.
        """
        matrix = np.eye(self.size)
        if self.intercept:
            matrix[-1] -= centre
        return matrix

    def usable_rows(self, x: Array, y: Array) -> Mask:
        """Return a mask (rows,) of the rows that a fit can use, among consecutive rows of inputs `x` and outputs `y`.

        A usable row has at least one output, and every input at every lag. The first rows, whose lags lie before the
        data, are not usable. A gap in a lagged output does not matter, because the fit estimates the missing value.
        """
        has_all_inputs = np.asarray(np.isfinite(x).all(axis=1))
        usable = np.asarray(np.isfinite(y).any(axis=1))
        usable[: self.max_lag] = False
        for lag in range(self.delay, min(self.delay + self.x_lags + 1, len(x))):
            usable[lag:] &= has_all_inputs[: len(x) - lag]
        return usable

    def design(self, x: Array, y: Array) -> Array:
        """Return the design matrix (rows, size) of consecutive rows of inputs `x` and outputs `y`.

        Row n of the result is the regressor vector of row n. A lagged value from before the first row is NaN.
        """
        lagged_inputs = [_shifted(x, self.delay + lag) for lag in range(self.x_lags + 1)]
        lagged_outputs = [_shifted(y, lag + 1) for lag in range(self.y_lags)]
        constant = np.ones((len(x), int(self.intercept)))
        return np.hstack([*lagged_inputs, *lagged_outputs, constant])


def _lagged_name(name: str, lag: int) -> str:
    """Return the name of a column's value `lag` rows earlier, such as "flow[-2]". At lag 0 it is `name` itself."""
    return f"{name}[-{lag}]" if lag else name


def _shifted(values: Array, lag: int) -> Array:
    """Return a copy of `values` (rows, columns) that is delayed by `lag` rows, with NaN in its first `lag` rows."""
    result = np.full_like(values, np.nan)
    result[lag:] = values[: max(len(values) - lag, 0)]
    return result
