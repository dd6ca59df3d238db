"""This module simulates a run's final model over its latest rows, to find stuck sensors and models that simulate badly.

A *free run* is a simulation from the inputs alone. A model with lagged outputs predicts a stuck reading well one step
ahead, so only a free run shows that the output should have moved.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Mask
from ...estimators.batch.medians import TINY
from ...estimators.dynamics import Dynamics, forward_filled
from ...survey.stuck import repeats
from .recent import RecentRows

_MIN_ROWS = 50
"""A simulation of the model from its inputs alone is checked only if it has more than this many rows, beyond those that
its lags need."""
_START_SEARCH_ROWS = 4000
"""If an output's first readings are missing or outliers, its simulation starts from a good one within this many
rows."""
_WRONG_ERROR_MEDIANS = 6.0
"""A reading that repeats, as a stuck sensor's does, is taken as wrong if |reading - simulated output| is over this many
times the median of that error in the other rows."""
_MIN_STUCK_ROWS = 5
"""An output is reported as stuck only if at least this many of its repeated readings contradict the model's simulation
or sit at the sensor's limit."""
_ACTIVE_INPUT_RATIO = 4
"""An output is reported as clipped if an input's standard deviation, in the rows where the output is at its limit, is
over this many times that in the other rows. The clipped rows would then have told most about the plant."""
_MIN_ROWS_PER_REGRESSOR = 3
"""A least-squares fit that leaves out a stuck sensor's repeated readings needs this many rows for each regressor."""
_HARMFUL_ERROR_RATIO = 1.07
"""A stuck sensor's repeated readings have harmed the model if its RMS error in the other rows is over this many times
that of a least-squares fit of those other rows."""
_HARMFUL_DISTANCE = 8.0
"""A repeated reading is far from a model that was fitted without it if it is over this many noise deviations away."""
_MIN_FAR_READINGS = 3
"""Repeated readings do harm if at least this many of them are far from a model that was fitted without them."""
_ERROR_QUANTILE = 0.8
"""A simulation from the inputs alone is judged by this quantile of its absolute errors, so that glitches in the inputs
do not count."""
_POOR_SHARE_OF_QUANTILE = 0.7
"""A simulation is reported as poor only if the 80th percentile of its absolute errors is over this share of the same
percentile of |reading - median reading|."""
_POOR_SHARE_OF_DEVIATION = 0.3
"""A simulation is reported as poor only if the 80th percentile of its absolute errors is over this share of the
output's standard deviation."""


class StuckOutput(NamedTuple):
    """The finding that an output keeps one value, although the inputs say that it should move."""

    output: int
    """The index of the output."""
    value: float
    """The value that the output keeps. If it keeps several in turn, this is their median."""
    n_rows: int
    """How many readings are wrong in this way."""
    first_row: int
    """The number of the row with the first wrong reading."""
    at_limit: bool
    """Whether the value is the output's lowest or highest, as it is for a clipped sensor."""


class PoorFreeRun(NamedTuple):
    """The finding that the model's simulation of an output is little better than a constant."""

    output: int
    """The index of the output."""


def check_free_run(recent: RecentRows, model: Dynamics, first_row: int) -> Iterator[StuckOutput | PoorFreeRun]:
    """Simulate `model` over the `recent` rows from the number `first_row` on, and yield at most one problem per output.

    An output is stuck if at least five of its repeated readings contradict the simulation or pile up at a limit, and
    they harm the model. Five readings at a limit also suffice if an input moves far more in those rows than elsewhere.
    Otherwise, in a model with lagged outputs, the output's simulation may be poor. Nothing is yielded for an unstable
    model, or if there are at most 50 rows beyond those that the lags need.
    """
    max_lag = recent.layout.max_lag
    if min(recent.n_rows, recent.end_row - first_row) <= max_lag + _MIN_ROWS or model.spectral_radius > 1:
        return
    x, y, inlier_mask = recent.since(first_row, model)
    raw_x, _, _ = recent.since(first_row)
    inliers = np.where(inlier_mask, y, np.nan)
    start = np.nan_to_num(forward_filled(inliers[: max_lag + _START_SEARCH_ROWS]))[:max_lag]
    all_errors = np.abs(y - model.free_run(x, start))

    for output in range(y.shape[1]):
        readings = y[:, output]
        errors = all_errors[:, output]
        is_scored = inlier_mask[:, output] & np.isfinite(errors)
        is_repeated, at_sharp_limit, resolution = repeats(readings)

        is_ordinary = is_scored & ~is_repeated
        median_error = np.median(errors[is_ordinary]) if is_ordinary.any() else 0.0
        is_contradicted = is_repeated & (errors > max(_WRONG_ERROR_MEDIANS * median_error, resolution))
        # A model that has learnt from a sensor's limit does not contradict it, so those readings count in any case.
        is_wrong = is_scored & (is_contradicted | at_sharp_limit)
        is_stuck = is_wrong.sum() >= _MIN_STUCK_ROWS and _repeats_do_harm(
            model, x, inliers, start, output, is_repeated, resolution
        )
        if not is_stuck and _inputs_move_most_in(at_sharp_limit, raw_x):
            # Rejected as outliers or not, the clipped rows would have told most about the plant.
            is_wrong = at_sharp_limit
            is_stuck = is_wrong.sum() >= _MIN_STUCK_ROWS

        if is_stuck:
            yield _stuck_output(output, readings, is_wrong, is_scored, recent.end_row - len(y))
        elif recent.layout.y_lags and is_scored.any() and _is_poor(readings[is_scored], errors[is_scored], resolution):
            yield PoorFreeRun(output)


