"""This module finds a row's outliers as in Slavakis and Banerjee's equation (4a), and line 8 of their Algorithm 1.

For a row's residual e and the inverse noise covariance W, the outliers are the o that minimises

    (e - o)' W (e - o) / 2 + penalty(o)

The penalty is the l1 norm, which shrinks every outlier by its threshold, or the minimax concave penalty (MCP), which
leaves a large outlier whole. The coefficients are then learnt from e - o. `solvers/` holds the ways to find the
minimum.

The outputs are scaled so that W has a unit diagonal, which makes a threshold a number of noise standard deviations.
"""

from typing import Any, NamedTuple

import numpy as np

from ...arrays import WIDTH, Array, padded, padded_zeros
from ...compiler.jit import implements, inline
from ...compiler.simd import Vector, exceeds, larger, load, magnitude, root, smaller, splat, store, where_above
from ..dense import combine
from ..prox import clip
from ..row import GROSS, MAX_LEVERAGE, MAX_RESIDUAL, Row, screen


class OutlierProblem(NamedTuple):
    """The problem of finding the o that minimises (e - o)' W (e - o) / 2 + penalty(o), for one row of L outputs.

    Every output is scaled so that W has a unit diagonal.
    """

    precision: Array
    """(L, L): the inverse noise covariance W."""
    residual: Array
    """(L,): the residual e."""
    weights: Array
    """(L,): the penalty's weight on each entry of o. It is 0 for a missing output, whose entry is then free."""
    outliers: Array
    """(L,): the outliers o. They are 0 when a solver starts, and it writes its answer here."""
    size: int
    """L, without the padding."""
    max_iter: int
    """The largest number of iterations that a solver may take."""
    tol: float
    """A solver stops once an iteration changes no entry by more than this, in the scaled units."""


class Penalised(NamedTuple):
    """The state of the outlier detector that finds the outliers of L outputs by a sparsity penalty (l1 or MCP)."""

    solver: Any
    """The state of one of the solvers in `solvers/`. Its class decides the penalty and the algorithm."""
    problem: OutlierProblem
    """The scaled problem, which is filled anew for each row."""
    scale: Array
    """(L,): the square root of the diagonal of the inverse noise covariance. Residuals are multiplied by this."""
    thresholds: Array
    """(L,): the penalty's weight on each output's outlier, in the units of a residual times `scale`."""
    deviation: Array
    """(L,): the noise's standard deviation, in the outputs' own units."""
    row_scale: Array
    """(L,): scratch space for this row's `scale`, which is divided by sqrt(1 + leverage) if `weighs_leverage`."""
    weighs_leverage: bool
    """True judges a residual against the noise times sqrt(1 + leverage), so a row of new inputs is learnt from."""


def solve(solver: Any, problem: OutlierProblem) -> None:
    """Write the minimiser into `problem.outliers`. Each solver registers a body for its class with `@implements`."""
    raise NotImplementedError


def new_problem(precision: Array, max_iter: int, tol: float) -> OutlierProblem:
    """Return an `OutlierProblem` of zero vectors, for the inverse noise covariance `precision` of unit diagonal."""
    size = len(precision)
    return OutlierProblem(
        precision=padded(precision),
        residual=padded_zeros(size),
        weights=padded_zeros(size),
        outliers=padded_zeros(size),
        size=size,
        max_iter=max_iter,
        tol=tol,
    )


def eigenvalue_mean(precision: Array) -> float:
    """Return the geometric mean of the extreme eigenvalues of `precision`, which sets the step of ADMM and FMHSDM."""
    eigenvalues = np.linalg.eigvalsh(precision)
    return float(np.sqrt(eigenvalues[0] * eigenvalues[-1]))


@inline
def _widening(screener: Penalised, row: Row, k: int) -> Vector:
    """Return the standard deviation of the residual over that of the noise, for the outputs k to k + 3.

    That is sqrt(1 + leverage), or 1 if `screener.weighs_leverage` is False.
    """
    if not screener.weighs_leverage:
        return splat(1.0)
    return root(1.0 + smaller(load(row.leverage, k), MAX_LEVERAGE))


@implements(screen, Penalised)
def _screen(screener: Penalised, row: Row, screening: bool, mode: int) -> None:
    """Find the outliers o in the row's residual e, by a sparsity penalty, and leave e - o in `row.screened`.

    o minimises (e - o)' W (e - o) / 2 + penalty(o), for the inverse noise covariance W. It is 0 unless `screening`.
    This also fills the row's `weight`, `outliers`, `gross_ratio` and `repaired`.
    """
    problem = screener.problem
    length = len(row.residual)

    # Scale the problem. Clipping e loses nothing, because for so large an e, e - o no longer depends on its size.
    bound = splat(MAX_RESIDUAL if screening else np.inf)
    for k in range(0, length, WIDTH):
        scale = load(screener.scale, k) / _widening(screener, row, k)
        store(screener.row_scale, k, scale)
        store(problem.residual, k, clip(load(row.residual, k) * scale, bound))
        store(problem.weights, k, load(screener.thresholds, k) * load(row.observed, k))

    # If no entry of W e exceeds its penalty weight, then o = 0 is already stationary, and no solver is needed.
    # The array of outliers holds W e for a moment.
    combine(problem.outliers, problem.residual, problem.precision, problem.size)
    excess = splat(0.0)
    for k in range(0, length, WIDTH):
        excess = larger(excess, magnitude(load(problem.outliers, k)) - load(problem.weights, k))
        store(problem.outliers, k, splat(0.0))
    if screening and exceeds(excess, 0.0):
        solve(screener.solver, problem)

    # Write the results, in the outputs' own units.
    for k in range(0, length, WIDTH):
        residual = load(row.residual, k)
        scaled_outliers = load(problem.outliers, k)
        observed = load(row.observed, k)
        row_scale = load(screener.row_scale, k)
        screened = (load(problem.residual, k) - scaled_outliers) / row_scale
        outliers = where_above(magnitude(scaled_outliers) * observed, 0.0, residual - screened, 0.0)
        widening = load(screener.scale, k) / row_scale
        relative_size = residual / (GROSS * load(screener.deviation, k) * widening)
        store(row.screened, k, screened)
        store(row.weight, k, load(row.active, k))
        store(row.outliers, k, outliers)
        store(row.gross_ratio, k, relative_size * relative_size)

        # The l1 penalty trims ordinary noise too, which later rows need whole in their lagged outputs. So only a
        # reading that is missing, or beyond GROSS standard deviations, is replaced there by an estimate.
        is_gross = where_above(magnitude(relative_size), 1.0, 1.0, 0.0)
        needs_repair = is_gross + (1.0 - observed)
        store(row.repaired, k, where_above(needs_repair, 0.0, screened, residual))
