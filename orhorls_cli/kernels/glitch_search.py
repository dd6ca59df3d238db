"""This module labels the readings of one output of an ARX model as real or bad, by a beam search over Kalman filters.

One row cannot tell a spike from a real shock to the plant, but the next rows can: a shock shows in later outputs too,
and a spike does not. So the search runs through all the rows and keeps the likeliest *hypotheses*. Each is a history of
labels, with the Kalman filter's mean and covariance of the true lagged outputs under those labels.

A *candidate* is a hypothesis together with a label for the next row. A *cost* is minus a log-likelihood. All values are
in standard deviations of the noise.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Integers, Mask
from ..compiler.jit import inline, kernel

REAL = 0
"""The label of a reading that is the true output."""
GLITCH = 1
"""The label of a reading that says nothing about the true output, or is missing."""
SHIFTED = 2
"""The label of a reading that is the true output plus a lasting offset, which began as a large sensor error."""
_LABELS = 3
"""The number of labels that the beam search can give a reading: REAL, GLITCH and SHIFTED.

Giving the search's hypothesis number h a label for the next row has the index _LABELS * h + label.
"""
_LABEL_BITS = 2
"""The bits that one reading's label (REAL, GLITCH or SHIFTED) takes in an integer of `Beam.history`."""
_LABEL_MASK = (1 << _LABEL_BITS) - 1
"""`history & _LABEL_MASK` is the newest reading's label (REAL, GLITCH or SHIFTED), for one of `Beam.history`."""

_BEAM_WIDTH = 16
"""The most hypotheses (ways to label the readings so far as good or bad) that the beam search keeps at a row."""
_MAX_DEPTH = 16
"""The beam search's Kalman filters keep a covariance for, and so can correct, at most this many lagged outputs."""
_PRUNING_COST = 30.0
"""The beam search drops a labelling of the readings whose log-likelihood is this far below that of the best one."""
_SURELY_REAL = 2.5
"""A reading is not considered as a sensor error if e^2 + v < _SURELY_REAL^2 s, which keeps the beam search narrow.

e is its prediction error, s the innovation variance, and v the variance that uncertain lagged outputs add to the
prediction.
"""

_TAIL_RATE = 0.03
"""The weight of the wider of the two normal distributions whose mixture models a good reading's innovation."""
_TAIL_VARIANCE = 9.0
"""A good reading's innovation is a mixture of two normal distributions. This is the ratio of their variances."""
_SHOCK_RATE = 0.003
"""The probability that a good reading's innovation is a shock: a large, Cauchy-distributed kick to the plant."""
_SHOCK_SCALE = 4.0
"""The Cauchy scale of a large real disturbance, and the least one of a sensor error, over sqrt(v).

v is the variance of the prediction error.
"""
_CONFIRMING_ROWS = 3
"""If fewer rows than this follow a reading, its prior probability of being a large real disturbance is squared.

Only later rows can tell such a disturbance from a sensor error.
"""
_VOLATILITY_RATE = 0.3
"""The rate r in v += r (z^2 - v), the running mean v of the squared standardised innovations z^2."""
_MAX_VOLATILITY = 50.0
"""The cap on the recent variance of the innovations, as a multiple of their usual variance."""

_MIN_GLITCH_RATE = 0.005
"""The least prior probability that a reading is a glitch (a sensor error that says nothing of the true output)."""
_MIN_REPEAT_GLITCH_RATE = 0.2
"""The least prior probability that a reading is a glitch (a sensor error) when the reading before it was one."""
_MIN_SHIFT = 8.0
"""A bad reading may start a lasting sensor offset if its prediction error is over this many standard deviations."""
_START_SHIFT_RATE = 0.3
"""The prior probability that a large sensor error lasts into the next reading, as an offset of the same size."""
_KEEP_SHIFT_RATE = 0.85
"""The prior probability that a sensor's offset, which two or more readings have shared, is in the next one too."""
_FIRST_TIE_COST = 5.0
"""Minus the log-likelihood of labelling a stuck or clipped reading as a sensor error, if the last one was not.

It does not depend on the reading's value. For comparison, labelling a perfectly predicted reading as good costs 0.95.
"""
_NEXT_TIE_COST = 3.0
"""Minus the log-likelihood of labelling a stuck or clipped reading as a sensor error, straight after another."""


