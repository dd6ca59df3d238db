"""This module reads, and replaces cells in, the data frames and series of pandas and polars, through narwhals.

narwhals is imported inside the functions that need it, so that only a caller who passes a data frame waits for it.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .errors import InputError

_NULL_TEXTS = ("nan", "NaT", "<NA>")
"""These are the texts that `str` gives for pandas' missing values."""


def is_frame(values: Any) -> bool:
    """Return whether `values` is a DataFrame or a Series of pandas or polars, without importing either library."""
    if type(values) is np.ndarray:
        return False
    for base_class in type(values).__mro__:
        library = base_class.__module__.partition(".")[0]
        if library in ("pandas", "polars") and base_class.__name__ in ("DataFrame", "Series"):
            return True
    return False


class FrameIndex(NamedTuple):
    """The index of a pandas frame, in the form of one more column."""

    name: str
    """The name of the index, or "the index" if it has none."""
    cells: NDArray[Any]
    """The index's value for each row, as numbers, datetime64, timedelta64 or text."""


class Frame:
    """Gives one interface to a data frame or a series of pandas or polars. A series counts as one column."""

    def __init__(self, native: Any, what: str) -> None:
        """Wrap the pandas or polars object `native`. `what` is its name in error messages, such as "x"."""
        import narwhals  # Imported here to keep the start-up quick.

        self.is_series = not hasattr(native, "columns")
        """True if the wrapped object is a series, and False if it is a data frame."""
        self._what = what
        try:
            native_frame = native.to_frame() if self.is_series else native
            self._frame = narwhals.from_native(native_frame, eager_only=True)
        except ValueError as error:
            raise InputError(f"{what} cannot be read: {error}") from error
        self.names: list[Any] = list(self._frame.columns)
        """The label of each column. pandas allows labels that are not text."""
        self._dtypes = list(self._frame.schema.values())
        self.numeric = [at for at, dtype in enumerate(self._dtypes) if dtype.is_numeric() or dtype == narwhals.Boolean]
        """The positions, from 0, of the columns whose type is numeric or Boolean."""
        self.dated = [at for at, dtype in enumerate(self._dtypes) if dtype in (narwhals.Datetime, narwhals.Date)]
        """The positions, from 0, of the columns whose type is a date, with or without a time of day."""

    def __len__(self) -> int:
        return len(self._frame)

    def column(self, at: int) -> Any:
        """Return the column at position `at`, counted from 0, as a narwhals series."""
        return self._frame.get_column(self.names[at])

    def position(self, key: Any) -> int:
        """Return the position of the column whose label is `key`. A `key` that is no label may be a position from 0."""
        if key in self.names:
            return self.names.index(key)
        if key in range(len(self.names)):
            return int(key)
        raise InputError(f"{self._what} has no column {key!r}.")

    def cells(self, at: int) -> NDArray[Any]:
        """Return the column at position `at` as an array (rows,) of float64, datetime64, timedelta64 or text."""
        column = self.column(at)
        if at in self.numeric:
            return _as_floats(column)
        return as_cells(column.to_native())

    def numbers(self, columns: list[int] | None = None) -> NDArray[np.float64]:
        """Return the columns at these positions, by default all, as float64 (rows, columns) with NaN for a null.

        A series gives the shape (rows,). A column that does not hold numbers raises `InputError`.
        """
        if columns is None:
            columns = list(range(len(self.names)))
        result = np.empty((len(self._frame), len(columns)))
        for slot, at in enumerate(columns):
            cells = self.cells(at)
            if cells.dtype.kind != "f":
                name = self.names[at]
                raise InputError(f"{self._what}: {name} does not hold numbers (its type is {self._dtypes[at]}).")
            result[:, slot] = cells
        return result[:, 0] if self.is_series else result

    def only(self, columns: list[int]) -> Any:
        """Return a data frame of the caller's own library that has only the columns at these positions."""
        return self._frame[:, columns].to_native()

    def index(self) -> FrameIndex | None:
        """Return pandas' index, or None if there is none, or it only counts the rows, or it has several levels."""
        import narwhals  # Imported here to keep the start-up quick.

        index = narwhals.maybe_get_index(self._frame)
        if index is None or index.nlevels > 1 or type(index).__name__ == "RangeIndex":
            return None
        name = "the index" if index.name is None else str(index.name)
        return FrameIndex(name, as_cells(index))

    def dates(self) -> NDArray[Any] | None:
        """Return the first date column (rows,), or else an index of dates or durations, or else None."""
        if self.dated:
            return self.cells(self.dated[0])
        index = self.index()
        if index is not None and index.cells.dtype.kind in "Mm":
            return index.cells
        return None

    def repaired(self, changed: NDArray[np.bool_], values: NDArray[Any]) -> Any:
        """Return a copy of the caller's frame or series in which each cell marked in `changed` is taken from `values`.

        Both arrays have the shape (rows, columns) of the whole frame. A NaN in `values` becomes a missing value.
        """
        frame = self._frame.clone()
        for at in np.flatnonzero(changed.any(axis=0)).tolist():
            rows = np.flatnonzero(changed[:, at])
            if frame.implementation.is_pandas_like():
                new_column = _repaired_pandas(self.column(at), rows, values[rows, at])
                frame.to_native().isetitem(at, new_column)
            else:
                new_column = _repaired_polars(self.column(at), rows, values[rows, at])
                frame = frame.with_columns(new_column)
        if self.is_series:
            return frame.get_column(self.names[0]).to_native()
        return frame.to_native()


