"""This module finds a row's outliers under the l1 penalty by FMHSDM, Fejer-monotone hybrid steepest descent.

There are two copies u = (u1, u2) of the outliers o. The quadratic (e - u1)' W (e - u1) / 2 acts on the first, for the
residual e and the inverse noise covariance W, and the penalty sum(weights |u2|) acts on the second. The map T
replaces both copies by their mean, and T_alpha = alpha T + (1 - alpha) I. With the half step h = (h1, h2) and the step
size mu, an iteration is:

    new u1 = e + (I + mu W)^-1 (h1 - e)
    new u2 = soft_threshold(h2, mu weights)
    h = h - T_alpha (old u) + T (new u)

The answer is u2, whose zeros are exact. The code holds u and h as their offsets from e, and each pair as its mean and
half of its difference.
"""

from typing import NamedTuple

import numpy as np

from ....arrays import WIDTH, Array, padded, padded_zeros
from ....compiler.jit import implements
from ....compiler.simd import exceeds, fma, fms, larger, load, magnitude, splat, store
from ...dense import combine
from ...prox import clip
from ..penalised import OutlierProblem, eigenvalue_mean, solve

_ALPHA = 0.5
"""The weight of the averaging map T in FMHSDM's relaxed map, T_alpha = alpha T + (1 - alpha) I.

FMHSDM (Fejer-monotone hybrid steepest descent) keeps two copies of the outliers, and T replaces both by their mean.
"""
_RELATIVE_STEP = 0.55
"""The FMHSDM solver's step size is this / sqrt(a b).

a and b are the smallest and the largest eigenvalue of the inverse noise covariance.
"""


class Fmhsdm(NamedTuple):
    """The state of FMHSDM (Fejer-monotone hybrid steepest descent) for the L outliers of a residual e.

    The outliers have a smooth copy u1, for the quadratic term, and a sparse copy u2, for the l1 penalty. Each is the
    proximal map of its term at a point called its *half step*, h1 or h2.
    """

    resolvent: Array
    """(L, L): (I + mu W)^-1 for the inverse noise covariance W, which is the proximal map of the quadratic term."""
    half_step: Array
    """(L,): h1 - e."""
    smooth: Array
    """(L,): u1 - e."""
    mean: Array
    """(L,): (u1 + u2) / 2 - e after the previous iteration, which is also (h1 + h2) / 2 - e."""
    gap: Array
    """(L,): (u2 - u1) / 2 after the previous iteration."""
    dual: Array
    """(L,): (h2 - h1) / 2."""
    thresholds: Array
    """(L,): mu times the penalty's weights."""
    step: float
    """The step size mu."""


def prepare(precision: Array, theta: float) -> Fmhsdm:
    """Return FMHSDM's state for the inverse noise covariance `precision`. The l1 penalty has no use for `theta`."""
    size = len(precision)
    step = _RELATIVE_STEP / eigenvalue_mean(precision)
    resolvent = np.linalg.inv(step * precision + np.eye(size))
    return Fmhsdm(
        resolvent=padded(resolvent),
        half_step=padded_zeros(size),
        smooth=padded_zeros(size),
        mean=padded_zeros(size),
        gap=padded_zeros(size),
        dual=padded_zeros(size),
        thresholds=padded_zeros(size),
        step=step,
    )


@implements(solve, Fmhsdm)
def _solve(solver: Fmhsdm, problem: OutlierProblem) -> None:
    """Minimise (e - o)' W (e - o) / 2 + sum(weights |o|) by FMHSDM, and leave the answer in `problem.outliers`.

    FMHSDM is Fejer-monotone hybrid steepest descent. It keeps a smooth copy u1 of o, for the quadratic term, and a
    sparse copy u2, for the penalty. Each is the proximal map of its term at a point called its *half step*, h1 or h2.
    """
    length = len(problem.residual)

    # Start both copies from the soft-thresholded residual, with the half steps that it would have as the answer.
    for k in range(0, length, WIDTH):
        store(solver.mean, k, 0.0 - clip(load(problem.residual, k), load(problem.weights, k)))
    combine(solver.dual, solver.mean, problem.precision, problem.size)
    for k in range(0, length, WIDTH):
        threshold = solver.step * load(problem.weights, k)
        dual = clip(-solver.step * load(solver.dual, k), threshold)
        store(solver.half_step, k, load(solver.mean, k) - dual)
        store(solver.gap, k, splat(0.0))
        store(solver.dual, k, dual)
        store(solver.thresholds, k, threshold)

    for _ in range(problem.max_iter):
        # The smooth copy is u1 = e + (I + mu W)^-1 (h1 - e), for the step size mu.
        combine(solver.smooth, solver.half_step, solver.resolvent, problem.size)
        change = splat(0.0)
        for k in range(0, length, WIDTH):
            smooth = load(solver.smooth, k)
            old_mean = load(solver.mean, k)
            dual = load(solver.dual, k)

            # The sparse copy u2 is h2, soft-thresholded. `half_sparse` is (u2 - e) / 2.
            h2 = old_mean + (dual + load(problem.residual, k))
            shrinkage = clip(h2, load(solver.thresholds, k))
            half_sparse = 0.5 * (old_mean + dual - shrinkage)

            # The half steps take the copies' new mean, and their difference loses 1 - alpha of the copies' old one.
            dual = fms(1.0 - _ALPHA, load(solver.gap, k), dual)
            mean = fma(0.5, smooth, half_sparse)
            gap = fms(0.5, smooth, half_sparse)
            store(solver.half_step, k, fma(0.5, smooth, half_sparse - dual))
            store(solver.mean, k, mean)
            store(solver.gap, k, gap)
            store(solver.dual, k, dual)
            store(problem.outliers, k, h2 - shrinkage)
            change = larger(change, magnitude(mean - old_mean) + magnitude(gap))
        if not exceeds(change, problem.tol):
            break
