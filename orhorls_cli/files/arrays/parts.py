"""This module finds the arrays and columns that `--x`, `--y` and `--time` name in a file, and reads their rows."""

import math
from collections.abc import Callable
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
from .stored import Container, StoredArray

_READ_AHEAD_DIVISOR = 4
"""Reading ahead within an HDF5 chunk takes at most `limits.CELLS // this` numbers, to bound the memory use."""


@dataclass
class Part:
    """One item of a command-line option such as `--x`: a whole array, some of its columns, or one field of records."""

    name: str
    """The array's name or path in the file."""
    stored: StoredArray
    """The description of the whole array, through which it is loaded."""
    selector: str | None = None
    """The text after the colon of an item such as "log:temp" or "table:2-4", or None for the whole array."""
    axis: int = 0
    """The index of the time axis within the property `shape`."""
    columns: list[int] | None = None
    """The chosen columns of the array, counted from 0, or None for all of them."""
    split_complex: bool = False
    """True if each column is complex, and is read as two: its real component and then its imaginary component."""

    @property
    def _selects_field(self) -> bool:
        """Whether `selector` names a field of the array's records, as opposed to column numbers or nothing."""
        return self.selector in (self.stored.dtype.names or ())

    @property
    def field(self) -> str | None:
        """The name of the record field that holds the data, or None if the data are not a field of records."""
        if self.stored.column is not None:
            return self.stored.column.field
        return self.selector if self._selects_field else None

    @property
    def key(self) -> tuple[str, str | None]:
        """The pair (array name, field), which is equal for all parts that take columns from one array or field."""
        return self.name, self.field

    @property
    def is_character_matrix(self) -> bool:
        """Whether the array is a matrix of single characters, in which netCDF stores one text in each row."""
        return self.stored.dtype == "S1" and len(self.stored.shape) == 2

    @property
    def axes(self) -> list[int]:
        """The axes of the stored array that count as rows or columns.

        An array of more than two axes loses those of length 1, but keeps at least one. A matrix of characters has only
        its first axis, since each of its rows is one text.
        """
        if self.is_character_matrix:
            return [0]
        shape = self.stored.shape
        if len(shape) <= 2:
            return list(range(len(shape)))
        long_axes = [axis for axis, length in enumerate(shape) if length != 1]
        return long_axes if long_axes else [0]

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the array's `axes`. The choice of `columns` does not change them."""
        return tuple(self.stored.shape[axis] for axis in self.axes)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the chosen field, which may have a shape of its own, or else the type of the array."""
        if self.field and self.stored.dtype.names:
            return self.stored.dtype[self.field]
        return self.stored.dtype

    def holds_complex(self) -> bool:
        """Return whether the data are complex. This loads the array, since older MATLAB files show it only then."""
        loaded = self.stored.load()
        if isinstance(loaded, np.ndarray) and self.field is None:
            return is_complex_type(loaded.dtype)
        return is_complex_type(self.dtype.base)

    @property
    def item(self) -> str:
        """The text that names these data in a command-line option such as `--x`, for example "rig/u" or "table:2-4"."""
        return self.name if self.selector is None else f"{self.name}:{self.selector}"

    @property
    def width(self) -> int:
        """The number of columns in the array or field, whether chosen or not. A complex column counts once."""
        n_rows = max(self.shape[self.axis], 1)
        entries_per_row = math.prod(self.shape) // n_rows
        numbers_per_entry = math.prod(self.dtype.shape)
        return entries_per_row * numbers_per_entry

    @property
    def written_rows(self) -> int:
        """The length of the time axis, less the end of a very large HDF5 dataset that was never written."""
        written_shape = self.stored.extent() if self.stored.extent else self.stored.shape
        return written_shape[self.axes[self.axis]]

    @property
    def chosen(self) -> list[int]:
        """The chosen columns, counted from 0. They are all of the columns if the field `columns` lists none."""
        return self.columns if self.columns else list(range(self.width))

    @property
    def items(self) -> list[str]:
        """For each chosen column, the text that names it in an option such as `--x`: "u:2" for the second column of u.

        An array of one column gives just "u". All columns of a record field get the same text, such as "log:temp".
        """
        if self._selects_field:
            return [f"{self.name}:{self.selector}" for _ in range(self.width)]
        if self.width == 1:
            return [self.name]
        return [f"{self.name}:{column + 1}" for column in self.chosen]

    @property
    def names(self) -> list[str]:
        """For each chosen column, its name in the results.

        An array "u" of one column gives "u". If it has several, its second is "u2", or "u1_2" for an array "u1".
        """
        if self.stored.column is not None:
            base_name = self.name.rpartition("/")[2]
        elif self.field:
            base_name = self.field
        else:
            base_name = self.name
        if self.width == 1:
            return [base_name]
        return [_numbered_name(base_name, column + 1) for column in self.chosen]


def _numbered_name(name: str, number: int) -> str:
    """Return the name followed by the number, with an underscore between them if the name ends in a digit."""
    separator = "_" if name[-1].isdigit() else ""
    return f"{name}{separator}{number}"


class _ChunkBuffer:
    """Reads rows of one stored array in whole HDF5 chunks, and keeps them, so that no chunk is decompressed twice."""

    def __init__(self, part: Part) -> None:
        """Start with an empty buffer for the array of `part`. `part.axis` must already say which axis is time."""
        self._stored = part.stored
        self._time_axis = part.axes[part.axis]
        self._length = part.shape[part.axis]
        chunk_rows = part.stored.chunks[self._time_axis] if part.stored.chunks else 1
        max_rows = max(limits.CELLS // _READ_AHEAD_DIVISOR // part.width, 1)
        self._chunk_rows = min(chunk_rows, max_rows)
        self._start = 0
        """The first row of the array that the buffer holds."""
        self._stop = 0
        """The first row of the array after those that the buffer holds."""
        self._raw: Any = None
        self._unwritten: Mask | None = None
        self.fields: set[str] = set()
        """The record fields to read from an HDF5 dataset. If the set is empty, whole entries are read."""

    def rows(self, start: int, stop: int) -> tuple[Any, Mask | None]:
        """Return the stored rows `start:stop` with time as their first axis, and a mask of the entries never written.

        The mask is None if the whole array was written. `start` must not decrease from one call to the next.
        """
        if stop > self._stop:
            self._refill(start, stop)
        rows = slice(start - self._start, stop - self._start)
        unwritten = None if self._unwritten is None else self._unwritten[rows]
        return self._raw[rows], unwritten

    def _refill(self, start: int, stop: int) -> None:
        """Buffer the rows from `start` to the first chunk boundary at or after `stop`, reading only the new ones."""
        n_chunks = (stop + self._chunk_rows - 1) // self._chunk_rows
        new_stop = min(n_chunks * self._chunk_rows, self._length)
        raw, unwritten = self._read(max(start, self._stop), new_stop)
        if start < self._stop:
            first_kept = start - self._start
            raw = np.concatenate([self._raw[first_kept:], raw])
            if unwritten is None or self._unwritten is None:
                unwritten = None
            else:
                unwritten = np.concatenate([self._unwritten[first_kept:], unwritten])
        self._raw = raw
        self._unwritten = unwritten
        self._start = start
        self._stop = new_stop

    def _read(self, start: int, stop: int) -> tuple[Any, Mask | None]:
        """Return rows `start:stop` from the file with time first, and a mask of unwritten entries or None."""
        stored = self._stored
        data = stored.load()
        n_axes = getattr(data, "ndim", len(stored.shape))
        time_axis = n_axes - 1 - self._time_axis if stored.transposed else self._time_axis
        index = tuple(slice(start, stop) if axis == time_axis else slice(None) for axis in range(n_axes))
        if self.fields and hasattr(data, "fields"):
            data = data.fields(sorted(self.fields))
        raw = data[index]
        unwritten = stored.unwritten(index, raw)
        if unwritten is not None:
            unwritten = np.moveaxis(unwritten, time_axis, 0)
        return np.moveaxis(raw, time_axis, 0), unwritten


class PartReader:
    """Reads blocks of rows from selected arrays. The blocks must be asked for in rising order of their rows.

    Selections (`Part`) from the same stored array share one buffer, so that the array is read only once.
    """

    def __init__(self, parts: list[Part], where: str) -> None:
        """Prepare to read any of the `parts` (arrays, or columns of them).

        `where` is the file's name in error messages.
        """
        self._where = where
        self._buffers: dict[Callable[[], Any], _ChunkBuffer] = {}
        """Maps an array's `load` function to its buffer.

        Columns that pandas stored in one dataset share that function, and so share a buffer.
        """
        for part in parts:
            buffer = self._buffers.setdefault(part.stored.load, _ChunkBuffer(part))
            if part.field:
                buffer.fields.add(part.field)

    def raw(self, part: Part, start: int, stop: int) -> tuple[Any, Mask | None]:
        """Return rows `start:stop` of `part` in their stored type, and a mask of the entries never written.

        Both arrays have the shape (rows, chosen columns). The mask is None if the whole array was written.
        """
        n_rows = stop - start
        raw, unwritten = self._buffers[part.stored.load].rows(start, stop)
        if part.is_character_matrix:
            raw = np.ascontiguousarray(raw).view(f"S{raw.shape[1]}")
            unwritten = None
        if part.field:
            raw = raw[part.field]
        raw = raw.reshape(n_rows, -1)
        if unwritten is not None:
            numbers_per_entry = raw.size // unwritten.size
            unwritten = unwritten.reshape(n_rows, -1).repeat(numbers_per_entry, axis=1)

        columns = part.columns if part.stored.column is None else [part.stored.column.position]
        if columns is not None:
            raw = raw[:, columns]
            if unwritten is not None:
                unwritten = unwritten[:, columns]
        return raw, unwritten

    def values(self, parts: list[Part], start: int, stop: int, markers: list[float]) -> Array:
        """Return rows `start:stop` of the `parts` side by side, as contiguous float64 (rows, columns).

        The netCDF attributes are applied. Fill values, entries never written, and the `markers` (numbers that the user
        declared, with `--missing`, to mean "no reading") become NaN. A complex column gives two columns: its real and
        its imaginary component.
        """
        if not parts:
            return np.empty((stop - start, 0))
        pieces = []
        for part in parts:
            raw, unwritten = self.raw(part, start, stop)
            decode = unpack_complex if part.split_complex else unpack
            values = decode(raw, part.stored.attributes(), markers, f"{self._where}: {part.name}")
            if unwritten is not None:
                if part.split_complex:
                    unwritten = unwritten.repeat(2, axis=1)
                values = np.where(unwritten, np.nan, values)
            pieces.append(values)
        joined = pieces[0] if len(pieces) == 1 else np.hstack(pieces)
        return np.ascontiguousarray(joined)

    def texts(self, part: Part, start: int, stop: int) -> Times:
        """Return rows `start:stop` of a `part` of times or labels, with the shape (rows, chosen columns).

        Text and dates are returned as text, and plain numbers as numbers.
        """
        raw, _ = self.raw(part, start, stop)
        cells = as_times(raw.ravel(), part.stored.attributes(), f"{self._where}: {part.name}")
        return cells.reshape(raw.shape)


def describe_arrays(container: Container) -> str:
    """Return a sentence for an error message that lists the file's arrays, with their shapes and fields."""
    labels = []
    for name, stored in container.listing().items():
        if not stored.shape:
            labels.append(name)
        elif stored.dtype.names:
            labels.append(f"{name} {stored.shape} with fields {' '.join(stored.dtype.names)}")
        else:
            labels.append(f"{name} {stored.shape}")
    return f"Its arrays: {listing(labels)}." if labels else "It holds no arrays."


