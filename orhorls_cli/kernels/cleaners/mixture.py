"""The cleaner of or-rls-auto: a mixture model of the residual whose parameters are learnt as it goes.

An entry is ordinary noise, noise from a wider tail, or an outlier with a Cauchy law. The noise's
variance has a slow level and a fast volatility. Each entry is judged alone first, and then again given
what the other outputs say about its noise. docs/auto.md gives the equations.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import WIDTH, Array, padded, padded_zeros
from ..dense import blend_outer, combine, invert
from ..jit import implements, inline
from ..profile import relative_variance
from ..prox import clip
from ..row import (
    CLIP,
    FROZEN,
    GLITCH_ODDS,
    GLITCH_REJECTS,
    GROSS,
    LEARNING,
    REMOTE,
    UNUSUAL,
    Row,
    clean,
)
from ..simd import Vector, fma, larger, load, magnitude, root, smaller, splat, store, where_above

ENTRIES, INLIERS, OUTLIERS = range(3)
"""The rows of `Mixture.counts`."""
TAIL = 9.0
"""The tail's variance over the ordinary noise's."""
_LEAST_SCALE = 16.0
"""The outliers' squared scale over the predictive variance, at least, so that they cannot pass for noise."""
_FULL_WEIGHT = 25.0
"""Up to this volatility an inlier has full weight, as in plain RLS. Beyond it, the weight is in proportion."""
_MOST_LEVERAGE = 1e10
"""With more, a residual that was cut to CLIP could pass for noise."""
_AGILITY = 0.35
"""The share of the volatility that each row renews."""
_NEAR, _NEAR_GROWTH = 20.0, 1.5
"""A flagged entry within this many deviations may be noise that has grown, and widens the gate by this."""
_REPEAT, _REPEAT_GROWTH = 0.25, 5.0
"""So may one that differs from the last residual by less than this share of itself. Outliers do not repeat."""
_BLATANT = 9.0
"""An entry beyond this many deviations, without the volatility, is flagged even if it is learnt from."""
_OFFSET_AGILITY, _OFFSET_CLIP, _OFFSET, _OFFSET_ENTRY = 0.4, 8.0, 4.0, 2.5
"""A frozen model averages the standard residuals at this rate, cut to this size. While the average is beyond the third
number, an entry beyond the fourth is flagged: the tail explains one such entry, but not a run of them."""


class Scratch(NamedTuple):
    precision: Array  # (L, L)
    residual: Array
    spread: Array  # the predictive variance
    shape: Array  # the entry's own variance over the level: from the profile, and from repaired lags
    trust: Array
    scaled: Array
    pull: Array
    diagonal: Array
    filled: Array


class Mixture(NamedTuple):
    """Every array has one entry per output, in units of `unit`, unless its shape is given."""

    unit: Array  # the noise's standard deviation at the last batch fit
    variance: Array  # the ordinary noise's level
    least_variance: Array
    calm_variance: Array  # the level before the current run of gross residuals
    volatility: Array  # the recent variance over that level
    moments: Array  # (L, L): the noise's correlation, up to its diagonal
    tail_rate: Array  # among the entries that are not outliers
    outlier_rate: Array
    outlier_scale: Array  # squared
    counts: Array  # (3, L): discounted numbers of entries, of inliers and of outliers
    previous: Array  # the last residual
    offset: Array  # the recent mean of the standard residuals, while frozen
    profile: Array  # (4, L), in the user's units
    scratch: Scratch
    memory: float


