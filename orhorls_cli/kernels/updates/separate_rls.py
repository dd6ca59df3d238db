"""This module holds weighted recursive least squares (RLS) with an information matrix for each output.

It is exact when the outputs weigh a row differently, because some are missing, are outliers, or had a batch fit of
their own. For one output with the coefficients f, the residual e, its weight w and the forgetting factor gamma, a row
does this:

    H = gamma H + w x x'
    f = f + w H^-1 x e

For P regressors x and L outputs, that costs O(L P^2). As in `shared_rls.py`, H is held as U' D U, is changed by
square-root-free Givens rotations (Gentleman, 1973), and has a *floor*, below which forgetting may not take it. Here
four outputs, a *group*, run side by side in one SIMD vector, so each "entry" of U or D is a vector.

A row takes two passes over U. The first solves U' z = x, which gives the leverage and, once the weight is known, every
rotation. The second applies the rotations, and solves U g = D^-1 z for the gain.

Each pass holds four columns of U in registers, so U is stored by *panels* of four columns. A panel holds the rows above
its triangle, and then the six entries of the triangle that lie above the diagonal. For P = 8, the order of storage is:

    .  0  1  2 |  6  7  8  9
       .  3  4 | 10 11 12 13
          .  5 | 14 15 16 17
             . | 18 19 20 21
               |  . 22 23 24
               |     . 25 26
               |        . 27
"""

import functools
from typing import NamedTuple

import numpy as np

from ...arrays import WIDTH, Array, Integers, aligned_zeros, padded, padded_length
from ...compiler.jit import implements, inline
from ...compiler.simd import Vector, exceeds, fma, fms, larger, load, splat, store, where_above
from ..row import Row, add_information, learn, measure_leverage
from .shared_rls import factor

_Z = 0
"""The offset of z_j within regressor j's 12 floats in `SeparateRls.records`.

z solves U' z = x, for the regressors x and the information matrix U' D U.
"""
_GAIN = WIDTH
"""The offset of entry j of the unscaled RLS gain within regressor j's 12 floats in `SeparateRls.records`.

For the regressors x and the information matrix H = U' D U, `solve_row` leaves (U' D)^-1 x there, and `_rotate_in` turns
that into H^-1 x.
"""
_SINE = 2 * WIDTH
"""The offset of the sine of a regressor's Givens rotation, within its 12 floats in `SeparateRls.records`."""
_RECORD = 3 * WIDTH
"""The number of floats for each regressor in `SeparateRls.records`: three SIMD vectors, at _Z, _GAIN and _SINE."""

_PANEL_ROW = WIDTH * WIDTH
"""The number of floats in one row of a panel (four adjacent columns) of U, for the information matrix U' D U.

Each entry of U is four floats, one for each of four outputs.
"""
_TRIANGLE = 6 * WIDTH
"""The number of floats above the diagonal in a 4 by 4 diagonal block of U, for the information matrix U' D U.

There are six such entries, and each is four floats, one for each of four outputs.
"""
_U01 = 0
"""The offset, in floats, of entry (0, 1) in a stored 4 by 4 diagonal block of U, for the information U' D U."""
_U02 = WIDTH
"""The offset, in floats, of entry (0, 2) in a stored 4 by 4 diagonal block of U, for the information U' D U."""
_U03 = 2 * WIDTH
"""The offset, in floats, of entry (0, 3) in a stored 4 by 4 diagonal block of U, for the information U' D U."""
_U12 = 3 * WIDTH
"""The offset, in floats, of entry (1, 2) in a stored 4 by 4 diagonal block of U, for the information U' D U."""
_U13 = 4 * WIDTH
"""The offset, in floats, of entry (1, 3) in a stored 4 by 4 diagonal block of U, for the information U' D U."""
_U23 = 5 * WIDTH
"""The offset, in floats, of entry (2, 3) in a stored 4 by 4 diagonal block of U, for the information U' D U."""