class ArxSeries(NamedTuple):
    """One output's n readings, and its ARX model with K lags.

    Values have a constant offset taken off, and are in standard deviations of the noise. A *glitch* is a reading that
    says nothing about the true output.
    """

    values: Array
    """(n,): the readings, with NaN where one is missing."""
    drive: Array
    """(n,): the part of each prediction that does not come from the output's own lags, or NaN where that is unknown."""
    variance: Array
    """(n,): the variance of each row's innovation."""
    tied: Mask
    """(n,): True where a reading repeats a value too exactly to be a measurement, as when it is stuck or clipped."""
    feedback: Array
    """(K,): the coefficients of the output's own lags, newest first."""
    extent: float
    """The standard deviation of a value that nothing predicts, which is about half of the output's range."""
    outlier_rate: float
    """The prior probability that a reading is a glitch."""
    outlier_scale: float
    """The scale of the glitches' Cauchy distribution."""
    robust: bool
    """False takes every reading that is not missing for the true output."""


class Beam(NamedTuple):
    """The hypotheses of a beam search over n rows, for a model with K lags, and the search's result.

    A hypothesis gives each reading so far a label: REAL, GLITCH (a sensor error) or SHIFTED (the true output plus a
    lasting offset). It has its own Kalman filter for the true lagged outputs. `width` is the most hypotheses kept, and
    `depth` the number of lags that have a covariance. An axis of length 2 holds the hypotheses before row i at the
    index i % 2, and those after that row at the other index.
    """

    mean: Array
    """(2, width, K): the mean of the true lagged outputs, newest first."""
    covariance: Array
    """(2, width, depth, depth): the covariance of the newest true lagged outputs."""
    cost: Array
    """(2, width): minus the log-likelihood of the readings so far."""
    shift: Array
    """(2, width): the sensor offset that the next reading has if it is SHIFTED, or NaN if it cannot be."""
    volatility: Array
    """(2, width): the recent variance of the innovations, as a multiple of their usual variance."""
    history: Integers
    """(2, width): the latest `depth` labels, two bits each, with the newest in the lowest bits."""
    cross_covariance: Array
    """(depth,): scratch space for the covariance between a row's true output and its lagged outputs."""
    candidate_costs: Array
    """(3 width,): scratch space for the cost of giving each hypothesis h each label, at the index 3 h + label."""
    parents: Integers
    """(n, width): for each hypothesis after a row, 3 h + label, for the hypothesis h and label that it came from."""
    path: Integers
    """(n,): the result, which is the likeliest label of each row."""


def new_beam(rows: int, lags: int) -> Beam:
    """Return a `Beam` of zeros for a search over `rows` readings of an output with `lags` lags of its own."""
    depth = min(lags, _MAX_DEPTH)
    return Beam(
        mean=np.zeros((2, _BEAM_WIDTH, lags)),
        covariance=np.zeros((2, _BEAM_WIDTH, depth, depth)),
        cost=np.zeros((2, _BEAM_WIDTH)),
        shift=np.zeros((2, _BEAM_WIDTH)),
        volatility=np.zeros((2, _BEAM_WIDTH)),
        history=np.zeros((2, _BEAM_WIDTH), dtype=np.int64),
        cross_covariance=np.zeros(depth),
        candidate_costs=np.zeros(_LABELS * _BEAM_WIDTH),
        parents=np.zeros((rows, _BEAM_WIDTH), dtype=np.int64),
        path=np.zeros(rows, dtype=np.int64),
    )


