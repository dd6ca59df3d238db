"""The first model of a table, from a batch of rows that may already be full of glitches."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import Array, aligned_zeros, padded_length, padded_zeros
from .kernels.moves import Model, Table
from .kernels.sweep import KEPT, sweep
from .labels import GAP, GLITCH, GOOD, LOOK_AHEAD
from .learning import Learner

_MOST_LAGS, _ROWS_A_REGRESSOR = 3, 8
_ROUNDS = 5
_WINDOW, _FAR = 15, 5.0
"""The first guess of the glitches: cells over _FAR robust deviations from the median of _WINDOW rows."""
_MOST_MOVES = 12


def choose_lags(rows: int, width: int) -> int:
    return int(np.clip(rows // (_ROWS_A_REGRESSOR * width), 1, _MOST_LAGS))


def new_table(raw: Array, lags: int, room: int = 0) -> Table:
    """A table that starts with `raw`, and has `room` for more rows."""
    rows, width = len(raw) + room, raw.shape[1]
    return Table(
        raw=np.vstack([raw, np.zeros((room, width))]),
        values=np.zeros((rows, width)),
        labels=np.zeros((rows, width), dtype=np.int8),
        misses=np.zeros((rows, width)),
        roughness=np.zeros((rows, width)),
        around=np.zeros(KEPT + 1),
        squares=np.zeros(rows),
        slopes=aligned_zeros(rows, padded_length((lags + 1) * width)),
        regressors=padded_zeros(lags * width + 1),
        error=padded_zeros(width),
        tried=np.zeros((min(width, _MOST_MOVES), 4)),
    )


def _guess(table: Table, rows: int) -> None:
    """Fill `values` and `labels` one column at a time, with no model."""
    for j, column in enumerate(table.raw[:rows].T):
        present = np.isfinite(column)
        filled = (
            np.interp(np.arange(rows), np.flatnonzero(present), column[present]) if present.any() else np.zeros(rows)
        )
        middle = np.median(sliding_window_view(np.pad(filled, _WINDOW // 2, "reflect"), _WINDOW), axis=1)
        distance = np.abs(filled - middle)
        far = distance > _FAR * max(np.quantile(distance, 0.68), np.quantile(np.abs(np.diff(filled)), 0.68) / 2, 1e-3)
        table.values[:rows, j] = np.where(far, middle, filled)
        table.labels[:rows, j] = np.where(present, np.where(far, GLITCH, GOOD), GAP)


def _settle(table: Table, rows: int, lags: int, step: Array) -> tuple[Learner, Model]:
    """Judge the rows and fit them in turn. The last `LOOK_AHEAD` are left undecided."""
    model = None
    for done in range(_ROUNDS + 1):
        if done:
            assert model is not None
            sweep(model, table, lags, lags, rows, rows - 1)
        learner = Learner(lags, step)
        learner.add(table, lags, rows - LOOK_AHEAD if done and rows > 10 * LOOK_AHEAD else rows, model)
        if done < _ROUNDS:
            model = learner.model()
    assert model is not None
    return learner, model


def start(raw: Array, lags: int, step: Array, room: int) -> tuple[Table, Learner, Model]:
    """A table of `raw` that has been swept, what was learnt from it, and the model that swept it.

    Nothing predicts the first rows, so they are judged with time reversed.
    """
    rows, backward, forward = len(raw), new_table(raw[::-1], lags), new_table(raw, lags, room)
    _guess(backward, rows)
    model = _settle(backward, rows, lags, step)[1]
    sweep(model, backward, lags, rows, rows + LOOK_AHEAD, rows - 1)
    for name in ("values", "labels", "misses", "roughness"):
        getattr(forward, name)[:rows] = getattr(backward, name)[::-1]
    return forward, *_settle(forward, rows, lags, step)
