"""This module finds the glitches in a signal: spikes, bursts and stuck readings, which a fit must not score.

An output is screened first by itself, and again by the errors of a simulation once there is a model.
"""

import numpy as np
from scipy.ndimage import median_filter, percentile_filter
from scipy.special import bdtrc

from ..arrays import Array, Mask
from ..survey.columns import survey_column
from ..survey.stuck import stuck_until_a_jump

_MEDIAN_ROWS = 7
"""The width, in rows, of the running median that a reading is compared with."""
_SCALE_ROWS = 61
"""The width, in rows, of the window over which the local scale of a signal's noise is measured."""
_SPIKE_THRESHOLD = 4.0
"""A reading is a spike if it is over this many noise scales from its running median. The same multiple of the noise
scale is the least error, or movement of a simulation, that counts as more than noise."""
_MIN_INPUT_SCALE = 0.03
"""When an input's spikes are looked for, the scale of its noise is taken to be at least this share of the standard
deviation of its running median."""
_INPUT_RANGE_LIMIT = 0.6
"""An input's spike is out of range if |value - (max + min) / 2| > this * (max - min), where max and min are those of
the input's running median."""
_MAX_RESPONSE_ROWS = 200
"""A spike of the output is recognised as the response to an input's step change, and so as no fault, only within this
many rows of the step."""
_MAX_STEPS = 500
"""Only the first step changes of an input, up to this many, are used to learn when the output responds with a spike."""
_LARGE_STEP_SHARE = 0.3
"""An input's change is a large step if it is over this share of the input's largest change. Such steps are used to
learn at which delay the output responds with a spike."""
_SMALL_STEP_SHARE = 0.1
"""Once an output is known to answer an input's steps with a spike at some delay, a spike at that delay is kept as real
after any change of the input that is over this share of its largest change."""
_SIGNIFICANCE = 1e-4
"""An output's spikes at one delay after an input's step changes are taken for a response only if the p-value of their
count, in a binomial test, is at most this."""
_GROSS_MEDIAN_ERRORS = 8.0
"""A run of readings of any length is rejected as far from a model's simulation only where |error - median error| is
over this many times the median of that quantity."""
_GROSS_DEVIATIONS = 1.0
"""A run of readings of any length is rejected as far from a model's simulation only where |error - median error| is
over this many standard deviations of the simulation."""
_FAR_OUT_RANGES = 2
"""When a model is tested, a large error excuses a reading as faulty only if also |reading - (high + low) / 2| > this *
(high - low), where low and high are the 5th and 95th percentiles of the readings."""


def _running_median(values: Array) -> Array:
    """Return the median of the `_MEDIAN_ROWS` readings around each of `values` (rows,), mirrored at the ends."""
    return median_filter(values, _MEDIAN_ROWS, mode="mirror")


def _spikes(values: Array, min_scale: float) -> Mask:
    """Return where `values` (rows,), which have no gaps, are over 4 local noise scales from their running median.

    The local scale is the largest of: the 75th percentile of the nearby distances from the running median, the median
    change between nearby rows, the median change in the whole signal, and `min_scale`.
    """
    distances = np.abs(values - _running_median(values))
    changes = np.abs(np.diff(values, prepend=values[:1]))
    local_distance = percentile_filter(distances, 75, _SCALE_ROWS, mode="mirror")
    local_change = median_filter(changes, _SCALE_ROWS, mode="mirror")
    local_scale = np.maximum(local_distance, local_change)
    overall_scale = max(float(np.median(changes)), min_scale)
    return distances > _SPIKE_THRESHOLD * np.maximum(local_scale, overall_scale)


def input_versions(x: Array) -> list[Array]:
    """Return three versions of the inputs `x` (rows, inputs), with spikes replaced by the running median or left in.

    Version 0 lacks the spikes that leave the input's range, version 1 is `x` itself, and version 2 lacks all spikes.
    All three are needed because a spike may be a real pulse, which only the response of an output can tell.
    """
    without_far_spikes = x.copy()
    without_spikes = x.copy()
    for j, is_present in enumerate(np.isfinite(x).T):
        values = x[is_present, j]
        smooth = _running_median(values)
        span = np.ptp(smooth) if len(values) else 0
        if not span:
            continue
        is_spike = _spikes(values, _MIN_INPUT_SCALE * smooth.std())
        is_out_of_range = np.abs(values - smooth.min() - span / 2) > _INPUT_RANGE_LIMIT * span
        without_far_spikes[is_present, j] = np.where(is_spike & is_out_of_range, smooth, values)
        without_spikes[is_present, j] = np.where(is_spike, smooth, values)
    return [without_far_spikes, x, without_spikes]


