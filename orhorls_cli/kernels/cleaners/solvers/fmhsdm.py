"""The Fejer-monotone hybrid steepest descent method for the l1 penalty.

There are two copies u = (u1, u2) of o: the quadratic acts on the first and the penalty on the second.
T replaces both by their mean, and T_a = a T + (1 - a) I. From h = T_a u^0, each iteration is
u^(k+1) = prox(h) and h <- h - T_a u^k + T u^(k+1). Everything is held as its distance from e.
"""

from typing import NamedTuple

import numpy as np

from ....arrays import WIDTH, Array, padded, padded_zeros
from ...dense import combine
from ...jit import implements
from ...prox import clip
from ...simd import fma, fms, larger, largest, load, magnitude, splat, store
from ..penalised import Problem, eigenvalue_mean, solve

_ALPHA = 0.5


class Fmhsdm(NamedTuple):
    resolvent: Array  # (I + mu W)^-1, the quadratic's prox
    smooth_half: Array  # h1
    sparse_half: Array  # h2
    smooth: Array  # u1
    mean: Array  # (u1 + u2) / 2 of the iteration before
    gap: Array  # (u1 - u2) / 2 of the iteration before
    step: float  # mu


def prepare(precision: Array, theta: float) -> Fmhsdm:
    size, step = len(precision), 0.5 / eigenvalue_mean(precision)
    resolvent = np.linalg.inv(step * precision + np.eye(size))
    return Fmhsdm._make([padded(resolvent), *(padded_zeros(size) for _ in range(5)), step])


@implements(solve, Fmhsdm)
def _solve(solver: Fmhsdm, problem: Problem) -> None:
    length = len(problem.residual)
    for k in range(0, length, WIDTH):
        start = 0.0 - clip(load(problem.residual, k), load(problem.weights, k))
        store(solver.smooth_half, k, start)
        store(solver.sparse_half, k, start)
        store(solver.mean, k, start)
        store(solver.gap, k, splat(0.0))
    for _ in range(problem.max_iter):
        combine(solver.smooth, solver.smooth_half, solver.resolvent, problem.size)
        change = splat(0.0)
        for k in range(0, length, WIDTH):
            half, smooth, old_gap = load(solver.sparse_half, k), load(solver.smooth, k), load(solver.gap, k)
            point = half + load(problem.residual, k)
            shrinkage = clip(point, solver.step * load(problem.weights, k))
            sparse = half - shrinkage
            mean, gap = 0.5 * (smooth + sparse), 0.5 * (smooth - sparse)
            drift = mean - load(solver.mean, k)
            store(solver.smooth_half, k, fms(1.0 - _ALPHA, old_gap, load(solver.smooth_half, k)) + drift)
            store(solver.sparse_half, k, fma(1.0 - _ALPHA, old_gap, half) + drift)
            store(solver.mean, k, mean)
            store(solver.gap, k, gap)
            store(problem.outliers, k, point - shrinkage)
            change = larger(change, magnitude(drift) + magnitude(gap))
        if largest(change) <= problem.tol:
            break
