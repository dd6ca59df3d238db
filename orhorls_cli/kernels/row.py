"""This module defines what the two halves of a method share: one row's quantities, and the steps that they implement.

A method is a *screener*, which finds the outliers in a residual, and an *update*, which learns the system from what is
left. They are equations (4a) and (4b) of the paper. Each is a named tuple that holds its state. The generic functions
below have no body of their own: Numba picks the one that is registered, by `@implements`, for the tuple's class.
"""

from typing import Any, NamedTuple

from ..arrays import WIDTH, Array, padded_zeros
from ..compiler.jit import implements
from ..compiler.simd import load, store

FROZEN = 0
"""The mode of a filter that predicts and flags outliers, but learns nothing."""
WAITING = 1
"""The mode of a filter that learns nothing while it waits for a refit, because its inputs have moved in a new way.

Unlike a frozen filter, it still follows the volatility of its noise, and can be told to look for novel rows.
"""
LEARNING = 2
"""The mode of a filter that learns from each row."""

GROSS = 3.0
"""A residual of more than this many noise deviations is *gross*, and counts as evidence of a change of system."""
UNUSUAL_LEVERAGE = 1.5
"""A row's regressors are *unusual* if their leverage is over this many times the mean leverage."""
REMOTE_LEVERAGE = 20.0
"""A row's regressors are *remote* from all earlier ones if their leverage is over this many times the mean leverage."""
GLITCH_REJECTION_RATE = 0.8
"""The assumed probability that an output is flagged as an outlier in a row that has a glitch in an input."""
GLITCH_ODDS = 100.0
"""A row's flags are blamed on a glitch in an input if that makes them this many times likelier than outliers do."""
MAX_RESIDUAL = 1e7
"""Residuals are clipped to this many noise deviations before any arithmetic that could overflow or cancel."""
MAX_LEVERAGE = 1e10
"""Screeners cap a row's leverage here. With more, a residual that was clipped to MAX_RESIDUAL could pass for noise."""


class Row(NamedTuple):
    """Scratch space for the row that is being processed, through which the loop, the screener and the update talk.

    P is the number of regressors x, L the number of outputs, and H the information matrix. All arrays are padded.
    Readings, predictions and residuals are in the outputs' own units.
    """

    centred: Array
    """(P,): the regressors, less their centre."""
    regressors: Array
    """(P,): the centred regressors in the update's coordinates. This may be the very array `centred`."""
    prediction: Array
    """(L,): the predicted outputs, less the outputs' centre."""
    reading: Array
    """(L,): the outputs as they were measured, with NaN in the padding."""
    residual: Array
    """(L,): the reading less its prediction, or 0 where the output is not observed."""
    observed: Array
    """(L,): 1 where the reading is finite and the output has been fitted, and 0 elsewhere."""
    active: Array
    """(L,): 1 where the output is observed and not faulty, so that it may be learnt from, and 0 elsewhere."""
    tied: Array
    """(L,): 1 where the reading repeats a value too exactly to say anything about the noise, and 0 elsewhere."""
    stale: Array
    """(L,): 1 where the reading is tied and says nothing about the system either, and 0 elsewhere."""
    leverage: Array
    """(L,): x' H^-1 x. It stays 0 for a method that does not measure it."""
    short_memory_leverage: Array
    """(L,): what the short memories of `--forgetting auto` add to `leverage`. It is 0 without that option."""
    mean_leverage: Array
    """(L,): the mean leverage of the rows that were learnt from."""
    influence: Array
    """(L,): the row's weight times its leverage, once RLS has learnt from the row. HO-RLS leaves it at 0."""
    lag_variance: Array
    """(L,): the variance that repaired lagged outputs add to the prediction."""
    alarm_cusum: Array
    """(L,): the CUSUM of gross residuals, as it stood before this row."""
    screened: Array
    """(L,): the residual that the update learns from."""
    weight: Array
    """(L,): the weight of `screened` in the update, from 0 to 1."""
    outliers: Array
    """(L,): the estimated outliers, which are 0 where nothing is flagged."""
    repaired: Array
    """(L,): the residual of the value that enters the lags. It equals `residual` where the reading is accepted."""
    repair_variance: Array
    """(L,): the variance of the error of `repaired`. It is 0 for an accepted reading, or if the screener has none."""
    gross_ratio: Array
    """(L,): the squared residual over the square of GROSS deviations. Above 1, the residual is gross."""
    n_regressors: int
    """P, without the padding."""
    n_outputs: int
    """L, without the padding."""


def new_row(n_regressors: int, n_outputs: int, transformed: bool) -> Row:
    """Return a `Row` of zeros.

    `transformed` says that the update has coordinates of its own. If not, `regressors` and `centred` are one array.
    """
    centred = padded_zeros(n_regressors)
    regressors = padded_zeros(n_regressors) if transformed else centred
    per_output_fields = Row._fields[2:-2]
    per_output = [padded_zeros(n_outputs) for _ in per_output_fields]
    return Row._make([centred, regressors, *per_output, n_regressors, n_outputs])


def screen(screener: Any, row: Row, screening: bool, mode: int) -> None:
    """Find the outliers in `row.residual`, and fill the row's arrays from `screened` to `gross_ratio`.

    `screening` is False once `--outliers-until` has switched the paper's outlier step off, which then flags nothing.
    `mode` is FROZEN, WAITING or LEARNING.
    """
    raise NotImplementedError


def learn(update: Any, row: Row, screening: bool) -> bool:
    """Move `update.system` by `row.screened`. Return True if the update needs its inputs to be whitened again.

    `screening` is False once `--outliers-until` has switched the paper's outlier step off.
    """
    raise NotImplementedError


def measure_leverage(update: Any, row: Row, learning: bool) -> None:
    """Fill `row.leverage`, and also `row.short_memory_leverage` if the update is that of `--forgetting auto`.

    `learning` promises that `learn` will be called for this row, so the update may begin that work here.
    """
    raise NotImplementedError


def add_information(update: Any, row: Row, rows: Array) -> None:
    """Add `rows` (P, P) to the update's information matrix, as regressors whose residuals are 0.

    The system does not move. An update with a matrix for each output changes only those in `row.active`.
    `rows` must be upper triangular for an update whose outputs share one triangular factor.
    """
    raise NotImplementedError


class PassThroughScreener(NamedTuple):
    """The screener of plain RLS, which flags nothing."""

    n_outputs: int
    """The number of outputs."""


@implements(screen, PassThroughScreener)
def _accept_all(screener: PassThroughScreener, row: Row, screening: bool, mode: int) -> None:
    """Pass the residual on unchanged, with a weight of 1 for each active output and 0 for the others."""
    for k in range(0, len(row.residual), WIDTH):
        store(row.screened, k, load(row.residual, k))
        store(row.repaired, k, load(row.residual, k))
        store(row.weight, k, load(row.active, k))
