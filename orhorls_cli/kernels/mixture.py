"""The cleaner of or-rls-auto: a three-part mixture whose parameters are learnt as it goes.

An entry of the residual is ordinary noise, noise from a wider tail, or an outlier with a Cauchy law.
Each entry is judged alone first, and then again given what the other outputs say about its noise.
docs/auto.md gives the equations. All arrays are in units of each output's `unit`.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import WIDTH, Array, padded, padded_zeros
from .dense import blend_outer, combine, invert
from .jit import implements, inline
from .prox import clip
from .row import CLIP, GROSS, Row, clean
from .separate_rls import SeparateRls, measure_leverage
from .simd import Vector, fma, larger, load, magnitude, root, smaller, splat, store, where_above


class Mixture(NamedTuple):
    unit: Array  # (L,): the noise's standard deviation at the last fit
    variance: Array  # (L,): of the ordinary noise
    least_variance: Array
    correlation: Array  # (L, L)
    tail_rate: Array  # (L,): among the entries that are not outliers
    outlier_rate: Array
    outlier_scale: Array  # squared
    volatility: Array  # (L,): the recent mean of the squared standardised residual
    counts: Array  # (3, L): discounted numbers of entries, of inliers and of outliers
    previous: Array  # (L,): the residuals of the row before
    precision: Array  # (L, L), scratch from here on
    residual: Array
    spread: Array  # the predictive variance
    trust: Array
    scaled: Array
    pull: Array
    own: Array
    filled: Array
    memory: float
    knobs: Array


KNOBS = np.array([9.0, 0.0, 4.0, 1.0, 0.9, 1.0, 1e4, 0.005, 1.0, 1.0, 0.5, 100.0])


def new_mixture(
    deviation: Array, least: Array, correlation: Array, rate: Array, scale: Array, rows: float, memory: float
) -> Mixture:
    size, count = len(deviation), min(rows, memory)
    counts = padded(count * np.array([np.ones(size), 1.0 - rate, rate]), 1.0)
    return Mixture._make(
        [
            padded(deviation, 1.0),
            padded(np.ones(size), 1.0),
            padded((least / deviation) ** 2, 1.0),
            padded(correlation),
            padded(np.full(size, 0.02), 0.02),
            padded(np.clip(rate, 1e-3, 0.5), 0.1),
            padded(np.clip(scale / deviation, 4.0, CLIP) ** 2, 1.0),
            padded(np.ones(size), 1.0),
            counts,
            padded_zeros(size),
            padded_zeros(size, size),
            *(padded_zeros(size) for _ in range(7)),
            memory,
            KNOBS.copy(),
        ]
    )


@inline
def _bell(squared: Vector) -> Vector:
    """exp(-squared / 2), from a Taylor polynomial squared six times: within 0.1% to 6 deviations."""
    step = smaller(squared, 1e3) * (1.0 / 128.0)
    value = fma(fma(fma(fma(step, 1.0 / 24.0, 1.0 / 6.0), step, 0.5), step, 1.0), step, 1.0)
    value = value * value
    value = value * value
    value = value * value
    value = value * value
    value = value * value
    return where_above(squared, 1e3, 0.0, 1.0 / (value * value))


@inline
def _posterior(model: Mixture, k: int, error: Vector, spread: Vector) -> tuple[Vector, Vector]:
    """The probabilities that an error with the given predictive variance is ordinary, and in the tail."""
    tail = model.knobs[0]
    squared = error * error
    standard = squared / spread
    rate, tail_rate = load(model.outlier_rate, k), load(model.tail_rate, k)
    scale = larger(load(model.outlier_scale, k), model.knobs[2] ** 2 * spread)
    inlier = (1.0 - rate) / root((2.0 * np.pi) * spread)
    ordinary = inlier * (1.0 - tail_rate) * _bell(standard)
    wide = inlier * tail_rate * _bell(standard * (1.0 / tail)) * tail**-0.5
    outlier = rate * root(scale) / (np.pi * (scale + squared))
    norm = 1.0 / (ordinary + wide + outlier)
    return ordinary * norm, wide * norm


@implements(clean, Mixture)
def _weigh(model: Mixture, update: SeparateRls, row: Row, screening: bool, adapting: bool) -> None:
    measure_leverage(update, row)
    length, size = len(row.residual), row.n_outputs
    tail = model.knobs[0]
    for i in range(size):
        model.own[i] = model.correlation[i, i]
    for k in range(0, length, WIDTH):
        unit = load(model.unit, k)
        residual = clip(load(row.residual, k) / unit, splat(CLIP))
        variance = load(model.variance, k)
        doubt = smaller(model.knobs[5] * load(row.doubt, k) / (unit * unit), model.knobs[6] * variance)
        spread = fma(variance * larger(load(model.volatility, k), 1.0), 1.0 + load(row.leverage, k), doubt)
        ordinary, wide = _posterior(model, k, residual, spread)
        trust = root(load(row.observed, k) * fma(wide, 1.0 / tail, ordinary))
        store(model.residual, k, residual)
        store(model.spread, k, spread)
        store(model.trust, k, larger(trust, 1e-4))
        store(model.scaled, k, trust * residual / root(spread))
        store(model.filled, k, larger(trust, 1e-4) / root(larger(load(model.own, k), 1e-100)))
    shrink = model.knobs[3] * (1.0 - max(0.01, size / (size + model.counts[0, 0])))
    for i in range(size):
        for k in range(0, length, WIDTH):
            product = shrink * model.filled[i] * load(model.filled, k) * load(model.correlation, (i, k))
            store(model.precision, (i, k), product)
        model.precision[i, i] = 1.0
    invert(model.precision, size, model.pull)
    combine(model.pull, model.scaled, model.precision, size)
    for i in range(size):
        model.own[i] = model.precision[i, i]
    for k in range(0, length, WIDTH):
        trust, spread, residual = load(model.trust, k), load(model.spread, k), load(model.residual, k)
        observed, unit = load(row.observed, k), load(model.unit, k)
        alone = 1.0 / larger(load(model.own, k), 1.0)
        mean = (load(model.scaled, k) - load(model.pull, k) * alone) / trust
        left = larger(1.0 - (1.0 - alone) / (trust * trust), 0.01)
        deviation = root(spread)
        ordinary, wide = _posterior(model, k, residual - mean * deviation, spread * left)
        inlier = observed * (ordinary + wide)
        precision = observed * fma(wide, 1.0 / tail, ordinary)
        weight = observed * fma(wide, model.knobs[8] / tail, ordinary)
        standard = residual / deviation
        store(row.weight, k, where_above(weight, 1e-9, weight * load(row.active, k), 0.0))
        store(row.cleaned, k, residual * unit)
        flagged = where_above(inlier, 0.5, 0.0, observed)
        store(row.outliers, k, flagged * (load(row.residual, k) - mean * deviation * unit))
        guess = mean * deviation * unit
        if model.knobs[9] > 0:
            store(row.repaired, k, where_above(inlier, 0.5, load(row.residual, k), guess))
            store(row.repair_variance, k, where_above(inlier, 0.5, 0.0, spread * left * unit * unit))
        else:
            store(row.repaired, k, where_above(inlier, 0.999, load(row.residual, k), guess + inlier * (residual * unit - guess)))
            store(row.repair_variance, k, (1.0 - inlier) * spread * left * unit * unit)
        store(row.gross, k, where_above(magnitude(standard), GROSS, 1.0, 0.0))
        share = root(precision)
        store(model.filled, k, fma(share, standard, (1.0 - inlier) * mean))
        if adapting:
            fresh = load(row.active, k)
            keep = 1.0 - fresh * (1.0 / model.memory)
            outlier = fresh * (1.0 - inlier)
            entries = fma(keep, load(model.counts, (0, k)), fresh)
            inliers = fma(keep, load(model.counts, (1, k)), fresh * inlier) + 1e-9
            outliers = larger(fma(keep, load(model.counts, (2, k)), outlier), 1.0)
            store(model.counts, (0, k), entries)
            store(model.counts, (1, k), inliers)
            store(model.counts, (2, k), outliers)
            variance, vol = load(model.variance, k), load(model.volatility, k)
            squared = standard * standard
            variance = variance * (1.0 + fresh * (precision * squared * larger(vol, 1.0) - inlier) / larger(inliers, 10.0))
            store(model.variance, k, larger(variance, load(model.least_variance, k)))
            tail_rate = load(model.tail_rate, k)
            tail_rate = tail_rate + fresh * (wide - inlier * tail_rate) / larger(inliers, 10.0)
            store(model.tail_rate, k, smaller(larger(tail_rate, model.knobs[7]), 0.4))
            rate = load(model.outlier_rate, k)
            rate = rate + (outlier - fresh * rate) / entries
            store(model.outlier_rate, k, smaller(larger(rate, 1e-4), model.knobs[10]))
            scale = load(model.outlier_scale, k)
            pull = (residual * residual - scale) / (residual * residual + scale)
            store(model.outlier_scale, k, larger(scale * (1.0 + outlier * pull / larger(0.5 * outliers, 2.0)), model.knobs[2] ** 2 * variance))
            g = model.knobs[1]
            vol = vol + g * fresh * (inlier * (squared * larger(vol, 1.0) - vol) + (1.0 - inlier) * model.knobs[4] * vol)
            store(model.volatility, k, smaller(vol, model.knobs[11]))
    if adapting:
        step = 1.0 / max(model.counts[0, 0], 30.0 * size)
        blend_outer(model.correlation, 1.0 - step, step, model.filled, model.filled)
