"""Regressors made one row at a time, so that repaired outputs can feed the lags."""

import math
from typing import NamedTuple

from ..arrays import WIDTH, Array
from ..compiler.jit import inline
from ..compiler.simd import fma, larger, load, smaller, splat, store
from .dense import is_finite, subtract_row
from .row import Row

_APART = 60.0
"""In squared gates."""
_FAR_BETTER = 0.2
"""Readings that leave this share of the error that their repairs leave are real, even if that is beyond the gate.
An error counts up to the plausible margin, since two large spikes in a row may match by chance."""
_PLAUSIBLE = 0.1
"""A real shock leaves the range of the believed outputs by at most this share of it."""


class Lags(NamedTuple):
    """The recent past. Sample n sits in row n modulo the length of each ring."""

    inputs: Array  # (delay + x_lags + 1, inputs)
    outputs: Array  # (y_lags, L), repaired
    readings: Array  # (y_lags, L), as they came
    variances: Array  # (y_lags, L): how unsure each repair is
    gate: Array  # (L,): a residual within this is surely noise; 0 for a method that repairs nothing
    low: Array  # (L,): the range of the outputs that were believed
    high: Array
    centre: Array  # (P,)
    output_centre: Array  # (L,)
    delay: int
    intercept: bool


@inline
def gather(lags: Lags, x: Array, n: int, sample: int, row: Row) -> bool:
    """Take in x[n] and fill `row.centred`. False if a regressor is missing. Safe to repeat."""
    ring, width = len(lags.inputs), x.shape[1]
    at = 0
    if ring == 1:
        at = subtract_row(row.centred, 0, x, n, lags.centre)
    else:
        slot = sample % ring
        for i in range(width):
            lags.inputs[slot, i] = x[n, i]
        slot = (sample - lags.delay) % ring
        for _ in range(ring - lags.delay):
            at = subtract_row(row.centred, at, lags.inputs, slot, lags.centre)
            slot = slot - 1 if slot > 0 else ring - 1
    for lag in range(len(lags.outputs)):
        at = subtract_row(row.centred, at, lags.outputs, (sample - 1 - lag) % len(lags.outputs), lags.centre)
    if lags.intercept:
        row.centred[at] = 1.0
    return is_finite(row.centred)


@inline
def spread_doubt(lags: Lags, system: Array, sample: int, row: Row) -> None:
    """row.doubt = the variance that the repaired lags put into each prediction.

    The errors of consecutive repairs go together, so their effects add before they are squared. Where those
    cancel they are taken as independent, up to a limit, since that rule alone grows without bound.
    """
    depth = len(lags.outputs)
    first = row.n_regressors - lags.intercept - depth * row.n_outputs
    for k in range(0, len(row.doubt), WIDTH):
        gate = load(lags.gate, k)
        doubt = apart = splat(0.0)
        for i in range(row.n_outputs):
            run, slot = splat(0.0), sample % depth
            for lag in range(depth):
                slot = slot - 1 if slot > 0 else depth - 1
                if lags.variances[slot, i] > 0.0:
                    effect = math.sqrt(lags.variances[slot, i]) * load(system, (first + lag * row.n_outputs + i, k))
                    run, apart = run + effect, fma(effect, effect, apart)
                else:
                    doubt, run = fma(run, run, doubt), splat(0.0)
            doubt = fma(run, run, doubt)
        store(row.doubt, k, larger(doubt, smaller(apart, _APART * gate * gate)))


@inline
def _coefficient(basis: Array, system: Array, j: int, i: int) -> float:
    if len(basis) == 0:
        return system[j, i]
    total = 0.0
    for k in range(len(basis)):
        total += basis[j, k] * system[k, i]
    return total


@inline
def reconsider(lags: Lags, basis: Array, system: Array, sample: int, row: Row) -> bool:
    """Put back an output's own readings if they explain this row and their repairs do not. True if any were.

    A spike goes away, and a real shock goes on. Without this, a model that has once mistaken a shock for a spike
    would run on its own predictions, and reject every row after it.
    """
    depth, restored = len(lags.outputs), False
    first = row.n_regressors - lags.intercept - depth * row.n_outputs
    for i in range(row.n_outputs):
        left = row.residual[i]
        if row.tied[i] > 0.0 or lags.gate[i] == 0.0 or abs(left) <= lags.gate[i] + 3.0 * math.sqrt(row.doubt[i]):
            continue
        margin = _PLAUSIBLE * (lags.high[i] - lags.low[i])
        for lag in range(depth):
            slot = (sample - 1 - lag) % depth
            reading = lags.readings[slot, i]
            if reading != lags.outputs[slot, i]:
                plausible = (reading >= lags.low[i] - margin) & (reading <= lags.high[i] + margin)
                slope = _coefficient(basis, system, first + lag * row.n_outputs + i, i)
                left -= slope * (reading - lags.outputs[slot, i]) if plausible else math.nan
        if abs(left) < max(lags.gate[i], _FAR_BETTER * min(abs(row.residual[i]), margin)):
            restored = True
            for slot in range(depth):
                lags.outputs[slot, i], lags.variances[slot, i] = lags.readings[slot, i], 0.0
    return restored


@inline
def feed_back(lags: Lags, y: Array, n: int, sample: int, row: Row, vetted: bool) -> None:
    """Put this row's outputs into the lags: repaired if the row was `vetted`, as they came otherwise.

    A value that was not measured and believed stays near the believed range, so that a model which
    runs on its own predictions cannot run away.
    """
    slot = sample % len(lags.outputs)
    for i in range(row.n_outputs):
        value = y[n, i] if math.isfinite(y[n, i]) else math.nan
        believed = vetted and row.observed[i] > 0.0 and row.repaired[i] == row.residual[i]
        if vetted and not believed:
            value = lags.output_centre[i] + row.prediction[i] + row.repaired[i]
        if believed:
            lags.low[i], lags.high[i] = min(lags.low[i], value), max(lags.high[i], value)
        elif not math.isnan(value):
            margin = 0.5 * (lags.high[i] - lags.low[i])
            value = min(max(value, lags.low[i] - margin), lags.high[i] + margin)
        lags.outputs[slot, i], lags.readings[slot, i] = value, y[n, i]
        lags.variances[slot, i] = row.repair_variance[i] if vetted else 0.0
