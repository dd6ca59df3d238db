"""pandas' and polars' frames and series, through narwhals. It is loaded only when one of those is met."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import InputError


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


class Frame:
    def __init__(self, native: Any, what: str) -> None:
        import narwhals

        self._series, self._what = not hasattr(native, "columns"), what
        try:
            self._frame = narwhals.from_native(native.to_frame() if self._series else native, eager_only=True)
        except ValueError as error:
            raise InputError(f"{what} cannot be read: {error}") from error
        self.names: list[Any] = list(self._frame.columns)
        self._kinds = list(self._frame.schema.values())
        self.numeric = [at for at, kind in enumerate(self._kinds) if kind.is_numeric() or kind == narwhals.Boolean]

    def __len__(self) -> int:
        return len(self._frame)

    def column(self, at: int) -> Any:
        return self._frame.get_column(self.names[at])

    def position(self, key: Any) -> int:
        """Of a column's name, or else of its number from 0."""
        if key not in self.names and key not in range(len(self.names)):
            raise InputError(f"{self._what} has no column {key!r}.")
        return self.names.index(key) if key in self.names else int(key)

    def numbers(self, columns: list[int] | None = None) -> NDArray[np.float64]:
        """Of those columns or of all, with NaN for a null. A series gives one axis."""
        columns = list(range(len(self.names))) if columns is None else columns
        result = np.empty((len(self._frame), len(columns)))
        for slot, at in enumerate(columns):
            if at not in self.numeric:
                raise InputError(
                    f"{self._what}: {self.names[at]} does not hold numbers (its type is {self._kinds[at]})."
                )
            result[:, slot] = _numbers(self.column(at))
        return result[:, 0] if self._series else result

    @property
    def dates(self) -> int | None:
        """The first column of them."""
        import narwhals

        return next((at for at, kind in enumerate(self._kinds) if kind in (narwhals.Datetime, narwhals.Date)), None)

    def times(self, at: int | None) -> Any:
        """That column, or else pandas' index if it holds dates, or None."""
        import narwhals

        if at is not None:
            return as_times(self.column(at).to_native())
        index = narwhals.maybe_get_index(self._frame)
        return as_times(index) if hasattr(index, "tz") else None

    def repaired(self, changed: NDArray[np.bool_], values: NDArray[Any]) -> Any:
        """A copy with those cells replaced. NumPy's whole numbers have no gap, so with one they become floats."""
        import narwhals

        frame = self._frame.clone()
        for at in np.flatnonzero(changed.any(axis=0)).tolist():
            column, rows = self.column(at), np.flatnonzero(changed[:, at])
            new, kind, dtype = values[rows, at], column.dtype, getattr(column.to_native(), "dtype", None)
            if np.isnan(new).any() and isinstance(dtype, np.dtype) and dtype.kind != "f":
                column = column.cast(narwhals.Float64)
            elif kind.is_integer():
                whole = np.iinfo(str(kind).lower())
                new = np.clip(np.rint(new), whole.min, np.nextafter(whole.max + 1.0, 0))
            cells = [
                None if np.isnan(each) else int(each) if column.dtype.is_integer() else each for each in new.tolist()
            ]
            if frame.implementation.is_pandas_like():
                native = column.to_native().copy()
                native.iloc[rows] = type(native)(cells, dtype=native.dtype).array
                frame.to_native().isetitem(at, native.array)
            else:
                cast = narwhals.new_series(
                    "", cells, narwhals.Float64 if not kind.is_integer() else kind, backend=frame.implementation
                )
                frame = frame.with_columns(column.scatter(rows.tolist(), cast.cast(kind)))
        return frame.get_column(self.names[0]).to_native() if self._series else frame.to_native()


def as_times(values: Any) -> NDArray[Any]:
    """Numbers, datetime64 or text. Dates with a zone are in UTC."""
    zoned = getattr(getattr(values, "dtype", None), "tz", None) is not None
    times = np.asarray(values, dtype="datetime64[us]" if zoned else None)
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "s")
    return (
        np.array(["" if each is None else str(each) for each in times.ravel()], object).reshape(times.shape)
        if times.dtype.kind in "OSU"
        else times
    )
