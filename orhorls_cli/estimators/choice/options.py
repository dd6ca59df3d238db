"""This module makes the whole choice of `--auto`, and returns it as options for an estimator.

Only the options that the user did not give are chosen. The choice is made on at most the first 4,000 rows, of which it
needs 50. The steps are:

1. Choose the intercept, the lags and the delay by cross-validation, after a robust fit has taken out the glitches
   (`structure.py`).
2. Choose the forgetting, by running the user's method over the rows with and without it.
3. If the model forgets and has no lagged outputs, check that its lagged inputs and its delay still help.

The one-step errors that a run then reports for these rows are slightly too good, since the rows took part in the
choice.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import RunError
from ..batch.medians import TINY
from ..dynamics import forward_filled
from ..estimator import Core, TooFewRowsError
from ..methods import find_method
from ..options import AUTO, learns_forgetting
from ..threads import one_thread
from .structure import STRUCTURE_OPTIONS, choose_structure

HEAD_ROWS = 4000
"""`--auto` makes its choice on at most this many of a log's first rows."""
_FORGETTING_FACTORS = (0.999, 0.995, 0.98)
"""The forgetting factors that are compared with 1, for a method that cannot learn by itself how much to forget."""
_MAX_ONE_STEP_RATIO = 0.95
"""`--auto` turns forgetting on if (one-step error with it) / (error without it) < this, with no lagged outputs."""
_MAX_FREE_RUN_RATIO = 0.7
"""`--auto` turns forgetting on if (simulation error with it) / (error without it) < this, with lagged outputs.

The limit is strict because the error of a simulation varies a lot by chance.
"""
_TRAINING_SHARE = 0.7
"""To test forgetting, a model with lagged outputs learns from this first share of the rows, and simulates the rest."""
_MIN_ERRORS = 100
"""An output counts in the choice of forgetting only if a trial run gave at least this many finite errors for it."""
_ERROR_CAP = 5
"""Errors are capped at this many times their median size before they are averaged, so that glitches count little."""


class Choice(NamedTuple):
    """The options that `--auto` chose, and why."""

    options: dict[str, Any]
    """The chosen values, by the name of the estimator's option. Options that the user gave are not included."""
    reasons: list[str]
    """Phrases that explain the choice to the user."""


def choose_options(x: Array, y: Array, method: str, given: Mapping[str, Any], more: bool) -> Choice:
    """Choose the intercept, lags, delay and forgetting for the method of this name, unless they are among the `given`.

    `x` (rows, inputs) and `y` (rows, outputs) are the first rows of the log. `given` holds the estimator's options that
    the user set. `more` says whether further rows will be learnt from. Raises InputError if there are too few rows.
    """
    with one_thread(), np.errstate(all="ignore"):
        layout, reasons = choose_structure(x, y, given)
        chosen = {name: getattr(layout, name) for name in STRUCTURE_OPTIONS if name not in given}
        if "forgetting" not in given:
            chosen["forgetting"], reasons["forgetting"] = _choose_forgetting(x, y, method, {**given, **chosen}, more)

        # The lags and the delay were judged by fits that forget nothing, so with forgetting they are tested again.
        options = {**given, **chosen}
        without_lags = {name: 0 for name in ("x_lags", "delay") if chosen.get(name)}
        if without_lags and options["forgetting"] != 1 and not options["y_lags"]:
            errors_without_lags = _trial_log_errors(x, y, method, options | without_lags)
            errors_with_lags = _trial_log_errors(x, y, method, options)
            if np.nansum(errors_without_lags - errors_with_lags) < 0:
                chosen |= without_lags
                reasons.pop("x_lags", None)  # Removing the old reason first puts the new one last.
                reasons["x_lags"] = "with that forgetting, lagged inputs do not help"
    return Choice(chosen, list(reasons.values()))


