"""This module finds a row's outliers under the minimax concave penalty (MCP) by GIST.

GIST (Gong, Zhang, Lu, Huang and Ye, 2013) is a proximal gradient method. For the residual e, the inverse noise
covariance W and a curvature t, an iteration moves the outliers o to

    prox(o + W (e - o) / t)

where the proximal map has the step 1 / t. The first t to be tried is Barzilai and Borwein's, d' W d / d' d for the
previous move d. A non-monotone line search doubles t until the objective falls below the largest of its latest values.
"""

from typing import NamedTuple

import numpy as np

from ....arrays import WIDTH, Array, padded_zeros
from ....compiler.jit import implements, inline
from ....compiler.simd import fma, larger, largest, load, magnitude, splat, store, total
from ...dense import combine
from ...prox import mcp, mcp_prox
from ..penalised import OutlierProblem, solve

_SEARCH_MEMORY = 5
"""The non-monotone line search compares a trial step with the largest objective of this many latest iterations."""
_CURVATURE_GROWTH = 2.0
"""The line search multiplies the curvature, which is the inverse step size, by this after each step that it rejects."""
_SUFFICIENT_DECREASE = 1e-5
"""The line search accepts a move d if the objective is this * t |d|^2 / 2 below the largest of its latest values.

t is the inverse of the step size.
"""
_MIN_CURVATURE = 1e-12
"""The least Barzilai-Borwein curvature, which keeps its inverse, the step size, positive and finite."""


class Gist(NamedTuple):
    """The state of GIST, a proximal gradient method, for the L outliers o of a residual e.

    W is the inverse noise covariance, and MCP the minimax concave penalty.
    """

    trial: Array
    """(L,): the o that the line search is trying."""
    trial_remainder: Array
    """(L,): e - o at the trial point."""
    trial_downhill: Array
    """(L,): W (e - o) at the trial point."""
    downhill: Array
    """(L,): W (e - o) at the current point, which is minus the gradient of the quadratic term."""
    objectives: Array
    """(_SEARCH_MEMORY,): a ring buffer of the objective's latest values."""
    theta: float
    """The concavity parameter of MCP: the penalty is constant beyond theta times its weight."""
    lipschitz: float
    """The norm of W. A step size of at most 1 / this always descends, and is accepted even if rounding hides it."""


def prepare(precision: Array, theta: float) -> Gist:
    """Return GIST's state for the inverse noise covariance `precision` and MCP's concavity parameter `theta`."""
    size = len(precision)
    return Gist(
        trial=padded_zeros(size),
        trial_remainder=padded_zeros(size),
        trial_downhill=padded_zeros(size),
        downhill=padded_zeros(size),
        objectives=np.zeros(_SEARCH_MEMORY),
        theta=theta,
        lipschitz=float(np.linalg.norm(precision, 2)),
    )


@inline
def _try_step(solver: Gist, problem: OutlierProblem, step: float) -> tuple[float, float, float, float]:
    """Take a proximal gradient step of the size `step` from `problem.outliers`, into the solver's three trial arrays.

    Return the objective at the trial point and, for the move d and W = `problem.precision`, max |d|, d' d and d' W d.
    """
    length = len(problem.residual)
    for k in range(0, length, WIDTH):
        point = fma(step, load(solver.downhill, k), load(problem.outliers, k))
        trial = mcp_prox(point, load(problem.weights, k), solver.theta, step)
        store(solver.trial, k, trial)
        store(solver.trial_remainder, k, load(problem.residual, k) - trial)
    combine(solver.trial_downhill, solver.trial_remainder, problem.precision, problem.size)

    objective = largest_move = squared_move = quadratic_form = splat(0.0)
    for k in range(0, length, WIDTH):
        trial = load(solver.trial, k)
        trial_downhill = load(solver.trial_downhill, k)
        move = trial - load(problem.outliers, k)
        penalty = mcp(trial, load(problem.weights, k), solver.theta)
        objective = objective + fma(0.5 * trial_downhill, load(solver.trial_remainder, k), penalty)
        largest_move = larger(largest_move, magnitude(move))
        squared_move = fma(move, move, squared_move)
        gradient_change = load(solver.downhill, k) - trial_downhill
        quadratic_form = fma(move, gradient_change, quadratic_form)
    return total(objective), largest(largest_move), total(squared_move), total(quadratic_form)


@implements(solve, Gist)
def _solve(solver: Gist, problem: OutlierProblem) -> None:
    """Find a stationary point o of (e - o)' W (e - o) / 2 + mcp(o) by GIST, and leave it in `problem.outliers`."""
    length = len(problem.residual)

    # Iteration 0 takes a unit step along e from o = 0, which makes the thresholded residual the starting point.
    for k in range(0, length, WIDTH):
        store(solver.downhill, k, load(problem.residual, k))
    curvature = 1.0
    worst_recent_objective = np.inf
    iteration = 0
    while iteration <= problem.max_iter:
        objective, largest_move, squared_move, quadratic_form = _try_step(solver, problem, 1.0 / curvature)
        required_decrease = 0.5 * _SUFFICIENT_DECREASE * curvature * squared_move
        if objective > worst_recent_objective - required_decrease and curvature < solver.lipschitz:
            curvature *= _CURVATURE_GROWTH
            continue

        # Accept the trial point, and take the next curvature from its move, as Barzilai and Borwein do.
        for k in range(0, length, WIDTH):
            store(problem.outliers, k, load(solver.trial, k))
            store(solver.downhill, k, load(solver.trial_downhill, k))
        if iteration > 0:
            if largest_move * max(curvature, 1.0) <= problem.tol:
                break
            curvature = max(quadratic_form / squared_move, _MIN_CURVATURE)

        solver.objectives[iteration % _SEARCH_MEMORY] = objective
        iteration += 1
        worst_recent_objective = objective
        for slot in range(min(iteration, _SEARCH_MEMORY)):
            worst_recent_objective = max(worst_recent_objective, solver.objectives[slot])
