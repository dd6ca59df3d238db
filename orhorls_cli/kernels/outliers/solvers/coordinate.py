"""Cyclic coordinate descent for MCP, and for the l1 penalty, which is MCP with an infinite theta."""

from typing import NamedTuple

from ....arrays import WIDTH, Array, padded_zeros
from ....compiler.jit import implements
from ....compiler.simd import first, fms, load, splat, store
from ...dense import combine
from ...prox import mcp_prox
from ..penalised import Problem, solve


class Coordinate(NamedTuple):
    kept: Array  # e - o at the start
    pull: Array  # W (e - o), kept up to date
    theta: float


def prepare(precision: Array, theta: float) -> Coordinate:
    # Any theta this large gives the l1 penalty to the last bit, and avoids inf / inf.
    return Coordinate(padded_zeros(len(precision)), padded_zeros(len(precision)), min(theta, 1e30))


@implements(solve, Coordinate)
def _solve(solver: Coordinate, problem: Problem) -> None:
    length = len(problem.residual)
    for k in range(0, length, WIDTH):
        residual = load(problem.residual, k)
        start = mcp_prox(residual, load(problem.weights, k), solver.theta, 1.0)
        store(problem.outliers, k, start)
        store(solver.kept, k, residual - start)
    combine(solver.pull, solver.kept, problem.precision, problem.size)
    for _ in range(problem.max_iter):
        change = 0.0
        for i in range(problem.size):
            old = problem.outliers[i]
            if old == 0.0 and abs(solver.pull[i]) <= problem.weights[i] and solver.theta >= 1.0:
                continue
            new = first(mcp_prox(splat(old + solver.pull[i]), splat(problem.weights[i]), solver.theta, 1.0))
            problem.outliers[i] = new
            change = max(change, abs(new - old))
            for k in range(0, length, WIDTH):
                store(solver.pull, k, fms(new - old, load(problem.precision, (i, k)), load(solver.pull, k)))
        if change <= problem.tol:
            break
