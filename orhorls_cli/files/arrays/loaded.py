"""This module opens the array formats that SciPy and NumPy read: MATLAB up to v7, netCDF-3, .npy and .npz.

An array is loaded whole when it is first needed, except in a netCDF-3 file, which is memory-mapped.
"""

import contextlib
import functools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ... import limits
from . import conventions
from .matlab_sizes import numbers_within
from .stored import (
    MATLAB_NUMERIC_CLASSES,
    Container,
    StoredArray,
    cached_loader,
    matlab_problem,
    refuse_pickle,
    unreadable,
)

_MAX_ELEMENTS = 1000
"""Only this many elements, from the first, of a MATLAB struct array or cell array can be chosen."""


class _MatlabVariable(NamedTuple):
    """Describes one top-level variable of a MATLAB file, before it is loaded."""

    shape: tuple[int, ...]
    """The size of the variable as MATLAB shows it, or () for an object whose size is unknown."""
    matlab_class: str
    """The variable's class, such as "double", "struct" or "table"."""
    file: IO[bytes]
    """The open MAT-file from which the variable can be loaded."""


def _load_matlab(file: IO[bytes], names: list[str] | None) -> dict[str, Any]:
    """Return the named variables of an open MAT-file, or all of them if `names` is None, with SciPy's warnings off."""
    from scipy.io import loadmat  # Imported here because SciPy is slow to load.

    file.seek(0)
    with warnings.catch_warnings(action="ignore"):
        return loadmat(file, variable_names=names)


def _opaque_class(value: Any) -> str:
    """Return the MATLAB class, such as "table", of an opaque object that SciPy loaded, or "object" if it is unknown.

    An opaque object is a record in which the class name follows the text "MCOS".
    """
    record = value.ravel()[0]
    texts = [conventions.as_text(entry) for entry in record if isinstance(entry, bytes | str)]
    if "MCOS" not in texts[:-1]:
        return "object"
    return texts[texts.index("MCOS") + 1]


def _matlab_variables(file: IO[bytes]) -> dict[str, _MatlabVariable]:
    """Return a description of each top-level variable of an open MAT-file, by name."""
    from scipy.io import matlab  # Imported here because SciPy is slow to load.

    def listed(mat_file: IO[bytes]) -> dict[str, _MatlabVariable]:
        """Return the variables of a MAT-file by name, from their headers. An object among them raises `TypeError`."""
        headers = matlab.whosmat(mat_file)
        return {name: _MatlabVariable(shape, matlab_class, mat_file) for name, shape, matlab_class in headers}

    with contextlib.suppress(TypeError):
        return listed(file)

    # SciPy raises TypeError when it lists a file that holds a string, a table or any other object. It can still split
    # such a file into one small MAT-file for each variable.
    variables: dict[str, _MatlabVariable] = {}
    for label, single_file in matlab.varmats_from_mat(file):
        try:
            variables |= listed(single_file)
        except TypeError:
            with contextlib.suppress(Exception):
                loaded = _load_matlab(single_file, None)
                (opaque,) = [value for key, value in loaded.items() if not key.startswith("__")]
                # SciPy may give the name of an opaque variable only in the record's field "s0".
                name = conventions.as_text(opaque["s0"][0]) if "s0" in opaque.dtype.names else label
                variables[name] = _MatlabVariable((), _opaque_class(opaque), single_file)
    return variables


def _nested_arrays(path: str, value: Any) -> Iterator[tuple[str, StoredArray]]:
    """Yield (path, array) for each array within a loaded MATLAB `value`, at any depth of structs and cells.

    `path` is the name of `value` itself. The paths within it look like "runs{1}" or "scope/signals(2)/values".
    """
    if type(value).__name__ == "MatlabOpaque":
        yield path, unreadable(matlab_problem(_opaque_class(value)))
    elif not isinstance(value, np.ndarray):
        yield path, unreadable(matlab_problem("sparse"))
    elif value.dtype.names:
        for number, element in enumerate(value.ravel("F")[:_MAX_ELEMENTS], 1):
            element_path = f"{path}({number})" if value.size > 1 else path
            for field in value.dtype.names:
                yield from _nested_arrays(f"{element_path}/{field}", element[field])
    elif value.dtype.hasobject:
        for number, cell in enumerate(value.ravel("F")[:_MAX_ELEMENTS], 1):
            yield from _nested_arrays(f"{path}{{{number}}}", cell)
    elif value.dtype.kind == "U":
        yield path, unreadable(matlab_problem("char"))
    else:
        yield path, StoredArray(value.shape, value.dtype, functools.partial(np.asarray, value))


