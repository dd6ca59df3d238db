"""This module finds a row's outliers by cyclic coordinate descent, for the minimax concave penalty (MCP) or for l1.

The l1 penalty is MCP with an infinite theta. The inverse noise covariance W has a unit diagonal, so for the residual e,
the best value of one outlier given the others is:

    o_i = prox(o_i + (W (e - o))_i)
"""

from typing import NamedTuple

from ....arrays import WIDTH, Array, padded_zeros
from ....compiler.jit import implements
from ....compiler.simd import first, fms, load, splat, store
from ...dense import combine
from ...prox import mcp_prox
from ..penalised import OutlierProblem, solve

_L1_THETA = 1e30
"""With this concavity parameter, the minimax concave penalty equals l1 exactly. Infinity would give inf / inf."""


class CoordinateDescent(NamedTuple):
    """The state of coordinate descent for the L outliers o of a residual e."""

    first_remainder: Array
    """(L,): e - o at the starting point."""
    downhill: Array
    """(L,): W (e - o) for the inverse noise covariance W, which is minus the gradient of the quadratic term."""
    theta: float
    """The concavity parameter of MCP: the penalty is constant beyond theta times its weight."""


def prepare(precision: Array, theta: float) -> CoordinateDescent:
    """Return the solver's state for the inverse noise covariance `precision`. An infinite `theta` gives l1, not MCP."""
    size = len(precision)
    return CoordinateDescent(
        first_remainder=padded_zeros(size),
        downhill=padded_zeros(size),
        theta=min(theta, _L1_THETA),
    )


@implements(solve, CoordinateDescent)
def _solve(solver: CoordinateDescent, problem: OutlierProblem) -> None:
    """Minimise (e - o)' W (e - o) / 2 + mcp(o) over one entry of o at a time, and leave o in `problem.outliers`."""
    length = len(problem.residual)
    downhill = solver.downhill

    # Start from the solution for W = I, which is the thresholded residual.
    for k in range(0, length, WIDTH):
        residual = load(problem.residual, k)
        start = mcp_prox(residual, load(problem.weights, k), solver.theta, 1.0)
        store(problem.outliers, k, start)
        store(solver.first_remainder, k, residual - start)
    combine(downhill, solver.first_remainder, problem.precision, problem.size)

    for _ in range(problem.max_iter):
        change = 0.0
        for i in range(problem.size):
            old = problem.outliers[i]
            stays_zero = old == 0.0 and abs(downhill[i]) <= problem.weights[i] and solver.theta >= 1.0
            if stays_zero:
                continue
            unpenalised = splat(old + downhill[i])
            new = first(mcp_prox(unpenalised, splat(problem.weights[i]), solver.theta, 1.0))
            problem.outliers[i] = new
            move = new - old
            change = max(change, abs(move))
            for k in range(0, length, WIDTH):
                store(downhill, k, fms(move, load(problem.precision, (i, k)), load(downhill, k)))
        if change <= problem.tol:
            break
