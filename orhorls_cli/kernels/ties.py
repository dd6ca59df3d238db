"""Readings that repeat too exactly to have noise in them: night, off, clipped, stuck or dropped out."""

from typing import NamedTuple

import numpy as np

from ..arrays import WIDTH, Array, aligned_zeros, padded_length, padded_zeros
from ..compiler.jit import inline
from ..compiler.simd import (
    exceeds,
    larger,
    load,
    load_some,
    magnitude,
    splat,
    store,
    store_some,
    where_above,
    where_equal,
)
from .row import Row

PILE, PILE_IS_REAL, PATIENCE = range(3)
"""The rows of `Ties.rules`: a value that is always tied, or NaN; 1 if it agreed with the last batch fit, and so is
learnt from; and how many repeats in a row of any other value are ordinary."""


class Ties(NamedTuple):
    rules: Array  # (3, L)
    repeats: Array  # (L,): how often the last reading has been repeated
    last: Array  # the last row's inputs and outputs, or nothing for a method that believes everything
    wary: bool  # whether a stuck reading is stale. A filter that forgets leaves that to its alarm.


def new_ties(n_outputs: int, row_length: int, wary: bool) -> Ties:
    return Ties(aligned_zeros(3, padded_length(n_outputs)), padded_zeros(n_outputs), np.full(row_length, np.nan), wary)


@inline
def note_ties(ties: Ties, x: Array, n: int, row: Row) -> bool:
    """Fill `row.tied` and `row.stale`. True if row n is a stale copy of the last, as a frozen logger writes."""
    if len(ties.last) == 0:
        return False
    fresh, width, wary = splat(0.0), x.shape[1], 1.0 * ties.wary
    for k in range(0, width, WIDTH):
        value = load_some(x, (n, k), width - k)
        fresh = where_above(magnitude(value - load_some(ties.last, k, width - k)), 0.0, 1.0, fresh)
        store_some(ties.last, k, width - k, value)
    for k in range(0, row.n_outputs, WIDTH):
        value, last = load(row.reading, k), load_some(ties.last, width + k, row.n_outputs - k)
        store_some(ties.last, width + k, row.n_outputs - k, value)
        repeats = where_equal(value, last, load(ties.repeats, k) + 1.0, 0.0)
        store(ties.repeats, k, repeats)
        pile, stuck = load(ties.rules, (PILE, k)), where_above(repeats, load(ties.rules, (PATIENCE, k)), 1.0, 0.0)
        unreal = where_equal(load(ties.rules, (PILE_IS_REAL, k)), 0.0, 1.0, 0.0)
        store(row.tied, k, where_equal(value, pile, 1.0, stuck))
        store(row.stale, k, where_equal(value, pile, unreal, wary * stuck))
        fresh = larger(fresh, where_equal(value, value, 1.0 - stuck * where_equal(value, pile, unreal, 1.0), 0.0))
    return not exceeds(fresh, 0.0)
