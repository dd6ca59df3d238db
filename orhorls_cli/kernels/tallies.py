"""This module keeps the running sums from which the coefficients' standard errors are computed.

A reading that is learnt from with the weight w and the residual e has the *score* s = w e.
"""

from typing import NamedTuple

from ..arrays import WIDTH, Array
from ..compiler.jit import inline
from ..compiler.simd import fma, larger, load, splat, store, where_above
from .row import Row

ROWS = 0
"""The row of `Tallies.sums` that holds each output's effective number of rows.

That is the sum of the weights (0 to 1) with which its readings were learnt from, discounted by the forgetting factor.
"""
SLOPES = 1
"""The row of `Tallies.sums` that holds the discounted sum of the weights of the readings that were not outliers.

That is the summed derivative of the score (weight times residual) by the residual, since an outlier's score does not
grow with its residual.
"""
SQUARES = 2
"""The row of `Tallies.sums` that holds the discounted sum of (w e)^2, for a reading's weight w and residual e.

One of the two factors uses the a priori residual, and the other the a posteriori one.
"""
LAGGED = 3
"""The row of `Tallies.sums` that holds the discounted sum of products of consecutive scores (weighted residuals)."""
LAST_SCORE = 4
"""The row of `Tallies.sums` that holds the latest reading's weight times its a posteriori residual."""


class Tallies(NamedTuple):
    """The discounted sums behind the coefficients' standard errors, for a model with P regressors and L outputs."""

    sums: Array
    """(5, L): for each output, the values that ROWS, SLOPES, SQUARES, LAGGED and LAST_SCORE describe."""
    weighted: Array
    """(2, P, L): the sums of w x_j^2 and of (w e)^2 x_j^2, for a reading's weight w, residual e and regressor x_j.

    x_j has its constant offset taken off. The first axis is empty for a method that does not look for outliers.
    """
    forgetting: float
    """The factor by which an output's sums are discounted at each row that it learns from."""


@inline
def fill_mean_leverage(tallies: Tallies, row: Row) -> None:
    """Set `row.mean_leverage` to the number of regressors over max(the output's effective number of rows, 1)."""
    for k in range(0, len(row.weight), WIDTH):
        effective_rows = larger(load(tallies.sums, (ROWS, k)), 1.0)
        store(row.mean_leverage, k, float(row.n_regressors) / effective_rows)


@inline
def add_to_tallies(tallies: Tallies, row: Row) -> None:
    """Add a row that has just been learnt from to the discounted sums.

    A score is a reading's weight times the residual that was learnt from. Dividing it by 1 + `row.influence` (weight
    times leverage) gives the a posteriori score, which is that of the residual after the coefficients have moved. The
    "squared" score is the product of the two.
    """
    sums = tallies.sums
    weighted = tallies.weighted
    for k in range(0, len(row.weight), WIDTH):
        weight = load(row.weight, k)
        outliers = load(row.outliers, k)
        keep = where_above(load(row.active, k), 0.0, tallies.forgetting, 1.0)
        score = weight * load(row.screened, k)
        unflagged_weight = where_above(outliers * outliers, 0.0, 0.0, weight)
        store(sums, (ROWS, k), fma(keep, load(sums, (ROWS, k)), weight))
        store(sums, (SLOPES, k), fma(keep, load(sums, (SLOPES, k)), unflagged_weight))

        posterior_score = score / (1.0 + load(row.influence, k))
        squared_score = score * posterior_score
        store(sums, (SQUARES, k), fma(keep, load(sums, (SQUARES, k)), squared_score))
        lagged_product = posterior_score * load(sums, (LAST_SCORE, k))
        store(sums, (LAGGED, k), fma(keep, load(sums, (LAGGED, k)), lagged_product))
        store(sums, (LAST_SCORE, k), posterior_score)

        if len(weighted) > 0:
            for j in range(row.n_regressors):
                x_squared = splat(row.centred[j]) * row.centred[j]
                store(weighted, (0, j, k), fma(keep, load(weighted, (0, j, k)), x_squared * weight))
                store(weighted, (1, j, k), fma(keep, load(weighted, (1, j, k)), x_squared * squared_score))
