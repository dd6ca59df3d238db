"""A regression with a high breakdown point: fits from several starts, and the choice between the two that matter.

The *tight* fit is that of the best half of the rows (MM regression: Yohai, 1987). No minority can move it, but
it throws away the few rows of a step or a pulse that hold all of the information. The *broad* fit listens to
those rows most of all, and so to rows with a glitch in an input too.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from ...arrays import Array, Integers, Mask, chosen_rows
from ...kernels.reweighting import S_BIWEIGHT
from .medians import FAR, order_statistic, quantiles, standardised
from .regression import Problem, biweight, huber, s_steps

_TRUSTED = 1.3
"""A start is searched from no further if its error is at most this many times the known noise."""
_SEARCH_ROWS = 500
"""A search takes evenly spaced rows: at least this many, and 20 for each regressor."""
_SUBSET_RANK = 6
"""Up to this rank, random subsets of rows are fitted exactly. Beyond it too few of them are free of outliers."""
KEPT, REJECTED = 4.0, 6.0
"""In deviations: a fit keeps the rows within the first, and clearly rejects those beyond the second."""
NOISIER = 3.0
"""How much noisier the broad fit may be. An ARX fit of rows at rest is quieter than the true one, by up to this."""
_HIDDEN = 0.25
"""The share of the information that rejected rows must hold, beyond their number, for a broad fit to be tried."""
_LOST_ROW = 5
"""A row that the broad fit loses counts against it this many times."""


def broad_start(problem: Problem) -> Array:
    """Huber's fit, with each row's loss times the root of its leverage, so that a row counts as in least squares."""
    return huber(problem, np.sqrt(problem.leverage))


def unexplained(problem: Problem, known: Array) -> Mask:
    """(L,): where the median of the targets, which are what the start leaves, shows more than the `known` deviation."""
    return problem.deviation(problem.targets / problem.spread) > _TRUSTED * known


def tight_fit(problem: Problem, known: Array) -> Array:
    """(rank, L): the nearest fit to the start where that explains half of the rows, and else to a search's best."""
    start, lost = np.zeros((problem.rank, len(known))), unexplained(problem, known)
    if lost.any() and problem.rank:
        stride = max(len(problem.basis) // max(_SEARCH_ROWS, 20 * problem.rank), 1)
        start[:, lost] = _search(problem.rows(slice(None, None, stride)).columns(np.flatnonzero(lost)))
    return biweight(problem, start)


def _search(problem: Problem) -> Array:
    """The best S-estimate, of those from the start, from Huber's fit and from fits of parts of the rows."""
    count, central = len(problem.least), huber(problem)
    starts = [central, np.zeros_like(central)]
    if problem.rank <= _SUBSET_RANK:
        chances = np.ones(len(problem.basis))
        starts.append(np.hstack([_best_subset(problem.columns([i]), central[:, [i]], chances) for i in range(count)]))
    else:  # where the outliers are on one side, the rows on the other are free of them
        residual = problem.residual(central)
        above = residual >= order_statistic(residual, problem.counted)
        starts += [s_steps(replace(problem, counted=problem.counted & side), central, 1)[0] for side in (above, ~above)]
    many = problem.columns(np.tile(np.arange(count), len(starts)))
    fits, deviations = s_steps(many, np.hstack(starts), 4)
    reach = S_BIWEIGHT * np.tile(deviations.reshape(-1, count).min(axis=0), len(starts))
    room = np.maximum(1 - standardised(many.residual(fits), reach) ** 2, 0.0)
    scores = (many.counted * room * room * room).sum(axis=0)  # the rows, less their biweight loss
    return s_steps(problem, fits[:, scores.reshape(-1, count).argmax(axis=0) * count + np.arange(count)], 3)[0]


@cache
def _draws(rank: int) -> Array:
    """Enough subsets for ten to be free of outliers, if two rows in five are outliers."""
    return np.random.default_rng(0).random((int(10 / 0.6**rank), rank))


def _spaced(chances: Array, shares: Array | None = None) -> Integers:
    """The indices at the given `shares` of the running sum of `chances`, or at 200 even ones."""
    shares = (np.arange(200) + 0.5) / 200 if shares is None else shares
    return np.minimum(np.searchsorted(chances.cumsum(), shares * chances.sum(), "right"), len(chances) - 1)


def _best_subset(problem: Problem, start: Array, chances: Array) -> Array:
    """(rank, 1): of many exact fits to random rows of a one-column problem, the one with the least median residual.

    Rows are drawn, and count towards the median, in proportion to `chances` (n,).
    """
    chances, residual = chances * problem.counted[:, 0], problem.residual(start)
    deviation = problem.deviation(residual)
    scaled, basis = standardised(residual, deviation)[:, 0], problem.basis / problem.spread
    drawn, scored = _spaced(chances, _draws(problem.rank)), _spaced(chances)
    parts = basis[drawn]
    normal = parts.mT @ parts
    normal += (1e-9 * np.einsum("ijj->i", normal)[:, None, None] + 1e-300) * np.eye(problem.rank)
    moves = np.linalg.solve(normal, parts.mT @ scaled[drawn, None])[:, :, 0]
    middle = min(0.5 + 0.5 * problem.rank / max(problem.counted.sum(), 1), 1.0)  # `rank` residuals are 0 by design
    medians = quantiles(np.abs(scaled[scored] - moves @ basis[scored].T).T, middle)
    return start + deviation * moves[medians.argmin(), :, None]


def choose_fit(problem: Problem, design: Array, offset: Array, tight: Array) -> Array:
    """For each output the `tight` fit, or a broad one that beats it.

    `design` (n, P) holds the regressors themselves, and `offset` (n, L) what was taken off the targets.
    """
    residual, best = problem.residual(tight), tight.copy()
    narrow = problem.deviation(residual)
    rejected = problem.counted & (np.abs(residual) > KEPT * narrow)
    for i in np.flatnonzero(_hidden_share(problem, rejected) > _HIDDEN).tolist():
        one, leverage = problem.columns([i]), problem.leverage * problem.counted[:, i]
        starts = broad_start(one)
        if problem.rank <= _SUBSET_RANK:
            starts = np.hstack([starts, _best_subset(one, starts, leverage)])
        many = one.columns([0] * starts.shape[1])
        widest = np.minimum(quantiles(np.abs(many.rows(_spaced(leverage)).residual(starts)), 0.6), FAR * narrow[i])
        fits = biweight(many, starts, widest).T
        leads = [_lead(one, design, offset[:, i], np.column_stack([tight[:, i], fit])) for fit in fits]
        if max(leads) > 1:
            best[:, i] = fits[np.argmax(leads)]
    return best


def _hidden_share(problem: Problem, rejected: Mask) -> Array:
    """(L,): the most that the rejected rows hold of the information in any direction, less their share of the rows."""
    parts = [chosen_rows(problem.basis, rows) for rows in rejected.T]
    small = [part.T @ part if len(part) > problem.rank else part @ part.T for part in parts]
    largest = np.array([np.linalg.eigvalsh(each).max(initial=0.0) for each in small])
    return (largest - rejected.mean(axis=0)) * (rejected.sum(axis=0) > 1)


def _lead(problem: Problem, design: Array, offset: Array, fits: Array) -> int:
    """By how many rows the broad fit, the second of `fits`, beats the tight one.

    It must explain rows that the tight fit cannot, and lose next to none. Errors in a regressor can only weaken its
    coefficient. So a remote row counts against the broad fit if it is explained by a weaker response than the tight
    fit is sure of.
    """
    residual, counted = problem.residual(fits), problem.counted[:, 0]
    (narrow, wide), (tight, broad) = problem.columns([0, 0]).deviation(residual), np.abs(residual.T)
    kept = counted & (tight <= KEPT * narrow)
    gained = counted & (broad <= KEPT * wide) & (tight > np.maximum(KEPT * wide, 2 * broad))
    if not gained.any() or not kept.any():
        return 0
    predictions = offset + problem.fitted(fits).T
    old, new = np.abs(predictions - quantiles(predictions[0][kept], 0.5))
    idle = quantiles((old / problem.spread[:, 0])[kept], 0.95) < 2 * narrow  # then the tight fit explains nothing
    if wide > NOISIER * narrow and not idle:
        return 0
    inside, outside = chosen_rows(design, kept), design[gained]
    remote = ((outside < inside.min(axis=0)) | (outside > inside.max(axis=0))).any(axis=1)
    weakened = remote & ((new < old) & (tight > KEPT * narrow * problem.uncertainty(kept)))[gained]
    return int(len(outside) - 2 * weakened.sum() - _LOST_ROW * (kept & (broad > REJECTED * wide)).sum())
