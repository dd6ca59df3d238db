"""This module models noise that grows with the signal, or that is small while the plant rests (heteroscedasticity).

With d the distance of the prediction from some origin, the noise variance is min(a + (b d)^2, c) times the usual one.
A *profile* is an array (4, outputs) of the origin, a, b and c.
Its rows are named ORIGIN, MIN_VARIANCE, SLOPE and MAX_VARIANCE.
Under a profile, large values may miss by more before they are flagged, and they count for less in a batch fit.
"""

import itertools

import numpy as np

from ...arrays import Array, Mask
from ...kernels.profile import MAX_VARIANCE, MIN_VARIANCE, ORIGIN, SLOPE
from .medians import TINY, quantiles

_KNEES = 3.0 ** -np.arange(1, 10)
"""The candidate values of k in the noise model: variance proportional to 1 + (d / k)^2.

d is the distance of a prediction from the level at which the noise is least, as a share of the largest such distance.
"""
_CEILINGS = (1, 1 / 4, 1 / 20, 1 / 100)
"""The candidate caps on d in the noise model: variance proportional to 1 + (min(d, cap) / knee)^2.

d is the distance of a prediction from the level at which the noise is least, as a share of the largest such distance.
"""
_SHAPES = np.array([(knee, ceiling) for knee, ceiling in itertools.product(_KNEES, _CEILINGS) if ceiling > knee])
"""The candidate pairs (knee, ceiling), (shapes, 2), for a noise variance that follows 1 + (min(d, ceiling) / knee)^2.

d is the distance of a prediction from the level at which the noise is least, as a share of the largest such distance.
"""
_ORIGIN_QUANTILES = [0.02, 0.5, 0.98]
"""The quantiles of the predictions that are tried as the signal level at which the noise is least."""
_MIN_EVIDENCE = 10.0
"""The noise is taken to grow with the signal only if that model beats constant noise by this margin.

Both are fitted to the log noise deviations of groups of rows. The sum of squared errors must fall by more than this x
the sampling variance of one such logarithm.
"""
_MAX_RELATIVE_VARIANCE = 1e4
"""Where the noise grows with the signal, a reading's variance is at most this many times its output's usual one."""
_MIN_GROUP_ROWS = 7
"""To see how noise grows with the signal, it is measured in groups of at least this many rows of like prediction."""
_MIN_ROWS = 30
"""The noise's growth with the signal is fitted only from at least `_MIN_ROWS + _MIN_ROWS_PER_REGRESSOR * rank` rows."""
_MIN_ROWS_PER_REGRESSOR = 10
"""The noise's growth with the signal is fitted only from at least `_MIN_ROWS + _MIN_ROWS_PER_REGRESSOR * rank` rows.

With fewer, the regression has distorted the residuals too much.
"""


def flat_profile(n_outputs: int) -> Array:
    """Return the parameters (4, outputs) for which `relative_variance` is 1: the same noise at every signal level."""
    profile = np.zeros((4, n_outputs))
    profile[[MIN_VARIANCE, MAX_VARIANCE]] = 1.0
    return profile


def relative_variance(profile: Array, prediction: Array, y: Array) -> Array:
    """Return each entry's noise variance divided by its output's usual one, (rows, outputs).

    That is min(MIN_VARIANCE + (SLOPE d)^2, MAX_VARIANCE), with the values in those rows of `profile` (4, outputs).
    d is the distance of the `prediction` from the profile's ORIGIN, or twice that of the reading `y` if that is less.
    """
    distance = np.minimum(np.abs(prediction - profile[ORIGIN]), 2 * np.abs(y - profile[ORIGIN]))
    return np.minimum(profile[MIN_VARIANCE] + (profile[SLOPE] * distance) ** 2, profile[MAX_VARIANCE])


