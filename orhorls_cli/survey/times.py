"""A log's times, however they are spelt, as numbers that count from its first row."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array
from ..errors import InputError, counted
from ..findings import Finding
from . import time_numbers
from .dates import ORDERS, SECONDS_A_DAY, Moments, read_dates, zone_of
from .spacing import HOLE_STEPS

Times = NDArray[Any]
"""A column of times: text as it was typed, numbers, datetime64 or timedelta64."""
HEAD_ROWS = 100
"""The rows that show how a stream's times are spelt."""
_SLACK = 1e-7
"""Seconds, against rounding."""
_UNREAD_COST = 1000
"""A reading of the times is charged 1 for each uneven step, and this for each cell that it cannot read."""


def _carried_forward(values: Array, before: float) -> Array:
    """`before` and then the `values`, with each NaN replaced by the last number."""
    values = np.append(before, values)
    is_known = np.isfinite(values)
    if is_known.all():
        return values
    return values[np.maximum.accumulate(np.where(is_known, np.arange(len(values)), 0))]


class _Course:
    """The times under one reading of the cells, such as day before month, and how well that reading does."""

    def __init__(self, name: str | None, head: Moments) -> None:
        self.name = name
        is_read = np.isfinite(head.seconds)
        self.has_dates = bool(np.isfinite(head.day[is_read]).any())
        self.cost = 0
        self.differs = False
        """Whether it has ever given another time than the reading that was taken."""

        clock_steps = np.diff(head.seconds[is_read])
        moves = np.abs(clock_steps[clock_steps != 0])
        self._direction = -1 if np.sum(clock_steps < 0) > np.sum(clock_steps > 0) else 1
        self._jitter = min(HOLE_STEPS * np.median(moves), 3600.0) if len(moves) else 0.0
        """A clock with no date that goes back by more than this has passed midnight."""
        self.rewind()

    def rewind(self) -> None:
        self.origin: tuple[float, float] | None = None
        self.unread = 0
        self._last_day = 0.0
        self._last_seconds = np.nan
        self._last_times = np.full(2, np.nan)

    def _days(self, moments: Moments) -> Array:
        """A row with no date has that of the row before, or the next one if its clock has passed midnight."""
        is_read = np.isfinite(moments.seconds)
        is_undated = is_read & np.isnan(moments.day)
        clock = _carried_forward(moments.seconds, self._last_seconds)
        is_past_midnight = is_undated & (self._direction * np.diff(clock) < -self._jitter)
        midnights = self._direction * is_past_midnight.cumsum()
        days = _carried_forward(np.where(is_read, moments.day, np.nan) - midnights, self._last_day)[1:] + midnights
        self._last_day = days[-1]
        self._last_seconds = clock[-1]
        return days

    def times(self, moments: Moments, is_seconds: bool) -> Array:
        """Since the first row that was read, with NaN for the cells that cannot be."""
        days = self._days(moments)
        is_read = np.isfinite(moments.seconds)
        if self.origin is None and is_read.any():
            self.origin = days[is_read.argmax()], moments.seconds[is_read.argmax()]
        first_day, first_seconds = self.origin or (0.0, 0.0)
        times = (days - first_day) * SECONDS_A_DAY + (moments.seconds - first_seconds)
        if is_seconds:
            whole = np.floor(times)
            times = whole + (times - whole).round(9)
        if not self.has_dates:  # nothing says where such a row belongs, so it stays where it is
            latest = np.fmax.accumulate(self._direction * np.append(self._last_times[-1], times))[1:]
            times = np.where(is_read, self._direction * latest, np.nan)
        return times

    def charge(self, times: Array) -> NDArray[np.int64]:
        """Its cost up to each of these rows."""
        recent = np.append(self._last_times, times)
        steps = np.diff(recent)
        is_uneven = np.abs(np.diff(steps)) > np.maximum(np.abs(steps[1:]), np.abs(steps[:-1])) / 4
        is_unread = np.isnan(times)
        costs = self.cost + (is_uneven + _UNREAD_COST * is_unread).cumsum()
        self._last_times = recent[-2:]
        self.unread += int(is_unread.sum())
        self.cost = int(costs[-1])
        return costs


@dataclass(frozen=True)
class _Form:
    """What kind of times a column holds."""

    read: Callable[[Times, list[Any]], list[Moments]]
    """The cells under each of some `readings`."""
    readings: list[Any]
    is_seconds: bool = True
    is_calendar: bool = True
    """Dates or clock times, and not durations or a mere count."""


def _read_datetimes(cells: Times, readings: list[Any]) -> list[Moments]:
    days = cells.astype("datetime64[D]")
    return [Moments(days.view(np.int64).astype(float), (cells - days) / np.timedelta64(1, "s"))]


def _read_durations(cells: Times, readings: list[Any]) -> list[Moments]:
    return [time_numbers.as_plain(cells / np.timedelta64(1, "s"))]


