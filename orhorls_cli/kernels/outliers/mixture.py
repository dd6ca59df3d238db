"""The screener of or-rls-auto: a mixture model of the residual whose parameters are learnt as it goes.

An entry is ordinary noise, noise from a wider tail, or an outlier with a Cauchy law. The noise's
variance has a slow level and a fast volatility. Each entry is judged alone first, and then again given
what the other outputs say about its noise. docs/auto.md gives the equations.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import WIDTH, Array, padded, padded_zeros
from ...compiler.jit import implements, inline
from ...compiler.simd import (
    Vector,
    counting,
    fma,
    fms,
    larger,
    load,
    magnitude,
    root,
    smaller,
    splat,
    store,
    total,
    where_above,
    where_equal,
)
from ..dense import blend_outer, combine, condition, diagonal, new_pairs
from ..profile import relative_variance
from ..prox import clip
from ..row import (
    CLIP,
    FROZEN,
    GLITCH_ODDS,
    GLITCH_REJECTS,
    GROSS,
    LEARNING,
    MOST_LEVERAGE,
    REMOTE,
    UNUSUAL,
    Row,
    screen,
)

ENTRIES, INLIERS, OUTLIERS = range(3)
"""The rows of `Mixture.counts`."""
TAIL = 9.0
"""The tail's variance over the ordinary noise's."""
_HOPELESS = 900.0
"""A squared standard error beyond this is no noise."""
_LEAST_SCALE = 16.0
"""The outliers' squared scale over the predictive variance, at least, so that they cannot pass for noise."""
_FULL_WEIGHT = 25.0
"""Up to this variance over the level, from volatility and profile, an inlier has full weight, as in plain RLS."""
_AGILITY = 0.35
"""The share of the volatility that each row renews."""
_NEAR, _NEAR_GROWTH = 20.0, 1.5
"""A flagged entry within this many deviations may be noise that has grown, and widens the gate by this."""
_REPEAT, _REPEAT_GROWTH = 0.25, 5.0
"""So may one that differs from the last residual by less than this share of itself. Outliers do not repeat."""
_BLATANT = 6.0
"""An entry beyond this many deviations, without the volatility, is flagged even if it is learnt from."""
_OFFSET_AGILITY, _OFFSET_CLIP, _OFFSET, _OFFSET_ENTRY = 0.4, 8.0, 4.0, 2.5
"""A frozen model averages the standard residuals at this rate, cut to this size. While the average is beyond the third
number, an entry beyond the fourth is flagged: the tail explains one such entry, but not a run of them."""


class Scratch(NamedTuple):
    conditioned: Array  # (L, L)
    pairs: Array  # (2, 2, L)
    residual: Array
    spread: Array  # the predictive variance
    deviation: Array  # its root
    shape: Array  # the entry's own variance over the level: from the profile, and from repaired lags
    doubt: Array  # the second of those
    trust: Array
    trusted: Array  # that times the standard residual
    pull: Array
    mean: Array  # of the standard noise, given the other entries
    left: Array  # the share of its variance that they leave
    ordinary: Array
    wide: Array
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
        scratch=Scratch(padded_zeros(size, size), new_pairs(size), *(padded_zeros(size) for _ in Scratch._fields[2:])),
        memory=memory,
    )


@inline
def _eighth_power(value: Vector) -> Vector:
    square = value * value
    fourth = square * square
    return fourth * fourth


@inline
def _posterior(model: Mixture, k: int, error: Vector, spread: Vector) -> tuple[Vector, Vector]:
    """The probabilities that an error with the given predictive variance is ordinary, and in the tail.

    For z = error^2 / spread, the three densities are taken over exp(-z / 2), which is g^-9 for g = exp(z / 18).
    g is a Taylor polynomial to the power of 32: within 0.1% up to 12 deviations.
    """
    squared, rate, tail_rate = error * error, load(model.outlier_rate, k), load(model.tail_rate, k)
    standard, scale = squared / spread, larger(load(model.outlier_scale, k), _LEAST_SCALE * spread)
    step = smaller(standard, _HOPELESS) * (1.0 / (64.0 * TAIL))
    part = fma(step * step, fma(step * step, 1.0 / 24.0, fma(step, 1.0 / 6.0, 0.5)), 1.0 + step)
    growth = _eighth_power((part * part) * (part * part))
    inlier = where_above(standard, _HOPELESS, 0.0, (1.0 - rate) * (scale + squared))
    ordinary, wide = inlier * (1.0 - tail_rate), inlier * tail_rate * TAIL**-0.5
    outlier, ratio = rate * root((2.0 / np.pi) * scale * spread), _eighth_power(growth)
    norm = 1.0 / fma(fma(outlier, growth, wide), ratio, ordinary)
    return ordinary * norm, (wide * ratio) * norm


