"""This module aligns the data frames x and y of a Python call: columns by their names, and rows by their dates."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import InputError, listing
from .findings import Finding, warn_in_python
from .frames import Frame, is_frame

Dates = NDArray[Any]
"""An array (rows,) with the date or the duration of each row of a data frame, as `Frame.dates` returns it."""


def dates_differ(x_dates: Dates | None, y_dates: Dates | None) -> bool:
    """Return whether x and y both have dates, of the same NumPy kind, that are not equal row for row."""
    if x_dates is None or y_dates is None:
        return False
    if x_dates.dtype.kind != y_dates.dtype.kind:
        return False
    supports_nan = x_dates.dtype != object
    return not np.array_equal(x_dates, y_dates, equal_nan=supports_nan)


def can_pair(x_dates: Dates, y_dates: Dates) -> bool:
    """Return whether rows can be matched by date: neither array is empty or repeats a date, and their spans overlap."""
    for dates in (x_dates, y_dates):
        n_distinct = len(np.unique(dates))
        if n_distinct == 0 or n_distinct < len(dates):
            return False
    return bool(x_dates.min() <= y_dates.max() and y_dates.min() <= x_dates.max())


def at_dates(values: NDArray[Any], dates: Dates, wanted: Dates) -> NDArray[Any]:
    """Return one row of `values` for each `wanted` date, or a row of NaN where no row has exactly that date.

    `dates` (rows,) gives the date of each row of `values`, in any order. The result is a floating-point or complex
    array with `len(wanted)` rows.
    """
    order = np.argsort(dates)
    sorted_positions = np.searchsorted(dates[order], wanted).clip(max=len(dates) - 1)
    rows = order[sorted_positions]
    chosen = values[rows].astype(np.result_type(values, float))
    chosen[dates[rows] != wanted] = np.nan
    return chosen


def pairing_finding(is_paired: bool) -> Finding:
    """Return the warning that x and y have different dates.

    `is_paired` is True if their rows were matched by date, and False if they were matched by position.
    """
    if is_paired:
        message = (
            "x and y have different dates, and are paired by them. "
            "To pair them by position, pass arrays, as .to_numpy() gives."
        )
        return Finding("paired_by_dates", message)
    message = "x and y have different dates, which repeat or do not overlap, so their rows are paired by position."
    return Finding("paired_by_position", message)


class NamedColumns:
    """Remembers the column names of an estimator's first data frame, and puts later frames in the same order."""

    def __init__(self, what: str) -> None:
        """Start with no names. `what` is the name of the argument, "x" or "y", for use in messages."""
        self._what = what
        self.names: list[str] | None = None
        """The column names of the first data frame, or None if the estimator did not start with a data frame."""

    def arranged(self, values: Any, is_first: bool = False) -> tuple[Any, Dates | None]:
        """Return `values` with its columns in the remembered order and without date columns, and its rows' dates.

        The remembered order is `self.names`. Set `is_first` in the estimator's first update, to store the column names
        of `values` there. The dates are None if there are none. Anything but a data frame or a series is returned
        unchanged, and so is a frame whose column names repeat.
        """
        if not is_frame(values):
            return values, None
        try:
            frame = Frame(values, self._what)
        except InputError:  # The frame's column names repeat, so they cannot identify its columns.
            return values, None
        if frame.is_series:
            return self._arranged_sample(values, is_first), frame.dates()

        positions = {str(name): position for position, name in enumerate(frame.names) if position not in frame.dated}
        names = self._names_in_order(list(positions), is_first)
        return frame.only([positions[name] for name in names]), frame.dates()

    def _arranged_sample(self, series: Any, is_first: bool) -> Any:
        """Return `series`, which is one row of a pandas frame, with its entries in the order of `self.names`.

        Such a row is a series whose index holds distinct column names. Any other series is returned unchanged.
        `is_first` says that this is the estimator's first update, whose names are stored as `self.names`.
        """
        labels = list(getattr(series, "index", ()))
        if not labels or not all(isinstance(label, str) for label in labels):
            return series
        if len(set(labels)) < len(labels):
            return series
        return series[self._names_in_order(labels, is_first)]

    def _names_in_order(self, names: list[str], is_first: bool) -> list[str]:
        """Return the names of the columns to take from a frame whose columns are `names`.

        The result is `self.names` if the frame has them all. Otherwise it is `names`, with a warning unless
        `self.names` is None. `is_first` says that this is the estimator's first update, whose `names` are stored.
        """
        if is_first:
            self.names = names
        if self.names is None:
            return names
        if set(self.names) <= set(names):
            return self.names
        message = (
            f"{self._what} has the columns {listing(names)}, where the estimator has learnt {listing(self.names)}. "
            "They are taken by position."
        )
        warn_in_python(Finding("other_column_names", message))
        return names