def _find_array(item: str, container: Container) -> tuple[str, StoredArray] | None:
    """Return (path, array) for the array that the user's text `item` names, or None if it names no single array.

    The text is first tried exactly, as an HDF5 path ("/rig/u") and as a MATLAB name ("rig(1).u"), which examines no
    other array. Then it is matched in any letter case against all paths, and last against pandas' column labels.
    """
    slashed = item.replace(".", "/")
    spellings = list(dict.fromkeys([item.lstrip("/"), slashed, slashed.replace("(1)", "")]))
    for spelling in spellings:
        stored = container.get(spelling) if spelling else None
        if stored is not None:
            return spelling, stored

    # An item such as "table:2-4" selects from an array. Recognising that here spares a listing of the whole file.
    before_colon = item.rpartition(":")[0]
    if before_colon and container.get(before_colon.lstrip("/")) is not None:
        return None

    arrays = container.listing()
    paths = list(arrays)
    pandas_labels = [path.rpartition("/")[2] if arrays[path].column else "" for path in paths]
    searches = [(spelling, paths) for spelling in spellings]
    searches.append((item, pandas_labels))
    for spelling, names in searches:
        matches = matching(spelling, names)
        if len(matches) == 1:
            path = paths[matches[0]]
            return path, arrays[path]
    return None


