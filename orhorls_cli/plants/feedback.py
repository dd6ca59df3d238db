"""This module detects a closed loop: an input that a controller moves in reaction to an output, and its set point.

It also tests whether the plant would be unstable without its controller.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array, Integers, Mask
from .fitting import Fit, FitProblem, regress, ridge_inverse
from .noise import fit_noise_model
from .process import ProcessModel
from .search import bic, scan_residual

_MAX_ROWS = 20_000
"""The regressions and correlations that test for feedback use at most this many rows, which bounds their time."""
_MIN_ROWS = 50
"""An input is tested for being a controller's function of the output only if at least this many rows can be used."""
_TRIMMING_PASSES = 4
"""A trimmed regression is fitted this many times, each time without the rows that the fit before explained worst."""
_KEPT_SHARE = 0.8
"""Each pass of a trimmed regression keeps this share of the rows, those with the smallest errors, for the next pass."""
_CONTROL_LAW_ERROR_SHARE = 0.3
"""A regression of an input's changes on the output reveals a controller only if its median absolute error is under this
share of that of a regression on fewer signals, such as the input's own past alone."""
_STATIC_CORRELATION = 0.95
"""An input and an output whose levels correlate by over this are linked by a static plant, not by a controller."""
_GRANGER_LAGS = 5
"""Granger's causality test uses this many past rows of each signal."""
_GRANGER_THRESHOLD = 30.0
"""An output Granger-causes an input if rows * log(squared error of predicting the input without the output's past /
that with it) is over this. A chi-squared variable with five degrees of freedom exceeds it once in 70,000."""
_MIN_CORRELATION = 0.25
"""An input is taken to react to an output only if their changes, or their whitened values, have a correlation of at
least this size."""
_MIN_CORRELATION_ERRORS = 5
"""The correlation of a whitened input with the output's whitened errors shows feedback only if it is over this many
standard errors, each of which is 1 / sqrt(rows)."""
_BUSY_SHARE = 0.2
"""An input that changes in over this share of the rows may be a controller's output, unlike a series of steps."""
_MIN_THERMOSTAT_SWITCHES = 14
"""An input must switch at least this many times before it can be taken for a thermostat's."""
_MAX_SWITCH_SCATTER = 0.1
"""An input is taken for a thermostat's only if the output's levels at its switch-ons, and likewise at its switch-offs,
have a median absolute deviation of under this share of the output's standard deviation."""
_MIN_SWITCH_APPROACH = 0.3
"""An input is taken for a thermostat's only if the output's median change, over the last third of the time between two
switches, is over this share of the output's standard deviation."""
_TRACKING_DISTANCE = 0.3
"""A column may be an output's set point if their median distance is under this many standard deviations of the
output."""
_MIN_JUMP_CORRELATION = 0.8
"""A controller moves an input if the input's changes at the set point's steps (over that row and the next) have an
absolute correlation of over this with the sizes of those steps."""
_MIN_JUMP_RATIO = 3
"""An input jumps at a set point's steps if its RMS change there is over this many times its median change."""
_ARX_LAGS = 12
"""The ARX model that tests for instability looks back by at most this many rows."""
_UNSTABLE_STANDARD_ERRORS = 4.0
"""A plant is unstable if the ARX weights of its past outputs add up to over 1 by this many standard errors."""


def _lagged(signal: Array, rows: Integers, lags: range) -> Array:
    """Return the regressors (lags, rows) whose entry [k, n] is `signal[rows[n] - lags[k]]`."""
    return np.array([signal[rows - lag] for lag in lags])


def _trimmed_regression_error(target: Array, regressors: Array) -> float:
    """Return the median absolute error of regressing `target` (rows,) on `regressors` (count, rows) and a constant.

    The regression leaves out its worst fifth of the rows, such as those of a set point's steps. The result is above 0.
    """
    regressors = np.vstack([regressors, np.ones(len(target))])
    kept = np.ones(len(target), bool)
    for _ in range(_TRIMMING_PASSES):
        coefficients = regress(regressors[:, kept], target[kept])
        errors = np.abs(target - coefficients @ regressors)
        kept = errors <= np.quantile(errors, _KEPT_SHARE)
    return float(np.median(errors)) + 1e-9


