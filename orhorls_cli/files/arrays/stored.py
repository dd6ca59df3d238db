"""This module describes an array in a file before it is loaded, and the file that holds such arrays."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from ... import limits
from ...arrays import Mask, as_real
from ...errors import InputError
from ..log import Remarks
from .complex_values import is_complex_type, unpack_complex

Slices = tuple[slice, ...]
"""An index into an array, with one slice for each axis."""

MATLAB_NUMERIC_CLASSES = {
    "double",
    "single",
    "logical",
    "int8",
    "int16",
    "int32",
    "int64",
    "uint8",
    "uint16",
    "uint32",
    "uint64",
}
"""An array of one of these MATLAB classes can be read as numbers."""
_MATLAB_ADVICE = {
    "table": "Save table2array(...) of it, or use writetable",
    "timetable": "Use writetimetable",
    "datetime": "Save posixtime(...) of it",
    "timeseries": "Save its Data",
    "sparse": "Save full(...) of it",
    "cell": "Choose one of its cells, as in NAME{1}",
    "struct": "Choose one of its fields, as in NAME.field",
    "struct array": "Choose a field of one element, as in NAME(1).field",
}
"""Maps a MATLAB class that cannot be read as numbers to what the user should do instead."""


class PandasColumn(NamedTuple):
    """Says where one column of a pandas frame lies within the HDF5 dataset that holds several of its columns."""

    field: str | None
    """The record field that holds the column, or None if the dataset is a plain matrix."""
    position: int
    """The column's position, from 0, among the columns of that field or matrix."""


@dataclass(eq=False)
class StoredArray:
    """Describes one array in a file. Its data are read only when `load` is called."""

    shape: tuple[int, ...]
    """The shape of the array, as the program that wrote it shows it."""
    dtype: np.dtype[Any]
    """The type of the entries. A MATLAB file before v7.3 may give float here, and reveal the real type on loading."""
    load: Callable[[], Any]
    """Returns an object that can be sliced like an array, or raises if it cannot be read. HDF5 data stay on disk."""
    transposed: bool = False
    """True if `load` gives the axes in reverse order, as MATLAB v7.3 stores them. `shape` and `chunks` never do."""
    chunks: tuple[int, ...] | None = None
    """The shape of an HDF5 chunk, or None if the array is not stored in chunks."""
    attributes: Callable[[], Mapping[str, Any]] = dict
    """Returns the netCDF attributes that `conventions.unpack` needs to decode the stored numbers."""
    unwritten: Callable[[Slices, Any], Mask | None] = lambda index, raw: None
    """Given `index` and `raw = load()[index]`, returns a mask of the entries that were never written.

    It returns None if every entry was written.
    """
    extent: Callable[[], tuple[int, ...]] | None = None
    """Returns the shape without the unwritten end of a very large array. If this field is None, all of it is read."""
    problem: str | None = None
    """For something that cannot be read as an array, the words after "NAME is" in the error. Otherwise None."""
    column: PandasColumn | None = None
    """For one column of a pandas frame, its place within the dataset that `load` returns. Otherwise None."""

    def read_whole(self, where: str, takes_complex: bool = False) -> NDArray[Any]:
        """Return the whole array as float64, with its axes in the order of `shape`. No netCDF attribute is applied.

        A complex array is returned as complex128 if `takes_complex`, and is refused otherwise. `where` names the array
        in errors.
        """
        raw = np.asarray(self.load()[()])
        if takes_complex and is_complex_type(raw.dtype):
            components = unpack_complex(raw.reshape(1, -1), {}, [], where)
            values = components.view(complex).reshape(raw.shape)
        else:
            values = as_real(raw, where)
        return values.T if self.transposed else values


def unreadable(problem: str, shape: tuple[int, ...] = ()) -> StoredArray:
    """Return a placeholder for a variable that cannot be read. Choosing it gives the error "NAME is `problem`."."""
    return StoredArray(shape, np.dtype(object), lambda: None, problem=problem)


def matlab_problem(matlab_class: str) -> str:
    """Return the words that tell a user that a variable of this MATLAB class cannot be read, and what to do instead."""
    advice = _MATLAB_ADVICE.get(matlab_class, "Save its numbers as a plain matrix")
    return f"a MATLAB {matlab_class}, not an array of numbers. {advice}"


def cached_loader(name: str, shape: tuple[int, ...], load: Callable[[], Any]) -> Callable[[], Any]:
    """Return a function that calls `load` on first use and keeps the result, for an array that cannot be streamed.

    That function raises `InputError`, without loading, if `shape` is too large for memory. `name` names the array.
    """

    @functools.cache
    def load_once() -> Any:
        limits.require(f"{name} is loaded whole (HDF5 is streamed); its numbers", math.prod(shape), limits.CELLS)
        return load()

    return load_once


def refuse_pickle(name: str) -> NoReturn:
    """Raise the `InputError` for an array of pickled objects. Unpickling could run code of the file's choosing."""
    raise InputError(f"{name} holds pickled objects, which are never loaded. Save it as a plain numeric array.")


@dataclass
class Container:
    """An open file of named arrays, in any of the supported formats."""

    name: str
    """The name of the file, as messages give it."""
    get: Callable[[str], StoredArray | None]
    """Returns the array with exactly the given name, or None, without examining the file's other arrays."""
    listing: Callable[[], Mapping[str, StoredArray]]
    """Returns all of the file's arrays by name. This can be slow, since it examines every array."""
    attributes: dict[str, Any] = field(default_factory=dict)
    """Those of the root attributes `kind`, `forgetting`, `prior`, `taps` and `walk` that an HDF5 file has.

    `kind` says which of this program's files it is, such as "dataset". `forgetting` and `prior` are defaults for the
    options of those names. `taps` says that the inputs are delayed copies of one signal, and `walk` is the standard
    deviation of each true coefficient's random change per row.
    """
    growing: bool = False
    """True if another program is still writing the file, so that its arrays may differ in length."""
    remarks: Remarks = field(default_factory=Remarks)
    """Collects the notes and warnings that arise while the file is read."""

    @classmethod
    def of(cls, name: str, arrays: Mapping[str, StoredArray]) -> "Container":
        """Return the container for the file `name`, all of whose arrays have already been described."""
        return cls(name, arrays.get, lambda: arrays)