def _choose_forgetting(
    x: Array, y: Array, method: str, options: Mapping[str, Any], has_more_rows: bool
) -> tuple[Any, str]:
    """Return the value for the `forgetting` option, and the reason for it, from trial runs on the rows `x` and `y`.

    A method that can learn how much to forget is tried with "auto", and any other with three fixed factors. The best is
    chosen if it cuts the one-step error by 5%. With lagged outputs, it must instead leave a stable model and cut the
    error of a simulation by 30%. Without lagged outputs, "auto" is also chosen if it costs under about 5% and the log
    `has_more_rows`, which may drift later. Otherwise the value is 1.0, which forgets nothing.
    """
    is_adaptive = learns_forgetting(find_method(method))
    candidates = (AUTO,) if is_adaptive else _FORGETTING_FACTORS
    errors_without_forgetting = _trial_log_errors(x, y, method, options)
    error_ratios = {}
    for forgetting in candidates:
        log_ratios = _trial_log_errors(x, y, method, {**options, "forgetting": forgetting}) - errors_without_forgetting
        known = log_ratios[~np.isnan(log_ratios)]
        error_ratios[forgetting] = float(np.exp(known.mean())) if len(known) else 1.0

    best = min(error_ratios, key=lambda each: error_ratios[each])
    ratio = error_ratios[best]
    max_ratio = _MAX_FREE_RUN_RATIO if options["y_lags"] else _MAX_ONE_STEP_RATIO
    if ratio < max_ratio:
        return best, f"forgetting cuts the error by {1 - ratio:.0%}, so the system drifts"
    costs_little = ratio < 1 / _MAX_ONE_STEP_RATIO
    if is_adaptive and has_more_rows and not options["y_lags"] and costs_little:
        return AUTO, "there is no drift so far, but there may be later"
    return 1.0, "forgetting does not help"


def _trial_log_errors(x: Array, y: Array, method: str, options: Mapping[str, Any]) -> Array:
    """Run the method with these `options` on the rows `x` and `y`, and return the log of each output's typical error.

    Without lagged outputs, the errors are those of the one-step predictions after the warm-up (the first rows, which
    are fitted in one batch). With them, they are those of a simulation of the last 30% of the rows, by the model that
    was learnt before those. One-step errors would mislead there: forgetting can cut them by following a nonlinearity or
    the noise, which leaves a worse model.

    The result (outputs,) is infinite if the run fails or its model is unstable, and NaN for an output with few errors.
    """
    estimator = Core(method, **options)
    layout = estimator.bind(x.shape[1], y.shape[1])
    failure = np.full(y.shape[1], np.inf)
    n_training = int(_TRAINING_SHARE * len(y)) if layout.y_lags else len(y)
    try:
        step = estimator.process(x[:n_training], y[:n_training])
        if not layout.y_lags:
            return _log_typical_error(step.prediction - y)

        cleaned = forward_filled(y[:n_training] - step.outliers)
        model = estimator.dynamics()
        first_lag_row = n_training - layout.max_lag
        simulation = model.free_run(x[first_lag_row:], cleaned[first_lag_row:])[layout.max_lag :]
        errors = simulation - y[n_training:]

        # The model must be stable both where it was simulated and once it has learnt all of the rows.
        estimator.process(x[n_training:], y[n_training:])
        is_stable = max(model.spectral_radius, estimator.dynamics().spectral_radius) < 1
        return _log_typical_error(errors) if is_stable else failure
    except (RunError, TooFewRowsError):
        return failure


def _log_typical_error(errors: Array) -> Array:
    """Return the log of each column's mean absolute error (outputs,), with errors capped at 5 times their median size.

    Only the finite entries of `errors` (rows, outputs) count. A column with fewer than 100 of them gives NaN.
    """
    typical = np.full(errors.shape[1], np.nan)
    for output, column in enumerate(errors.T):
        sizes = np.abs(column[np.isfinite(column)])
        if len(sizes) >= _MIN_ERRORS:
            typical[output] = np.minimum(sizes, _ERROR_CAP * np.median(sizes)).mean() + TINY
    return np.log(typical)
