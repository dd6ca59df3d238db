"""This module marks *tied* readings, which repeat a value too exactly to have any noise in them.

A reading is tied for one of two reasons:

- It lies on a *point mass*: one value on which an otherwise good sensor piles up, as at night, when a machine is off,
  or when the sensor clips or drops out.
- It is *stuck*: it has repeated for longer than the sensor usually does.

A tied reading is never used to estimate the noise. It is also *stale* if it must not be used to learn the coefficients
either.
"""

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

POINT_MASS = 0
"""The row of `Ties.rules` that holds the value on which an output's readings pile up, or NaN if there is none."""
POINT_MASS_IS_REAL = 1
"""The row of `Ties.rules` that is 1 if the value on which an output's readings pile up is learnt from.

That is so if the readings at that value agreed with the last batch fit, as a true zero does and a dropout does not.
"""
MAX_REPEATS = 2
"""The row of `Ties.rules` that holds a limit on consecutive repeats of a value. An output with more is stuck."""


class Ties(NamedTuple):
    """The state of the check for readings that repeat exactly, for L outputs."""

    rules: Array
    """(3, L): the rows POINT_MASS, POINT_MASS_IS_REAL and MAX_REPEATS.

    They hold any value on which an output's readings pile up, whether that value is learnt from, and how many repeats
    of a value are ordinary. A reading with more repeats is *stuck*.
    """
    repeats: Array
    """(L,): how many times in a row the latest reading has repeated the one before it."""
    last: Array
    """(inputs + L,): the previous row's inputs and outputs. It is empty for a method that makes no such check."""
    stuck_is_stale: bool
    """True if a stuck reading must not be learnt from. A filter that forgets leaves that to its fault detection."""


def new_ties(n_outputs: int, row_length: int, stuck_is_stale: bool) -> Ties:
    """Return the state before any row, with rules of zeros for the caller to fill.

    `row_length` is the number of inputs plus outputs, or 0 to switch off the check for readings that repeat exactly.
    `stuck_is_stale` keeps a reading that has repeated for too long from being learnt from.
    """
    return Ties(
        rules=aligned_zeros(3, padded_length(n_outputs)),
        repeats=padded_zeros(n_outputs),
        last=np.full(row_length, np.nan),
        stuck_is_stale=stuck_is_stale,
    )


@inline
def mark_ties(ties: Ties, x: Array, n: int, row: Row) -> bool:
    """Fill `row.tied` and `row.stale` from `row.reading`, and remember that reading and the inputs x[n].

    A reading is *tied* if it is *stuck* (it has repeated for too long) or on the output's *point mass* (a value on
    which its readings pile up). It is also *stale* if it must not be learnt from. Return True if the whole row is a
    copy of the last, such as a hung logger writes: no input has changed, and every output is missing or stuck. An
    output on a point mass that is learnt from does not count as stuck for this.
    """
    if len(ties.last) == 0:
        return False
    n_inputs = x.shape[1]
    stuck_is_stale = 1.0 * ties.stuck_is_stale
    has_new_value = splat(0.0)

    for k in range(0, n_inputs, WIDTH):
        inputs = load_some(x, (n, k), n_inputs - k)
        change = inputs - load_some(ties.last, k, n_inputs - k)
        has_new_value = where_above(magnitude(change), 0.0, 1.0, has_new_value)
        store_some(ties.last, k, n_inputs - k, inputs)

    for k in range(0, row.n_outputs, WIDTH):
        reading = load(row.reading, k)
        previous = load_some(ties.last, n_inputs + k, row.n_outputs - k)
        store_some(ties.last, n_inputs + k, row.n_outputs - k, reading)
        repeats = where_equal(reading, previous, load(ties.repeats, k) + 1.0, 0.0)
        store(ties.repeats, k, repeats)

        point_mass = load(ties.rules, (POINT_MASS, k))
        is_stuck = where_above(repeats, load(ties.rules, (MAX_REPEATS, k)), 1.0, 0.0)
        point_mass_is_stale = where_equal(load(ties.rules, (POINT_MASS_IS_REAL, k)), 0.0, 1.0, 0.0)
        store(row.tied, k, where_equal(reading, point_mass, 1.0, is_stuck))
        store(row.stale, k, where_equal(reading, point_mass, point_mass_is_stale, stuck_is_stale * is_stuck))

        is_copy = is_stuck * where_equal(reading, point_mass, point_mass_is_stale, 1.0)
        is_new = where_equal(reading, reading, 1.0 - is_copy, 0.0)  # A missing reading is NaN, so it is never equal.
        has_new_value = larger(has_new_value, is_new)
    return not exceeds(has_new_value, 0.0)
