"""Iteratively reweighted least squares on an orthonormal basis, one column of targets at a time.

Vectors run along the rows of the data. A step solves its normal equations by conjugate gradients, at O(n rank) each.
The basis being orthonormal, a few are enough.
"""

import math
from typing import NamedTuple

from ..arrays import WIDTH, Array
from ..compiler.jit import inline, shared
from ..compiler.simd import fma, fms, larger, load, magnitude, of_four, smaller, splat, store, total
from .dense import combine, dot
from .row import CLIP

HUBER, BIWEIGHT, S_ESTIMATE = range(3)
"""The losses. Huber's has its corner at the median residual. The other two are Tukey's biweight, tuned for 95%
efficiency and for a breakdown point of one half."""
MAD_TO_DEVIATION = 1.4826
_BIWEIGHT, S_BIWEIGHT = 4.685, 1.548
"""Where Tukey's weight reaches 0, in deviations."""
_SOLVED = 1e-5
"""Conjugate gradients stop once the squared gradient has fallen to this share."""


class Descent(NamedTuple):
    """The rows are padded to m with entries that are not counted, and the rank to r with zeros."""

    basis: Array  # (r, m)
    targets: Array  # (C, m)
    counted: Array  # (C, m): 1 or 0
    spread: Array  # (C, m): each entry's noise deviation, over its column's
    emphasis: Array  # (m,): a factor on each row's loss
    least: Array  # (C,): the least deviation
    coefficients: Array  # (C, r): the start, and then the answer
    deviation: Array  # (C,): the least deviation of the first step, which halves at each; then the last one used
    rows: Array  # (3, m): scratch space
    columns: Array  # (3, r): the same
    rank: int
    loss: int
    steps: int  # the most that are taken
    gradients: int  # the most conjugate gradients in each
    enough: float  # a column is done once its coefficients move by at most this many deviations


@shared
def _project(out: Array, basis: Array, values: Array) -> None:
    """out = basis @ values."""
    for j in range(0, len(basis), WIDTH):
        a = b = c = d = splat(0.0)
        for k in range(0, len(values), WIDTH):
            part = load(values, k)
            a, b = fma(load(basis, (j, k)), part, a), fma(load(basis, (j + 1, k)), part, b)
            c, d = fma(load(basis, (j + 2, k)), part, c), fma(load(basis, (j + 3, k)), part, d)
        store(out, j, of_four(total(a), total(b), total(c), total(d)))


@inline
def _select(values: Array, spare: Array, count: int, place: int) -> float:
    """The entry at `place` if the first `count` of `values` were sorted. Both arrays are overwritten."""
    while count > 0:
        first, middle, last, below, above = values[0], values[count // 2], values[count - 1], 0, 0
        pivot = max(min(first, middle), min(max(first, middle), last))
        for n in range(count):
            value = values[n]
            values[below], spare[above] = value, value
            below, above = below + (value < pivot), above + (value > pivot)
        if place < below:
            count = below
        elif place < count - above:
            return pivot
        else:
            values, spare, place, count = spare, values, place - count + above, above
    return 0.0


@inline
def _solve(work: Descent, weights: Array, values: Array, coefficients: Array, unit: float) -> float:
    """Add `unit` times the weighted fit to `coefficients`, where `values` are weighted residuals. Returns its size."""
    slope, direction, image = work.columns[0], work.columns[1], work.columns[2]
    _project(slope, work.basis, values)
    length, moved, carry = dot(slope, slope), 0.0, 0.0
    goal = _SOLVED * length
    for _ in range(work.gradients):
        for j in range(0, len(slope), WIDTH):
            store(direction, j, fma(carry, load(direction, j), load(slope, j)))
        combine(values, direction, work.basis, work.rank)
        for k in range(0, len(values), WIDTH):
            store(values, k, load(values, k) * load(weights, k))
        _project(image, work.basis, values)
        bend = dot(direction, image)
        if not bend > 1e-14 * length:
            break
        size = length / bend
        for j in range(0, len(slope), WIDTH):
            store(coefficients, j, fma(unit * size, load(direction, j), load(coefficients, j)))
            store(slope, j, fms(size, load(image, j), load(slope, j)))
        previous, length, moved = length, dot(slope, slope), moved + size * size * dot(direction, direction)
        if not length > goal:
            break
        carry = length / previous
    return math.sqrt(moved)


def descend(work: Descent) -> None:
    """Move each column's coefficients towards a minimum of the loss, with the deviation taken anew at each step.

    The deviation comes from the median residual, leaving out as many as a fit could make 0.
    """
    residual, weights, values, rank = work.rows[0], work.rows[1], work.rows[2], work.rank
    reach = 1.0 / (_BIWEIGHT if work.loss == BIWEIGHT else S_BIWEIGHT)
    for c in range(len(work.targets)):
        counted, spread, widest, settled = work.counted[c], work.spread[c], work.deviation[c], False
        for step in range(work.steps + 1):
            combine(residual, work.coefficients[c], work.basis, rank)
            for k in range(0, len(residual), WIDTH):
                store(residual, k, (load(work.targets, (c, k)) - load(residual, k)) / load(spread, k))
            count = 0
            for n in range(len(residual)):
                values[count] = abs(residual[n])
                count += counted[n] > 0.0
            median = _select(values, weights, count, min((count + rank) // 2, count - 1))
            own = work.deviation[c] = max(MAD_TO_DEVIATION * median, work.least[c])
            if settled or step == work.steps:
                break
            deviation, widest = max(own, widest), 0.5 * widest
            for k in range(0, len(residual), WIDTH):
                scaled = larger(smaller(load(residual, k) / deviation, CLIP), -CLIP)
                if work.loss == HUBER:
                    weight = load(work.emphasis, k) / larger(MAD_TO_DEVIATION * magnitude(scaled), 1.0)
                else:
                    room = larger(1.0 - (reach * reach) * scaled * scaled, 0.0)
                    weight = room * room
                wide = larger(load(spread, k), 1.0)  # a quiet entry gets no more weight than a usual one
                weight = weight * load(counted, k) / (wide * wide)
                store(weights, k, weight)
                store(values, k, weight * scaled * load(spread, k))
            moved = _solve(work, weights, values, work.coefficients[c], deviation)
            settled = moved <= work.enough and deviation == own
