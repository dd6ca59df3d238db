"""This module holds the checks, made at each row, for events that the recursive filter cannot handle by itself.

Two of them are CUSUMs (cumulative sums), kept for each output. At each row, a CUSUM adds a score for a large residual,
subtracts an *allowance* that covers the ordinary outliers, and is not let fall below 0.

- The alarm CUSUM counts residuals of over 3 noise deviations. It detects a change of system or a faulty sensor.
- The review CUSUM counts residuals of over 5 noise deviations. It asks for a *review*: a batch fit of the latest rows.

The third check finds a *novel* row, whose regressors move in a direction that no earlier row has excited.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import WIDTH, Array, padded_zeros
from ..compiler.jit import inline
from ..compiler.simd import exceeds, fma, larger, largest, load, magnitude, smaller, splat, store, total, where_above
from .row import GROSS, REMOTE_LEVERAGE, Row

ALARM_LEVEL = 8.0
"""A change of system or a faulty sensor is suspected when an output's CUSUM of large residuals reaches this.

A residual beyond 3 noise standard deviations adds 1 to that CUSUM, and every row takes off 0.4 to 0.75.
"""
_MAX_ALARM_CUSUM = 2.0 * ALARM_LEVEL
"""The cap on the CUSUM that detects a change of system or a faulty sensor, so that it soon returns to 0."""
_ALARM_MARGIN = 0.3
"""The CUSUM that detects a change or a fault loses p + this at each row, within limits.

p is the usual share of residuals beyond 3 noise standard deviations, each of which adds 1 to the CUSUM.
"""
_MIN_ALARM_ALLOWANCE = 0.4
"""The CUSUM that detects a change or a fault loses at least this much at each row.

A residual beyond 3 noise standard deviations adds 1, so it takes at least 14 of them to reach ALARM_LEVEL.
"""
_MAX_ALARM_ALLOWANCE = 0.75
"""The CUSUM that detects a change or a fault loses at most this much at each row.

A residual beyond 3 noise standard deviations adds 1, so the CUSUM can still rise however common outliers are.
"""

REVIEW_LEVEL = 10.0
"""A review, which is a batch fit of the latest rows, is due when a CUSUM of large residuals reaches this level."""
_MAX_REVIEW_CUSUM = 10.0 * REVIEW_LEVEL
"""The cap on the CUSUM of large residuals that asks for a batch fit, so that it can fall again after a long run."""
_LARGE_RATIO = (5 / GROSS) ** 2
"""A residual counts towards asking for a batch fit of the latest rows if its `Row.gross_ratio` is above this.

That ratio is (residual / (GROSS noise standard deviations))^2, so the limit is 5 standard deviations.
"""
_MAX_SHOCK_RATIO = (20 / GROSS) ** 2
"""With lagged outputs, a large residual whose `Row.gross_ratio` is at most this may be a real disturbance.

Only later rows can tell that from a sensor error. The ratio is (residual / (GROSS noise standard deviations))^2, so the
limit is 20 standard deviations.
"""
_SHOCK_SCORE = 4.0
"""What a residual of 5 to 20 standard deviations adds to the CUSUM that asks for a batch fit of the latest rows.

This applies only to a model with lagged outputs, where such a residual may be a real disturbance of the plant. Other
residuals beyond 5 standard deviations add 1.
"""
_REVIEW_MARGIN = 0.01
"""The CUSUM of large residuals that asks for a batch fit loses this + d at each row.

d, from `review_allowance`, offsets what the usual share of outliers adds.
"""
_FALSE_REVIEW_RATE = 1e-8
"""The largest probability, for one row and all outputs together, that ordinary outliers cause a review.

