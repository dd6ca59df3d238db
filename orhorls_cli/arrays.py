"""This module holds the array types and helpers that every layer shares: padding for kernels, and checks of input."""

import ctypes
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import InputError
from .frames import Frame, is_frame

Array = NDArray[np.floating[Any]]
"""An array of floats, which are float64 unless a docstring says otherwise."""
Mask = NDArray[np.bool_]
"""An array of booleans."""
Integers = NDArray[np.int64]
"""An array of 64-bit integers."""

WIDTH = 4
"""The number of float64 in one SIMD vector. The array rows that the compiled Numba loops work on are padded to a
multiple of this."""
_CACHE_LINE_BYTES = 64
"""The size of a line of the processor's cache. A SIMD vector that straddles two lines is slower to load."""
_FLOAT_BYTES = 8
"""The size of one float64."""
_COMPLEX_FIELD_NAMES = ({"real", "imag"}, {"r", "i"}, {"re", "im"})
"""The field names, in lower case, by which files store a complex number as a record of two real ones."""


def padded_length(length: int) -> int:
    """Return `length` rounded up to a multiple of WIDTH, which is a whole number of SIMD vectors."""
    return (length + WIDTH - 1) // WIDTH * WIDTH


def address(values: NDArray[Any]) -> int:
    """Return the memory address of the first entry of a contiguous array."""
    # The buffer protocol is five times quicker than `values.ctypes`, but needs a writeable array that is not empty.
    if values.size and values.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(values.data))
    return values.ctypes.data


def aligned_zeros(*shape: int) -> Array:
    """Return float64 zeros of this `shape`, unpadded, that start on a cache line, which makes SIMD loads quicker."""
    size = math.prod(shape)
    buffer = np.zeros(size + _CACHE_LINE_BYTES // _FLOAT_BYTES)
    bytes_to_next_line = -address(buffer) % _CACHE_LINE_BYTES
    start = bytes_to_next_line // _FLOAT_BYTES
    return buffer[start : start + size].reshape(shape)


def padded(values: Any, fill: float = 0.0) -> Array:
    """Return a cache-aligned float64 copy of `values`, with every axis padded with `fill` to a multiple of WIDTH."""
    values = np.asarray(values)
    result = aligned_zeros(*map(padded_length, values.shape))
    result[...] = fill
    unpadded_part = tuple(slice(length) for length in values.shape)
    result[unpadded_part] = values
    return result


def padded_zeros(*shape: int) -> Array:
    """Return cache-aligned float64 zeros, with every length in `shape` rounded up to a multiple of WIDTH."""
    return aligned_zeros(*map(padded_length, shape))


def product(rows: Array, matrix: Array) -> Array:
    """Return `rows @ matrix` in column-major order. NumPy is several times slower on a tall row-major array."""
    return (matrix.T @ rows.T).T


def chosen_rows(values: NDArray[Any], rows: Mask) -> NDArray[Any]:
    """Return `values[rows]` in column-major order, for a matrix `values` and a mask `rows` over its rows."""
    return np.compress(rows, values.T, axis=1).T


def require_real(dtype: np.dtype[Any], what: str) -> None:
    """Raise InputError unless `dtype` is a float, integer or boolean type, which keeps its meaning as float64.

    `what` names the data in the error's message.
    """
    field_names = {name.lower() for name in dtype.names or ()}
    if dtype.kind == "c" or field_names in _COMPLEX_FIELD_NAMES:
        raise InputError(
            f"{what} is complex. Store the real and imaginary parts as separate real columns, and use both."
        )
    if dtype.kind not in "fiub":
        raise InputError(f"{what} does not hold numbers (its type is {dtype}).")


def as_real(values: Any, what: str) -> Array:
    """Return `values` as a C-contiguous, writeable, native float64 array, which is a copy only if it has to be.

    The masked entries of a masked array become NaN. Raise InputError if `values` is not a rectangular array or data
    frame of real numbers. `what` names the data in that error's message.
    """
    try:
        array = np.asarray(values)
        # A data frame gives an array of objects if its columns are nullable, or are of several types.
        if array.dtype.hasobject and is_frame(values):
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
    """Return `values` with NaN wherever an entry equals one of the `markers` for a missing value, such as -999.9.

    `stored` is the same data in the dtype that the file holds, and defaults to `values`. The comparison is made in that
    dtype, because a marker such as -999.9 has other digits in float32 than in float64. `values` is not changed.
    """
    if stored is None:
        stored = values
    for marker in markers:
        with np.errstate(over="ignore"):
            stored_marker = stored.dtype.type(marker) if stored.dtype.kind == "f" else marker
            values = np.where(stored == stored_marker, np.nan, values)
    return values