def _read_numbers(meaning: Callable[[Any], Moments], cells: Times, marks: list[str]) -> list[Moments]:
    return [meaning(time_numbers.read_numbers(cells, mark)) for mark in marks]


def _count_read(moments: Moments) -> int:
    return int(np.isfinite(moments.seconds).sum())


def _number_form(head: Times) -> _Form:
    marks = list(time_numbers.MARKS if head.dtype == object else time_numbers.MARKS[:1])
    plain = _Form(partial(_read_numbers, time_numbers.as_plain), marks, time_numbers.has_units(head), False)
    numbers = max(plain.read(head, marks), key=_count_read).seconds
    known = numbers[np.isfinite(numbers)]
    if plain.is_seconds or not len(known):
        return plain
    digits = time_numbers.compact_digits(known)
    if digits is not None:
        return _Form(partial(_read_numbers, partial(time_numbers.as_compact, digits=digits)), marks)
    per_second = time_numbers.epoch_unit(known)
    if per_second is not None:
        return _Form(partial(_read_numbers, partial(time_numbers.as_epoch, per_second=per_second)), marks)
    return plain


def _form_of(head: Times) -> _Form:
    if head.dtype.kind == "M":
        return _Form(_read_datetimes, [None])
    if head.dtype.kind == "m":
        return _Form(_read_durations, [None], is_calendar=False)
    numbers = _number_form(head)
    if head.dtype != object:
        return numbers
    unambiguous, *ordered = map(_count_read, read_dates(head, [None, *ORDERS]))
    as_numbers = max(map(_count_read, numbers.read(head, numbers.readings)))
    if as_numbers and as_numbers >= max(ordered):
        return numbers
    return _Form(read_dates, [None] if unambiguous == max(ordered) > 0 else list(ORDERS))


def first_moments(head: Times) -> Moments | None:
    """The cells as dates, clock times or rising durations, under the reading that reads most. Otherwise None."""
    form = _form_of(head)
    if not form.is_seconds:
        return None
    moments = max(form.read(head, form.readings), key=_count_read)
    if not form.is_calendar and 10 * np.sum(np.diff(moments.seconds) < 0) > len(head):
        return None
    filled = np.sum(head != "") if head.dtype == object else len(head)
    return moments if 2 * _count_read(moments) > filled else None