def new_mixture(
    deviation: Array,
    least: Array,
    correlation: Array,
    rate: Array,
    scale: Array,
    profile: Array,
    rows: float,
    memory: float,
) -> Mixture:
    size, ones = len(deviation), np.ones(len(deviation))
    return Mixture(
        unit=padded(deviation, 1.0),
        variance=padded(ones, 1.0),
        least_variance=padded((least / deviation) ** 2, 1.0),
        calm_variance=padded(ones, 1.0),
        volatility=padded(ones, 1.0),
        moments=padded(correlation),
        tail_rate=padded(0.02 * ones),
        outlier_rate=padded(np.clip(rate, 1e-3, 0.5), 0.1),
        outlier_scale=padded(np.clip(scale / deviation, 1.0, CLIP) ** 2, 1.0),
        counts=padded(min(rows, memory) * np.array([ones, 1.0 - rate, rate]), 1.0),
        previous=padded_zeros(size),
        offset=padded_zeros(size),
        profile=padded(profile, 1.0),
        scratch=Scratch(padded_zeros(size, size), *(padded_zeros(size) for _ in Scratch._fields[1:])),
        memory=memory,
    )


@inline
def _bell(squared: Vector) -> Vector:
    """exp(-squared / 2), as a Taylor polynomial squared six times: within 0.1% up to 6 deviations."""
    step = smaller(squared, 1e3) * (1.0 / 128.0)
    value = fma(fma(fma(fma(step, 1.0 / 24.0, 1.0 / 6.0), step, 0.5), step, 1.0), step, 1.0)
    for _ in range(6):
        value = value * value
    return where_above(squared, 1e3, 0.0, 1.0 / value)


@inline
def _posterior(model: Mixture, k: int, error: Vector, spread: Vector) -> tuple[Vector, Vector]:
    """The probabilities that an error with the given predictive variance is ordinary, and in the tail."""
    squared, rate, tail_rate = error * error, load(model.outlier_rate, k), load(model.tail_rate, k)
    standard = squared / spread
    scale = larger(load(model.outlier_scale, k), _LEAST_SCALE * spread)
    inlier = (1.0 - rate) / root((2.0 * np.pi) * spread)
    ordinary = inlier * (1.0 - tail_rate) * _bell(standard)
    wide = inlier * tail_rate * _bell(standard * (1.0 / TAIL)) * TAIL**-0.5
    norm = 1.0 / (ordinary + wide + rate * root(scale) / (np.pi * (scale + squared)))
    return ordinary * norm, wide * norm


@inline
def _judge_alone(model: Mixture, row: Row, frozen: bool) -> None:
    work = model.scratch
    for i in range(row.n_outputs):
        work.diagonal[i] = model.moments[i, i]
    for k in range(0, len(row.residual), WIDTH):
        unit, variance = load(model.unit, k), load(model.calm_variance if frozen else model.variance, k)
        residual = clip(load(row.residual, k) / unit, splat(CLIP))
        doubt = smaller(load(row.doubt, k) / (unit * unit), 1e4 * variance)
        leverage = smaller(load(row.leverage, k) + load(row.drift, k), _MOST_LEVERAGE)
        shape = relative_variance(model.profile, k, load(row.prediction, k), load(row.residual, k))
        level = variance if frozen else variance * larger(load(model.volatility, k), 1.0)
        spread = fma(level, shape + leverage, doubt)
        store(work.shape, k, shape + doubt / level)
        ordinary, wide = _posterior(model, k, residual, spread)
        trust = root(load(row.observed, k) * fma(wide, 1.0 / TAIL, ordinary))
        store(work.residual, k, residual)
        store(work.spread, k, spread)
        store(work.scaled, k, trust * residual / root(spread))
        store(work.trust, k, larger(trust, 1e-4))  # not 0, because `_weigh` divides it out again
        store(work.filled, k, larger(trust, 1e-4) / root(larger(load(work.diagonal, k), 1e-100)))


@inline
def _relate(model: Mixture, size: int) -> None:
    """With T = diag(trust) and C the correlation, invert T C T + I - T^2: the covariance of `scaled`."""
    work = model.scratch
    shrink = 1.0 - max(0.01, size / (size + model.counts[ENTRIES, 0]))
    for i in range(size):
        for k in range(0, len(work.filled), WIDTH):
            store(work.precision, (i, k), shrink * work.filled[i] * load(work.filled, k) * load(model.moments, (i, k)))
        work.precision[i, i] = 1.0
    invert(work.precision, size, work.pull)
    combine(work.pull, work.scaled, work.precision, size)
    for i in range(size):
        work.diagonal[i] = work.precision[i, i]