@inline
def _reset(series: ArxSeries, beam: Beam) -> None:
    """Start the beam search with one hypothesis: lagged outputs of mean 0 and standard deviation `series.extent`."""
    beam.cost[0, 0] = 0.0
    beam.shift[0, 0] = math.nan
    beam.volatility[0, 0] = 1.0
    beam.history[0, 0] = REAL
    for j in range(len(series.feedback)):
        beam.mean[0, 0, j] = 0.0
    depth = len(beam.cross_covariance)
    for j in range(depth):
        for k in range(depth):
            identity = 1.0 if j == k else 0.0
            beam.covariance[0, 0, j, k] = series.extent**2 * identity


@inline
def _predict(series: ArxSeries, beam: Beam, n: int, h: int) -> tuple[float, float]:
    """Return the mean of row n's true output under hypothesis h, and the variance that the uncertain lags add to it.

    A hypothesis is one labelling of the earlier readings as good or bad, with its Kalman estimate of the lagged
    outputs. `beam.cross_covariance` receives the output's covariance with those. If `series.drive[n]`, the rest of the
    prediction, is unknown, then the mean and that covariance are 0, and the variance is `series.extent` squared.
    """
    now = n % 2
    depth = len(beam.cross_covariance)
    is_predictable = math.isfinite(series.drive[n])
    mean = series.drive[n]
    for j in range(len(series.feedback)):
        mean += series.feedback[j] * beam.mean[now, h, j]
    lag_variance = 0.0
    for j in range(depth):
        covariance = 0.0
        if is_predictable:
            for k in range(depth):
                covariance += beam.covariance[now, h, j, k] * series.feedback[k]
        beam.cross_covariance[j] = covariance
        lag_variance += covariance * series.feedback[j]
    if not is_predictable:
        return 0.0, series.extent**2
    return mean, max(lag_variance, 0.0)


@inline
def _cauchy_density(error: float, scale: float) -> float:
    """Return the density at `error` of a Cauchy distribution with the given `scale` and a centre of 0."""
    return scale / (math.pi * (scale * scale + error * error))


@inline
def _noise_density(error: float, variance: float) -> float:
    """Return the density at `error` of ordinary noise, which is a mixture of two normal distributions about 0.

    One has the given `variance`. The other has _TAIL_VARIANCE times as much, and the probability _TAIL_RATE.
    """
    wide_exponential = math.exp(-0.5 * error * error / (_TAIL_VARIANCE * variance))
    narrow = (1 - _TAIL_RATE) * wide_exponential**_TAIL_VARIANCE
    wide = _TAIL_RATE * wide_exponential / math.sqrt(_TAIL_VARIANCE)
    return (narrow + wide) / math.sqrt(2 * math.pi * variance)


@inline
def _score_candidates(series: ArxSeries, beam: Beam, n: int, h: int) -> None:
    """Write into `beam.candidate_costs` the total cost of hypothesis h with each of the three labels for row n.

    A hypothesis is one labelling of the earlier readings, and its cost is minus its log-likelihood. The labels are
    REAL, GLITCH (a sensor error) and SHIFTED (the true output plus a lasting offset). A label adds minus the logarithm
    of its prior probability times the reading's density under it. A label that is ruled out gets an infinite cost.
    """
    now = n % 2
    mean, lag_variance = _predict(series, beam, n, h)
    error = series.values[n] - mean
    variance = lag_variance + series.variance[n]
    last_label = beam.history[now, h] & _LABEL_MASK

    real = glitch = shifted = 0.0
    if math.isnan(error):
        glitch = 1.0
    elif not series.robust:
        real = 1.0
    else:
        # Work out the prior probabilities of a lasting offset, a sensor error and a shock (a large real disturbance).
        shift = beam.shift[now, h]
        if math.isnan(shift):
            shift_rate = 0.0
        elif last_label == SHIFTED:
            shift_rate = _KEEP_SHIFT_RATE
        else:
            shift_rate = _START_SHIFT_RATE
        min_glitch_rate = _MIN_REPEAT_GLITCH_RATE if last_label == GLITCH else _MIN_GLITCH_RATE
        glitch_rate = max(series.outlier_rate, min_glitch_rate)
        can_be_confirmed = n + _CONFIRMING_ROWS < len(series.values)
        shock_rate = _SHOCK_RATE if can_be_confirmed else _SHOCK_RATE**2

        # A real reading has the usual noise or the recent noise, with equal odds, or else it is a large real
        # disturbance.
        shock_scale = _SHOCK_SCALE * math.sqrt(variance)
        recent_variance = lag_variance + series.variance[n] * max(beam.volatility[now, h], 1.0)
        noise_density = (_noise_density(error, variance) + _noise_density(error, recent_variance)) / 2
        real = noise_density + shock_rate * _cauchy_density(error, shock_scale)
        real *= (1 - shift_rate) * (1 - glitch_rate)

        glitch_scale = max(series.outlier_scale, shock_scale)
        glitch = (1 - shift_rate) * glitch_rate * _cauchy_density(error, glitch_scale)
        if series.tied[n]:
            tie_cost = _NEXT_TIE_COST if last_label == GLITCH else _FIRST_TIE_COST
            glitch = math.exp(-tie_cost)
        elif shift_rate > 0:
            shifted = shift_rate * _noise_density(error - shift, variance)
        elif error * error + lag_variance < _SURELY_REAL**2 * series.variance[n]:
            glitch = 0.0

    for label, density in enumerate((real, glitch, shifted)):
        cost = beam.cost[now, h] - math.log(density) if density > 0 else math.inf
        beam.candidate_costs[_LABELS * h + label] = cost


