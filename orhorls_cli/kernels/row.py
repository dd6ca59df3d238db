"""This module defines what the two halves of a method share: one row's quantities, and the steps that they implement.

A method is a *screener*, which finds the outliers in a residual, and an *update*, which learns the system from what is
left. They are equations (4a) and (4b) of Slavakis and Banerjee's paper. Each is a named tuple that holds its state. The
generic functions below have no body of their own: Numba picks the one that is registered, by `@implements`, for the
tuple's class.
"""

from typing import Any, NamedTuple

from ..arrays import WIDTH, Array, padded_zeros
from ..compiler.jit import implements
from ..compiler.simd import load, store

FROZEN = 0
"""The mode of a filter that predicts and marks outliers, but has learning switched off."""
WAITING = 1
"""The mode of a filter that stops learning until the next batch fit, as its inputs have moved in a new direction.

Unlike in the mode FROZEN, it still tracks the recent variance of its noise, and can be told to look for rows whose
regressors move in a direction that no earlier row excited.
"""
LEARNING = 2
"""The mode of a filter that learns from each row."""

GROSS = 3.0
"""A residual of over this many noise standard deviations is *gross*: evidence that the system has changed."""
UNUSUAL_LEVERAGE = 1.5
"""A row's regressors are *unusual* if their leverage is over this many times the mean leverage.

A row with unusual regressors is not learnt from if its many outliers point to a bad value in an input.
"""
REMOTE_LEVERAGE = 20.0
"""A row's regressors are *remote* from all earlier ones if their leverage is over this many times the mean leverage."""
GLITCH_REJECTION_RATE = 0.8
"""The assumed probability that an output is taken for an outlier in a row that has a bad value in an input."""
GLITCH_ODDS = 100.0
"""A row's outliers are blamed on a bad input value if the likelihood ratio for that exceeds this.

The ratio is P(these outputs look like outliers | a bad input) / P(the same | independent outliers in the outputs).
"""
MAX_RESIDUAL = 1e7
"""Residuals are clipped to this many noise standard deviations before arithmetic that could overflow or cancel."""
MAX_LEVERAGE = 1e10
"""The outlier tests cap a row's leverage here, since they widen the noise by sqrt(1 + leverage).

With more, a residual that was clipped to MAX_RESIDUAL standard deviations could pass for noise.
"""


class Row(NamedTuple):
    """Scratch space for the row that is being processed.

    It is shared by the loop over rows, the *screener*, which finds the outliers, and the *update*, which learns the
    coefficients. P is the number of regressors x, L the number of outputs, and H the information matrix. All arrays are
    padded to a multiple of 4. Readings, predictions and residuals are in the outputs' own units.
    """

    centred: Array
    """(P,): the regressors, less a constant offset for each (`Lags.centre`)."""
    regressors: Array
    """(P,): `centred` in the basis that the update works in, such as a whitened one. It may be the same array."""
    prediction: Array
    """(L,): the predicted outputs, less a constant offset for each (`Lags.output_centre`)."""
    reading: Array
    """(L,): the outputs as they were measured, with NaN in the padding."""
    residual: Array
    """(L,): the reading less its prediction, or 0 where the output is not observed."""
    observed: Array
    """(L,): 1 where the reading is finite and the output has been fitted, and 0 elsewhere."""
    active: Array
    """(L,): 1 where the output may be learnt from, being `observed` and not judged a faulty sensor, else 0."""
    tied: Array
    """(L,): 1 where the reading repeats a value too exactly to say anything about the noise, and 0 elsewhere."""
    stale: Array
    """(L,): 1 where the reading is `tied` and must not be used to learn the coefficients either, else 0."""
    leverage: Array
    """(L,): x' H^-1 x. It stays 0 for a method that does not measure it."""
    short_memory_leverage: Array
    """(L,): the leverage to add for the RLS filters that forget, under `--forgetting auto`. Otherwise it is 0."""
    mean_leverage: Array
    """(L,): the mean leverage of the rows that were learnt from."""
    influence: Array
    """(L,): the row's weight times its leverage, once RLS has learnt from the row. HO-RLS leaves it at 0."""
    lag_variance: Array
    """(L,): the variance added to the prediction by lagged outputs that were replaced by estimates."""
    alarm_cusum: Array
    """(L,): the CUSUM of residuals beyond 3 noise standard deviations, as it stood before this row."""
    screened: Array
    """(L,): the residual that the update learns from. An outlier is taken off it, or else gets a low `weight`."""
    weight: Array
    """(L,): the weight of `screened` in the update, from 0 to 1."""
    outliers: Array
    """(L,): the estimated size of each outlier, or 0 where the reading is not taken for one."""
    repaired: Array
    """(L,): the value that later rows use as this lagged output, less its prediction.

    It equals `residual` where the reading is kept. Elsewhere an estimate has replaced the reading.
    """
    repair_variance: Array
    """(L,): the variance of the error of `repaired`. It is 0 for an accepted reading, or if the screener has none."""
    gross_ratio: Array
    """(L,): (residual / (3 noise standard deviations))^2. Above 1, it counts as evidence of a change of system."""
    n_regressors: int
    """P, without the padding."""
    n_outputs: int
    """L, without the padding."""