def fit_profile(prediction: Array, residual: Array, counted: Mask, min_deviation: Array, rank: int) -> Array:
    """Fit how each output's noise variance grows with its prediction, and return that *profile* (4, outputs).

    Its rows are the parameters of `relative_variance`. Only the `counted` residuals are used. An output that has too
    few of them, or shows no clear growth, gets a variance that is constant.

    `prediction`, `residual` and `counted` are (rows, outputs), and come from a fit with `rank` coefficients for each
    output. No noise deviation is taken to be below `min_deviation` (outputs,).
    """
    profile = flat_profile(len(min_deviation))
    for i, rows in enumerate(counted.T):
        if rows.sum() >= _MIN_ROWS + _MIN_ROWS_PER_REGRESSOR * rank:
            profile[:, i] = _fit_output_profile(prediction[:, i][rows], residual[:, i][rows], min_deviation[i])
    return profile


def _fit_output_profile(prediction: Array, residual: Array, min_deviation: float) -> Array:
    """Return the parameters (4,) of how one output's noise grows with its prediction. Both arrays are (rows,).

    They are an origin, a, b and c: at a distance d from the origin, the variance is min(a + (b d)^2, c) times the usual
    one. The rows are put in groups with like predictions, and each candidate curve is fitted to the logarithms of the
    groups' noise deviations. The best is used if it fits clearly better than a constant. Otherwise the result describes
    constant noise.
    """
    group_rows = max(int(len(residual) ** 0.5 / 2), _MIN_GROUP_ROWS) | 1  # An odd size gives each group a middle row.
    group_predictions, log_spreads = _grouped_log_spreads(prediction, residual, min_deviation, group_rows)

    origins = quantiles(prediction, _ORIGIN_QUANTILES)
    farthest = np.maximum(np.maximum(prediction.max() - origins, origins - prediction.min()), TINY)
    distances = np.abs(group_predictions - origins[:, None]) / farthest[:, None]
    knees, ceilings = _SHAPES.T[:, :, None, None]
    modelled = 0.5 * np.log1p((np.minimum(distances, ceilings) / knees) ** 2)  # (shapes, origins, groups)
    errors = (log_spreads - modelled).var(axis=2)

    improvement = len(log_spreads) * (log_spreads.var() - errors.min())
    # The log spread of a group of n rows has a variance of about 2 / n, and more in a small group with outliers.
    needed = _MIN_EVIDENCE * 2 / (group_rows - 5)
    if not improvement > needed:
        return flat_profile(1)[:, 0]

    best_shape, best_origin = np.unravel_index(errors.argmin(), errors.shape)
    origin = origins[best_origin]
    knee, ceiling = _SHAPES[best_shape] * farthest[best_origin]
    # The usual noise is that of the informative rows, which lie at the median distance, weighted by distance.
    ordered = np.sort(np.abs(prediction - origin))
    usual_distance = ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)]
    usual_variance = 1 + (min(usual_distance, ceiling) / knee) ** 2

    max_variance = _MAX_RELATIVE_VARIANCE
    stops_growing = _SHAPES[best_shape, 1] < 1
    if stops_growing:
        max_variance = min((1 + (ceiling / knee) ** 2) / usual_variance, _MAX_RELATIVE_VARIANCE)
    return np.array([origin, 1 / usual_variance, 1 / knee / np.sqrt(usual_variance), max_variance])


def _grouped_log_spreads(
    prediction: Array, residual: Array, min_deviation: float, group_rows: int
) -> tuple[Array, Array]:
    """Sort the rows by their prediction, and cut them into groups of `group_rows`, which must be odd.

    Returns each group's median prediction, and the logarithm of the spread of its residuals, both (groups,). The spread
    is taken from the third of the residuals that lie nearest to the group's median, which outliers hardly ever reach.
    It is at least `min_deviation`.
    """
    left_over = len(residual) % group_rows
    groups = np.argsort(prediction)[left_over:].reshape(-1, group_rows)
    middle = group_rows // 2
    ordered = np.sort(residual[groups])
    # About the group's own median, neither outliers on one side nor a slope that they have biased add any spread.
    centred = ordered - ordered[:, middle, None]
    spreads = 2 * np.sort(np.abs(centred))[:, group_rows // 3 + 1]
    return prediction[groups[:, middle]], np.log(np.maximum(spreads, min_deviation))
