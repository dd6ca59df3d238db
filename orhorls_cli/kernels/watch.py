"""Per-row checks for what the recursion cannot handle by itself."""

from typing import NamedTuple

import numpy as np

from ..arrays import WIDTH, Array, padded_zeros
from .jit import inline
from .row import Row
from .simd import fma, larger, largest, load, magnitude, smaller, splat, store, total, where_above

ALARM_LEVEL = 8.0
"""Gross residuals, beyond the allowance, that raise an alarm."""


class Watch(NamedTuple):
    evidence: Array  # (L,): a CUSUM of gross residuals
    allowance: Array  # (L,): the share of gross residuals at which it holds level
    onset: Array  # (L,): the sample after the CUSUM was last 0
    armed: Array  # (L,): 1 where an alarm is wanted
    held: Array  # (L,): 1 for a faulty output, which is not learnt from until its CUSUM is back at 0
    unknown: Array  # (L,): 1 for an output that has never been fitted
    unexcited: Array  # (directions, P): combinations of the regressors that have always been 0
    tolerance: Array  # (directions,): their rounding error
    system: Array  # (P, L): each output's coefficients when its CUSUM last rose past 1
    last: Array  # the last row's inputs and outputs, or nothing where repeated rows are learnt


def new_watch(size: int, n_outputs: int, row_length: int) -> Watch:
    per_output = (padded_zeros(n_outputs) for _ in range(Watch._fields.index("unexcited")))
    rest = (padded_zeros(0, size), np.zeros(0), padded_zeros(size, n_outputs), np.full(row_length, np.nan))
    return Watch._make([*per_output, *rest])


@inline
def is_novel(watch: Watch, row: Row) -> bool:
    """Whether the row moves in a direction that nothing is known about."""
    for direction in range(len(watch.unexcited)):
        signed = size = splat(0.0)
        for k in range(0, len(row.centred), WIDTH):
            term = load(watch.unexcited, (direction, k)) * load(row.centred, k)
            signed, size = signed + term, size + magnitude(term)
        if abs(total(signed)) > 1e-6 * total(size) + watch.tolerance[direction]:
            return True
    return False


@inline
def is_repeat(watch: Watch, x: Array, y: Array, n: int) -> bool:
    """Whether row n is a copy of the last, as an idle or frozen logger writes. It says nothing of the noise."""
    if len(watch.last) == 0:
        return False
    same, width = True, x.shape[1]
    for i in range(width):
        same &= x[n, i] == watch.last[i]
        watch.last[i] = x[n, i]
    for i in range(y.shape[1]):
        same &= (y[n, i] == watch.last[width + i]) | (y[n, i] != y[n, i])
        watch.last[width + i] = y[n, i]
    return same


@inline
def weigh_evidence(watch: Watch, row: Row, system: Array, sample: int) -> bool:
    """Advance the CUSUMs. True if an armed output has reached the alarm level."""
    loudest = splat(0.0)
    for k in range(0, len(row.gross), WIDTH):
        step = load(row.gross, k) - load(watch.allowance, k)
        evidence = fma(load(row.observed, k), step, load(watch.evidence, k))
        evidence = smaller(larger(evidence, 0.0), 2.0 * ALARM_LEVEL)
        rising = where_above(load(watch.evidence, k), 1.0, 0.0, evidence)
        if largest(rising) > 1.0:
            for j in range(row.n_regressors):
                store(watch.system, (j, k), where_above(rising, 1.0, load(system, (j, k)), load(watch.system, (j, k))))
        store(watch.evidence, k, evidence)
        store(watch.onset, k, where_above(evidence, 0.0, load(watch.onset, k), sample + 1.0))
        store(watch.held, k, where_above(evidence, 0.0, load(watch.held, k), 0.0))
        loudest = larger(loudest, evidence * load(watch.armed, k))
    return largest(loudest) >= ALARM_LEVEL
