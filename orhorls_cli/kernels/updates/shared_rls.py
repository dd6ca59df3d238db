"""This module holds recursive least squares (RLS) with one information matrix for all outputs.

It is equation (4b) of Slavakis and Banerjee's paper. One matrix is enough because the noise covariance cancels when
every output sees the same rows. For the regressors x, the residual e less its outliers, the coefficients F and the
forgetting factor gamma, a row does this:

    H = gamma H + x x'
    gain = H^-1 x
    F = F + e gain'

For P regressors and L outputs, that costs O(P^2 + L P).

H is held as U' D U, with U unit upper triangular and D diagonal. A row is rotated into those factors by
square-root-free Givens rotations (Gentleman, 1973). So H stays symmetric and positive definite, and the units of a
regressor do not matter.

Forgetting would take H to 0 along an input that goes quiet, so H has a *floor*: the least information that is kept.
When an entry of D decays to half of the floor's, the floor's rows are rotated in with a residual of 0. The quiet input
then keeps its coefficient, and the gain does not wind up.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import WIDTH, Array, padded, padded_zeros
from ...compiler.jit import implements, inline
from ...compiler.simd import exceeds, fma, fms, larger, load, splat, store, total
from ..dense import rank_one_update
from ..row import Row, add_information, learn, measure_leverage


class SharedRls(NamedTuple):
    """The state of RLS for P regressors and L outputs that share one information matrix, H = U' D U."""

    system: Array
    """(P, L): the coefficients, with a column for each output."""
    upper: Array
    """(P, P): the unit upper triangular factor U."""
    pivots: Array
    """(P,): the diagonal of the factor D."""
    floor: Array
    """(P, P): an upper triangular R. R' R is added to H when any of `pivots` is below half of `floor_pivots`."""
    floor_pivots: Array
    """(P,): the squared diagonal of `floor`, with which `pivots` is compared."""
    incoming: Array
    """(P,): scratch space for the row that is being rotated into the factors."""
    gain: Array
    """(P,): the RLS gain H^-1 x of the latest regressors x."""
    forgetting: float
    """The factor by which H is discounted at each row, which is 1 for no forgetting."""


def factor(roots: Array) -> tuple[Array, Array]:
    """Return the unit upper triangular U and the diagonal of D for which U' D U = R' R.

    `roots` (..., P, P) holds one or more upper triangular matrices R. U is (..., P, P), and the diagonal is (..., P).
    """
    diagonal = np.diagonal(roots, axis1=-2, axis2=-1)
    return roots / diagonal[..., None], diagonal**2


def new_shared(system: Array, root: Array, floor: Array, forgetting: float) -> SharedRls:
    """Return an RLS state with the coefficients `system` (regressors, outputs) and the information root.T @ root.

    Forgetting will not take that matrix much below floor.T @ floor. `root` and `floor` are square and upper triangular.
    """
    upper, pivots = factor(root)
    _, floor_pivots = factor(floor)
    return SharedRls(
        system=padded(system),
        upper=padded(upper),
        pivots=padded(pivots),
        floor=padded(floor),
        floor_pivots=padded(floor_pivots),
        incoming=padded_zeros(len(root)),
        gain=padded_zeros(len(root)),
        forgetting=forgetting,
    )


def shared_roots(update: SharedRls, size: int) -> Array:
    """Return the upper Cholesky factor R of the information matrix R' R of `size` regressors, as (1, size, size)."""
    root = np.sqrt(update.pivots[:size, None]) * update.upper[:size, :size]
    return root[None]


@inline
def _rotate_in(update: SharedRls, start: int, size: int, forgetting: float) -> float:
    """Change the factors of H = U' D U to those of forgetting H + x x', by Gentleman's rotations.

    x is `update.incoming`, which has `size` entries and is overwritten. Its entries before `start` must be 0, and those
    rows of the factors are skipped. From `start` on, `update.gain` receives U H^-1 x for the new U and H.
    Return the leverage x' (forgetting H)^-1 x for the old H.
    """
    upper = update.upper
    incoming = update.incoming
    variance = 1.0  # This is 1 plus the leverage of the entries of x that have been eliminated so far.
    for j in range(start, size):
        leading = incoming[j]
        pivot = forgetting * update.pivots[j]
        ratio = leading / pivot
        next_variance = variance + leading * ratio
        inverse_variance = 1.0 / next_variance
        cosine = variance * inverse_variance
        sine = ratio * inverse_variance
        update.pivots[j] = pivot + leading * leading / variance
        update.gain[j] = sine
        variance = next_variance

        # Rotate x into row j of U, which eliminates entry j of x.
        for k in range(j - j % WIDTH, len(incoming), WIDTH):
            old_row = load(upper, (j, k))
            x = load(incoming, k)
            store(upper, (j, k), fma(cosine, old_row, sine * x))
            store(incoming, k, fms(leading, old_row, x))
        upper[j, j] = 1.0
    return variance - 1.0


