"""Pairing the frames x and y of a Python call: columns by their names, and rows by their dates."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import InputError, listing
from .findings import Finding, warn_in_python
from .frames import Frame, is_frame

Dates = NDArray[Any]
_BY_POSITION = "To pair them by position, pass arrays, as .to_numpy() gives."


def dates_differ(x_dates: Dates | None, y_dates: Dates | None) -> bool:
    if x_dates is None or y_dates is None or x_dates.dtype.kind != y_dates.dtype.kind:
        return False
    return not np.array_equal(x_dates, y_dates, equal_nan=x_dates.dtype != object)


def can_pair(x_dates: Dates, y_dates: Dates) -> bool:
    """Whether no date comes twice, and the two periods overlap."""
    if any(len(np.unique(dates)) < max(len(dates), 1) for dates in (x_dates, y_dates)):
        return False
    return bool(x_dates.min() <= y_dates.max() and y_dates.min() <= x_dates.max())


def at_dates(values: NDArray[Any], dates: Dates, wanted: Dates) -> NDArray[Any]:
    """The rows of `values` that have the `wanted` dates, with NaN where there is none."""
    order = np.argsort(dates)
    rows = order[np.searchsorted(dates[order], wanted).clip(max=len(dates) - 1)]
    chosen = values[rows].astype(np.result_type(values, float))
    chosen[dates[rows] != wanted] = np.nan
    return chosen


def pairing_finding(is_paired: bool) -> Finding:
    """About frames whose dates differ."""
    if is_paired:
        return Finding("paired_by_dates", f"x and y have different dates, and are paired by them. {_BY_POSITION}")
    message = "x and y have different dates, which repeat or do not overlap, so their rows are paired by position."
    return Finding("paired_by_position", message)


class NamedColumns:
    """Remembers the columns of an estimator's first frame, and puts those of later ones in the same order."""

    def __init__(self, what: str) -> None:
        self._what = what
        self.names: list[str] | None = None

    def arranged(self, values: Any, is_first: bool = False) -> tuple[Any, Dates | None]:
        """The `values` without their dates, and those dates. Anything but a frame comes back as it is."""
        if not is_frame(values):
            return values, None
        try:
            frame = Frame(values, self._what)
        except InputError:  # its names repeat, so they say nothing
            return values, None
        if frame.is_series:
            return self._arranged_sample(values, is_first), frame.dates()

        columns = {str(name): at for at, name in enumerate(frame.names) if at not in frame.dated}
        wanted = self._wanted(list(columns), is_first)
        return frame.only([columns[name] for name in wanted]), frame.dates()

    def _arranged_sample(self, series: Any, is_first: bool) -> Any:
        """A row of a pandas frame is a series whose index holds the names."""
        labels = list(getattr(series, "index", ()))
        if not labels or not all(isinstance(label, str) for label in labels) or len(set(labels)) < len(labels):
            return series
        return series[self._wanted(labels, is_first)]

    def _wanted(self, names: list[str], is_first: bool) -> list[str]:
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
