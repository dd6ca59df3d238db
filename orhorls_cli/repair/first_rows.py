"""This module fits the first autoregression of the sensors, from a batch of rows that may be full of glitches."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import Array, aligned_zeros, padded_length, padded_zeros
from .kernels.roughness import HISTORY_ROWS
from .kernels.shifts import GlitchModel, SweepTable
from .kernels.sweep import sweep
from .labels import GAP, GLITCH, GOOD, LOOK_AHEAD
from .learning import ModelLearner

_MOST_LAGS = 3
"""The largest number of earlier rows from which the autoregression predicts a row."""
_ROWS_PER_REGRESSOR = 8
"""The autoregression has (rows in the first batch) // (this * columns) lags, but from 1 to `_MOST_LAGS`."""
_FITTING_ROUNDS = 5
"""The number of times that the first batch is fitted and then repaired. Each round uncovers smaller glitches."""
_HAMPEL_WINDOW = 15
"""The number of rows in the running median of the Hampel filter that makes the first guess at the glitches."""
_HAMPEL_THRESHOLD = 5.0
"""The first guess takes a cell for a glitch if it is over this many robust deviations from the running median."""
_ONE_SIGMA_QUANTILE = 0.68
"""The share of normal values within one standard deviation, so that this quantile of their sizes estimates it."""
_LEAST_HAMPEL_DEVIATION = 1e-3
"""The floor of the Hampel filter's robust deviation, as a share of the column's scale, for columns that barely move."""
_SHORT_BATCH_ROWS = 120
"""The last 12 rows of the first batch are normally not learnt, since their labels await later rows. A batch of up to
this many rows cannot spare them, and is learnt whole."""
_MOST_REPAIRS_PER_ROW = 12
"""The search for glitches that start in one row tries at most this many repairs together, each in one column."""


def choose_lags(rows: int, width: int) -> int:
    """Return the number of lags, from 1 to 3, that a first batch of `rows` rows and `width` columns can support."""
    return int(np.clip(rows // (_ROWS_PER_REGRESSOR * width), 1, _MOST_LAGS))


def new_table(readings: Array, lags: int, spare_rows: int = 0) -> SweepTable:
    """Return the working arrays of the glitch search, with the `readings` (n, d) and room for `spare_rows` more."""
    rows = len(readings) + spare_rows
    width = readings.shape[1]
    return SweepTable(
        readings=np.vstack([readings, np.zeros((spare_rows, width))]),
        values=np.zeros((rows, width)),
        labels=np.zeros((rows, width), dtype=np.int8),
        residuals=np.zeros((rows, width)),
        roughness=np.zeros((rows, width)),
        sorted_residuals=np.zeros(HISTORY_ROWS + 1),
        squared_distances=np.zeros(rows),
        slopes=aligned_zeros(rows, padded_length((lags + 1) * width)),
        regressors=padded_zeros(lags * width + 1),
        scratch_row=padded_zeros(width),
        candidates=np.zeros((min(width, _MOST_REPAIRS_PER_ROW), 4)),
    )


def apply_hampel_filter(table: SweepTable, rows: int) -> None:
    """Fill the first `rows` rows of `table.values` and `table.labels` with a first guess that needs no model.

    Each column is taken by itself, and its gaps are interpolated. A cell that is over 5 robust deviations from the
    running median of 15 rows is labelled `GLITCH` and gets that median as its value.
    """
    for j, readings in enumerate(table.readings[:rows].T):
        is_present = np.isfinite(readings)
        if is_present.any():
            filled = np.interp(np.arange(rows), np.flatnonzero(is_present), readings[is_present])
        else:
            filled = np.zeros(rows)
        windows = sliding_window_view(np.pad(filled, _HAMPEL_WINDOW // 2, "reflect"), _HAMPEL_WINDOW)
        medians = np.median(windows, axis=1)
        distances = np.abs(filled - medians)

        # On a smooth ramp most cells equal their running median, so half of the usual change per row is a minimum.
        usual_distance = np.quantile(distances, _ONE_SIGMA_QUANTILE)
        usual_move = np.quantile(np.abs(np.diff(filled)), _ONE_SIGMA_QUANTILE)
        deviation = max(usual_distance, usual_move / 2, _LEAST_HAMPEL_DEVIATION)
        is_outlier = distances > _HAMPEL_THRESHOLD * deviation

        table.values[:rows, j] = np.where(is_outlier, medians, filled)
        table.labels[:rows, j] = np.where(is_present, np.where(is_outlier, GLITCH, GOOD), GAP)


def _fit_and_repair(table: SweepTable, rows: int, lags: int, resolution: Array) -> tuple[ModelLearner, GlitchModel]:
    """Fit a model to the first `rows` rows of the `table` and repair those rows with it, several times in turn.

    The table's values and labels must hold a first guess, and are changed in place. The labels of the last 12 rows are
    not final, since they await later rows. Returns a learner that has learnt the rows as they were finally repaired,
    and the model that made those repairs.
    """
    learnt_rows = rows - LOOK_AHEAD if rows > _SHORT_BATCH_ROWS else rows
    learner = ModelLearner(lags, resolution)
    learner.add(table, lags, rows, None)
    for _ in range(_FITTING_ROUNDS):
        model = learner.model()
        sweep(model, table, lags, lags, rows, rows - 1)
        learner = ModelLearner(lags, resolution)
        learner.add(table, lags, learnt_rows, model)
    return learner, model


def fit_first_rows(
    readings: Array, lags: int, resolution: Array, spare_rows: int
) -> tuple[SweepTable, ModelLearner, GlitchModel]:
    """Return a table in which the `readings` have been repaired, a learner that has learnt them, and the model used.

    `readings` (n, d) and the columns' quantisation steps `resolution` (d,) are in standardised units. The table has
    room for `spare_rows` more rows, and the labels of its last 12 rows are not final. Nothing predicts the very first
    rows, so the batch is first repaired with time reversed, and the forward fit starts from that result.
    """
    rows = len(readings)
    backward = new_table(readings[::-1], lags)
    apply_hampel_filter(backward, rows)
    _, backward_model = _fit_and_repair(backward, rows, lags, resolution)
    sweep(backward_model, backward, lags, rows, rows + LOOK_AHEAD, rows - 1)

    forward = new_table(readings, lags, spare_rows)
    forward.values[:rows] = backward.values[::-1]
    forward.labels[:rows] = backward.labels[::-1]
    forward.residuals[:rows] = backward.residuals[::-1]
    forward.roughness[:rows] = backward.roughness[::-1]
    learner, model = _fit_and_repair(forward, rows, lags, resolution)
    return forward, learner, model