def open_matlab(path: Path, where: str, stack: contextlib.ExitStack) -> Container:
    """Open a MATLAB file of v4 to v7 and return its arrays.

    `where` is the file's name in messages. The file stays open until `stack` is closed.
    """
    variables = _matlab_variables(stack.enter_context(path.open("rb")))

    @functools.cache
    def arrays_of(name: str) -> dict[str, StoredArray]:
        """Return the arrays, by path, in one top-level variable. A struct or a cell array is loaded to find them."""
        shape, matlab_class, file = variables[name]
        load = cached_loader(f"{where}: {name}", shape, lambda: _load_matlab(file, [name])[name])
        if matlab_class in ("struct", "cell"):
            what = f"{where}: {name} is loaded whole (HDF5 is streamed); its numbers"
            limits.require(what, numbers_within(file, name, limits.CELLS), limits.CELLS)
            return dict(_nested_arrays(name, load()))
        if matlab_class not in MATLAB_NUMERIC_CLASSES:
            return {name: unreadable(matlab_problem(matlab_class), shape)}
        # The type is given as float, since only loading the variable shows whether its numbers are complex.
        return {name: StoredArray(shape, np.dtype(float), load)}

    def get(array_path: str) -> StoredArray | None:
        """Return the array at a path such as "x" or "scope/signals(2)/values", or None if there is none."""
        variable_name = re.split(r"[/({]", array_path)[0]
        if variable_name not in variables:
            return None
        return arrays_of(variable_name).get(array_path)

    def listing() -> dict[str, StoredArray]:
        """Return the arrays of all variables by path, skipping any variable that is too large or cannot be loaded."""
        arrays: dict[str, StoredArray] = {}
        for name in variables:
            if not name.startswith("__"):
                with contextlib.suppress(Exception):
                    arrays |= arrays_of(name)
        return arrays

    return Container(where, get, listing)


class _MappedVariable:
    """Slices one variable of a memory-mapped netCDF-3 file.

    Each slice is a copy, since SciPy cannot close the file while an array still refers to its memory.
    """

    def __init__(self, file: Any, name: str) -> None:
        self._file = file
        self._name = name

    def __getitem__(self, index: Any) -> Any:
        return np.array(self._file.variables[self._name].data[index])


def open_netcdf3(path: Path, where: str, stack: contextlib.ExitStack) -> Container:
    """Open a netCDF-3 file and return its arrays.

    `where` is the file's name in messages. The file stays memory-mapped until `stack` is closed.
    """
    from scipy.io import netcdf_file  # Imported here because SciPy is slow to load.

    file = stack.enter_context(netcdf_file(path, mmap=True))
    arrays = {}
    for name, variable in file.variables.items():
        attributes = {key: getattr(variable, key) for key in conventions.ATTRIBUTE_NAMES if hasattr(variable, key)}
        attributes[conventions.NETCDF] = True
        load = functools.partial(_MappedVariable, file, name)
        arrays[name] = StoredArray(variable.data.shape, variable.data.dtype, load, attributes=attributes.copy)
    return Container.of(where, arrays)


def _describe_npy(name: str, open_file: Callable[[], IO[bytes]]) -> StoredArray:
    """Return the description of an array in .npy format, from its header alone.

    `open_file` opens the array's bytes afresh on each call, and `name` names the array in errors.
    """
    with open_file() as file:
        version = np.lib.format.read_magic(file)
        if version == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)

    def read() -> Any:
        """Load and return the whole array, or raise `InputError` if it holds pickled objects."""
        with open_file() as file:
            if dtype.hasobject:
                refuse_pickle(name)
            return np.lib.format.read_array(file, allow_pickle=False)

    return StoredArray(shape, dtype, cached_loader(name, shape, read))


def open_npz(path: Path, where: str, stack: contextlib.ExitStack) -> Container:
    """Open a NumPy .npz archive and return its arrays.

    `where` is the file's name in messages. The archive stays open until `stack` is closed.
    """
    archive = stack.enter_context(zipfile.ZipFile(path))
    arrays = {}
    for member in archive.namelist():
        if member.endswith(".npy"):
            name = member.removesuffix(".npy")
            arrays[name] = _describe_npy(f"{where}: {name}", functools.partial(archive.open, member))
    return Container.of(where, arrays)


def open_npy(path: Path, where: str, stack: contextlib.ExitStack) -> Container:
    """Return a NumPy .npy file as a container whose one array is named "array".

    `where` is the file's name in messages. `stack` is unused, and is there to match the other formats' openers.
    """
    stored = _describe_npy(where, lambda: path.open("rb"))
    if stored.dtype.hasobject:
        refuse_pickle(where)
    return Container.of(where, {"array": stored})
