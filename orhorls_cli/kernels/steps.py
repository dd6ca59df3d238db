"""The parts of a method, each compiled by itself, so that methods share them and the loop.

A step takes four addresses or whole numbers, and returns a whole number. The loop calls it by its address.
"""

from typing import Any, NamedTuple

from ..arrays import Array
from .lags import Lags, feed_back, reconsider, spread_doubt
from .row import Row, learn, measure_leverage, screen, steady

SPREAD, RECONSIDER, FEED_BACK_RAW, FEED_BACK_VETTED = range(4)
"""What `lag_step` is asked to do."""


class Steps(NamedTuple):
    """Addresses: of the compiled steps, 0 for one that the method lacks, and of what they work on."""

    measure: int
    screen: int
    learn: int
    lag: int
    renew: int
    screener: int
    update: int
    row: int
    lags: int
    renewal: int


class LagParts(NamedTuple):
    lags: Lags
    basis: Array
    system: Array
    row: Row


class Renewal(NamedTuple):
    """What forgetting takes of the ridge between two renewals."""

    rows: Array  # (P, P): their Gram matrix is that information, in the update's coordinates


def renew_step(update: Any, row: Any, renewal: Any, _: int) -> int:
    steady(update, row, renewal.rows)
    return 0


def measure_step(update: Any, row: Any, learning: int, _: int) -> int:
    measure_leverage(update, row, learning != 0)
    return 0


def screen_step(screener: Any, row: Any, screening: int, mode: int) -> int:
    screen(screener, row, screening != 0, mode)
    return 0


def learn_step(update: Any, row: Any, screening: int, _: int) -> int:
    return int(learn(update, row, screening != 0))


def lag_step(parts: Any, block: Any, sample: int, task: int) -> int:
    """`task` also carries the block's row, as 4 n + task."""
    lags, basis, system, row = parts.lags, parts.basis, parts.system, parts.row
    if task % 4 >= FEED_BACK_RAW:
        feed_back(lags, block.y, task // 4, sample, row, task % 4 == FEED_BACK_VETTED)
        return 0
    if len(basis) == 0:
        spread_doubt(lags, system, sample, row)
    return int(task == RECONSIDER and reconsider(lags, basis, system, sample, row))
