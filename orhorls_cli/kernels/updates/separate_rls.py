"""Weighted RLS with an information matrix for each output, at O(L P^2) a sample.

This is the recursion of `shared_rls` with four outputs, a *group*, side by side in the lanes of a vector. It is
exact when the outputs weigh a row differently: some are missing, flagged, or were refitted.

A row takes two passes over U. The first solves U' z = x, which gives the leverage and, once the weight is known,
every rotation. The second applies them, and solves U g = D^-1 z for the gain. Each pass holds four columns in
registers, so U is stored by panels of four columns: the rows above the panel's triangle, and then that.
"""

import functools
from typing import NamedTuple

import numpy as np

from ...arrays import WIDTH, Array, Integers, aligned_zeros, padded, padded_length
from ...compiler.jit import implements, inline
from ...compiler.simd import Vector, exceeds, fma, fms, larger, load, splat, store, where_above
from ..row import Row, learn, measure_leverage, steady
from .shared_rls import factor

_LEAD, _GAIN, _SINE, _RECORD = range(0, 4 * WIDTH, WIDTH)
"""Where a regressor's vectors lie in its record, and the record's length."""
_Panel = tuple[Vector, Vector, Vector, Vector]
_PANEL_ROW, _TRIANGLE = WIDTH * WIDTH, 6 * WIDTH


class SeparateRls(NamedTuple):
    system: Array  # (P, L): F transposed
    upper: Array  # (L / 4, 4 P (P - 1) / 2): each group's U above the diagonal, by panels
    pivots: Array  # (L / 4, 4 P)
    floor: Array  # (P, P)
    floor_pivots: Array
    records: Array  # (L / 4, 12 P): of the row that was last solved for
    shortfall: Array  # (L,): above 0 where a pivot had then decayed to half of the floor's
    forgetting: float


