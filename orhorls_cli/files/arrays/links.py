"""The other files that an HDF5 file reaches: through external links, virtual datasets and external storage."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

_MOST_OBJECTS = 200_000


def open_quietly(path: Path) -> tuple[Any, bool]:
    """The file, without locking it, and whether a writer has it open in SWMR mode."""
    try:
        return h5py.File(path, "r", locking=False), False
    except OSError as error:
        if "already open for write" not in str(error):
            raise
        with contextlib.suppress(OSError):
            return h5py.File(path, "r", locking=False, swmr=True), True
        raise


def places(name: str | bytes, holder: Any) -> list[Path]:
    """Where HDF5 looks for a file that the object `holder` names, in order."""
    path, own = Path(os.fsdecode(name)), Path(holder.file.filename)
    if str(path) == ".":
        return [own]
    prefixes = (
        os.environ.get(f"HDF5_{kind}_PREFIX", "").replace("${ORIGIN}", str(own.parent))
        for kind in ("VDS", "EXT", "EXTFILE")
    )
    folders = [
        *(Path(each) for text in prefixes for each in text.split(os.pathsep) if each),
        own.parent,
        Path(),
        own.resolve().parent,
    ]
    return [path] * path.is_absolute() + [folder / (path.name if path.is_absolute() else path) for folder in folders]


def walk(group: Any, prefix: str = "", above: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any, Any, Any]]:
    """Each path, with its group, its link, and the object or None. It follows links, but not round in a circle."""
    above = (*above, group.id)
    for key in group:
        name = prefix + (key.decode("cp1252", errors="replace") if isinstance(key, bytes) else key)
        link = item = None
        with contextlib.suppress(Exception):
            link = group.get(key, getlink=True)
        with contextlib.suppress(Exception):
            item = group[key]
        yield name, group, link, item
        if isinstance(item, h5py.Group) and item.id not in above and not name.startswith("#"):
            yield from walk(item, f"{name}/", above)


def _named(group: Any, link: Any, item: Any) -> list[Path]:
    found = places(link.filename, group) if isinstance(link, h5py.ExternalLink) else []
    if isinstance(item, h5py.Dataset):
        names = [source.file_name for source in item.virtual_sources()] if item.is_virtual else []
        for name in names + [part[0] for part in item.external or ()]:
            for place in places(name, item):
                found += place.parent.glob(place.name.replace("%b", "*")) if "%b" in place.name else [place]
    return found


def reached_files(path: Path) -> set[Path]:
    """Every existing file that `path` reaches, directly or not. None if it is no HDF5 file."""
    found, waiting = {path.resolve()}, [path]
    while waiting:
        with contextlib.suppress(Exception), open_quietly(waiting.pop())[0] as file:
            for _, (_, *parts) in zip(range(_MOST_OBJECTS), walk(file), strict=False):
                with contextlib.suppress(Exception):
                    new = [place for place in _named(*parts) if place.is_file() and place.resolve() not in found]
                    found.update(place.resolve() for place in new)
                    waiting += new
    return found - {path.resolve()}
