"""The layout of the regressor vector: inputs lag by lag, then outputs lag by lag, then the intercept."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import limits
from ..arrays import Array, Mask
from .options import Options


@dataclass(frozen=True)
class Layout:
    n_inputs: int
    n_outputs: int
    x_lags: int = 0
    y_lags: int = 0
    delay: int = 0
    intercept: bool = False
    complex_parts: tuple[bool, ...] = ()
    """With complex data: for each regressor, whether it is the real or the imaginary part of a complex one."""

    @classmethod
    def of(cls, n_inputs: int, n_outputs: int, options: Options) -> "Layout":
        layout = cls(n_inputs, n_outputs, options.x_lags, options.y_lags, options.delay, options.intercept)
        limits.require("outputs", n_outputs, limits.OUTPUTS)
        limits.require("regressors (inputs and their lags)", layout.n_coefficients, limits.REGRESSORS)
        limits.require("inputs x delay", n_inputs * layout.reach, limits.CELLS)
        limits.require("outputs x regressors squared", n_outputs * layout.n_coefficients**2, limits.CELLS)
        return layout

    @property
    def n_exogenous(self) -> int:
        return self.n_inputs * (self.x_lags + 1)

    @property
    def n_coefficients(self) -> int:
        return self.n_exogenous + self.n_outputs * self.y_lags

    @property
    def size(self) -> int:
        """The paper's P: every regressor, the intercept's too."""
        return self.n_coefficients + self.intercept

    @property
    def reach(self) -> int:
        """How many earlier rows a regressor vector needs."""
        return max(self.delay + self.x_lags, self.y_lags)

    def names(self, inputs: Sequence[str], outputs: Sequence[str]) -> list[str]:
        lagged = [(inputs, self.delay + lag) for lag in range(self.x_lags + 1)]
        lagged += [(outputs, lag + 1) for lag in range(self.y_lags)]
        return [f"{name}[-{lag}]" if lag else name for names, lag in lagged for name in names]

    def uncentring(self, centre: Array) -> Array:
        """(P, P): takes the coefficients of regressors less `centre` to those of the regressors themselves."""
        matrix = np.eye(self.size)
        if self.intercept:
            matrix[-1] -= centre
        return matrix

    def usable_rows(self, x: Array, y: Array) -> Mask:
        """The rows with every input and some output."""
        complete, usable = np.asarray(np.isfinite(x).all(axis=1)), np.asarray(np.isfinite(y).any(axis=1))
        usable[: self.reach] = False
        for lag in range(self.delay, min(self.delay + self.x_lags + 1, len(x))):
            usable[lag:] &= complete[: len(x) - lag]
        return usable

    def design(self, x: Array, y: Array) -> Array:
        """The regressors of consecutive rows, NaN where they reach before the first."""
        parts = [_shifted(x, self.delay + lag) for lag in range(self.x_lags + 1)]
        parts += [_shifted(y, lag + 1) for lag in range(self.y_lags)]
        return np.hstack([*parts, np.ones((len(x), int(self.intercept)))])


def _shifted(values: Array, lag: int) -> Array:
    result = np.full_like(values, np.nan)
    result[lag:] = values[: max(len(values) - lag, 0)]
    return result