def new_row(n_regressors: int, n_outputs: int, transformed: bool) -> Row:
    """Return a `Row` of zeros.

    `transformed` says that the coefficients are learnt in another basis of the regressors, such as a whitened one. If
    not, `regressors` and `centred` are one array.
    """
    centred = padded_zeros(n_regressors)
    regressors = padded_zeros(n_regressors) if transformed else centred
    per_output_fields = Row._fields[2:-2]
    per_output = [padded_zeros(n_outputs) for _ in per_output_fields]
    return Row._make([centred, regressors, *per_output, n_regressors, n_outputs])


def screen(screener: Any, row: Row, screening: bool, mode: int) -> None:
    """Find the outliers in `row.residual`, and fill the fields of `Row` from `screened` to `gross_ratio`.

    `screener` is the state of the outlier detector, whose class picks this function's body. `screening` is False once
    `--outliers-until` has switched the search for outliers off, and a detector that uses a sparsity penalty then finds
    no outliers. `mode` is FROZEN (learning is off), WAITING (it is paused until a batch fit) or LEARNING.
    """
    raise NotImplementedError


def learn(update: Any, row: Row, screening: bool) -> bool:
    """Adapt the coefficients `update.system` to `row.screened`, the row's residual after the outlier test.

    `update` is the state of the learning algorithm, whose class picks this function's body. `screening` is False once
    `--outliers-until` has switched the search for outliers off. Return True if the regressors must be whitened again.
    """
    raise NotImplementedError


def measure_leverage(update: Any, row: Row, learning: bool) -> None:
    """Fill `row.leverage`, and under `--forgetting auto` also `row.short_memory_leverage`.

    `update` is the state of the learning algorithm, whose class picks this function's body. `learning` promises that
    `learn` will be called for this row, so the algorithm may begin that work here.
    """
    raise NotImplementedError


def add_information(update: Any, row: Row, rows: Array) -> None:
    """Add rows.T @ rows to the information matrix of `update`, the learning algorithm's state. `rows` is square.

    The coefficients do not move. If each output has its own matrix, only those of the outputs in `row.active` change.
    If the outputs share one triangular factor of it, `rows` must be upper triangular.
    """
    raise NotImplementedError


class PassThroughScreener(NamedTuple):
    """The stand-in for an outlier detector in ordinary RLS, which takes no reading for an outlier."""

    n_outputs: int
    """The number of outputs."""


@implements(screen, PassThroughScreener)
def _accept_all(screener: PassThroughScreener, row: Row, screening: bool, mode: int) -> None:
    """Pass the residual on unchanged, with a weight of 1 for each output that may be learnt from, and 0 for others."""
    for k in range(0, len(row.residual), WIDTH):
        store(row.screened, k, load(row.residual, k))
        store(row.repaired, k, load(row.residual, k))
        store(row.weight, k, load(row.active, k))
