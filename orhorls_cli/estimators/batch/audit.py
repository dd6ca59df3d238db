"""This module looks for reasons to doubt a running estimate, by comparing it with a batch fit of the latest rows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...arrays import Array, Mask
from ..events import AuditEvent, GlitchedInputs, Misfit, PlainIsBetter, TwoFits
from ..regressors import Layout
from .candidates import INLIER_LIMIT, MAX_NOISE_RATIO, OUTLIER_LIMIT, leverage_weighted_huber
from .least_squares import forgetting_weights
from .medians import MAD_TO_DEVIATION, TINY, column_medians, lone_spikes, robust_spread
from .regression import RegressionProblem
from .window_fit import WindowFit

_MAX_ERROR_RATIO = 1.07
"""A running estimate is reported as fitting badly if its RMS error is over this many times a batch fit's.

Both errors are taken on the latest rows, after allowing for what the batch fit gains by chance from having seen them.
"""
_CHANCE_GAIN = 4.0
"""By fitting white noise, a batch fit cuts its sum of squared errors by up to this x its rank x the noise variance."""
_MIN_INLIER_WEIGHT = 1e-3
"""A reading counts in comparing a running estimate with a batch fit if that fit gave it a weight above this."""
_MIN_MEAN_SQUARE = 0.1
"""The batch fit's mean squared error is taken to be at least this many noise variances, even if the fit is exact."""
_MAX_AUTOCORRELATION = 0.98
"""The residuals' lag-one autocorrelation r is capped at this, so that the factor (1 + r) / (1 - r) stays finite."""

_MAX_LAST_QUARTER_RATIO = 2.0
"""The limit on (a running estimate's median error) / (that of a robust fit of the same rows alone).

It applies to the last quarter of the rows that are checked. Above it, the estimate is reported as fitting badly.
"""
_MAX_LAST_ROWS_RATIO = 3.5
"""The limit on (a running estimate's median error) / (that of a robust fit of the same rows alone).

It applies to the last `_LAST_ROWS + _LAST_ROWS_PER_REGRESSOR * rank` rows. Above it, the estimate is reported as
fitting badly.
"""
_LAST_ROWS = 100
"""To reveal a recent drift, a running estimate is compared with a fit of only the last n rows.

n = `_LAST_ROWS + _LAST_ROWS_PER_REGRESSOR * rank`, where rank is the number of independent regressors.
"""
_LAST_ROWS_PER_REGRESSOR = 5
"""To reveal a recent drift, a running estimate is compared with a fit of only the last n rows.

n = `_LAST_ROWS + _LAST_ROWS_PER_REGRESSOR * rank`, where rank is the number of independent regressors.
"""
_MIN_COUNTED_SHARE = 0.7
"""An output is tested for drift in the last rows only if over this share of its readings there are usable.

A reading is unusable if it is missing, or has a value that readings pile up on, such as a sensor's limit.
"""
_MIN_SINGULAR_VALUE = 1e-6
"""When only the last rows of an orthonormal basis are fitted, singular values up to this are dropped as 0."""

_MAX_RATIO_TO_PLAIN = 1.5
"""A running estimate is reported if its median error is over this many times that of ordinary least squares."""
_NEGLIGIBLE_ERROR = 0.2
"""As a yardstick, the median error of ordinary least squares counts as at least this x the noise's deviation."""
_MIN_SECOND_FIT_SHARE = 0.02
"""A fit's outliers are reported as following a second linear model only if they fill this share of all rows."""
_MAX_GLITCHED_SHARE = 0.25
"""If over this share of the rows were dropped for a glitch in an input, many smaller glitches must have gone unseen."""
_MIN_SPIKES = 3
"""An input needs at least this many isolated spikes before they are reported as having biased its coefficient."""
_MIN_SPIKE_EFFECT = 3
"""An output ignores an input's spikes if a typical one moves its prediction by under this many noise deviations."""


