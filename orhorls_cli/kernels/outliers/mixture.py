"""This module finds outliers for `or-rls-auto`, by a mixture model of the residual that is learnt as rows arrive.

The model
---------
One output's residual e is ordinary noise, noise from a wider tail, or an outlier:

    p(e) = (1 - rho) [(1 - tau) Normal(e; 0, s) + tau Normal(e; 0, 9 s)] + rho Cauchy(e; c)
    s = sigma^2 max(h, 1) (g + leverage) + the variance that repaired lags add

    rho, c    The outliers' rate, which is at most 1/2, and their scale, which is at least 4 sqrt(s).
    tau       The share of the noise that is in the wider tail.
    sigma^2   The noise's baseline variance. C is the noise's correlation between the outputs.
    h         The *volatility*: the variance of about the last 3 rows, over the baseline.
    g         How the noise grows with the signal, from `profile.py`. It is usually 1.

rho, c, tau, sigma^2 and C are learnt over 1 / (1 - forgetting) rows, kept within 200 to 2,000. A batch fit supplies
their first values, and g. The tail and the volatility are for real noise, which is heavy-tailed and comes in rough
spells. A fixed threshold would throw those rows away just when the system is drifting.

One row
-------
1. Each entry is judged alone. Bayes' rule gives the probabilities p1 of ordinary noise and p2 of the tail, and the
   weight w = p1 + p2 / 9.
2. Each entry is judged again, given what the other outputs say about its noise, which catches small outliers. It is
   flagged if its probability of being an *inlier*, q = p1 + p2, is at most 1/2, or if it is beyond 6 deviations without
   the volatility.
3. The update, in `updates/separate_rls.py`, learns from e with the weight w. An outlier has a weight near 0, as if it
   were missing. Where h g is over 25, the weight falls in proportion.
4. One step of online expectation-maximisation updates the model, as `_update_parameters` sets out. C averages the
   standardised residuals, with an outlier replaced by its conditional mean.

For L outputs, screening a row costs O(L^3).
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
from ..dense import combine, condition, diagonal, new_condition_scratch, rank_one_update
from ..profile import relative_variance
from ..prox import clip
from ..row import (
    FROZEN,
    GLITCH_ODDS,
    GLITCH_REJECTION_RATE,
    GROSS,
    LEARNING,
    MAX_LEVERAGE,
    MAX_RESIDUAL,
    REMOTE_LEVERAGE,
    UNUSUAL_LEVERAGE,
    Row,
    screen,
)

ENTRIES = 0
"""The row of `Mixture.counts` that holds the discounted number of readings that the noise model has learnt from."""
INLIERS = 1
"""The row of `Mixture.counts` that holds the discounted sum of the readings' probabilities of being noise."""
OUTLIERS = 2
"""The row of `Mixture.counts` that holds the discounted sum of the readings' probabilities of being outliers."""

# The mixture's components

_TAIL_VARIANCE = 9.0
"""The noise is a mixture of two normal distributions, and this is the ratio of their variances.

`_posterior` relies on its being 9.
"""
_MAX_NOISE_SQUARE = 900.0
"""A residual whose square is over this many times its variance (30 standard deviations) is surely an outlier."""
_MIN_OUTLIER_SCALE = 16.0
"""The outliers' squared Cauchy scale is at least this many noise variances, so that they cannot pass for noise."""
_MAX_LAG_VARIANCE = 1e4
"""The prediction variance due to lagged outputs replaced by estimates is capped at this * the noise variance."""

# Learning the mixture's parameters

_FIRST_TAIL_RATE = 0.02
"""The starting weight of the wider of the two normal distributions whose mixture models the noise."""
_MIN_TAIL_RATE = 0.005
"""The least learnt weight of the wider of the noise's two normal distributions. From 0 it could never grow."""
_MAX_TAIL_RATE = 0.4
"""The largest learnt weight of the wider of the noise's two normal distributions, so that most noise is narrow."""
_MIN_FIRST_OUTLIER_RATE = 1e-3
"""The least probability of an outlier that the mixture model starts with, even if the batch fit found none."""
_MIN_OUTLIER_RATE = 1e-4
"""The learnt probability of an outlier is kept above this, since from 0 it could never grow again."""
_MAX_OUTLIER_RATE = 0.5
"""The probability of an outlier is kept below this. If outliers were the majority, they could pass for the signal."""
_PADDING_OUTLIER_RATE = 0.1
"""The probability of an outlier for the dummy outputs that pad arrays to a multiple of 4, to keep them finite."""
_MIN_INLIER_COUNT = 10.0
"""The least n, where n is the discounted number of inliers and 1 / n the learning rate of the noise's parameters."""
_MIN_OUTLIER_COUNT = 4.0
"""The least n, where n is the discounted number of outliers and 1 / n the learning rate of their Cauchy scale."""

