"""This module converts between Arrow arrays and NumPy arrays. Importing it loads pyarrow.

The buffers are read directly, because pyarrow's own conversions first import pandas wherever it is installed.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from ...arrays import Array, Mask
from ...survey.times import Times

# pyarrow must not put its own signal handlers in place of the program's while it reads a file.
pa.enable_signal_handlers(False)


def _contiguous(column: Any) -> Any:
    """Return an Arrow column as a single array, joining its chunks if it is a chunked array."""
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def _unpack_bitmap(buffer: Any, column: Any) -> Mask:
    """Return a boolean for each row of the Arrow array `column`, from one of its buffers that has a bit for each."""
    bits = np.unpackbits(np.frombuffer(buffer, np.uint8), bitorder="little")
    return bits[column.offset : column.offset + len(column)].view(bool)


def as_stored(column: Any) -> Any:
    """Return an Arrow column of numbers or booleans as a NumPy vector of the same type, which may be read-only.

    The value of a row that is null is arbitrary.
    """
    column = _contiguous(column)
    if pa.types.is_boolean(column.type):
        return _unpack_bitmap(column.buffers()[1], column)
    if pa.types.is_floating(column.type):
        kind = "f"
    elif pa.types.is_unsigned_integer(column.type):
        kind = "u"
    else:
        kind = "i"
    values = np.frombuffer(column.buffers()[1], f"{kind}{column.type.byte_width}")
    return values[column.offset : column.offset + len(column)]


def as_numbers(column: Any, null: float = np.nan) -> Array:
    """Return an Arrow column of numbers or booleans as a new float64 vector, with the value `null` for each null."""
    column = _contiguous(column)
    if column.null_count == len(column):
        return np.full(len(column), null)
    values = as_stored(column).astype(float)
    if column.null_count:
        is_valid = _unpack_bitmap(column.buffers()[0], column)
        values[~is_valid] = null
    return values


def as_texts(column: Any) -> Times:
    """Return an Arrow column of strings as a NumPy vector of trimmed Python strings, with "" for each null."""
    return np.array([(text or "").strip() for text in column.to_pylist()], dtype=object)


def read_distinct(column: Any, read: Callable[[str], float]) -> Array:
    """Return an Arrow column of strings as a float64 vector, with NaN for each null.

    `read` turns the trimmed text of a cell into a number. It is called only once for each distinct cell.
    """
    encoded = _contiguous(column).dictionary_encode()
    distinct_values = [read(cell.strip()) for cell in encoded.dictionary.to_pylist()]
    # A null gets the index -1, which picks the NaN at the end of the lookup table.
    lookup = np.array([*distinct_values, np.nan])
    indices = as_numbers(encoded.indices, null=-1).astype(np.intp)
    return lookup[indices]


def from_numbers(values: Any, nulls: Mask | None = None) -> Any:
    """Return a NumPy vector of numbers as an Arrow array of the same type, which is null where `nulls` is True."""
    values = np.ascontiguousarray(values)
    validity = None if nulls is None else pa.py_buffer(np.packbits(~nulls, bitorder="little"))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [validity, pa.py_buffer(values)])