def audit(layout: Layout, window: WindowFit, system: Array, outputs: Mask, forgetting: float) -> Iterator[AuditEvent]:
    """Yield an event for each reason that `window`, a batch fit of the latest rows, gives to doubt an estimate.

    `system` (regressors, outputs) is the estimate, for data from which the offsets `window.centre` and
    `window.output_centre` have been subtracted. It was learnt with the factor `forgetting`, which is 1 if it forgets
    nothing. Only the outputs in the mask `outputs` are judged, though the test for glitches in the inputs uses all of
    them.
    """
    residual = np.where(window.observed, window.targets - window.design @ system, 0.0)
    input_spikes = lone_spikes(window.design[:, : layout.n_exogenous])
    has_no_spike = ~np.asarray(input_spikes.any(axis=1))
    ratio = _error_ratio(window, residual, has_no_spike, forgetting)
    if forgetting == 1:
        ratio = _with_late_error_ratios(ratio, window, residual)

    is_misfit = outputs & (ratio > _MAX_ERROR_RATIO)
    if is_misfit.any():
        yield Misfit(_indices(is_misfit), float(ratio[is_misfit].max()))
    elif forgetting == 1:
        loses_to_plain = outputs & _plain_is_better(window, residual)
        if loses_to_plain.any():
            yield PlainIsBetter(_indices(loses_to_plain))

    has_two_fits = outputs & _has_second_fit(window)
    if has_two_fits.any():
        yield TwoFits(_indices(has_two_fits))

    glitched_inputs = _glitched_inputs(layout, window, system, input_spikes)
    if glitched_inputs is not None:
        yield glitched_inputs


