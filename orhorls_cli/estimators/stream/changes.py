"""This module holds the statistical tests that tell a change of system from a faulty sensor or from louder noise.

Each test looks at a robust batch fit of a window of recent rows, and returns a mask with one entry for each output.
`states.py` says what the answers lead to.
"""

from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array, Mask
from ..batch.medians import column_medians, robust_spread
from ..batch.noise import NoiseStatistics
from ..batch.window_fit import WindowFit

SPARE_VALUES = 10
"""A robust fit of an output is trusted if it has at least 2 * (rank of the regressors) + this many readings."""
_MIN_REFIT_ROWS = 100
"""A run of large residuals is diagnosed by a batch fit after max(this, 5 * regressors) rows from its start."""
_REFIT_ROWS_PER_REGRESSOR = 5
"""A run of large residuals is diagnosed by a batch fit after max(100, this * regressors) rows from its start."""
_MIN_SAME_NOISE_RATIO = 0.5
"""The noise level has changed if a batch fit of the latest rows finds under this times the known standard deviation."""
_MAX_SAME_NOISE_RATIO = 1.5
"""A new batch fit's noise level, or its median error, counts as larger if it is over this times the earlier one."""
_MISFIT_LEVEL = 1.5
"""A system does not fit some rows if its median absolute error on them is over this many noise standard deviations."""
_CHANGE_ERROR_RATIO = 0.5
"""A change of system is reported only if a batch fit of the latest rows has a median error under this share of the old
coefficients' median error on those rows.
"""
_IDLE_MISFIT_LEVEL = 2
"""A fit explains rows with idle inputs if its median error on them is under this many noise standard deviations.

Rows are idle if the earlier coefficients' predictions vary less there than their errors do.
"""
_F_TEST_BASE = 2
"""An output follows its inputs if its F statistic is over this number plus `_F_TEST_MARGIN` / sqrt(rank)."""
_F_TEST_MARGIN = 12
"""The F statistic's threshold is raised by this / sqrt(rank), since its spread by chance falls as 1 / sqrt(rank)."""
_NEGLIGIBLE_WEIGHT = 1e-9
"""A reading whose inlier probability is at most this is set to 0 before squaring, so a huge outlier cannot leak in."""
_TINY = 1e-300
"""This stands in for a divisor of 0."""


@dataclass
class Alarms:
    """For each output, the record of its open alarm, which is a run of large residuals.

    Rows count from 0. The alarm awaits a verdict: a batch fit of the latest rows will tell a change of system from a
    fault or from noise.
    """

    verdict_row: Array
    """(outputs,): the row at which the output is next examined by a batch fit of the latest rows, or else infinity."""
    onset: Array
    """(outputs,): the row at which the large residuals began, or since which an output with no fit awaits readings."""
    system: Array
    """(regressors, outputs): the output's coefficients when its run of large residuals was detected."""
    deviation: Array
    """(outputs,): the standard deviation of the output's noise when its run of large residuals was detected."""
    change_rows: list[int] = field(default_factory=list)
    """The first rows of all the changes of system that have been confirmed, for all outputs together."""

    @classmethod
    def none(cls, n_regressors: int, n_outputs: int) -> "Alarms":
        """Return the record for outputs that have had no alarm, which is a run of large residuals."""
        return cls(
            verdict_row=np.full(n_outputs, np.inf),
            onset=np.zeros(n_outputs),
            system=np.zeros((n_regressors, n_outputs)),
            deviation=np.ones(n_outputs),
        )


def refit_length(n_regressors: int) -> int:
    """Return the number of rows that a robust fit of `n_regressors` needs to resist outliers."""
    return max(_MIN_REFIT_ROWS, _REFIT_ROWS_PER_REGRESSOR * n_regressors)


def has_enough_values(window: WindowFit) -> Mask:
    """Return a mask (outputs,) of the outputs with enough readings in the batch fit `window` to outvote outliers."""
    return window.observed.sum(axis=0) >= 2 * window.geometry.rank + SPARE_VALUES


def follows_inputs(window: WindowFit) -> Mask:
    """Return a mask (outputs,) of the outputs whose inliers the regressors explain far better than chance would.

    This is an F test. In units of the noise variance, the residual sum of squares is about inliers - rank. The rest
    of the total sum of squares is explained, and F is that rest divided by the rank.
    """
    weights = window.inlier
    rank = max(window.geometry.rank, 1)
    n_inliers = np.maximum(weights.sum(axis=0), _TINY)
    targets = np.where(weights > _NEGLIGIBLE_WEIGHT, window.targets, 0.0) / window.noise.deviation
    mean = (weights * targets).sum(axis=0) / n_inliers
    total_squares = (weights * (targets - mean) ** 2).sum(axis=0)
    residual_squares = n_inliers - rank
    f_statistic = (total_squares - residual_squares) / rank
    return f_statistic > _F_TEST_BASE + _F_TEST_MARGIN / np.sqrt(rank)


