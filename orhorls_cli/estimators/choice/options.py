"""All that `--auto` chooses, as options for an estimator."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import RunError
from ..dynamics import held_over_gaps
from ..estimator import Core, TooFewRowsError
from ..methods import find_method
from ..options import AUTO, learns_forgetting
from ..threads import one_thread
from .structure import NAMES, choose_structure

HEAD_ROWS = 4000
"""The choice is made on at most so many of the first rows."""
_FACTORS = (0.999, 0.995, 0.98)
_GAIN, _FREE_RUN_GAIN = 0.95, 0.7
"""Forgetting must cut the typical error to this share: of one step, or of a free run, which varies more by chance."""
_LEARNT, _LEAST = 0.7, 100
"""The share of the rows before a free run, and the least errors to go by."""


class Choice(NamedTuple):
    options: dict[str, Any]
    """Those that were not given."""
    reasons: list[str]


def _typical(errors: Array) -> Array:
    """The log of each output's typical error, or NaN if there are too few."""
    sizes = [np.abs(column[np.isfinite(column)]) for column in errors.T]
    return np.log(
        [np.minimum(each, 5 * np.median(each)).mean() + 1e-300 if len(each) >= _LEAST else np.nan for each in sizes]
    )


def _errors(x: Array, y: Array, method: str, options: Mapping[str, Any]) -> Array:
    """Of the predictions after the warm-up.

    With lagged outputs they are those of a free run of the last rows, by the model that the rows before them leave.
    Forgetting can help one step by following a nonlinearity or the noise, which leaves a worse model.
    """
    estimator = Core(method, **options)
    layout = estimator.bind(x.shape[1], y.shape[1])
    cut = int(_LEARNT * len(y)) if layout.y_lags else len(y)
    try:
        step = estimator.process(x[:cut], y[:cut])
        if not layout.y_lags:
            return _typical(step.prediction - y)
        cleaned, model = held_over_gaps(y[:cut] - step.outliers), estimator.dynamics()
        errors = model.free_run(x[cut - layout.reach :], cleaned[cut - layout.reach :])[layout.reach :] - y[cut:]
        estimator.process(x[cut:], y[cut:])
        if max(model.radius, estimator.dynamics().radius) < 1:
            return _typical(errors)
    except (RunError, TooFewRowsError):
        pass
    return np.full(y.shape[1], np.inf)


def _choose_forgetting(x: Array, y: Array, method: str, options: Mapping[str, Any], more: bool) -> tuple[Any, str]:
    adaptive, fixed = learns_forgetting(find_method(method)), _errors(x, y, method, options)
    gains = {}
    for factor in [AUTO] if adaptive else _FACTORS:
        changes = _errors(x, y, method, {**options, "forgetting": factor}) - fixed
        gains[factor] = float(np.exp(changes[~np.isnan(changes)].mean())) if not np.isnan(changes).all() else 1.0
    if gains[best := min(gains, key=gains.__getitem__)] < (_FREE_RUN_GAIN if options["y_lags"] else _GAIN):
        return best, f"forgetting cuts the error by {1 - gains[best]:.0%}, so the system drifts"
    if adaptive and more and not options["y_lags"] and gains[best] < 1 / _GAIN:
        return AUTO, "there is no drift so far, but there may be later"
    return 1.0, "forgetting does not help"


def choose_options(x: Array, y: Array, method: str, given: Mapping[str, Any], more: bool) -> Choice:
    """`x` and `y` are the first rows, and `more` says whether others will be learnt from."""
    with one_thread(), np.errstate(all="ignore"):
        layout, reasons = choose_structure(x, y, given)
        chosen = {name: getattr(layout, name) for name in NAMES if name not in given}
        if "forgetting" not in given:
            chosen["forgetting"], reasons["forgetting"] = _choose_forgetting(x, y, method, {**given, **chosen}, more)
        options = {**given, **chosen}
        plain = {name: 0 for name in ("x_lags", "delay") if chosen.get(name)}
        # The lags were judged by one fit of all rows. With a short memory they must earn their place again.
        doubtful = plain and options["forgetting"] != 1 and not options["y_lags"]
        if doubtful and np.nansum(_errors(x, y, method, options | plain) - _errors(x, y, method, options)) < 0:
            chosen |= plain
            reasons.pop("x_lags", None)  # so that the new reason comes last
            reasons["x_lags"] = "with that forgetting, lagged inputs do not help"
    return Choice(chosen, list(reasons.values()))