# The correlation between outputs

_MIN_CORRELATION_SHRINKAGE = 0.01
"""The correlations between outputs are shrunk towards 0 by at least this share, to keep their matrix invertible."""
_MIN_CORRELATION_ROWS = 30.0
"""The running mean of the correlations between L outputs has a learning rate of at most 1 / (this * L)."""
_TINY_MOMENT = 1e-100
"""A mean square is raised to this before a correlation is divided by its root, which avoids a division by 0."""
_MIN_UNEXPLAINED_SHARE = 0.01
"""The variance of an output's noise, given the other outputs' residuals, is at least this share of its whole."""

# The volatility, which is the recent noise variance over the long-run one

_VOLATILITY_RATE = 0.35
"""The rate r in h += r (s - h), so that h remembers about 3 rows.

h is the recent noise variance, and s the variance that the latest residual shows, both over the long-run variance.
"""
_NEAR_DEVIATIONS = 20.0
"""An outlier within this many standard deviations may really be noise that has grown, so it raises the variance.

The standard deviation is the one from the long-run noise variance, without any recent rise.
"""
_NEAR_GROWTH = 1.5
"""An outlier within _NEAR_DEVIATIONS standard deviations raises the estimate of the recent noise variance.

It multiplies that estimate by up to 1 + this * _VOLATILITY_RATE.
"""
_REPEAT_TOLERANCE = 0.25
"""A residual e *repeats* the last one if |e - last| < this * |e|. Independent outliers seldom do that."""
_REPEAT_GROWTH = 5.0
"""An outlier that nearly equals the last residual raises the estimate of the recent noise variance.

It multiplies that estimate by up to 1 + this * _VOLATILITY_RATE.
"""
_MAX_VOLATILITY = 1e7
"""The ratio of the recent noise variance to the long-run one is capped here, so that it cannot overflow."""

# Which readings are reported as outliers, and their weights in learning

_FLAG_DEVIATIONS = 6.0
"""A residual beyond this many standard deviations is reported as an outlier, even if it is learnt from.

The standard deviation is the one from the long-run noise variance, without any recent rise.
"""
_MAX_FULL_WEIGHT_VARIANCE = 25.0
"""An inlier whose noise variance is v times the long-run one has its weight multiplied by min(1, this / v)."""
_MIN_WEIGHT = 1e-9
"""A reading's weight in RLS, which runs from 0 to 1, is set to exactly 0 unless it is above this."""
_MAX_GROSS_LEVERAGE = 2.0
"""The cap on the leverage in the test for a change of system, so that leverage cannot excuse every large residual.

That test counts the residuals e with e^2 > GROSS^2 * noise variance * (about 1 + leverage).
"""
_CALM_CUSUM = 2.0
"""While an output's CUSUM of large residuals is above this, `Mixture.calm_variance` is not updated.

So the large residuals cannot raise the noise variance against which they are judged.
"""

# Lasting offsets, which are looked for only while learning is switched off

_OFFSET_RATE = 0.4
"""The rate r in m += r (z - m), the running mean m of the standardised residuals z.

That mean detects a lasting sensor offset while learning is switched off.
"""
_OFFSET_CLIP = 8.0
"""Standardised residuals are clipped to +-this in the running mean that detects a lasting sensor offset.

So a single spike does not pass for an offset.
"""
_OFFSET_LEVEL = 4.0
"""With learning off, a sensor has a lasting offset while its running mean standardised residual is beyond +-this."""
_OFFSET_ENTRY_LEVEL = 2.5
"""During a lasting sensor offset, a standardised residual of the same sign and beyond this marks an outlier.

Offsets are looked for only while learning is switched off.
"""