def _responses_to_steps(is_spike: Mask, u: Array) -> Mask:
    """Return a mask (rows,) of where an output's spike would be its response to a step of an input `u` (inputs, rows).

    A delay qualifies if `is_spike` (rows,) is True that many rows after most of an input's large steps, and more often
    than chance explains by a binomial test. The rows at that delay after the input's steps are then marked.
    """
    is_response = np.zeros(len(is_spike), dtype=bool)
    padded_spikes = np.pad(is_spike, (0, _MAX_RESPONSE_ROWS))  # A row past the end of the log counts as no spike.
    for changes in np.abs(np.diff(u, axis=1, prepend=u[:, :1])):
        large_steps = np.flatnonzero(changes > _LARGE_STEP_SHARE * changes.max())[:_MAX_STEPS]
        if len(large_steps) < 2:
            continue
        later_rows = large_steps[:, None] + np.arange(_MAX_RESPONSE_ROWS)
        spikes_by_delay = padded_spikes[later_rows].sum(axis=0)
        is_chance = bdtrc(spikes_by_delay - 1, len(large_steps), is_spike.mean()) > _SIGNIFICANCE
        follows_most_steps = 2 * spikes_by_delay > len(large_steps)
        for delay in np.flatnonzero(follows_most_steps & ~is_chance):
            is_step = changes > _SMALL_STEP_SHARE * changes.max()
            is_response[delay:] |= is_step[: len(changes) - delay]
    return is_response


def _min_noise_scale(y: Array) -> float:
    """Return the least noise scale of an output `y` (rows,): half of the step to which it is rounded, and above 0."""
    return survey_column(y).step / 2 + 1e-6


def inliers_without_model(y: Array, u: Array | None = None) -> Mask:
    """Return a mask of the rows of an output `y` (rows,) that are neither gaps (NaN) nor spikes.

    If the inputs `u` (inputs, rows) are given, a spike that follows most steps of an input is a response, and is kept.
    """
    is_present = np.isfinite(y)
    is_spike = np.zeros(len(y), dtype=bool)
    if is_present.any():
        is_spike[is_present] = _spikes(y[is_present], _min_noise_scale(y))
    if u is not None and is_spike.any():
        is_spike &= ~_responses_to_steps(is_spike, u)
    return is_present & ~is_spike


def _stuck(values: Array, simulation: Array, noise_scale: float) -> Mask:
    """Return a mask of where a sensor is stuck, given its `values` (rows,) without gaps and their `simulation`.

    Those are the long runs of one reading that end in a jump, during which the simulation moves by over 4 times
    `noise_scale`. The last two rows of a run are left out of that movement.
    """
    is_stuck = stuck_until_a_jump(values)
    run_starts = np.flatnonzero(np.diff(values, prepend=np.nan))
    run_ends = np.append(run_starts[1:], len(values))
    is_suspect_run = is_stuck[run_starts]
    for start, end in zip(run_starts[is_suspect_run], run_ends[is_suspect_run], strict=True):
        is_stuck[start:end] = np.ptp(simulation[start : end - 2]) > _SPIKE_THRESHOLD * noise_scale
    return is_stuck


def inliers(y: Array, simulation: Array, u: Array | None = None, is_validation: bool = False) -> Mask:
    """Return a mask of where an output `y` (rows,) has neither a gap (NaN) nor a glitch, judged by its `simulation`.

    A glitch is a gross error (one far above both the median error and the noise) of any duration, a spike in the
    errors, or a stuck reading. If the inputs `u` (inputs, rows) are given, an error that follows most steps of an input
    is the model's fault, and no glitch.

    Set `is_validation` when the model is being tested. Its gross errors must then count against it, so they are
    glitches only where the readings are also far outside their usual range.
    """
    is_present = np.isfinite(y)
    if not is_present.any():
        return is_present
    values = y[is_present]
    simulation = simulation[is_present]
    min_scale = _min_noise_scale(y)
    errors = values - simulation
    error_sizes = np.abs(errors - np.median(errors))
    median_error = np.median(error_sizes)

    gross_limit = max(
        _GROSS_MEDIAN_ERRORS * median_error, _GROSS_DEVIATIONS * simulation.std(), _SPIKE_THRESHOLD * min_scale
    )
    is_gross = error_sizes > gross_limit
    if is_validation:
        low, high = np.quantile(values, [0.05, 0.95])
        is_gross &= np.abs(values - (low + high) / 2) > _FAR_OUT_RANGES * (high - low)

    # A sharp feature that the model puts in the wrong row leaves a spike in the errors, but none in the readings.
    reading_stands_out = np.abs(values - _running_median(values)) > min_scale
    is_spike = _spikes(errors, min_scale) & reading_stands_out
    is_stuck = _stuck(values, simulation, max(float(median_error), min_scale))

    is_glitch = np.zeros(len(y), dtype=bool)
    is_glitch[is_present] = is_gross | is_spike | is_stuck
    if u is not None:
        is_glitch &= ~_responses_to_steps(is_glitch, u)
    return is_present & ~is_glitch
