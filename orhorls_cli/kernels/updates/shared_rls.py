"""RLS with one information matrix for all outputs, at O(P^2 + L P) a sample.

The matrix is held as U' D U, with U unit upper triangular, and a sample is rotated into it by
square-root-free Givens rotations (Gentleman, 1973). So it stays symmetric and positive definite, and
the units of a regressor do not matter. When a pivot of D decays to half of the floor's, the floor's
rows are rotated in with a zero residual: an input that goes quiet keeps its coefficient, and the
gain does not wind up.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import WIDTH, Array, padded, padded_zeros
from ...compiler.jit import implements, inline
from ...compiler.simd import exceeds, fma, fms, larger, load, splat, store, total
from ..dense import blend_outer
from ..row import Row, learn, measure_leverage, steady


class SharedRls(NamedTuple):
    system: Array  # (P, L): F transposed
    upper: Array  # (P, P): U
    pivots: Array  # (P,): D
    floor: Array  # (P, P): a triangular root of the least information that is kept
    floor_pivots: Array
    incoming: Array
    gain: Array
    forgetting: float


def factor(roots: Array) -> tuple[Array, Array]:
    """U and D from triangular roots of shape (..., P, P)."""
    diagonal = np.diagonal(roots, axis1=-2, axis2=-1)
    return roots / diagonal[..., None], diagonal**2


def new_shared(system: Array, root: Array, floor: Array, forgetting: float) -> SharedRls:
    upper, pivots = factor(root)
    size = len(root)
    parts = map(padded, (system, upper, pivots, floor, factor(floor)[1]))
    return SharedRls._make([*parts, padded_zeros(size), padded_zeros(size), forgetting])


def shared_roots(update: SharedRls, size: int) -> Array:
    """The inverse of `factor`, with shape (1, P, P)."""
    return (np.sqrt(update.pivots[:size, None]) * update.upper[:size, :size])[None]


@inline
def _rotate(update: SharedRls, start: int, size: int, forgetting: float) -> float:
    """Add `incoming`, which is zero before `start`. Leaves U times the gain in `gain`; returns x' P x."""
    upper, incoming = update.upper, update.incoming
    before = 1.0
    for j in range(start, size):
        lead, pivot = incoming[j], forgetting * update.pivots[j]
        ratio = lead / pivot
        after = before + lead * ratio
        shrink = 1.0 / after
        cosine, sine = before * shrink, ratio * shrink
        update.pivots[j] = pivot + lead * lead / before
        update.gain[j] = sine
        before = after
        for k in range(j - j % WIDTH, len(incoming), WIDTH):
            old, part = load(upper, (j, k)), load(incoming, k)
            store(upper, (j, k), fma(cosine, old, sine * part))
            store(incoming, k, fms(lead, old, part))
        upper[j, j] = 1.0
    return before - 1.0


@inline
def _back_substitute(upper: Array, gain: Array) -> None:
    """gain = U^-1 gain, four rows at a time."""
    for j in range(len(gain) - WIDTH, -1, -WIDTH):
        a = b = c = d = splat(0.0)
        for k in range(len(gain) - WIDTH, j, -WIDTH):
            part = load(gain, k)
            a = fma(load(upper, (j, k)), part, a)
            b = fma(load(upper, (j + 1, k)), part, b)
            c = fma(load(upper, (j + 2, k)), part, c)
            d = fma(load(upper, (j + 3, k)), part, d)
        fourth = gain[j + 3] - total(d)
        third = gain[j + 2] - total(c) - upper[j + 2, j + 3] * fourth
        second = gain[j + 1] - total(b) - upper[j + 1, j + 3] * fourth - upper[j + 1, j + 2] * third
        gain[j] -= total(a) + upper[j, j + 3] * fourth + upper[j, j + 2] * third + upper[j, j + 1] * second
        gain[j + 1], gain[j + 2], gain[j + 3] = second, third, fourth


@inline
def _leverage(update: SharedRls, size: int) -> float:
    """x' P x for the x in `incoming`, which is used up. The information does not change."""
    incoming = update.incoming
    leverage = 0.0
    for j in range(size):
        lead = incoming[j]
        leverage += lead * lead / update.pivots[j]
        for k in range(j - j % WIDTH, len(incoming), WIDTH):
            store(incoming, k, fms(lead, load(update.upper, (j, k)), load(incoming, k)))
    return leverage / update.forgetting


@inline
def _add_triangle(update: SharedRls, rows: Array, size: int) -> None:
    """Rotate in the `rows` of an upper triangular matrix."""
    for j in range(size):
        for k in range(0, len(update.incoming), WIDTH):
            store(update.incoming, k, load(rows, (j, k)))
        _rotate(update, j, size, 1.0)


@implements(steady, SharedRls)
def _steady(update: SharedRls, row: Row, rows: Array) -> None:
    _add_triangle(update, rows, row.n_regressors)


@inline
def _restore_floor(update: SharedRls, size: int) -> None:
    """Rotate the floor's rows in, if any pivot has decayed to half of the floor's."""
    length = len(update.gain)
    shortfall = splat(0.0)
    for k in range(0, length, WIDTH):
        shortfall = larger(shortfall, 0.5 * load(update.floor_pivots, k) - load(update.pivots, k))
    if exceeds(shortfall, 0.0):
        _add_triangle(update, update.floor, size)


@implements(measure_leverage, SharedRls)
def _measure(update: SharedRls, row: Row, learning: bool) -> None:
    """A row enters the information whatever its residual is. So it is added here, which yields its leverage too."""
    if learning:
        _restore_floor(update, row.n_regressors)
    for k in range(0, len(update.gain), WIDTH):
        store(update.incoming, k, load(row.regressors, k))
    if learning:
        leverage = _rotate(update, 0, row.n_regressors, update.forgetting)
        _back_substitute(update.upper, update.gain)
    else:
        leverage = _leverage(update, row.n_regressors)
    for k in range(0, len(row.leverage), WIDTH):
        store(row.leverage, k, splat(leverage))
        store(row.influence, k, splat(leverage))


@implements(learn, SharedRls)
def _learn(update: SharedRls, row: Row, screening: bool) -> bool:
    blend_outer(update.system, 1.0, 1.0, update.gain, row.screened)
    return False
