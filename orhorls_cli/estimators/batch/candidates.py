"""This module finds two robust fits of a regression, and chooses between them.

The *MM fit* follows the best half of the rows: it is MM regression (Yohai, 1987), started by the steps of fast-S
(Salibian-Barrera and Yohai, 2006). No minority of the rows can move it. But it also rejects the few rows of a step or a
pulse, which may hold most of the information.

The *leverage-weighted fit* weighs each row by how much it tells about the coefficients. It follows the rows of a step,
and for the same reason it follows rows with a glitch in an input. So it is tried only where the MM fit rejects the most
informative rows, and it wins only if it explains rows that the MM fit cannot, and loses next to none.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from ...arrays import Array, Integers, Mask, chosen_rows
from ...kernels.reweighting import S_BIWEIGHT
from .medians import MAX_STANDARD_RESIDUAL, TINY, column_medians, quantiles, standardised
from .regression import RegressionProblem, biweight, huber, s_steps

INLIER_LIMIT = 4.0
"""A reading counts as explained by a fit if its residual is within this many standard deviations of the noise."""
OUTLIER_LIMIT = 6.0
"""A reading is clearly an outlier of a fit if its residual is beyond this many standard deviations of the noise."""
MAX_NOISE_RATIO = 3.0
"""A rival fit competes with the MM regression only if its residuals' deviation is at most this many times as large.

An ARX model that is fitted only to rows at rest can be quieter than the true model by up to this factor.
"""

_GOOD_START_RATIO = 1.3
"""A robust fit seeks no better starting point if the given one's residual deviation is <= this x the expected one."""
_SEARCH_ROWS = 500
"""The search for a robust fit's starting point uses only every k-th row, for speed.

k = max(rows // max(`_SEARCH_ROWS`, `_SEARCH_ROWS_PER_REGRESSOR` * rank), 1).
"""
_SEARCH_ROWS_PER_REGRESSOR = 20
"""The search for a robust fit's starting point uses only every k-th row, for speed.

k = max(rows // max(`_SEARCH_ROWS`, `_SEARCH_ROWS_PER_REGRESSOR` * rank), 1).
"""
_STEPS_PER_START = 4
"""The search for an S-estimate runs this many fast-S reweighting iterations from each guess, before comparing them."""
_STEPS_OF_BEST_START = 3
"""The search for an S-estimate runs this many more fast-S reweighting iterations on the best of its first guesses."""

_MAX_SUBSET_RANK = 6
"""With up to this many independent regressors, a robust fit also starts from exact fits to random subsets of rows.

With more, too few of the subsets would be free of outliers.
"""
_CLEAN_SUBSETS = 10
"""A robust fit draws this / `_ASSUMED_INLIER_SHARE`^rank random subsets of rows, so about this many have no outlier."""
_ASSUMED_INLIER_SHARE = 0.6
"""The assumed share of rows with no outlier. A robust fit tries `_CLEAN_SUBSETS` / this^rank random subsets of rows."""
_SUBSET_RIDGE = 1e-9
"""This share of the trace is added to the diagonal of a subset's normal matrix, which may be singular."""
_SAMPLED_ROWS = 200
"""The number of rows from which a weighted quantile of the residuals is estimated."""

_MIN_EXCESS_INFORMATION = 0.25
"""A fit that favours rows of high leverage is tried if the MM regression's outliers hold too much information.

That means (their share of X' X, in the direction where it is largest) - (their share of the rows) > this.
"""
_FIRST_DEVIATION_QUANTILE = 0.6
"""Tukey's biweight first takes this quantile of |residual| as its scale, in a fit that favours high-leverage rows."""
_LOST_ROW_COST = 5
"""When a rival fit is compared with the MM regression, a row that it clearly misses cancels this many gained rows.

A miss counts only if the MM regression explains the row. A gained row is one that only the rival explains.
"""
_FLAT_FIT_LIMIT = 2
"""A fit explains nothing if 95% of its predictions are within this many noise deviations of their median."""


def leverage_weighted_huber(problem: RegressionProblem) -> Array:
    """Return the coefficients (rank, columns) of Huber's fit, with each row's loss times the root of its leverage.

    That weighting gives a row of high leverage as much say as it has in least squares.
    """
    return huber(problem, np.sqrt(problem.leverage))


