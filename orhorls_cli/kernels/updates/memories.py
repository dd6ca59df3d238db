"""This module holds the learning algorithm of `--forgetting auto`, an RLS that learns how much to forget.

It runs five RLS filters, or *memories*: the longest forgets nothing, and four short ones forget at different rates.
Each output's estimate is a *blend*, a weighted mean of the five. The outlier test judges the blend's residual, and the
weights that it gives the readings apply to all five filters.

The four short memories sit in the four lanes of one SIMD vector, and each has one information matrix for all outputs.
Together they therefore cost about as much as four more outputs. Each keeps a lower bound on its information, since a
few rows may not determine every coefficient.
"""

import math
from typing import NamedTuple

from ...arrays import WIDTH, Array
from ...compiler.jit import implements, inline
from ...compiler.simd import fma, larger, largest, load, smaller, splat, store
from ..dense import combine, dot
from ..row import Row, learn, measure_leverage
from .separate_rls import SeparateRls, add_row, gain_direction, learn_residual, solve_row

_SHORT_MEMORIES = WIDTH
"""The number of RLS filters that forget, under `--forgetting auto`. They run side by side in one SIMD vector."""
_ALL_MEMORIES = _SHORT_MEMORIES + 1
"""The number of RLS filters that `--forgetting auto` averages: one that forgets nothing, and then those that do."""

_ERROR_RATE = 1 / 50
"""The rate r in m += r w (e^2 - m), an RLS filter's running mean m of its squared residuals e^2.

w is the reading's weight, from 0 for an outlier to 1.
"""
_EVIDENCE_DISCOUNT = 1 - 1 / 500
"""The factor by which `Memories.evidence` is multiplied at each row, so that it remembers about 500 rows.

That evidence is a running sum of how much forgetting lowers the squared residual, over the mean squared error.
"""
_MAX_EVIDENCE_STEP = 6.0
"""One row's term in `Memories.evidence`, the running sum that says whether forgetting helps, is clipped to +-this.

The term is (e0^2 - e^2) / (the mean squared error), for the residuals e0 without forgetting and e with it.
"""
_MIN_EVIDENCE = -10.0
"""The lower limit of `Memories.evidence`, so that a long time without drift does not delay the response to one.

That evidence is a running sum of how much forgetting lowers the squared residual, over the mean squared error.
"""
_EVIDENCE_TO_START = 15.0
"""While `Memories.evidence` is at most this, `--forgetting auto` uses only its RLS filter that forgets nothing.

That evidence is a running sum of how much forgetting lowers the squared residual, over the mean squared error.
"""
_EVIDENCE_TO_FINISH = 30.0
"""From this `Memories.evidence` on, `--forgetting auto` weights its five RLS filters by their recent errors alone.

That evidence is a running sum of how much forgetting lowers the squared residual, over the mean squared error.
"""

_TINY_ERROR = 1e-300
"""This is added to mean squared errors before they are divided, so that a perfect fit does not give 0 / 0."""
_HUGE_ERROR = 1e300
"""The search for the smallest mean squared error starts from this value."""
_TINY_WEIGHT = 1e-100
"""The least weight with which a row enters the RLS filters that forget, whose gains are divided by that weight."""


class Memories(NamedTuple):
    """The four RLS filters that forget, and their blend with one that does not, for P regressors and L outputs.

    Each filter is a *memory*, the four that forget are the *short* ones, and the *blend* is a weighted mean of all five
    filters' coefficients. An axis of length 4 runs over the short memories, from the slowest to forget to the fastest.
    An axis of length 5 has the memory that forgets nothing first, and then those four.
    """

    blend: Array
    """(P, L): the blended coefficients, from which predictions are made."""
    systems: Array
    """(4, P, L): the coefficients of the short memories."""
    short: SeparateRls
    """The short memories' information matrices, held as if they belonged to four outputs."""
    factors: Array
    """(4,): the forgetting factors of the short memories."""
    errors: Array
    """(5, L): each memory's recent mean squared prediction error."""
    shares: Array
    """(5, L): the weights that the recent errors alone would give the memories. Each output's add up to 1."""
    evidence: Array
    """(L,): a discounted sum of how much better a blend by `shares` predicts than the memory that never forgets."""
    weights: Array
    """(5, L): the memories' weights in `blend`. Each output's add up to 1."""
    residuals: Array
    """(5, L): scratch space for each memory's own residual."""
    gains: Array
    """(4 P,): scratch space for the short memories' RLS gains. Memory m has regressor j's at the index 4 j + m."""
    whitener: Array
    """(P, P): the inverse of `short.floor` without its last row and column, which are zeros here.

    `short.floor` is the Cholesky factor of the least information that the short memories keep.
    """
    whitened: Array
    """(P,): scratch space for the regressors times `whitener`."""