def _is_working_sensor(window: WindowFit, old_prediction: Array) -> Mask:
    """Return a mask (outputs,) of the outputs that have enough values in `window`, and are neither stuck nor dead.

    A small error does not show that, because a constant predicts a stuck sensor well too. So an output must vary, and
    either follow the inputs, or vary at least as much as the old system's `old_prediction` (rows, outputs) does.
    """
    spread = robust_spread(window.targets, window.observed)
    predicted_spread = robust_spread(old_prediction, window.observed)
    responds = follows_inputs(window) | (spread >= predicted_spread)
    return has_enough_values(window) & (spread > 0) & responds


def noise_level_differs(known: NoiseStatistics, found: NoiseStatistics) -> Mask:
    """Return a mask (outputs,) of the outputs whose noise level in `found` is clearly not that in `known`."""
    ratio = found.deviation / known.deviation
    return (ratio < _MIN_SAME_NOISE_RATIO) | (ratio > _MAX_SAME_NOISE_RATIO)


def system_changed(window: WindowFit, old_system: Array, old_deviation: Array) -> Mask:
    """Return a mask (outputs,) of the outputs for which the batch fit `window` shows a change of system.

    The median error of `old_system` (regressors, outputs) on the window's rows must be over 1.5 times the old noise's
    standard deviation `old_deviation` (outputs,), and more than twice the median error of the window's own fit.
    An output that has too few values, or whose sensor is stuck or dead, is never marked.
    """
    old_prediction = window.design @ old_system
    old_error = column_medians(np.abs(window.targets - old_prediction), window.observed)
    # The fit can make one residual for each regressor as small as it likes, so the median leaves that many out.
    new_error = column_medians(np.abs(window.residual), window.observed, window.geometry.rank)
    refit_is_better = new_error < _CHANGE_ERROR_RATIO * old_error
    old_system_misfits = old_error > _MISFIT_LEVEL * old_deviation
    return _is_working_sensor(window, old_prediction) & refit_is_better & old_system_misfits


def predictions_shifted(window: WindowFit, old_system: Array) -> Mask:
    """Return a mask (outputs,) of the outputs whose predictions differ between `window`'s fit and `old_system`.

    The mean squared difference must exceed the noise variance, after allowing for the fit's own error. That is too
    little to report a change, but enough to fit an output afresh once other outputs have shown a change. An output that
    has too few values, or whose sensor is stuck or dead, is never marked.
    """
    standardised_shift = window.design @ (window.system - old_system) / window.noise.deviation
    squared_shift = (window.inlier * standardised_shift**2).sum(axis=0)
    # Estimation error alone adds about one noise variance for each regressor. Twice that is allowed for.
    excess = squared_shift - 2 * window.geometry.rank
    n_inliers = window.inlier.sum(axis=0)
    return _is_working_sensor(window, window.design @ old_system) & (excess > n_inliers)


def explains_last_rows(window: WindowFit, count: int) -> Mask:
    """Return a mask (outputs,) of the outputs for which the fit of `window` explains the window's last `count` rows.

    Over half of their values must be inliers, and their median residual must be no more than noise would leave.
    """
    observed = window.observed[-count:]
    n_inliers = (window.inlier[-count:] > 0.5).sum(axis=0)
    mostly_inliers = n_inliers > observed.sum(axis=0) / 2
    # Where the noise grows with the signal, a residual is scaled down by that growth.
    scaled_errors = (np.abs(window.residual) / np.maximum(window.spread, 1.0))[-count:]
    median_error = column_medians(scaled_errors, observed)
    return mostly_inliers & (median_error < _MISFIT_LEVEL * window.noise.deviation)


def explains_first_rows(window: WindowFit, count: int, old_system: Array) -> Mask:
    """Return a mask (outputs,) of the outputs for which the fit of `window` explains the window's first `count` rows.

    The fit's median error on those rows must be about as small as that of `old_system` (regressors, outputs). If the
    rows were idle, so that the old system's predictions varied less than its errors, that system explained nothing.
    Then it is enough that the fit's errors are of the size of the noise.
    """
    observed = window.observed[:count]
    old_prediction = window.design[:count] @ old_system
    old_error = column_medians(np.abs(window.targets[:count] - old_prediction), observed)
    old_error = np.maximum(old_error, window.noise.min_deviation)
    new_error = column_medians(np.abs(window.residual[:count]), observed)
    fits_as_well = new_error < _MAX_SAME_NOISE_RATIO * old_error
    were_idle = robust_spread(old_prediction, observed) < old_error
    fits_within_noise = new_error < _IDLE_MISFIT_LEVEL * window.noise.deviation
    return fits_as_well | (were_idle & fits_within_noise)