class MixtureScratch(NamedTuple):
    """Scratch space for finding the outliers in one row of L outputs. An *entry* is one output's value in that row.

    Residuals are in multiples of `Mixture.unit`, and variances in multiples of its square. The noise is a mixture of
    two normal distributions: an *ordinary* one, and a *tail* with nine times the variance.
    """

    correlation: Array
    """(L, L): the noise's correlation with zeros on its diagonal, which `dense.condition` then changes in place."""
    condition_scratch: Array
    """(2, 2, L): scratch space for `dense.condition`."""
    residual: Array
    """(L,): the residual over `Mixture.unit`, clipped to +-MAX_RESIDUAL."""
    predictive_variance: Array
    """(L,): the variance that the residual has if it is ordinary noise."""
    predictive_deviation: Array
    """(L,): the square root of `predictive_variance`."""
    relative_variance: Array
    """(L,): the noise variance at this signal level over the current one, plus `relative_lag_variance`."""
    relative_lag_variance: Array
    """(L,): the variance due to lagged outputs that were replaced by estimates, over the current noise variance."""
    weight_alone: Array
    """(L,): the entry's weight, from 0 to 1, when it is judged without the other outputs."""
    weighted_residual: Array
    """(L,): `weight_alone` times the standardised residual, which is `residual` over `predictive_deviation`."""
    product: Array
    """(L,): `correlation`, as `dense.condition` leaves it, times `weighted_residual`."""
    conditional_mean: Array
    """(L,): the mean of the entry's standardised noise, given the other outputs."""
    unexplained_share: Array
    """(L,): the share of the entry's variance that remains, given the other outputs."""
    p_ordinary: Array
    """(L,): the probability that the entry is ordinary noise, given the other outputs."""
    p_tail: Array
    """(L,): the probability that the entry is noise from the wider tail, given the other outputs."""
    imputed: Array
    """(L,): the standardised noise that updates the correlation, with an outlier replaced by `conditional_mean`."""


class Mixture(NamedTuple):
    """The outlier detector of `or-rls-auto`, which takes each of L residuals for noise, wider noise or an outlier.

    Residuals are held in multiples of `unit`, and variances in multiples of its square. The noise is a mixture of two
    normal distributions: an *ordinary* one, and a *tail* with nine times the variance. An *entry* is one output's value
    in one row.
    """

    unit: Array
    """(L,): the noise's standard deviation at the last batch fit, in the outputs' own units."""
    variance: Array
    """(L,): the long-run variance of ordinary noise."""
    least_variance: Array
    """(L,): the lower limit of `variance`."""
    calm_variance: Array
    """(L,): what `variance` was before any current run of large residuals. It is used while learning is off."""
    volatility: Array
    """(L,): the variance of the last few rows, as a multiple of `variance`."""
    moments: Array
    """(L, L): the mean products of the standardised noise. Scaled to a unit diagonal, they are its correlation."""
    tail_rate: Array
    """(L,): the probability that an entry which is no outlier comes from the noise's wider tail."""
    outlier_rate: Array
    """(L,): the probability that an entry is an outlier."""
    outlier_scale: Array
    """(L,): the square of the scale of the outliers' Cauchy distribution."""
    counts: Array
    """(3, L): the discounted numbers of entries, of inliers and of outliers."""
    previous: Array
    """(L,): each output's residual at its latest reading that was not missing, stuck or clipped."""
    offset: Array
    """(L,): the running mean of the standardised residuals, which is updated only while learning is off."""
    profile: Array
    """(4, L): how the noise grows with the signal, as `kernels/profile.py` defines it, in the outputs' own units."""
    scratch: MixtureScratch
    """Scratch space for one row."""
    memory: float
    """The number of rows over which `counts` are discounted, and so over which the parameters are learnt."""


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
    """Return an outlier detector that starts from a batch fit's estimates of the noise of L outputs, in their units.

    Parameters
    ----------
    deviation : (L,)
        The noise's standard deviation.
    least : (L,)
        The smallest standard deviation that the screener may learn.
    correlation : (L, L)
        The noise's correlation between the outputs.
    rate : (L,)
        The share of the entries that are outliers.
    scale : (L,)
        The scale of the outliers' Cauchy distribution.
    profile : (4, L)
        How the noise grows with the signal, as `kernels/profile.py` defines it.
    rows : float
        The number of rows behind these estimates.
    memory : float
        The number of rows over which the screener learns its parameters.
    """
    size = len(deviation)
    ones = np.ones(size)
    outlier_rate = np.clip(rate, _MIN_FIRST_OUTLIER_RATE, _MAX_OUTLIER_RATE)
    outlier_scale = np.clip(scale / deviation, 1.0, MAX_RESIDUAL)
    counts = min(rows, memory) * np.array([ones, 1.0 - rate, rate])
    scratch_vectors = [padded_zeros(size) for _ in MixtureScratch._fields[2:]]
    return Mixture(
        unit=padded(deviation, 1.0),
        variance=padded(ones, 1.0),
        least_variance=padded((least / deviation) ** 2, 1.0),
        calm_variance=padded(ones, 1.0),
        volatility=padded(ones, 1.0),
        moments=padded(correlation),
        tail_rate=padded(_FIRST_TAIL_RATE * ones),
        outlier_rate=padded(outlier_rate, _PADDING_OUTLIER_RATE),
        outlier_scale=padded(outlier_scale**2, 1.0),
        counts=padded(counts, 1.0),
        previous=padded_zeros(size),
        offset=padded_zeros(size),
        profile=padded(profile, 1.0),
        scratch=MixtureScratch(padded_zeros(size, size), new_condition_scratch(size), *scratch_vectors),
        memory=memory,
    )


