"""The formats that SciPy and NumPy read: MATLAB up to v7, netCDF-3, .npy and .npz."""

import contextlib
import functools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from ... import limits
from . import conventions
from .matlab_sizes import numbers_within
from .stored import MATLAB_NUMBERS, Container, Stored, loaded_whole, matlab_problem, refuse_pickle, unreadable

_MOST_ELEMENTS = 1000
_Variable = tuple[tuple[int, ...], str, IO[bytes]]
"""A shape, a class, and the file to read it from."""


def _load(file: IO[bytes], names: list[str] | None) -> dict[str, Any]:
    from scipy.io import loadmat

    file.seek(0)
    with warnings.catch_warnings(action="ignore"):
        return loadmat(file, variable_names=names)


def _object_kind(value: Any) -> str:
    """An opaque object records its class, such as table, after the word MCOS."""
    texts = [conventions.as_text(part) for part in value.ravel()[0] if isinstance(part, bytes | str)]
    return texts[texts.index("MCOS") + 1] if "MCOS" in texts[:-1] else "object"


def _variables(file: IO[bytes]) -> dict[str, _Variable]:
    from scipy.io import matlab

    with contextlib.suppress(TypeError):
        return {name: (shape, kind, file) for name, shape, kind in matlab.whosmat(file)}
    # SciPy cannot list a file with a string, a table or any other object in it, but can take it apart.
    found: dict[str, _Variable] = {}
    for label, part in matlab.varmats_from_mat(file):
        try:
            found |= {name: (shape, kind, part) for name, shape, kind in matlab.whosmat(part)}
        except TypeError:
            with contextlib.suppress(Exception):
                (value,) = (value for name, value in _load(part, None).items() if not name.startswith("__"))
                name = conventions.as_text(value["s0"][0]) if "s0" in value.dtype.names else label
                found[name] = ((), _object_kind(value), part)
    return found


def _members(path: str, value: Any) -> Iterator[tuple[str, Stored]]:
    """The arrays in a struct or a cell array, however deep."""
    kind = type(value).__name__
    if kind == "MatlabOpaque" or not isinstance(value, np.ndarray):
        yield path, unreadable(matlab_problem(_object_kind(value) if kind == "MatlabOpaque" else "sparse"))
    elif value.dtype.names or value.dtype.hasobject:
        for number, element in enumerate(value.ravel("F")[:_MOST_ELEMENTS], 1):
            if not value.dtype.names:
                yield from _members(f"{path}{{{number}}}", element)
            for name in value.dtype.names or ():
                yield from _members(f"{path}{f'({number})' * (value.size > 1)}/{name}", element[name])
    elif value.dtype.kind == "U":
        yield path, unreadable(matlab_problem("char"))
    else:
        yield path, Stored(value.shape, value.dtype, functools.partial(np.asarray, value))


def open_matlab(path: Path, where: str, stack: contextlib.ExitStack) -> Container:
    variables = _variables(stack.enter_context(path.open("rb")))

    @functools.cache
    def arrays(name: str) -> dict[str, Stored]:
        shape, kind, file = variables[name]
        load = loaded_whole(f"{where}: {name}", shape, lambda: _load(file, [name])[name])
        if kind in ("struct", "cell"):
            what = f"{where}: {name} is loaded whole (HDF5 is streamed); its numbers"
            limits.require(what, numbers_within(file, name, limits.CELLS), limits.CELLS)
            return dict(_members(name, load()))
        # Whether numbers are complex shows only once they are loaded.
        return {
            name: Stored(shape, np.dtype(float), load)
            if kind in MATLAB_NUMBERS
            else unreadable(matlab_problem(kind), shape)
        }

    def get(name: str) -> Stored | None:
        return arrays(root).get(name) if (root := re.split(r"[/({]", name)[0]) in variables else None

    def listing() -> dict[str, Stored]:
        found: dict[str, Stored] = {}
        for name in (name for name in variables if not name.startswith("__")):
            with contextlib.suppress(Exception):
                found |= arrays(name)
        return found

    return Container(where, get, listing)


class _Copies:
    """Slices of a mapped variable that hold no reference to the file, which can then be closed."""

    def __init__(self, file: Any, name: str) -> None:
        self._file, self._name = file, name

    def __getitem__(self, index: Any) -> Any:
        return np.array(self._file.variables[self._name].data[index])


def open_netcdf3(path: Path, where: str, stack: contextlib.ExitStack) -> Container:
    from scipy.io import netcdf_file

    file, arrays = stack.enter_context(netcdf_file(path, mmap=True)), {}
    for name, variable in file.variables.items():
        found = {key: getattr(variable, key) for key in conventions.NAMES if hasattr(variable, key)}
        attributes: Any = functools.partial(dict, found | {conventions.NETCDF: True})
        arrays[name] = Stored(
            variable.data.shape, variable.data.dtype, functools.partial(_Copies, file, name), attributes=attributes
        )
    return Container.of(where, arrays)


def _npy(name: str, opener: Callable[[], IO[bytes]]) -> Stored:
    with opener() as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)

    def read() -> Any:
        with opener() as file:
            return refuse_pickle(name) if dtype.hasobject else np.lib.format.read_array(file, allow_pickle=False)

    return Stored(shape, dtype, loaded_whole(name, shape, read))


def open_npz(path: Path, where: str, stack: contextlib.ExitStack) -> Container:
    archive = stack.enter_context(zipfile.ZipFile(path))
    members = (member for member in archive.namelist() if member.endswith(".npy"))
    return Container.of(
        where, {name[:-4]: _npy(f"{where}: {name[:-4]}", functools.partial(archive.open, name)) for name in members}
    )


def open_npy(path: Path, where: str, stack: contextlib.ExitStack) -> Container:
    stored = _npy(where, lambda: path.open("rb"))
    if stored.dtype.hasobject:
        refuse_pickle(where)
    return Container.of(where, {"array": stored})
