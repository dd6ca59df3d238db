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
"""The candidate distances at which the noise begins to grow, as shares of the largest distance from the origin."""
_CEILINGS = (1, 1 / 4, 1 / 20, 1 / 100)
"""The candidate distances at which the noise stops growing, as shares of the largest distance from the origin."""
_SHAPES = np.array([(knee, ceiling) for knee, ceiling in itertools.product(_KNEES, _CEILINGS) if ceiling > knee])
"""The candidate shapes of a noise profile, (shapes, 2): each pair of a knee and a ceiling that lies beyond it."""
_ORIGIN_QUANTILES = [0.02, 0.5, 0.98]
"""The candidate origins of a noise profile, as quantiles of the predictions: the low end, the middle, the high end."""
_MIN_EVIDENCE = 10.0
"""A noise profile is fitted to the log spreads of groups of rows. It is used if its sum of squared errors is below that
of a constant by more than this many times the sampling variance of one log spread."""
_MAX_RELATIVE_VARIANCE = 1e4
"""No profile makes an entry's noise variance more than this many times its output's usual one."""
_MIN_GROUP_ROWS = 7
"""The fewest rows in a group whose spread is measured for a noise profile."""
_MIN_ROWS = 30
"""The rows that a noise profile needs, on top of those that it needs for each regressor."""
_MIN_ROWS_PER_REGRESSOR = 10
"""The rows that a noise profile needs for each regressor. With fewer, the fit has distorted the residuals too much."""


def flat_profile(n_outputs: int) -> Array:
    """Return the profile (4, outputs) of noise that is the same at every level of the signal."""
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
    """Return one output's noise profile (4,), from its predictions and residuals, which are both (rows,).

    The rows are put in groups with like predictions. Every candidate shape and origin is fitted to the logarithms of
    the groups' spreads. The best is used if it fits clearly better than a constant. Otherwise the profile is flat.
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
