"""This module opens HDF5 files, and the formats built on HDF5: netCDF-4, MATLAB v7.3 and pandas' frames.

Only the arrays that are asked for are examined, so a damaged or exotic neighbour does no harm.
"""

import contextlib
import functools
import itertools
import re
from pathlib import Path
from typing import Any

import h5py

from ...errors import InputError
from ..outputs.hdf5 import check_version
from . import conventions
from .conventions import as_text
from .links import open_without_lock, walk
from .pandas_frames import frame_columns
from .storage import DatasetStorage
from .stored import MATLAB_NUMERIC_CLASSES, Container, StoredArray, matlab_problem, unreadable

_MAX_LISTED_OBJECTS = 100_000
"""A listing of a file's arrays examines at most this many HDF5 objects, to bound its time."""
_MAX_LISTED_ELEMENTS = 1000
"""A listing shows at most this many elements of a MATLAB struct array, to bound its time."""
_INDEXED_NAME = re.compile(r"(.*)[({]([0-9]{1,9})[)}]")
"""Matches a MATLAB name with an index, such as "signals(2)" or "runs{1}". The groups are the name and the index."""
_ROOT_ATTRIBUTES = ("kind", "forgetting", "prior", "taps", "walk")
"""These attributes of an HDF5 file's root group are read. `orhorls simulate` writes them, and other programs may.

`kind` is the sort of file, such as "dataset". `forgetting` and `prior` are defaults for the options of those names.
`taps` says that the inputs are delayed copies of one signal, and `walk` is the standard deviation of each true
coefficient's random change per row.
"""


def _attribute(item: Any, name: str, default: Any = None) -> Any:
    """Return an attribute of an HDF5 group or dataset, or `default` if it is absent or h5py cannot read its type."""
    try:
        return item.attrs.get(name, default)
    except (OSError, TypeError, ValueError):
        return default