def _winsorised_correlation(first: Array, second: Array) -> float:
    """Return the uncentred correlation of two signals, after each is clipped at the 95th percentile of its size."""
    pair = np.array([first, second])
    limits = np.quantile(np.abs(pair), 0.95, axis=1, keepdims=True)
    first, second = np.clip(pair, -limits, limits)
    return float(first @ second / (np.sqrt((first @ first) * (second @ second)) + 1e-30))


def _varies_continuously(u: Array) -> bool:
    """Return whether input `u` changes in over a fifth of its rows and has over 3 values, unlike a switch or steps."""
    first_rows = u[:_MAX_ROWS]
    return bool(np.mean(np.diff(first_rows) != 0) > _BUSY_SHARE and len(np.unique(first_rows)) > 3)


def _rows_with_history(scored: Mask, count: int) -> Integers:
    """Return the indices of the rows that end a run of `count` usable rows, but at most the first `_MAX_ROWS`.

    `scored` (rows,) is True for each row whose reading can be used.
    """
    scored_in_window = np.convolve(scored, np.ones(count))[: len(scored)]
    return np.flatnonzero(scored_in_window == count)[:_MAX_ROWS]


def obeys_a_control_law(problem: FitProblem, j: int) -> bool:
    """Return whether input `j` is an almost exact function of the output up to the same row, as a controller's is.

    The input of a plant that responds at once and has little noise is such a function too. A controller is told apart
    by its integral action on the output's level, or else by moving against the plant's gain.
    """
    u = problem.u[j]
    y = problem.y
    rows = _rows_with_history(problem.scored, 5)
    if len(rows) < _MIN_ROWS or not _varies_continuously(u):
        return False
    u_changes = np.diff(u, prepend=u[0])
    y_changes = np.diff(y, prepend=y[0])
    target = u_changes[rows]
    correlation = _winsorised_correlation(target, y_changes[rows])
    if abs(correlation) < _MIN_CORRELATION:
        return False

    own_past = _lagged(u_changes, rows, range(1, 4))
    error_from_own_past = _trimmed_regression_error(target, own_past)
    error_with_output = _trimmed_regression_error(target, np.vstack([own_past, _lagged(y_changes, rows, range(3))]))
    if error_with_output > _CONTROL_LAW_ERROR_SHARE * error_from_own_past:
        return False

    error_from_levels = _trimmed_regression_error(target, _lagged(y, rows, range(3)))
    error_from_changes = _trimmed_regression_error(target, _lagged(y_changes, rows, range(2)))
    has_integral_action = error_from_levels < _CONTROL_LAW_ERROR_SHARE * min(error_from_own_past, error_from_changes)
    if has_integral_action:
        return True
    is_static_plant = np.corrcoef(u[rows], y[rows])[0, 1] * np.sign(correlation) > _STATIC_CORRELATION
    if is_static_plant:
        return False
    return _opposes_the_plant(problem, j, correlation) and is_granger_caused(problem, j)


def _opposes_the_plant(problem: FitProblem, j: int, correlation: float) -> bool:
    """Return whether input `j` has a significant delayed effect whose gain has the opposite sign to `correlation`.

    `correlation` is that between the changes of the input and of the output in the same row. Negative feedback makes
    the two signs differ.
    """
    delayed_problem = replace(problem, min_shifts=np.ones(len(problem.u)))
    noise_only = Fit(delayed_problem, ProcessModel(), free_start=False).whitened()
    trials = []
    for scanned in scan_residual(noise_only, j):
        trials.append(Fit(noise_only.problem, ProcessModel((scanned.channel,)), free_start=False).whitened())
    plant = min(trials, key=bic)
    return bool(bic(plant) < bic(noise_only) and plant.coefficients[0] * correlation < 0)