def _as_floats(column: Any) -> NDArray[np.float64]:
    """Return a numeric narwhals series as a float64 array (rows,), with NaN for a null."""
    import narwhals  # Imported here to keep the start-up quick.

    return np.asarray(column.cast(narwhals.Float64).to_numpy(), dtype=float)


def _storable(values: NDArray[Any], dtype: Any) -> list[Any]:
    """Return the floats `values` as Python objects that a column of the narwhals type `dtype` can hold.

    NaN becomes None. For an integer type, the values are rounded and clipped to the type's range. For a string type,
    they are written with up to 15 significant digits.
    """
    import narwhals  # Imported here to keep the start-up quick.

    convert: Any
    if dtype.is_integer():
        values = _rounded_into_range(values, str(dtype))
        convert = int
    elif dtype == narwhals.String:
        convert = "{:.15g}".format
    else:
        convert = float
    return [None if np.isnan(value) else convert(value) for value in values.tolist()]


def _rounded_into_range(values: NDArray[Any], type_name: str) -> NDArray[Any]:
    """Return the floats rounded, and clipped so that `int` of each fits an integer type such as "Int16" or "UInt8"."""
    bits = int(type_name.removeprefix("U").removeprefix("Int"))
    n_integers = 2.0**bits
    lowest = 0.0 if type_name.startswith("U") else -n_integers / 2
    # A float cannot hold the largest 64-bit integer, so the upper bound is the last float before the range ends.
    highest = np.nextafter(lowest + n_integers, 0)
    return np.clip(np.rint(values), lowest, highest)


def _repaired_pandas(column: Any, rows: NDArray[np.int64], values: NDArray[Any]) -> Any:
    """Return a pandas array that is a copy of the narwhals series `column`, with `values` put in the given `rows`.

    The type is kept, with two exceptions that become float64: a categorical column, and a column of NumPy integers or
    Booleans that must take a NaN, since those types have no missing value.
    """
    import narwhals  # Imported here to keep the start-up quick.

    dtype = column.to_native().dtype
    cannot_hold_nan = isinstance(dtype, np.dtype) and dtype.kind in "iub"
    if (cannot_hold_nan and np.isnan(values).any()) or column.dtype == narwhals.Categorical:
        column = column.cast(narwhals.Float64)
    native = column.to_native().copy()
    series_class = type(native)
    new_cells = series_class(_storable(values, column.dtype), dtype=native.dtype)
    native.iloc[rows] = new_cells.array
    return native.array


def _repaired_polars(column: Any, rows: NDArray[np.int64], values: NDArray[Any]) -> Any:
    """Return a copy of the narwhals series `column`, which wraps a polars one, with `values` put in the given `rows`.

    The type is kept, except that a categorical or enum column becomes a string column.
    """
    import narwhals  # Imported here to keep the start-up quick.

    dtype = column.dtype
    if dtype in (narwhals.Categorical, narwhals.Enum):
        return _repaired_polars(column.cast(narwhals.String), rows, values)
    initial_dtype = dtype if dtype.is_integer() or dtype == narwhals.String else narwhals.Float64
    new_cells = narwhals.new_series("", _storable(values, dtype), initial_dtype, backend=column.implementation)
    return column.scatter(rows.tolist(), new_cells.cast(dtype))


def as_cells(values: Any) -> NDArray[Any]:
    """Return a series, an index or any array-like as a NumPy array of numbers, datetime64, timedelta64 or text.

    Dates with a time zone are converted to UTC, and pandas Periods to their start. Objects and text become floats if
    every cell that is not missing is a number, as they would in a file. Otherwise they become text, with "" where
    missing.
    """
    dtype: Any = getattr(values, "dtype", None)
    if str(dtype).startswith("period"):
        # A pandas series has `to_timestamp` for its values under `.dt`, and an index has it directly.
        values = getattr(values, "dt", values).to_timestamp()
    elif getattr(dtype, "tz", None) is not None:
        utc_dtype = "datetime64[ns]" if dtype.unit == "ns" else "datetime64[us]"
        return np.asarray(values, dtype=utc_dtype)

    cells = np.asarray(values)
    holds_objects_or_text = cells.dtype.kind in "OSUT"
    if not holds_objects_or_text:
        return cells
    texts = ["" if cell is None or str(cell) in _NULL_TEXTS else str(cell) for cell in cells.ravel().tolist()]
    try:
        numbers = [float(text) if text else np.nan for text in texts]
    except ValueError:
        return np.array(texts, dtype=object).reshape(cells.shape)
    return np.array(numbers).reshape(cells.shape)