It is so small because a review, which is a batch fit, takes as long as filtering 100,000 rows.
"""

_NOVELTY_TOLERANCE = 1e-6
"""A linear combination sum(c x) of the regressors x counts as 0 up to this * sum(|c x|), plus its rounding error."""


class ChangeDetector(NamedTuple):
    """The state of the checks made at each row, for a model with P regressors and L outputs.

    The *alarm* CUSUM detects a change of system or a faulty sensor. It counts *gross* residuals, which are beyond 3
    noise standard deviations. The *review* CUSUM asks for a batch fit of the latest rows. A third check finds
    regressors that move in a direction that no earlier row excited.
    """

    alarm_cusum: Array
    """(L,): the alarm CUSUM, to which each gross residual adds 1."""
    alarm_allowance: Array
    """(L,): what the alarm CUSUM loses at each row, which is the share of gross residuals at which it stays level."""
    onset: Array
    """(L,): where a change would have begun: the row number after the last one at which the alarm CUSUM was 0."""
    armed: Array
    """(L,): 1 for an output that may raise an alarm, and 0 for the others."""
    faulty: Array
    """(L,): 1 for an output judged a faulty sensor, which is not learnt from until its alarm CUSUM is back at 0."""
    unfitted: Array
    """(L,): 1 for an output that has never been fitted, and 0 for the others."""
    review_cusum: Array
    """(L,): the review CUSUM, which counts the residuals of over 5 noise standard deviations."""
    review_allowance: Array
    """(L,): what the review CUSUM loses at each row, which is the share of large residuals at which it stays level."""
    unexcited: Array
    """(directions, P): the linear combinations of the regressors, less their offsets, that have always been 0."""
    tolerance: Array
    """(directions,): the rounding error of each combination in `unexcited`."""
    system: Array
    """(P, L): each output's coefficients when its alarm CUSUM last rose past 1, to go back to after a fault."""


def new_change_detector(size: int, n_outputs: int) -> ChangeDetector:
    """Return a `ChangeDetector` of zeros for `size` regressors, whose limits and switches the caller then fills in."""
    return ChangeDetector(
        alarm_cusum=padded_zeros(n_outputs),
        alarm_allowance=padded_zeros(n_outputs),
        onset=padded_zeros(n_outputs),
        armed=padded_zeros(n_outputs),
        faulty=padded_zeros(n_outputs),
        unfitted=padded_zeros(n_outputs),
        review_cusum=padded_zeros(n_outputs),
        review_allowance=padded_zeros(n_outputs),
        unexcited=padded_zeros(0, size),
        tolerance=np.zeros(0),
        system=padded_zeros(size, n_outputs),
    )


def alarm_allowance(share: Array) -> Array:
    """Return what each output's CUSUM for detecting a change or a fault loses at each row.

    `share` is the output's usual share of residuals beyond 3 noise standard deviations, each of which adds 1.
    """
    return np.clip(share + _ALARM_MARGIN, _MIN_ALARM_ALLOWANCE, _MAX_ALARM_ALLOWANCE)


def review_allowance(share: Array) -> Array:
    """Return what each output's review CUSUM loses at a row, given its ordinary `share` of outliers.

    That CUSUM asks for a review, which is a batch fit of the latest rows. A large residual adds 1, and each row takes
    off d = log(1 + p (exp(t) - 1)) / t for the share p, plus a margin. With d, the CUSUM's steps are 1 / t times the
    log likelihood ratio for odds of an outlier that are exp(t) times the ordinary odds (Steiner et al., Biostatistics,
    2000). So however common outliers are, chance holds the CUSUM at the level h with a probability below exp(-t h). t
    makes that _FALSE_REVIEW_RATE, over all outputs, at h = REVIEW_LEVEL.
    """
    log_odds_ratio = np.log(len(share) / _FALSE_REVIEW_RATE) / REVIEW_LEVEL
    return _REVIEW_MARGIN + np.log1p(share * np.expm1(log_odds_ratio)) / log_odds_ratio


