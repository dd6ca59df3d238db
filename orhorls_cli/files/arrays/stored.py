"""An array in a file, described before it is loaded, and the file that holds such arrays."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import limits
from ...arrays import Mask, as_real
from ...errors import InputError
from ..log import Remarks
from .complex_values import is_complex_type, unpack_complex

Index = tuple[slice, ...]
MATLAB_NUMBERS = {"double", "single", "logical"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}


@dataclass(eq=False)
class Stored:
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[], Any]
    """Gives something to slice, which for HDF5 stays on disk. It raises if the array cannot be read."""
    transposed: bool = False
    """MATLAB v7.3 stores arrays with their axes reversed. `shape` and `chunks` are as MATLAB shows them."""
    chunks: tuple[int, ...] | None = None
    attributes: Callable[[], Mapping[str, Any]] = dict
    """Those that say how to unpack it: see `conventions`."""
    holes: Callable[[Index, Any], Mask | None] = lambda index, raw: None
    """Which entries of a slice of what was loaded were never written, if any."""
    extent: Callable[[], tuple[int, ...]] | None = None
    """The shape up to its last written entry, for an array that is too large and empty to be read whole."""
    problem: str | None = None
    """What it is, if not numbers, and what to do about that."""
    column: tuple[str | None, int] | None = None
    """A named column of a pandas table: the field of what was loaded, and the position in that."""

    def whole(self, where: str, takes_complex: bool = False) -> NDArray[Any]:
        raw = np.asarray(self.load()[()])
        if takes_complex and is_complex_type(raw.dtype):
            values = unpack_complex(raw.reshape(1, -1), {}, [], where).view(complex).reshape(raw.shape)
        else:
            values = as_real(raw, where)
        return values.T if self.transposed else values


def unreadable(problem: str, shape: tuple[int, ...] = ()) -> Stored:
    return Stored(shape, np.dtype(object), lambda: None, problem=problem)


def matlab_problem(kind: str) -> str:
    ways = {"table": "Save table2array(...) of it, or use writetable", "timetable": "Use writetimetable"}
    ways |= {"datetime": "Save posixtime(...) of it", "timeseries": "Save its Data", "sparse": "Save full(...) of it"}
    ways |= {"cell": "Choose one of its cells, as in NAME{1}", "struct": "Choose one of its fields, as in NAME.field"}
    ways["struct array"] = "Choose a field of one element, as in NAME(1).field"
    return f"a MATLAB {kind}, not an array of numbers. {ways.get(kind, 'Save its numbers as a plain matrix')}"


def loaded_whole(name: str, shape: tuple[int, ...], load: Callable[[], Any]) -> Callable[[], Any]:
    @functools.cache
    def checked() -> Any:
        limits.require(f"{name} is loaded whole (HDF5 is streamed); its numbers", math.prod(shape), limits.CELLS)
        return load()

    return checked


def refuse_pickle(name: str) -> Any:
    raise InputError(f"{name} holds pickled objects, which are never loaded. Save it as a plain numeric array.")


@dataclass
class Container:
    name: str
    get: Callable[[str], Stored | None]
    """The array of exactly this name. It looks at no other."""
    listing: Callable[[], Mapping[str, Stored]]
    attributes: dict[str, Any] = field(default_factory=dict)
    growing: bool = False
    """Whether it is still being written, so that its arrays may differ in length."""
    remarks: Remarks = field(default_factory=Remarks)

    @classmethod
    def of(cls, name: str, arrays: Mapping[str, Stored]) -> "Container":
        return cls(name, arrays.get, lambda: arrays)