_FourVectors = tuple[Vector, Vector, Vector, Vector]
"""Four SIMD vectors, one for each of four adjacent columns of U, for the information matrix U' D U."""


class SeparateRls(NamedTuple):
    """The state of RLS for P regressors and L outputs, each of which has its own information matrix H = U' D U.

    The outputs go in L / 4 groups, whose four members are interleaved along the last axis of the factors. Unless a
    field says otherwise, P and L are padded to a multiple of 4.
    """

    system: Array
    """(P, L): the coefficients, with a column for each output."""
    upper: Array
    """(L / 4, 4 P (P - 1) / 2): each group's U above its unit diagonal, stored four columns at a time."""
    pivots: Array
    """(L / 4, 4 P): the diagonal of each group's D. Here P is not padded."""
    floor: Array
    """(P, P): an upper triangular R. R' R is added to an output's H whenever forgetting has left too little."""
    floor_pivots: Array
    """(P,): the squared diagonal of `floor`, with which `pivots` is compared."""
    records: Array
    """(L / 4, 12 P): scratch space that holds three vectors for each regressor, at the offsets _Z, _GAIN and _SINE."""
    shortfall: Array
    """(L,): above 0 for an output with any of `pivots` below half of `floor_pivots` when `solve_row` last ran."""
    forgetting: float
    """The factor by which an output's H is discounted at each row that this output learns from."""


@functools.lru_cache(4)
def _panel_positions(size: int) -> Integers:
    """Return where each entry of `np.triu_indices(size, 1)` of a triangular matrix U is stored, counted in entries.

    U is stored by *panels* of four adjacent columns. Each holds first the rows above its 4 by 4 diagonal block, and
    then that block's entries above the diagonal, row by row.
    """
    row, column = np.triu_indices(size, 1)
    first_column = column - column % WIDTH
    panel_start = first_column * (first_column - 1) // 2
    panel_column = column - first_column
    triangle_row = row - first_column
    if_above_triangle = WIDTH * row + panel_column
    if_in_triangle = WIDTH * first_column + triangle_row * (5 - triangle_row) // 2 + panel_column - 1
    return panel_start + np.where(triangle_row < 0, if_above_triangle, if_in_triangle)


def _interleave(values: Array, target: Array, positions: Integers) -> None:
    """Write `values` (outputs, n) into `target` (groups, 4 m), with four outputs interleaved in each row of `target`.

    That is, target[g, 4 * positions[j] + i] = values[4 g + i, j]. Outputs beyond the last row of `values` repeat that
    row. So the padding stays finite, and a single row fills all outputs.
    """
    n_groups = len(target)
    output_of_lane = np.minimum(np.arange(WIDTH * n_groups), len(values) - 1).reshape(-1, WIDTH)
    vectors = target.reshape(n_groups, -1, WIDTH)
    vectors[:, positions] = values[output_of_lane].transpose(0, 2, 1)


def _deinterleave(values: Array, positions: Integers, n_outputs: int) -> Array:
    """Return (n_outputs, n), for n `positions`: its entry [4 g + i, j] is values[g, 4 * positions[j] + i]."""
    n_groups = len(values)
    vectors = values.reshape(n_groups, -1, WIDTH)
    lanes = vectors[:, positions].transpose(0, 2, 1)
    return lanes.reshape(WIDTH * n_groups, len(positions))[:n_outputs]


def get_factors(update: SeparateRls, size: int, n_outputs: int) -> tuple[Array, Array]:
    """Return the factors of each output's information matrix U' D U, for `size` regressors.

    The first array (n_outputs, size (size - 1) / 2) holds U above its diagonal, row by row.
    The second (n_outputs, size) holds the diagonal of D.
    """
    upper = _deinterleave(update.upper, _panel_positions(size), n_outputs)
    pivots = _deinterleave(update.pivots, np.arange(size), n_outputs)
    return upper, pivots