def _default_table(flag: str, container: Container) -> tuple[str, StoredArray] | None:
    """Return (path, array) for the array to which a bare column number or field name in `--FLAG` refers, or None.

    `flag` is a command-line option's name without dashes, such as "x". The result is the array of that name. Failing
    that, it is the file's only array that has fields, or whose axes are all longer than 1.
    """
    tables = []
    for name, stored in container.listing().items():
        if stored.dtype.names or min(stored.shape, default=0) > 1:
            tables.append((name, stored))
    named_like_flag = _find_array(flag, container)
    if named_like_flag is not None:
        return named_like_flag
    return tables[0] if len(tables) == 1 else None


def _find_part(item: str, flag: str, container: Container) -> Part | None:
    """Return the `Part` that one `item` of `--FLAG` names, or None if the file has no such array.

    `flag` is a command-line option's name without dashes, such as "x". The item is an array's name, as in "u", or a
    name with columns or a field, as in "u:2-4" or "log:temp". A bare "2-4" or "temp" refers to the array that is named
    like the option, or else to the file's only matrix or array of records.
    """
    array = _find_array(item, container)
    if array is not None:
        return Part(*array)
    if ":" in item:
        path, _, selector = item.rpartition(":")
        array = _find_array(path, container)
        return None if array is None else Part(*array, selector)

    table = _default_table(flag, container)
    if table is None:
        return None
    name, stored = table
    if is_range(item) or item in (stored.dtype.names or ()):
        return Part(name, stored, item)
    return None