@inline
def _extend(series: ArxSeries, beam: Beam, n: int, h: int, label: int, child: int) -> float:
    """Take one Kalman step: make hypothesis `child` after row n from hypothesis h before it, and the row's `label`.

    A hypothesis is one labelling of the readings as REAL, GLITCH (a sensor error) or SHIFTED (offset). This sets the
    child's mean and covariance of the true lagged outputs, its sensor offset and its recent innovation variance. Return
    the variance that the uncertain lags added to the prediction of row n.
    """
    now = n % 2
    after = 1 - now
    depth = len(beam.cross_covariance)
    cross_covariance = beam.cross_covariance
    mean, lag_variance = _predict(series, beam, n, h)
    predictive_variance = lag_variance + series.variance[n]

    # Decide the value that becomes the newest lag. Only a reading that is not a glitch corrects the older lags.
    value = series.values[n]
    variance = predictive_variance
    volatility = beam.volatility[now, h]
    shift = math.nan
    precision = 0.0
    if label == GLITCH:
        if abs(value - mean) > _MIN_SHIFT * math.sqrt(variance) and not series.tied[n]:
            shift = value - mean
        # The prediction replaces a glitch. It is clamped, so that a model on its own predictions cannot run away.
        value = min(max(mean, -2 * series.extent), 2 * series.extent)
        variance = min(variance, series.extent**2)
    else:
        if label == SHIFTED:
            shift = beam.shift[now, h]
            value -= shift
        precision = 1 / variance
        squared_innovation = (value - mean) ** 2 * precision
        volatility = min(volatility + _VOLATILITY_RATE * (squared_innovation - volatility), _MAX_VOLATILITY)
    beam.shift[after, child] = shift
    beam.volatility[after, child] = volatility

    # Correct the means of the lags, and move each of them one place back.
    for j in range(len(series.feedback) - 1):
        correction = cross_covariance[j] * precision * (value - mean) if j < depth else 0.0
        beam.mean[after, child, j + 1] = beam.mean[now, h, j] + correction
    beam.mean[after, child, 0] = value

    # Correct and move the lags' covariance too. The newest lag is exact unless it replaces a glitch.
    is_uncertain = 1.0 if label == GLITCH else 0.0
    cross_scale = math.sqrt(variance / predictive_variance) * is_uncertain
    beam.covariance[after, child, 0, 0] = variance * is_uncertain
    for j in range(depth - 1):
        with_newest = cross_scale * cross_covariance[j]
        beam.covariance[after, child, 0, j + 1] = with_newest
        beam.covariance[after, child, j + 1, 0] = with_newest
        for k in range(depth - 1):
            explained = cross_covariance[j] * cross_covariance[k] * precision
            beam.covariance[after, child, j + 1, k + 1] = beam.covariance[now, h, j, k] - explained
    return lag_variance