@functools.lru_cache(4)
def _panel_places(size: int) -> Integers:
    """Where each entry of `np.triu_indices(size, 1)` is stored."""
    row, column = np.triu_indices(size, 1)
    corner = column - column % WIDTH
    down, over = row - corner, column - corner
    within = np.where(down < 0, WIDTH * row + over, WIDTH * corner + down * (5 - down) // 2 + over - 1)
    return corner * (corner - 1) // 2 + within


def _interleave(values: Array, target: Array, places: Integers) -> None:
    """From (1 or L, n) to the lanes of (L / 4, 4 m). Spare lanes repeat the last output, so that they stay finite."""
    chosen = np.minimum(np.arange(WIDTH * len(target)), len(values) - 1).reshape(-1, WIDTH)
    target.reshape(len(target), -1, WIDTH)[:, places] = values[chosen].transpose(0, 2, 1)


def _unweave(values: Array, places: Integers, n_outputs: int) -> Array:
    lanes = values.reshape(len(values), -1, WIDTH)[:, places].transpose(0, 2, 1)
    return lanes.reshape(WIDTH * len(values), len(places))[:n_outputs]


def get_factors(update: SeparateRls, size: int, n_outputs: int) -> tuple[Array, Array]:
    """Each output's U above the diagonal, row by row, and its D."""
    return _unweave(update.upper, _panel_places(size), n_outputs), _unweave(update.pivots, np.arange(size), n_outputs)


def set_factors(update: SeparateRls, upper: Array, pivots: Array) -> None:
    size = pivots.shape[1]
    _interleave(upper, update.upper, _panel_places(size))
    _interleave(pivots, update.pivots, np.arange(size))


def new_separate(system: Array, roots: Array, floor: Array, forgetting: float) -> SeparateRls:
    size, n_outputs = system.shape
    length, groups = padded_length(size), padded_length(n_outputs) // WIDTH
    update = SeparateRls(
        padded(system),
        aligned_zeros(groups, WIDTH * length * (length - 1) // 2),
        aligned_zeros(groups, WIDTH * size),
        padded(floor),
        padded(factor(floor)[1]),
        aligned_zeros(groups, _RECORD * length),
        aligned_zeros(groups * WIDTH),
        forgetting,
    )
    upper, pivots = factor(roots)
    set_factors(update, upper[:, *np.triu_indices(size, 1)], pivots)
    return update


def separate_roots(update: SeparateRls, size: int, n_outputs: int) -> Array:
    """Triangular roots of the information matrices, with shape (L, P, P)."""
    roots = np.tile(np.eye(size), (n_outputs, 1, 1))
    roots[:, *np.triu_indices(size, 1)], pivots = get_factors(update, size, n_outputs)
    return roots * np.sqrt(pivots)[:, :, None]


@inline
def _spread(x: Array, k: int) -> _Panel:
    return splat(x[k]), splat(x[k + 1]), splat(x[k + 2]), splat(x[k + 3])


@inline
def _eliminate(parts: _Panel, lead: Vector, upper: Array, at: int) -> _Panel:
    a, b, c, d = parts
    a, b = fms(lead, load(upper, at), a), fms(lead, load(upper, at + WIDTH), b)
    return a, b, fms(lead, load(upper, at + 2 * WIDTH), c), fms(lead, load(upper, at + 3 * WIDTH), d)


@inline
def solve_row(update: SeparateRls, group: int, x: Array, size: int) -> Vector:
    """The first pass. Returns x' (U' D U)^-1 x."""
    upper, pivots, records, at = update.upper[group], update.pivots[group], update.records[group], 0
    for k in range(0, len(x), WIDTH):
        even, odd, corner = _spread(x, k), (splat(0.0), splat(0.0), splat(0.0), splat(0.0)), _RECORD * k
        for j in range(0, k, 2):  # two sets of sums, so that neither waits for its last term
            even = _eliminate(even, load(records, _RECORD * j + _LEAD), upper, at)
            odd = _eliminate(odd, load(records, _RECORD * (j + 1) + _LEAD), upper, at + _PANEL_ROW)
            at += 2 * _PANEL_ROW
        a, b, c, d = even[0] + odd[0], even[1] + odd[1], even[2] + odd[2], even[3] + odd[3]
        b = fms(a, load(upper, at), b)
        c = fms(b, load(upper, at + 3 * WIDTH), fms(a, load(upper, at + WIDTH), c))
        d = fms(b, load(upper, at + 4 * WIDTH), fms(a, load(upper, at + 2 * WIDTH), d))
        store(records, corner + _LEAD, a)
        store(records, corner + _RECORD + _LEAD, b)
        store(records, corner + 2 * _RECORD + _LEAD, c)
        store(records, corner + 3 * _RECORD + _LEAD, fms(c, load(upper, at + 5 * WIDTH), d))
        at += _TRIANGLE
    leverage = shortfall = splat(0.0)
    for j in range(size):
        lead, pivot = load(records, _RECORD * j + _LEAD), load(pivots, WIDTH * j)
        ratio = lead / pivot
        store(records, _RECORD * j + _GAIN, ratio)
        leverage, shortfall = fma(lead, ratio, leverage), larger(shortfall, fms(2.0, pivot, update.floor_pivots[j]))
    store(update.shortfall, WIDTH * group, shortfall)
    return leverage


@implements(measure_leverage, SeparateRls)
def _measure(update: SeparateRls, row: Row, learning: bool) -> None:
    for group in range(len(update.upper)):
        store(
            row.leverage, WIDTH * group, solve_row(update, group, row.regressors, row.n_regressors) / update.forgetting
        )


@inline
def _rotation(records: Array, at: int) -> tuple[Vector, Vector]:
    return load(records, at + _LEAD), load(records, at + _SINE)


@inline
def _turn(upper: Array, at: int, rotation: tuple[Vector, Vector], part: Vector) -> Vector:
    """Rotate `part` of the row into an entry of U, in Gentleman's form of two products. Returns what is left of it."""
    (lead, sine), old = rotation, load(upper, at)
    left = fms(lead, old, part)
    store(upper, at, fma(sine, left, old))
    return left


@inline
def _rotate(update: SeparateRls, group: int, x: Array, size: int, weight: Vector, forgetting: Vector) -> Vector:
    """The second pass, with a weight per lane. Returns w x' P x."""
    upper, pivots, records = update.upper[group], update.pivots[group], update.records[group]
    scale, before, shrink = weight / forgetting, splat(1.0), splat(1.0)
    for j in range(size):
        lead, ratio = load(records, _RECORD * j + _LEAD), scale * load(records, _RECORD * j + _GAIN)
        store(pivots, WIDTH * j, fma(weight * lead, lead * shrink, forgetting * load(pivots, WIDTH * j)))
        after = fma(lead, ratio, before)
        shrink = 1.0 / after
        store(records, _RECORD * j + _SINE, ratio * shrink)
        before = after
    end = len(upper)
    for k in range(len(x) - WIDTH, -1, -WIDTH):
        corner, end = _RECORD * k, end - _TRIANGLE
        fourth = load(records, corner + 3 * _RECORD + _GAIN)
        third = fms(fourth, load(upper, end + 5 * WIDTH), load(records, corner + 2 * _RECORD + _GAIN))
        second = fms(fourth, load(upper, end + 4 * WIDTH), load(records, corner + _RECORD + _GAIN))
        second = fms(third, load(upper, end + 3 * WIDTH), second)
        first = fms(fourth, load(upper, end + 2 * WIDTH), load(records, corner + _GAIN))
        first = fms(second, load(upper, end), fms(third, load(upper, end + WIDTH), first))
        store(records, corner + _GAIN, first)
        store(records, corner + _RECORD + _GAIN, second)
        store(records, corner + 2 * _RECORD + _GAIN, third)
        a, b, c, d = _spread(x, k)
        for j in range(k):
            at, rotation = end - _PANEL_ROW * (k - j), _rotation(records, _RECORD * j)
            gain = fms(
                third,
                load(upper, at + 2 * WIDTH),
                fms(fourth, load(upper, at + 3 * WIDTH), load(records, _RECORD * j + _GAIN)),
            )
            gain = fms(first, load(upper, at), fms(second, load(upper, at + WIDTH), gain))
            a, b = _turn(upper, at, rotation, a), _turn(upper, at + WIDTH, rotation, b)
            c, d = _turn(upper, at + 2 * WIDTH, rotation, c), _turn(upper, at + 3 * WIDTH, rotation, d)
            store(records, _RECORD * j + _GAIN, gain)
        rotation = _rotation(records, corner)
        _turn(upper, end, rotation, b)
        c, d = _turn(upper, end + WIDTH, rotation, c), _turn(upper, end + 2 * WIDTH, rotation, d)
        rotation = _rotation(records, corner + _RECORD)
        _turn(upper, end + 3 * WIDTH, rotation, c)
        _turn(
            upper, end + 5 * WIDTH, _rotation(records, corner + 2 * _RECORD), _turn(upper, end + 4 * WIDTH, rotation, d)
        )
        end -= _PANEL_ROW * k
    return before - 1.0


@inline
def add_row(update: SeparateRls, group: int, row: Row, weight: Vector, forgetting: Vector) -> tuple[Vector, Vector]:
    """Add the row that was last solved for. Returns w x' P x, and what turns `direction` into the gain.

    First the floor's rows go into the lanes that have decayed below it.
    """
    size, shortfall = row.n_regressors, load(update.shortfall, WIDTH * group)
    low, leverage = exceeds(shortfall, 0.0), splat(0.0)
    for i in range(0 if low else size, size + 1):
        x = update.floor[i] if i < size else row.regressors
        if low:
            solve_row(update, group, x, size)
        share = where_above(shortfall, 0.0, 1.0, 0.0) if i < size else weight
        leverage = _rotate(update, group, x, size, share, splat(1.0) if i < size else forgetting)
    return leverage, weight / (forgetting * (1.0 + leverage))


@inline
def add_steady_rows(update: SeparateRls, group: int, rows: Array, size: int, weight: Vector) -> None:
    """Add `rows` (P, P) to a group's information, with a weight per lane."""
    for j in range(size):
        solve_row(update, group, rows[j], size)
        _rotate(update, group, rows[j], size, weight, splat(1.0))


@implements(steady, SeparateRls)
def _steady(update: SeparateRls, row: Row, rows: Array) -> None:
    for group in range(len(update.upper)):
        add_steady_rows(update, group, rows, row.n_regressors, load(row.active, WIDTH * group))


@inline
def direction(update: SeparateRls, group: int, j: int) -> Vector:
    """Entry j of P x, for the row that was last added and P from before it."""
    return load(update.records, (group, _RECORD * j + _GAIN))


@inline
def learn_residual(update: SeparateRls, row: Row, residual: Array) -> None:
    for group in range(len(update.upper) - 1, -1, -1):  # those measured last are still in the cache
        lane = WIDTH * group
        forgetting = where_above(load(row.active, lane), 0.0, update.forgetting, 1.0)
        influence, scale = add_row(update, group, row, load(row.weight, lane), forgetting)
        store(row.influence, lane, influence)
        step = scale * load(residual, lane)
        for j in range(row.n_regressors):
            store(update.system, (j, lane), fma(direction(update, group, j), step, load(update.system, (j, lane))))


@implements(learn, SeparateRls)
def _learn(update: SeparateRls, row: Row, screening: bool) -> bool:
    learn_residual(update, row, row.screened)
    return False
