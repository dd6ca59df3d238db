"""What the parts of a method share: one row's quantities, and the steps that each part implements.

A method is a *screener*, which decides what of a residual to believe, and an *update*, which learns
from that. Both are named tuples, and the steps below are chosen by their class.
"""

from typing import Any, NamedTuple

from ..arrays import WIDTH, Array, padded_zeros
from ..compiler.jit import implements
from ..compiler.simd import load, store

FROZEN, WAITING, LEARNING = range(3)
"""A waiting filter learns nothing, like a frozen one, but expects rows that it cannot judge."""
GROSS = 3.0
"""A residual of more standard deviations than this counts towards a change of system."""
UNUSUAL, REMOTE = 1.5, 20.0
"""In multiples of the mean leverage."""
GLITCH_REJECTS, GLITCH_ODDS = 0.8, 100.0
"""An output rejects a row that has a glitch in an input with this probability. The outputs that rejected a row must be
this many times likelier under such a glitch than as outliers of their own."""
MOST_LEVERAGE = 1e10
"""With more, a residual that was cut to CLIP could pass for noise."""
CLIP = 1e7
"""Residuals are cut to this many standard deviations before any arithmetic that could overflow or cancel."""


class Row(NamedTuple):
    """Scratch space for one sample. Every array but the first two has one entry per output."""

    centred: Array  # the regressors, less their centre
    regressors: Array  # the same, in the update's coordinates
    prediction: Array  # less the outputs' centre
    reading: Array  # as it came, and NaN in the padding
    residual: Array  # 0 where missing
    observed: Array  # 1 or 0
    active: Array  # 1 where the output is observed and is being learnt
    tied: Array  # 1 where the reading says nothing of the noise
    stale: Array  # 1 where it says nothing of the system either
    leverage: Array  # x' P x, where the update can tell
    drift: Array  # what shorter memories add to that
    usual_leverage: Array  # its mean over the rows that were learnt
    influence: Array  # w x' P x, once the row is learnt
    doubt: Array  # variance that repaired lagged outputs add to the prediction
    evidence: Array  # the CUSUM of gross residuals before this row
    screened: Array  # the residual to learn from
    weight: Array  # its weight, from 0 to 1
    outliers: Array
    repaired: Array  # the residual to feed into the lags
    repair_variance: Array
    gross: Array  # the squared residual, over that of GROSS deviations
    n_regressors: int
    n_outputs: int


def new_row(n_regressors: int, n_outputs: int, transformed: bool) -> Row:
    centred = padded_zeros(n_regressors)
    regressors = padded_zeros(n_regressors) if transformed else centred
    per_output = [padded_zeros(n_outputs) for _ in Row._fields[2:-2]]
    return Row._make([centred, regressors, *per_output, n_regressors, n_outputs])


def screen(screener: Any, row: Row, screening: bool, mode: int) -> None:
    """Fill `row` from `screened` on. Flag nothing unless `screening`."""
    raise NotImplementedError


def learn(update: Any, row: Row, screening: bool) -> bool:
    """Move `update.system` by the screened residual. True asks for new coordinates."""
    raise NotImplementedError


def measure_leverage(update: Any, row: Row, learning: bool) -> None:
    """Fill `leverage` and `drift`. With `learning`, `learn` follows, and the update may begin its work here."""
    raise NotImplementedError


def steady(update: Any, row: Row, rows: Array) -> None:
    """Add `rows` (P, P), with residuals of 0, to the information of the active outputs. The system does not move."""
    raise NotImplementedError


class Trusting(NamedTuple):
    """The screener of plain RLS, which believes everything."""

    n_outputs: int


@implements(screen, Trusting)
def _trust(screener: Trusting, row: Row, screening: bool, mode: int) -> None:
    for k in range(0, len(row.residual), WIDTH):
        store(row.screened, k, load(row.residual, k))
        store(row.repaired, k, load(row.residual, k))
        store(row.weight, k, load(row.active, k))