@inline
def _judge_alone(model: Mixture, row: Row, frozen: bool) -> None:
    work, length = model.scratch, len(row.residual)
    for k in range(0, length, WIDTH):
        unit, variance = load(model.unit, k), load(model.calm_variance if frozen else model.variance, k)
        doubt = smaller(load(row.doubt, k) / (unit * unit), 1e4 * variance)
        leverage = smaller(load(row.leverage, k) + load(row.drift, k), MOST_LEVERAGE)
        shape = relative_variance(model.profile, k, load(row.prediction, k), load(row.residual, k))
        level = variance if frozen else variance * larger(load(model.volatility, k), 1.0)
        store(work.residual, k, clip(load(row.residual, k) / unit, splat(CLIP)))
        store(work.spread, k, fma(level, shape + leverage, doubt))
        store(work.shape, k, shape + doubt / level)
        store(work.doubt, k, doubt / level)
    for k in range(0, length, WIDTH):
        residual, spread = load(work.residual, k), load(work.spread, k)
        ordinary, wide = _posterior(model, k, residual, spread)
        trust, deviation = load(row.observed, k) * fma(wide, 1.0 / TAIL, ordinary), root(spread)
        store(work.trust, k, trust)
        store(work.deviation, k, deviation)
        store(work.trusted, k, trust * (residual / deviation))


@inline
def _correlate(model: Mixture, size: int) -> None:
    """The correlation C, shrunk, less its diagonal."""
    work, length = model.scratch, len(model.unit)
    shrink = 1.0 - max(0.01, size / (size + model.counts[ENTRIES, 0]))
    for k in range(0, length, WIDTH):
        store(work.filled, k, 1.0 / root(larger(diagonal(model.moments, k), 1e-100)))
    for k in range(0, length, WIDTH):
        scale, place = shrink * load(work.filled, k), counting(k)
        for i in range(size):
            value = work.filled[i] * scale * load(model.moments, (i, k))
            store(work.conditioned, (i, k), where_equal(place, 0.0, 0.0, value))
            place = place - 1.0


@inline
def _judge_together(model: Mixture, size: int) -> None:
    """The standard residuals have the covariance C - I + 1 / trust. Judge each by what the others say of it."""
    work, length = model.scratch, len(model.unit)
    condition(work.conditioned, work.trust, size, work.pairs)
    combine(work.pull, work.trusted, work.conditioned, size)
    for k in range(0, length, WIDTH):
        own = smaller(diagonal(work.conditioned, k), 0.0)
        alone = 1.0 / fms(own, load(work.trust, k), 1.0)
        store(work.mean, k, alone * fms(own, load(work.trusted, k), load(work.pull, k)))
        store(work.left, k, larger(fma(own, alone, 1.0), 0.01))
    for k in range(0, length, WIDTH):
        error = fms(load(work.mean, k), load(work.deviation, k), load(work.residual, k))
        ordinary, wide = _posterior(model, k, error, load(work.spread, k) * load(work.left, k))
        store(work.ordinary, k, ordinary)
        store(work.wide, k, wide)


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
def _veto_glitched_row(model: Mixture, row: Row, most: bool) -> None:
    """A row with unusual inputs that `most` outputs reject has a glitch in them. The others have small coefficients.

    If only half do, the inputs must be remote.
    """
    odds, excess = 1.0, np.inf
    for i in range(row.n_outputs):
        rate, rejects = model.outlier_rate[i], (row.repaired[i] != row.residual[i]) & (row.tied[i] == 0.0)
        if row.observed[i] > 0.0:
            odds *= GLITCH_REJECTS / rate if rejects else (1.0 - GLITCH_REJECTS) / (1.0 - rate)
    least = UNUSUAL if most and odds > GLITCH_ODDS else REMOTE
    for i in range(row.n_outputs):
        excess = min(excess, row.leverage[i] - least * row.usual_leverage[i])
    for k in range(0, len(row.weight) if excess > 0.0 else 0, WIDTH):
        store(row.weight, k, splat(0.0))


