"""This module holds the update of `--forgetting auto`, an RLS that learns how much to forget.

It runs five RLS filters, or *memories*: the longest forgets nothing, and four short ones forget at different rates.
Each output's estimate is a *blend*, a weighted mean of the five. The screener judges the blend's residual, and its
weights apply to all five filters.

The four short memories sit in the lanes of one vector, and each has one information matrix for all outputs. Together
they therefore cost about as much as four more outputs. Each keeps a floor on its information, since a few rows may not
determine every coefficient.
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
"""The number of RLS filters that forget, which is one for each lane of a vector."""
_ALL_MEMORIES = _SHORT_MEMORIES + 1
"""The number of RLS filters in the blend: one that forgets nothing, and then those that do."""

_ERROR_RATE = 1 / 50
"""The share of each memory's mean squared error that a row of full weight renews."""
_EVIDENCE_DISCOUNT = 1 - 1 / 500
"""The factor by which the evidence that forgetting helps is discounted at each row, so that it lasts for 500 rows."""
_MAX_EVIDENCE_STEP = 6.0
"""One row changes the evidence that forgetting helps by at most this much, in units of the mean squared error."""
_MIN_EVIDENCE = -10.0
"""The evidence that forgetting helps is kept above this, so that a long calm does not delay the response to a drift."""
_EVIDENCE_TO_START = 15.0
"""Up to this much evidence that forgetting helps, the memory that forgets nothing has all the weight in the blend."""
_EVIDENCE_TO_FINISH = 30.0
"""From this much evidence that forgetting helps, the five memories are weighted by their recent errors alone."""

_TINY_ERROR = 1e-300
"""This is added to mean squared errors before they are divided, so that a perfect fit does not give 0 / 0."""
_HUGE_ERROR = 1e300
"""The search for the smallest mean squared error starts from this value."""
_TINY_WEIGHT = 1e-100
"""The least weight of a row in the short memories' information, which keeps the division by that weight finite."""


class Memories(NamedTuple):
    """The four RLS filters that forget, and their blend with one that does not, for P regressors and L outputs.

    An axis of length 4 runs over the short memories, from the longest to the shortest. An axis of length 5 has the
    memory that forgets nothing first, and then those four.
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
    """(P, P): the inverse of the root of the short memories' least information, with zeros for the last regressor."""
    whitened: Array
    """(P,): scratch space for the regressors times `whitener`."""


class AdaptiveForgetting(NamedTuple):
    """The update of `--forgetting auto`, which blends one RLS filter that forgets nothing with four that do forget."""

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
    """Update the five memories' errors, shares and blend weights from their residuals, for the outputs k to k + 3.

    The shares are proportional to the inverse fourth power of the recent mean squared errors. The blend's weights move
    from the longest memory alone to those shares, as the evidence grows that the shares predict better.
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
    """Set the least information that the short memories keep about the intercept, which is the last regressor.

    The short memories are the four RLS filters that forget. The intercept is the output at the regressors' centre.
    One sample of the output at this row, together with the floor's information about the slopes, is worth
    1 / (1 + d^2) samples of the intercept. d is the row's distance from the centre, measured by `memories.whitener`.
    A higher floor would pin the fit at the centre after the inputs have left it, and so hold the slopes still.
    """
    last = row.n_regressors - 1
    combine(memories.whitened, row.regressors, memories.whitener, row.n_regressors)
    squared_distance = dot(memories.whitened, memories.whitened)
    information = 1.0 / (1.0 + squared_distance)
    memories.short.floor_pivots[last] = information
    memories.short.floor[last, last] = math.sqrt(information)


@implements(measure_leverage, AdaptiveForgetting)
def _measure_leverage(update: AdaptiveForgetting, row: Row, learning: bool) -> None:
    """Fill `row.leverage` from the memory that forgets nothing, and `row.short_memory_leverage` from the other four.

    The second is the sum of the four short memories' leverages, each times its weight in the output's blend.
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
    """Take the RLS step of the four filters that forget, and blend all five filters, for the outputs k to k + 3.

    The rows of a short memory may not determine every coefficient, and its floor then holds the old value. So the
    three shortest memories also relax towards the blend, as fast as the longest of the four forgets.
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
    """Let all five filters learn from the screened row, and blend them anew into `update.system`.

    Return False, because RLS never needs its regressors to be whitened.
    """
    memories = update.memories
    longest = update.longest
    length = len(row.weight)

    # A memory's residual is the blend's screened residual, plus the blend's prediction less the memory's own.
    for m in range(_ALL_MEMORIES):
        system = longest.system if m == 0 else memories.systems[m - 1]
        residual = memories.residuals[m]
        combine(residual, row.regressors, system, row.n_regressors)
        for k in range(0, length, WIDTH):
            own_prediction = load(residual, k)
            store(residual, k, load(row.screened, k) + (load(row.prediction, k) - own_prediction))

    learn_residual(longest, row, memories.residuals[0])

    # A short memory has one information matrix for all outputs, so the row enters it with their largest weight.
    # That weight is divided out of the gains, because each output's residual is multiplied by its own weight later.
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
