"""This module wraps a filter's operations on a row as *steps*, compiled separately so that methods share them.

The loop calls a step by its address, so one compiled loop serves every method. For that, all steps have one signature:
they take four addresses or integers, and return an integer. An argument named `_` only fills a place.
"""

from typing import Any, NamedTuple

from ..arrays import Array
from .lags import Lags, propagate_repair_variance, push_outputs, undo_wrong_repairs
from .row import Row, add_information, learn, measure_leverage, screen

PROPAGATE_VARIANCE = 0
"""The task of `lag_step` that computes the prediction variance due to lagged outputs replaced by estimates.

It does nothing if the coefficients are learnt in another basis, which is when `LagParts.basis` is not empty.
"""
CHECK_REPAIRS = 1
"""The task of `lag_step` that does PROPAGATE_VARIANCE, and then checks the lagged outputs replaced by estimates.

It puts their readings back if those explain this row and the estimates do not.
"""
PUSH_READINGS = 2
"""The task of `lag_step` that stores, as lagged outputs, the readings of a row that was not tested for outliers."""
PUSH_REPAIRED = 3
"""The task of `lag_step` that stores a row's outputs as lagged outputs, with estimates in place of its outliers."""
LAG_TASKS = 4
"""The number of tasks that `lag_step` has. Its `request` is LAG_TASKS * (a row's index) + the task's code."""


class Steps(NamedTuple):
    """The addresses of the compiled functions that a filter calls at each row, and of the states that they work on.

    Each state is a named tuple that `compiler.packing.Packed` has laid out in memory.
    """

    measure: int
    """The address of `measure_step`, or 0 for a method that needs no leverage."""
    screen: int
    """The address of `screen_step`, which finds a row's outliers."""
    learn: int
    """The address of `learn_step`, which adapts the coefficients to a row."""
    lag: int
    """The address of `lag_step`, or 0 for a model with no lagged outputs."""
    renew: int
    """The address of `renew_step`, or 0 if there is no ridge for forgetting to wear away."""
    screener: int
    """The address of the outlier detector's state."""
    update: int
    """The address of the learning algorithm's state."""
    row: int
    """The address of the `Row`."""
    lags: int
    """The address of the `LagParts`."""
    renewal: int
    """The address of the `Renewal`, which holds what `renew_step` adds back to the ridge penalty."""


class LagParts(NamedTuple):
    """All that `lag_step` works on, for a model with P regressors and L outputs."""

    lags: Lags
    """The recent inputs and outputs."""
    basis: Array
    """(P, P): x' basis is the regressors x in the basis that `system` is learnt in. It is (0, 0) for no change."""
    system: Array
    """(P, L): the coefficients of x' basis, or of x itself if `basis` is empty."""
    row: Row
    """The row that is being processed."""


class Renewal(NamedTuple):
    """The information that forgetting takes from the ridge penalty, and that is put back at regular intervals."""

    rows: Array
    """(P, P), for P regressors in the basis that is learnt in: one interval's loss is rows.T @ rows."""


def renew_step(update: Any, row: Any, renewal: Any, _: int) -> int:
    """Put back what forgetting has taken from the ridge penalty, centred on the present estimate. Return 0."""
    add_information(update, row, renewal.rows)
    return 0


def measure_step(update: Any, row: Any, learning: int, _: int) -> int:
    """Fill `row.leverage`, and return 0. `learning` is 1 if the row is going to be learnt from, and 0 if not."""
    measure_leverage(update, row, learning != 0)
    return 0


def screen_step(screener: Any, row: Any, screening: int, mode: int) -> int:
    """Find the row's outliers, and return 0.

    `screening` is 0 once the search for outliers is switched off, and 1 before. `mode` is FROZEN (learning is off),
    WAITING (it is paused until a batch fit) or LEARNING. `screener` is the outlier detector's state.
    """
    screen(screener, row, screening != 0, mode)
    return 0


def learn_step(update: Any, row: Any, screening: int, _: int) -> int:
    """Adapt the coefficients in `update`, the learning algorithm's state, to a row whose outliers have been found.

    `screening` is 0 once the search for outliers is switched off, and 1 before. Return 1 if the regressors must be
    whitened again, and 0 if not.
    """
    return int(learn(update, row, screening != 0))


def lag_step(parts: Any, block: Any, sample: int, request: int) -> int:
    """Do one task on the lagged outputs: PROPAGATE_VARIANCE, CHECK_REPAIRS, PUSH_READINGS or PUSH_REPAIRED.

    `parts` is a `LagParts`, and `sample` is the row's number in the whole stream. A function that is called by address
    has only four arguments, so `request` holds two numbers, as LAG_TASKS * n + task. Only the two PUSH tasks use n, the
    row's index in `block`.

    Return 1 if CHECK_REPAIRS put back a reading that an estimate had replaced, and 0 otherwise.
    """
    lags = parts.lags
    basis = parts.basis
    system = parts.system
    row = parts.row
    task = request % LAG_TASKS
    if task >= PUSH_READINGS:
        n = request // LAG_TASKS
        push_outputs(lags, block.y, n, sample, row, task == PUSH_REPAIRED)
        return 0
    if len(basis) == 0:
        propagate_repair_variance(lags, system, sample, row)
    if task == CHECK_REPAIRS:
        return int(undo_wrong_repairs(lags, basis, system, sample, row))
    return 0
