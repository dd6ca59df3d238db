"""The items of `--x`, `--y` and `--time` among a file's arrays, and reading their rows."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import limits
from ...arrays import Array, Mask, require_real
from ...errors import InputError, listing
from ...survey.times import Times
from ..columns import is_range, matching, split_items
from .complex_values import MATLAB_FIELDS, is_complex_type, unpack_complex
from .conventions import as_times, is_time, unpack
from .stored import Container, Stored


@dataclass
class Part:
    """An array, or some columns or a field of it."""

    name: str
    stored: Stored
    within: str | None = None
    axis: int = 0
    """The time axis of `shape`."""
    columns: list[int] | None = None
    split: bool = False
    """Each column is read as two: its real and its imaginary part."""

    @property
    def field(self) -> str | None:
        if self.stored.column is not None:
            return self.stored.column[0]
        return self.within if self.within in (self.stored.dtype.names or ()) else None

    @property
    def key(self) -> tuple[str, str | None]:
        """The same for all parts of one array or field."""
        return self.name, self.field

    @property
    def is_characters(self) -> bool:
        """netCDF keeps a text as a row of single characters."""
        return self.stored.dtype == "S1" and len(self.stored.shape) == 2

    @property
    def axes(self) -> list[int]:
        """The stored axes that count. Beyond two, those of length 1 do not."""
        shape = self.stored.shape[: 1 if self.is_characters else None]
        return [axis for axis in range(len(shape)) if len(shape) <= 2 or shape[axis] != 1] or [0][: len(shape)]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stored.shape[axis] for axis in self.axes)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.stored.dtype[self.field] if self.field and self.stored.dtype.names else self.stored.dtype

    def holds_complex(self) -> bool:
        """This loads the array, as only then does a MATLAB file before v7.3 show it."""
        loaded = self.stored.load()
        is_plain = isinstance(loaded, np.ndarray) and self.field is None
        return is_complex_type(loaded.dtype if is_plain else self.dtype.base)

    @property
    def item(self) -> str:
        """How a flag names the whole part."""
        is_whole = self.within is None
        return self.name if is_whole else f"{self.name}:{self.within}"

    @property
    def width(self) -> int:
        return math.prod(self.shape) // max(self.shape[self.axis], 1) * math.prod(self.dtype.shape)

    @property
    def written_rows(self) -> int:
        return (self.stored.extent() if self.stored.extent else self.stored.shape)[self.axes[self.axis]]

    @property
    def chosen(self) -> list[int]:
        return self.columns or list(range(self.width))

    @property
    def items(self) -> list[str]:
        """How a flag names each chosen column."""
        if self.within in (self.stored.dtype.names or ()):
            return [f"{self.name}:{self.within}"] * self.width
        return [self.name] if self.width == 1 else [f"{self.name}:{column + 1}" for column in self.chosen]

    @property
    def names(self) -> list[str]:
        name = self.name.rpartition("/")[2] if self.stored.column else self.field or self.name
        if self.width == 1:
            return [name]
        return [f"{name}{'_' * name[-1].isdigit()}{column + 1}" for column in self.chosen]


class _Slab:
    """Rows of one stored array, read in whole chunks, so that none is unpacked twice."""

    def __init__(self, part: Part) -> None:
        self._stored, self._start, self._stop = part.stored, 0, 0
        self._axis, self._length = part.axes[part.axis], part.shape[part.axis]
        self._chunk = part.stored.chunks[self._axis] if part.stored.chunks else 1
        self._chunk = min(self._chunk, max(limits.CELLS // 4 // part.width, 1))
        self._raw: Any = None
        self._holes: Mask | None = None
        self.fields: set[str] = set()

    def rows(self, start: int, stop: int) -> tuple[Any, Mask | None]:
        """With time first, and which entries were never written."""
        if stop > self._stop:
            kept = slice(start - self._start, None) if start < self._stop else None
            end = min(-(-stop // self._chunk) * self._chunk, self._length)
            raw, holes = self._read(max(start, self._stop), end)
            if kept is not None:
                raw = np.concatenate([self._raw[kept], raw])
                holes = None if holes is None or self._holes is None else np.concatenate([self._holes[kept], holes])
            self._raw, self._holes, self._start, self._stop = raw, holes, start, end
        rows = slice(start - self._start, stop - self._start)
        return self._raw[rows], None if self._holes is None else self._holes[rows]

    def _read(self, start: int, stop: int) -> tuple[Any, Mask | None]:
        stored, data = self._stored, self._stored.load()
        count = getattr(data, "ndim", len(stored.shape))
        axis = count - 1 - self._axis if stored.transposed else self._axis
        index = tuple(slice(start, stop) if each == axis else slice(None) for each in range(count))
        raw = (data.fields(sorted(self.fields)) if self.fields and hasattr(data, "fields") else data)[index]
        holes = stored.holes(index, raw)
        return np.moveaxis(raw, axis, 0), None if holes is None else np.moveaxis(holes, axis, 0)


class PartReader:
    """Reads parts in rising order of their rows. Those of one array share its slab."""

    def __init__(self, parts: list[Part], where: str) -> None:
        self._where, self._slabs = where, dict[Any, _Slab]()
        for part in parts:
            self._slabs.setdefault(part.stored.load, _Slab(part)).fields.update(filter(None, [part.field]))

    def raw(self, part: Part, start: int, stop: int) -> tuple[Any, Mask | None]:
        raw, holes = self._slabs[part.stored.load].rows(start, stop)
        if part.is_characters:
            raw, holes = np.ascontiguousarray(raw).view(f"S{raw.shape[1]}"), None
        raw = (raw[part.field] if part.field else raw).reshape(stop - start, -1)
        if holes is not None:
            holes = holes.reshape(stop - start, -1).repeat(raw.size // holes.size, axis=1)
        if (columns := [part.stored.column[1]] if part.stored.column else part.columns) is not None:
            raw, holes = raw[:, columns], None if holes is None else holes[:, columns]
        return raw, holes

    def values(self, parts: list[Part], start: int, stop: int, markers: list[float]) -> Array:
        if not parts:
            return np.empty((stop - start, 0))
        pieces = []
        for part in parts:
            raw, holes = self.raw(part, start, stop)
            read = unpack_complex if part.split else unpack
            values = read(raw, part.stored.attributes(), markers, f"{self._where}: {part.name}")
            if holes is not None and part.split:
                holes = holes.repeat(2, axis=1)
            pieces.append(values if holes is None else np.where(holes, np.nan, values))
        return np.ascontiguousarray(pieces[0] if len(pieces) == 1 else np.hstack(pieces))

    def texts(self, part: Part, start: int, stop: int) -> Times:
        raw = self.raw(part, start, stop)[0]
        return as_times(raw.ravel(), part.stored.attributes(), f"{self._where}: {part.name}").reshape(raw.shape)


def describe(container: Container) -> str:
    def label(name: str, stored: Stored) -> str:
        fields = f" with fields {' '.join(stored.dtype.names)}" if stored.dtype.names else ""
        return f"{name} {stored.shape}{fields}" if stored.shape else name

    labels = [label(name, stored) for name, stored in container.listing().items()]
    return f"Its arrays: {listing(labels)}." if labels else "It holds no arrays."


def _find(item: str, container: Container) -> tuple[str, Stored] | None:
    """Exactly if possible, as HDF5 or MATLAB would spell it, which looks at nothing else. Then in any letter case."""
    slashed = item.replace(".", "/")
    spellings = list(dict.fromkeys([item.lstrip("/"), slashed, slashed.replace("(1)", "")]))
    for spelling in filter(None, spellings):
        if (stored := container.get(spelling)) is not None:
            return spelling, stored
    if (head := item.rpartition(":")[0]) and container.get(head.lstrip("/")) is not None:
        return None
    arrays = container.listing()
    names = list(arrays)
    columns = [name.rpartition("/")[2] if arrays[name].column else "" for name in names]
    for spelling, among in [*((spelling, names) for spelling in spellings), (item, columns)]:
        if len(found := matching(spelling, among)) == 1:
            return names[found[0]], arrays[names[found[0]]]
    return None


def _only_table(letter: str, container: Container) -> tuple[str, Stored] | None:
    tables = [each for each in container.listing().items() if each[1].dtype.names or min(each[1].shape, default=0) > 1]
    return _find(letter, container) or (tables[0] if len(tables) == 1 else None)


def find_parts(text: str | None, flag: str, container: Container, takes_complex: bool = False) -> list[Part]:
    """The parts that a flag such as "x" names."""
    parts = []
    for item in [flag] if text is None else split_items(text, f"--{flag}"):
        found, within = _find(item, container), None
        if found is None and ":" in item:
            path, _, within = item.rpartition(":")
            found = _find(path, container)
        elif found is None and (table := _only_table(flag, container)) is not None:
            found, within = table if is_range(item) or item in (table[1].dtype.names or ()) else None, item
        if found is None:
            problem = f"has no array '{item}' (--{flag})" if text else f"has no array named {flag}"
            raise InputError(f"{container.name} {problem}. Choose with --x NAME and --y NAME.\n{describe(container)}")
        parts.append(Part(*found, within))
        is_complex = takes_complex and is_complex_type(parts[-1].dtype.base)
        _check(parts[-1], f"{container.name}: {parts[-1].name}", numbers=flag != "time" and not is_complex)
    return parts


def every_part(container: Container) -> list[Part]:
    """Each array, or field of one. MATLAB's complex numbers are no table of two fields."""
    parts = []
    for name, stored in container.listing().items():
        fields = stored.dtype.names
        if not fields or fields == MATLAB_FIELDS:
            parts.append(Part(name, stored))
        else:
            parts += [Part(name, stored, field) for field in fields]
    return parts