def needs_search(problem: RegressionProblem, known_deviation: Array) -> Mask:
    """Return a mask (outputs,) of the outputs for which the starting estimate explains under half of the rows.

    The problem's targets must be the residuals of that estimate. Their median size is compared with `known_deviation`
    (outputs,), the noise that the estimate is expected to leave. An output whose known deviation is 0 is always marked.
    """
    return problem.deviation(problem.targets / problem.spread) > _GOOD_START_RATIO * known_deviation


def mm_fit(problem: RegressionProblem, known_deviation: Array) -> Array:
    """Return the coefficients (rank, outputs) of the MM fit: Tukey's biweight, from a start that outliers cannot spoil.

    The problem's targets must be the residuals of a starting estimate, which is expected to leave noise of
    `known_deviation` (outputs,). The biweight begins at that estimate where it explains half of the rows. For the other
    outputs, it begins at the result of a search on about 500 of the rows.
    """
    start = np.zeros((problem.rank, len(known_deviation)))
    is_searched = needs_search(problem, known_deviation)
    if is_searched.any() and problem.rank:
        wanted_rows = max(_SEARCH_ROWS, _SEARCH_ROWS_PER_REGRESSOR * problem.rank)
        stride = max(len(problem.basis) // wanted_rows, 1)
        thinned = problem.rows(slice(None, None, stride))
        start[:, is_searched] = _best_s_estimate(thinned.columns(np.flatnonzero(is_searched)))
    return biweight(problem, start)


def _best_s_estimate(problem: RegressionProblem) -> Array:
    """Return each output's best S-estimate (rank, outputs), after a few steps of fast-S from each of several starts.

    The fits of one output are compared by their biweight loss, all at the smallest deviation that any of them reached.
    """
    n_outputs = len(problem.min_deviation)
    starts = _search_starts(problem)
    repeated = problem.columns(np.tile(np.arange(n_outputs), len(starts)))
    fits, deviations = s_steps(repeated, np.hstack(starts), _STEPS_PER_START)

    smallest_deviation = deviations.reshape(-1, n_outputs).min(axis=0)
    cutoff = S_BIWEIGHT * np.tile(smallest_deviation, len(starts))
    closeness = np.maximum(1 - standardised(repeated.residual(fits), cutoff) ** 2, 0.0)
    # The biweight loss of an entry is 1 - closeness^3, so the largest of these sums belongs to the smallest loss.
    scores = (repeated.counted * closeness * closeness * closeness).sum(axis=0)
    best_start = scores.reshape(-1, n_outputs).argmax(axis=0)
    best_fits = fits[:, best_start * n_outputs + np.arange(n_outputs)]

    coefficients, _ = s_steps(problem, best_fits, _STEPS_OF_BEST_START)
    return coefficients


def _search_starts(problem: RegressionProblem) -> list[Array]:
    """Return the coefficients, each (rank, outputs), from which a search for an S-estimate begins.

    The first is Huber's fit. The second is zeros, which stand for the estimate whose residuals are the targets. Up to a
    rank of 6, the third is the best exact fit to a random subset of the rows. For a higher rank, there is instead a fit
    of the rows on each side of Huber's fit: where the outliers are all on one side, the other side is free of them.
    """
    huber_fit = huber(problem)
    starts = [huber_fit, np.zeros_like(huber_fit)]
    if problem.rank <= _MAX_SUBSET_RANK:
        equal_weights = np.ones(len(problem.basis))
        outputs = range(len(problem.min_deviation))
        subset_fits = [_best_subset_fit(problem.columns([i]), huber_fit[:, [i]], equal_weights) for i in outputs]
        starts.append(np.hstack(subset_fits))
    else:
        residual = problem.residual(huber_fit)
        is_above = residual >= column_medians(residual, problem.counted)
        for side in (is_above, ~is_above):
            one_side = replace(problem, counted=problem.counted & side)
            side_fit, _ = s_steps(one_side, huber_fit, 1)
            starts.append(side_fit)
    return starts


@cache
def _subset_draws(rank: int) -> Array:
    """Return uniform random numbers (subsets, rank), each line of which picks one subset of `rank` rows.

    There are enough subsets for ten to be free of outliers if two rows in five are outliers. The seed is fixed, so the
    same data always give the same fit.
    """
    n_subsets = int(_CLEAN_SUBSETS / _ASSUMED_INLIER_SHARE**rank)
    return np.random.default_rng(0).random((n_subsets, rank))


def _sample_rows(weights: Array, draws: Array | None = None) -> Integers:
    """Return row indices that are sampled in proportion to `weights` (rows,), by inverse transform sampling.

    Each of the `draws`, between 0 and 1, gives one index. Without them, 200 evenly spaced draws are used.
    """
    if draws is None:
        draws = (np.arange(_SAMPLED_ROWS) + 0.5) / _SAMPLED_ROWS
    indices = np.searchsorted(weights.cumsum(), draws * weights.sum(), "right")
    return np.minimum(indices, len(weights) - 1)


def _best_subset_fit(problem: RegressionProblem, start: Array, row_weights: Array) -> Array:
    """Fit many random subsets of `rank` rows exactly, and return the fit (rank, 1) with the least median residual.

    The problem must have one column. Rows are drawn, and count towards the median, in proportion to `row_weights`
    (rows,). Each fit is found as a step from the coefficients `start` (rank, 1), which keep their values in any
    direction that the subset does not determine.
    """
    row_weights = row_weights * problem.counted[:, 0]
    residual = problem.residual(start)
    deviation = problem.deviation(residual)
    scaled = standardised(residual, deviation)[:, 0]
    basis = problem.basis / problem.spread

    subsets = _sample_rows(row_weights, _subset_draws(problem.rank))
    subset_bases = basis[subsets]
    normal = subset_bases.mT @ subset_bases
    traces = np.einsum("ijj->i", normal)[:, None, None]
    normal += (_SUBSET_RIDGE * traces + TINY) * np.eye(problem.rank)
    steps = np.linalg.solve(normal, subset_bases.mT @ scaled[subsets, None])[:, :, 0]

    # An exact fit makes `rank` residuals 0, so the median of the others lies a little above the middle.
    median_share = min(0.5 + 0.5 * problem.rank / max(problem.counted.sum(), 1), 1.0)
    scored_rows = _sample_rows(row_weights)
    sizes = np.abs(scaled[scored_rows] - steps @ basis[scored_rows].T)
    medians = quantiles(sizes.T, median_share)
    return start + deviation * steps[medians.argmin(), :, None]


def choose_fit(problem: RegressionProblem, design: Array, offset: Array, mm_coefficients: Array) -> Array:
    """Return the coefficients (rank, outputs) of each output's MM fit, or of a leverage-weighted fit that beats it.

    `design` (rows, regressors) holds the centred regressors that the problem's basis spans. `offset` (rows, outputs) is
    the prediction that was subtracted from the outputs to give the problem's targets. The MM fit, `mm_coefficients`, is
    Yohai's MM regression. A leverage-weighted fit favours the rows of high leverage, and is tried only where the MM fit
    treats the most informative rows as outliers.
    """
    chosen = mm_coefficients.copy()
    residual = problem.residual(mm_coefficients)
    mm_deviation = problem.deviation(residual)
    rejected = problem.counted & (np.abs(residual) > INLIER_LIMIT * mm_deviation)
    rejects_informative_rows = _excess_information(problem, rejected) > _MIN_EXCESS_INFORMATION

    for output in np.flatnonzero(rejects_informative_rows).tolist():
        single = problem.columns([output])
        leverage = problem.leverage * problem.counted[:, output]
        rivals = _leverage_weighted_fits(single, leverage, mm_deviation[output])
        gains = []
        for rival in rivals:
            both_fits = np.column_stack([mm_coefficients[:, output], rival])
            gains.append(_net_rows_gained(single, design, offset[:, output], both_fits))
        if max(gains) > 1:
            chosen[:, output] = rivals[np.argmax(gains)]
    return chosen


def _leverage_weighted_fits(problem: RegressionProblem, leverage: Array, mm_deviation: float) -> Array:
    """Return biweight fits (fits, rank) of a one-column problem, from starts that favour the rows of high leverage.

    One start is Huber's fit, weighted by leverage. Up to a rank of 6, another is the best exact fit to rows that are
    drawn in proportion to `leverage` (rows,). The biweight begins with a deviation that is wide enough for most of
    such rows, though at most 1e7 times `mm_deviation`, the noise about the MM fit.
    """
    starts = leverage_weighted_huber(problem)
    if problem.rank <= _MAX_SUBSET_RANK:
        starts = np.hstack([starts, _best_subset_fit(problem, starts, leverage)])
    n_starts = starts.shape[1]
    repeated = problem.columns([0] * n_starts)
    informative = repeated.rows(_sample_rows(leverage))
    typical_size = quantiles(np.abs(informative.residual(starts)), _FIRST_DEVIATION_QUANTILE)
    first_deviation = np.minimum(typical_size, MAX_STANDARD_RESIDUAL * mm_deviation)
    return biweight(repeated, starts, first_deviation).T


def _excess_information(problem: RegressionProblem, rejected: Mask) -> Array:
    """Return, for each output, the `rejected` rows' largest share of the information, less their share of the rows.

    `rejected` is (rows, outputs). The information is X' X, for the regressors X, and the share of it is taken in the
    direction where it is largest. The result (outputs,) is 0 for an output with fewer than two rejected rows.
    """
    largest_shares = []
    for rows in rejected.T:
        part = chosen_rows(problem.basis, rows)
        # Both products have the same largest eigenvalue, so the smaller one is formed.
        gram = part.T @ part if len(part) > problem.rank else part @ part.T
        largest_shares.append(np.linalg.eigvalsh(gram).max(initial=0.0))
    excess = np.array(largest_shares) - rejected.mean(axis=0)
    return np.where(rejected.sum(axis=0) > 1, excess, 0.0)


def _net_rows_gained(problem: RegressionProblem, design: Array, offset: Array, fits: Array) -> int:
    """Return by how many rows a rival fit beats the MM fit of a one-column problem. The result may be negative.

    `fits` (rank, 2) holds the MM fit and then the rival. `design` (rows, regressors) holds the centred regressors, and
    `offset` (rows,) is the prediction that was subtracted from the output to give the targets.

    The rival gains a row that it explains and the MM fit does not. Each row that the MM fit explains and the rival
    clearly misses cancels five such rows. An error in a regressor can only weaken that regressor's coefficient. So a
    gained row counts against the rival if its regressors are outside the range of the rows that the MM fit explains,
    and the rival explains it by a weaker response than the MM fit is sure of. A rival with over 3 times the noise
    scores 0, unless the MM fit is nearly a constant.
    """
    residual = problem.residual(fits)
    counted = problem.counted[:, 0]
    mm_deviation, rival_deviation = problem.columns([0, 0]).deviation(residual)
    mm_error, rival_error = np.abs(residual.T)

    accepted = counted & (mm_error <= INLIER_LIMIT * mm_deviation)
    rival_limit = INLIER_LIMIT * rival_deviation
    gained = counted & (rival_error <= rival_limit) & (mm_error > np.maximum(rival_limit, 2 * rival_error))
    if not gained.any() or not accepted.any():
        return 0

    predictions = offset + problem.fitted(fits).T
    usual_level = quantiles(predictions[0][accepted], 0.5)
    mm_response, rival_response = np.abs(predictions - usual_level)
    large_mm_response = quantiles((mm_response / problem.spread[:, 0])[accepted], 0.95)
    mm_is_flat = large_mm_response < _FLAT_FIT_LIMIT * mm_deviation
    if rival_deviation > MAX_NOISE_RATIO * mm_deviation and not mm_is_flat:
        return 0

    accepted_design = chosen_rows(design, accepted)
    gained_design = design[gained]
    is_below = gained_design < accepted_design.min(axis=0)
    is_above = gained_design > accepted_design.max(axis=0)
    is_remote = (is_below | is_above).any(axis=1)
    mm_is_sure = mm_error > INLIER_LIMIT * mm_deviation * problem.uncertainty(accepted)
    is_weaker = (rival_response < mm_response) & mm_is_sure
    looks_glitched = is_remote & is_weaker[gained]

    lost = accepted & (rival_error > OUTLIER_LIMIT * rival_deviation)
    return int(len(gained_design) - 2 * looks_glitched.sum() - _LOST_ROW_COST * lost.sum())
