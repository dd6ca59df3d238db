"""Readings that repeat too exactly to have noise in them: night, off, clipped, stuck or dropped out."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .jit import inline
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
    return Ties(np.zeros((3, n_outputs)), np.zeros(n_outputs), np.full(row_length, np.nan), wary)


@inline
def note_ties(ties: Ties, x: Array, y: Array, n: int, row: Row) -> bool:
    """Fill `row.tied` and `row.stale`. True if row n is a stale copy of the last, as a frozen logger writes."""
    if len(ties.last) == 0:
        return False
    copy, width = True, x.shape[1]
    for i in range(width):
        copy &= x[n, i] == ties.last[i]
        ties.last[i] = x[n, i]
    for i in range(y.shape[1]):
        value = y[n, i]
        ties.repeats[i] = ties.repeats[i] + 1.0 if value == ties.last[width + i] else 0.0
        ties.last[width + i] = value
        piled, stuck = value == ties.rules[PILE, i], ties.repeats[i] > ties.rules[PATIENCE, i]
        stale = ties.rules[PILE_IS_REAL, i] == 0.0 if piled else stuck
        row.tied[i], row.stale[i] = piled | stuck, stale & (piled | ties.wary)
        copy &= (stuck & stale) | (value != value)
    return copy