@implements(screen, Mixture)
def _screen(model: Mixture, row: Row, screening: bool, mode: int) -> None:
    """Give each reading of the row a probability of being noise, and from that decide how the reading is used.

    That sets its weight in learning, whether it is reported (*flagged*) as an outlier, and the estimate (*repair*) that
    replaces an outlier among later rows' lagged outputs. The results go into the fields of `Row` from `screened` to
    `gross_ratio`.

    In the `mode` LEARNING, the whole model learns from the row. In WAITING, only `model.volatility` (the recent noise
    variance over the long-run one) and `model.calm_variance` follow it. In FROZEN, which is with learning off, only the
    running mean that detects a sensor offset does. `screening` is not used.
    """
    scratch = model.scratch
    is_frozen = mode == FROZEN
    is_learning = mode == LEARNING
    _shrink_correlation(model, row.n_outputs)
    _judge_alone(model, row, is_frozen)
    _judge_together(model, row.n_outputs)

    rejection_votes = splat(0.0)
    for k in range(0, len(row.residual), WIDTH):
        raw_residual = load(row.residual, k)
        observed = load(row.observed, k)
        tied = load(row.tied, k)
        stale = load(row.stale, k)
        unit = load(model.unit, k)
        volatility = larger(load(model.volatility, k), 1.0)
        residual = load(scratch.residual, k)
        variance = load(scratch.predictive_variance, k)
        deviation = load(scratch.predictive_deviation, k)
        conditional_mean = load(scratch.conditional_mean, k)
        p_ordinary = load(scratch.p_ordinary, k)
        p_tail = load(scratch.p_tail, k)

        standardised = residual / deviation
        p_inlier = observed * (p_ordinary + p_tail)
        precision = observed * fma(p_tail, 1.0 / _TAIL_VARIANCE, p_ordinary)
        if is_frozen:
            p_inlier = p_inlier * (1.0 - _track_offset(model, k, observed, standardised))

        # Test for a gross residual (over GROSS standard deviations) against the variance from before any run of them.
        alarm_cusum = load(row.alarm_cusum, k)
        calm_variance = where_above(alarm_cusum, _CALM_CUSUM, load(model.calm_variance, k), load(model.variance, k))
        leverage = smaller(load(row.leverage, k) + load(row.short_memory_leverage, k), _MAX_GROSS_LEVERAGE)
        gross_square = GROSS**2 * calm_variance
        gross_ratio = residual * residual / (gross_square * (load(scratch.relative_variance, k) + leverage))
        # A stale (stuck or clipped) reading is probably bad, so GROSS standard deviations make it an outlier.
        p_inlier = where_above(stale * residual * residual, gross_square * (1.0 + leverage), 0.0, p_inlier)

        # Mark the outliers. The recent rise of the noise variance (the volatility) is taken out of the test against
        # _FLAG_DEVIATIONS, so that a variance which has grown to follow a drift cannot hide a burst. With learning
        # off, the variance has no volatility in it.
        applied_volatility = splat(1.0) if is_frozen else volatility
        p_unflagged = where_above(
            residual * residual * applied_volatility, _FLAG_DEVIATIONS**2 * variance, 0.0, p_inlier
        )
        expected_noise = conditional_mean * deviation * unit
        outliers = where_above(p_unflagged, 0.5, 0.0, observed * (raw_residual - expected_noise))

        weight = _learning_weight(model, row, k, load(row.active, k) * (1.0 - stale) * precision)
        store(row.weight, k, where_above(weight, _MIN_WEIGHT, weight, 0.0))
        store(row.screened, k, residual * unit)
        store(row.outliers, k, outliers)

        # Replace outliers by estimates, for use as lagged outputs. A stale (stuck or clipped) reading is always
        # replaced, as it would predict its own repeat.
        p_accepted = p_inlier * (1.0 - stale)
        repaired = where_above(p_accepted, 0.5, raw_residual, expected_noise)
        repair_variance = variance * load(scratch.unexplained_share, k) * unit * unit
        store(row.repaired, k, repaired)
        store(row.repair_variance, k, where_above(p_accepted, 0.5, 0.0, repair_variance))
        store(row.gross_ratio, k, gross_ratio)

        # An observed output votes +1 against the row if its reading was replaced without being stuck or clipped, and -1
        # otherwise.
        vote = where_equal(repaired, raw_residual, -1.0, fms(2.0, tied, 1.0))
        rejection_votes = fma(observed, vote, rejection_votes)

        # Learn about the noise, from the outputs that may be learnt from and are not stuck or clipped.
        store(scratch.imputed, k, fma(root(precision), standardised, (1.0 - p_inlier) * conditional_mean))
        counted = load(row.active, k) * (1.0 - tied)
        if not is_frozen:
            store(model.calm_variance, k, calm_variance)
            _track_volatility(model, k, counted, p_inlier, standardised * standardised)
        if is_learning:
            weighted_square = precision * standardised * standardised * smaller(volatility, _MAX_FULL_WEIGHT_VARIANCE)
            _update_parameters(model, k, counted, p_inlier, p_tail, weighted_square)

    net_votes = total(rejection_votes)
    if net_votes >= 0.0:
        _drop_row_with_input_glitch(model, row, net_votes > 0.0)
    if is_learning:
        step = 1.0 / max(model.counts[ENTRIES, 0], _MIN_CORRELATION_ROWS * row.n_outputs)
        rank_one_update(model.moments, 1.0 - step, step, scratch.imputed, scratch.imputed)


