"""This module writes a table as HDF5, with one dataset for each column. Importing it loads pyarrow."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ...findings import Finding
from ..tables.arrow import as_numbers, as_stored
from ..tables.arrow_cells import column_texts, decoded, is_plain, nulls
from .arrow_columns import as_arrow, data_metadata, warn_of_types_written_as_text
from .atomic import AtomicFile
from .hdf5 import Hdf5Output
from .names import HDF5

_MAX_EXACT_INTEGER = 2**53
"""float64 holds every integer up to this size exactly."""


def _dataset_names(column_names: list[str]) -> list[str]:
    """Return a valid HDF5 dataset name for each column. A name that repeats gets its column's number: "temp (3)"."""
    names = []
    for column_name in column_names:
        name = column_name.replace("/", "_").replace("\0", "").strip(".")
        names.append(name if name else "_")
    return [name if names.count(name) == 1 else f"{name} ({number})" for number, name in enumerate(names, 1)]


def _fill_value(dtype: Any) -> Any:
    """Return the number that marks a missing value in an integer type: its lowest if signed, and else its highest."""
    bounds = np.iinfo(dtype)
    return dtype.type(bounds.min if bounds.min < 0 else bounds.max)


def _exceeds_float_precision(integers: Any) -> bool:
    """Return whether an array of integers has any beyond ±2**53, where float64 may round them."""
    if integers.itemsize != 8 or not len(integers):
        return False
    largest_size = max(int(integers.max()), -int(integers.min()))
    return largest_size > _MAX_EXACT_INTEGER


class Hdf5TableWriter:
    """A `TableWriter` that appends each column to an HDF5 dataset of the same name.

    HDF5 integers have no missing value. An integer or Boolean column is therefore converted to float64 at its first
    gap. If it has already held a number that float64 would round, its gaps get a `_FillValue` instead.
    """

    def __init__(self, target: Hdf5Output, names: list[str], rows: int | None, warn: Callable[[Finding], None]) -> None:
        """Prepare to write the columns `names` to `target`.

        `rows` is the expected number of rows, or None. `warn` is called when a column cannot keep its type or values.
        """
        self.output: AtomicFile | None = target.output
        self._target = target
        self._names = _dataset_names(names)
        self._expected_rows = rows
        self._warn = warn
        self._is_first_write = True
        self._with_large_integers: set[str] = set()
        """The names of the datasets that have been given an integer beyond ±2**53."""
        self._converted_to_float: set[str] = set()
        """The names of the integer or Boolean datasets that were converted to float64 for a missing value."""

    def write(self, columns: Sequence[Any], schema: Any = None) -> None:
        """Append the next rows of the `columns`. The metadata of the first call's Arrow `schema` become attributes."""
        for name, column in zip(self._names, as_arrow(columns), strict=True):
            self._append(name, decoded(column))
        if self._is_first_write and schema is not None:
            warn_of_types_written_as_text(schema, HDF5, self._warn)
            self._copy_metadata("/", schema)
            for name, field in zip(self._names, schema, strict=True):
                self._copy_metadata(name, field)
        self._is_first_write = False

    def describe(self, metadata: Mapping[str, str]) -> None:
        """Store the `metadata` as attributes of the file's root group."""
        self._target.file.attrs.update(metadata)

    def _copy_metadata(self, path: str, schema_or_field: Any) -> None:
        """Store the metadata of an Arrow schema or field as attributes of the HDF5 object at `path`."""
        attributes = self._target.file[path].attrs
        for key, text in data_metadata(schema_or_field).items():
            name = key if key else "_"  # An HDF5 attribute must have a name.
            attributes[name] = text

    def _append(self, name: str, column: Any) -> None:
        """Append an Arrow array to the dataset `name`: as floats, as integers or Booleans, or else as text."""
        if pa.types.is_floating(column.type):
            values = np.where(nulls(column), np.nan, as_stored(column))
        elif is_plain(column.type):
            values = self._storable_integers(name, column)
        else:
            # An HDF5 string cannot hold NUL, so Unicode's replacement character takes its place.
            texts = [text.replace("\0", "\ufffd") for text in column_texts(column)]
            values = np.array(texts, dtype=object)
        self._target.append(name, values, self._expected_rows)
        if values.dtype.kind in "iu" and column.null_count:
            self._target.file[name].attrs["_FillValue"] = _fill_value(values.dtype)

    def _storable_integers(self, name: str, column: Any) -> Any:
        """Return an Arrow array of integers or Booleans as the NumPy array to append to the dataset `name`.

        At the column's first gap (missing value), the dataset is converted to float64, and this and all later rows are
        returned as floats. If the column has held an integer beyond ±2**53 by then, its gaps get a fill value instead.
        Each of these changes gives a warning.
        """
        values = as_stored(column)
        is_gap = nulls(column)
        has_gaps = is_gap.any()
        if _exceeds_float_precision(values[~is_gap]):
            self._with_large_integers.add(name)
        has_large_integers = name in self._with_large_integers

        if has_gaps and not has_large_integers and name not in self._converted_to_float:
            self._converted_to_float.add(name)
            self._target.convert_dataset(name, np.float64)
            message = f"HDF5 has no gap among whole numbers, so {name} is written as floats."
            self._warn(Finding("written_as_floats", message, name))
        if name in self._converted_to_float:
            if has_large_integers:
                message = f"the numbers of {name} beyond 2^53 are rounded. Choose Parquet or CSV."
                self._warn(Finding("large_numbers_rounded", message, name))
            return as_numbers(column)
        if has_gaps:
            message = f"HDF5 has no gap among whole numbers, so those of {name} hold its attribute _FillValue."
            self._warn(Finding("gaps_as_fill_value", message, name))
            return np.where(is_gap, _fill_value(values.dtype), values)
        return values
