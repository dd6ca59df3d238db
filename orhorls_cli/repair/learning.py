"""Learning the autoregression and the law of the glitches from rows that have been decided on."""

import math

import numpy as np

from ..arrays import Array, padded
from .kernels.moves import Model, Table
from .labels import GLITCH, GOOD, LONGEST_RUN

_MEMORY = 1500
"""Rows that are remembered, or 20 for each regressor if that is more."""
_RIDGE = 1.0
"""A coefficient's prior, in rows: at this, one that rests on few rows stays near 0."""
_LEAST_NOISE = 1e-4
"""The floor of the noise's deviation, as a share of a column's scale."""
_CAUTION = 20.0
"""A glitch's price, in log likelihood, rises by this over the Student-t law's degrees of freedom. A heavy tail is
mostly one sensor's own, and the joint law understates it.
"""
_PRIOR_CELLS, _PRIOR_RATE = 300.0, 0.005
_PRIOR_GLITCHES, _PRIOR_SIZE, _PRIOR_SPREAD = 5.0, math.log(3.0), 1.0
_LEAST_SPREAD = 0.5
_COINCIDENCE = 2e-4
"""More glitches in one row than happen with this probability are an event."""
_FREEDOMS, _SCALES = np.array([4.0, 6, 10, 20, 60]), np.array([0.6, 0.8, 1, 1.25])


def _likelihoods(squares: Array, width: int) -> Array:
    """Of the rows' `squares` under each Student-t law. Several scales are tried, since those of the laws differ."""
    freedom, scale = _FREEDOMS[:, None], _SCALES
    constant = np.array([[math.lgamma((each + width) / 2) - math.lgamma(each / 2)] for each in _FREEDOMS])
    logs = np.log1p(squares / (freedom * scale)[:, :, None]).sum(axis=2)
    return len(squares) * (constant - width / 2 * np.log(freedom * scale)) - (freedom + width) / 2 * logs


