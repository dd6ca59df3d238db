"""This module builds the regressors one row at a time, so that an estimate can replace an outlying lagged output.

That estimate is called a *repair*. A doubtful reading is repaired at once, without waiting for later rows. The reading
is put back if the next row agrees far better with it than with its repair.
"""

import math
from typing import NamedTuple

from ..arrays import WIDTH, Array
from ..compiler.jit import inline
from ..compiler.simd import fma, larger, load, smaller, splat, store
from .dense import is_finite, write_centred
from .row import Row

_MAX_INDEPENDENT_VARIANCE = 60.0
"""Lagged outputs that were replaced by estimates add at least min(v, this * g^2) to a prediction's variance.

v is what they would add if their errors were independent. g is `Lags.gate`, the size up to which a residual is surely
noise.
"""
_REPAIR_DEVIATIONS = 3.0
"""Estimates that replaced lagged outputs are questioned only if |residual| > g + this * sqrt(v).

g is `Lags.gate`, the size up to which a residual is surely noise. v is the variance that the estimates add to the
prediction.
"""
_FAR_BETTER_SHARE = 0.2
"""Lagged readings that were replaced by estimates are put back if they leave a residual below this * min(|e|, m).

e is the residual that the estimates leave, and m is _SHOCK_MARGIN times the range of the output's inliers.
"""
_SHOCK_MARGIN = 0.1
"""A reading that was taken for an outlier can be put back only if it is in [low - m, high + m].

low and high are the output's lowest and highest inliers so far, and m = this * (high - low).
"""
_CLAMP_MARGIN = 0.5
"""A lagged output that is an estimate, or was not tested for being an outlier, is clipped to [low - m, high + m].

low and high are the output's lowest and highest inliers so far, and m = this * (high - low).
"""


class Lags(NamedTuple):
    """The recent inputs and the recent values of L outputs, from which P regressors are built.

    The first four arrays are ring buffers: sample n is in row n modulo the buffer's length. A *repair* is an estimate
    that replaces an outlier or a missing value. A reading that needs none is *accepted*.
    """

    inputs: Array
    """(delay + x_lags + 1, inputs): the latest inputs."""
    outputs: Array
    """(y_lags, L): the latest outputs, with outliers and missing values repaired."""
    readings: Array
    """(y_lags, L): the latest outputs as they were measured."""
    variances: Array
    """(y_lags, L): the variance of each repair's error. It is 0 for a value that was not repaired."""
    gate: Array
    """(L,): the size up to which a residual is surely noise. It is 0 for a method that repairs no outliers."""
    low: Array
    """(L,): the lowest reading of each output that was accepted."""
    high: Array
    """(L,): the highest reading of each output that was accepted."""
    centre: Array
    """(P,): what is subtracted from the regressors."""
    output_centre: Array
    """(L,): what is subtracted from the outputs."""
    delay: int
    """The number of rows by which the newest input among the regressors precedes the outputs."""
    intercept: bool
    """True if the last regressor is the constant 1."""


@inline
def build_regressors(lags: Lags, x: Array, n: int, sample: int, row: Row) -> bool:
    """Store the inputs x[n] as those of `sample`, and fill `row.centred`. Return False if a regressor is missing.

    `sample` is the row's number in the whole stream. `row.centred` gets the inputs from newest to oldest and then the
    lagged outputs in that order, all less `lags.centre`, and then the intercept's 1. It is safe to call this twice for
    one row.
    """
    ring_length = len(lags.inputs)
    filled = 0
    if ring_length == 1:
        filled = write_centred(row.centred, 0, x, n, lags.centre)
    else:
        slot = sample % ring_length
        for i in range(x.shape[1]):
            lags.inputs[slot, i] = x[n, i]
        slot = (sample - lags.delay) % ring_length
        for _ in range(ring_length - lags.delay):
            filled = write_centred(row.centred, filled, lags.inputs, slot, lags.centre)
            slot = slot - 1 if slot > 0 else ring_length - 1
    for lag in range(len(lags.outputs)):
        slot = (sample - 1 - lag) % len(lags.outputs)
        filled = write_centred(row.centred, filled, lags.outputs, slot, lags.centre)
    if lags.intercept:
        row.centred[filled] = 1.0
    return is_finite(row.centred)


