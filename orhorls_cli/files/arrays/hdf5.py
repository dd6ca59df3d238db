"""HDF5, and what is built on it: netCDF-4, MATLAB v7.3 and pandas. Only what is asked for is looked at."""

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
from .links import open_quietly, walk
from .pandas_frames import frame_columns
from .storage import Storage
from .stored import MATLAB_NUMBERS, Container, Stored, matlab_problem, unreadable

_MOST_LISTED = 100_000
_ELEMENT = re.compile(r"(.*)[({]([0-9]{1,9})[)}]")


def _attribute(item: Any, name: str, default: Any = None) -> Any:
    try:
        return item.attrs.get(name, default)
    except (OSError, TypeError, ValueError):  # of a type that h5py cannot read
        return default


class _Reader:
    def __init__(self, file: Any, name: str, matlab: bool) -> None:
        self._file, self._name, self._matlab = file, name, matlab
        self._found: dict[str, Stored | None] = {}
        self._frames: dict[str, dict[str, Stored]] = {}

    def get(self, path: str) -> Stored | None:
        if path not in self._found:
            try:
                self._found[path] = self._describe(path, self._item(path))
            except (KeyError, OSError, ValueError, TypeError, RuntimeError, IndexError):
                folder, _, column = path.rpartition("/")
                self._found[path] = self._frame(folder).get(column) if folder else None
        return self._found[path] or self._broken_link(path)

    def _broken_link(self, path: str) -> Stored | None:
        steps = path.split("/")
        for end in range(1, len(steps) + 1):
            with contextlib.suppress(Exception):
                link = self._file.get(part := "/".join(steps[:end]), getlink=True)
                if isinstance(link, h5py.SoftLink | h5py.ExternalLink) and self._file.get(part) is None:
                    target = f"{link.path} in {link.filename}" if isinstance(link, h5py.ExternalLink) else link.path
                    return unreadable(f"a link to {target}, which is absent. Put it back, or choose another array")
        return None

    def _item(self, path: str) -> Any:
        """In MATLAB, `signals(2)/values` and `cells{2}` go through a dataset of references."""
        if not self._matlab:
            return self._file[path]
        item, element = self._file, None
        for step in path.split("/"):
            numbered = _ELEMENT.fullmatch(step)
            item = item[numbered[1] if numbered else step]
            if element is not None and _is_references(item):
                item, element = self._file[item[()].ravel()[element]], None
            if element or (numbered and not int(numbered[2])):
                raise KeyError(path)
            element = int(numbered[2]) - 1 if numbered else None
            if element is not None and _is_references(item):
                item, element = self._file[item[()].ravel()[element]], None
        return item

    def _describe(self, path: str, item: Any) -> Stored | None:
        kind = as_text(_attribute(item, "MATLAB_class", "double")) if self._matlab else "double"
        if self._matlab and _attribute(item, "MATLAB_sparse") is not None:
            return unreadable("a sparse matrix. Save full(...) of it")
        if not isinstance(item, h5py.Dataset):
            return None
        if kind not in MATLAB_NUMBERS or (self._matlab and _is_references(item)):
            return unreadable(matlab_problem(kind if kind not in MATLAB_NUMBERS else "struct array"))
        try:
            dtype = item.dtype
        except (TypeError, ValueError) as error:
            return unreadable(f"of a type that NumPy lacks ({error}). Save it as 32-bit or 64-bit numbers", item.shape)
        if item.shape is None:
            return unreadable("empty. Choose another array")
        order = -1 if self._matlab else 1
        storage = functools.cache(lambda: Storage(item, f"{self._name}: {path}"))
        return Stored(
            shape=(0, 0) if self._matlab and _attribute(item, "MATLAB_empty") else item.shape[::order],
            dtype=dtype,
            load=lambda: storage() and item,
            transposed=self._matlab,
            chunks=item.chunks and item.chunks[::order],
            attributes=functools.cache(lambda: self._conventions(item)),
            holes=lambda index, raw: storage().holes(index, raw),
            extent=lambda: storage().extent()[::order],
        )

    def _conventions(self, item: Any) -> dict[str, Any]:
        found = {name: value for name in conventions.NAMES if (value := _attribute(item, name)) is not None}
        netcdf = (
            "_NCProperties" in self._file.attrs or "_Netcdf4Dimid" in item.attrs or "_Netcdf4Coordinates" in item.attrs
        )
        return found | ({conventions.NETCDF: True} if netcdf else {})

    def _frame(self, path: str) -> dict[str, Stored]:
        """The columns of a table that pandas wrote, which keeps them in blocks by type."""
        if path not in self._frames:
            self._frames[path] = {}
            with contextlib.suppress(KeyError, OSError, ValueError, TypeError, RuntimeError):
                self._frames[path] = frame_columns(path, self._file[path], self.get)
        return self._frames[path]

    def listing(self) -> dict[str, Stored]:
        found: dict[str, Stored] = {}
        for path, _, _, item in itertools.islice(walk(self._file), _MOST_LISTED):
            if path.startswith("#") or any(
                path.startswith(f"{frame}/") for frame in self._frames if self._frames[frame]
            ):
                continue
            if isinstance(item, h5py.Group) and "pandas_type" in item.attrs:
                found |= {f"{path}/{name}": stored for name, stored in self._frame(path).items()}
            elif self._matlab and _is_references(item) and "/" in path and "MATLAB_class" not in item.attrs:
                folder, _, field = path.rpartition("/")
                names = (f"{folder}({number + 1})/{field}" for number in range(min(item.size, 1000)))
                found |= {name: stored for name in names if (stored := self.get(name))}
            elif stored := self._found.get(path) or (self.get(path) if item is None else self._describe(path, item)):
                found[path] = self._found[path] = stored
        return found


def _is_references(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and item.id.get_type().get_class() == h5py.h5t.REFERENCE


def open_hdf5(path: Path, name: str, stack: contextlib.ExitStack, matlab: bool) -> Container:
    try:
        file, growing = open_quietly(path)
    except OSError as error:
        if "already open for write" not in str(error):
            raise
        raise InputError(
            f"{name} is still open in the program that writes it, which is not in SWMR mode. Wait for that to "
            f"close it or, if it has crashed, run: h5clear -s {name}"
        ) from error
    stack.enter_context(file)
    check_version(file, path, "dataset")
    reader = _Reader(file, name, matlab)
    found = {key: _attribute(file, key) for key in ("kind", "forgetting", "prior", "taps", "walk")}
    attributes = {key: value for key, value in found.items() if value is not None}
    return Container(name, reader.get, functools.cache(reader.listing), attributes, growing)