class Learner:
    """Discounted sums, from which `model` is made."""

    def __init__(self, lags: int, step: Array) -> None:
        width = len(step)
        self.lags, self._step = lags, step
        self._keep = 1 - 1 / max(_MEMORY, 20 * lags * width)
        self._products = np.zeros(((lags + 1) * width + 1,) * 2)
        """Of the lags, a constant and the row itself, with the t weights."""
        self._rows, self._unseen = 0.0, np.zeros(width)
        """The variance that estimated and repeated cells leave out of the products."""
        self._columns = np.zeros((4, width))
        """Over good cells: their number, sum, sum of squares and moves."""
        self._runs, self._sizes, self._cells = np.zeros(LONGEST_RUN), np.zeros(3), 0.0
        self._fits = np.zeros((len(_FREEDOMS), len(_SCALES)))
        """The log-likelihood of each law of the innovations."""
        self._low, self._high = np.full(width, np.inf), np.full(width, -np.inf)

    def add(self, table: Table, start: int, stop: int, model: Model | None) -> None:
        """Learn rows `start` to `stop`. Without the `model` that judged them, all have one weight."""
        values, labels, width = table.values[start:stop], table.labels[start:stop], len(self._step)
        good, before = labels == GOOD, table.values[start - 1 : stop - 1]
        repeats = table.raw[start:stop] == table.raw[start - 1 : stop - 1]
        counted = (2 * good.sum(axis=1) >= width) & ~(repeats | ~good).all(axis=1) if width > 1 else good[:, 0]
        squares = table.squares[start:stop]
        # If most rows are odd, the noise has grown, and their weights must not hide that.
        growth = max(np.median(squares[counted]) / (2 * width), 1.0) if model and counted.any() else 1.0
        weights = counted * (1.0 if model is None else (model.freedom + width) / (model.freedom + squares / growth))
        lagged = [table.values[start - lag : stop - lag] for lag in range(1, self.lags + 1)]
        rows = np.hstack([*lagged, np.ones((stop - start, 1)), values]) * np.sqrt(weights)[:, None]
        keep = self._keep ** int(counted.sum()) / min(growth, 2.0)
        self._products, self._rows = keep * self._products + rows.T @ rows, keep * self._rows + counted.sum()
        if model is not None:
            self._unseen = keep * self._unseen + counted @ (~good | repeats) / model.norms[:, 0, 0]
            self._fits = keep * self._fits + _likelihoods(squares[counted] / growth, width)
            self._add_glitches(table, start, stop, model, keep)
        moves = (
            np.abs(values - before)
            if model is None
            else np.minimum(np.abs(values - before), 4 * model.move + self._step)
        )
        sums = [good, good * values, good * values**2, good * moves]
        self._columns = self._keep ** good.sum(axis=0) * self._columns + np.sum(sums, axis=1)
        self._low = np.minimum(self._low, np.where(good, values, np.inf).min(axis=0))
        self._high = np.maximum(self._high, np.where(good, values, -np.inf).max(axis=0))

    def _add_glitches(self, table: Table, start: int, stop: int, model: Model, keep: float) -> None:
        marks = np.zeros((len(self._step), stop - start + 2), dtype=np.int8)
        marks[:, 1:-1] = table.labels[start:stop].T == GLITCH
        edges = np.diff(marks)
        (columns, firsts), lasts = np.nonzero(edges > 0), np.nonzero(edges < 0)[1]
        sizes = np.abs(table.raw[start + firsts, columns] - table.values[start + firsts, columns])
        logs = np.clip(np.log(sizes / model.deviation[columns] + 1e-300), -6, 6)
        self._runs = keep * self._runs + np.bincount(np.minimum(lasts - firsts, LONGEST_RUN) - 1, minlength=LONGEST_RUN)
        self._sizes = keep * self._sizes + [len(logs), logs.sum(), logs @ logs]
        self._cells = keep * self._cells + (stop - start) * len(self._step)

    def _regression(self) -> tuple[Array, Array]:
        """The coefficients (K d + 1, d), and the innovations' precision."""
        width, rows = len(self._step), max(self._rows, 1.0)
        size, floor = self.lags * width + 1, np.maximum(self._step**2 / 12, _LEAST_NOISE**2)
        inputs, cross, outputs = (
            self._products[:size, :size],
            self._products[:size, size:],
            self._products[size:, size:],
        )
        count, moves = np.maximum(self._columns[0], 1.0), self._columns[3]
        ridge = np.append(
            np.tile(_RIDGE * (moves / count) ** 2 * (1 + size**2 / rows / 4) + rows * floor, self.lags), 1e-9
        )
        system = np.linalg.solve(inputs + np.diag(ridge), cross)
        left = outputs - system.T @ cross - cross.T @ system + system.T @ inputs @ system
        used = min(size, rows / 2)
        covariance = (left + left.T) / 2 / (rows - used) * (1 + used / rows)
        own = np.maximum(np.diag(covariance), 0.0)
        shrink = min(width / rows, 1.0) ** 2 + 1e-6
        covariance = (1 - shrink) * covariance + np.diag(shrink * own + self._unseen / rows + floor)
        return system, np.linalg.inv(covariance)

    def model(self) -> Model:
        width, (system, precision) = len(self._step), self._regression()
        signatures = np.vstack([np.eye(width), -system[:-1]])
        pulls, by_lag = signatures @ precision, (self.lags + 1, width, width)
        sums = np.zeros((width, self.lags + 2, self.lags + 2))
        sums[:, 1:, 1:] = (
            np.einsum("kji,lji->jkl", signatures.reshape(by_lag), pulls.reshape(by_lag)).cumsum(1).cumsum(2)
        )
        corners = np.diagonal(sums, axis1=1, axis2=2)
        norms = corners[:, None, 1:] + corners[:, :-1, None] - 2 * sums[:, :-1, 1:]
        count = np.maximum(self._columns[0], 1.0)
        mean, squares, move = self._columns[1:] / count
        rates = (self._runs + _PRIOR_CELLS * _PRIOR_RATE / np.arange(1, LONGEST_RUN + 1) ** 3) / (
            self._cells + _PRIOR_CELLS
        )
        glitches, logs, log_squares = self._sizes + _PRIOR_GLITCHES * np.array(
            [1, _PRIOR_SIZE, _PRIOR_SIZE**2 + _PRIOR_SPREAD**2]
        )
        rate, seen = max(rates.sum(), _PRIOR_RATE / 2), np.isfinite(self._low)
        freedom = float(_FREEDOMS[self._fits.max(axis=1).argmax()] if self._fits.any() else _FREEDOMS[-1])
        return Model(
            system=padded(system),
            pulls=padded(pulls.T),
            norms=np.maximum(norms, 1e-300),
            deviation=np.sqrt(np.maximum(squares - mean**2, 1 / np.diag(precision))),
            move=np.maximum(move, _LEAST_NOISE),
            step=self._step,
            low=np.where(seen, self._low, 0.0),
            high=np.where(seen, self._high, 0.0),
            run_costs=_CAUTION / freedom - np.log(rates),
            freedom=freedom,
            size_mean=float(logs / glitches),
            size_spread=float(max(math.sqrt(max(log_squares / glitches - (logs / glitches) ** 2, 0)), _LEAST_SPREAD)),
            crowd=next(
                (k for k in range(2, width + 1) if math.comb(width, k) * rate**k < _COINCIDENCE and k > rate * width),
                width + 1,
            ),
            lags=self.lags,
        )
