"""A table's columns to and from Arrow, for the writers. Importing this module loads pyarrow."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ...errors import listing
from ...findings import Finding
from ..tables.arrow import as_numbers, from_numbers
from ..tables.carried import column_texts, decoded, is_binary, is_plain
from .csv_rows import number_lines, text_cells

_OWN_METADATA = (b"pandas", b"ARROW:schema", b"PARQUET:field_id")
"""These describe the file, not the data."""


def as_arrow(columns: Sequence[Any]) -> list[Any]:
    """An Arrow array for each column that a `TableWriter` is given."""
    arrays = []
    for column in columns:
        if isinstance(column, list):
            arrays.append(pa.array(column))
        elif not isinstance(column, np.ndarray):
            arrays.append(column)
        elif column.dtype == object:
            arrays.append(pa.array(column.tolist(), pa.string()))
        else:
            arrays += map(from_numbers, column.T if column.ndim == 2 else [column])
    return arrays


def csv_cells(column: Any) -> list[bytes]:
    column = decoded(column)
    if column.type == pa.float64():
        return number_lines(as_numbers(column)[:, None], gap=b"")
    texts = column_texts(column)
    is_number = is_plain(column.type) or pa.types.is_decimal(column.type) or pa.types.is_duration(column.type)
    return [cell.encode() for cell in texts] if is_number else text_cells(texts)


def data_metadata(holder: Any) -> dict[str, str]:
    """That of a schema or a field."""
    pairs = ((key, value) for key, value in (holder.metadata or {}).items() if key not in _OWN_METADATA)
    return {key.decode(errors="replace"): value.decode(errors="replace").replace("\0", "") for key, value in pairs}


def _is_parquets_own(kind: Any) -> bool:
    return is_binary(kind) or pa.types.is_nested(kind) or pa.types.is_duration(kind)


def warn_of_spelling(schema: Any, format: str, warn: Callable[[Finding], None]) -> None:
    names = [field.name for field in schema if _is_parquets_own(decoded(pa.nulls(0, field.type)).type)]
    if names:
        message = f"{format} has no type for {listing(names, 12)}: they are written as text, with bytes in hexadecimal."
        warn(Finding("written_as_text", message))


def warn_of_metadata(schema: Any, warn: Callable[[Finding], None]) -> None:
    keys = sorted({key for holder in (schema, *schema) for key in data_metadata(holder)})
    if keys:
        message = f"CSV cannot carry the metadata {listing(keys, 12)}. Choose Parquet or HDF5 to keep it."
        warn(Finding("metadata_not_carried", message))