@inline
def _eighth_power(value: Vector) -> Vector:
    """Return value^8, by squaring three times."""
    square = value * value
    fourth = square * square
    return fourth * fourth


@inline
def _posterior(model: Mixture, k: int, error: Vector, variance: Vector) -> tuple[Vector, Vector]:
    """Return the probabilities that `error` is ordinary noise and that it is tail noise, for the outputs k to k + 3.

    This is Bayes' rule for the mixture of ordinary noise Normal(0, s), tail noise Normal(0, 9 s) and outliers
    Cauchy(c), where s is `variance`. With the outlier rate rho, the tail's share tau of the noise, and g = exp(e^2 /
    (18 s)) for the error e, the three are in the proportions

        ordinary   (1 - rho) (1 - tau) (c^2 + e^2)
        tail       (1 - rho) tau (c^2 + e^2) g^8 / 3
        outlier    rho sqrt(2 c^2 s / pi) g^9

    g is a Taylor polynomial to the power of 32, which is within 0.1% up to 12 standard deviations.
    """
    outlier_rate = load(model.outlier_rate, k)
    tail_rate = load(model.tail_rate, k)
    squared_scale = larger(load(model.outlier_scale, k), _MIN_OUTLIER_SCALE * variance)
    squared_error = error * error
    standardised_square = squared_error / variance

    # g is exp(t)^32, and exp(t) is taken as 1 + t + t^2 / 2 + t^3 / 6 + t^4 / 24.
    t = smaller(standardised_square, _MAX_NOISE_SQUARE) * (1.0 / (64.0 * _TAIL_VARIANCE))
    higher_terms = fma(t * t, 1.0 / 24.0, fma(t, 1.0 / 6.0, 0.5))
    exp_t = fma(t * t, higher_terms, 1.0 + t)
    g = _eighth_power((exp_t * exp_t) * (exp_t * exp_t))
    g8 = _eighth_power(g)

    # `tail` and `outlier` leave out their powers of g, which the last two lines supply.
    inlier = (1.0 - outlier_rate) * (squared_scale + squared_error)
    inlier = where_above(standardised_square, _MAX_NOISE_SQUARE, 0.0, inlier)
    ordinary = inlier * (1.0 - tail_rate)
    tail = inlier * tail_rate * _TAIL_VARIANCE**-0.5
    outlier = outlier_rate * root((2.0 / np.pi) * squared_scale * variance)
    normaliser = 1.0 / fma(fma(outlier, g, tail), g8, ordinary)
    return ordinary * normaliser, (tail * g8) * normaliser