def _inputs_move_most_in(rows: Mask, x: Array) -> bool:
    """Return whether an input of `x` (rows, inputs) has over 4 times the deviation in the mask `rows` as elsewhere."""
    return bool((np.nanstd(x[rows], 0) > _ACTIVE_INPUT_RATIO * np.nanstd(x[~rows], 0)).any())


def _stuck_output(output: int, readings: Array, is_wrong: Mask, is_scored: Mask, first_row: int) -> StuckOutput:
    """Return a description of the `readings` (rows,) that are marked in `is_wrong`.

    `first_row` is the row number of the first of all the readings. The output's range is that of the readings that are
    marked in either mask.
    """
    n_wrong = int(is_wrong.sum())
    value = float(np.sort(readings[is_wrong])[n_wrong // 2])
    in_range = readings[is_scored | is_wrong]
    at_limit = value in (in_range.min(), in_range.max())
    return StuckOutput(output, value, n_wrong, first_row + int(is_wrong.argmax()), at_limit)


def _repeats_do_harm(
    model: Dynamics, x: Array, y: Array, start: Array, output: int, is_repeated: Mask, resolution: float
) -> bool:
    """Return whether the repeated readings of one `output` have spoilt `model`, as a new fit without them shows.

    They have if the least-squares refit has clearly less error in the other rows, or if its free run (a simulation from
    the inputs alone) is far from at least three of them. The answer is also True if too few other rows are left for a
    refit.

    `x` (rows, inputs) and `y` (rows, outputs) have NaN for gaps and outliers. `start` holds the outputs that a free run
    begins with. `is_repeated` (rows,) marks the repeated readings, and `resolution` is the spacing of the values that
    the sensor can read.
    """
    layout = model.layout
    others = y.copy()
    others[is_repeated, output] = np.nan
    design = layout.design(x, others)
    rows = np.isfinite(design).all(axis=1) & np.isfinite(others[:, output])
    if rows.sum() < _MIN_ROWS_PER_REGRESSOR * layout.size:
        return True

    model_errors = (others - model.one_step(x, others))[rows, output]
    scale = np.abs(design[rows]).max(axis=0) + TINY
    correction = np.linalg.lstsq(design[rows] / scale, model_errors)[0] / scale
    refit_deviation = np.std(model_errors - design[rows] @ correction)
    has_more_error = np.sqrt(np.mean(model_errors**2)) > _HARMFUL_ERROR_RATIO * refit_deviation

    system = model.system.copy()
    intercept = model.intercept.copy()
    system[output] += correction[: layout.n_coefficients]
    intercept[output] += correction[layout.n_coefficients :].sum()
    distances = np.abs(y - Dynamics(layout, system, intercept).free_run(x, start))[:, output]
    usual_distance = np.nanmedian(distances[~is_repeated])
    limit = max(_HARMFUL_DISTANCE * refit_deviation, _WRONG_ERROR_MEDIANS * usual_distance, resolution)
    n_far = (distances[is_repeated] > limit).sum()
    return bool(has_more_error or n_far >= _MIN_FAR_READINGS)


def _is_poor(readings: Array, errors: Array, resolution: float) -> bool:
    """Return whether a simulation with these absolute `errors` follows the `readings` little better than a constant.

    The 80th percentile of the errors must be over 0.7 times what it would be if the readings' median were always
    predicted. It must also be over 0.3 times the readings' standard deviation, and over the sensor's `resolution`.
    """
    error_of_constant = np.quantile(np.abs(readings - np.median(readings)), _ERROR_QUANTILE)
    limit = max(_POOR_SHARE_OF_QUANTILE * error_of_constant, _POOR_SHARE_OF_DEVIATION * readings.std(), resolution)
    return bool(np.quantile(errors, _ERROR_QUANTILE) > limit)
