"""The paper's outlier step: minimise |e - o|^2_W / 2 + penalty(o), for the residual e."""

from typing import Any, NamedTuple

import numpy as np

from ...arrays import WIDTH, Array, padded, padded_zeros
from ...compiler.jit import implements, inline
from ...compiler.simd import Vector, exceeds, larger, load, magnitude, root, smaller, splat, store, where_above
from ..dense import combine
from ..prox import clip
from ..row import CLIP, GROSS, MOST_LEVERAGE, Row, screen


class Problem(NamedTuple):
    """The outlier step with every output scaled so that W has a unit diagonal."""

    precision: Array  # (L, L): W
    residual: Array  # (L,): e
    weights: Array  # (L,): the penalty's weights, 0 for a missing output, whose o is then free
    outliers: Array  # (L,): o, the answer
    size: int  # L
    max_iter: int
    tol: float


class Penalised(NamedTuple):
    solver: Any
    problem: Problem
    scale: Array  # sqrt(diag W), in the user's units
    thresholds: Array  # the penalty's weights, in the scaled units
    deviation: Array  # the noise's standard deviation, in the user's units
    row_scale: Array  # scratch: `scale`, over the widening of this row's residuals
    weighs_leverage: bool  # judge a residual against the noise times sqrt(1 + leverage)


def solve(solver: Any, problem: Problem) -> None:
    """Fill `problem.outliers`."""
    raise NotImplementedError


def new_problem(precision: Array, max_iter: int, tol: float) -> Problem:
    size = len(precision)
    return Problem._make([padded(precision), *(padded_zeros(size) for _ in range(3)), size, max_iter, tol])


def eigenvalue_mean(precision: Array) -> float:
    """The geometric mean of W's extreme eigenvalues, which sets the splitting methods' step."""
    eigenvalues = np.linalg.eigvalsh(precision)
    return float(np.sqrt(eigenvalues[0] * eigenvalues[-1]))


@inline
def _widening(screener: Penalised, row: Row, k: int) -> Vector:
    """sqrt(1 + leverage): the deviation of a residual over that of the noise, or 1 if leverage is not weighed."""
    if not screener.weighs_leverage:
        return splat(1.0)
    return root(1.0 + smaller(load(row.leverage, k), MOST_LEVERAGE))


@implements(screen, Penalised)
def _penalise(screener: Penalised, row: Row, screening: bool, mode: int) -> None:
    problem = screener.problem
    length = len(row.residual)
    # Past the clip, e - o no longer depends on the size of e.
    bound = splat(CLIP if screening else np.inf)
    for k in range(0, length, WIDTH):
        scale = load(screener.scale, k) / _widening(screener, row, k)
        store(screener.row_scale, k, scale)
        store(problem.residual, k, clip(load(row.residual, k) * scale, bound))
        store(problem.weights, k, load(screener.thresholds, k) * load(row.observed, k))

    combine(problem.outliers, problem.residual, problem.precision, problem.size)
    excess = splat(0.0)
    for k in range(0, length, WIDTH):
        excess = larger(excess, magnitude(load(problem.outliers, k)) - load(problem.weights, k))
        store(problem.outliers, k, splat(0.0))
    if screening and exceeds(excess, 0.0):  # otherwise o = 0 is already stationary
        solve(screener.solver, problem)

    for k in range(0, length, WIDTH):
        residual = load(row.residual, k)
        found = load(problem.outliers, k)
        observed = load(row.observed, k)
        screened = (load(problem.residual, k) - found) / load(screener.row_scale, k)
        widening = load(screener.scale, k) / load(screener.row_scale, k)
        size = residual / (GROSS * load(screener.deviation, k) * widening)
        gross = where_above(magnitude(size), 1.0, 1.0, 0.0)
        store(row.screened, k, screened)
        store(row.weight, k, load(row.active, k))
        store(row.outliers, k, where_above(magnitude(found) * observed, 0.0, residual - screened, 0.0))
        store(row.gross, k, size * size)
        # The l1 penalty trims ordinary noise too, which must reach the lags whole.
        store(row.repaired, k, where_above(gross + (1.0 - observed), 0.0, screened, residual))