@inline
def _learning_weight(model: Mixture, row: Row, k: int, trust: Vector) -> Vector:
    """An entry's weight in the update: its `trust`, less where its noise is very large or its lags were repaired.

    Repairs that have gone astray make a row look unlike any other. That leverage is no information, and would let the
    row decide the estimate. So the weight is divided by 1 + leverage times the repairs' variance over the noise's.
    """
    shape = load(model.scratch.shape, k)
    doubt = load(model.scratch.doubt, k)
    level = larger(load(model.volatility, k), 1.0)
    loudness = level * larger(shape - doubt, 1.0)
    weight = trust * smaller(loudness, _FULL_WEIGHT) / (level * larger(shape, 1.0))
    leverage = smaller(load(row.leverage, k), MOST_LEVERAGE)
    return weight / fma(doubt, leverage, 1.0)


@implements(screen, Mixture)
def _weigh(model: Mixture, row: Row, screening: bool, mode: int) -> None:
    work, frozen, adapting = model.scratch, mode == FROZEN, mode == LEARNING
    _correlate(model, row.n_outputs)
    _judge_alone(model, row, frozen)
    _judge_together(model, row.n_outputs)
    balance = splat(0.0)
    for k in range(0, len(row.residual), WIDTH):
        spread, deviation, residual = load(work.spread, k), load(work.deviation, k), load(work.residual, k)
        observed, unit, raw = load(row.observed, k), load(model.unit, k), load(row.residual, k)
        mean, left, level = load(work.mean, k), load(work.left, k), larger(load(model.volatility, k), 1.0)
        ordinary, wide = load(work.ordinary, k), load(work.wide, k)
        inlier, precision = observed * (ordinary + wide), observed * fma(wide, 1.0 / TAIL, ordinary)
        standard, guess = residual / deviation, mean * deviation * unit
        if frozen:
            inlier = inlier * (1.0 - _is_offset(model, k, observed, standard))
        shape = load(work.shape, k)
        tied = load(row.tied, k)
        stale = load(row.stale, k)
        calm = where_above(load(row.evidence, k), 2.0, load(model.calm_variance, k), load(model.variance, k))
        # A stale reading is probably bad, so it gets no benefit of the doubt.
        leverage = smaller(load(row.leverage, k) + load(row.drift, k), 2.0)
        gross = residual * residual / (GROSS**2 * calm * (shape + leverage))
        inlier = where_above(stale * residual * residual, GROSS**2 * calm * (1.0 + leverage), 0.0, inlier)
        # A gate that has widened to follow a drift must not hide a burst.
        plain = where_above(residual * residual * (splat(1.0) if frozen else level), _BLATANT**2 * spread, 0.0, inlier)

        weight = _learning_weight(model, row, k, load(row.active, k) * (1.0 - stale) * precision)
        store(row.weight, k, where_above(weight, 1e-9, weight, 0.0))
        store(row.screened, k, residual * unit)
        store(row.outliers, k, where_above(plain, 0.5, 0.0, observed * (raw - guess)))
        believed = inlier * (1.0 - stale)  # in the lags, a stuck reading would vouch for the next
        repaired = where_above(believed, 0.5, raw, guess)
        store(row.repaired, k, repaired)
        balance = fma(observed, where_equal(repaired, raw, -1.0, fms(2.0, tied, 1.0)), balance)
        store(row.repair_variance, k, where_above(believed, 0.5, 0.0, spread * left * unit * unit))
        store(row.gross, k, gross)
        store(work.filled, k, fma(root(precision), standard, (1.0 - inlier) * mean))

        fresh = load(row.active, k) * (1.0 - tied)
        if not frozen:
            store(model.calm_variance, k, calm)
            _track_volatility(model, k, fresh, inlier, standard * standard)
        if adapting:
            _adapt(model, k, fresh, inlier, wide, precision * standard * standard * smaller(level, _FULL_WEIGHT))
    if total(balance) >= 0.0:
        _veto_glitched_row(model, row, total(balance) > 0.0)
    if adapting:
        step = 1.0 / max(model.counts[ENTRIES, 0], 30.0 * row.n_outputs)
        blend_outer(model.moments, 1.0 - step, step, work.filled, work.filled)