def find_parts(text: str | None, flag: str, container: Container, takes_complex: bool = False) -> list[Part]:
    """Return a `Part` for each comma-separated item of `text`, or raise `InputError` if one cannot be used.

    For example, "u,table:2-4" gives the array u, and columns 2 to 4 (from 1) of the array table. `flag` is a
    command-line option's name without dashes, such as "x", and is itself the only item if `text` is None. The arrays
    must hold real numbers, or complex ones if `takes_complex`. Only for the option "time" may they hold anything else.
    """
    items = [flag] if text is None else split_items(text, f"--{flag}")
    parts = []
    for item in items:
        part = _find_part(item, flag, container)
        if part is None:
            problem = f"has no array '{item}' (--{flag})" if text else f"has no array named {flag}"
            arrays = describe_arrays(container)
            raise InputError(f"{container.name} {problem}. Choose with --x NAME and --y NAME.\n{arrays}")
        is_complex = takes_complex and is_complex_type(part.dtype.base)
        _check_readable(part, f"{container.name}: {part.name}", must_be_real=flag != "time" and not is_complex)
        parts.append(part)
    return parts


def _check_readable(part: Part, label: str, must_be_real: bool) -> None:
    """Raise `InputError` if `part` cannot be read as rows and columns, or if it `must_be_real` numbers and is not.

    `label` names the array in the message.
    """
    stored = part.stored
    if stored.problem is not None:
        raise InputError(f"{label} is {stored.problem}.")
    if stored.dtype.hasobject:
        stored.load()  # For pickled objects, this call raises an error that says why they are refused.
    # A record of two fields may be one complex number, so only a longer record is certainly a table.
    if stored.dtype.names and part.field is None and len(stored.dtype.names) > 2:
        asked = f" with no field '{part.selector}'" if part.selector else ""
        raise InputError(f"{label} is a table{asked}. Choose its fields, such as {part.name}:{stored.dtype.names[0]}.")
    if must_be_real:
        require_real(part.dtype.base, label)
    if len(part.shape) not in (1, 2) or not all(part.shape):
        raise InputError(f"{label} has the shape {stored.shape}. It needs one or two axes, and some rows.")
    if part.selector is not None and part.field is None and not is_range(part.selector):
        raise InputError(f"{label} has no column '{part.selector}'. Give a number or a range, from 1.")


def every_part(container: Container) -> list[Part]:
    """Return one `Part` for each array of the file, or for each field of an array of records.

    MATLAB's complex numbers, which are records of the fields "real" and "imag", count as one array.
    """
    parts = []
    for name, stored in container.listing().items():
        fields = stored.dtype.names
        if not fields or fields == MATLAB_FIELDS:
            parts.append(Part(name, stored))
        else:
            parts += [Part(name, stored, field) for field in fields]
    return parts


def is_column(part: Part, kinds: str) -> bool:
    """Return whether `part` can supply columns of a log, and has one of the NumPy `kinds` of type, such as "fiub".

    It must be readable, have one or two axes, not be empty, and not lie in the group "truth", which holds the known
    answers of a simulation. An array of objects counts only if it holds HDF5 strings, and not pickles or lists.
    """
    if part.dtype.hasobject:
        # h5py notes the Python type of variable-length entries in the metadata of their dtype.
        entry_types = dict(part.dtype.metadata or {}).values()
        if not any(entry_type in (str, bytes) for entry_type in entry_types):
            return False
    if len(part.shape) not in (1, 2) or not all(part.shape):
        return False
    if part.name.startswith("truth/"):
        return False
    return part.dtype.base.kind in kinds and part.stored.problem is None


def numeric_parts(container: Container, taken: list[Part], length: int | None = None) -> list[Part]:
    """Return every array or field of real numbers that has an axis of this `length`, and is not among the `taken`.

    Arrays of dates, which have a unit such as "hours since 2000-01-01", are left out. By default, `length` is the
    longest axis of any numeric array.
    """
    parts = []
    for part in every_part(container):
        if is_column(part, "fiub") and not is_time(part.stored.attributes()):
            parts.append(part)
    if not length:
        length = max((max(part.shape) for part in parts), default=0)
    taken_keys = {part.key for part in taken}
    return [part for part in parts if length in part.shape and part.key not in taken_keys]


def complex_parts(container: Container) -> list[Part]:
    """Return one `Part` for each array of the file that has a complex type and one or two axes."""
    parts = [Part(name, stored) for name, stored in container.listing().items()]
    return [part for part in parts if is_complex_type(part.dtype.base) and is_column(part, "cV")]
