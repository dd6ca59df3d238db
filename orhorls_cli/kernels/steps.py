"""This module wraps the parts of a method as *steps*, which are compiled separately so that methods can share them.

The loop calls a step by its address, so one compiled loop serves every method. For that, all steps have one signature:
they take four addresses or integers, and return an integer. An argument named `_` only fills a place.
"""

from typing import Any, NamedTuple

from ..arrays import Array
from .lags import Lags, propagate_repair_variance, push_outputs, undo_wrong_repairs
from .row import Row, add_information, learn, measure_leverage, screen

PROPAGATE_VARIANCE = 0
"""The task of `lag_step` that computes the variance which repaired lags add to the prediction.

It does nothing for an update that has coordinates of its own, which is one whose `LagParts.basis` is not empty.
"""
CHECK_REPAIRS = 1
"""The task of `lag_step` that does PROPAGATE_VARIANCE, and then undoes any repairs that this row shows to be wrong."""
PUSH_READINGS = 2
"""The task of `lag_step` that puts the outputs of a row that was not screened into the lags."""
PUSH_REPAIRED = 3
"""The task of `lag_step` that puts the outputs of a screened row into the lags, with its outliers repaired."""
LAG_TASKS = 4
"""The number of tasks that `lag_step` has."""


class Steps(NamedTuple):
    """The addresses of a method's compiled steps, and of the packed tuples that those steps work on."""

    measure: int
    """The address of `measure_step`, or 0 for a method that needs no leverage."""
    screen: int
    """The address of `screen_step`."""
    learn: int
    """The address of `learn_step`."""
    lag: int
    """The address of `lag_step`, or 0 for a model with no lagged outputs."""
    renew: int
    """The address of `renew_step`, or 0 if there is no ridge for forgetting to wear away."""
    screener: int
    """The address of the screener's state."""
    update: int
    """The address of the update's state."""
    row: int
    """The address of the `Row`."""
    lags: int
    """The address of the `LagParts`."""
    renewal: int
    """The address of the `Renewal`."""


class LagParts(NamedTuple):
    """All that `lag_step` works on, for a model with P regressors and L outputs."""

    lags: Lags
    """The recent inputs and outputs."""
    basis: Array
    """(P, P): takes centred regressors x to the update's coordinates, as x' basis. It is (0, 0) if they are equal."""
    system: Array
    """(P, L): the coefficients, in the update's coordinates."""
    row: Row
    """The row that is being processed."""


class Renewal(NamedTuple):
    """The information that forgetting takes from the ridge penalty in one renewal period, and that is then put back."""

    rows: Array
    """(P, P), for P regressors: the lost information is rows.T @ rows, in the update's coordinates."""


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

    `screening` is 0 once the outlier step is switched off, and 1 before. `mode` is FROZEN, WAITING or LEARNING.
    """
    screen(screener, row, screening != 0, mode)
    return 0


def learn_step(update: Any, row: Any, screening: int, _: int) -> int:
    """Learn from the screened row. Return 1 if the update needs its inputs to be whitened again, and 0 if not.

    `screening` is 0 once the outlier step is switched off, and 1 before.
    """
    return int(learn(update, row, screening != 0))


def lag_step(parts: Any, block: Any, sample: int, request: int) -> int:
    """Do one task on the lagged outputs. Return 1 if CHECK_REPAIRS undid a repair, and 0 otherwise.

    `parts` is a `LagParts`, and `sample` is the row's number in the whole stream. A step has only four arguments, so
    `request` holds two numbers, as LAG_TASKS * n + task. Only the two PUSH tasks use n, the row's index in `block`.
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