@inline
def _back_substitute(upper: Array, gain: Array) -> None:
    """Replace `gain` by upper^-1 gain, for a unit upper triangular `upper` whose size is padded to a multiple of 4."""
    for j in range(len(gain) - WIDTH, -1, -WIDTH):
        # Multiply the rows j to j + 3 by the later entries, which have already been solved for.
        sum0 = sum1 = sum2 = sum3 = splat(0.0)
        for k in range(len(gain) - WIDTH, j, -WIDTH):
            solved = load(gain, k)
            sum0 = fma(load(upper, (j, k)), solved, sum0)
            sum1 = fma(load(upper, (j + 1, k)), solved, sum1)
            sum2 = fma(load(upper, (j + 2, k)), solved, sum2)
            sum3 = fma(load(upper, (j + 3, k)), solved, sum3)

        # Solve the 4 by 4 triangle on the diagonal, from its last row up.
        gain3 = gain[j + 3] - total(sum3)
        gain2 = gain[j + 2] - total(sum2) - upper[j + 2, j + 3] * gain3
        gain1 = gain[j + 1] - total(sum1) - upper[j + 1, j + 3] * gain3 - upper[j + 1, j + 2] * gain2
        gain[j] -= total(sum0) + upper[j, j + 3] * gain3 + upper[j, j + 2] * gain2 + upper[j, j + 1] * gain1
        gain[j + 1] = gain1
        gain[j + 2] = gain2
        gain[j + 3] = gain3


@inline
def _leverage(update: SharedRls, size: int) -> float:
    """Return x' (forgetting H)^-1 x by forward substitution, and leave the information matrix H unchanged.

    x is `update.incoming`, which has `size` entries and is overwritten.
    """
    incoming = update.incoming
    leverage = 0.0
    for j in range(size):
        leading = incoming[j]
        leverage += leading * leading / update.pivots[j]
        for k in range(j - j % WIDTH, len(incoming), WIDTH):
            store(incoming, k, fms(leading, load(update.upper, (j, k)), load(incoming, k)))
    return leverage / update.forgetting


@inline
def _add_triangle(update: SharedRls, rows: Array, size: int) -> None:
    """Add rows.T @ rows to the information matrix, with no forgetting. `rows` (size, size) must be upper triangular."""
    for j in range(size):
        for k in range(0, len(update.incoming), WIDTH):
            store(update.incoming, k, load(rows, (j, k)))
        _rotate_in(update, j, size, 1.0)


@implements(add_information, SharedRls)
def _add_information(update: SharedRls, row: Row, rows: Array) -> None:
    """Add rows.T @ rows to the information matrix of all outputs. `rows` must be square and upper triangular."""
    _add_triangle(update, rows, row.n_regressors)


@inline
def _restore_floor(update: SharedRls, size: int) -> None:
    """Add floor.T @ floor to the information matrix of `size` regressors, if forgetting has left too little of it.

    floor is `update.floor`. Too little means that any of `update.pivots` is below half of `update.floor_pivots`.
    """
    shortfall = splat(0.0)
    for k in range(0, len(update.gain), WIDTH):
        shortfall = larger(shortfall, 0.5 * load(update.floor_pivots, k) - load(update.pivots, k))
    if exceeds(shortfall, 0.0):
        _add_triangle(update, update.floor, size)


@implements(measure_leverage, SharedRls)
def _measure_leverage(update: SharedRls, row: Row, learning: bool) -> None:
    """Fill `row.leverage` and `row.influence`. If `learning`, also add the row to H, and set `update.gain` to H^-1 x.

    The regressors x enter the information matrix H whatever their residual is. So that half of the RLS update can be
    done here, before the outliers are found, and it yields the leverage at no extra cost. `row.influence`, the row's
    weight times its leverage, equals the leverage, since the weight is 1.
    """
    if learning:
        _restore_floor(update, row.n_regressors)
    for k in range(0, len(update.gain), WIDTH):
        store(update.incoming, k, load(row.regressors, k))
    if learning:
        leverage = _rotate_in(update, 0, row.n_regressors, update.forgetting)
        _back_substitute(update.upper, update.gain)
    else:
        leverage = _leverage(update, row.n_regressors)
    for k in range(0, len(row.leverage), WIDTH):
        store(row.leverage, k, splat(leverage))
        store(row.influence, k, splat(leverage))


@implements(learn, SharedRls)
def _learn(update: SharedRls, row: Row, screening: bool) -> bool:
    """Take the RLS step F = F + e gain', for the coefficients F and the residual e less its outliers.

    The gain is the one that `_measure_leverage` left. Return False, because RLS never needs its regressors to be
    whitened.
    """
    rank_one_update(update.system, 1.0, 1.0, update.gain, row.screened)
    return False
