"""This module does the batch fit's robust regression, by iteratively reweighted least squares (IRLS).

The regressors are an orthonormal basis, and each column of targets is fitted by itself. A step solves its weighted
normal equations by conjugate gradients, at O(rows * rank) an iteration. Because the basis is orthonormal, a few
iterations are enough. Arrays are stored transposed, so that a SIMD vector holds four consecutive rows of the data.
"""

import math
from typing import NamedTuple

from ..arrays import WIDTH, Array
from ..compiler.jit import inline, shared
from ..compiler.simd import fma, fms, larger, load, magnitude, of_four, smaller, splat, store, total
from .dense import combine, dot
from .row import MAX_RESIDUAL

HUBER = 0
"""The value of `IrlsProblem.loss` for Huber's loss, with its corner at the median absolute residual."""
BIWEIGHT = 1
"""The value of `IrlsProblem.loss` for Tukey's biweight loss, tuned for 95% efficiency under normal noise."""
S_ESTIMATE = 2
"""The value of `IrlsProblem.loss` for Tukey's biweight loss, tuned for a breakdown point of one half."""

MAD_TO_DEVIATION = 1.4826
"""The standard deviation of a normal distribution over its median absolute deviation (MAD)."""
_EFFICIENT_BIWEIGHT = 4.685
"""The residual, in standard deviations, at which Tukey's biweight reaches 0 when it is tuned for 95% efficiency."""
S_BIWEIGHT = 1.548
"""The residual, in standard deviations, at which Tukey's biweight reaches 0 for a breakdown point of one half."""
_GRADIENT_TOLERANCE = 1e-5
"""Conjugate gradients stop once the squared gradient has fallen to this share of its first value."""
_MIN_CURVATURE = 1e-14
"""Conjugate gradients for A x = b stop at a direction d with d' A d <= this * |gradient|^2, as if it were 0."""


class IrlsProblem(NamedTuple):
    """A robust regression of C columns of targets on one orthonormal basis, with its settings and scratch space.

    m is the number of data rows, and r that of regressors, each rounded up to a multiple of 4. The extra rows are 0 in
    `counted`, and the extra regressors are zeros. A *deviation* is a standard deviation, and a *step* is one round of
    reweighting and solving.
    """

    basis: Array
    """(r, m): the orthonormal regressors, one in each row of the array."""
    targets: Array
    """(C, m): the values to fit."""
    counted: Array
    """(C, m): 1 for an entry that takes part in the fit, and 0 for one that does not."""
    spread: Array
    """(C, m): each entry's noise deviation, as a multiple of its column's."""
    emphasis: Array
    """(m,): a factor on each row's loss. Only Huber's loss uses it."""
    min_deviation: Array
    """(C,): the smallest noise deviation that each column may be given."""
    coefficients: Array
    """(C, r): the starting coefficients on entry, and the fitted ones on return."""
    deviation: Array
    """(C,): on entry, a lower limit on the noise deviation that the weights use. The limit halves at each step.

    On return, it is the noise deviation that the final residuals show.
    """
    rows: Array
    """(3, m): scratch space for three vectors over the data's rows."""
    columns: Array
    """(3, r): scratch space for three vectors over the coefficients."""
    rank: int
    """The number of regressors, without the padding."""
    loss: int
    """HUBER, BIWEIGHT or S_ESTIMATE."""
    steps: int
    """The largest number of reweighting steps for a column."""
    max_cg_iterations: int
    """The largest number of conjugate gradient iterations in a step."""
    tolerance: float
    """A column has converged once a step moves its coefficients by at most this many noise deviations."""


@shared
def _project(out: Array, basis: Array, values: Array) -> None:
    """Set out = basis @ values, four rows of `basis` at a time. Every length must be a multiple of 4."""
    for j in range(0, len(basis), WIDTH):
        sum0 = sum1 = sum2 = sum3 = splat(0.0)
        for k in range(0, len(values), WIDTH):
            part = load(values, k)
            sum0 = fma(load(basis, (j, k)), part, sum0)
            sum1 = fma(load(basis, (j + 1, k)), part, sum1)
            sum2 = fma(load(basis, (j + 2, k)), part, sum2)
            sum3 = fma(load(basis, (j + 3, k)), part, sum3)
        store(out, j, of_four(total(sum0), total(sum1), total(sum2), total(sum3)))


