"""Small dense linear algebra on padded arrays."""

from ..arrays import WIDTH, Array
from .jit import inline
from .simd import fma, fms, load, product_tile, splat, store, total

_wide_row, _narrow_row = product_tile(1, 3), product_tile(1, 1)
_wide_tile, _narrow_tile = product_tile(WIDTH, 3), product_tile(WIDTH, 1)
_WIDE = 3 * WIDTH


@inline
def combine(out: Array, weights: Array, matrix: Array, depth: int) -> None:
    """out = weights[:depth] @ matrix[:depth]."""
    column = 0
    while column + _WIDE <= len(out):
        _wide_row(out, weights, matrix, 0, column, depth)
        column += _WIDE
    while column < len(out):
        _narrow_row(out, weights, matrix, 0, column, depth)
        column += WIDTH


@inline
def multiply(out: Array, left: Array, right: Array, depth: int) -> None:
    """out = left[:, :depth] @ right[:depth]."""
    column = 0
    while column + _WIDE <= out.shape[1]:
        for row in range(0, len(out), WIDTH):
            _wide_tile(out, left, right, row, column, depth)
        column += _WIDE
    while column < out.shape[1]:
        for row in range(0, len(out), WIDTH):
            _narrow_tile(out, left, right, row, column, depth)
        column += WIDTH


@inline
def blend_outer(matrix: Array, keep: float, weight: float, left: Array, right: Array) -> None:
    """matrix = keep * matrix + weight * outer(left, right)."""
    for i in range(0, len(matrix), WIDTH):
        a, b, c, d = weight * left[i], weight * left[i + 1], weight * left[i + 2], weight * left[i + 3]
        for k in range(0, len(right), WIDTH):
            part = load(right, k)
            store(matrix, (i, k), fma(a, part, keep * load(matrix, (i, k))))
            store(matrix, (i + 1, k), fma(b, part, keep * load(matrix, (i + 1, k))))
            store(matrix, (i + 2, k), fma(c, part, keep * load(matrix, (i + 2, k))))
            store(matrix, (i + 3, k), fma(d, part, keep * load(matrix, (i + 3, k))))


@inline
def dot(left: Array, right: Array) -> float:
    sums = splat(0.0)
    for k in range(0, len(left), WIDTH):
        sums = fma(load(left, k), load(right, k), sums)
    return total(sums)


@inline
def is_finite(values: Array) -> bool:
    zeros = splat(0.0)
    for k in range(0, len(values), WIDTH):
        zeros = fma(0.0, load(values, k), zeros)
    return total(zeros) == 0.0


@inline
def subtract_row(out: Array, at: int, rows: Array, n: int, centre: Array) -> int:
    """Write rows[n] - centre[at:] from out[at] on. `rows` need not be padded. Returns where that ends."""
    width = rows.shape[1]
    whole = width - width % WIDTH
    for i in range(0, whole, WIDTH):
        store(out, at + i, load(rows, (n, i)) - load(centre, at + i))
    for i in range(whole, width):
        out[at + i] = rows[n, i] - centre[at + i]
    return at + width


@inline
def invert(matrix: Array, size: int, pivot_row: Array) -> None:
    """Invert the positive definite `matrix[:size, :size]` in place, by Gauss-Jordan elimination."""
    for j in range(size):
        reciprocal = 1.0 / matrix[j, j]
        matrix[j, j] = 1.0
        for k in range(0, len(pivot_row), WIDTH):
            store(pivot_row, k, reciprocal * load(matrix, (j, k)))
        for i in range(size):
            factor = matrix[i, j]
            for k in range(0, len(pivot_row), WIDTH):
                store(matrix, (i, k), fms(factor, load(pivot_row, k), load(matrix, (i, k))))
            matrix[i, j] = -factor * reciprocal
        for k in range(0, len(pivot_row), WIDTH):
            store(matrix, (j, k), load(pivot_row, k))