def set_factors(update: SeparateRls, upper: Array, pivots: Array) -> None:
    """Overwrite the factors of each output's information matrix U' D U, for P regressors.

    `upper` (outputs, P (P - 1) / 2) holds U above its diagonal, row by row. `pivots` (outputs, P) holds the diagonal
    of D. If they have only one row, every output gets that.
    """
    size = pivots.shape[1]
    _interleave(upper, update.upper, _panel_positions(size))
    _interleave(pivots, update.pivots, np.arange(size))


def new_separate(system: Array, roots: Array, floor: Array, forgetting: float) -> SeparateRls:
    """Return the state of an RLS for each output, starting at the coefficients `system` (P regressors, L outputs).

    `roots` (L, P, P) holds the upper triangular Cholesky factor R of each output's information matrix R' R, or (1, P,
    P) one for all outputs. `floor` (P, P) is such a factor of the least information that forgetting must leave.
    """
    size, n_outputs = system.shape
    padded_size = padded_length(size)
    n_groups = padded_length(n_outputs) // WIDTH
    _, floor_pivots = factor(floor)
    update = SeparateRls(
        system=padded(system),
        upper=aligned_zeros(n_groups, WIDTH * padded_size * (padded_size - 1) // 2),
        pivots=aligned_zeros(n_groups, WIDTH * size),
        floor=padded(floor),
        floor_pivots=padded(floor_pivots),
        records=aligned_zeros(n_groups, _RECORD * padded_size),
        shortfall=aligned_zeros(n_groups * WIDTH),
        forgetting=forgetting,
    )
    upper, pivots = factor(roots)
    rows, columns = np.triu_indices(size, 1)
    set_factors(update, upper[:, rows, columns], pivots)
    return update


def separate_roots(update: SeparateRls, size: int, n_outputs: int) -> Array:
    """Return (n_outputs, size, size): the upper Cholesky factor R of each output's information matrix R' R."""
    above_diagonal, pivots = get_factors(update, size, n_outputs)
    rows, columns = np.triu_indices(size, 1)
    upper = np.tile(np.eye(size), (n_outputs, 1, 1))
    upper[:, rows, columns] = above_diagonal
    return upper * np.sqrt(pivots)[:, :, None]


@inline
def _splat_four(x: Array, k: int) -> _FourVectors:
    """Return x[k] to x[k + 3], each repeated in all lanes of a vector of its own."""
    return splat(x[k]), splat(x[k + 1]), splat(x[k + 2]), splat(x[k + 3])


@inline
def _subtract_panel_row(sums: _FourVectors, z: Vector, upper: Array, at: int) -> _FourVectors:
    """Return the four `sums`, less z times the four consecutive vectors that start at upper[at]."""
    return (
        fms(z, load(upper, at), sums[0]),
        fms(z, load(upper, at + WIDTH), sums[1]),
        fms(z, load(upper, at + 2 * WIDTH), sums[2]),
        fms(z, load(upper, at + 3 * WIDTH), sums[3]),
    )


@inline
def solve_row(update: SeparateRls, group: int, x: Array, size: int) -> Vector:
    """Return x' H^-1 x for the outputs 4 `group` to 4 `group` + 3, whose information matrices are H = U' D U.

    x holds `size` regressors, padded with zeros to a multiple of 4. This solves U' z = x, and leaves z and D^-1 z in
    `update.records` for `_rotate_in`. It also sets `update.shortfall` above 0 for an output with an entry of D below
    half of `update.floor_pivots`. H does not change.
    """
    upper = update.upper[group]
    pivots = update.pivots[group]
    records = update.records[group]

    # Solve for four entries of z at a time, by forward substitution. `at` runs through U in its order of storage.
    at = 0
    for k in range(0, len(x), WIDTH):
        # Even and odd rows have separate sums, so that the processor need not wait for one term to start the next.
        even = _splat_four(x, k)
        odd = (splat(0.0), splat(0.0), splat(0.0), splat(0.0))
        for j in range(0, k, 2):
            even = _subtract_panel_row(even, load(records, _RECORD * j + _Z), upper, at)
            odd = _subtract_panel_row(odd, load(records, _RECORD * (j + 1) + _Z), upper, at + _PANEL_ROW)
            at += 2 * _PANEL_ROW
        z0 = even[0] + odd[0]
        z1 = even[1] + odd[1]
        z2 = even[2] + odd[2]
        z3 = even[3] + odd[3]

        # Finish with the 4 by 4 triangle on the diagonal.
        z1 = fms(z0, load(upper, at + _U01), z1)
        z2 = fms(z0, load(upper, at + _U02), z2)
        z2 = fms(z1, load(upper, at + _U12), z2)
        z3 = fms(z0, load(upper, at + _U03), z3)
        z3 = fms(z1, load(upper, at + _U13), z3)
        record0 = _RECORD * k
        store(records, record0 + _Z, z0)
        store(records, record0 + _RECORD + _Z, z1)
        store(records, record0 + 2 * _RECORD + _Z, z2)
        z3 = fms(z2, load(upper, at + _U23), z3)
        store(records, record0 + 3 * _RECORD + _Z, z3)
        at += _TRIANGLE

    # The leverage x' H^-1 x is z' D^-1 z.
    leverage = splat(0.0)
    shortfall = splat(0.0)
    for j in range(size):
        z = load(records, _RECORD * j + _Z)
        pivot = load(pivots, WIDTH * j)
        ratio = z / pivot
        store(records, _RECORD * j + _GAIN, ratio)
        leverage = fma(z, ratio, leverage)
        shortfall = larger(shortfall, fms(2.0, pivot, update.floor_pivots[j]))
    store(update.shortfall, WIDTH * group, shortfall)
    return leverage


@implements(measure_leverage, SeparateRls)
def _measure_leverage(update: SeparateRls, row: Row, learning: bool) -> None:
    """Set `row.leverage` to x' (forgetting H)^-1 x, for the regressors x and each output's information matrix H.

    It leaves the results of its forward substitution in `update.records`, where `learn` goes on to use them.
    """
    for group in range(len(update.upper)):
        leverage = solve_row(update, group, row.regressors, row.n_regressors)
        store(row.leverage, WIDTH * group, leverage / update.forgetting)


@inline
def _load_rotation(records: Array, record: int) -> tuple[Vector, Vector]:
    """Return the pair (z, sine) that defines a regressor's Givens rotation, from its floats at records[record:]."""
    return load(records, record + _Z), load(records, record + _SINE)


@inline
def _rotate_entry(upper: Array, at: int, rotation: tuple[Vector, Vector], x: Vector) -> Vector:
    """Rotate an entry x of the incoming row into the entry u = upper[at]. Return what is left of x.

    For the `rotation` (z, sine), Gentleman's form with two products is:

        remainder = x - z u
        u = u + sine remainder
    """
    z, sine = rotation
    old_entry = load(upper, at)
    remainder = fms(z, old_entry, x)
    store(upper, at, fma(sine, remainder, old_entry))
    return remainder


@inline
def _rotate_in(update: SeparateRls, group: int, x: Array, size: int, weight: Vector, forgetting: Vector) -> Vector:
    """Change the factors of H = U' D U to those of forgetting H + weight x x', for the four outputs of `group`.

    They are the outputs 4 `group` to 4 `group` + 3. `solve_row` must just have run for the same x of `size` regressors.
    It leaves H^-1 x in `update.records` at the offset _GAIN, and returns weight x' (forgetting H)^-1 x. Both use H from
    before the change.
    """
    upper = update.upper[group]
    pivots = update.pivots[group]
    records = update.records[group]

    # Work out the new D and the rotations' sines. `variance` is 1 plus the weighted leverage of the entries so far.
    scale = weight / forgetting
    variance = splat(1.0)
    inverse_variance = splat(1.0)
    for j in range(size):
        z = load(records, _RECORD * j + _Z)
        ratio = scale * load(records, _RECORD * j + _GAIN)
        discounted_pivot = forgetting * load(pivots, WIDTH * j)
        store(pivots, WIDTH * j, fma(weight * z, z * inverse_variance, discounted_pivot))
        variance = fma(z, ratio, variance)
        inverse_variance = 1.0 / variance
        store(records, _RECORD * j + _SINE, ratio * inverse_variance)

    # Go through U's panels (sets of four adjacent columns) from the last to the first. Each entry of U serves the back
    # substitution for U gain = D^-1 z before it is rotated.
    panel_end = len(upper)
    for k in range(len(x) - WIDTH, -1, -WIDTH):
        triangle = panel_end - _TRIANGLE
        record0 = _RECORD * k
        record1 = record0 + _RECORD
        record2 = record0 + 2 * _RECORD
        record3 = record0 + 3 * _RECORD

        # Solve the panel's 4 by 4 triangle for the entries k to k + 3 of the gain.
        gain3 = load(records, record3 + _GAIN)
        gain2 = fms(gain3, load(upper, triangle + _U23), load(records, record2 + _GAIN))
        gain1 = fms(gain3, load(upper, triangle + _U13), load(records, record1 + _GAIN))
        gain1 = fms(gain2, load(upper, triangle + _U12), gain1)
        gain0 = fms(gain3, load(upper, triangle + _U03), load(records, record0 + _GAIN))
        gain0 = fms(gain2, load(upper, triangle + _U02), gain0)
        gain0 = fms(gain1, load(upper, triangle + _U01), gain0)
        store(records, record0 + _GAIN, gain0)
        store(records, record1 + _GAIN, gain1)
        store(records, record2 + _GAIN, gain2)

        # In each row j above the triangle, take the four solved entries off entry j of the gain, and then rotate.
        x0, x1, x2, x3 = _splat_four(x, k)
        for j in range(k):
            at = triangle - _PANEL_ROW * (k - j)
            rotation = _load_rotation(records, _RECORD * j)
            gain = load(records, _RECORD * j + _GAIN)
            gain = fms(gain3, load(upper, at + 3 * WIDTH), gain)
            gain = fms(gain2, load(upper, at + 2 * WIDTH), gain)
            gain = fms(gain1, load(upper, at + WIDTH), gain)
            gain = fms(gain0, load(upper, at), gain)
            x0 = _rotate_entry(upper, at, rotation, x0)
            x1 = _rotate_entry(upper, at + WIDTH, rotation, x1)
            x2 = _rotate_entry(upper, at + 2 * WIDTH, rotation, x2)
            x3 = _rotate_entry(upper, at + 3 * WIDTH, rotation, x3)
            store(records, _RECORD * j + _GAIN, gain)

        # Rotate the three rows of the triangle that have entries above the diagonal.
        rotation = _load_rotation(records, record0)
        _rotate_entry(upper, triangle + _U01, rotation, x1)
        x2 = _rotate_entry(upper, triangle + _U02, rotation, x2)
        x3 = _rotate_entry(upper, triangle + _U03, rotation, x3)
        rotation = _load_rotation(records, record1)
        _rotate_entry(upper, triangle + _U12, rotation, x2)
        last_rotation = _load_rotation(records, record2)
        x3 = _rotate_entry(upper, triangle + _U13, rotation, x3)
        _rotate_entry(upper, triangle + _U23, last_rotation, x3)
        panel_end = triangle - _PANEL_ROW * k
    return variance - 1.0


@inline
def add_row(update: SeparateRls, group: int, row: Row, weight: Vector, forgetting: Vector) -> tuple[Vector, Vector]:
    """Set H = forgetting H + weight x x' for the four outputs of `group`, where x is `row.regressors`.

    `solve_row` must just have run for x. If forgetting has taken a pivot of an output's information matrix H below half
    of `update.floor_pivots`, floor.T @ floor is first added to H, for floor = `update.floor`. Return the influence,
    weight x' (forgetting H)^-1 x for the H before the row, and the factor that turns `gain_direction` into the RLS
    gain.
    """
    size = row.n_regressors
    shortfall = load(update.shortfall, WIDTH * group)
    needs_floor = exceeds(shortfall, 0.0)
    influence = splat(0.0)

    # The rows of `update.floor` have the indices 0 to size - 1, and x has the index `size`. They share one loop so that
    # the long body of `_rotate_in` is inlined only once.
    first_index = 0 if needs_floor else size
    for i in range(first_index, size + 1):
        if i < size:
            x = update.floor[i]
            row_weight = where_above(shortfall, 0.0, 1.0, 0.0)
            row_forgetting = splat(1.0)
        else:
            x = row.regressors
            row_weight = weight
            row_forgetting = forgetting
        if needs_floor:
            solve_row(update, group, x, size)
        influence = _rotate_in(update, group, x, size, row_weight, row_forgetting)
    gain_factor = weight / (forgetting * (1.0 + influence))
    return influence, gain_factor


@inline
def _add_rows_to_group(update: SeparateRls, group: int, rows: Array, size: int, weight: Vector) -> None:
    """Add weight * rows.T @ rows to the information matrices of the outputs 4 `group` to 4 `group` + 3.

    `rows` is (size, size), and `weight` holds a factor for each of the four outputs.
    """
    for j in range(size):
        solve_row(update, group, rows[j], size)
        _rotate_in(update, group, rows[j], size, weight, splat(1.0))


@implements(add_information, SeparateRls)
def _add_information(update: SeparateRls, row: Row, rows: Array) -> None:
    """Add rows.T @ rows to the information matrix of each output in `row.active`. `rows` is square."""
    for group in range(len(update.upper)):
        _add_rows_to_group(update, group, rows, row.n_regressors, load(row.active, WIDTH * group))


@inline
def gain_direction(update: SeparateRls, group: int, j: int) -> Vector:
    """Return entry j of H^-1 x for the outputs 4 `group` to 4 `group` + 3.

    x is the row that `add_row` last added, and H is the information matrix from before that row.
    """
    return load(update.records, (group, _RECORD * j + _GAIN))


@inline
def learn_residual(update: SeparateRls, row: Row, residual: Array) -> None:
    """Take one step of weighted RLS for each output, and set `row.influence` to its weight times leverage.

    With an output's `residual` e, its weight w in `row.weight` and the regressors x, its information matrix H and its
    coefficients f become H = forgetting H + w x x' and f = f + w H^-1 x e. An output with a 0 in `row.active`, such as
    a missing one, forgets nothing. `measure_leverage` must just have run for this row.
    """
    # The groups of four outputs go in reverse, because the one whose leverage was measured last is still in the
    # processor's cache.
    for group in range(len(update.upper) - 1, -1, -1):
        k = WIDTH * group
        forgetting = where_above(load(row.active, k), 0.0, update.forgetting, 1.0)
        influence, gain_factor = add_row(update, group, row, load(row.weight, k), forgetting)
        store(row.influence, k, influence)
        step = gain_factor * load(residual, k)
        for j in range(row.n_regressors):
            coefficients = fma(gain_direction(update, group, j), step, load(update.system, (j, k)))
            store(update.system, (j, k), coefficients)


@implements(learn, SeparateRls)
def _learn(update: SeparateRls, row: Row, screening: bool) -> bool:
    """Take one step of weighted RLS on `row.screened`, the residual after the outlier test.

    Return False, because RLS never needs its regressors to be whitened.
    """
    learn_residual(update, row, row.screened)
    return False