def is_granger_caused(problem: FitProblem, j: int) -> bool:
    """Return whether the output's past significantly helps to predict input `j`, beyond the input's own past.

    This is Granger's causality test. The largest 5% of the input's changes are left out, so only ordinary moves count.
    """
    u = problem.u[j]
    rows = _rows_with_history(problem.scored, _GRANGER_LAGS + 1)
    change_sizes = np.abs(u[rows] - u[rows - 1])
    rows = rows[change_sizes <= np.quantile(np.append(change_sizes, 0), 0.95)]
    lags = range(1, _GRANGER_LAGS + 1)
    with_output = np.vstack([np.ones(len(rows)), _lagged(u, rows, lags), _lagged(problem.y, rows, lags)])
    without_output = with_output[: 1 + _GRANGER_LAGS]
    error_ratio = _squared_error(without_output, u[rows]) / _squared_error(with_output, u[rows])
    return bool(len(rows) * np.log(error_ratio) > _GRANGER_THRESHOLD)


def _squared_error(regressors: Array, target: Array) -> float:
    """Return the summed squared error of a regression of `target` on `regressors` (count, rows), kept above 0."""
    errors = target - regress(regressors, target) @ regressors
    return np.sum(errors**2) + 1e-12


def opposes_the_innovations(fit: Fit[Any], j: int) -> bool:
    """Return whether input `j` moves so as to cancel the output's innovations, in their own row or the next.

    The innovations are the whitened errors of `fit`. This finds a controller that is not an exact function of the
    logged output. The output must also Granger-cause the input.
    """
    problem = fit.problem
    if not _varies_continuously(problem.u[j]):
        return False
    unit_gains, unit_slopes = fit.structure.steady_state(len(problem.u))
    gain = (unit_gains @ fit.coefficients[:-1])[j]
    slope = (unit_slopes @ fit.coefficients[:-1])[j]
    plant_sign = np.sign(slope if slope else gain)

    rows = np.flatnonzero(problem.scored[:-1])[:_MAX_ROWS]
    output_innovations = fit.residual_noise.whiten((problem.y - fit.simulation)[rows])
    u = problem.u[j] - problem.u[j].mean()
    input_innovations = fit_noise_model(u[:_MAX_ROWS]).whiten(u)

    # Noise on the input's own sensor looks like feedback in a row in which the model lets the input act. The same row
    # is therefore tested only if the input's delay is about one row or more.
    is_delayed = fit.structure.shifts[fit.structure.inputs.index(j)] > 0.9
    lags = [0, 1] if is_delayed else [1]
    correlations = [_winsorised_correlation(output_innovations, input_innovations[rows + lag]) for lag in lags]
    most_opposed = min(correlation * plant_sign for correlation in correlations)
    threshold = max(_MIN_CORRELATION, _MIN_CORRELATION_ERRORS / np.sqrt(len(rows)))
    return most_opposed < -threshold and is_granger_caused(problem, j)


