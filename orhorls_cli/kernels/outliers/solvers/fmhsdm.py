"""The Fejer-monotone hybrid steepest descent method for the l1 penalty.

There are two copies u = (u1, u2) of o: the quadratic acts on the first and the penalty on the second.
T replaces both by their mean, and T_a = a T + (1 - a) I. Each iteration is u^(k+1) = prox(h) and
h <- h - T_a u^k + T u^(k+1). It starts from the thresholded residual, with h as it would be if that were the answer.
Everything is held as its distance from e.
"""

from typing import NamedTuple

import numpy as np

from ....arrays import WIDTH, Array, padded, padded_zeros
from ....compiler.jit import implements
from ....compiler.simd import exceeds, fma, fms, larger, load, magnitude, splat, store
from ...dense import combine
from ...prox import clip
from ..penalised import Problem, eigenvalue_mean, solve

_ALPHA = 0.5


class Fmhsdm(NamedTuple):
    resolvent: Array  # (I + mu W)^-1, the quadratic's prox
    half: Array  # h1
    smooth: Array  # u1
    mean: Array  # (u1 + u2) / 2 of the iteration before, which is also (h1 + h2) / 2
    gap: Array  # (u2 - u1) / 2 of the iteration before
    dual: Array  # (h2 - h1) / 2
    bound: Array  # mu times the penalty's weights
    step: float  # mu


def prepare(precision: Array, theta: float) -> Fmhsdm:
    size, step = len(precision), 0.55 / eigenvalue_mean(precision)
    resolvent = np.linalg.inv(step * precision + np.eye(size))
    return Fmhsdm._make([padded(resolvent), *(padded_zeros(size) for _ in range(6)), step])


@implements(solve, Fmhsdm)
def _solve(solver: Fmhsdm, problem: Problem) -> None:
    length = len(problem.residual)
    for k in range(0, length, WIDTH):
        store(solver.mean, k, 0.0 - clip(load(problem.residual, k), load(problem.weights, k)))
    combine(solver.dual, solver.mean, problem.precision, problem.size)
    for k in range(0, length, WIDTH):
        bound = solver.step * load(problem.weights, k)
        dual = clip(-solver.step * load(solver.dual, k), bound)
        store(solver.half, k, load(solver.mean, k) - dual)
        store(solver.gap, k, splat(0.0))
        store(solver.dual, k, dual)
        store(solver.bound, k, bound)
    for _ in range(problem.max_iter):
        combine(solver.smooth, solver.half, solver.resolvent, problem.size)
        change = splat(0.0)
        for k in range(0, length, WIDTH):
            smooth, old_mean, dual = load(solver.smooth, k), load(solver.mean, k), load(solver.dual, k)
            point = old_mean + (dual + load(problem.residual, k))
            shrinkage = clip(point, load(solver.bound, k))
            part = 0.5 * (old_mean + dual - shrinkage)  # u2 / 2
            dual = fms(1.0 - _ALPHA, load(solver.gap, k), dual)
            mean, gap = fma(0.5, smooth, part), fms(0.5, smooth, part)
            store(solver.half, k, fma(0.5, smooth, part - dual))
            store(solver.mean, k, mean)
            store(solver.gap, k, gap)
            store(solver.dual, k, dual)
            store(problem.outliers, k, point - shrinkage)
            change = larger(change, magnitude(mean - old_mean) + magnitude(gap))
        if not exceeds(change, problem.tol):
            break