class AdaptiveForgetting(NamedTuple):
    """The state of `--forgetting auto`: a weighted mean, or *blend*, of five RLS filters, of which four forget."""

    system: Array
    """(regressors, outputs): the blended coefficients. This is the very array `memories.blend`."""
    longest: SeparateRls
    """The filter that forgets nothing."""
    memories: Memories
    """The four filters that forget, and the weights of the blend."""
    intercept: bool
    """True if the last regressor is the constant 1."""


@inline
def _update_blend_weights(memories: Memories, row: Row, k: int) -> None:
    """Update the weights with which five RLS filters are averaged, from their residuals, for the outputs k to k + 3.

    Each filter is a *memory*, and the longest forgets nothing. Their *shares* are proportional to the inverse fourth
    power of their recent mean squared errors. The weights of the average, or *blend*, move from the longest memory
    alone to those shares, as the evidence grows that the shares predict better.
    """
    weight = load(row.weight, k)

    # Update each memory's mean squared error. Also find the residual and the error of a blend by the old shares.
    blended_residual = splat(0.0)
    blended_error = splat(_TINY_ERROR)
    least_error = splat(_HUGE_ERROR)
    for m in range(_ALL_MEMORIES):
        residual = load(memories.residuals, (m, k))
        share = load(memories.shares, (m, k))
        error = load(memories.errors, (m, k))
        blended_residual = fma(share, residual, blended_residual)
        blended_error = fma(share, error, blended_error)
        error = fma(_ERROR_RATE * weight, residual * residual - error, error)
        store(memories.errors, (m, k), error)
        least_error = smaller(least_error, error)

    # The evidence for forgetting grows when the blend by shares has a smaller residual than the longest memory.
    longest_residual = load(memories.residuals, (0, k))
    improvement = (longest_residual * longest_residual - blended_residual * blended_residual) / blended_error
    improvement = larger(smaller(improvement, _MAX_EVIDENCE_STEP), -_MAX_EVIDENCE_STEP)
    evidence = fma(weight, improvement, _EVIDENCE_DISCOUNT * load(memories.evidence, k))
    evidence = larger(evidence, _MIN_EVIDENCE)
    store(memories.evidence, k, evidence)

    sum_of_shares = splat(0.0)
    for m in range(_ALL_MEMORIES):
        ratio = (least_error + _TINY_ERROR) / (load(memories.errors, (m, k)) + _TINY_ERROR)
        share = ratio * ratio * ratio * ratio
        store(memories.shares, (m, k), share)
        sum_of_shares = sum_of_shares + share

    # `mix` is 0 while the longest memory has all the weight, and 1 once the shares alone decide.
    mix = (evidence - _EVIDENCE_TO_START) * (1.0 / (_EVIDENCE_TO_FINISH - _EVIDENCE_TO_START))
    mix = smaller(larger(mix, 0.0), 1.0)
    for m in range(_ALL_MEMORIES):
        share = load(memories.shares, (m, k)) / sum_of_shares
        store(memories.shares, (m, k), share)
        is_longest = 1.0 if m == 0 else 0.0
        store(memories.weights, (m, k), fma(mix, share, (1.0 - mix) * is_longest))


@inline
def _set_intercept_floor(memories: Memories, row: Row) -> None:
    """Set the least information that the four RLS filters that forget keep about the intercept, the last regressor.

    That least information is their *floor*. The intercept is the output at the centre, the point that is subtracted
    from the regressors. One sample of the output at this row, together with the floor's information about the other
    coefficients, is worth 1 / (1 + d^2) samples of the intercept. d is the row's distance from the centre, measured by
    `memories.whitener`. A higher floor would pin the fit at the centre after the inputs have left it, and so hold the
    other coefficients still.
    """
    last = row.n_regressors - 1
    combine(memories.whitened, row.regressors, memories.whitener, row.n_regressors)
    squared_distance = dot(memories.whitened, memories.whitened)
    information = 1.0 / (1.0 + squared_distance)
    memories.short.floor_pivots[last] = information
    memories.short.floor[last, last] = math.sqrt(information)


