"""A robust fit of outputs on given regressors: the readings, the system, the noise, and each entry's verdict."""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, Mask
from ...kernels.row import GROSS
from .candidates import broad_start, choose_fit
from .medians import standardised
from .noise import Noise, fit_noise, inlier_probability
from .profile import fit_profile, flat_profile, relative_variance
from .readings import Readings
from .regression import Problem, biweight

_REAL, _AGREES = 2.0, 4.0
"""In deviations. Tied entries are real if three in four are within the first, in a fit that has taken in those within
the second."""


@dataclass
class StaticFit:
    coefficients: Array
    """(rank, L)"""
    noise: Noise
    inlier: Array
    """(n, L): each entry's probability of being noise."""
    weights: Array
    """(n, L): how much to learn from it."""
    spread: Array
    """(n, L): its noise deviation over its output's."""
    disputed: Mask


def fit_plain(problem: Problem, observed: Mask) -> StaticFit:
    """Least squares, which believes everything."""
    weights, count = observed.astype(float), observed.shape[1]
    coefficients = (
        problem.basis.T @ problem.targets
        if observed.all()
        else problem.step(weights, problem.residual(np.zeros((problem.rank, count))))
    )
    noise, _ = fit_noise(problem.residual(coefficients), observed, problem.rank, problem.least)
    return StaticFit(coefficients, noise, weights, weights, np.ones_like(weights), np.zeros(count, dtype=bool))


def fit_static(
    problem: Problem,
    design: Array,
    offset: Array,
    zero: Array,
    readings: list[Readings],
    observed: Mask,
    tied: Mask,
    search: bool,
) -> StaticFit:
    """`offset` (n, L) was taken off the centred outputs to give the targets, and `zero` (L,) is a centred 0.

    Entries that are `observed` but tied, or not counted, are judged by the fit of the others.
    """
    least = np.maximum(problem.least, [each.step / 2 for each in readings])
    problem, doubt = replace(problem, counted=problem.counted & ~tied, least=least), problem.spread

    def profiled(coefficients: Array) -> tuple[Problem, Array]:
        parts = (offset + problem.basis @ coefficients, offset + problem.targets)
        profile = fit_profile(*parts, doubt, problem.counted, zero, least)
        variance = relative_variance(profile, *parts) + doubt**2 - 1
        return replace(problem, spread=np.sqrt(variance)), profile

    start = broad_start(problem)
    if search:
        first, profile = profiled(start)
        coefficients, disputed = choose_fit(first, design, offset, start)
        problem, profile = profiled(coefficients)
        if (problem.spread != first.spread).any():
            coefficients = biweight(problem, coefficients)
    else:
        coefficients, disputed, profile = biweight(problem, start), np.zeros(len(least), bool), flat_profile(len(least))
    noise, inlier = fit_noise(problem.residual(coefficients), problem.counted, problem.rank, least)
    weights = inlier.copy()
    for i in np.flatnonzero(tied.any(axis=0)).tolist():
        coefficients[:, [i]], weights[:, i] = _admit_ties(
            problem.columns([i]), coefficients[:, [i]], inlier[:, i], tied[:, i], noise.deviation[[i]]
        )
    residual = problem.residual(coefficients)
    inlier = np.where(problem.counted, inlier, observed * inlier_probability(noise, residual))
    inlier[tied & (weights == 0) & (np.abs(residual) * problem.spread > GROSS * noise.deviation)] = 0.0
    ties = (
        [[*each.piles, np.nan][0] for each in readings],
        (weights * tied).any(axis=0),
        [each.patience for each in readings],
    )
    noise = replace(noise, profile=profile, ties=np.array(ties, dtype=float))
    return StaticFit(
        coefficients, noise, inlier, weights / np.maximum(problem.spread, 1) ** 2, problem.spread, disputed
    )


def _admit_ties(
    problem: Problem, coefficients: Array, weights: Array, tied: Mask, deviation: Array
) -> tuple[Array, Array]:
    """Learn from the tied entries too if most agree with the fit of the others, within its own uncertainty."""
    basis, scaled = problem.basis, standardised(problem.residual(coefficients), deviation)
    values, vectors = np.linalg.eigh((basis.T * weights) @ basis)
    leverage = ((basis[tied] @ vectors) ** 2 / np.maximum(values, 1e-15)).sum(axis=1)
    sizes = np.abs(scaled[tied, 0]) / np.sqrt(1 + leverage / problem.spread[tied, 0] ** 2)
    admitted = weights.copy()
    admitted[tied] = sizes < _AGREES
    step = replace(problem, counted=np.ones_like(problem.counted)).step(admitted[:, None], scaled)
    left = np.abs(scaled * problem.spread - basis @ step)[tied]
    return (coefficients + deviation * step, admitted) if np.quantile(left, 0.75) < _REAL else (coefficients, weights)