@inline
def propagate_repair_variance(lags: Lags, system: Array, sample: int, row: Row) -> None:
    """Set `row.lag_variance` to the variance that the repaired lagged outputs add to each output's prediction.

    A *repair* is an estimate that replaced an outlier or a missing value. Its *effect* is its standard deviation times
    its coefficient in `system` (regressors, outputs). The errors of consecutive repairs go together, so the effects of
    such a run are added before they are squared. Those effects can cancel, so the result is at least what independent
    errors would give. That lower bound is capped, since it could otherwise grow without limit.
    """
    n_lags = len(lags.outputs)
    first_lag_index = row.n_regressors - lags.intercept - n_lags * row.n_outputs
    for k in range(0, len(row.lag_variance), WIDTH):
        gate = load(lags.gate, k)
        if_correlated = splat(0.0)
        if_independent = splat(0.0)
        for i in range(row.n_outputs):
            run_effect = splat(0.0)
            slot = sample % n_lags
            for lag in range(n_lags):
                slot = slot - 1 if slot > 0 else n_lags - 1
                if lags.variances[slot, i] > 0.0:
                    regressor = first_lag_index + lag * row.n_outputs + i
                    effect = math.sqrt(lags.variances[slot, i]) * load(system, (regressor, k))
                    run_effect = run_effect + effect
                    if_independent = fma(effect, effect, if_independent)
                else:
                    if_correlated = fma(run_effect, run_effect, if_correlated)
                    run_effect = splat(0.0)
            if_correlated = fma(run_effect, run_effect, if_correlated)
        lower_bound = smaller(if_independent, _MAX_INDEPENDENT_VARIANCE * gate * gate)
        store(row.lag_variance, k, larger(if_correlated, lower_bound))


@inline
def _coefficient(basis: Array, system: Array, j: int, i: int) -> float:
    """Return the coefficient of regressor j for output i: (basis @ system)[j, i], or system[j, i] with no `basis`."""
    if len(basis) == 0:
        return system[j, i]
    coefficient = 0.0
    for k in range(len(basis)):
        coefficient += basis[j, k] * system[k, i]
    return coefficient


@inline
def undo_wrong_repairs(lags: Lags, basis: Array, system: Array, sample: int, row: Row) -> bool:
    """Put an output's own readings back into the lags if they explain this row and their repairs do not.

    A *repair* is the estimate that replaced a lagged reading which was taken for an outlier. Return True if any were
    put back. The coefficients are `basis @ system`, or `system` if `basis` is empty.

    A sensor's spike goes away, but a real shock to the plant shows in later outputs too. Without this check, a model
    that has once mistaken a shock for a spike would run on its own predictions, and reject every later row.
    """
    n_lags = len(lags.outputs)
    first_lag_index = row.n_regressors - lags.intercept - n_lags * row.n_outputs
    any_undone = False
    for i in range(row.n_outputs):
        residual = row.residual[i]
        gate = lags.gate[i]
        if row.tied[i] > 0.0 or gate == 0.0:
            continue
        if abs(residual) <= gate + _REPAIR_DEVIATIONS * math.sqrt(row.lag_variance[i]):
            continue

        # Work out the residual that the readings would leave. A reading far outside the range of the inliers makes it
        # NaN, which fails the test below.
        margin = _SHOCK_MARGIN * (lags.high[i] - lags.low[i])
        residual_with_readings = residual
        for lag in range(n_lags):
            slot = (sample - 1 - lag) % n_lags
            reading = lags.readings[slot, i]
            if reading != lags.outputs[slot, i]:
                is_plausible = (reading >= lags.low[i] - margin) & (reading <= lags.high[i] + margin)
                coefficient = _coefficient(basis, system, first_lag_index + lag * row.n_outputs + i, i)
                effect = coefficient * (reading - lags.outputs[slot, i])
                residual_with_readings -= effect if is_plausible else math.nan

        # The readings must leave a residual that is within `gate`, and so surely noise, or far smaller than the present
        # one. The present one counts only up to `margin`, since two large spikes in a row may match by chance.
        far_better = _FAR_BETTER_SHARE * min(abs(residual), margin)
        if abs(residual_with_readings) < max(gate, far_better):
            any_undone = True
            for slot in range(n_lags):
                lags.outputs[slot, i] = lags.readings[slot, i]
                lags.variances[slot, i] = 0.0
    return any_undone


@inline
def push_outputs(lags: Lags, y: Array, n: int, sample: int, row: Row, is_screened: bool) -> None:
    """Store the outputs y[n] as the lagged outputs of row number `sample`.

    If the row was tested for outliers (`is_screened`), estimates replace its outliers and missing values. Any value but
    a reading that passed that test is clamped near the range of those that did, so that a model which runs on its own
    predictions cannot run away.
    """
    slot = sample % len(lags.outputs)
    for i in range(row.n_outputs):
        value = y[n, i] if math.isfinite(y[n, i]) else math.nan
        is_accepted = is_screened and row.observed[i] > 0.0 and row.repaired[i] == row.residual[i]
        if is_screened and not is_accepted:
            value = lags.output_centre[i] + row.prediction[i] + row.repaired[i]
        if is_accepted:
            lags.low[i] = min(lags.low[i], value)
            lags.high[i] = max(lags.high[i], value)
        elif not math.isnan(value):
            margin = _CLAMP_MARGIN * (lags.high[i] - lags.low[i])
            value = min(max(value, lags.low[i] - margin), lags.high[i] + margin)
        lags.outputs[slot, i] = value
        lags.readings[slot, i] = y[n, i]
        lags.variances[slot, i] = row.repair_variance[i] if is_screened else 0.0
