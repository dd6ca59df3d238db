"""Writing a table of Arrow columns as CSV, Parquet or HDF5, with a warning for what that format cannot carry.

Importing this module loads pyarrow.
"""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ...errors import listing
from ...findings import Finding
from ..tables.arrow import as_numbers, as_stored
from ..tables.carried import column_texts, decoded, is_binary, is_plain, nulls
from .atomic import AtomicFile, text_output, writing
from .csv_rows import joined_rows, number_lines, text_cells, text_rows
from .hdf5 import Hdf5Output, hdf5_output
from .names import PARQUET, TEXT

Warn = Callable[[Finding], None]
_EXACT = 2**53
_OWN_METADATA = (b"pandas", b"ARROW:schema", b"PARQUET:field_id")
"""These describe the file, not the data."""


def _warn_of_spelling(schema: Any, format: str, warn: Warn) -> None:
    kinds = {field.name: decoded(pa.nulls(0, field.type)).type for field in schema}
    if odd := [
        name
        for name, kind in kinds.items()
        if is_binary(kind) or pa.types.is_nested(kind) or pa.types.is_duration(kind)
    ]:
        message = f"{format} has no type for {listing(odd, 12)}: they are written as text, with bytes in hexadecimal."
        warn(Finding("written_as_text", message))


def _metadata(holder: Any) -> dict[str, str]:
    pairs = ((key, value) for key, value in (holder.metadata or {}).items() if key not in _OWN_METADATA)
    return {key.decode(errors="replace"): value.decode(errors="replace").replace("\0", "") for key, value in pairs}


def _csv_cells(column: Any) -> list[bytes]:
    column = decoded(column)
    if column.type == pa.float64():
        return number_lines(as_numbers(column)[:, None], gap=b"")
    texts = column_texts(column)
    numeric = is_plain(column.type) or pa.types.is_decimal(column.type) or pa.types.is_duration(column.type)
    return [cell.encode() for cell in texts] if numeric else text_cells(texts)


class _Datasets:
    """A dataset for each column. Whole numbers become floats at their first gap, unless that would round them."""

    def __init__(self, target: Hdf5Output, rows: int | None, warn: Warn) -> None:
        self._target, self._rows, self._warn = target, rows, warn
        self._large, self._floated = set[str](), set[str]()

    def _whole(self, name: str, column: Any) -> Any:
        values, gaps = as_stored(column), nulls(column)
        if values.itemsize == 8 and len(known := values[~gaps]) and max(int(known.max()), -int(known.min())) > _EXACT:
            self._large.add(name)
        if gaps.any() and name not in self._large and name not in self._floated:
            self._floated.add(name)
            self._target.retype(name, np.float64)
            message = f"HDF5 has no gap among whole numbers, so {name} is written as floats."
            self._warn(Finding("written_as_floats", message, name))
        if name in self._floated:
            if name in self._large:
                message = f"the numbers of {name} beyond 2^53 are rounded. Choose Parquet or CSV."
                self._warn(Finding("large_numbers_rounded", message, name))
            return as_numbers(column)
        if gaps.any():
            message = f"HDF5 has no gap among whole numbers, so those of {name} hold its attribute _FillValue."
            self._warn(Finding("gaps_as_fill_value", message, name))
            return np.where(gaps, _fill(values.dtype), values)
        return values

    def append(self, name: str, column: Any) -> None:
        kind = (column := decoded(column)).type
        if pa.types.is_floating(kind):
            values = np.where(nulls(column), np.nan, as_stored(column))
        elif is_plain(kind):
            values = self._whole(name, column)
        else:
            values = np.array([text.replace("\0", "\ufffd") for text in column_texts(column)], dtype=object)
        self._target.append(name, values, self._rows)
        if values.dtype.kind in "iu" and column.null_count:
            self._target.file[name].attrs["_FillValue"] = _fill(values.dtype)


def _fill(dtype: Any) -> Any:
    return dtype.type(np.iinfo(dtype).min or np.iinfo(dtype).max)


@contextlib.contextmanager
def table_output(path: Path, format: str, rows: int | None, warn: Warn) -> Iterator[Callable[[Any], None]]:
    """Yields `write`, which takes record batches of one schema."""
    schemas: list[Any] = []

    def first(batch: Any) -> bool:
        schemas.extend([batch.schema] * (new := not schemas))
        if new:
            _warn_of_spelling(batch.schema, "CSV" if format == TEXT else format, warn)
        return new

    if format == TEXT:
        with text_output(path) as send:

            def write(batch: Any) -> None:
                if first(batch):
                    send(text_rows([batch.schema.names]))
                    if keys := sorted({key for each in (batch.schema, *batch.schema) for key in _metadata(each)}):
                        message = (
                            f"CSV cannot carry the metadata {listing(keys, 12)}. Choose Parquet or HDF5 to keep it."
                        )
                        warn(Finding("metadata_not_carried", message))
                send(joined_rows(*map(_csv_cells, batch.columns)))

            yield write
    elif format == PARQUET:
        from .parquet import parquet_output

        with AtomicFile(path) as output, parquet_output(output, []) as table:
            yield table.write_batch
    else:
        with hdf5_output(path, None) as target, writing(path):
            datasets = _Datasets(target, rows, warn)

            def append(batch: Any) -> None:
                paths = [name.replace("/", "_").replace("\0", "").strip(".") or "_" for name in batch.schema.names]
                paths = [name if paths.count(name) == 1 else f"{name} ({at})" for at, name in enumerate(paths, 1)]
                for name, column in zip(paths, batch.columns, strict=True):
                    datasets.append(name, column)
                for name, holder in (
                    zip(["/", *paths], [batch.schema, *batch.schema], strict=True) if first(batch) else ()
                ):
                    target.file[name].attrs.update({key or "_": text for key, text in _metadata(holder).items()})

            yield append
