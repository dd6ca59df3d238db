"""This module takes the glitches out of the lagged outputs, so that a batch fit has clean regressors.

One row cannot tell a spike from a real shock, but the next rows can: a spike goes away, and a shock goes on through the
lags. So each reading is labelled real, a glitch, or part of a lasting offset. A beam search (`kernels.glitch_search`)
runs through the rows and keeps the 16 likeliest labellings, each with a Kalman filter. The filter's estimate then
replaces each reading that is not real. The search needs a model, so the first repair uses a running median instead.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...arrays import Array, Mask, product
from ...kernels.glitch_search import REAL, ArxSeries, filter_along_path, find_glitches, new_beam
from ...kernels.ties import POINT_MASS_IS_REAL
from .medians import find_spikes, quantiles, running_median
from .noise import NoiseStatistics

_MAX_LAG_SIZE = 1e6
"""Before the first robust fit, lagged outputs are clipped to [low - m, high + m], or the fit would lose its digits.

low and high are the output's 5% and 95% quantiles, and m = this x max(high - low, |low|, |high|).
"""
_MAX_SCALED_READING = 1e100
"""The search for outliers clips readings to this many noise standard deviations, so that their squares stay finite."""
_RANGE_QUANTILES = [0.002, 0.998]
"""The quantiles of an output, with its outliers replaced by estimates, that are taken as the two ends of its range."""


class LagRepair(NamedTuple):
    """The outputs of a window with their glitches and gaps replaced, and the lagged values that follow from them."""

    lags: Array
    """The estimate of each lagged output, (rows, y_lags, outputs). Index 0 of the second axis is one row back."""
    variances: Array
    """The error variance of each estimate in `lags`, (rows, y_lags, outputs)."""
    added_variance: Array
    """The variance that the errors of the estimates in `lags` add to each prediction, (rows, outputs)."""
    outputs: Array
    """The readings, with an estimate in place of each glitch and gap, (rows, outputs)."""
    replaced: Mask
    """Which readings are not taken as they are, (rows, outputs)."""


def _as_lags(values: NDArray[Any], n_lags: int) -> NDArray[Any]:
    """Return `values` delayed by 1 to `n_lags` rows, stacked on a new second axis. The first rows wrap around."""
    return np.stack([np.roll(values, lag + 1, axis=0) for lag in range(n_lags)], axis=1)


def first_repair(y_lags: int, y: Array, tied: Mask, sensor_steps: Array, robust: bool) -> LagRepair:
    """Return the outputs `y` (rows, outputs) and their lags, with bad readings replaced without the help of a model.

    Gaps and `tied` readings (those that pile up on one value, as at a sensor's limit) are filled by linear
    interpolation. If `robust`, a running median also replaces each spike. A spike must be over 5 times its sensor's
    resolution, which `sensor_steps` (outputs,) holds.
    """
    is_good = np.isfinite(y) & ~tied
    filled = np.zeros_like(y)
    for i, rows in enumerate(is_good.T):
        if not rows.any():
            continue
        values = y[rows, i]
        if robust:
            low, high = quantiles(values, [0.05, 0.95])
            margin = _MAX_LAG_SIZE * max(high - low, abs(low), abs(high))
            if margin:
                values = np.clip(values, low - margin, high + margin)
        filled[:, i] = np.interp(np.arange(len(y)), np.flatnonzero(rows), values)

    if robust:
        is_spike = find_spikes(filled, sensor_steps)
        filled = np.where(is_spike, running_median(filled), filled)
        is_good = is_good & ~is_spike
        # Nothing predicts the first readings, so a fit would be pulled towards a spike among them.
        is_good[:y_lags] = False

    lags = _as_lags(filled, y_lags)
    return LagRepair(
        lags=lags, variances=np.zeros_like(lags), added_variance=np.zeros_like(y), outputs=filled, replaced=~is_good
    )


def has_repaired_lag(repair: LagRepair) -> Mask:
    """Return a mask (rows, outputs) of the readings for which `repair` replaced one of their own output's lags."""
    n_lags = repair.lags.shape[1]
    return np.asarray(_as_lags(repair.replaced, n_lags).any(axis=1))


def precedes(marked: Mask, max_rows: int) -> Mask:
    """Return a mask (rows, outputs) of the entries that lie 1 to `max_rows` rows above a `marked` one in a column."""
    is_before = np.zeros_like(marked)
    for distance in range(1, max_rows + 1):
        is_before[:-distance] |= marked[distance:]
    return is_before


def _variance_from_other_outputs(variances: Array, feedback: Array) -> Array:
    """Return the variance (rows, outputs) that errors in the other outputs' lags add to each output's prediction.

    `variances` (rows, y_lags, outputs) are those of the lags. `feedback` (y_lags, outputs, outputs) holds the
    coefficients, indexed by the lag, the lagged output and the predicted output.
    """
    n_outputs = feedback.shape[1]
    cross_squares = feedback**2 * (1 - np.eye(n_outputs))
    return product(variances.reshape(len(variances), -1), cross_squares.reshape(-1, n_outputs))


def next_repair(
    previous: LagRepair,
    y: Array,
    prediction: Array,
    feedback: Array,
    relative_variance: Array,
    tied: Mask,
    noise: NoiseStatistics,
    robust: bool,
) -> LagRepair:
    """Return the outputs and their lags, with outliers and gaps replaced by a fitted ARX model's estimates.

    Each reading is judged by the rows before and after it.

    Args:
        previous: The earlier result of this kind, whose lags the model's predictions were made from.
        y: The readings, (rows, outputs), with NaN for a gap.
        prediction: The model's one-step predictions, (rows, outputs), with NaN where an input is missing.
        feedback: The coefficients (y_lags, outputs, outputs), by lag, lagged output and predicted output.
        relative_variance: Each entry's noise variance divided by the usual one of its output, (rows, outputs).
        tied: Which entries have a value that readings pile up on, (rows, outputs).
        noise: The statistics of the model's residuals.
        robust: If False, every reading is taken to be real, and only the gaps are filled.
    """
    n_rows = len(y)
    n_lags = len(feedback)
    lags = np.empty_like(previous.lags)
    variances = np.empty_like(previous.variances)
    added_variance = np.empty_like(previous.added_variance)
    outputs = np.empty_like(previous.outputs)
    replaced = np.empty_like(y, dtype=bool)
    beam = new_beam(n_rows, n_lags)
    variance = relative_variance + _variance_from_other_outputs(previous.variances, feedback) / noise.deviation**2

    for i, deviation in enumerate(noise.deviation):
        # The search takes one output at a time, in noise deviations about the middle of that output's range.
        own_feedback = feedback[:, i, i].copy()
        low, high = quantiles(previous.outputs[:, i], _RANGE_QUANTILES)
        centre = (low + high) / 2
        part_of_own_lags = (previous.lags[:, :, i] - centre) @ own_feedback
        series = ArxSeries(
            values=np.clip((y[:, i] - centre) / deviation, -_MAX_SCALED_READING, _MAX_SCALED_READING),
            drive=(prediction[:, i] - centre - part_of_own_lags) / deviation,
            variance=np.ascontiguousarray(variance[:, i]),
            tied=tied[:, i] & (noise.ties[POINT_MASS_IS_REAL, i] == 0),
            feedback=own_feedback,
            extent=float((high - low) / deviation / 2 + 1),
            outlier_rate=float(noise.outlier_rate[i]),
            outlier_scale=float(noise.outlier_scale[i] / deviation),
            robust=robust,
        )
        find_glitches(series, beam)

        # The Kalman filter gives the lags as they stand before each row, and once more after the last row.
        lag_means = np.empty((n_rows + 1, n_lags))
        lag_variances = np.zeros((n_rows + 1, n_lags))
        own_added_variance = np.empty(n_rows)
        filter_along_path(series, beam, lag_means, lag_variances, own_added_variance)

        # Only the replacements are taken from the filter, so that a good reading stays exactly as it was read.
        replaced[:, i] = beam.path != REAL
        outputs[:, i] = np.where(replaced[:, i], centre + deviation * lag_means[1:, 0], y[:, i])
        raw_lags = _as_lags(y[:, i], n_lags)
        needs_estimate = _as_lags(replaced[:, i], n_lags) | np.isnan(raw_lags)
        lags[:, :, i] = np.where(needs_estimate, centre + deviation * lag_means[:-1], raw_lags)
        variances[:, :, i] = deviation**2 * lag_variances[:-1]
        added_variance[:, i] = deviation**2 * own_added_variance

    added_variance = added_variance + _variance_from_other_outputs(variances, feedback)
    return LagRepair(lags, variances, added_variance, outputs, replaced)
