"""Weighted RLS with an information matrix for each output, at O(L P^2) a sample.

This is the recursion of `shared_rls` with four outputs side by side in the lanes of a vector. It is
exact when the outputs weigh a row differently: some are missing, flagged, or were refitted.
"""

from typing import Any, NamedTuple

import numpy as np

from ...arrays import WIDTH, Array, aligned_zeros, padded, padded_length
from ..jit import implements, inline
from ..row import Row, learn, measure_leverage
from ..simd import Vector, fma, fms, larger, largest, load, splat, store, where_above
from .shared_rls import factor


class SeparateRls(NamedTuple):
    system: Array  # (P, L): F transposed
    upper: Array  # (L / 4, 4 P (P - 1) / 2): each group's U above the diagonal, row by row
    pivots: Array  # (L / 4, 4 P)
    floor: Array  # (P, P)
    floor_pivots: Array
    incoming: Array  # (4 P,)
    gain: Array  # (4 P,)
    forgetting: float


def interleave(values: Array, n_outputs: int) -> Array:
    """(1 or L, n) to (L / 4, 4 n). Spare lanes repeat the last output, so that they stay finite."""
    chosen = np.minimum(np.arange(padded_length(n_outputs)), len(values) - 1).reshape(-1, WIDTH)
    result = aligned_zeros(len(chosen), WIDTH * values.shape[1])
    result[...] = values[chosen].transpose(0, 2, 1).reshape(result.shape)
    return result


def unweave(values: Array, n_outputs: int) -> Array:
    count = values.shape[1] // WIDTH
    lanes = values.reshape(len(values), count, WIDTH).transpose(0, 2, 1)
    return lanes.reshape(WIDTH * len(values), count)[:n_outputs]


def new_separate(system: Array, roots: Array, floor: Array, forgetting: float) -> SeparateRls:
    size, n_outputs = system.shape
    upper, pivots = factor(roots)
    return SeparateRls(
        padded(system),
        interleave(upper[:, *np.triu_indices(size, 1)], n_outputs),
        interleave(pivots, n_outputs),
        padded(floor),
        padded(factor(floor)[1]),
        aligned_zeros(WIDTH * size),
        aligned_zeros(WIDTH * size),
        forgetting,
    )


def separate_roots(update: SeparateRls, size: int, n_outputs: int) -> Array:
    """Triangular roots of the information matrices, with shape (L, P, P)."""
    roots = np.tile(np.eye(size), (n_outputs, 1, 1))
    roots[:, *np.triu_indices(size, 1)] = unweave(update.upper, n_outputs)
    roots *= np.sqrt(unweave(update.pivots, n_outputs))[:, :, None]
    return roots


@inline
def group_leverage(update: Any, group: int, row: Row) -> Vector:
    """x' (U' D U)^-1 x"""
    incoming, end = update.incoming, len(update.incoming)
    for j in range(row.n_regressors):
        store(incoming, WIDTH * j, splat(row.regressors[j]))
    leverage, at = splat(0.0), 0
    for j in range(0, end, WIDTH):
        lead = load(incoming, j)
        leverage = fma(lead, lead / load(update.pivots, (group, j)), leverage)
        for k in range(j + WIDTH, end, WIDTH):
            store(incoming, k, fms(lead, load(update.upper, (group, at)), load(incoming, k)))
            at += WIDTH
    return leverage


@implements(measure_leverage, SeparateRls)
def _measure(update: SeparateRls, row: Row) -> None:
    for group in range(len(update.upper)):
        store(row.leverage, WIDTH * group, group_leverage(update, group, row) / update.forgetting)


@inline
def _rotate(update: SeparateRls, group: int, weight: Vector, forgetting: Vector) -> Vector:
    """Add `incoming` with a weight per lane. Leaves U times the gain in `gain`; returns w x' P x."""
    incoming, end = update.incoming, len(update.incoming)
    before, at = splat(1.0), 0
    for j in range(0, end, WIDTH):
        lead, pivot = load(incoming, j), forgetting * load(update.pivots, (group, j))
        ratio = weight * lead / pivot
        after = fma(lead, ratio, before)
        shrink = 1.0 / after
        cosine, sine = before * shrink, ratio * shrink
        store(update.pivots, (group, j), pivot + weight * lead * lead / before)
        store(update.gain, j, sine)
        before = after
        for k in range(j + WIDTH, end, WIDTH):
            old, part = load(update.upper, (group, at)), load(incoming, k)
            store(update.upper, (group, at), fma(cosine, old, sine * part))
            store(incoming, k, fms(lead, old, part))
            at += WIDTH
    return before - 1.0


@inline
def _top_up(update: SeparateRls, group: int, size: int) -> None:
    """Rotate the floor into the lanes that have decayed below it."""
    shortfall = splat(0.0)
    for j in range(size):
        shortfall = larger(shortfall, 0.5 * update.floor_pivots[j] - load(update.pivots, (group, WIDTH * j)))
    if largest(shortfall) > 0.0:
        for i in range(size):
            for j in range(size):
                store(update.incoming, WIDTH * j, splat(update.floor[i, j]))
            _rotate(update, group, where_above(shortfall, 0.0, 1.0, 0.0), splat(1.0))


@inline
def add_row(update: SeparateRls, group: int, row: Row, weight: Vector, forgetting: Vector) -> Vector:
    """Add the row to a group's information, and leave its gain in `gain`. Returns w x' P x."""
    size, gain, at = row.n_regressors, update.gain, update.upper.shape[1]
    _top_up(update, group, size)
    for j in range(size):
        store(update.incoming, WIDTH * j, splat(row.regressors[j]))
    leverage = _rotate(update, group, weight, forgetting)
    for j in range(size - 1, -1, -1):
        step = load(gain, WIDTH * j)
        for k in range(len(gain) - WIDTH, WIDTH * j, -WIDTH):
            at -= WIDTH
            step = fms(load(update.upper, (group, at)), load(gain, k), step)
        store(gain, WIDTH * j, step)
    return leverage


@inline
def learn_residual(update: Any, row: Row, system: Array, residual: Array) -> None:
    for group in range(len(update.upper)):
        lane = WIDTH * group
        forgetting = where_above(load(row.active, lane), 0.0, update.forgetting, 1.0)
        store(row.leverage, lane, add_row(update, group, row, load(row.weight, lane), forgetting))
        error = load(residual, lane)
        for j in range(row.n_regressors):
            store(system, (j, lane), fma(load(update.gain, WIDTH * j), error, load(system, (j, lane))))


@implements(learn, SeparateRls)
def _learn(update: SeparateRls, row: Row, screening: bool) -> bool:
    learn_residual(update, row, update.system, row.cleaned)
    return False
