"""Regressors made one row at a time, so that repaired outputs can feed the lags."""

import math
from typing import NamedTuple

from ..arrays import WIDTH, Array
from .dense import is_finite, subtract_row
from .jit import inline
from .row import Row
from .simd import fma, load, splat, store


class Lags(NamedTuple):
    """The recent past. Sample n sits in row n modulo the length of each ring."""

    inputs: Array  # (delay + x_lags + 1, inputs)
    outputs: Array  # (y_lags, L), repaired
    variances: Array  # (y_lags, L): how unsure each repair is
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
    """row.doubt = the variance that the repaired lags put into each prediction."""
    depth = len(lags.outputs)
    first = row.n_regressors - lags.intercept - depth * row.n_outputs
    for k in range(0, len(row.doubt), WIDTH):
        doubt = splat(0.0)
        for lag in range(depth):
            slot = (sample - 1 - lag) % depth
            for i in range(row.n_outputs):
                coefficient = load(system, (first + lag * row.n_outputs + i, k))
                doubt = fma(lags.variances[slot, i] * coefficient, coefficient, doubt)
        store(row.doubt, k, doubt)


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
        lags.outputs[slot, i] = value
        lags.variances[slot, i] = row.repair_variance[i] if vetted else 0.0