def _present_attributes(item: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """Return, by name, those of the named attributes that an HDF5 group or dataset has and that h5py can read."""
    attributes = {}
    for name in names:
        value = _attribute(item, name)
        if value is not None:
            attributes[name] = value
    return attributes


def _is_references(item: Any) -> bool:
    """Return whether `item` is a dataset of object references, in which MATLAB stores cell and struct arrays."""
    return isinstance(item, h5py.Dataset) and item.id.get_type().get_class() == h5py.h5t.REFERENCE


class _Hdf5Catalogue:
    """Finds and describes the arrays of an open HDF5 file, and remembers each description."""

    def __init__(self, file: Any, name: str, is_matlab: bool) -> None:
        """Wrap the open h5py `file`. `name` is its name in messages, and `is_matlab` is True for MATLAB v7.3."""
        self._file = file
        self._name = name
        self._is_matlab = is_matlab
        self._arrays: dict[str, StoredArray | None] = {}
        """Maps each path that has been looked up to its array, or to None if there is no array at that path."""
        self._frames: dict[str, dict[str, StoredArray]] = {}
        """Maps each path that has been tried as a pandas frame to its columns, which are none if it is no frame."""

    def get(self, path: str) -> StoredArray | None:
        """Return the array at `path`, or None if there is none.

        The path may also name a column of a pandas frame, as FRAME/COLUMN. A path through a broken link gives a
        placeholder whose `problem` names the link's target.
        """
        if path not in self._arrays:
            try:
                self._arrays[path] = self._describe(path, self._open_item(path))
            except (KeyError, OSError, ValueError, TypeError, RuntimeError, IndexError):
                group_path, _, column = path.rpartition("/")
                self._arrays[path] = self._frame_columns(group_path).get(column) if group_path else None
        stored = self._arrays[path]
        if stored is not None:
            return stored
        return self._broken_link(path)

    def _broken_link(self, path: str) -> StoredArray | None:
        """Return a placeholder that names the first link on `path` whose target is absent, or None if there is none."""
        steps = path.split("/")
        for depth in range(1, len(steps) + 1):
            link_path = "/".join(steps[:depth])
            with contextlib.suppress(Exception):
                link = self._file.get(link_path, getlink=True)
                if isinstance(link, h5py.SoftLink | h5py.ExternalLink) and self._file.get(link_path) is None:
                    target = f"{link.path} in {link.filename}" if isinstance(link, h5py.ExternalLink) else link.path
                    return unreadable(f"a link to {target}, which is absent. Put it back, or choose another array")
        return None

    def _open_item(self, path: str) -> Any:
        """Return the h5py group or dataset at `path`. An absent one raises an error, usually `KeyError`.

        In a MATLAB file, a component of the path may have an index from 1. A cell array, as in `cells{2}`, is a dataset
        of references to its cells. A struct array, as in `signals(2)/values`, is a group in which each field is a
        dataset of references, so its index is applied one component later.
        """
        if not self._is_matlab:
            return self._file[path]
        item = self._file
        pending_index = None
        for step in path.split("/"):
            indexed = _INDEXED_NAME.fullmatch(step)
            item = item[indexed[1] if indexed else step]
            if pending_index is not None:
                if _is_references(item):
                    item = self._referenced_item(item, pending_index)
                elif pending_index > 0:  # A struct whose fields are not references has only one element.
                    raise KeyError(path)
                pending_index = None
            if indexed is None:
                continue
            index = int(indexed[2]) - 1
            if index < 0:
                raise KeyError(path)
            if _is_references(item):
                item = self._referenced_item(item, index)
            else:
                pending_index = index
        return item

    def _referenced_item(self, references: Any, index: int) -> Any:
        """Return the group or dataset that entry `index`, counted from 0, of a dataset of references points to."""
        reference = references[()].ravel()[index]
        return self._file[reference]

    def _describe(self, path: str, item: Any) -> StoredArray | None:
        """Return the description of the h5py object `item` at `path`, without reading its data.

        The result is None for an ordinary group, and a placeholder with a `problem` for what cannot be read.
        """
        if self._is_matlab and _attribute(item, "MATLAB_sparse") is not None:
            return unreadable("a sparse matrix. Save full(...) of it")
        if not isinstance(item, h5py.Dataset):
            return None
        if self._is_matlab:
            matlab_class = as_text(_attribute(item, "MATLAB_class", "double"))
            if matlab_class not in MATLAB_NUMERIC_CLASSES:
                return unreadable(matlab_problem(matlab_class))
            if _is_references(item):
                return unreadable(matlab_problem("struct array"))
        try:
            dtype = item.dtype
        except (TypeError, ValueError) as error:
            return unreadable(f"of a type that NumPy lacks ({error}). Save it as 32-bit or 64-bit numbers", item.shape)
        if item.shape is None:
            return unreadable("empty. Choose another array")
        return self._describe_dataset(path, item, dtype)

    def _describe_dataset(self, path: str, dataset: Any, dtype: Any) -> StoredArray:
        """Return the description of a readable dataset.

        Whether its compression filters and any files that it refers to are present is checked only on first use.
        """

        @functools.cache
        def storage() -> DatasetStorage:
            return DatasetStorage(dataset, f"{self._name}: {path}")

        def load() -> Any:
            storage()  # This call raises if a compression filter or a source file is missing.
            return dataset

        axis_step = -1 if self._is_matlab else 1  # MATLAB stores its arrays with their axes reversed.
        is_empty = self._is_matlab and _attribute(dataset, "MATLAB_empty")
        return StoredArray(
            shape=(0, 0) if is_empty else dataset.shape[::axis_step],
            dtype=dtype,
            load=load,
            transposed=self._is_matlab,
            chunks=dataset.chunks[::axis_step] if dataset.chunks else None,
            attributes=functools.cache(lambda: self._netcdf_attributes(dataset)),
            unwritten=lambda index, raw: storage().unwritten(index, raw),
            extent=lambda: storage().extent()[::axis_step],
        )

    def _netcdf_attributes(self, dataset: Any) -> dict[str, Any]:
        """Return the attributes that say how to decode a dataset, with the key `NETCDF` added in a netCDF-4 file."""
        attributes = _present_attributes(dataset, conventions.ATTRIBUTE_NAMES)
        is_netcdf = (
            "_NCProperties" in self._file.attrs
            or "_Netcdf4Dimid" in dataset.attrs
            or "_Netcdf4Coordinates" in dataset.attrs
        )
        if is_netcdf:
            attributes[conventions.NETCDF] = True
        return attributes

    def _frame_columns(self, path: str) -> dict[str, StoredArray]:
        """Return the columns, by label, of the pandas frame at `path`. There are none if it is no readable frame."""
        if path not in self._frames:
            # The entry is made first, because `frame_columns` calls `get`, which may ask for this frame again.
            self._frames[path] = {}
            with contextlib.suppress(KeyError, OSError, ValueError, TypeError, RuntimeError):
                self._frames[path] = frame_columns(path, self._file[path], self.get)
        return self._frames[path]

    def listing(self) -> dict[str, StoredArray]:
        """Return all of the file's arrays by path, with pandas frames and MATLAB struct arrays taken apart."""
        arrays: dict[str, StoredArray] = {}
        for path, _, _, item in itertools.islice(walk(self._file), _MAX_LISTED_OBJECTS):
            if self._is_internal(path):
                continue
            if isinstance(item, h5py.Group) and "pandas_type" in item.attrs:
                for label, column in self._frame_columns(path).items():
                    arrays[f"{path}/{label}"] = column
            elif self._is_matlab and _is_references(item) and "/" in path and "MATLAB_class" not in item.attrs:
                arrays |= self._struct_array_field(path, item.size)
            else:
                stored = self._arrays.get(path)
                if stored is None:
                    stored = self.get(path) if item is None else self._describe(path, item)
                if stored is not None:
                    self._arrays[path] = stored
                    arrays[path] = stored
        return arrays

    def _is_internal(self, path: str) -> bool:
        """Return whether `path` lies in one of MATLAB's own groups, such as "#refs#", or in a known pandas frame."""
        if path.startswith("#"):
            return True
        return any(path.startswith(f"{frame_path}/") for frame_path, columns in self._frames.items() if columns)

    def _struct_array_field(self, path: str, n_elements: int) -> dict[str, StoredArray]:
        """Return the field at `path` of each element of a MATLAB struct array, under names such as "s(2)/field"."""
        struct_path, _, field = path.rpartition("/")
        arrays = {}
        for number in range(1, min(n_elements, _MAX_LISTED_ELEMENTS) + 1):
            name = f"{struct_path}({number})/{field}"
            stored = self.get(name)
            if stored is not None:
                arrays[name] = stored
        return arrays


def open_hdf5(path: Path, name: str, stack: contextlib.ExitStack, matlab: bool) -> Container:
    """Open an HDF5 file and return its arrays. The file stays open until `stack` is closed.

    `name` is the file's name in messages, and `matlab` is True for MATLAB v7.3. A file that another program is writing
    can be read only if that program uses HDF5's single-writer, multiple-reader (SWMR) mode.
    """
    try:
        file, is_growing = open_without_lock(path)
    except OSError as error:
        if "already open for write" not in str(error):
            raise
        raise InputError(
            f"{name} is still open in the program that writes it, which is not in SWMR mode. Wait for that to "
            f"close it or, if it has crashed, run: h5clear -s {name}"
        ) from error
    stack.enter_context(file)
    check_version(file, path, "dataset")
    catalogue = _Hdf5Catalogue(file, name, matlab)
    attributes = _present_attributes(file, _ROOT_ATTRIBUTES)
    return Container(name, catalogue.get, functools.cache(catalogue.listing), attributes, is_growing)
