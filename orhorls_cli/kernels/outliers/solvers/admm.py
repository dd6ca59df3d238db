"""ADMM for the l1 penalty, on the split o = z."""

from typing import NamedTuple

import numpy as np

from ....arrays import WIDTH, Array, padded, padded_zeros
from ....compiler.jit import implements
from ....compiler.simd import exceeds, larger, load, magnitude, splat, store
from ...dense import combine
from ...prox import clip
from ..penalised import Problem, eigenvalue_mean, solve


class Admm(NamedTuple):
    resolvent: Array  # rho (W + rho I)^-1
    dual: Array  # scaled by 1 / rho
    offset: Array  # z - dual - e
    moved: Array  # o - e
    step: float  # 1 / rho


def prepare(precision: Array, theta: float) -> Admm:
    size, step = len(precision), 1.0 / eigenvalue_mean(precision)
    resolvent = np.linalg.inv(step * precision + np.eye(size))
    return Admm(padded(resolvent), padded_zeros(size), padded_zeros(size), padded_zeros(size), step)


@implements(solve, Admm)
def _solve(solver: Admm, problem: Problem) -> None:
    length = len(problem.residual)
    for k in range(0, length, WIDTH):
        residual = load(problem.residual, k)
        kept = clip(residual, load(problem.weights, k))
        store(problem.outliers, k, residual - kept)
        store(solver.dual, k, solver.step * kept)
        store(solver.offset, k, (-1.0 - solver.step) * kept)
    for _ in range(problem.max_iter):
        combine(solver.moved, solver.offset, solver.resolvent, problem.size)
        change = splat(0.0)
        for k in range(0, length, WIDTH):
            residual, previous = load(problem.residual, k), load(solver.dual, k)
            point = load(solver.moved, k) + (residual + previous)
            dual = clip(point, solver.step * load(problem.weights, k))
            sparse = point - dual
            change = larger(change, magnitude(dual - previous) + magnitude(sparse - load(problem.outliers, k)))
            store(problem.outliers, k, sparse)
            store(solver.dual, k, dual)
            store(solver.offset, k, sparse - (dual + residual))
        if not exceeds(change, problem.tol):
            break