class Timeline:
    """Reads a column of times in the order of its rows. How they are split between calls changes nothing.

    Where the cells can be read in several ways, as 01/02/2025 and 1,010 can, it takes the way that reads most of them
    and then spaces them most evenly. Of equals it takes the one with the shorter times.
    """

    def __init__(self, head: Times, name: str = "time") -> None:
        """`head` holds the first rows: `HEAD_ROWS` of them or more. They are to be given to `read` too."""
        self.name = name
        self._form = _form_of(head[:HEAD_ROWS] if _is_filled(head[:HEAD_ROWS]) else head)
        readings = self._form.read(head[:HEAD_ROWS], self._form.readings)
        self._courses = [_Course(*pair) for pair in zip(self._form.readings, readings, strict=True)]
        self._example = next((str(cell) for cell in head[:HEAD_ROWS] if cell != ""), "")
        self._rows = 0
        self._first_unread: tuple[int, str] | None = None
        self.read(head[:HEAD_ROWS])
        self.rewind()

    @classmethod
    def of_whole(cls, times: Times, name: str = "time") -> "Timeline":
        """One that has weighed all of the rows, and is ready to read them."""
        timeline = cls(times, name)
        if timeline.is_undecided:
            timeline.read(times)
            timeline.rewind(settle=True)
        return timeline

    @property
    def is_seconds(self) -> bool:
        """Otherwise the times are in the column's own unit."""
        return self._form.is_seconds

    @property
    def is_undecided(self) -> bool:
        return len(self._courses) > 1

    @property
    def is_readable(self) -> bool:
        """Whether at least half of the rows so far have been read."""
        return 2 * self._best.unread <= self._rows

    @property
    def _best(self) -> _Course:
        return min(self._courses, key=lambda course: (course.cost, course.differs))

    def rewind(self, settle: bool = False) -> None:
        """Go back to the first row, with what has been learnt. `settle` says that all rows have been seen."""
        fewest = min(course.unread for course in self._courses)
        self._courses = [course for course in self._courses if course.unread == fewest]
        lowest = self._best.cost
        for course in self._courses:
            if settle and course.cost > lowest:  # it can never be the best again
                course.cost += _UNREAD_COST * self._rows
            course.rewind()
        self._rows = 0
        self._first_unread = None

    def read(self, cells: Times) -> Array:
        """The times of the next rows, counted from the first that could be read. NaN for a cell that cannot be."""
        if not len(cells):
            return np.zeros(0)
        readings = self._form.read(cells, [course.name for course in self._courses])
        with np.errstate(all="ignore"):
            rivals = np.array(
                [course.times(each, self.is_seconds) for course, each in zip(self._courses, readings, strict=True)]
            )
            costs = np.array([course.charge(each) for course, each in zip(self._courses, rivals, strict=True)])
        times = self._choose(rivals, costs) if self.is_undecided else rivals[0]

        is_unread = np.isnan(times)
        if self._first_unread is None and is_unread.any():
            at = int(is_unread.argmax())
            self._first_unread = self._rows + at, str(cells[at])
        self._rows += len(cells)
        return times

    def _moment(self, text: str) -> Moments:
        """Of a time that is spelt like the log's, or like 2025-03-01 14:30."""
        cells = np.array([text], dtype=object)
        readings = []
        if self._form.read not in (_read_datetimes, _read_durations):
            readings += self._form.read(cells, [self._best.name])
        if self._form.is_calendar:
            readings += read_dates(cells, [None])
        else:
            readings += _read_numbers(time_numbers.as_plain, cells, [time_numbers.MARKS[0]])
        for moment in readings:
            if np.isfinite(moment.seconds[0]) and np.isfinite(moment.day[0]) == self._best.has_dates:
                return moment
        raise InputError(f"'{text}' cannot be read as one of the log's times. Write it like '{self._example}'.")

    def span(self, first: str, last: str) -> tuple[float, float]:
        """Two times that a user typed, on the scale of `read`, which must have begun. A last date includes its day."""
        assert self._best.origin is not None
        first_day, first_seconds = self._best.origin
        own_zone = zone_of(self._example)
        ends = []
        for text in (first, last):
            zone = zone_of(text)
            if (zone is None) != (own_zone is None) and (zone or own_zone):
                raise InputError(
                    f"only one of '{text}' and the log's times has a zone. Write it like '{self._example}'."
                )
            moment = self._moment(text)
            if self._best.has_dates:
                ends.append((moment.day[0] - first_day) * SECONDS_A_DAY + (moment.seconds[0] - first_seconds))
            else:
                ends.append((moment.seconds[0] - first_seconds) % SECONDS_A_DAY)

        start, end = ends
        is_bare_date = self._form.is_calendar and ":" not in last and not last.replace(".", "", 1).isdigit()
        if is_bare_date and self._moment(last).seconds[0] == 0:
            end += SECONDS_A_DAY - 2 * _SLACK
        if end < start:
            raise InputError(f"its last time, {last}, is before its first, {first}.")
        slack = _SLACK if self.is_seconds else 0.0
        return start - slack, end + slack

    @property
    def has_days(self) -> bool:
        """False for a clock with no date, whose times come again each day."""
        return self._best.has_dates

    def _choose(self, rivals: Array, costs: NDArray[np.int64]) -> Array:
        """For each row, the time of the cheapest reading so far. Both arrays are (readings, rows)."""
        is_cheapest = costs == costs.min(axis=0)
        lengths = np.where(is_cheapest, np.nan_to_num(np.abs(rivals), nan=1e300), np.inf)
        times = rivals[lengths.argmin(axis=0), np.arange(rivals.shape[1])]
        for course, own in zip(self._courses, rivals, strict=True):
            course.differs |= not np.array_equal(own, times, equal_nan=True)
        return times

    def _rivals(self) -> list[_Course]:
        """The other readings that read as many cells, and give other times. A decimal point needs no defence."""
        best = self._best
        if best.name == time_numbers.MARKS[0] and not best.differs:
            return []
        return [each for each in self._courses if each is not best and each.differs and each.unread == best.unread]

    def notes(self) -> list[str]:
        """Which reading was taken, where the spacing decided that."""
        rivals = self._rivals()
        if not rivals or any(each.cost == self._best.cost for each in rivals):
            return []
        return [f"{self.name} is read with {self._best.name}, which spaces the rows more evenly than {rivals[0].name}."]

    def findings(self) -> list[Finding]:
        """About the rows that have been read."""
        found = []
        best = self._best
        if self._first_unread is not None:
            row, cell = self._first_unread
            message = (
                f"the times of {self.name} cannot be read in {counted(best.unread, 'row')} of {self._rows:,}, such as "
                f"'{cell[:40]}' in row {row}. A hole in time is not seen there. Write them like 2025-03-01 14:30:00."
            )
            found.append(Finding("unread_times", message, self.name, row))
        equals = [each for each in self._rivals() if each.cost == best.cost]
        if equals:
            message = (
                f"the times of {self.name} are ambiguous: they could have {best.name} or {equals[0].name}. The first "
                "was taken, as it gives the shorter steps. If that is wrong, write them like 2025-03-01 14:30:00, or "
                "as plain numbers with no mark between the thousands."
            )
            found.append(Finding("ambiguous_times", message, self.name))
        return found


def _is_filled(cells: Times) -> bool:
    return cells.dtype != object or bool((cells != "").any())
