"""A regression with a high breakdown point: fits from many starts, and the choice between the two that matter.

The *tight* fit is that of the best half of the rows (MM regression: Yohai, 1987). No minority can move it, but
it throws away the few rows of a step or a pulse that hold all of the information. The *broad* fit listens to
those rows most of all, and so to rows with a glitch in an input too.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Integers, Mask
from .input_glitches import untypical_rows
from .medians import FAR, order_statistic, standardised
from .regression import Problem, biweight, huber, relative_leverage, s_steps

_SUBSET_RANK, _SUBSETS, _BEST_SUBSETS = 12, 250, 3
"""Up to this rank, so many subsets of rows are fitted exactly, and the best few refined. Beyond it few are clean."""
_SCORED_ROWS = 400
_KEPT, _REJECTED = 4.0, 6.0
"""In deviations: a fit keeps the rows within the first, and clearly rejects those beyond the second."""
_NOISIER = 3.0
"""How much noisier the broad fit may be. An ARX fit of rows at rest is quieter than the true one, by up to this."""
_HIDDEN = 0.25
"""The share of the information that rejected rows must hold, beyond their number, for a broad fit to be tried."""
_LOST_ROW = 5
"""A row that the broad fit loses counts against it this many times."""
_RIVAL_SHARE = 0.02
"""A fit that loses is worth a mention if it explains this share of the rows."""


class Choice(NamedTuple):
    coefficients: Array
    """(rank, L)"""
    disputed: Mask
    """(L,): another fit explains many of the rows that this one rejects, and most of the rest."""


def broad_start(problem: Problem) -> Array:
    """Huber's fit, with each row's loss times the root of its leverage, so that a row counts as in least squares."""
    return huber(problem, np.sqrt(relative_leverage(problem.basis))[:, None])


@cache
def _draws() -> Array:
    return np.random.default_rng(0).random((_SUBSETS, _SUBSET_RANK))


def _spaced(chances: Array, shares: Array) -> Integers:
    """The indices at the given `shares` of the running sum of `chances`."""
    return np.minimum(np.searchsorted(chances.cumsum(), shares * chances.sum(), "right"), len(chances) - 1)


def _subset_fits(problem: Problem, start: Array, chances: Array) -> Array:
    """(rank, few): of many exact fits to random rows of a one-column problem, those with the least median residual.

    Rows are drawn, and count towards the median, in proportion to `chances` (n,).
    """
    chances = chances * problem.counted[:, 0]
    residual = problem.residual(start)
    deviation = problem.deviation(residual)
    residual, basis = standardised(residual, deviation), problem.basis / problem.spread
    drawn = _spaced(chances, _draws()[:, : problem.rank])
    parts = basis[drawn].transpose(0, 2, 1)
    normal = parts @ basis[drawn]
    normal += (1e-9 * np.trace(normal, axis1=1, axis2=2)[:, None, None] + 1e-300) * np.eye(problem.rank)
    moves = np.linalg.solve(normal, parts @ residual[drawn])[:, :, 0]
    count = max(int(problem.counted.sum()), 1)
    scored = _spaced(chances, (np.arange(min(count, _SCORED_ROWS)) + 0.5) / min(count, _SCORED_ROWS))
    middle = min(int(len(scored) * (1 + problem.rank / count) / 2), len(scored) - 1)
    medians = np.partition(np.abs(residual[scored, 0] - moves @ basis[scored].T), middle, axis=1)[:, middle]
    return start + deviation * moves[np.argsort(medians, kind="stable")[:_BEST_SUBSETS]].T


def _tight_start(problem: Problem, design: Array, broad: Array) -> Array:
    count, typical = broad.shape[1], ~untypical_rows(design, np.ones(len(design), dtype=bool))[:, None]
    if typical.sum() < 2 * problem.rank:
        typical[:] = True
    central = huber(replace(problem, counted=problem.counted & typical), np.ones((1, 1)))
    starts = [broad, central]
    if problem.rank <= _SUBSET_RANK:
        starts += list(
            np.stack(
                [_subset_fits(problem.columns([i]), central[:, [i]], np.ones(len(design))) for i in range(count)], 2
            ).swapaxes(0, 1)
        )
    else:  # where the outliers are on one side, the rows on the other are clean
        residual = problem.residual(central)
        middle, deviation = order_statistic(residual, problem.counted), problem.deviation(residual)
        for side in (residual <= middle, residual >= middle):
            starts.append(central + deviation * problem.step(side.astype(float), standardised(residual, deviation)))
    fits, scales = s_steps(problem.columns(np.tile(np.arange(count), len(starts))), np.hstack(starts), 3)
    best = scales.reshape(-1, count).argmin(axis=0) * count + np.arange(count)
    return s_steps(problem, fits[:, best], 3)[0]


def choose_fit(problem: Problem, design: Array, offset: Array, start: Array) -> Choice:
    """`design` (n, P) holds the regressors themselves, and `offset` (n, L) what was taken off the targets."""
    if not problem.rank:
        return Choice(start, np.zeros(start.shape[1], dtype=bool))
    tight = biweight(problem, _tight_start(problem, design, start))
    residual = problem.residual(tight)
    rejected = problem.counted & (np.abs(residual) > _KEPT * problem.deviation(residual))
    others = replace(problem, targets=residual * problem.spread, counted=rejected)
    runner_up = broad_start(others)
    # A second population, with as little noise as the first.
    rival = others.deviation(others.residual(runner_up)) < _NOISIER * problem.deviation(residual)
    clear = (rejected & (np.abs(residual) > _REJECTED * _NOISIER * problem.deviation(residual))).sum(axis=0)
    disputed = (
        rival & (2 * clear > rejected.sum(axis=0)) & (clear >= max(2 * problem.rank + 5, _RIVAL_SHARE * len(design)))
    )
    best, lead = tight.copy(), np.zeros(start.shape[1])
    leverage, narrow = (problem.basis**2).sum(axis=1), problem.deviation(residual)
    # Where the rejected rows hold little of the information, there is nothing to win back.
    for i in np.flatnonzero(_hidden_share(problem, rejected) > _HIDDEN).tolist():
        one = problem.columns([i])
        starts = [start[:, [i]], (tight + runner_up)[:, [i]]]
        if problem.rank <= _SUBSET_RANK:
            starts.append(_subset_fits(one, start[:, [i]], leverage))
        fits = np.hstack(starts)
        many = one.columns([0] * fits.shape[1])
        informative = _spaced(leverage * one.counted[:, 0], (np.arange(_SCORED_ROWS) + 0.5) / _SCORED_ROWS)
        widest = np.quantile(np.abs(many.residual(fits)[informative]), 0.6, axis=0, method="nearest")
        for broad in biweight(many, fits, np.minimum(widest, FAR * narrow[i])).T:
            margin, has_a_case = compare(one, design, offset[:, i], np.column_stack([tight[:, i], broad]))
            disputed[i] |= has_a_case
            if margin > lead[i]:
                best[:, i], lead[i] = broad, margin
    return Choice(best, disputed & (lead == 0))


def _hidden_share(problem: Problem, rejected: Mask) -> Array:
    """(L,): the most that the rejected rows hold of the information in any direction, less their share of the rows."""
    shares = [
        np.linalg.norm(problem.basis[rows], 2) ** 2 - rows.mean() if rows.sum() > 1 else 0.0 for rows in rejected.T
    ]
    return np.array(shares)


def compare(problem: Problem, design: Array, offset: Array, fits: Array) -> tuple[int, bool]:
    """By how many rows the broad fit, the second of `fits`, beats the tight one. If by none, whether it has a case.

    It must explain rows that the tight fit cannot, and lose next to none. Errors in a regressor can only
    weaken its coefficient. So a remote row that is explained by a weaker response is a glitch, and counts against.
    """
    residual, counted = problem.residual(fits), problem.counted[:, 0]
    narrow, wide = problem.columns([0, 0]).deviation(residual)
    tight, broad = np.abs(residual.T)
    kept, gained = (
        counted & (tight <= _KEPT * narrow),
        counted & (broad <= _KEPT * wide) & (tight > np.maximum(_KEPT * wide, 2 * broad)),
    )
    if not gained.any() or not kept.any():
        return 0, False
    lost = kept & (broad > _REJECTED * wide)
    remote = counted & ((design < design[kept].min(axis=0)) | (design > design[kept].max(axis=0))).any(axis=1)
    predictions = offset[:, None] + problem.basis @ fits
    response = np.abs(predictions - np.median(predictions[kept, 0]))
    weakened = remote & (response[:, 1] < response[:, 0])
    support, against = int((gained & ~weakened).sum()), int((gained & weakened).sum() + _LOST_ROW * lost.sum())
    idle = np.quantile(response[kept, 0] / problem.spread[kept, 0], 0.95) < 2 * narrow
    chance = 1 + (remote & ~kept & (broad > _KEPT * wide)).sum() // 10
    if support > against + chance and (wide <= _NOISIER * narrow or idle):
        return support - against, False
    return 0, bool(support >= max(_RIVAL_SHARE * counted.sum(), 3) and wide <= _NOISIER**2 * narrow)