@inline
def _real_run_key(history: int) -> int:
    """Return a number that grows with the count of consecutive REAL labels at the newest end of `history`.

    REAL is 0 and the newest label is in the lowest bits, so the value of the lowest set bit serves.
    """
    if history == 0:
        return 1 << 62
    return history & -history


@kernel
def find_glitches(series: ArxSeries, beam: Beam) -> None:
    """Fill `beam.path` with the likeliest label (REAL, GLITCH or SHIFTED) of each reading in `series`, by beam search.

    A hypothesis is one labelling of the readings so far. At each row, the likeliest candidates (a hypothesis with a
    label for the row) go on. Of those whose lagged outputs have the same labels, only the best does. One place is kept
    for the hypothesis that ends in the longest run of REAL labels, with this reading REAL too. After a run of large
    real disturbances, that hypothesis is the only one that still follows the readings.
    """
    _reset(series, beam)
    depth = len(beam.cross_covariance)
    history_mask = (1 << (_LABEL_BITS * depth)) - 1
    costs = beam.candidate_costs
    n_hypotheses = 1
    for n in range(len(series.values)):
        now = n % 2
        after = 1 - now

        longest_real = 0
        for h in range(n_hypotheses):
            _score_candidates(series, beam, n, h)
            if _real_run_key(beam.history[now, h]) > _real_run_key(beam.history[now, longest_real]):
                longest_real = h

        # Take the candidates from the cheapest up. Each one that has been taken gets an infinite cost.
        n_candidates = _LABELS * n_hypotheses
        n_kept = 0
        for _ in range(2 * n_candidates):
            chosen = 0
            for candidate in range(n_candidates):
                if costs[candidate] < costs[chosen]:
                    chosen = candidate
            is_too_costly = n_kept > 0 and not costs[chosen] < beam.cost[after, 0] + _PRUNING_COST
            is_reserved_place = n_kept == _BEAM_WIDTH - 1 or is_too_costly
            if is_reserved_place:
                chosen = _LABELS * longest_real + REAL
            cost = costs[chosen]
            costs[chosen] = math.inf
            if n_kept > 0 and cost == math.inf:
                break

            parent = chosen // _LABELS
            label = chosen % _LABELS
            history = ((beam.history[now, parent] << _LABEL_BITS) + label) & history_mask
            is_new = True
            for other in range(n_kept):
                is_new &= beam.history[after, other] != history
            if is_new:
                _extend(series, beam, n, parent, label, n_kept)
                beam.cost[after, n_kept] = cost
                beam.history[after, n_kept] = history
                beam.parents[n, n_kept] = chosen
                n_kept += 1
            if is_reserved_place:
                break
        n_hypotheses = n_kept

    # Trace the labels back from the best final hypothesis, which is the first.
    h = 0
    for n in range(len(series.values) - 1, -1, -1):
        chosen = beam.parents[n, h]
        beam.path[n] = chosen % _LABELS
        h = chosen // _LABELS


@kernel
def filter_along_path(series: ArxSeries, beam: Beam, means: Array, variances: Array, lag_variances: Array) -> None:
    """Run one Kalman filter over the n readings of `series`, taken as good or bad as `beam.path` says.

    `means` and `variances` (n + 1, lags) receive the mean and variance of the true lagged outputs, newest first, before
    each row and after the last. `variances` is left alone for lags beyond _MAX_DEPTH. `lag_variances` (n,) receives the
    variance that the uncertain lags add to each row's prediction.
    """
    _reset(series, beam)
    for n in range(len(means)):
        now = n % 2
        for j in range(means.shape[1]):
            means[n, j] = beam.mean[now, 0, j]
        for j in range(len(beam.cross_covariance)):
            variances[n, j] = max(beam.covariance[now, 0, j, j], 0.0)
        if n < len(lag_variances):
            lag_variances[n] = _extend(series, beam, n, 0, beam.path[n], 0)
