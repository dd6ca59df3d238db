"""Array helpers shared by every layer."""

import ctypes
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import InputError
from .frames import Frame, is_frame

Array = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]
Integers = NDArray[np.int64]

WIDTH = 4
"""Numbers in one SIMD vector. Rows that kernels work on are padded with zeros to a multiple of it."""


def padded_length(length: int) -> int:
    return -(-length // WIDTH) * WIDTH


def address(values: NDArray[Any]) -> int:
    """Of a contiguous array's first entry. The buffer protocol is five times quicker than `values.ctypes`."""
    if values.size and values.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(values.data))
    return values.ctypes.data


def aligned_zeros(*shape: int) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape)
    spare = np.zeros(size + 8)
    start = -address(spare) % 64 // 8
    return spare[start : start + size].reshape(shape)


def padded(values: Any, fill: float = 0.0) -> Array:
    """An aligned copy with every axis padded to whole vectors."""
    values = np.asarray(values)
    result = aligned_zeros(*(padded_length(length) for length in values.shape))
    result[...] = fill
    result[tuple(slice(length) for length in values.shape)] = values
    return result


def padded_zeros(*shape: int) -> Array:
    return aligned_zeros(*map(padded_length, shape))


def product(rows: Array, matrix: Array) -> Array:
    """`rows @ matrix`, stored by columns. NumPy is several times slower on a tall array that is stored by rows."""
    return (matrix.T @ rows.T).T


def chosen_rows(values: NDArray[Any], rows: Mask) -> NDArray[Any]:
    """`values[rows]`, stored by columns."""
    return np.compress(rows, values.T, axis=1).T


def require_real(dtype: np.dtype[Any], what: str) -> None:
    """Refuse every type that does not convert to float64 without losing its meaning."""
    parts = {name.lower() for name in dtype.names or ()}
    if dtype.kind == "c" or parts in ({"real", "imag"}, {"r", "i"}, {"re", "im"}):
        raise InputError(
            f"{what} is complex. Store the real and imaginary parts as separate real columns, and use both."
        )
    if dtype.kind not in "fiub":
        raise InputError(f"{what} does not hold numbers (its type is {dtype}).")


def as_real(values: Any, what: str) -> Array:
    """`values` as contiguous, writeable, native float64, copied only if need be. Masked entries are NaN."""
    try:
        array = np.asarray(values)
        if array.dtype.hasobject and is_frame(values):  # its columns are nullable, or of several types
            array = Frame(values, what).numbers()
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{what} is not a rectangular array of numbers.") from error
    require_real(array.dtype, what)
    if isinstance(values, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(values), np.nan, array)
    return np.require(array, np.float64, ["C", "W", "A"])


def marked(values: Array, markers: Iterable[float], stored: Any = None) -> Array:
    """`values` with NaN for the markers. They are compared in the `stored` type, where -999.9 has other digits."""
    stored = values if stored is None else stored
    for marker in markers:
        with np.errstate(over="ignore"):
            values = np.where(
                stored == (stored.dtype.type(marker) if stored.dtype.kind == "f" else marker), np.nan, values
            )
    return values
