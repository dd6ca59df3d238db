"""This module makes one robust fit of outputs on fixed regressors: the coefficients, the noise and each entry's weight.

It treats lagged outputs like any other regressor. `fit.py` repairs those between one such fit and the next.
"""

from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Mask
from .candidates import choose_fit, leverage_weighted_huber, mm_fit, needs_search
from .medians import quantiles, standardised
from .noise import NoiseStatistics, fit_noise, inlier_probability
from .profile import fit_profile, flat_profile, relative_variance
from .regression import RegressionProblem, biweight
from .repeated_values import RepeatedValues

_AGREEMENT_LIMIT = 4.0
"""A clipped or quantised reading agrees with a fit if its residual is within this many standard deviations."""
_REAL_TIE_SHARE = 0.75
"""Readings that pile up on one value, as at a sensor's limit, are learnt from only if they agree with the model.

That means that this share of them are within `_REAL_TIE_LIMIT` noise standard deviations of a fit that includes them.
"""
_REAL_TIE_LIMIT = 2.0
"""Readings that pile up on one value, as at a sensor's limit, are learnt from only if they agree with the model.

That means that `_REAL_TIE_SHARE` of them are within this many noise standard deviations of a fit that includes them.
"""


class Effort(Enum):
    """How far from its starting estimate a robust fit looks."""

    CONVEX = auto()
    """Take the biweight fit that is nearest to Huber's, and assume the same noise at every level of the signal."""
    REFINE = auto()
    """Take the biweight fit that is nearest to the starting estimate."""
    CHOOSE = auto()
    """Take the biweight fit nearest to the starting estimate, or a better one that favours rows of high leverage."""
    SEARCH = auto()
    """Do as CHOOSE does, but first search for a better start if the given one explains under half of the rows."""


class FitContext(NamedTuple):
    """What a robust fit needs to know about its rows and sensors, besides the regression problem itself."""

    design: Array
    """The centred regressors, (rows, regressors)."""
    offset: Array
    """The starting estimate's predictions, (rows, outputs). The targets are the centred outputs less these."""
    observed: Mask
    """Which readings are present, (rows, outputs). Even those left out of the fit get an inlier probability."""
    tied: Mask
    """Which entries have a value that readings pile up on, (rows, outputs)."""
    on_grid: Mask
    """Which entries lie on their sensor's grid of values, (rows, outputs)."""
    repeated_values: list[RepeatedValues]
    """What the equal readings of each output say about its sensor."""
    rounding: Array
    """The noise deviation that rounding in the arithmetic alone could explain, (outputs,)."""


class StaticFit(NamedTuple):
    """The result of one fit of outputs on fixed regressors."""

    coefficients: Array
    """The coefficients on the regression's orthonormal basis, (rank, outputs)."""
    noise: NoiseStatistics
    """The statistics of the residuals."""
    inlier: Array
    """Each entry's probability of being ordinary noise and not an outlier, (rows, outputs)."""
    weights: Array
    """The weight with which each entry should be learnt by least squares, (rows, outputs), from 0 to 1."""
    spread: Array
    """Each entry's noise deviation divided by the usual one of its output, (rows, outputs)."""


def fit_plain(problem: RegressionProblem, observed: Mask) -> StaticFit:
    """Return the least-squares fit, in which every `observed` entry (rows, outputs) is an inlier with full weight."""
    weights = observed.astype(float)
    coefficients: Array = problem.basis.T @ problem.targets
    if not observed.all():
        coefficients = problem.least_squares(weights, problem.targets / problem.spread)
    noise, _ = fit_noise(problem.residual(coefficients), observed, problem.rank, problem.min_deviation)
    return StaticFit(coefficients, noise, inlier=weights, weights=weights, spread=np.ones_like(weights))


def fit_robust(problem: RegressionProblem, context: FitContext, effort: Effort, known_deviation: Array) -> StaticFit:
    """Return a robust fit of a problem whose targets are the residuals of a starting estimate.

    `known_deviation` (outputs,) is the noise that the starting estimate is expected to leave, or 0 if that is unknown.
    The coefficients are fitted first, without the tied entries (readings that pile up on one value, as at a sensor's
    limit). Then the noise and the outliers are fitted to the residuals. Last, each output's tied entries are learnt
    from if they agree with the fit, but they never count towards the noise.
    """
    problem, profile, coefficients = _fit_coefficients(problem, context, effort, known_deviation)

    # A quantised sensor's noise deviation is at least half of its resolution, unless the fit turns out to be exact.
    while context.on_grid.any():
        min_deviation = _min_deviation_on_grid(problem, coefficients, context)
        if not (min_deviation < problem.min_deviation / 2).any():
            break
        problem = replace(problem, min_deviation=min_deviation)
        coefficients = biweight(problem, coefficients)

    noise, inlier = fit_noise(problem.residual(coefficients), problem.counted, problem.rank, problem.min_deviation)
    weights = inlier.copy(order="F")
    for i in np.flatnonzero(context.tied.any(axis=0)).tolist():
        coefficients[:, [i]], weights[:, i] = _admit_ties(
            problem.columns([i]), coefficients[:, [i]], inlier[:, i], context.tied[:, i], noise.deviation[[i]]
        )
    if (context.observed & ~problem.counted).any():
        inlier_if_uncounted = context.observed * inlier_probability(noise, problem.residual(coefficients))
        inlier = np.where(problem.counted, inlier, inlier_if_uncounted)

    noise = replace(noise, profile=profile, ties=_tie_rules(context, weights))
    weights /= np.maximum(problem.spread, 1) ** 2
    return StaticFit(coefficients, noise, inlier, weights, problem.spread)


