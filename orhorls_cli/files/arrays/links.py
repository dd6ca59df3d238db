"""This module finds the files that an HDF5 file refers to by external links, virtual datasets and external storage."""

import contextlib
import itertools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

_MAX_OBJECTS = 200_000
"""At most this many objects of one HDF5 file are searched for references to other files, to bound the time."""
_PREFIX_VARIABLES = ("HDF5_VDS_PREFIX", "HDF5_EXT_PREFIX", "HDF5_EXTFILE_PREFIX")
"""These environment variables list folders in which the HDF5 library looks for a file that another one refers to."""


def open_without_lock(path: Path) -> tuple[Any, bool]:
    """Open an HDF5 file for reading, without locking it.

    Returns the h5py file, and whether a writer has it open in single-writer, multiple-reader (SWMR) mode.
    """
    try:
        return h5py.File(path, "r", locking=False), False
    except OSError as error:
        if "already open for write" not in str(error):
            raise
        with contextlib.suppress(OSError):
            return h5py.File(path, "r", locking=False, swmr=True), True
        raise


def search_paths(name: str | bytes, referrer: Any) -> list[Path]:
    """Return the paths, in order, at which HDF5 looks for the file `name` that the h5py object `referrer` refers to.

    The name "." stands for the referrer's own file.
    """
    path = Path(os.fsdecode(name))
    own_file = Path(referrer.file.filename)
    if str(path) == ".":
        return [own_file]

    folders = []
    for variable in _PREFIX_VARIABLES:
        prefixes = os.environ.get(variable, "").replace("${ORIGIN}", str(own_file.parent))
        folders += [Path(prefix) for prefix in prefixes.split(os.pathsep) if prefix]
    folders += [own_file.parent, Path(), own_file.resolve().parent]
    if path.is_absolute():
        return [path] + [folder / path.name for folder in folders]
    return [folder / path for folder in folders]


def walk(group: Any, prefix: str = "", ancestors: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any, Any, Any]]:
    """Yield (path, parent group, link, object) for everything under an h5py `group`, depth first.

    The link or the object is None if it cannot be opened. Links are followed, but not back into an enclosing group, nor
    into MATLAB's own groups, whose paths start with "#". `prefix` and `ancestors` serve the recursion: they are the
    path of `group` with a trailing slash, and the ids of the groups that enclose it.
    """
    ancestors = (*ancestors, group.id)
    for key in group:
        # h5py gives a name as bytes if it is not valid UTF-8.
        name = key.decode("cp1252", errors="replace") if isinstance(key, bytes) else key
        path = prefix + name
        link = None
        with contextlib.suppress(Exception):
            link = group.get(key, getlink=True)
        item = None
        with contextlib.suppress(Exception):
            item = group[key]
        yield path, group, link, item
        if isinstance(item, h5py.Group) and item.id not in ancestors and not path.startswith("#"):
            yield from walk(item, f"{path}/", ancestors)


def _referenced_paths(group: Any, link: Any, item: Any) -> list[Path]:
    """Return every path at which there may be a file that one member of an HDF5 `group` refers to.

    The member is given by its `link` and its object `item`, either of which may be None. The paths need not exist.
    """
    paths = search_paths(link.filename, group) if isinstance(link, h5py.ExternalLink) else []
    if not isinstance(item, h5py.Dataset):
        return paths

    file_names = [source.file_name for source in item.virtual_sources()] if item.is_virtual else []
    file_names += [file_name for file_name, *_ in item.external or ()]
    for file_name in file_names:
        for path in search_paths(file_name, item):
            if "%b" in path.name:  # In the name of a virtual dataset's source, "%b" stands for any block number.
                paths.extend(path.parent.glob(path.name.replace("%b", "*")))
            else:
                paths.append(path)
    return paths


def reached_files(path: Path) -> set[Path]:
    """Return the resolved path of every other existing file that the file `path` refers to, directly or indirectly.

    The set is empty if `path` is not an HDF5 file. Whatever cannot be opened or read is skipped.
    """
    found = {path.resolve()}
    unsearched = [path]
    while unsearched:
        with contextlib.suppress(Exception):
            file, _ = open_without_lock(unsearched.pop())
            with file:
                for _, group, link, item in itertools.islice(walk(file), _MAX_OBJECTS):
                    with contextlib.suppress(Exception):
                        candidates = _referenced_paths(group, link, item)
                        new_files = [each for each in candidates if each.is_file() and each.resolve() not in found]
                        found.update(each.resolve() for each in new_files)
                        unsearched += new_files
    return found - {path.resolve()}