@inline
def _judge_alone(model: Mixture, row: Row, is_frozen: bool) -> None:
    """Work out each residual's predictive variance, and its weight without regard to the other outputs.

    The results fill `model.scratch` from `residual` to `weighted_residual`. The predictive variance is

        baseline variance * max(volatility, 1) * (noise profile + leverage) + the variance from repaired lags

    in multiples of `model.unit` squared. The baseline is the long-run noise variance, and the volatility that of the
    last few rows over it. The noise profile is a factor for the signal's level. Repaired lags are lagged outputs that
    were replaced by estimates. With learning off (`is_frozen`), no volatility is used, and the baseline is
    `model.calm_variance`, which dates from before any current run of large residuals. The weight is the probability of
    ordinary noise plus a ninth of the probability of tail noise, which has nine times the variance.
    """
    scratch = model.scratch
    length = len(row.residual)
    baselines = model.calm_variance if is_frozen else model.variance
    for k in range(0, length, WIDTH):
        unit = load(model.unit, k)
        baseline = load(baselines, k)
        lag_variance = smaller(load(row.lag_variance, k) / (unit * unit), _MAX_LAG_VARIANCE * baseline)
        leverage = smaller(load(row.leverage, k) + load(row.short_memory_leverage, k), MAX_LEVERAGE)
        profile = relative_variance(model.profile, k, load(row.prediction, k), load(row.residual, k))
        noise_variance = baseline if is_frozen else baseline * larger(load(model.volatility, k), 1.0)
        relative_lag_variance = lag_variance / noise_variance
        store(scratch.residual, k, clip(load(row.residual, k) / unit, splat(MAX_RESIDUAL)))
        store(scratch.predictive_variance, k, fma(noise_variance, profile + leverage, lag_variance))
        store(scratch.relative_variance, k, profile + relative_lag_variance)
        store(scratch.relative_lag_variance, k, relative_lag_variance)

    for k in range(0, length, WIDTH):
        residual = load(scratch.residual, k)
        variance = load(scratch.predictive_variance, k)
        p_ordinary, p_tail = _posterior(model, k, residual, variance)
        weight = load(row.observed, k) * fma(p_tail, 1.0 / _TAIL_VARIANCE, p_ordinary)
        deviation = root(variance)
        store(scratch.weight_alone, k, weight)
        store(scratch.predictive_deviation, k, deviation)
        store(scratch.weighted_residual, k, weight * (residual / deviation))


@inline
def _shrink_correlation(model: Mixture, n_outputs: int) -> None:
    """Set `model.scratch.correlation` to the noise's correlation between the outputs, with zeros on its diagonal.

    For L outputs and an estimate from N rows, the correlations are shrunk towards 0 by the share L / (L + N), or by
    _MIN_CORRELATION_SHRINKAGE if that is more.
    """
    scratch = model.scratch
    length = len(model.unit)
    shrinkage = max(_MIN_CORRELATION_SHRINKAGE, n_outputs / (n_outputs + model.counts[ENTRIES, 0]))
    inverse_roots = scratch.imputed  # This array is not needed for its own purpose until later in the row.
    for k in range(0, length, WIDTH):
        store(inverse_roots, k, 1.0 / root(larger(diagonal(model.moments, k), _TINY_MOMENT)))
    for k in range(0, length, WIDTH):
        column_scale = (1.0 - shrinkage) * load(inverse_roots, k)
        column_less_row = counting(k)
        for i in range(n_outputs):
            correlation = inverse_roots[i] * column_scale * load(model.moments, (i, k))
            store(scratch.correlation, (i, k), where_equal(column_less_row, 0.0, 0.0, correlation))
            column_less_row = column_less_row - 1.0


@inline
def _judge_together(model: Mixture, n_outputs: int) -> None:
    """Find the probability that each output's residual is noise, given what the other outputs say about that noise.

    The results fill `model.scratch` from `product` to `p_tail`. The standardised residuals z are taken to have the
    covariance C - I + diag(1 / w), for the noise's correlation C and the weights w from `_judge_alone`, which run from
    0 for an outlier to 1. So a probable outlier says next to nothing about the others. With E = (C - I) (I + diag(w) (C
    - I))^-1, the noise of entry i has

        the mean       ((E w z)_i - E_ii w_i z_i) / (1 - E_ii w_i)
        the variance   1 + E_ii / (1 - E_ii w_i)

    given the other entries.
    """
    scratch = model.scratch
    length = len(model.unit)
    condition(scratch.correlation, scratch.weight_alone, n_outputs, scratch.condition_scratch)
    combine(scratch.product, scratch.weighted_residual, scratch.correlation, n_outputs)
    for k in range(0, length, WIDTH):
        e_ii = smaller(diagonal(scratch.correlation, k), 0.0)
        leave_one_out = 1.0 / fms(e_ii, load(scratch.weight_alone, k), 1.0)
        from_others = fms(e_ii, load(scratch.weighted_residual, k), load(scratch.product, k))
        store(scratch.conditional_mean, k, leave_one_out * from_others)
        store(scratch.unexplained_share, k, larger(fma(e_ii, leave_one_out, 1.0), _MIN_UNEXPLAINED_SHARE))

    for k in range(0, length, WIDTH):
        deviation = load(scratch.predictive_deviation, k)
        error = fms(load(scratch.conditional_mean, k), deviation, load(scratch.residual, k))
        variance = load(scratch.predictive_variance, k) * load(scratch.unexplained_share, k)
        p_ordinary, p_tail = _posterior(model, k, error, variance)
        store(scratch.p_ordinary, k, p_ordinary)
        store(scratch.p_tail, k, p_tail)