@inline
def is_novel(detector: ChangeDetector, row: Row) -> bool:
    """Return True if a combination of the regressors that has always been 0 is beyond rounding error in this row."""
    for direction in range(len(detector.unexcited)):
        combination = splat(0.0)
        term_sizes = splat(0.0)
        for k in range(0, len(row.centred), WIDTH):
            term = load(detector.unexcited, (direction, k)) * load(row.centred, k)
            combination = combination + term
            term_sizes = term_sizes + magnitude(term)
        tolerance = _NOVELTY_TOLERANCE * total(term_sizes) + detector.tolerance[direction]
        if abs(total(combination)) > tolerance:
            return True
    return False


@inline
def advance_review_cusum(detector: ChangeDetector, row: Row, has_lagged_outputs: bool, only_remote: bool) -> bool:
    """Add the row to each learning output's CUSUM of large residuals. Return True if any is at REVIEW_LEVEL or above.

    True asks for a batch fit of the latest rows. A large residual is beyond 5 noise standard deviations. One is enough
    in a *remote* row, whose leverage is over REMOTE_LEVERAGE times the mean: that row may be right, and the estimate
    wrong. With `only_remote`, a large residual in any other row adds nothing.
    """
    highest = splat(0.0)
    for k in range(0, len(row.gross_ratio), WIDTH):
        gross_ratio = load(row.gross_ratio, k)
        allowance = load(detector.review_allowance, k)

        # Work out what a large residual would add to the CUSUM. A stuck or clipped reading adds nothing unless the
        # row's leverage is very high.
        shock_score = _SHOCK_SCORE if has_lagged_outputs else 1.0
        score = where_above(gross_ratio, _MAX_SHOCK_RATIO, 1.0, shock_score)
        untied = 1.0 - load(row.tied, k)
        step_if_large = splat(0.0) if only_remote else (score - allowance) * untied
        remote_leverage = REMOTE_LEVERAGE * load(row.mean_leverage, k)
        step_if_large = where_above(load(row.leverage, k), remote_leverage, REVIEW_LEVEL, step_if_large)

        step = where_above(gross_ratio, _LARGE_RATIO, step_if_large, 0.0 - allowance)
        cusum = fma(load(row.active, k), step, load(detector.review_cusum, k))
        cusum = smaller(larger(cusum, 0.0), _MAX_REVIEW_CUSUM)
        store(detector.review_cusum, k, cusum)
        highest = larger(highest, cusum)
    return largest(highest) >= REVIEW_LEVEL


@inline
def advance_alarm_cusum(detector: ChangeDetector, row: Row, system: Array, sample: int) -> bool:
    """Add the row to each observed output's CUSUM of residuals beyond 3 noise standard deviations.

    Return True, for a suspected change or fault, if that of an output in `detector.armed` is at ALARM_LEVEL or above.
    When an output's CUSUM rises past 1, its column of the coefficients `system` (regressors, outputs) is saved. When
    the CUSUM is at 0, the output's sensor no longer counts as faulty, and `detector.onset`, the row at which a change
    would have begun, becomes `sample` + 1.
    """
    highest = splat(0.0)
    for k in range(0, len(row.gross_ratio), WIDTH):
        previous = load(detector.alarm_cusum, k)
        is_gross = where_above(load(row.gross_ratio, k), 1.0, 1.0, 0.0)
        step = is_gross - load(detector.alarm_allowance, k)
        cusum = fma(load(row.observed, k), step, previous)
        cusum = smaller(larger(cusum, 0.0), _MAX_ALARM_CUSUM)

        # `rising` is above 1 only for the outputs whose CUSUM has passed 1 at this very row.
        rising = where_above(previous, 1.0, 0.0, cusum)
        if exceeds(rising, 1.0):
            for j in range(row.n_regressors):
                saved = where_above(rising, 1.0, load(system, (j, k)), load(detector.system, (j, k)))
                store(detector.system, (j, k), saved)

        store(detector.alarm_cusum, k, cusum)
        store(detector.onset, k, where_above(cusum, 0.0, load(detector.onset, k), sample + 1.0))
        store(detector.faulty, k, where_above(cusum, 0.0, load(detector.faulty, k), 0.0))
        highest = larger(highest, cusum * load(detector.armed, k))
    return largest(highest) >= ALARM_LEVEL
