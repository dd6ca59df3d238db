"""The likeliest labels for one output of an ARX model, from all of its rows: a beam search over Kalman filters.

One row cannot tell a spike from a real shock to the plant, but the next rows can: a shock goes on through the
lags, and a spike does not. Each hypothesis is a history of labels, with the mean and covariance of the true lags.
Everything is in noise deviations.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Integers, Mask
from ..compiler.jit import inline, kernel

REAL, GLITCH, SHIFTED = range(3)
"""A reading is the output, or says nothing of it, or is off by as much as the glitch before it."""
_BEAM, _DEPTH = 16, 16
"""Hypotheses that are kept, and the lags that later rows may still correct."""
_HOPELESS = 30.0
"""A hypothesis that costs this much more than the best is dropped."""
_PLAIN = 2.5
"""A reading that is surely within this many deviations of its prediction is real. So most rows need one hypothesis."""
_TAIL_RATE, _TAIL, _SHOCK_RATE, _SHOCK_SCALE = 0.03, 9.0, 0.003, 4.0
"""A real innovation is normal, or sometimes of a larger variance, or rarely a shock with a Cauchy law."""
_CONFIRMING = 3
"""A shock with fewer rows than this after it needs more proof."""
_AGILITY, _ROUGHEST = 0.3, 50.0
"""Shocks come in spells. Each row renews this share of the roughness, up to this."""
_LEAST_RATE, _RUN_RATE = 0.005, 0.2
"""The least probability of a glitch, and of one straight after another."""
_START_SHIFT, _KEEP_SHIFT, _LEAST_SHIFT = 0.3, 0.85, 8.0
"""The probabilities that a glitch's offset lasts, and lasts on, if it is this many deviations."""
_FIRST_TIE, _NEXT_TIE = 5.0, 3.0
"""The cost of calling a tied reading a glitch, whose value needs no explaining. A perfect prediction costs 0.95."""


class Series(NamedTuple):
    values: Array  # (n,): NaN where missing
    drive: Array  # (n,): the prediction without the output's own lags, or NaN
    variance: Array  # (n,): of the innovation
    tied: Mask
    feedback: Array  # (K,)
    extent: float  # the deviation of a value that nothing predicts
    outlier_rate: float
    outlier_scale: float
    robust: bool  # False believes every reading


class Beam(NamedTuple):
    """The first axis of length 2 alternates between a row and the next."""

    mean: Array  # (2, beam, K): newest first
    covariance: Array  # (2, beam, depth, depth)
    cost: Array  # (2, beam): minus the log-likelihood
    shift: Array  # (2, beam): the offset of the last glitch, or NaN
    roughness: Array  # (2, beam): the recent variance of the innovations, over the usual one
    history: Integers  # (2, beam): two bits for each recent label
    gain: Array  # (depth,)
    offers: Array  # (3 beam,): the cost of each hypothesis with each label
    choices: Integers  # (n, beam): the offer that each hypothesis came from
    path: Integers  # (n,): the answer


def new_beam(rows: int, lags: int) -> Beam:
    depth = min(lags, _DEPTH)
    numbers = (np.zeros((2, _BEAM, *shape)) for shape in ((lags,), (depth, depth), (), (), ()))
    history, choices, path = (np.zeros(shape, dtype=np.int64) for shape in ((2, _BEAM), (rows, _BEAM), rows))
    return Beam._make([*numbers, history, np.zeros(depth), np.zeros(3 * _BEAM), choices, path])


@inline
def _reset(series: Series, beam: Beam) -> None:
    beam.cost[0, 0], beam.shift[0, 0], beam.roughness[0, 0], beam.history[0, 0] = 0.0, math.nan, 1.0, REAL
    for j in range(len(series.feedback)):
        beam.mean[0, 0, j] = 0.0
    for j in range(len(beam.gain)):
        for k in range(len(beam.gain)):
            beam.covariance[0, 0, j, k] = series.extent**2 * (j == k)


@inline
def _predict(series: Series, beam: Beam, n: int, h: int) -> tuple[float, float]:
    """The mean of row n's output and the variance that the lags add. `gain` gets its covariance with them."""
    now, known = n % 2, math.isfinite(series.drive[n])
    mean, doubt = series.drive[n], 0.0
    for j in range(len(series.feedback)):
        mean += series.feedback[j] * beam.mean[now, h, j]
    for j in range(len(beam.gain)):
        total = 0.0
        for k in range(len(beam.gain) * known):
            total += beam.covariance[now, h, j, k] * series.feedback[k]
        beam.gain[j] = total
        doubt += total * series.feedback[j]
    return (mean, max(doubt, 0.0)) if known else (0.0, series.extent**2)


@inline
def _cauchy(error: float, scale: float) -> float:
    return scale / (math.pi * (scale * scale + error * error))


@inline
def _ordinary(error: float, variance: float) -> float:
    tail = math.exp(-0.5 * error * error / (_TAIL * variance))
    return ((1 - _TAIL_RATE) * tail**_TAIL + _TAIL_RATE * tail / math.sqrt(_TAIL)) / math.sqrt(2 * math.pi * variance)


