"""This module finds the columns of a data frame that pandas wrote to HDF5, without pandas and without running pickles.

pandas groups the columns into blocks by type. In its "fixed" format each block is a matrix, and in its "table" format
each block is a field of one dataset of records.
"""

import codecs
import io
import pickle
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .conventions import CATEGORIES, as_text
from .stored import PandasColumn, StoredArray, unreadable

ArrayLookup = Callable[[str], StoredArray | None]
"""A function that returns the array at a path of the HDF5 file, or None if there is none."""

_SECOND_PREFIXES = {"s": "", "ms": "milli", "us": "micro"}
"""Maps a unit of datetime64 to the prefix in a netCDF time unit such as "milliseconds since 1970-01-01".

Any other unit is taken as nanoseconds.
"""
_NOT_A_TIME = np.int64(-(2**63))
"""pandas stores a missing date (NaT) as this integer."""


class _PickleStub:
    """Takes the place of every class or function that a pickle names, and only records what it is given."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _RestrictedUnpickler(pickle.Unpickler):
    """Unpickles plain Python values. It imports nothing and runs no code that the file names."""

    def find_class(self, module: str, name: str) -> Any:
        """Return the harmless `_PickleStub`, whichever class or function the pickle asks for."""
        return _PickleStub


def _label_text(label: Any, position: int) -> str:
    """Return an unpickled column label as text. The levels of a tuple are joined by underscores.

    A label that is neither a plain value nor a NumPy number is named after its `position` from 0, as in "label1".
    """
    if isinstance(label, tuple):
        return "_".join(_label_text(level, position) for level in label)
    if not isinstance(label, _PickleStub):
        return as_text(label)
    try:
        # A NumPy number is pickled as its type and its bytes. An old protocol stores the bytes as Latin-1 text.
        pickled_dtype, content = label.arguments
        if isinstance(content, _PickleStub):
            content = codecs.encode(content.arguments[0], "latin-1")
        type_code = pickled_dtype.arguments[0]
        dtype = np.dtype(type_code if type_code[0] in "iuf" else None)
        return str(np.frombuffer(content, dtype)[0])
    except (ValueError, TypeError, AttributeError, IndexError):
        return f"label{position + 1}"


def _pickled_labels(content: Any) -> list[str]:
    """Return the column labels in a pickled list or object array, as text. A bad pickle raises `ValueError`."""
    try:
        unpickled = _RestrictedUnpickler(io.BytesIO(bytes(content))).load()
    except Exception as error:
        raise ValueError("its labels cannot be read") from error
    # The pickled state of a NumPy object array ends with the list of its entries.
    labels = unpickled.state[-1] if isinstance(unpickled, _PickleStub) else unpickled
    return [_label_text(label, position) for position, label in enumerate(labels)]


def _with_time_units(stored: StoredArray, pandas_type: Any) -> StoredArray:
    """Return `stored` with a CF time unit if `pandas_type` names a datetime64 type, and unchanged otherwise.

    A CF time unit is netCDF's attribute `units`, such as "seconds since 1970-01-01". pandas stores a date as an integer
    count of seconds, or of a fraction of a second, since 1970.
    """
    match = re.match(r"datetime64(?:\[(\w+))?", as_text(pandas_type))
    if match is None:
        return stored
    prefix = _SECOND_PREFIXES.get(match[1], "nano")
    return replace(stored, attributes=lambda: {"units": f"{prefix}seconds since 1970-01-01", "_FillValue": _NOT_A_TIME})


def _with_categories(stored: StoredArray, categories: Any) -> StoredArray:
    """Return `stored` marked as categorical, so that its integers are read as positions in the array `categories`."""
    return replace(stored, dtype=categories.dtype, attributes=lambda: {CATEGORIES: categories})


def _read_dataset(get: ArrayLookup, path: str) -> Any:
    """Return the whole dataset at `path` as a NumPy array, or raise `KeyError` if it is absent or unreadable.

    The dataset is opened through `get`, since that way loads any compression filter that it needs.
    """
    stored = get(path)
    if stored is None or stored.problem:
        raise KeyError(path)
    return stored.load()[()]


def _fixed_format_columns(path: str, group: Any, get: ArrayLookup) -> Iterator[tuple[str, StoredArray]]:
    """Yield (label, column) for each column of a frame in pandas' "fixed" format, and last its index as "index".

    `group` is the frame's h5py group, and `path` is the path of that group.
    """
    for block in range(int(group.attrs["nblocks"])):
        stored_labels = _read_dataset(get, f"{path}/block{block}_items")
        values_path = f"{path}/block{block}_values"
        values = get(values_path)
        if stored_labels.dtype.hasobject:
            labels = _pickled_labels(stored_labels[0])
        else:
            labels = [as_text(label) for label in stored_labels]

        for position, label in enumerate(labels):
            if values is None or len(values.shape) != 2:
                problem = "objects that pandas pickled, which are never loaded. Save it with format='table'"
                yield label, unreadable(problem)
            else:
                typed_values = _with_time_units(values, group.file[values_path].attrs.get("value_type", ""))
                yield label, replace(typed_values, shape=values.shape[:1], column=PandasColumn(None, position))

    index = get(f"{path}/axis1")
    if index is not None:
        typed_index = _with_time_units(index, group["axis1"].attrs.get("kind", ""))
        yield "index", replace(typed_index, column=PandasColumn(None, 0))


def _table_format_columns(path: str, group: Any, get: ArrayLookup) -> Iterator[tuple[str, StoredArray]]:
    """Yield (label, column) for each column of a frame in pandas' "table" format, including its index as "index".

    `group` is the frame's h5py group, and `path` is the path of that group.
    """
    table = get(f"{path}/table")
    attributes = group["table"].attrs
    if table is None:
        return
    for field in table.dtype.names or ():
        is_index = field == "index"
        pandas_type = attributes.get(f"{field}_kind" if is_index else f"{field}_dtype", "")
        block = replace(_with_time_units(table, pandas_type), dtype=table.dtype[field].base)
        if as_text(attributes.get(f"{field}_meta", "")) == "category":
            categories = _read_dataset(get, f"{path}/meta/{field}/meta/table")["values"].ravel()
            block = _with_categories(block, categories)
        labels = ["index"] if is_index else _pickled_labels(attributes[f"{field}_kind"])
        for position, label in enumerate(labels):
            yield label, replace(block, column=PandasColumn(field, position))


def frame_columns(path: str, group: Any, get: ArrayLookup) -> dict[str, StoredArray]:
    """Return the columns, by label, of the pandas frame in the h5py `group` at `path`, or {} if it holds no frame.

    Where two labels are the same as text, such as 1 and "1", the later one gets its column's number, as in "1 (2)".
    """
    pandas_type = as_text(group.attrs.get("pandas_type", ""))
    if pandas_type == "frame":
        labelled_columns = _fixed_format_columns(path, group, get)
    elif pandas_type == "frame_table":
        labelled_columns = _table_format_columns(path, group, get)
    else:
        return {}

    columns: dict[str, StoredArray] = {}
    for label, stored in labelled_columns:
        name = f"{label} ({len(columns) + 1})" if label in columns else label
        columns[name] = stored
    return columns