def _fit_coefficients(
    problem: RegressionProblem, context: FitContext, effort: Effort, known_deviation: Array
) -> tuple[RegressionProblem, Array, Array]:
    """Fit how the noise grows with the signal, and then the coefficients, searching as widely as `effort` says.

    `known_deviation` (outputs,) is the noise that the starting estimate is expected to leave, or 0. Returns the problem
    with that growth included in `spread` (each reading's relative noise deviation), the growth's parameters
    (4, outputs) for `relative_variance`, and the coefficients (rank, outputs).
    """
    n_outputs = len(known_deviation)
    if effort == Effort.CONVEX:
        return problem, flat_profile(n_outputs), biweight(problem, leverage_weighted_huber(problem))

    start: Array = np.zeros((problem.rank, n_outputs))
    if effort == Effort.SEARCH:
        rough_fit = leverage_weighted_huber(problem) if needs_search(problem, known_deviation).any() else start
        problem, profile = _with_noise_profile(problem, context, rough_fit)
        coefficients = mm_fit(problem, known_deviation)
    else:
        problem, profile = _with_noise_profile(problem, context, start)
        coefficients = biweight(problem, start)

    if effort in (Effort.CHOOSE, Effort.SEARCH):
        coefficients = choose_fit(problem, context.design, context.offset, coefficients)
    return problem, profile, coefficients


def _with_noise_profile(
    problem: RegressionProblem, context: FitContext, coefficients: Array
) -> tuple[RegressionProblem, Array]:
    """Fit how the noise about `coefficients` (rank, outputs) grows with the signal.

    Returns the problem with that growth included in `spread` (each reading's relative noise deviation), and the
    growth's parameters (4, outputs) for `relative_variance`.
    """
    prediction = context.offset + problem.fitted(coefficients)
    residual = problem.residual(coefficients)
    profile = fit_profile(prediction, residual, problem.counted, problem.min_deviation, problem.rank)
    if (profile == flat_profile(1)).all():
        return problem, profile
    outputs = context.offset + problem.targets
    # Whatever `spread`^2 had above 1 comes from lagged outputs that are only estimates, and adds to the variance.
    variance = relative_variance(profile, prediction, outputs) + problem.spread**2 - 1
    return replace(problem, spread=np.sqrt(variance)), profile


def _min_deviation_on_grid(problem: RegressionProblem, coefficients: Array, context: FitContext) -> Array:
    """Return the lower limit of each output's noise deviation (outputs,), lowered where a fit is exact on the grid.

    The problem's own limit is half of a quantised sensor's resolution. If all readings on the sensor's grid of values
    that agree with the fit `coefficients` are closer to it than that, the largest of their residuals is the limit, or
    else the rounding error.
    """
    sizes = np.abs(problem.targets - problem.fitted(coefficients))
    on_grid = problem.counted & context.on_grid
    agrees = on_grid & (sizes < _AGREEMENT_LIMIT * problem.deviation(sizes))
    largest = (sizes * agrees).max(axis=0)
    lowered = np.minimum(np.maximum(largest, context.rounding), problem.min_deviation)
    return np.where(on_grid.any(axis=0), lowered, problem.min_deviation)


def _admit_ties(
    problem: RegressionProblem, coefficients: Array, weights: Array, tied: Mask, deviation: Array
) -> tuple[Array, Array]:
    """Refit one output with its `tied` entries (rows,), if they agree with the fit of its other entries.

    Tied entries are readings that pile up on one value, as at a sensor's limit. `coefficients` (rank, 1), `weights`
    (rows,) and the noise `deviation` (1,) are those of that fit. The tied entries within 4 deviations of it, allowing
    for its own uncertainty, get full weight in a trial refit. The refit is kept if three in four of all tied entries
    are then within 2 deviations.

    Returns the coefficients and the weights: those of the refit, or else the given ones.
    """
    scaled = standardised(problem.residual(coefficients), deviation)
    agrees = np.abs(scaled[:, 0]) < _AGREEMENT_LIMIT * problem.uncertainty(weights)
    trial_weights = np.where(tied, agrees, weights)
    step = problem.least_squares(trial_weights[:, None], scaled)
    tied_errors = np.abs(scaled * problem.spread - problem.basis @ step)[tied, 0]
    if quantiles(tied_errors, _REAL_TIE_SHARE) < _REAL_TIE_LIMIT:
        return coefficients + deviation * step, trial_weights
    return coefficients, weights


def _tie_rules(context: FitContext, weights: Array) -> Array:
    """Return the rules (3, outputs) by which the running filter treats repeated readings.

    The rows hold each output's most frequent value that readings pile up on (such as a sensor's limit), or NaN; 1 if
    any piled-up reading has a weight in `weights` (rows, outputs); and how many consecutive repeats of a reading are
    ordinary.
    """
    main_point_masses = [each.point_masses[0] if len(each.point_masses) else np.nan for each in context.repeated_values]
    point_mass_is_learnt = (weights * context.tied).any(axis=0)
    max_repeats = [each.max_ordinary_repeats for each in context.repeated_values]
    return np.array([main_point_masses, point_mass_is_learnt, max_repeats])
