"""The columns of a table that pandas wrote to HDF5, where it keeps them in blocks by type."""

import codecs
import io
import pickle
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .conventions import CATEGORIES, as_text
from .stored import Stored, unreadable

Get = Callable[[str], Stored | None]


class _Inert:
    """Stands for anything that a pickle names, and only keeps its arguments."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Unpickler(pickle.Unpickler):
    """It imports nothing and runs nothing of the file's choosing."""

    def find_class(self, module: str, name: str) -> Any:
        return _Inert


def _label(value: Any, at: int) -> str:
    """A NumPy number is pickled as its type and its bytes, which are text that has gone through an encoder."""
    if not isinstance(value, _Inert):
        return "_".join(_label(each, at) for each in value) if isinstance(value, tuple) else as_text(value)
    try:
        kind, raw = value.arguments
        raw = codecs.encode(raw.arguments[0], "latin-1") if isinstance(raw, _Inert) else raw
        return str(np.frombuffer(raw, np.dtype(kind.arguments[0] if kind.arguments[0][0] in "iuf" else None))[0])
    except (ValueError, TypeError, AttributeError, IndexError):
        return f"label{at + 1}"


def _pickled_labels(raw: Any) -> list[str]:
    """Of a list, or of an array of objects, whose state ends in one."""
    try:
        found = _Unpickler(io.BytesIO(bytes(raw))).load()
    except Exception as error:
        raise ValueError("its labels cannot be read") from error
    return [_label(each, at) for at, each in enumerate(found.state[-1] if isinstance(found, _Inert) else found)]


def _dated(stored: Stored, kind: Any) -> Stored:
    """pandas stores a date as a count of some unit since 1970."""
    if not (found := re.match(r"datetime64(?:\[(\w+))?", as_text(kind))):
        return stored
    unit = {"s": "", "ms": "milli", "us": "micro"}.get(found[1], "nano")
    return replace(
        stored, attributes=lambda: {"units": f"{unit}seconds since 1970-01-01", "_FillValue": np.int64(-(2**63))}
    )


def _whole(get: Get, path: str) -> Any:
    """Through `get`, which loads any filter that the array needs."""
    if (stored := get(path)) is None or stored.problem:
        raise KeyError(path)
    return stored.load()[()]


def _fixed(path: str, group: Any, get: Get) -> Iterator[tuple[str, Stored]]:
    for block in range(int(group.attrs["nblocks"])):
        labels, stored = _whole(get, f"{path}/block{block}_items"), get(name := f"{path}/block{block}_values")
        for at, label in enumerate(_pickled_labels(labels[0]) if labels.dtype.hasobject else map(as_text, labels)):
            if stored is None or len(stored.shape) != 2:
                yield (
                    label,
                    unreadable("objects that pandas pickled, which are never loaded. Save it with format='table'"),
                )
            else:
                dated = _dated(stored, group.file[name].attrs.get("value_type", ""))
                yield label, replace(dated, shape=stored.shape[:1], column=(None, at))
    if (index := get(f"{path}/axis1")) is not None:
        yield "index", replace(_dated(index, group["axis1"].attrs.get("kind", "")), column=(None, 0))


def _categorical(stored: Stored, categories: Any) -> Stored:
    """What is stored are the numbers of the categories."""
    return replace(stored, dtype=categories.dtype, attributes=lambda: {CATEGORIES: categories})


def _table(path: str, group: Any, get: Get) -> Iterator[tuple[str, Stored]]:
    stored, attributes = get(f"{path}/table"), group["table"].attrs
    for field in (stored.dtype.names or ()) if stored is not None else ():
        assert stored is not None
        meaning = attributes.get(f"{field}_kind" if field == "index" else f"{field}_dtype", "")
        column = replace(_dated(stored, meaning), dtype=stored.dtype[field].base)
        if as_text(attributes.get(f"{field}_meta", "")) == "category":
            column = _categorical(column, _whole(get, f"{path}/meta/{field}/meta/table")["values"].ravel())
        for at, label in enumerate(["index"] if field == "index" else _pickled_labels(attributes[f"{field}_kind"])):
            yield label, replace(column, column=(field, at))


def frame_columns(path: str, group: Any, get: Get) -> dict[str, Stored]:
    """Labels that read alike, such as 1 and "1", are numbered."""
    kind, found = as_text(group.attrs.get("pandas_type", "")), dict[str, Stored]()
    for label, stored in (
        _fixed(path, group, get) if kind == "frame" else _table(path, group, get) if kind == "frame_table" else ()
    ):
        found[f"{label} ({len(found) + 1})" if label in found else label] = stored
    return found