@inline
def _track_volatility(model: Mixture, k: int, fresh: Vector, inlier: Vector, squared: Vector) -> None:
    """Follow the inliers' squares. A flagged entry that may be no outlier widens the gate too."""
    residual, volatility = load(model.scratch.residual, k), load(model.volatility, k)
    level = larger(volatility, 1.0)
    near = where_above(squared * level, _NEAR**2, 0.0, _NEAR_GROWTH)
    step = magnitude(residual - load(model.previous, k))
    growth = where_above(_REPEAT * magnitude(residual), step, _REPEAT_GROWTH, near)
    growth = growth * (1.0 - 2.0 * load(model.outlier_rate, k))  # where outliers are common, runs are too
    change = fma(inlier, fma(squared, level, 0.0 - volatility), (1.0 - inlier) * growth * level)
    store(model.volatility, k, smaller(fma(_AGILITY * fresh, change, volatility), CLIP))
    store(model.previous, k, where_above(fresh, 0.0, residual, load(model.previous, k)))


@inline
def _adapt(model: Mixture, k: int, fresh: Vector, inlier: Vector, wide: Vector, evidence: Vector) -> None:
    """One step of online expectation-maximisation. `evidence` is the entry's variance over the level."""
    keep, outlier = 1.0 - fresh * (1.0 / model.memory), fresh * (1.0 - inlier)
    entries = fma(keep, load(model.counts, (ENTRIES, k)), fresh)
    inliers = larger(fma(keep, load(model.counts, (INLIERS, k)), fresh * inlier), 10.0)
    outliers = larger(fma(keep, load(model.counts, (OUTLIERS, k)), outlier), 4.0)
    store(model.counts, (ENTRIES, k), entries)
    store(model.counts, (INLIERS, k), inliers)
    store(model.counts, (OUTLIERS, k), outliers)
    step = fresh / inliers
    variance = load(model.variance, k) * fma(step, evidence - inlier, 1.0)
    store(model.variance, k, larger(variance, load(model.least_variance, k)))
    tail_rate, rate, scale = (load(model.tail_rate, k), load(model.outlier_rate, k), load(model.outlier_scale, k))
    store(model.tail_rate, k, smaller(larger(fma(step, wide - inlier * tail_rate, tail_rate), 0.005), 0.4))
    store(model.outlier_rate, k, smaller(larger(rate + (outlier - fresh * rate) / entries, 1e-4), 0.5))
    squared = load(model.scratch.residual, k) * load(model.scratch.residual, k)
    scale = scale * (1.0 + 2.0 * outlier * (squared - scale) / ((squared + scale) * outliers))
    store(model.outlier_scale, k, larger(scale, _LEAST_SCALE * variance))


@inline
def _is_offset(model: Mixture, k: int, observed: Vector, standard: Vector) -> Vector:
    """1 where the entry is part of a lasting offset."""
    offset = load(model.offset, k)
    offset = fma(_OFFSET_AGILITY * observed, clip(standard, splat(_OFFSET_CLIP)) - offset, offset)
    store(model.offset, k, offset)
    agrees = where_above(standard * offset, _OFFSET_ENTRY * magnitude(offset), 1.0, 0.0)
    return where_above(magnitude(offset), _OFFSET, agrees, 0.0)


@inline
def _rejects(row: Row, i: int) -> bool:
    return (row.repaired[i] != row.residual[i]) & (row.tied[i] == 0.0)


