"""RLS that learns how much to forget: a filter that forgets nothing, four that do, and a blend for each output.

The four sit in the lanes of one vector, and share their information between outputs, so together they cost as much
as four more outputs. The screener judges the blend's residual, and its weights go to all five.
"""

import math
from typing import NamedTuple

from ...arrays import WIDTH, Array
from ...compiler.jit import implements, inline
from ...compiler.simd import fma, larger, largest, load, smaller, splat, store
from ..dense import combine, dot
from ..row import Row, learn, measure_leverage
from .separate_rls import SeparateRls, add_row, direction, learn_residual, solve_row

_RECENT = 1 / 50
"""The share of the mean squared errors that each row renews."""
_SLOW, _MOST_GAIN = 1 - 1 / 500, 6.0
"""The evidence for forgetting is discounted by the first. One row adds at most the second, in noise variances."""
_DOUBT, _CONVINCED, _LEAST_EVIDENCE = 15.0, 30.0, -10.0
"""Up to the first, the longest memory has all the weight. From the second on, it has no privilege."""


class Memories(NamedTuple):
    blend: Array  # (P, L)
    systems: Array  # (4, P, L): of the filters that forget
    short: SeparateRls  # their information, as one group
    factors: Array  # (4,)
    errors: Array  # (5, L): recent mean squares, the longest memory's first
    shares: Array  # (5, L): by those alone
    evidence: Array  # (L,): how much better the shares have done than the longest memory
    weights: Array  # (5, L): of the blend
    residuals: Array  # (5, L): scratch
    gains: Array  # (4 P,): scratch
    whitener: Array  # (P, P): the inverse of the floor's root, with zeros for the last regressor
    whitened: Array  # (P,): scratch


class Adaptive(NamedTuple):
    """The update that the loop sees."""

    system: Array  # the blend
    longest: SeparateRls
    memories: Memories
    intercept: bool


@inline
def _weigh(memories: Memories, row: Row, k: int) -> None:
    """Shares go with the inverse fourth power of the errors."""
    weight, mixed, usual, least = load(row.weight, k), splat(0.0), splat(1e-300), splat(1e300)
    for m in range(WIDTH + 1):
        residual, share, error = (
            load(memories.residuals, (m, k)),
            load(memories.shares, (m, k)),
            load(memories.errors, (m, k)),
        )
        mixed, usual = fma(share, residual, mixed), fma(share, error, usual)
        error = fma(_RECENT * weight, residual * residual - error, error)
        store(memories.errors, (m, k), error)
        least = smaller(least, error)
    own, total = load(memories.residuals, (0, k)), splat(0.0)
    gain = larger(smaller((own * own - mixed * mixed) / usual, _MOST_GAIN), -_MOST_GAIN)
    evidence = larger(fma(weight, gain, _SLOW * load(memories.evidence, k)), _LEAST_EVIDENCE)
    store(memories.evidence, k, evidence)
    for m in range(WIDTH + 1):
        ratio = (least + 1e-300) / (load(memories.errors, (m, k)) + 1e-300)
        store(memories.shares, (m, k), ratio * ratio * ratio * ratio)
        total = total + load(memories.shares, (m, k))
    opened = smaller(larger((evidence - _DOUBT) * (1.0 / (_CONVINCED - _DOUBT)), 0.0), 1.0)
    for m in range(WIDTH + 1):
        store(memories.shares, (m, k), load(memories.shares, (m, k)) / total)
        store(
            memories.weights, (m, k), fma(opened, load(memories.shares, (m, k)), (1.0 - opened) * (0.0 if m else 1.0))
        )


@inline
def _set_intercept_floor(memories: Memories, row: Row) -> None:
    """Set the least information that is kept about the intercept, which is the last regressor.

    The intercept is the output at the regressors' centre. A memory that knows the output at this row and the slopes,
    each to one sample, knows it to 1 / (1 + d^2) samples, where d is the row's Mahalanobis distance from the centre.
    A higher floor would pin the fit at the centre after the inputs have left it, and so hold the slopes still.
    """
    last = row.n_regressors - 1
    combine(memories.whitened, row.regressors, memories.whitener, row.n_regressors)
    information = 1.0 / (1.0 + dot(memories.whitened, memories.whitened))
    memories.short.floor_pivots[last] = information
    memories.short.floor[last, last] = math.sqrt(information)


@implements(measure_leverage, Adaptive)
def _measure(update: Adaptive, row: Row, learning: bool) -> None:
    memories = update.memories
    measure_leverage(update.longest, row, learning)
    if update.intercept:
        _set_intercept_floor(memories, row)
    store(memories.gains, 0, solve_row(memories.short, 0, row.regressors, row.n_regressors) / load(memories.factors, 0))
    for k in range(0, len(row.weight), WIDTH):
        drift = splat(0.0)
        for m in range(WIDTH):
            drift = fma(memories.gains[m], load(memories.weights, (m + 1, k)), drift)
        store(row.drift, k, drift)


@inline
def _step_and_blend(update: Adaptive, row: Row, k: int) -> None:
    """Take the RLS step of the four filters that forget, and blend all five, for the outputs from k.

    The rows of a short memory may not determine every coefficient, and its floor then holds the old value. So the
    three shortest also relax towards the blend, as fast as the first of the four forgets.
    """
    memories = update.memories
    relaxation = 1.0 - memories.factors[0]
    for m in range(1, WIDTH + 1):
        store(memories.residuals, (m, k), load(row.weight, k) * load(memories.residuals, (m, k)))
    for j in range(row.n_regressors):
        last_blend = load(update.system, (j, k))
        blend = load(memories.weights, (0, k)) * load(update.longest.system, (j, k))
        for m in range(WIDTH):
            value = load(memories.systems, (m, j, k))
            if m > 0:
                value = fma(relaxation, last_blend - value, value)
            value = fma(memories.gains[WIDTH * j + m], load(memories.residuals, (m + 1, k)), value)
            store(memories.systems, (m, j, k), value)
            blend = fma(load(memories.weights, (m + 1, k)), value, blend)
        store(update.system, (j, k), blend)


@implements(learn, Adaptive)
def _learn(update: Adaptive, row: Row, screening: bool) -> bool:
    memories = update.memories
    longest = update.longest
    length = len(row.weight)
    for m in range(WIDTH + 1):
        residual = memories.residuals[m]
        combine(residual, row.regressors, memories.systems[m - 1] if m else longest.system, row.n_regressors)
        for k in range(0, length, WIDTH):
            store(residual, k, load(row.screened, k) + (load(row.prediction, k) - load(residual, k)))
    learn_residual(longest, row, memories.residuals[0])
    heaviest = splat(1e-100)
    for k in range(0, length, WIDTH):
        heaviest = larger(heaviest, load(row.weight, k))
    heaviest = splat(largest(heaviest))
    scale = add_row(memories.short, 0, row, heaviest, load(memories.factors, 0))[1] / heaviest
    for j in range(row.n_regressors):
        store(memories.gains, WIDTH * j, scale * direction(memories.short, 0, j))
    for k in range(0, length, WIDTH):
        _weigh(memories, row, k)
        _step_and_blend(update, row, k)
    return False