def is_on_off_control(problem: FitProblem, j: int) -> bool:
    """Return whether input `j` is a thermostat's: it has two values, and switches each way at one level of the output.

    A timer's switches also come at one level, but they come at equal intervals or with the output at rest.
    """
    u = problem.u[j]
    switches = np.flatnonzero(np.diff(u))
    if len(switches) < _MIN_THERMOSTAT_SWITCHES or len(np.unique(u)) > 2:
        return False
    y = np.where(problem.scored, problem.y, np.nan)
    deviation = np.nanstd(y)
    intervals = np.diff(switches)

    levels_by_direction = [y[switches[0::2]], y[switches[1::2]]]
    scatter = max(np.nanmedian(np.abs(levels - np.nanmedian(levels))) for levels in levels_by_direction)
    approach = np.nanmedian(np.abs(y[switches[1:]] - y[switches[1:] - intervals // 3]))
    switches_at_one_level = scatter < _MAX_SWITCH_SCATTER * deviation
    output_is_moving = approach > _MIN_SWITCH_APPROACH * deviation
    is_irregular = np.ptp(intervals[1::2]) > 1
    return bool(switches_at_one_level and output_is_moving and is_irregular)


def _jump_correlations(problem: FitProblem, j: int) -> Array:
    """Return, for each input, the absolute correlation of its jumps with the steps of column `j`, a possible set point.

    A jump is an input's change over the row of a step and the next row. The result is 0 for an input that seldom
    changes or whose jumps do not stand out. It is 0 for all inputs unless column `j` moves in occasional steps.
    """
    changes = np.diff(problem.u, axis=1)
    step_rows = np.flatnonzero(changes[j, :-1])
    if not 0 < len(step_rows) < changes.shape[1] / 5:
        return np.zeros(len(changes))
    jumps = changes[:, step_rows] + changes[:, step_rows + 1]
    step_sizes = changes[j, step_rows]
    correlations = np.abs(jumps @ step_sizes) / (np.linalg.norm(jumps, axis=1) * np.linalg.norm(step_sizes) + 1e-30)
    is_busy = np.mean(changes != 0, axis=1) > _BUSY_SHARE
    stands_out = np.mean(jumps**2, axis=1) > _MIN_JUMP_RATIO**2 * np.median(changes**2, axis=1)
    return correlations * (is_busy & stands_out)


def _acts_on_the_control_error(problem: FitProblem, set_point: int, controlled: int) -> bool:
    """Return whether the input `controlled` is moved by a controller that compares the output with column `set_point`.

    In a linear regression, the two together must predict the input's changes far better than either does alone.
    """
    u = problem.u[controlled]
    rows = _rows_with_history(problem.scored, 4)
    if len(rows) < _MIN_ROWS or not _varies_continuously(u):
        return False
    changes = np.diff(u, prepend=u[0])[rows]
    outputs = _lagged(problem.y, rows, range(3))
    set_points = _lagged(problem.u[set_point], rows, range(3))
    error_from_both = _trimmed_regression_error(changes, np.vstack([outputs, set_points]))
    error_from_one = min(_trimmed_regression_error(changes, outputs), _trimmed_regression_error(changes, set_points))
    return error_from_both < _CONTROL_LAW_ERROR_SHARE * error_from_one


def set_points(problem: FitProblem, distances: Array) -> dict[int, int]:
    """Return a map from each column that is the output's set point to the input that the controller moves.

    A set point lies close to the output: `distances` (inputs,) are the columns' median distances from the output, in
    the output's standard deviations. The controlled input either jumps when the set point steps, or is an almost exact
    linear function of the set point and the output.
    """
    is_tracked = distances < _TRACKING_DISTANCE
    controlled_by_set_point: dict[int, int] = {}
    for j in np.argsort(distances).tolist():
        # A controlled input may happen to lie close to the output too, but is no set point.
        if not is_tracked[j] or j in controlled_by_set_point.values():
            continue
        others = [k for k in range(len(distances)) if k != j]
        correlations = _jump_correlations(problem, j) * ~is_tracked
        controlled = [k for k in others if correlations[k] > _MIN_JUMP_CORRELATION]
        if not controlled:
            controlled = [k for k in others if _acts_on_the_control_error(problem, j, k)]
        if controlled:
            controlled_by_set_point[j] = max(controlled, key=lambda k: correlations[k])
    return controlled_by_set_point


def is_unstable(problem: FitProblem, inputs: list[int]) -> bool:
    """Return whether the output would run away if the `inputs` stood still, judged by a high-order ARX model.

    Such a model is unbiased under feedback. It has a real pole beyond 1 if the weights of the output's past add up to
    over 1, which must hold by several standard errors. The result is False if there are too few rows to tell.
    """
    signal_count = len(inputs) + 1
    lags = min(_ARX_LAGS, int(problem.scored.sum()) // (10 * signal_count))  # Allow ten rows for each weight.
    is_usable = problem.scored.copy()
    is_usable[[rows.start for rows in problem.stretches]] = False
    rows = _rows_with_history(is_usable, lags + 1)
    if lags < 2 or len(rows) < 5 * lags * signal_count:
        return False

    pasts = [_lagged(signal, rows, range(1, lags + 1)) for signal in (problem.y, *problem.u[inputs])]
    regressors = np.vstack([*pasts, np.ones(len(rows))])
    inverse_gram = ridge_inverse(regressors @ regressors.T)
    weights = inverse_gram @ (regressors @ problem.y[rows])
    error_variance = np.mean((problem.y[rows] - weights @ regressors) ** 2) + 1e-12
    excess = weights[:lags].sum() - 1
    standard_error = np.sqrt(error_variance * abs(inverse_gram[:lags, :lags].sum()))
    return bool(excess > _UNSTABLE_STANDARD_ERRORS * standard_error)
