"""The running sums behind the standard errors."""

from typing import NamedTuple

from ..arrays import WIDTH, Array
from ..compiler.jit import inline
from ..compiler.simd import fma, larger, load, splat, store, where_above
from .row import Row

ROWS, SLOPES, SQUARES, LAGGED, LAST_SCORE = range(5)
"""The rows of `Tallies.sums`. For a weight w, a screened residual e and the score s = w e, they are the discounted
sums of w, of w where nothing is flagged, of s^2 and of s_n s_(n-1); and then the last s."""


class Tallies(NamedTuple):
    sums: Array  # (5, L)
    weighted: Array  # (2, P, L): the sums of w and of s^2, each times the square of a regressor
    forgetting: float


@inline
def expect_leverage(tallies: Tallies, row: Row) -> None:
    for k in range(0, len(row.weight), WIDTH):
        store(row.usual_leverage, k, float(row.n_regressors) / larger(load(tallies.sums, (ROWS, k)), 1.0))


@inline
def tally(tallies: Tallies, row: Row) -> None:
    """Add a row that has just been learnt. Dividing by 1 + influence gives the residual after the update."""
    sums = tallies.sums
    for k in range(0, len(row.weight), WIDTH):
        weight, outliers = load(row.weight, k), load(row.outliers, k)
        keep = where_above(load(row.active, k), 0.0, tallies.forgetting, 1.0)
        score = weight * load(row.screened, k)
        slope = where_above(outliers * outliers, 0.0, 0.0, weight)
        store(sums, (ROWS, k), fma(keep, load(sums, (ROWS, k)), weight))
        store(sums, (SLOPES, k), fma(keep, load(sums, (SLOPES, k)), slope))
        settled = score / (1.0 + load(row.influence, k))
        store(sums, (SQUARES, k), fma(keep, load(sums, (SQUARES, k)), score * settled))
        store(sums, (LAGGED, k), fma(keep, load(sums, (LAGGED, k)), settled * load(sums, (LAST_SCORE, k))))
        store(sums, (LAST_SCORE, k), settled)
        for j in range(row.n_regressors if len(tallies.weighted) > 0 else 0):
            square = splat(row.centred[j]) * row.centred[j]
            store(tallies.weighted, (0, j, k), fma(keep, load(tallies.weighted, (0, j, k)), square * weight))
            store(tallies.weighted, (1, j, k), fma(keep, load(tallies.weighted, (1, j, k)), square * (score * settled)))
