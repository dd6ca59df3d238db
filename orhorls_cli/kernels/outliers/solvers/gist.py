"""GIST for MCP: proximal gradient with a Barzilai-Borwein step and a non-monotone line search.

Gong, Zhang, Lu, Huang and Ye, 2013.
"""

from typing import NamedTuple

import numpy as np

from ....arrays import WIDTH, Array, padded_zeros
from ....compiler.jit import implements, inline
from ....compiler.simd import fma, larger, largest, load, magnitude, splat, store, total
from ...dense import combine
from ...prox import mcp, mcp_prox
from ..penalised import Problem, solve

_MEMORY = 5
_GROWTH = 2.0
_DECREASE = 1e-5


class Gist(NamedTuple):
    trial: Array  # the candidate o
    trial_kept: Array  # e - o there
    trial_pull: Array  # W (e - o) there
    pull: Array  # W (e - o) at the current o
    objectives: Array  # the last few values
    theta: float
    lipschitz: float  # |W|: from this curvature on every step descends, so rounding cannot stall the search


def prepare(precision: Array, theta: float) -> Gist:
    vectors = (padded_zeros(len(precision)) for _ in range(4))
    return Gist._make([*vectors, np.zeros(_MEMORY), theta, float(np.linalg.norm(precision, 2))])


@inline
def _try_step(solver: Gist, problem: Problem, step: float) -> tuple[float, float, float, float]:
    """Make a candidate. Returns its objective and, for the move d, max |d|, d'd and d'Wd."""
    length = len(problem.residual)
    for k in range(0, length, WIDTH):
        point = fma(step, load(solver.pull, k), load(problem.outliers, k))
        trial = mcp_prox(point, load(problem.weights, k), solver.theta, step)
        store(solver.trial, k, trial)
        store(solver.trial_kept, k, load(problem.residual, k) - trial)
    combine(solver.trial_pull, solver.trial_kept, problem.precision, problem.size)
    objective = change = squares = bend = splat(0.0)
    for k in range(0, length, WIDTH):
        trial, pull = load(solver.trial, k), load(solver.trial_pull, k)
        move = trial - load(problem.outliers, k)
        penalty = mcp(trial, load(problem.weights, k), solver.theta)
        objective = objective + fma(0.5 * pull, load(solver.trial_kept, k), penalty)
        change = larger(change, magnitude(move))
        squares = fma(move, move, squares)
        bend = fma(move, load(solver.pull, k) - pull, bend)
    return total(objective), largest(change), total(squares), total(bend)


@implements(solve, Gist)
def _solve(solver: Gist, problem: Problem) -> None:
    length = len(problem.residual)
    for k in range(0, length, WIDTH):  # a unit step from here gives the thresholded residual
        store(solver.pull, k, load(problem.residual, k))
    curvature, ceiling, iteration = 1.0, np.inf, 0
    while iteration <= problem.max_iter:
        objective, change, squares, bend = _try_step(solver, problem, 1.0 / curvature)
        if objective > ceiling - 0.5 * _DECREASE * curvature * squares and curvature < solver.lipschitz:
            curvature *= _GROWTH
            continue
        for k in range(0, length, WIDTH):
            store(problem.outliers, k, load(solver.trial, k))
            store(solver.pull, k, load(solver.trial_pull, k))
        if iteration > 0:
            if change * max(curvature, 1.0) <= problem.tol:
                break
            curvature = max(bend / squares, 1e-12)
        solver.objectives[iteration % _MEMORY] = objective
        iteration += 1
        ceiling = objective
        for slot in range(min(iteration, _MEMORY)):
            ceiling = max(ceiling, solver.objectives[slot])
