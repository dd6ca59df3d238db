"""This module holds compiled dense linear algebra for small arrays whose lengths are padded to a multiple of 4."""

from ..arrays import WIDTH, Array, aligned_zeros, padded_length
from ..compiler.jit import inline
from ..compiler.simd import Vector, fma, load, of_four, product_tile, splat, store, total

_WIDE_VECTORS = 3
"""The width, in SIMD vectors of four floats, of the blocks in which a matrix product is computed.

Four rows of this many running sums fit in the processor's registers.
"""
_WIDE_COLUMNS = _WIDE_VECTORS * WIDTH
"""A matrix product is computed this many columns at a time. Columns that are left over go four at a time."""

_wide_row = product_tile(1, _WIDE_VECTORS)
"""Computes 12 entries of the product of a vector and a matrix."""
_narrow_row = product_tile(1, 1)
"""Computes 4 entries of the product of a vector and a matrix."""
_wide_tile = product_tile(WIDTH, _WIDE_VECTORS)
"""Computes a tile of 4 rows and 12 columns of out = left @ right."""
_narrow_tile = product_tile(WIDTH, 1)
"""Computes a tile of 4 rows and 4 columns of out = left @ right."""
_wide_sum = product_tile(WIDTH, _WIDE_VECTORS, adding=True)
"""Computes a tile of 4 rows and 12 columns of out = keep * out + left.T @ right."""
_narrow_sum = product_tile(WIDTH, 1, adding=True)
"""Computes a tile of 4 rows and 4 columns of out = keep * out + left.T @ right."""


@inline
def combine(out: Array, weights: Array, matrix: Array, depth: int) -> None:
    """Set out = weights[:depth] @ matrix[:depth], a linear combination of rows. len(out) must be a multiple of 4."""
    column = 0
    while column + _WIDE_COLUMNS <= len(out):
        _wide_row(out, weights, matrix, 0, column, depth, 0.0)
        column += _WIDE_COLUMNS
    while column < len(out):
        _narrow_row(out, weights, matrix, 0, column, depth, 0.0)
        column += WIDTH


@inline
def multiply(out: Array, left: Array, right: Array, depth: int) -> None:
    """Set out = left[:, :depth] @ right[:depth]. `out` must not be a factor, and its lengths must be multiples of 4."""
    column = 0
    while column + _WIDE_COLUMNS <= out.shape[1]:
        for row in range(0, len(out), WIDTH):
            _wide_tile(out, left, right, row, column, depth, 0.0)
        column += _WIDE_COLUMNS
    while column < out.shape[1]:
        for row in range(0, len(out), WIDTH):
            _narrow_tile(out, left, right, row, column, depth, 0.0)
        column += WIDTH


@inline
def add_product(out: Array, keep: float, left: Array, right: Array, depth: int) -> None:
    """Set out = keep * out + left[:depth].T @ right[:depth].

    `out` must not be one of the factors, and its lengths must be multiples of 4.
    """
    column = 0
    while column + _WIDE_COLUMNS <= out.shape[1]:
        for row in range(0, len(out), WIDTH):
            _wide_sum(out, left, right, row, column, depth, keep)
        column += _WIDE_COLUMNS
    while column < out.shape[1]:
        for row in range(0, len(out), WIDTH):
            _narrow_sum(out, left, right, row, column, depth, keep)
        column += WIDTH


@inline
def diagonal(matrix: Array, k: int) -> Vector:
    """Return the four diagonal entries of `matrix` that start at matrix[k, k]."""
    return of_four(matrix[k, k], matrix[k + 1, k + 1], matrix[k + 2, k + 2], matrix[k + 3, k + 3])


@inline
def rank_one_update(matrix: Array, keep: float, weight: float, left: Array, right: Array) -> None:
    """Set matrix = keep * matrix + weight * outer(left, right). Every length must be a multiple of 4."""
    for i in range(0, len(matrix), WIDTH):
        left0 = weight * left[i]
        left1 = weight * left[i + 1]
        left2 = weight * left[i + 2]
        left3 = weight * left[i + 3]
        for k in range(0, len(right), WIDTH):
            right_part = load(right, k)
            store(matrix, (i, k), fma(left0, right_part, keep * load(matrix, (i, k))))
            store(matrix, (i + 1, k), fma(left1, right_part, keep * load(matrix, (i + 1, k))))
            store(matrix, (i + 2, k), fma(left2, right_part, keep * load(matrix, (i + 2, k))))
            store(matrix, (i + 3, k), fma(left3, right_part, keep * load(matrix, (i + 3, k))))


@inline
def dot(left: Array, right: Array) -> float:
    """Return the inner product of two vectors, whose length must be a multiple of 4. Any padding is included."""
    sums = splat(0.0)
    for k in range(0, len(left), WIDTH):
        sums = fma(load(left, k), load(right, k), sums)
    return total(sums)


@inline
def is_finite(values: Array) -> bool:
    """Return True if `values`, whose length must be a multiple of 4, holds no NaN and no infinity.

    Only a finite number times 0 gives 0.
    """
    zeros = splat(0.0)
    for k in range(0, len(values), WIDTH):
        zeros = fma(0.0, load(values, k), zeros)
    return total(zeros) == 0.0


@inline
def write_centred(out: Array, start: int, rows: Array, n: int, centre: Array) -> int:
    """Set out[start:end] = rows[n] - centre[start:end], and return end = start + rows.shape[1], for any row length."""
    width = rows.shape[1]
    in_whole_vectors = width - width % WIDTH
    for i in range(0, in_whole_vectors, WIDTH):
        store(out, start + i, load(rows, (n, i)) - load(centre, start + i))
    for i in range(in_whole_vectors, width):
        out[start + i] = rows[n, i] - centre[start + i]
    return start + width


def new_condition_scratch(size: int) -> Array:
    """Return the scratch space that `condition` needs for `size` rows: (2, 2, size rounded up to a multiple of 4)."""
    return aligned_zeros(2, 2, padded_length(size))


@inline
def condition(matrix: Array, weights: Array, size: int, scratch: Array) -> None:
    """Replace the symmetric `matrix` B (size, size) by E = B (I + w B)^-1, where w = diag(weights).

    If B is a covariance, then E is that covariance given a measurement of each entry j with the precision weights[j].
    Also, w - w E w is the inverse of B + w^-1, which must be positive definite. A weight may be 0.

    Each measurement takes a rank-one term off B, as in a Kalman filter. Two are applied in each pass over B.
    `scratch` comes from `new_condition_scratch`.
    """
    rows = scratch[0]
    scaled_rows = scratch[1]
    for j in range(0, size, 2):
        first_weight = weights[j]
        second_weight = weights[j + 1]
        off_diagonal = matrix[j, j + 1]
        first_pivot = 1.0 + first_weight * matrix[j, j]
        second_pivot = 1.0 + second_weight * matrix[j + 1, j + 1]
        determinant = first_pivot * second_pivot - (first_weight * second_weight) * (off_diagonal * off_diagonal)
        first_factor = -first_weight / first_pivot
        second_factor = -second_weight * first_pivot / determinant
        for k in range(0, len(weights), WIDTH):
            first_row = load(matrix, (j, k))
            # Row j + 1 of B is taken as it stands after measurement j.
            second_row = fma(first_factor, off_diagonal * first_row, load(matrix, (j + 1, k)))
            store(rows, (0, k), first_row)
            store(rows, (1, k), second_row)
            store(scaled_rows, (0, k), first_factor * first_row)
            store(scaled_rows, (1, k), second_factor * second_row)
        add_product(matrix, 1.0, rows, scaled_rows, 2)