def is_column(part: Part, kinds: str) -> bool:
    """Whether it has one or two axes, and one of these kinds of NumPy's. Pickles and lists are no text."""
    text = not part.dtype.hasobject or any(kind in (str, bytes) for kind in dict(part.dtype.metadata or {}).values())
    shaped = len(part.shape) in (1, 2) and all(part.shape) and not part.name.startswith("truth/")
    return part.dtype.base.kind in kinds and text and shaped and part.stored.problem is None


def numeric_parts(container: Container, taken: list[Part], length: int | None = None) -> list[Part]:
    """Every other array or field of numbers with an axis of that length, by default the longest that there is."""
    parts = [
        part for part in every_part(container) if is_column(part, "fiub") and not is_time(part.stored.attributes())
    ]
    length, used = (
        length or max((max(part.shape) for part in parts), default=0),
        [(part.name, part.field) for part in taken],
    )
    return [part for part in parts if length in part.shape and (part.name, part.field) not in used]


def complex_parts(container: Container) -> list[Part]:
    """Each array whose type is complex, and that has one or two axes."""
    parts = [Part(name, stored) for name, stored in container.listing().items()]
    return [part for part in parts if is_complex_type(part.dtype.base) and is_column(part, "cV")]


def _check(part: Part, label: str, numbers: bool) -> None:
    stored = part.stored
    if stored.problem is not None:
        raise InputError(f"{label} is {stored.problem}.")
    if stored.dtype.hasobject:
        stored.load()  # a pickle has its own refusal
    if stored.dtype.names and part.field is None and len(stored.dtype.names) > 2:
        asked = f" with no field '{part.within}'" if part.within else ""
        raise InputError(f"{label} is a table{asked}. Choose its fields, such as {part.name}:{stored.dtype.names[0]}.")
    if numbers:
        require_real(part.dtype.base, label)
    if len(part.shape) not in (1, 2) or not all(part.shape):
        raise InputError(f"{label} has the shape {stored.shape}. It needs one or two axes, and some rows.")
    if part.within is not None and part.field is None and not is_range(part.within):
        raise InputError(f"{label} has no column '{part.within}'. Give a number or a range, from 1.")
