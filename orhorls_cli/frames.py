"""pandas' and polars' frames and series, through narwhals. It is imported only when one of those is met."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .errors import InputError

_NULLS = ("nan", "NaT", "<NA>")
"""How pandas' gaps print."""


def is_frame(values: Any) -> bool:
    """Or a series."""
    if type(values) is np.ndarray:
        return False
    return any(
        kind.__module__.partition(".")[0] in ("pandas", "polars") and kind.__name__ in ("DataFrame", "Series")
        for kind in type(values).__mro__
    )


def _numbers(column: Any) -> NDArray[np.float64]:
    import narwhals

    return np.asarray(column.cast(narwhals.Float64).to_numpy(), dtype=float)


class Index(NamedTuple):
    name: str
    cells: NDArray[Any]


class Frame:
    def __init__(self, native: Any, what: str) -> None:
        """`what` is its name in errors."""
        import narwhals

        self.is_series = not hasattr(native, "columns")
        self._what = what
        try:
            self._frame = narwhals.from_native(native.to_frame() if self.is_series else native, eager_only=True)
        except ValueError as error:
            raise InputError(f"{what} cannot be read: {error}") from error
        self.names: list[Any] = list(self._frame.columns)
        self._kinds = list(self._frame.schema.values())
        self.numeric = [at for at, kind in enumerate(self._kinds) if kind.is_numeric() or kind == narwhals.Boolean]
        self.dated = [at for at, kind in enumerate(self._kinds) if kind in (narwhals.Datetime, narwhals.Date)]

    def __len__(self) -> int:
        return len(self._frame)

    def column(self, at: int) -> Any:
        return self._frame.get_column(self.names[at])

    def position(self, key: Any) -> int:
        """Of a column's name, or else of its number from 0."""
        if key not in self.names and key not in range(len(self.names)):
            raise InputError(f"{self._what} has no column {key!r}.")
        return self.names.index(key) if key in self.names else int(key)

    def cells(self, at: int) -> NDArray[Any]:
        """A column, as `as_cells` gives it."""
        return _numbers(self.column(at)) if at in self.numeric else as_cells(self.column(at).to_native())

    def numbers(self, columns: list[int] | None = None) -> NDArray[np.float64]:
        """Of those columns or of all, with NaN for a null. A series gives one axis."""
        columns = list(range(len(self.names))) if columns is None else columns
        result = np.empty((len(self._frame), len(columns)))
        for slot, at in enumerate(columns):
            cells = self.cells(at)
            if cells.dtype.kind != "f":
                name = self.names[at]
                raise InputError(f"{self._what}: {name} does not hold numbers (its type is {self._kinds[at]}).")
            result[:, slot] = cells
        return result[:, 0] if self.is_series else result

    def only(self, columns: list[int]) -> Any:
        """The caller's kind of frame, with those columns."""
        return self._frame[:, columns].to_native()

    def index(self) -> Index | None:
        """pandas' index, unless it only counts the rows or has several levels."""
        import narwhals

        index = narwhals.maybe_get_index(self._frame)
        if index is None or index.nlevels > 1 or type(index).__name__ == "RangeIndex":
            return None
        return Index("the index" if index.name is None else str(index.name), as_cells(index))

    def dates(self) -> NDArray[Any] | None:
        """Its first column of dates, or else an index of dates or durations."""
        if self.dated:
            return self.cells(self.dated[0])
        index = self.index()
        return index.cells if index is not None and index.cells.dtype.kind in "Mm" else None

    def repaired(self, changed: NDArray[np.bool_], values: NDArray[Any]) -> Any:
        """A copy in which the `changed` cells have those `values`. Both arrays are (rows, columns)."""
        frame = self._frame.clone()
        for at in np.flatnonzero(changed.any(axis=0)).tolist():
            rows = np.flatnonzero(changed[:, at])
            if frame.implementation.is_pandas_like():
                frame.to_native().isetitem(at, _repaired_pandas(self.column(at), rows, values[rows, at]))
            else:
                frame = frame.with_columns(_repaired_polars(self.column(at), rows, values[rows, at]))
        return frame.get_column(self.names[0]).to_native() if self.is_series else frame.to_native()


def _storable(values: NDArray[Any], kind: Any) -> list[Any]:
    """The `values` as a column of narwhals' type `kind` can hold them, with None for NaN."""
    import narwhals

    if not kind.is_integer():
        convert: Any = "{:.15g}".format if kind == narwhals.String else float
        return [None if np.isnan(each) else convert(each) for each in values.tolist()]
    name = str(kind)
    count = 2.0 ** int(name.removeprefix("U").removeprefix("Int"))
    lowest = 0.0 if name.startswith("U") else -count / 2
    values = np.clip(np.rint(values), lowest, np.nextafter(lowest + count, 0))
    return [None if np.isnan(each) else int(each) for each in values.tolist()]


def _repaired_pandas(column: Any, rows: NDArray[np.int64], values: NDArray[Any]) -> Any:
    """NumPy's whole numbers have no gap, so with one they become floats."""
    import narwhals

    dtype = column.to_native().dtype
    lacks_gaps = isinstance(dtype, np.dtype) and dtype.kind in "iub"
    if (lacks_gaps and np.isnan(values).any()) or column.dtype == narwhals.Categorical:
        column = column.cast(narwhals.Float64)
    native = column.to_native().copy()
    native.iloc[rows] = type(native)(_storable(values, column.dtype), dtype=native.dtype).array
    return native.array


def _repaired_polars(column: Any, rows: NDArray[np.int64], values: NDArray[Any]) -> Any:
    import narwhals

    kind = column.dtype
    if kind in (narwhals.Categorical, narwhals.Enum):
        return _repaired_polars(column.cast(narwhals.String), rows, values)
    held_as = kind if kind.is_integer() or kind == narwhals.String else narwhals.Float64
    cells = narwhals.new_series("", _storable(values, kind), held_as, backend=column.implementation)
    return column.scatter(rows.tolist(), cells.cast(kind))


def as_cells(values: Any) -> NDArray[Any]:
    """A column as numbers, datetime64, timedelta64 or text. Dates with a zone are in UTC.

    Objects and text are numbers if all of them are, gaps apart, as they would be in a file.
    """
    dtype = getattr(values, "dtype", None)
    if str(dtype).startswith("period"):
        values = getattr(values, "dt", values).to_timestamp()
    elif getattr(dtype, "tz", None) is not None:
        return np.asarray(values, dtype="datetime64[ns]" if dtype.unit == "ns" else "datetime64[us]")  # type: ignore[union-attr]
    cells = np.asarray(values)
    if cells.dtype.kind not in "OSUT":
        return cells
    texts = ["" if each is None or str(each) in _NULLS else str(each) for each in cells.ravel().tolist()]
    try:
        return np.array([float(text or "nan") for text in texts]).reshape(cells.shape)
    except ValueError:
        return np.array(texts, dtype=object).reshape(cells.shape)
