"""Small dense linear algebra on padded arrays."""

from ..arrays import WIDTH, Array, aligned_zeros, padded_length
from ..compiler.jit import inline
from ..compiler.simd import Vector, fma, load, of_four, product_tile, splat, store, total

_wide_row, _narrow_row = product_tile(1, 3), product_tile(1, 1)
_wide_tile, _narrow_tile = product_tile(WIDTH, 3), product_tile(WIDTH, 1)
_wide_sum, _narrow_sum = product_tile(WIDTH, 3, adding=True), product_tile(WIDTH, 1, adding=True)
_WIDE = 3 * WIDTH


@inline
def combine(out: Array, weights: Array, matrix: Array, depth: int) -> None:
    """out = weights[:depth] @ matrix[:depth]."""
    column = 0
    while column + _WIDE <= len(out):
        _wide_row(out, weights, matrix, 0, column, depth, 0.0)
        column += _WIDE
    while column < len(out):
        _narrow_row(out, weights, matrix, 0, column, depth, 0.0)
        column += WIDTH


@inline
def multiply(out: Array, left: Array, right: Array, depth: int) -> None:
    """out = left[:, :depth] @ right[:depth]."""
    column = 0
    while column + _WIDE <= out.shape[1]:
        for row in range(0, len(out), WIDTH):
            _wide_tile(out, left, right, row, column, depth, 0.0)
        column += _WIDE
    while column < out.shape[1]:
        for row in range(0, len(out), WIDTH):
            _narrow_tile(out, left, right, row, column, depth, 0.0)
        column += WIDTH


@inline
def add_product(out: Array, keep: float, left: Array, right: Array, depth: int) -> None:
    """out = keep * out + left[:depth]' @ right[:depth]."""
    column = 0
    while column + _WIDE <= out.shape[1]:
        for row in range(0, len(out), WIDTH):
            _wide_sum(out, left, right, row, column, depth, keep)
        column += _WIDE
    while column < out.shape[1]:
        for row in range(0, len(out), WIDTH):
            _narrow_sum(out, left, right, row, column, depth, keep)
        column += WIDTH


@inline
def diagonal(matrix: Array, k: int) -> Vector:
    return of_four(matrix[k, k], matrix[k + 1, k + 1], matrix[k + 2, k + 2], matrix[k + 3, k + 3])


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


def new_pairs(size: int) -> Array:
    """Scratch space for `condition`."""
    return aligned_zeros(2, 2, padded_length(size))


@inline
def condition(matrix: Array, weights: Array, size: int, scratch: Array) -> None:
    """Replace a symmetric B by E = B (I + w B)^-1, for w = diag(weights).

    Then w - w E w is the inverse of B + w^-1, which must be positive definite, and a weight may be 0.
    Each entry j takes a rank-one term off B, as a measurement does in a Kalman filter. They go in pairs.
    """
    left, right = scratch[0], scratch[1]
    for j in range(0, size, 2):
        first, second, shared = weights[j], weights[j + 1], matrix[j, j + 1]
        pivot = 1.0 + first * matrix[j, j]
        determinant = pivot * (1.0 + second * matrix[j + 1, j + 1]) - (first * second) * (shared * shared)
        a, b = -first / pivot, -second * pivot / determinant
        for k in range(0, len(weights), WIDTH):
            upper = load(matrix, (j, k))
            lower = fma(a, shared * upper, load(matrix, (j + 1, k)))
            store(left, (0, k), upper)
            store(left, (1, k), lower)
            store(right, (0, k), a * upper)
            store(right, (1, k), b * lower)
        add_product(matrix, 1.0, left, right, 2)
