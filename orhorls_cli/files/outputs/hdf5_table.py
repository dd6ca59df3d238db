"""Writing a table as HDF5, with a dataset for each column. Importing this module loads pyarrow."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ...findings import Finding
from ..tables.arrow import as_numbers, as_stored
from ..tables.carried import column_texts, decoded, is_plain, nulls
from .arrow_columns import as_arrow, data_metadata, warn_of_spelling
from .atomic import AtomicFile
from .hdf5 import Hdf5Output
from .names import HDF5

_EXACT = 2**53
"""Floats hold every whole number up to this."""


def _dataset_names(names: list[str]) -> list[str]:
    names = [name.replace("/", "_").replace("\0", "").strip(".") or "_" for name in names]
    return [name if names.count(name) == 1 else f"{name} ({number})" for number, name in enumerate(names, 1)]


def _fill_value(dtype: Any) -> Any:
    return dtype.type(np.iinfo(dtype).min or np.iinfo(dtype).max)


class Hdf5Table:
    """Whole numbers become floats at their first gap, unless that would round them."""

    def __init__(self, target: Hdf5Output, names: list[str], rows: int | None, warn: Callable[[Finding], None]) -> None:
        self.output: AtomicFile | None = target.output
        self._target = target
        self._names = _dataset_names(names)
        self._rows = rows
        self._warn = warn
        self._is_first = True
        self._large: set[str] = set()
        self._floated: set[str] = set()

    def write(self, columns: Sequence[Any], schema: Any = None) -> None:
        for name, column in zip(self._names, as_arrow(columns), strict=True):
            self._append(name, decoded(column))
        if self._is_first and schema is not None:
            warn_of_spelling(schema, HDF5, self._warn)
            for name, holder in zip(["/", *self._names], [schema, *schema], strict=True):
                self._target.file[name].attrs.update({key or "_": text for key, text in data_metadata(holder).items()})
        self._is_first = False

    def describe(self, metadata: Mapping[str, str]) -> None:
        self._target.file.attrs.update(metadata)

    def _append(self, name: str, column: Any) -> None:
        if pa.types.is_floating(column.type):
            values = np.where(nulls(column), np.nan, as_stored(column))
        elif is_plain(column.type):
            values = self._whole_numbers(name, column)
        else:
            values = np.array([text.replace("\0", "\ufffd") for text in column_texts(column)], dtype=object)
        self._target.append(name, values, self._rows)
        if values.dtype.kind in "iu" and column.null_count:
            self._target.file[name].attrs["_FillValue"] = _fill_value(values.dtype)

    def _whole_numbers(self, name: str, column: Any) -> Any:
        values = as_stored(column)
        gaps = nulls(column)
        known = values[~gaps]
        if values.itemsize == 8 and len(known) and max(int(known.max()), -int(known.min())) > _EXACT:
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
            return np.where(gaps, _fill_value(values.dtype), values)
        return values
