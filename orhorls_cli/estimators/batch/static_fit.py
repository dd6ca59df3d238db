"""A robust fit of outputs on given regressors: the system, the noise, and each entry's verdict."""

from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Mask
from .candidates import broad_start, choose_fit, tight_fit, unexplained
from .medians import quantiles, standardised
from .noise import Noise, fit_noise, inlier_probability
from .profile import fit_profile, flat_profile, relative_variance
from .readings import Readings
from .regression import Problem, biweight

_REAL, _AGREES = 2.0, 4.0
"""In deviations. Tied entries are real if three in four are within the first, in a fit that has taken in those within
the second."""


class Effort(Enum):
    """How far from its start a fit looks."""

    CONVEX = auto()
    """The nearest fit to Huber's, with noise that is the same at every level."""
    REFINE = auto()
    """The nearest fit to the start."""
    CHOOSE = auto()
    """That, or a broad fit if it is better."""
    SEARCH = auto()
    """The same, but from a search where the start explains under half of the rows."""


class Rows(NamedTuple):
    """What a fit needs beside its regression."""

    design: Array
    """(n, P): the centred regressors."""
    offset: Array
    """(n, L): the start's predictions, which were taken off the centred outputs to give the targets."""
    observed: Mask
    """Those of these entries that are not counted are judged by the fit of the others."""
    tied: Mask
    on_grid: Mask
    readings: list[Readings]
    rounding: Array
    """(L,): the noise that the arithmetic alone could explain."""


class StaticFit(NamedTuple):
    """The fields are those of `WindowFit`."""

    coefficients: Array
    """(rank, L)"""
    noise: Noise
    inlier: Array
    weights: Array
    spread: Array


def fit_plain(problem: Problem, observed: Mask) -> StaticFit:
    """Least squares, which believes everything."""
    weights = observed.astype(float)
    coefficients: Array = problem.basis.T @ problem.targets
    if not observed.all():
        coefficients = problem.least_squares(weights, problem.targets / problem.spread)
    noise, _ = fit_noise(problem.residual(coefficients), observed, problem.rank, problem.least)
    return StaticFit(coefficients, noise, weights, weights, np.ones_like(weights))


def fit_static(plain: Problem, rows: Rows, effort: Effort, known: Array) -> StaticFit:
    """`known` (L,) is the deviation of the noise about the start, as far as that is known, or 0."""
    start: Array = np.zeros((plain.rank, len(known)))
    if effort == Effort.CONVEX:
        problem, profile, coefficients = plain, flat_profile(len(known)), biweight(plain, broad_start(plain))
    elif effort == Effort.SEARCH:
        problem, profile = _profiled(plain, rows, broad_start(plain) if unexplained(plain, known).any() else start)
        coefficients = tight_fit(problem, known)
    else:
        problem, profile = _profiled(plain, rows, start)
        coefficients = biweight(problem, start)
    if effort in (Effort.CHOOSE, Effort.SEARCH):
        coefficients = choose_fit(problem, rows.design, rows.offset, coefficients)
    while rows.on_grid.any() and ((least := _least_noise(problem, coefficients, rows)) < problem.least / 2).any():
        problem = replace(problem, least=least)
        coefficients = biweight(problem, coefficients)
    noise, inlier = fit_noise(problem.residual(coefficients), problem.counted, problem.rank, problem.least)
    weights = inlier.copy(order="F")
    for i in np.flatnonzero(rows.tied.any(axis=0)).tolist():
        coefficients[:, [i]], weights[:, i] = _admit_ties(
            problem.columns([i]), coefficients[:, [i]], inlier[:, i], rows.tied[:, i], noise.deviation[[i]]
        )
    if (rows.observed & ~problem.counted).any():
        judged = rows.observed * inlier_probability(noise, problem.residual(coefficients))
        inlier = np.where(problem.counted, inlier, judged)
    piles, patience = zip(*(([*each.piles, np.nan][0], each.patience) for each in rows.readings), strict=True)
    noise = replace(noise, profile=profile, ties=np.array([piles, (weights * rows.tied).any(axis=0), patience]))
    weights /= np.maximum(problem.spread, 1) ** 2
    return StaticFit(coefficients, noise, inlier, weights, problem.spread)


def _profiled(problem: Problem, rows: Rows, coefficients: Array) -> tuple[Problem, Array]:
    """The problem with the spreads that the noise about this fit has, and their profile."""
    prediction = rows.offset + problem.fitted(coefficients)
    profile = fit_profile(prediction, problem.residual(coefficients), problem.counted, problem.least, problem.rank)
    if (profile == flat_profile(1)).all():
        return problem, profile
    variance = relative_variance(profile, prediction, rows.offset + problem.targets) + problem.spread**2 - 1
    return replace(problem, spread=np.sqrt(variance)), profile


def _least_noise(problem: Problem, coefficients: Array, rows: Rows) -> Array:
    """Half a sensor's step, unless the fit is closer than that to all the readings on its grid that it believes."""
    sizes, counted = np.abs(problem.targets - problem.fitted(coefficients)), problem.counted & rows.on_grid
    largest = (sizes * (counted & (sizes < _AGREES * problem.deviation(sizes)))).max(axis=0)
    return np.where(counted.any(axis=0), np.minimum(np.maximum(largest, rows.rounding), problem.least), problem.least)


def _admit_ties(
    problem: Problem, coefficients: Array, weights: Array, tied: Mask, deviation: Array
) -> tuple[Array, Array]:
    """Learn from the tied entries too if most agree with the fit of the others, within its own uncertainty."""
    scaled = standardised(problem.residual(coefficients), deviation)
    admitted = np.where(tied, np.abs(scaled[:, 0]) < _AGREES * problem.uncertainty(weights), weights)
    step = problem.least_squares(admitted[:, None], scaled)
    left = np.abs(scaled * problem.spread - problem.basis @ step)[tied, 0]
    return (coefficients + deviation * step, admitted) if quantiles(left, 0.75) < _REAL else (coefficients, weights)
