"""The named arrays in HDF5, MATLAB and NumPy files, described before any is loaded."""

import contextlib
import functools
import math
import warnings
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ... import limits
from ...errors import InputError
from ..outputs.hdf5 import check_version

_MATLAB_NUMBERS = {"double", "single", "logical"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}
_SMALL = 1 << 23
"""Numbers in an array that is too small for its declared shape to do harm."""


@dataclass
class Stored:
    """One array. `load` gives something to slice, which for HDF5 stays on disk."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[], Any]
    transposed: bool = False
    """MATLAB v7.3 stores arrays with their axes reversed. `shape` is as MATLAB shows it."""
    chunks: tuple[int, ...] | None = None


@dataclass
class Container:
    arrays: dict[str, Stored]
    attributes: dict[str, Any] = field(default_factory=dict)


def _whole(name: str, shape: tuple[int, ...], load: Callable[[], Any]) -> Callable[[], Any]:
    @functools.cache
    def checked() -> Any:
        limits.require(f"{name} is loaded whole (HDF5 is streamed); its numbers", math.prod(shape), limits.CELLS)
        return load()

    return checked


def _written(dataset: Any, name: str) -> Any:
    """Refuse a dataset that declares a large shape and holds next to nothing."""
    limits.require(f"{name}: numbers in one HDF5 chunk", math.prod(dataset.chunks or ()), limits.CELLS)
    if dataset.size > _SMALL and not dataset.is_virtual:
        if dataset.chunks:
            stored = dataset.id.get_num_chunks() * math.prod(dataset.chunks)
        else:
            stored = dataset.id.get_storage_size() // dataset.dtype.itemsize
        if stored < dataset.size // 2:
            raise InputError(
                f"{name} declares the shape {dataset.shape}, but most of it was never written. "
                f"The limit for such a dataset is {_SMALL:,} numbers: resize it to the rows that it has."
            )
    return dataset


def open_hdf5(path: Path, stack: contextlib.ExitStack, matlab: bool) -> Container:
    file = stack.enter_context(h5py.File(path, "r", locking=False))
    check_version(file, path, "dataset")
    arrays: dict[str, Stored] = {}

    def visit(name: str, link: Any) -> None:
        item = file.get(name)
        if not isinstance(item, h5py.Dataset) or item.shape is None or name.startswith("#"):
            return
        kind = item.attrs.get("MATLAB_class", b"double") if matlab else "double"
        numeric = (kind.decode() if isinstance(kind, bytes) else kind) in _MATLAB_NUMBERS
        order = -1 if matlab else 1
        shape = (0, 0) if matlab and item.attrs.get("MATLAB_empty") else item.shape[::order]
        load = functools.cache(functools.partial(_written, item, f"{path}: {name}"))
        dtype = item.dtype if numeric else np.dtype(object)
        arrays[name] = Stored(shape, dtype, load, matlab, item.chunks and item.chunks[::order])

    file.visititems_links(visit)
    names = ("kind", "forgetting", "prior")
    return Container(arrays, {name: file.attrs[name] for name in names if name in file.attrs})


def open_matlab(path: Path) -> Container:
    from scipy.io import loadmat, whosmat

    def read(name: str) -> Any:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            return loadmat(file, variable_names=[name])[name]

    arrays: dict[str, Stored] = {}

    def add_fields(prefix: str, value: Any) -> None:
        for name in value.dtype.names or ():
            if isinstance(part := value[name].item(), np.ndarray):
                if part.dtype.names and part.size == 1:
                    add_fields(f"{prefix}/{name}", part)
                else:
                    arrays[f"{prefix}/{name}"] = Stored(part.shape, part.dtype, functools.partial(np.asarray, part))

    with path.open("rb") as file:
        listed = whosmat(file)
    for name, shape, kind in listed:
        load = _whole(f"{path}: {name}", shape, functools.partial(read, name))
        if kind == "struct" and shape == (1, 1):
            add_fields(name, load())
        else:  # whether numbers are complex shows only once they are loaded
            arrays[name] = Stored(shape, np.dtype(float if kind in _MATLAB_NUMBERS else object), load)
    return Container(arrays)


def _npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype[Any]]:
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    return shape, dtype


def _refuse_pickle(name: str) -> Any:
    raise InputError(f"{name} holds pickled objects, which are never loaded. Save it as a plain numeric array.")


def open_npz(path: Path, stack: contextlib.ExitStack) -> Container:
    archive = stack.enter_context(zipfile.ZipFile(path))

    def read(member: str) -> Any:
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    arrays = {}
    for member in archive.namelist():
        if member.endswith(".npy"):
            with archive.open(member) as file:
                shape, dtype = _npy_header(file)
            name = f"{path}: {member[:-4]}"
            load = functools.partial(_refuse_pickle, name) if dtype.hasobject else functools.partial(read, member)
            arrays[member[:-4]] = Stored(shape, dtype, _whole(name, shape, load))
    return Container(arrays)


def open_npy(path: Path) -> Container:
    with path.open("rb") as file:
        shape, dtype = _npy_header(file)
    if dtype.hasobject:
        _refuse_pickle(str(path))
    return Container({"array": Stored(shape, dtype, _whole(str(path), shape, lambda: np.load(path)))})