@implements(measure_leverage, AdaptiveForgetting)
def _measure_leverage(update: AdaptiveForgetting, row: Row, learning: bool) -> None:
    """Fill `row.leverage` from the RLS filter that forgets nothing, and `row.short_memory_leverage` from the others.

    The second is the sum of the leverages of the four filters that forget, each times its weight in the output's
    average of all five.
    """
    memories = update.memories
    measure_leverage(update.longest, row, learning)
    if update.intercept:
        _set_intercept_floor(memories, row)

    leverages = memories.gains  # The gains are not computed until `learn`, so their array is free here.
    undiscounted = solve_row(memories.short, 0, row.regressors, row.n_regressors)
    store(leverages, 0, undiscounted / load(memories.factors, 0))
    for k in range(0, len(row.weight), WIDTH):
        blended = splat(0.0)
        for m in range(_SHORT_MEMORIES):
            blended = fma(leverages[m], load(memories.weights, (m + 1, k)), blended)
        store(row.short_memory_leverage, k, blended)


@inline
def _step_and_blend(update: AdaptiveForgetting, row: Row, k: int) -> None:
    """Take the RLS step of the four filters that forget, and average all five, for the outputs k to k + 3.

    The few rows that a filter remembers may not determine every coefficient, and such a coefficient then keeps its old
    value. So the three filters that forget fastest also move towards the weighted average, `update.system`, by the
    share 1 - (the forgetting factor of the slowest of the four) at each row.
    """
    memories = update.memories
    relaxation = 1.0 - memories.factors[0]
    for m in range(1, _ALL_MEMORIES):
        store(memories.residuals, (m, k), load(row.weight, k) * load(memories.residuals, (m, k)))
    for j in range(row.n_regressors):
        previous_blend = load(update.system, (j, k))
        blend = load(memories.weights, (0, k)) * load(update.longest.system, (j, k))
        for m in range(_SHORT_MEMORIES):
            coefficients = load(memories.systems, (m, j, k))
            if m > 0:
                coefficients = fma(relaxation, previous_blend - coefficients, coefficients)
            gain = memories.gains[WIDTH * j + m]
            coefficients = fma(gain, load(memories.residuals, (m + 1, k)), coefficients)
            store(memories.systems, (m, j, k), coefficients)
            blend = fma(load(memories.weights, (m + 1, k)), coefficients, blend)
        store(update.system, (j, k), blend)


@implements(learn, AdaptiveForgetting)
def _learn(update: AdaptiveForgetting, row: Row, screening: bool) -> bool:
    """Let all five RLS filters learn from the row, and set `update.system` to their new weighted mean, the *blend*.

    Return False, because RLS never needs its regressors to be whitened.
    """
    memories = update.memories
    longest = update.longest
    length = len(row.weight)

    # A filter's residual is the blend's, after the outlier test, plus the blend's prediction less the filter's own.
    for m in range(_ALL_MEMORIES):
        system = longest.system if m == 0 else memories.systems[m - 1]
        residual = memories.residuals[m]
        combine(residual, row.regressors, system, row.n_regressors)
        for k in range(0, length, WIDTH):
            own_prediction = load(residual, k)
            store(residual, k, load(row.screened, k) + (load(row.prediction, k) - own_prediction))

    learn_residual(longest, row, memories.residuals[0])

    # Each filter that forgets has one information matrix for all outputs, so the row enters it with their largest
    # weight. That weight is divided out of the gains, because each output's residual is multiplied by its own weight
    # later.
    max_weight = splat(_TINY_WEIGHT)
    for k in range(0, length, WIDTH):
        max_weight = larger(max_weight, load(row.weight, k))
    max_weight = splat(largest(max_weight))
    _, gain_factor = add_row(memories.short, 0, row, max_weight, load(memories.factors, 0))
    gain_factor = gain_factor / max_weight
    for j in range(row.n_regressors):
        store(memories.gains, WIDTH * j, gain_factor * gain_direction(memories.short, 0, j))

    for k in range(0, length, WIDTH):
        _update_blend_weights(memories, row, k)
        _step_and_blend(update, row, k)
    return False
