"""Columns that Arrow carries from a reader to a writer: repaired in their own type, or spelt as text.

Importing this module loads pyarrow.
"""

from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from ...arrays import Array, Mask
from ...survey.times import Times
from .arrow import as_stored, from_numbers
from .style import Style


def value_type(kind: Any) -> Any:
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def is_text(kind: Any) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind)


def is_binary(kind: Any) -> bool:
    tests = (pa.types.is_binary, pa.types.is_large_binary, pa.types.is_fixed_size_binary, pa.types.is_binary_view)
    return any(test(kind) for test in tests)


def is_plain(kind: Any) -> bool:
    """Whether NumPy has the type too."""
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)


def decoded(column: Any) -> Any:
    column = column.storage if isinstance(column, pa.ExtensionArray) else column
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def nulls(column: Any) -> Mask:
    return as_stored(column.is_null()) if column.null_count else np.zeros(len(column), bool)


def _spelt(cell: Any) -> str:
    try:
        return str(cell.as_py())
    except (ValueError, OverflowError):  # nanoseconds within a list, which Python's own types lack
        return str(cell.values if isinstance(cell, pa.ListScalar) else cell).replace("\n", " ")


def column_texts(column: Any) -> Times:
    """A column as a CSV would show it. Bytes are in hexadecimal, and a duration has its unit."""
    kind = (column := decoded(column)).type
    if pa.types.is_timestamp(kind):
        cells = compute.replace_substring_regex(column.cast(pa.string()), r"\.0+($|Z|[-+])", r"\1").to_pylist()
    elif pa.types.is_duration(kind):
        cells = [cell if cell is None else f"{cell} {kind.unit}" for cell in column.cast(pa.int64()).to_pylist()]
    elif is_binary(kind):
        cells = [cell and cell.hex() for cell in column.to_pylist()]
    elif pa.types.is_nested(kind):
        cells = [_spelt(cell) if cell.is_valid else None for cell in column]
    elif pa.types.is_floating(kind):  # each in the fewest digits that give it back in its own type
        cells = np.where(nulls(column) | np.isnan(as_stored(column)), "", as_stored(column).astype(str)).tolist()
    else:
        cells = column.cast(pa.large_string()).to_pylist()
    return np.array([cell or "" for cell in cells], dtype=object)


def _estimates(column: Any, changed: Mask, values: Array, decimal: str) -> Any:
    """In the column's type, and within its range. NaN is null."""
    kind, gaps, known = column.type, np.isnan(values), np.nan_to_num(values)
    if is_text(kind):
        cells = column_texts(column)
        style = Style([cell.strip() for cell in cells[~changed][:200]], decimal)
        new = (
            style.rewrite(cell, value, "\t") or None
            for cell, value in zip(cells[changed], values.tolist(), strict=True)
        )
        return pa.array(new, kind, size=len(values))
    if pa.types.is_decimal(kind):
        most = 10.0 ** (kind.precision - kind.scale) - max(
            10.0**-kind.scale, 10.0 ** (kind.precision - kind.scale - 15)
        )
        texts = [f"{value:.{max(kind.scale, 0)}f}" for value in np.clip(known, -most, most)]
        return pa.array(texts, mask=gaps).cast(kind)
    if pa.types.is_null(kind):
        return pa.nulls(len(values))
    if pa.types.is_boolean(kind):
        return from_numbers((known > 0.5).view(np.uint8), gaps).cast(kind)
    dtype = np.dtype(kind.to_pandas_dtype())
    if dtype.kind == "f":
        return from_numbers(np.clip(known, np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype), gaps)
    whole = np.iinfo(dtype)
    return from_numbers(np.clip(np.rint(known), whole.min, np.nextafter(whole.max + 1.0, 0)).astype(dtype), gaps)


def with_values(column: Any, changed: Mask, values: Array, decimal: str = ".") -> Any:
    """`column` with `values` where it is `changed`. Every other cell keeps its bits."""
    plain = decoded(column)
    plain = plain.cast(pa.large_string()) if pa.types.is_string_view(plain.type) else plain
    order = np.arange(len(changed))
    order[changed] = len(changed) + np.arange(changed.sum())
    merged = pa.concat_arrays([plain, _estimates(plain, changed, values[changed], decimal)]).take(from_numbers(order))
    return (merged.dictionary_encode() if pa.types.is_dictionary(column.type) else merged).cast(column.type)
