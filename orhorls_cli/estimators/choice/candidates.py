"""The held-out errors of many least-squares models, from one factorisation of the largest."""

from dataclasses import replace
from functools import cache

import numpy as np

from ...arrays import Array, Mask
from ..batch.geometry import triangle
from ..dynamics import Dynamics, held_over_gaps
from ..regressors import Layout

FOLDS = 3
_STRETCHES = 2
"""Each fold is so many stretches of rows, far apart. Shorter ones would share too much with their neighbours."""
_RIDGE = 1e-9
_MOST_SURPRISE = 1.0
_EXACT = 1e-20
"""A squared error under this share of an output's square is rounding."""


class Candidates:
    def __init__(self, x: Array, y: Array, counted: Mask, largest: Layout) -> None:
        """`y` has its glitches repaired, and `counted` are the rows to go by. `largest` holds every lag to try."""
        self._x, self._y, self._largest = x, y, largest
        columns = np.hstack([largest.design(held_over_gaps(x), y), y])
        self._counted = counted & np.isfinite(columns).all(axis=1)
        self.rows = int(self._counted.sum())
        self.has_still_input = not np.ptp(columns[self._counted, : largest.n_exogenous], axis=0).all()
        """Then the errors cannot tell whether it or an intercept makes the offset."""
        self._folds = (self._counted.cumsum() * FOLDS * _STRETCHES // (self.rows + 1)) % FOLDS
        self._scale = np.sqrt((columns[self._counted] ** 2).mean(axis=0)) + 1e-300
        self._tests = [triangle(columns[self._held_out(fold)] / self._scale) for fold in range(FOLDS)]
        ridge = _RIDGE * np.eye(len(self._scale))[: largest.size]
        others = ([ridge, *self._tests[:fold], *self._tests[fold + 1 :]] for fold in range(FOLDS + 1))
        self._trains = [triangle(np.vstack(parts)) for parts in others]
        self.one_step, self.free_run = cache(self._one_step), cache(self._free_run)

    def _held_out(self, fold: int) -> Mask:
        return self._counted & (self._folds == fold)

    def _columns(self, layout: Layout) -> list[int]:
        first, lagged = (layout.delay - self._largest.delay) * layout.n_inputs, self._largest.n_exogenous
        outputs = range(lagged, lagged + layout.y_lags * layout.n_outputs)
        return [*range(first, first + layout.n_exogenous), *outputs, *[self._largest.size - 1] * layout.intercept]

    def _fit(self, columns: list[int], fold: int) -> Array:
        size, train = len(columns), self._trains[fold]
        solved = triangle(np.hstack([train[:, columns], train[:, self._largest.size :]]))
        return np.linalg.solve(solved[:size, :size], solved[:size, size:])

    def _one_step(self, layout: Layout) -> float:
        """The log of the mean squared error, averaged over the outputs."""
        columns, squares = self._columns(layout), np.zeros(layout.n_outputs)
        for fold, test in enumerate(self._tests):
            squares += ((test[:, self._largest.size :] - test[:, columns] @ self._fit(columns, fold)) ** 2).sum(axis=0)
        return float(np.log(squares / self.rows + _EXACT).mean())

    def _simulate(self, layout: Layout, fold: int) -> Array:
        columns, scale = self._columns(layout), self._scale[self._largest.size :]
        system = (self._fit(columns, fold) / self._scale[columns, None] * scale).T
        model = Dynamics(layout, system[:, : layout.n_coefficients], system[:, -1] * layout.intercept)
        errors = (model.free_run(self._x, self._y[: self._largest.reach]) - self._y) / scale
        return (errors[self._held_out(fold) if fold < FOLDS else self._counted] ** 2).sum(axis=0)

    def _free_run(self, layout: Layout) -> float:
        """The same for simulations from the inputs alone.

        A slow plant may not show all of itself in the other folds, and their fit then runs away. So the held-out
        error counts only up to a limit, and is averaged with that of a fit of all rows.
        """
        squares = (sum(self._simulate(layout, fold) for fold in range(FOLDS)), self._simulate(layout, FOLDS))
        held_out, fitted = (float(np.log(each / self.rows + _EXACT).mean()) for each in squares)
        return (min(held_out, fitted + _MOST_SURPRISE) + fitted) / 2


def covering(layouts: list[Layout]) -> Layout:
    """The least layout that holds the regressors of them all."""
    delay, last = min(each.delay for each in layouts), max(each.delay + each.x_lags for each in layouts)
    y_lags = max(each.y_lags for each in layouts)
    return replace(layouts[0], delay=delay, x_lags=last - delay, y_lags=y_lags, intercept=True)
