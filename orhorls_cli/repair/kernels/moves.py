"""What it costs to shift cells of a table, under an autoregression with Student-t innovations.

With e = z_n - sum of A_k z_(n-k) - c, a row costs (v + d) / 2 log(v + e' W e), for d columns and v degrees of freedom.
Shifting cell (n, j) by s moves the e of row n + k by s times a fixed vector, that column's signature at lag k.
"""

import math
from typing import NamedTuple

from ...arrays import Array
from ...compiler.jit import inline, shared
from ...kernels.dense import combine
from ..labels import Labels

_ANY_SIZE = 1e-3


class Model(NamedTuple):
    """For K lags. Values are in the columns' own scales."""

    system: Array  # (K d + 1, d), padded: the lags from the newest, then the constant
    pulls: Array  # (d, (K + 1) d), padded: W times each signature, lag by lag
    norms: Array  # (d, K + 1, K + 1): the squared W-norm of the sum of a column's signatures from one lag to another
    deviation: Array  # (d,): of the column
    move: Array  # (d,): its typical change from row to row
    step: Array  # (d,): its resolution
    low: Array  # (d,): the range of its good values
    high: Array
    run_costs: Array  # (LONGEST_RUN,): minus the log-probability that a glitch of each length starts at a cell
    freedom: float
    size_mean: float  # of the log of a glitch's size over its column's deviation
    size_spread: float
    crowd: int  # so many glitches in one row are no chance, but an event
    lags: int


class Table(NamedTuple):
    """Rows (n, d) and scratch space."""

    raw: Array
    values: Array
    labels: Labels
    misses: Array  # of the rows that were decided on: see `second_pass.Proposals`
    roughness: Array
    around: Array  # the misses around one glitch
    squares: Array  # (n,): e' W e
    slopes: Array  # (n, (K + 1) d), padded: e' times the model's pulls
    regressors: Array
    error: Array
    tried: Array  # (moves, 4): the column, length, shift and price of each move that is being tried on a row


@shared
def predict(model: Model, table: Table, n: int) -> None:
    """table.error = the prediction of row n."""
    width = table.values.shape[1]
    for k in range(model.lags):
        for j in range(width):
            table.regressors[k * width + j] = table.values[n - 1 - k, j]
    table.regressors[model.lags * width] = 1.0
    combine(table.error, table.regressors, model.system, model.lags * width + 1)


@shared
def refresh(model: Model, table: Table, first: int, last: int) -> None:
    """Work out `squares` and `slopes` anew, so that they never depend on how the values were arrived at."""
    width = table.values.shape[1]
    for n in range(first, last + 1):
        predict(model, table, n)
        for j in range(width):
            table.error[j] = table.values[n, j] - table.error[j]
        combine(table.slopes[n], table.error, model.pulls, width)
        square = 0.0
        for j in range(width):
            square += table.error[j] * table.slopes[n, j]
        table.squares[n] = max(square, 0.0)


@inline
def _parabola(model: Model, table: Table, n: int, j: int, length: int, later: int) -> tuple[float, float]:
    """b and a such that shifting the run by s adds 2 b s + a s^2 to the square of row n + later."""
    first, last, slope = max(0, later - length + 1), min(later, model.lags), 0.0
    for k in range(first, last + 1):
        slope += table.slopes[n + later, k * table.values.shape[1] + j]
    return slope, model.norms[j, first, last]


@inline
def best_shift(model: Model, table: Table, n: int, j: int, length: int, end: int, shift: float) -> tuple[float, float]:
    """Three reweighted steps from `shift`, for the run of `length` cells from (n, j). Also returns its variance."""
    bend = 1.0
    for _ in range(3):
        pull = bend = 0.0
        for later in range(min(length + model.lags, end + 1 - n)):
            slope, norm = _parabola(model, table, n, j, length, later)
            weight = 1.0 / (model.freedom + max(table.squares[n + later] + shift * (2.0 * slope + shift * norm), 0.0))
            pull, bend = pull + weight * slope, bend + weight * norm
        shift = -pull / bend
    return shift, 1.0 / (bend * (model.freedom + table.values.shape[1]))


@inline
def saving(model: Model, table: Table, n: int, j: int, length: int, end: int, shift: float) -> float:
    """By how much the shift lowers the cost of the rows up to `end`."""
    ratio = 1.0
    for later in range(min(length + model.lags, end + 1 - n)):
        slope, norm = _parabola(model, table, n, j, length, later)
        square = table.squares[n + later]
        ratio *= (model.freedom + square) / (model.freedom + max(square + shift * (2.0 * slope + shift * norm), 0.0))
    return 0.5 * (model.freedom + table.values.shape[1]) * math.log(ratio)


@inline
def price(model: Model, j: int, length: int, shift: float, variance: float) -> float:
    """Minus the log-probability of such a glitch. Its size is log-normal, or now and then anything at all."""
    size = abs(shift) + 1e-300
    distance = (math.log(size / model.deviation[j]) - model.size_mean) / model.size_spread
    density = math.exp(-0.5 * distance * distance) / model.size_spread + _ANY_SIZE
    return model.run_costs[length - 1] - math.log(density * min(math.sqrt(variance) / (2.0 * size), 1.0))