@inline
def _track_volatility(model: Mixture, k: int, counted: Vector, p_inlier: Vector, standardised_square: Vector) -> None:
    """Update the volatility, or recent variance over long-run variance, of outputs k to k + 3 where `counted` is 1.

    In proportion to `p_inlier`, a reading's probability of being noise, the volatility follows its squared residual. An
    outlier raises the volatility too if it may be noise that has grown: if it is only just too large, or repeats the
    last residual. `standardised_square` is the squared residual over its predictive variance.
    """
    residual = load(model.scratch.residual, k)
    previous = load(model.previous, k)
    volatility = load(model.volatility, k)
    applied_volatility = larger(volatility, 1.0)

    growth = where_above(standardised_square * applied_volatility, _NEAR_DEVIATIONS**2, 0.0, _NEAR_GROWTH)
    difference = magnitude(residual - previous)
    growth = where_above(_REPEAT_TOLERANCE * magnitude(residual), difference, _REPEAT_GROWTH, growth)
    # Where outliers are common, so are runs of them, which then say less about the noise.
    growth = growth * (1.0 - 2.0 * load(model.outlier_rate, k))

    change_if_inlier = fma(standardised_square, applied_volatility, 0.0 - volatility)
    change = fma(p_inlier, change_if_inlier, (1.0 - p_inlier) * growth * applied_volatility)
    volatility = fma(_VOLATILITY_RATE * counted, change, volatility)
    store(model.volatility, k, smaller(volatility, _MAX_VOLATILITY))
    store(model.previous, k, where_above(counted, 0.0, residual, previous))


@inline
def _update_parameters(
    model: Mixture, k: int, counted: Vector, p_inlier: Vector, p_tail: Vector, weighted_square: Vector
) -> None:
    """Take one step of online expectation-maximisation, for those of the outputs k to k + 3 where `counted` is 1.

    A reading with the residual e is noise with the probability q = `p_inlier`, and from the wider of the noise's two
    normal distributions with `p_tail`. `weighted_square` is its weight times the noise variance that e shows, over
    `model.variance`. With the discounted counts N of readings, Ni of inliers and No of outliers, and the outliers'
    scale c, the step is:

        variance *= 1 + (weighted_square - q) / Ni
        tail_rate += (p_tail - q tail_rate) / Ni
        outlier_rate += (1 - q - outlier_rate) / N
        c^2 *= 1 + 2 (1 - q) (e^2 - c^2) / ((e^2 + c^2) No)

    Each result is then kept within its limits.
    """
    keep = 1.0 - counted * (1.0 / model.memory)
    p_outlier = counted * (1.0 - p_inlier)
    n_entries = fma(keep, load(model.counts, (ENTRIES, k)), counted)
    n_inliers = larger(fma(keep, load(model.counts, (INLIERS, k)), counted * p_inlier), _MIN_INLIER_COUNT)
    n_outliers = larger(fma(keep, load(model.counts, (OUTLIERS, k)), p_outlier), _MIN_OUTLIER_COUNT)
    store(model.counts, (ENTRIES, k), n_entries)
    store(model.counts, (INLIERS, k), n_inliers)
    store(model.counts, (OUTLIERS, k), n_outliers)

    step = counted / n_inliers
    variance = load(model.variance, k) * fma(step, weighted_square - p_inlier, 1.0)
    store(model.variance, k, larger(variance, load(model.least_variance, k)))

    tail_rate = load(model.tail_rate, k)
    tail_rate = fma(step, p_tail - p_inlier * tail_rate, tail_rate)
    store(model.tail_rate, k, smaller(larger(tail_rate, _MIN_TAIL_RATE), _MAX_TAIL_RATE))

    outlier_rate = load(model.outlier_rate, k)
    outlier_rate = outlier_rate + (p_outlier - counted * outlier_rate) / n_entries
    store(model.outlier_rate, k, smaller(larger(outlier_rate, _MIN_OUTLIER_RATE), _MAX_OUTLIER_RATE))

    residual = load(model.scratch.residual, k)
    square = residual * residual
    squared_scale = load(model.outlier_scale, k)
    relative_change = 2.0 * p_outlier * (square - squared_scale) / ((square + squared_scale) * n_outliers)
    squared_scale = squared_scale * (1.0 + relative_change)
    store(model.outlier_scale, k, larger(squared_scale, _MIN_OUTLIER_SCALE * variance))


