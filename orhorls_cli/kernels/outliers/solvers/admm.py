"""This module finds a row's outliers under the l1 penalty by ADMM, the alternating direction method of multipliers.

The problem is split as (e - o)' W (e - o) / 2 + sum(weights |z|), subject to o = z, for the residual e and the
inverse noise covariance W. With the penalty parameter rho and the scaled dual variable u, an iteration is:

    o = e + rho (W + rho I)^-1 (z - u - e)
    z = soft_threshold(o + u, weights / rho)
    u = u + o - z

The answer is z, whose zeros are exact.
"""

from typing import NamedTuple

import numpy as np

from ....arrays import WIDTH, Array, padded, padded_zeros
from ....compiler.jit import implements
from ....compiler.simd import exceeds, larger, load, magnitude, splat, store
from ...dense import combine
from ...prox import clip
from ..penalised import OutlierProblem, eigenvalue_mean, solve


class Admm(NamedTuple):
    """The state of ADMM for the L outliers of a residual e, which have a smooth copy o and a sparse copy z."""

    resolvent: Array
    """(L, L): rho (W + rho I)^-1, for the inverse noise covariance W and ADMM's penalty parameter rho."""
    dual: Array
    """(L,): the dual variable u of the constraint o = z, scaled by 1 / rho."""
    right_side: Array
    """(L,): z - u - e, which `resolvent` multiplies."""
    smooth_offset: Array
    """(L,): o - e, which is `resolvent` times `right_side`."""
    step: float
    """The inverse of the penalty parameter rho."""


def prepare(precision: Array, theta: float) -> Admm:
    """Return ADMM's state for the inverse noise covariance `precision`. The l1 penalty has no use for `theta`."""
    size = len(precision)
    step = 1.0 / eigenvalue_mean(precision)
    resolvent = np.linalg.inv(step * precision + np.eye(size))
    return Admm(
        resolvent=padded(resolvent),
        dual=padded_zeros(size),
        right_side=padded_zeros(size),
        smooth_offset=padded_zeros(size),
        step=step,
    )


@implements(solve, Admm)
def _solve(solver: Admm, problem: OutlierProblem) -> None:
    """Minimise (e - o)' W (e - o) / 2 + sum(weights |o|) by ADMM, and leave the answer in `problem.outliers`.

    The answer is z, a sparse copy of o that ADMM drives towards o.
    """
    length = len(problem.residual)

    # Start from the solution for W = I, in which z is the soft-thresholded residual.
    for k in range(0, length, WIDTH):
        residual = load(problem.residual, k)
        clipped = clip(residual, load(problem.weights, k))
        store(problem.outliers, k, residual - clipped)
        store(solver.dual, k, solver.step * clipped)
        store(solver.right_side, k, (-1.0 - solver.step) * clipped)

    for _ in range(problem.max_iter):
        # The smooth copy is o = e + rho (W + rho I)^-1 (z - u - e), for the scaled dual variable u.
        combine(solver.smooth_offset, solver.right_side, solver.resolvent, problem.size)
        change = splat(0.0)
        for k in range(0, length, WIDTH):
            residual = load(problem.residual, k)
            previous_dual = load(solver.dual, k)
            # Soft thresholding splits o + u in two: the clipped part is the new u, and the rest is the new z.
            point = load(solver.smooth_offset, k) + (residual + previous_dual)
            dual = clip(point, solver.step * load(problem.weights, k))
            sparse = point - dual
            dual_change = magnitude(dual - previous_dual)
            sparse_change = magnitude(sparse - load(problem.outliers, k))
            change = larger(change, dual_change + sparse_change)
            store(problem.outliers, k, sparse)
            store(solver.dual, k, dual)
            store(solver.right_side, k, sparse - (dual + residual))
        if not exceeds(change, problem.tol):
            break
