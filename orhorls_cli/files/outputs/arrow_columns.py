"""This module converts a table's columns to and from Arrow arrays for the writers. Importing it loads pyarrow."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ...errors import listing
from ...findings import Finding
from ..tables.arrow import as_numbers, from_numbers
from ..tables.arrow_cells import column_texts, decoded, is_binary, is_plain
from .csv_rows import number_lines, text_cells

_FILE_METADATA_KEYS = (b"pandas", b"ARROW:schema", b"PARQUET:field_id")
"""These keys of Arrow metadata describe how a Parquet file is stored, not its data, so other formats omit them."""
_MAX_NAMES_SHOWN = 12
"""A warning lists at most this many columns or metadata keys by name."""


def as_arrow(columns: Sequence[Any]) -> list[Any]:
    """Return one Arrow array for each column that was given to `TableWriter.write`.

    A column may be a list, a NumPy array of numbers or of text, or already an Arrow array. A NumPy array of numbers
    with two axes gives one Arrow array for each of its columns.
    """
    arrays = []
    for column in columns:
        if isinstance(column, list):
            arrays.append(pa.array(column))
        elif not isinstance(column, np.ndarray):
            arrays.append(column)
        elif column.dtype == object:
            arrays.append(pa.array(column.tolist(), pa.string()))
        elif column.ndim == 2:
            arrays.extend(map(from_numbers, column.T))
        else:
            arrays.append(from_numbers(column))
    return arrays


def csv_cells(column: Any) -> list[bytes]:
    """Return each entry of an Arrow array as a CSV cell in UTF-8. A null gives an empty cell."""
    column = decoded(column)
    if column.type == pa.float64():
        return number_lines(as_numbers(column)[:, None], gap=b"")
    texts = column_texts(column)
    is_number = is_plain(column.type) or pa.types.is_decimal(column.type) or pa.types.is_duration(column.type)
    if is_number:  # A number needs no quotes, and its minus sign must not be escaped as the start of a formula.
        return [text.encode() for text in texts]
    return text_cells(texts)


def data_metadata(schema_or_field: Any) -> dict[str, str]:
    """Return the metadata of an Arrow schema or field as text, without the keys that only describe a Parquet file.

    NUL characters are removed from the values, since an HDF5 string cannot hold them.
    """
    metadata = {}
    for key, value in (schema_or_field.metadata or {}).items():
        if key not in _FILE_METADATA_KEYS:
            metadata[key.decode(errors="replace")] = value.decode(errors="replace").replace("\0", "")
    return metadata


def warn_of_types_written_as_text(schema: Any, format_name: str, warn: Callable[[Finding], None]) -> None:
    """Call `warn` once if the Arrow `schema` has binary, nested or duration columns, which only Parquet can keep.

    `format_name` is the format that is being written, "CSV" or "HDF5".
    """
    names = []
    for field in schema:
        empty_column = pa.nulls(0, field.type)
        value_type = decoded(empty_column).type
        if is_binary(value_type) or pa.types.is_nested(value_type) or pa.types.is_duration(value_type):
            names.append(field.name)
    if names:
        shown = listing(names, _MAX_NAMES_SHOWN)
        message = f"{format_name} has no type for {shown}: they are written as text, with bytes in hexadecimal."
        warn(Finding("written_as_text", message))


def warn_of_lost_metadata(schema: Any, warn: Callable[[Finding], None]) -> None:
    """Call `warn` once if the Arrow `schema` or any of its fields has metadata, which a CSV file cannot hold."""
    keys = set(data_metadata(schema))
    for field in schema:
        keys.update(data_metadata(field))
    if keys:
        shown = listing(sorted(keys), _MAX_NAMES_SHOWN)
        message = f"CSV cannot carry the metadata {shown}. Choose Parquet or HDF5 to keep it."
        warn(Finding("metadata_not_carried", message))
