"""Arrow arrays as NumPy arrays. Importing this module loads pyarrow.

The buffers are read directly, because pyarrow's own conversions first import pandas wherever it is installed.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from ...arrays import Array, Mask
from ...survey.times import Times

pa.enable_signal_handlers(False)


def _whole(column: Any) -> Any:
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def _bits(buffer: Any, column: Any) -> Mask:
    return np.unpackbits(np.frombuffer(buffer, np.uint8), bitorder="little")[column.offset :][: len(column)].view(bool)


def as_stored(column: Any) -> Any:
    """The values of a column of numbers in their own type, with anything where they are null."""
    column = _whole(column)
    if pa.types.is_boolean(column.type):
        return _bits(column.buffers()[1], column)
    kind = "f" if pa.types.is_floating(column.type) else "u" if pa.types.is_unsigned_integer(column.type) else "i"
    return np.frombuffer(column.buffers()[1], f"{kind}{column.type.byte_width}")[column.offset :][: len(column)]


def as_numbers(column: Any, null: float = np.nan) -> Array:
    column = _whole(column)
    if column.null_count == len(column):
        return np.full(len(column), null)
    values = as_stored(column).astype(float)
    if column.null_count:
        values[~_bits(column.buffers()[0], column)] = null
    return values


def as_texts(column: Any) -> Times:
    return np.array([(text or "").strip() for text in column.to_pylist()], dtype=object)


def read_distinct(column: Any, read: Callable[[str], float]) -> Array:
    """A column of text as numbers, at one call of `read` for each distinct cell."""
    coded = _whole(column).dictionary_encode()
    values = np.array([*(read(cell.strip()) for cell in coded.dictionary.to_pylist()), np.nan])
    return values[as_numbers(coded.indices, -1).astype(np.intp)]


def from_numbers(values: Any, nulls: Mask | None = None) -> Any:
    values = np.ascontiguousarray(values)
    valid = None if nulls is None else pa.py_buffer(np.packbits(~nulls, bitorder="little"))
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [valid, pa.py_buffer(values)])
