"""Per-row checks for what the recursion cannot handle by itself."""

from typing import NamedTuple

import numpy as np

from ..arrays import WIDTH, Array, padded_zeros
from ..compiler.jit import inline
from ..compiler.simd import exceeds, fma, larger, largest, load, magnitude, smaller, splat, store, total, where_above
from .row import GROSS, REMOTE, Row

ALARM_LEVEL = 8.0
"""Gross residuals, beyond the allowance, that raise an alarm."""
REVIEW_LEVEL = 10.0
"""Large residuals, beyond those expected, that ask for a review."""
_STARTLING, _SHOCK = (5 / GROSS) ** 2, (20 / GROSS) ** 2
"""Residuals of 5 deviations count. With lagged outputs those up to 20 may be real, which only later rows can tell."""
_SHOCK_WEIGHT = 4.0
_ALARM_MARGIN, _ALARM_RANGE = 0.3, (0.4, 0.75)
_REVIEW_MARGIN = 0.01
_REVIEW_CHANCE = 1e-8
"""The most reviews for each row, over all outputs, that ordinary outliers may ask for. One costs 100,000 rows' time."""


class Watch(NamedTuple):
    evidence: Array  # (L,): a CUSUM of gross residuals
    allowance: Array  # (L,): the share of gross residuals at which it holds level
    onset: Array  # (L,): the sample after the CUSUM was last 0
    armed: Array  # (L,): 1 where an alarm is wanted
    held: Array  # (L,): 1 for a faulty output, which is not learnt from until its CUSUM is back at 0
    unknown: Array  # (L,): 1 for an output that has never been fitted
    surprise: Array  # (L,): a CUSUM of large residuals
    expected: Array  # (L,): the share of large residuals at which it holds level
    unexcited: Array  # (directions, P): combinations of the regressors that have always been 0
    tolerance: Array  # (directions,): their rounding error
    system: Array  # (P, L): each output's coefficients when its CUSUM last rose past 1


def new_watch(size: int, n_outputs: int) -> Watch:
    per_output = (padded_zeros(n_outputs) for _ in range(Watch._fields.index("unexcited")))
    rest = (padded_zeros(0, size), np.zeros(0), padded_zeros(size, n_outputs))
    return Watch._make([*per_output, *rest])


def alarm_drift(share: Array) -> Array:
    """The allowance, given the ordinary `share` of gross residuals."""
    return np.clip(share + _ALARM_MARGIN, *_ALARM_RANGE)


def review_drift(share: Array) -> Array:
    """What each entry takes off the surprise, given each output's ordinary `share` of outliers. A large one adds 1.

    With d = log(1 + p (exp(t) - 1)) / t for the share p, the steps are 1 / t times the log likelihood ratio of odds of
    an outlier that are exp(t) times the ordinary ones (Steiner et al., Biostatistics, 2000). So however common outliers
    are, chance holds the level h with a probability below exp(-t h).
    """
    exponent = np.log(len(share) / _REVIEW_CHANCE) / REVIEW_LEVEL
    return _REVIEW_MARGIN + np.log1p(share * np.expm1(exponent)) / exponent


@inline
def is_novel(watch: Watch, row: Row) -> bool:
    """Whether the row moves in a direction that nothing is known about."""
    for direction in range(len(watch.unexcited)):
        signed = size = splat(0.0)
        for k in range(0, len(row.centred), WIDTH):
            term = load(watch.unexcited, (direction, k)) * load(row.centred, k)
            signed, size = signed + term, size + magnitude(term)
        if abs(total(signed)) > 1e-6 * total(size) + watch.tolerance[direction]:
            return True
    return False


@inline
def weigh_surprise(watch: Watch, row: Row, lagged: bool, only_remote: bool) -> bool:
    """Advance a CUSUM of the large residuals that the last batch fit did not expect. True if it asks for a review.

    One is enough where the regressors are remote: that row may be right, and the estimate wrong.
    """
    loudest = splat(0.0)
    for k in range(0, len(row.gross), WIDTH):
        gross, expected = load(row.gross, k), load(watch.expected, k)
        size = where_above(gross, _SHOCK, 1.0, _SHOCK_WEIGHT if lagged else 1.0)
        size = splat(0.0) if only_remote else (size - expected) * (1.0 - load(row.tied, k))
        size = where_above(load(row.leverage, k), REMOTE * load(row.usual_leverage, k), REVIEW_LEVEL, size)
        step = where_above(gross, _STARTLING, size, 0.0 - expected)
        surprise = smaller(larger(fma(load(row.active, k), step, load(watch.surprise, k)), 0.0), 10.0 * REVIEW_LEVEL)
        store(watch.surprise, k, surprise)
        loudest = larger(loudest, surprise)
    return largest(loudest) >= REVIEW_LEVEL


@inline
def weigh_evidence(watch: Watch, row: Row, system: Array, sample: int) -> bool:
    """Advance the CUSUMs. True if an armed output has reached the alarm level."""
    loudest = splat(0.0)
    for k in range(0, len(row.gross), WIDTH):
        step = where_above(load(row.gross, k), 1.0, 1.0, 0.0) - load(watch.allowance, k)
        evidence = fma(load(row.observed, k), step, load(watch.evidence, k))
        evidence = smaller(larger(evidence, 0.0), 2.0 * ALARM_LEVEL)
        rising = where_above(load(watch.evidence, k), 1.0, 0.0, evidence)
        if exceeds(rising, 1.0):
            for j in range(row.n_regressors):
                store(watch.system, (j, k), where_above(rising, 1.0, load(system, (j, k)), load(watch.system, (j, k))))
        store(watch.evidence, k, evidence)
        store(watch.onset, k, where_above(evidence, 0.0, load(watch.onset, k), sample + 1.0))
        store(watch.held, k, where_above(evidence, 0.0, load(watch.held, k), 0.0))
        loudest = larger(loudest, evidence * load(watch.armed, k))
    return largest(loudest) >= ALARM_LEVEL