@inline
def _offer(series: Series, beam: Beam, n: int, h: int) -> None:
    now, (mean, doubt) = n % 2, _predict(series, beam, n, h)
    error, variance, last = series.values[n] - mean, doubt + series.variance[n], beam.history[now, h] & 3
    real = glitch = shifted = 0.0
    if math.isnan(error):
        glitch = 1.0
    elif not series.robust:
        real = 1.0
    else:
        deviation, shift = math.sqrt(variance), beam.shift[now, h]
        lasting = 0.0 if math.isnan(shift) else _KEEP_SHIFT if last == SHIFTED else _START_SHIFT
        rate = max(series.outlier_rate, _RUN_RATE if last == GLITCH else _LEAST_RATE)
        rough = _ordinary(error, doubt + series.variance[n] * max(beam.roughness[now, h], 1.0))
        shock = _SHOCK_RATE if n + _CONFIRMING < len(series.values) else _SHOCK_RATE**2
        real = (_ordinary(error, variance) + rough) / 2 + shock * _cauchy(error, _SHOCK_SCALE * deviation)
        real *= (1 - lasting) * (1 - rate)
        glitch = (1 - lasting) * rate * _cauchy(error, max(series.outlier_scale, _SHOCK_SCALE * deviation))
        if series.tied[n]:
            glitch = math.exp(-_NEXT_TIE if last == GLITCH else -_FIRST_TIE)
        elif lasting > 0:
            shifted = lasting * _ordinary(error - shift, variance)
        elif error * error + doubt < _PLAIN**2 * series.variance[n]:
            glitch = 0.0
    for label, density in enumerate((real, glitch, shifted)):
        beam.offers[3 * h + label] = beam.cost[now, h] - math.log(density) if density > 0 else math.inf


@inline
def _advance(series: Series, beam: Beam, n: int, h: int, label: int, to: int) -> float:
    """Make hypothesis `to` of the next row from `h` and a label. Returns the variance that the lags added."""
    now, then, depth, (mean, doubt) = n % 2, 1 - n % 2, len(beam.gain), _predict(series, beam, n, h)
    value, variance, shift, precision = series.values[n], doubt + series.variance[n], math.nan, 0.0
    roughness = beam.roughness[now, h]
    if label == GLITCH:
        if abs(value - mean) > _LEAST_SHIFT * math.sqrt(variance) and not series.tied[n]:
            shift = value - mean
        # A model that runs on its own predictions must not run away.
        value, variance = min(max(mean, -2 * series.extent), 2 * series.extent), min(variance, series.extent**2)
    else:
        if label == SHIFTED:
            shift = beam.shift[now, h]
            value -= shift
        precision = 1 / variance
        roughness = min(roughness + _AGILITY * ((value - mean) ** 2 * precision - roughness), _ROUGHEST)
    for j in range(len(series.feedback) - 1):
        move = beam.gain[j] * precision * (value - mean) if j < depth else 0.0
        beam.mean[then, to, j + 1] = beam.mean[now, h, j] + move
    beam.mean[then, to, 0], beam.shift[then, to], beam.roughness[then, to] = value, shift, roughness
    share = math.sqrt(variance / (doubt + series.variance[n])) * (label == GLITCH)
    beam.covariance[then, to, 0, 0] = variance * (label == GLITCH)
    for j in range(depth - 1):
        beam.covariance[then, to, 0, j + 1] = beam.covariance[then, to, j + 1, 0] = share * beam.gain[j]
        for k in range(depth - 1):
            beam.covariance[then, to, j + 1, k + 1] = (
                beam.covariance[now, h, j, k] - beam.gain[j] * beam.gain[k] * precision
            )
    return doubt


@inline
def _run_length(history: int) -> int:
    """Grows with the number of REAL labels at the end of a history."""
    return history & -history if history else 1 << 62


@kernel
def find_glitches(series: Series, beam: Beam) -> None:
    """Fill `beam.path`. Of the hypotheses whose lags have the same labels, only the best goes on.

    So does the one that has believed the readings for longest. After a run of shocks it is the only way back.
    """
    _reset(series, beam)
    count, recent = 1, (1 << 2 * len(beam.gain)) - 1
    for n in range(len(series.values)):
        now, then, offers, count = n % 2, 1 - n % 2, 3 * count, 0
        trusting = 0
        for h in range(offers // 3):
            _offer(series, beam, n, h)
            if _run_length(beam.history[now, h]) > _run_length(beam.history[now, trusting]):
                trusting = h
        for last in range(2 * offers):
            best = 0
            for offer in range(offers):
                best = offer if beam.offers[offer] < beam.offers[best] else best
            if count == _BEAM - 1 or (count > 0 and not beam.offers[best] < beam.cost[then, 0] + _HOPELESS):
                best, last = 3 * trusting + REAL, -1
            cost, beam.offers[best] = beam.offers[best], math.inf
            if count > 0 and cost == math.inf:
                break
            history, new = (4 * beam.history[now, best // 3] + best % 3) & recent, True
            for other in range(count):
                new &= beam.history[then, other] != history
            if new:
                _advance(series, beam, n, best // 3, best % 3, count)
                beam.cost[then, count], beam.history[then, count], beam.choices[n, count] = cost, history, best
                count += 1
            if last < 0:
                break
    h = 0
    for n in range(len(series.values) - 1, -1, -1):
        h, beam.path[n] = divmod(beam.choices[n, h], 3)


@kernel
def follow(series: Series, beam: Beam, means: Array, variances: Array, doubt: Array) -> None:
    """Filter along `beam.path`. `means` and `variances` (n + 1, K) get the lags as they stand before each row."""
    _reset(series, beam)
    for n in range(len(means)):
        for j in range(means.shape[1]):
            means[n, j] = beam.mean[n % 2, 0, j]
        for j in range(len(beam.gain)):
            variances[n, j] = max(beam.covariance[n % 2, 0, j, j], 0.0)
        if n < len(doubt):
            doubt[n] = _advance(series, beam, n, 0, beam.path[n], 0)