def late_deviation(window: WindowFit, system: Array) -> Array:
    """Return the noise deviation (outputs,) about `system` in the window's last quarter, from the median residual."""
    last_quarter = slice(-max(len(window.design) // 4, 1), None)
    sizes = np.abs(window.targets - window.design @ system)[last_quarter]
    return MAD_TO_DEVIATION * column_medians(sizes, window.observed[last_quarter])


def _indices(chosen: Mask) -> list[int]:
    """Return the positions at which the mask is True."""
    return np.flatnonzero(chosen).tolist()


def _error_ratio(window: WindowFit, residual: Array, rows: Mask, forgetting: float) -> Array:
    """Return the RMS of an estimate's `residual` (rows, outputs) over that of the window's own fit, for each output.

    Only the inliers in the mask `rows` count, with the window's weights, and with older rows discounted by
    `forgetting`. The window's fit has seen these rows, so what it could gain by chance is first taken off the
    estimate's error.
    """
    is_compared = (window.weights > _MIN_INLIER_WEIGHT) & rows[:, None]
    weights = np.where(is_compared, window.weights, 0.0)
    weights *= forgetting_weights(1.0 * window.observed, forgetting)
    estimate_errors = np.where(weights > 0, residual, 0.0) / window.noise.deviation
    batch_errors = np.where(weights > 0, window.residual, 0.0) / window.noise.deviation

    min_squares = _MIN_MEAN_SQUARE * weights.sum(axis=0) + TINY
    batch_squares = np.maximum((weights * batch_errors**2).sum(axis=0), min_squares)
    lagged_products = (weights[1:] * batch_errors[1:] * batch_errors[:-1]).sum(axis=0)
    autocorrelation = np.clip(lagged_products / batch_squares, 0, _MAX_AUTOCORRELATION)
    # A fit gains (1 + r) / (1 - r) times as much from noise with the lag-one autocorrelation r as from white noise.
    chance_gain = _CHANCE_GAIN * window.geometry.rank * (1 + autocorrelation) / (1 - autocorrelation)
    estimate_squares = np.maximum((weights * estimate_errors**2).sum(axis=0) - chance_gain, 0)
    return np.sqrt(estimate_squares / batch_squares)


def _with_late_error_ratios(ratio: Array, window: WindowFit, residual: Array) -> Array:
    """Return the error `ratio` (outputs,) of the whole window, raised where the estimate is far worse at its end.

    A fit of the whole window averages a drift, just as an estimate without forgetting does. So the estimate's
    `residual` (rows, outputs) is also compared with a fit of the last quarter, and with a fit of the last 100 or so
    rows. A window whose quarter is shorter than those rows gets neither test.
    """
    last_rows = _LAST_ROWS + _LAST_ROWS_PER_REGRESSOR * window.geometry.rank
    quarter_rows = len(residual) // 4
    if quarter_rows < last_rows:
        return ratio
    for n_rows, limit in ((quarter_rows, _MAX_LAST_QUARTER_RATIO), (last_rows, _MAX_LAST_ROWS_RATIO)):
        late_ratio = _late_error_ratio(window, residual, n_rows)
        ratio = np.where(late_ratio > limit, np.maximum(ratio, late_ratio), ratio)
    return ratio


def _late_error_ratio(window: WindowFit, residual: Array, n_rows: int) -> Array:
    """Return the median size of `residual` in the last `n_rows`, over that of a robust fit of those rows alone.

    The result (outputs,) is 1 for an output whose error there is under half of its noise anyway, and for one with too
    many readings there that are missing or pile up on one value, as at a sensor's limit.
    """
    late = slice(-n_rows, None)
    directions, singular_values, _ = np.linalg.svd(window.basis[late], full_matrices=False)
    basis = directions[:, singular_values > _MIN_SINGULAR_VALUE]
    counted = (window.observed & ~window.tied)[late]
    problem = RegressionProblem(basis, residual[late], counted, window.spread[late], window.noise.min_deviation)

    estimate_deviation = problem.deviation(residual[late] / problem.spread)
    refit_deviation = problem.deviation(problem.residual(leverage_weighted_huber(problem)))
    is_judged = (counted.mean(axis=0) > _MIN_COUNTED_SHARE) & (estimate_deviation > window.noise.deviation / 2)
    return np.where(is_judged, estimate_deviation / refit_deviation, 1.0)


def _plain_is_better(window: WindowFit, residual: Array) -> Mask:
    """Return a mask (outputs,) of where ordinary least squares has a clearly smaller median error than `residual`."""
    basis = window.basis
    plain_sizes = np.abs(residual - basis @ (basis.T @ residual))
    plain_median = column_medians(plain_sizes, window.observed, window.geometry.rank)
    estimate_median = column_medians(np.abs(residual), window.observed)
    return estimate_median > _MAX_RATIO_TO_PLAIN * np.maximum(plain_median, _NEGLIGIBLE_ERROR * window.noise.deviation)


def _has_second_fit(window: WindowFit) -> Mask:
    """Return a mask (outputs,) of where the entries that the window's fit rejects follow a fit of their own.

    At least half of the rejected entries must lie far from the first fit, and the second fit must have under 3 times
    its noise. One value that keeps coming back is a dropout, and does not count as a second fit.
    """
    problem = RegressionProblem(
        window.basis, window.residual, window.observed & ~window.tied, window.spread, window.noise.min_deviation
    )
    sizes = np.abs(window.residual) / window.spread
    deviation = problem.deviation(sizes)
    is_rejected = problem.counted & (sizes > INLIER_LIMIT * deviation)
    is_far_off = problem.counted & (sizes > MAX_NOISE_RATIO * OUTLIER_LIMIT * deviation)

    rejected = replace(problem, counted=is_rejected)
    second_deviation = rejected.deviation(rejected.residual(leverage_weighted_huber(rejected)))
    fits_well = second_deviation < MAX_NOISE_RATIO * deviation

    min_rows = max(2 * problem.rank + 5, _MIN_SECOND_FIT_SHARE * len(sizes))
    has_enough_rows = is_far_off.sum(axis=0) >= np.maximum(is_rejected.sum(axis=0) / 2, min_rows)
    varies = robust_spread(window.targets, is_rejected) > 0
    return fits_well & has_enough_rows & varies


def _glitched_inputs(layout: Layout, window: WindowFit, system: Array, spikes: Mask) -> GlitchedInputs | None:
    """Return an event if glitches in the inputs have probably biased the estimate `system`, or else None.

    There are two signs. One is that over a quarter of the rows were left out of the fit `window` for a glitch in an
    input. The other is an input whose variation lies mostly in lone spikes that no output follows, at any of its lags.
    `spikes` (rows, inputs and their lags) marks the lone spikes in the window's regressors.
    """
    dropped_share = window.glitched.sum() / (window.glitched | window.usable).sum()
    if dropped_share > _MAX_GLITCHED_SHARE:
        return GlitchedInputs([], float(dropped_share))

    inputs = window.design[:, : layout.n_exogenous]
    squares = (inputs - np.median(inputs, axis=0)) ** 2
    variation_in_spikes = (squares * spikes).T @ window.weights
    variation_elsewhere = (squares * ~spikes).T @ window.weights
    has_several_spikes = spikes.sum(axis=0) >= _MIN_SPIKES
    rests_on_spikes = (variation_in_spikes > variation_elsewhere) & has_several_spikes[:, None]

    typical_spike = np.sqrt(column_medians(squares, spikes))
    spike_effect = np.abs(system[: layout.n_exogenous]) * typical_spike[:, None]
    is_ignored = rests_on_spikes & (spike_effect < _MIN_SPIKE_EFFECT * window.noise.deviation)
    is_ignored_by_all_outputs = is_ignored.all(axis=1)
    is_ignored_at_all_lags = is_ignored_by_all_outputs.reshape(-1, layout.n_inputs).all(axis=0)
    if not is_ignored_at_all_lags.any():
        return None
    return GlitchedInputs(_indices(is_ignored_at_all_lags), float(spikes.any(axis=1).mean()))