@inline
def _veto_glitched_row(model: Mixture, row: Row) -> None:
    """A row with unusual inputs that most outputs reject has a glitch in them. The others have small coefficients."""
    balance, odds, excess = 0.0, 1.0, np.inf
    for i in range(row.n_outputs):
        balance += row.observed[i] if _rejects(row, i) else -row.observed[i]
    if balance >= 0.0:
        for i in range(row.n_outputs):
            rate = model.outlier_rate[i]
            if row.observed[i] > 0.0:
                odds *= GLITCH_REJECTS / rate if _rejects(row, i) else (1.0 - GLITCH_REJECTS) / (1.0 - rate)
        least = UNUSUAL if balance > 0.0 and odds > GLITCH_ODDS else REMOTE
        for i in range(row.n_outputs):
            excess = min(excess, row.leverage[i] - least * row.usual_leverage[i])
        for k in range(0, len(row.weight) if excess > 0.0 else 0, WIDTH):
            store(row.weight, k, splat(0.0))


@implements(clean, Mixture)
def _weigh(model: Mixture, row: Row, screening: bool, mode: int) -> None:
    work, frozen, adapting = model.scratch, mode == FROZEN, mode == LEARNING
    _judge_alone(model, row, frozen)
    _relate(model, row.n_outputs)
    for k in range(0, len(row.residual), WIDTH):
        trust, spread, residual = load(work.trust, k), load(work.spread, k), load(work.residual, k)
        observed, unit, raw = load(row.observed, k), load(model.unit, k), load(row.residual, k)
        # Leaving the entry itself out: the mean of its noise, and the share of its variance that is left.
        alone = 1.0 / larger(load(work.diagonal, k), 1.0)
        mean = (load(work.scaled, k) - load(work.pull, k) * alone) / trust
        left = larger(1.0 - (1.0 - alone) / (trust * trust), 0.01)
        deviation, level = root(spread), larger(load(model.volatility, k), 1.0)
        ordinary, wide = _posterior(model, k, residual - mean * deviation, spread * left)
        inlier, precision = observed * (ordinary + wide), observed * fma(wide, 1.0 / TAIL, ordinary)
        standard, guess = residual / deviation, mean * deviation * unit
        if frozen:
            inlier = inlier * (1.0 - _is_offset(model, k, observed, standard))
        shape, tied, stale = load(work.shape, k), load(row.tied, k), load(row.stale, k)
        calm = where_above(load(row.evidence, k), 2.0, load(model.calm_variance, k), load(model.variance, k))
        # A stale reading is probably bad, so it gets no benefit of the doubt.
        leverage = smaller(load(row.leverage, k) + load(row.drift, k), 2.0)
        gross = residual * residual / (GROSS**2 * calm * (shape + leverage))
        inlier = where_above(stale * residual * residual, GROSS**2 * calm * (1.0 + leverage), 0.0, inlier)
        # A gate that has widened to follow a drift must not hide a burst.
        plain = where_above(residual * residual * (splat(1.0) if frozen else level), _BLATANT**2 * spread, 0.0, inlier)

        weight = load(row.active, k) * (1.0 - stale) * precision
        weight = weight * smaller(_FULL_WEIGHT / level, 1.0) / larger(shape, 1.0)
        store(row.weight, k, where_above(weight, 1e-9, weight, 0.0))
        store(row.cleaned, k, residual * unit)
        store(row.outliers, k, where_above(plain, 0.5, 0.0, observed * (raw - guess)))
        store(row.repaired, k, where_above(inlier, 0.5, raw, guess))
        store(row.repair_variance, k, where_above(inlier, 0.5, 0.0, spread * left * unit * unit))
        store(row.gross, k, gross)
        store(work.filled, k, fma(root(precision), standard, (1.0 - inlier) * mean))

        fresh = load(row.active, k) * (1.0 - tied)
        if not frozen:
            store(model.calm_variance, k, calm)
            _track_volatility(model, k, fresh, inlier, standard * standard)
        if adapting:
            _adapt(model, k, fresh, inlier, wide, precision * standard * standard * smaller(level, _FULL_WEIGHT))
    _veto_glitched_row(model, row)
    if adapting:
        step = 1.0 / max(model.counts[ENTRIES, 0], 30.0 * row.n_outputs)
        blend_outer(model.moments, 1.0 - step, step, work.filled, work.filled)