@inline
def _track_offset(model: Mixture, k: int, observed: Vector, standardised: Vector) -> Vector:
    """Add the `standardised` residuals of the outputs k to k + 3 to their running mean, where they are `observed`.

    Return 1 where the reading is part of a lasting sensor offset, and 0 elsewhere. Heavy-tailed noise can explain one
    residual of a few standard deviations, but not a run of them with one sign.
    """
    offset = load(model.offset, k)
    clipped = clip(standardised, splat(_OFFSET_CLIP))
    offset = fma(_OFFSET_RATE * observed, clipped - offset, offset)
    store(model.offset, k, offset)
    is_far_on_same_side = where_above(standardised * offset, _OFFSET_ENTRY_LEVEL * magnitude(offset), 1.0, 0.0)
    return where_above(magnitude(offset), _OFFSET_LEVEL, is_far_on_same_side, 0.0)


@inline
def _drop_row_with_input_glitch(model: Mixture, row: Row, most_reject: bool) -> None:
    """Set all of the row's weights to 0 if a bad input value (a *glitch*) is the likely cause of its outliers.

    An output *rejects* the row if it takes its reading for an outlier, and that reading is not stuck or clipped. Call
    this when at least half of the observed outputs reject the row. `most_reject` says that more than half do. An output
    that accepts such a row merely has a small coefficient for the bad input, and must not learn from it.

    Every output's leverage must be over a multiple of its mean leverage. That multiple is UNUSUAL_LEVERAGE if most
    outputs reject the row and a glitch makes that GLITCH_ODDS times likelier than outliers do, and otherwise the larger
    REMOTE_LEVERAGE.
    """
    glitch_odds = 1.0
    for i in range(row.n_outputs):
        outlier_rate = model.outlier_rate[i]
        rejects = (row.repaired[i] != row.residual[i]) & (row.tied[i] == 0.0)
        if row.observed[i] > 0.0:
            if rejects:
                glitch_odds *= GLITCH_REJECTION_RATE / outlier_rate
            else:
                glitch_odds *= (1.0 - GLITCH_REJECTION_RATE) / (1.0 - outlier_rate)

    is_likely_glitch = most_reject and glitch_odds > GLITCH_ODDS
    required_ratio = UNUSUAL_LEVERAGE if is_likely_glitch else REMOTE_LEVERAGE
    least_excess = np.inf
    for i in range(row.n_outputs):
        least_excess = min(least_excess, row.leverage[i] - required_ratio * row.mean_leverage[i])
    if least_excess > 0.0:
        for k in range(0, len(row.weight), WIDTH):
            store(row.weight, k, splat(0.0))


@inline
def _learning_weight(model: Mixture, row: Row, k: int, mixture_weight: Vector) -> Vector:
    """Return the weights of the outputs k to k + 3 in RLS: `mixture_weight`, lowered for two reasons.

    First, a noisy reading counts for less. Its noise variance over the long-run one is a factor for the last few rows
    (`model.volatility`) times a factor for the signal's level, and the weight falls in proportion once that exceeds
    _MAX_FULL_WEIGHT_VARIANCE. It also falls in proportion to the variance that is added by repaired lags, which are
    lagged outputs that were replaced by estimates.

    Second, wrongly repaired lags give a row a high leverage that carries no information, and that would let the row
    decide the estimate. So the weight is divided by 1 + leverage * (the repairs' variance over the noise's).
    """
    entry_variance = load(model.scratch.relative_variance, k)
    lag_variance = load(model.scratch.relative_lag_variance, k)
    volatility = larger(load(model.volatility, k), 1.0)
    noise_variance = volatility * larger(entry_variance - lag_variance, 1.0)
    total_variance = volatility * larger(entry_variance, 1.0)
    weight = mixture_weight * smaller(noise_variance, _MAX_FULL_WEIGHT_VARIANCE) / total_variance
    leverage = smaller(load(row.leverage, k), MAX_LEVERAGE)
    return weight / fma(lag_variance, leverage, 1.0)
