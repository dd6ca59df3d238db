"""This module puts replacement values into an Arrow column in its own type, and spells any Arrow column as text.

The command `clean`, which replaces bad readings, uses both to copy a log into a table of another format. Importing this
module loads pyarrow.
"""

from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from ...arrays import Array, Mask
from ...survey.times import Times
from .arrow import as_stored, from_numbers
from .style import NumberStyle

_STYLE_SAMPLE_CELLS = 200
"""The format of the numbers in a column of strings is inferred from at most this many of its unchanged cells."""
_FLOAT64_DIGITS = 15
"""A float64 holds this many significant decimal digits exactly."""


def value_type(data_type: Any) -> Any:
    """Return the Arrow type of a column's values: `data_type` itself, or for a dictionary type that of its entries."""
    return data_type.value_type if pa.types.is_dictionary(data_type) else data_type


def is_text(data_type: Any) -> bool:
    """Return whether the Arrow `data_type` is any of the string types."""
    return pa.types.is_string(data_type) or pa.types.is_large_string(data_type) or pa.types.is_string_view(data_type)


def is_binary(data_type: Any) -> bool:
    """Return whether the Arrow `data_type` is any of the types for raw bytes."""
    tests = (pa.types.is_binary, pa.types.is_large_binary, pa.types.is_fixed_size_binary, pa.types.is_binary_view)
    return any(test(data_type) for test in tests)


def is_plain(data_type: Any) -> bool:
    """Return whether the Arrow `data_type` is an integer, floating-point or boolean type, which NumPy has too."""
    return pa.types.is_integer(data_type) or pa.types.is_floating(data_type) or pa.types.is_boolean(data_type)


def decoded(column: Any) -> Any:
    """Return the values of an Arrow array, without any extension type or dictionary encoding around them."""
    if isinstance(column, pa.ExtensionArray):
        column = column.storage
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def nulls(column: Any) -> Mask:
    """Return whether each row of an Arrow array is null, as a NumPy vector."""
    return as_stored(column.is_null()) if column.null_count else np.zeros(len(column), bool)


def _nested_text(cell: Any) -> str:
    """Return an Arrow scalar of a nested type, such as a list or a struct, as one line of text."""
    try:
        return str(cell.as_py())
    except (ValueError, OverflowError):
        # Python's own types cannot hold every value, such as a time in nanoseconds, so Arrow has to spell this one.
        printable = cell.values if isinstance(cell, pa.ListScalar) else cell
        return str(printable).replace("\n", " ")


def column_texts(column: Any) -> Times:
    """Return an Arrow array of any type as a NumPy vector of the strings that a CSV file would show.

    Nulls and NaN are empty, bytes are in hexadecimal, and a duration is followed by its unit.
    """
    column = decoded(column)
    data_type = column.type
    if pa.types.is_timestamp(data_type):
        # A fraction of a second that is all zeros is dropped.
        cells = compute.replace_substring_regex(column.cast(pa.string()), r"\.0+($|Z|[-+])", r"\1").to_pylist()
    elif pa.types.is_duration(data_type):
        counts = column.cast(pa.int64()).to_pylist()
        cells = [None if count is None else f"{count} {data_type.unit}" for count in counts]
    elif is_binary(data_type):
        cells = [cell.hex() if cell else None for cell in column.to_pylist()]
    elif pa.types.is_nested(data_type):
        cells = [_nested_text(cell) if cell.is_valid else None for cell in column]
    elif pa.types.is_floating(data_type):
        # NumPy writes each number with the fewest digits that give it back in its own type, such as float32.
        stored = as_stored(column)
        is_gap = nulls(column) | np.isnan(stored)
        cells = np.where(is_gap, "", stored.astype(str)).tolist()
    else:
        cells = column.cast(pa.large_string()).to_pylist()
    return np.array([cell or "" for cell in cells], dtype=object)


def _replacement_strings(column: Any, changed: Mask, values: Array, decimal: str) -> Any:
    """Return an Arrow array with a string for each of `values`, formatted like the numbers in the strings of `column`.

    There is one value for each True in `changed`, and NaN becomes null. `decimal` is the decimal mark.
    """
    cells = column_texts(column)
    examples = [cell.strip() for cell in cells[~changed][:_STYLE_SAMPLE_CELLS]]
    style = NumberStyle(examples, decimal)
    # With a tab as the delimiter, the style adds no quotes and writes NaN as an empty string.
    texts = (style.rewrite(cell, value, "\t") for cell, value in zip(cells[changed], values.tolist(), strict=True))
    return pa.array((text or None for text in texts), column.type, size=len(values))


def _replacements(column: Any, changed: Mask, values: Array, decimal: str) -> Any:
    """Return `values` as an Arrow array of the type of `column`, rounded and clipped to fit that type. NaN is null.

    There is one value for each True in `changed`. `decimal` is the decimal mark, for a column of strings.
    """
    data_type = column.type
    if is_text(data_type):
        return _replacement_strings(column, changed, values, decimal)
    is_gap = np.isnan(values)
    finite = np.nan_to_num(values)
    if pa.types.is_decimal(data_type):
        integer_digits = data_type.precision - data_type.scale
        # The largest value is one step below 10 ** integer_digits, by a step that the type and float64 both resolve.
        step = max(10.0**-data_type.scale, 10.0 ** (integer_digits - _FLOAT64_DIGITS))
        largest = 10.0**integer_digits - step
        texts = [f"{value:.{max(data_type.scale, 0)}f}" for value in np.clip(finite, -largest, largest)]
        return pa.array(texts, mask=is_gap).cast(data_type)
    if pa.types.is_null(data_type):
        return pa.nulls(len(values))
    if pa.types.is_boolean(data_type):
        return from_numbers((finite > 0.5).view(np.uint8), is_gap).cast(data_type)
    dtype = np.dtype(data_type.to_pandas_dtype())
    if dtype.kind == "f":
        clipped = np.clip(finite, np.finfo(dtype).min, np.finfo(dtype).max)
    else:
        # The largest 64-bit integer rounds up as a float64, so the bound is the float just below the next integer.
        upper_bound = np.nextafter(np.iinfo(dtype).max + 1.0, 0)
        clipped = np.clip(np.rint(finite), np.iinfo(dtype).min, upper_bound)
    return from_numbers(clipped.astype(dtype), is_gap)


def with_values(column: Any, changed: Mask, values: Array, decimal: str = ".") -> Any:
    """Return a copy of the Arrow array `column`, in the same type, with `values` in the rows where `changed` is True.

    `changed` and `values` have an entry for every row, and a new value of NaN becomes null. Every other cell keeps its
    exact bits. `decimal` is the decimal mark with which numbers are written into a column of strings.
    """
    old = decoded(column)
    if pa.types.is_string_view(old.type):
        old = old.cast(pa.large_string())
    new = _replacements(old, changed, values[changed], decimal)
    # The new cells are appended to the old ones, and each row then takes its cell from the one part or the other.
    source_rows = np.arange(len(changed))
    source_rows[changed] = len(changed) + np.arange(changed.sum())
    merged = pa.concat_arrays([old, new]).take(from_numbers(source_rows))
    if pa.types.is_dictionary(column.type):
        merged = merged.dictionary_encode()
    return merged.cast(column.type)