@inline
def _quickselect(values: Array, spare: Array, count: int, index: int) -> float:
    """Return sorted(values[:count])[index], or 0 if `count` is 0. Both `values` and `spare` are overwritten."""
    while count > 0:
        first = values[0]
        middle = values[count // 2]
        last = values[count - 1]
        pivot = max(min(first, middle), min(max(first, middle), last))  # This is the median of the three.

        # Gather the values below the pivot in `values`, and those above it in `spare`. To avoid branches, each value
        # is written to both, and is kept only where the count then moves on.
        n_below = 0
        n_above = 0
        for n in range(count):
            value = values[n]
            values[n_below] = value
            spare[n_above] = value
            n_below += value < pivot
            n_above += value > pivot

        if index < n_below:
            count = n_below
        elif index < count - n_above:
            return pivot
        else:
            index = index - count + n_above
            count = n_above
            above_pivot = spare
            spare = values
            values = above_pivot
    return 0.0


@inline
def _conjugate_gradients(
    problem: IrlsProblem, weights: Array, values: Array, coefficients: Array, unit: float
) -> float:
    """Solve (B diag(weights) B') d = B values for d, with B = `problem.basis`, and add `unit` * d to `coefficients`.

    `values` holds the weighted residuals in multiples of `unit`, and is overwritten. Return the size of d, taken as the
    root of the summed squares of the iterations' moves.
    """
    downhill = problem.columns[0]  # This is minus the gradient: B values - (B diag(weights) B') d.
    direction = problem.columns[1]
    product = problem.columns[2]
    _project(downhill, problem.basis, values)
    squared_gradient = dot(downhill, downhill)
    tolerance = _GRADIENT_TOLERANCE * squared_gradient
    squared_moves = 0.0
    beta = 0.0
    for _ in range(problem.max_cg_iterations):
        for j in range(0, len(downhill), WIDTH):
            store(direction, j, fma(beta, load(direction, j), load(downhill, j)))

        # Compute product = B diag(weights) B' direction.
        combine(values, direction, problem.basis, problem.rank)
        for k in range(0, len(values), WIDTH):
            store(values, k, load(values, k) * load(weights, k))
        _project(product, problem.basis, values)

        curvature = dot(direction, product)
        if not curvature > _MIN_CURVATURE * squared_gradient:
            break
        step = squared_gradient / curvature
        for j in range(0, len(downhill), WIDTH):
            store(coefficients, j, fma(unit * step, load(direction, j), load(coefficients, j)))
            store(downhill, j, fms(step, load(product, j), load(downhill, j)))

        previous_squared_gradient = squared_gradient
        squared_gradient = dot(downhill, downhill)
        squared_moves += step * step * dot(direction, direction)
        if not squared_gradient > tolerance:
            break
        beta = squared_gradient / previous_squared_gradient
    return math.sqrt(squared_moves)


def solve_irls(problem: IrlsProblem) -> None:
    """Fit each column of `problem.targets` by iteratively reweighted least squares, from `problem.coefficients`.

    The results replace `problem.coefficients` and `problem.deviation`. The noise's standard deviation is estimated anew
    at each step from the median absolute residual, leaving out the `rank` smallest, which a fit could make 0.
    """
    residual = problem.rows[0]
    weights = problem.rows[1]
    values = problem.rows[2]
    rank = problem.rank
    cutoff = _EFFICIENT_BIWEIGHT if problem.loss == BIWEIGHT else S_BIWEIGHT
    inverse_cutoff = 1.0 / cutoff
    for column in range(len(problem.targets)):
        counted = problem.counted[column]
        spread = problem.spread[column]
        deviation_floor = problem.deviation[column]
        has_converged = False
        for step in range(problem.steps + 1):
            # Compute the residuals, each divided by its noise's standard deviation relative to the column's.
            combine(residual, problem.coefficients[column], problem.basis, rank)
            for k in range(0, len(residual), WIDTH):
                error = load(problem.targets, (column, k)) - load(residual, k)
                store(residual, k, error / load(spread, k))

            # Estimate the noise's standard deviation from the residuals that take part in the fit.
            count = 0
            for n in range(len(residual)):
                values[count] = abs(residual[n])
                count += counted[n] > 0.0
            median_index = min((count + rank) // 2, count - 1)
            median = _quickselect(values, weights, count, median_index)
            estimated_deviation = max(MAD_TO_DEVIATION * median, problem.min_deviation[column])
            problem.deviation[column] = estimated_deviation
            if has_converged or step == problem.steps:
                break
            deviation = max(estimated_deviation, deviation_floor)
            deviation_floor = 0.5 * deviation_floor

            # Weigh each entry by its standardised residual, and take a step of weighted least squares.
            for k in range(0, len(residual), WIDTH):
                standardised = larger(smaller(load(residual, k) / deviation, MAX_RESIDUAL), -MAX_RESIDUAL)
                if problem.loss == HUBER:
                    weight = load(problem.emphasis, k) / larger(MAD_TO_DEVIATION * magnitude(standardised), 1.0)
                else:
                    squared_share = (inverse_cutoff * inverse_cutoff) * standardised * standardised
                    root_weight = larger(1.0 - squared_share, 0.0)
                    weight = root_weight * root_weight
                # A noisier entry than usual gets less weight, but a quieter one gets no more.
                noisiness = larger(load(spread, k), 1.0)
                weight = weight * load(counted, k) / (noisiness * noisiness)
                store(weights, k, weight)
                store(values, k, weight * standardised * load(spread, k))
            move = _conjugate_gradients(problem, weights, values, problem.coefficients[column], deviation)
            has_converged = move <= problem.tolerance and deviation == estimated_deviation
