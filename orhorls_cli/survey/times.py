"""This module turns a log's times, however they are spelt, into numbers that count from its first row.

The format is detected from the first rows:

- Dates, as text or as datetime64. A time zone is converted to UTC.
- Clock times without a date, such as 23:59:50. A large step back means that midnight has passed.
- Compact dates, such as 20250301143000, and counts of s, ms, µs or ns since 1970. Both are read as dates.
- Durations, as timedelta64 or as text with a unit, such as "90 s" or "1 days 02:00:00".
- Any other numbers, such as 0.25.

All but the last give times in seconds. Other numbers stay in the column's own unit.

Some cells have several *interpretations*: 01/02/2025 may have the day or the month first, and the comma of 1,010 may
mark decimals or thousands. All interpretations are followed side by side, and the one that reads the most cells, and
then spaces the rows most evenly, is taken. A warning says if that settles nothing, or if some times cannot be read.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array, Integers
from ..errors import InputError, counted
from ..findings import Finding
from . import time_numbers
from .dates import FIELD_ORDERS, SECONDS_A_DAY, Timestamps, read_dates, zone_of
from .spacing import HOLE_STEPS
from .time_numbers import DECIMAL_COMMA, DECIMAL_POINT

Times = NDArray[Any]
"""An array with a log's time for each row: text as the log spells it (objects), numbers, datetime64 or timedelta64."""
HEAD_ROWS = 100
"""The format of a column of times is detected from this many of its first rows."""

_ROUNDING_SLACK = 1e-7
"""A range of times that a user gives is widened by this many seconds at each end, so that rounding loses no row."""
_SECOND_DECIMALS = 9
"""Times in seconds are rounded to this many decimals, which is a nanosecond, to remove floating-point error."""
_UNREAD_COST = 1000
"""Each way of reading ambiguous times, such as day or month first, costs `this * unreadable cells + uneven steps`.

The cheapest way is taken. An uneven step is a time between rows that differs much from the one before.
"""
_UNEVEN_STEP_DIVISOR = 4
"""Two consecutive time steps a and b between rows count as uneven if `abs(a - b) > max(abs(a), abs(b)) / this`."""
_MAX_JITTER_SECONDS = 3600.0
"""A clock without a date that goes back by more than this many seconds has always passed midnight."""
_ROWS_PER_FALL = 10
"""A column of durations, such as "90 s", can be a log's times only if `rows where it decreases <= rows / this`."""
_UNREAD_DISTANCE = 1e300
"""This distance from the first row's time stands in for NaN when a cell cannot be read as a time.

Among equally good ways of reading a cell, such as day first and month first, the one with the smallest distance wins.
So a way that can read the cell beats one that cannot.
"""
_MAX_QUOTED_LENGTH = 40
"""A warning quotes at most this many characters of a time that cannot be read."""


def _forward_filled(values: Array, previous: float) -> Array:
    """Return `previous` and then the `values` (n,) as one array (n + 1,), with each NaN set to the number before it."""
    values = np.append(previous, values)
    is_known = np.isfinite(values)
    if is_known.all():
        return values
    known_positions = np.where(is_known, np.arange(len(values)), 0)
    last_known_positions = np.maximum.accumulate(known_positions)
    return values[last_known_positions]


class _Interpretation:
    """Follows a column's times under one interpretation of its cells, such as day before month, and scores that."""

    def __init__(self, name: str | None, head: Timestamps) -> None:
        """Learn from the first rows, `head`, whether the clock rises or falls, and how far it may slip back by jitter.

        `name` is the way in which the cells were read, such as "day/month/year", or None if there is only one.
        """
        self.name = name
        """The order of a date's fields or the decimal mark, in words, or None if the cells can be read only one way."""
        is_read = np.isfinite(head.seconds)
        self.has_dates = bool(np.isfinite(head.day[is_read]).any())
        """False if the first rows give only a time of day, and no day."""
        self.cost = 0
        """The penalty so far for this way of reading the times: 1000 per unreadable cell, and 1 per uneven step."""
        self.differs = False
        """True if this way of reading the cells has ever given a row another time than the one chosen for that row."""

        clock_steps = np.diff(head.seconds[is_read])
        step_sizes = np.abs(clock_steps[clock_steps != 0])
        self._direction = -1 if np.sum(clock_steps < 0) > np.sum(clock_steps > 0) else 1
        """1 if the time of day mostly rises from row to row, and -1 if it mostly falls."""
        self._max_jitter = min(HOLE_STEPS * np.median(step_sizes), _MAX_JITTER_SECONDS) if len(step_sizes) else 0.0
        """A clock without a date that goes back by more than this many seconds has passed midnight."""
        self.rewind()

    def rewind(self) -> None:
        """Go back to the first row, to read the column again. The attributes `cost` and `differs` are not reset."""
        self.origin: tuple[float, float] | None = None
        """The pair (day, seconds) of the first cell that could be read, or None until there is one."""
        self.n_unread = 0
        """The number of cells that could not be read since the last rewind."""
        self._last_day = 0.0
        self._last_seconds = np.nan
        self._last_two_times = np.full(2, np.nan)

    def _days(self, timestamps: Timestamps) -> Array:
        """Return the day (n,) of each of the next rows, and remember the last row for the following call.

        A row without a date gets the day of the row before, or the adjacent day if its clock has passed midnight.
        """
        is_read = np.isfinite(timestamps.seconds)
        is_undated = is_read & np.isnan(timestamps.day)
        clock = _forward_filled(timestamps.seconds, self._last_seconds)
        passes_midnight = is_undated & (self._direction * np.diff(clock) < -self._max_jitter)
        midnights = self._direction * passes_midnight.cumsum()
        # The midnights are taken off before filling and added back after, so a dated row keeps exactly its own day.
        given_days = np.where(is_read, timestamps.day, np.nan)
        days = _forward_filled(given_days - midnights, self._last_day)[1:] + midnights
        self._last_day = days[-1]
        self._last_seconds = clock[-1]
        return days

    def elapsed(self, timestamps: Timestamps, is_seconds: bool) -> Array:
        """Return the time (n,) of each of the next rows since the first readable row, or NaN for an unreadable cell.

        If `is_seconds`, the times are in seconds, and are rounded to a nanosecond. Pass the result to `add_costs`
        before the next call.
        """
        days = self._days(timestamps)
        is_read = np.isfinite(timestamps.seconds)
        if self.origin is None and is_read.any():
            first_read = is_read.argmax()
            self.origin = (days[first_read], timestamps.seconds[first_read])
        first_day, first_seconds = (0.0, 0.0) if self.origin is None else self.origin
        times = (days - first_day) * SECONDS_A_DAY + (timestamps.seconds - first_seconds)
        if is_seconds:
            whole_seconds = np.floor(times)
            times = whole_seconds + (times - whole_seconds).round(_SECOND_DECIMALS)
        if not self.has_dates:
            # Without a date, nothing says where a row that steps back belongs. It gets the furthest time so far, so
            # that it keeps its place in the log.
            progress = self._direction * np.append(self._last_two_times[-1], times)
            furthest = np.fmax.accumulate(progress)[1:]
            times = np.where(is_read, self._direction * furthest, np.nan)
        return times

    def add_costs(self, times: Array) -> Integers:
        """Add the cost of the next rows' `times` (n,) to `cost`, and return the running total (n,) at each row.

        The cost measures how badly this way of reading the cells fits the log. A cell that was not read, whose time is
        NaN, costs 1000. A time step that differs from the one before by over a quarter of the larger of them costs 1.
        """
        recent_times = np.append(self._last_two_times, times)
        steps = np.diff(recent_times)
        larger_steps = np.maximum(np.abs(steps[1:]), np.abs(steps[:-1]))
        is_uneven = np.abs(np.diff(steps)) > larger_steps / _UNEVEN_STEP_DIVISOR
        is_unread = np.isnan(times)
        row_costs = is_uneven + _UNREAD_COST * is_unread
        total_costs = self.cost + row_costs.cumsum()
        self._last_two_times = recent_times[-2:]
        self.n_unread += int(is_unread.sum())
        self.cost = int(total_costs[-1])
        return total_costs


@dataclass(frozen=True)
class _TimeFormat:
    """Says what kind of times a column holds, and how to parse them."""

    parse: Callable[[Times, list[Any]], list[Timestamps]]
    """Given cells and some ways to read them, such as "day/month/year", returns the cells' times for each way."""
    interpretations: list[Any]
    """The names of the ways to read the cells: orders of a date's fields, or decimal marks, or [None] for one way."""
    is_seconds: bool = True
    """True if the parsed times are in seconds, and False if they are plain numbers in an unknown unit."""
    is_calendar: bool = True
    """True for dates and clock times, and False for timedelta64, numbers with a unit, and plain numbers."""

    def best_parse(self, cells: Times) -> Timestamps:
        """Return the times of the `cells`, read in the first of the ways (such as day first) that parse the most."""
        return max(self.parse(cells, self.interpretations), key=_count_read)


def _parse_datetimes(cells: Times, interpretations: list[Any]) -> list[Timestamps]:
    """Return a list of one entry: the times of datetime64 `cells`. `interpretations` is ignored."""
    days = cells.astype("datetime64[D]")
    seconds = (cells - days) / np.timedelta64(1, "s")
    return [Timestamps(days.view(np.int64).astype(float), seconds)]


def _parse_timedeltas(cells: Times, interpretations: list[Any]) -> list[Timestamps]:
    """Return a list of one entry: timedelta64 `cells` in seconds. `interpretations` is ignored."""
    return [time_numbers.as_plain(cells / np.timedelta64(1, "s"))]


def _parse_numbers(to_times: Callable[[Any], Timestamps], cells: Times, decimal_marks: list[str]) -> list[Timestamps]:
    """Return, for each of the `decimal_marks`, the `cells` read as numbers and then converted by `to_times`."""
    return [to_times(time_numbers.read_numbers(cells, mark)) for mark in decimal_marks]


def _count_read(timestamps: Timestamps) -> int:
    """Return how many of the cells behind these `timestamps` could be read."""
    return int(np.isfinite(timestamps.seconds).sum())


def _number_format(head: Times) -> _TimeFormat:
    """Return the format of a column whose first cells `head` are taken as numbers.

    The numbers are durations if most have a unit. Otherwise they are compact dates, such as 20250301, or counts since
    1970, if nearly all fit one of those. Failing that, they are plain numbers.
    """
    marks = [DECIMAL_POINT, DECIMAL_COMMA] if head.dtype == object else [DECIMAL_POINT]
    has_units = time_numbers.has_units(head)
    plain = _TimeFormat(partial(_parse_numbers, time_numbers.as_plain), marks, is_seconds=has_units, is_calendar=False)
    numbers = plain.best_parse(head).seconds
    numbers = numbers[np.isfinite(numbers)]
    if has_units or not len(numbers):
        return plain

    digits = time_numbers.compact_digits(numbers)
    if digits is not None:
        from_compact = partial(time_numbers.as_compact, digits=digits)
        return _TimeFormat(partial(_parse_numbers, from_compact), marks)
    per_second = time_numbers.epoch_counts_per_second(numbers)
    if per_second is not None:
        from_epoch = partial(time_numbers.as_epoch, per_second=per_second)
        return _TimeFormat(partial(_parse_numbers, from_epoch), marks)
    return plain


def _detect_format(head: Times) -> _TimeFormat:
    """Return the format of a column of times, from its first cells `head`.

    Text is taken as numbers if that reads some cells, and at least as many as any order of a date's fields does.
    """
    if head.dtype.kind == "M":
        return _TimeFormat(_parse_datetimes, [None])
    if head.dtype.kind == "m":
        return _TimeFormat(_parse_timedeltas, [None], is_calendar=False)
    number_format = _number_format(head)
    if head.dtype != object:
        return number_format

    without_order, *with_each_order = read_dates(head, [None, *FIELD_ORDERS])
    n_dates = max(map(_count_read, with_each_order))
    n_numbers = _count_read(number_format.best_parse(head))
    if n_numbers > 0 and n_numbers >= n_dates:
        return number_format
    needs_no_order = n_dates > 0 and _count_read(without_order) == n_dates
    return _TimeFormat(read_dates, [None] if needs_no_order else list(FIELD_ORDERS))


def parse_if_times(head: Times) -> Timestamps | None:
    """Return a column's first cells `head` as times, or None if they are not times.

    They are times if over half of those that are not empty are dates, clock times, or durations that seldom decrease.
    Plain numbers are not. Ambiguous cells, such as 01/02/2025, are read in the way that parses the most of them.
    """
    time_format = _detect_format(head)
    if not time_format.is_seconds:
        return None
    timestamps = time_format.best_parse(head)
    if not time_format.is_calendar:
        n_falls = np.sum(np.diff(timestamps.seconds) < 0)
        if _ROWS_PER_FALL * n_falls > len(head):
            return None
    n_filled = np.sum(head != "") if head.dtype == object else len(head)
    return timestamps if 2 * _count_read(timestamps) > n_filled else None


def _is_all_empty(cells: Times) -> bool:
    """Return whether the `cells` are text, and every one of them is empty."""
    return cells.dtype == object and not (cells != "").any()


class Timeline:
    """Converts a column of times, in the order of its rows, into the time since its first readable row.

    Where the cells can be read in several ways, as 01/02/2025 and 1,010 can, the way that reads the most of them is
    taken, and then the one that spaces them most evenly. In a tie, it is the one that gives the shorter times. The
    results do not depend on how the rows are split between calls.
    """

    def __init__(self, head: Times, name: str = "time") -> None:
        """Detect the format from `head`, the column's first cells: at least `HEAD_ROWS`, or all if there are fewer.

        Those cells are not counted as read, so they must also be passed to `read`.
        """
        self.name = name
        """The name of the time column, for messages."""
        first_cells = head[:HEAD_ROWS]
        self._format = _detect_format(head if _is_all_empty(first_cells) else first_cells)
        names = self._format.interpretations
        parsed = self._format.parse(first_cells, names)
        self._interpretations = [_Interpretation(*pair) for pair in zip(names, parsed, strict=True)]
        self._example = next((str(cell) for cell in first_cells if cell != ""), "")
        """The column's first cell that is not empty, which error messages show as the spelling to follow."""
        self._n_rows = 0
        self._first_unread: tuple[int, str] | None = None
        """The pair (row, cell) of the first time that could not be read, or None if all could."""
        # A trial rates each way of reading the cells, such as day first, so that even row 0 is read in the best way.
        self.read(first_cells)
        self.rewind()

    @classmethod
    def of_whole(cls, times: Times, name: str = "time") -> "Timeline":
        """Return a timeline for a whole column's `times`, ready to read them from the first row.

        If the cells can be read in several ways, such as day first or month first, all of them are used to choose one.
        """
        timeline = cls(times, name)
        if timeline.is_undecided:
            timeline.read(times)
            timeline.rewind(settle=True)
        return timeline

    @property
    def is_seconds(self) -> bool:
        """Whether `read` returns seconds. If not, the times are plain numbers in the column's own unit."""
        return self._format.is_seconds

    @property
    def is_undecided(self) -> bool:
        """Whether more than one interpretation of the cells, such as day first and month first, is still followed."""
        return len(self._interpretations) > 1

    @property
    def is_readable(self) -> bool:
        """Whether the times of at least half of the rows so far could be read."""
        return 2 * self._best.n_unread <= self._n_rows

    @property
    def has_days(self) -> bool:
        """False if the column has only a time of day, so that the same times come again each day. Otherwise True."""
        return self._best.has_dates

    @property
    def _best(self) -> _Interpretation:
        """The way of reading the cells, such as day first, with the lowest penalty for unread cells and uneven steps.

        Among equal penalties, one that has always agreed with the times that `read` returned wins.
        """
        return min(self._interpretations, key=lambda each: (each.cost, each.differs))

    def rewind(self, settle: bool = False) -> None:
        """Go back to the first row, and keep only the interpretations that left the fewest cells unread.

        An interpretation is a way of reading ambiguous cells, such as day first. Its cost, the penalty so far for
        unread cells and uneven time steps, is kept too. Pass `settle` if all of the log's rows have been read: an
        interpretation that costs more than the best is then penalised so heavily that it can never be chosen again.
        """
        fewest_unread = min(each.n_unread for each in self._interpretations)
        self._interpretations = [each for each in self._interpretations if each.n_unread == fewest_unread]
        lowest_cost = self._best.cost
        for interpretation in self._interpretations:
            if settle and interpretation.cost > lowest_cost:
                interpretation.cost += _UNREAD_COST * self._n_rows
            interpretation.rewind()
        self._n_rows = 0
        self._first_unread = None

    def read(self, cells: Times) -> Array:
        """Return the time (n,) of each of the next `cells` (n,) since the first readable row, or NaN if unreadable.

        The times are in seconds if `is_seconds`, and otherwise in the column's own unit.
        """
        if not len(cells):
            return np.zeros(0)
        parsed = self._format.parse(cells, [each.name for each in self._interpretations])
        alternatives = []
        costs = []
        with np.errstate(all="ignore"):
            for interpretation, timestamps in zip(self._interpretations, parsed, strict=True):
                own_times = interpretation.elapsed(timestamps, self.is_seconds)
                alternatives.append(own_times)
                costs.append(interpretation.add_costs(own_times))
        times = self._choose(np.array(alternatives), np.array(costs)) if self.is_undecided else alternatives[0]

        is_unread = np.isnan(times)
        if self._first_unread is None and is_unread.any():
            position = int(is_unread.argmax())
            self._first_unread = (self._n_rows + position, str(cells[position]))
        self._n_rows += len(cells)
        return times

    def _choose(self, alternatives: Array, costs: Integers) -> Array:
        """Return each row's time (rows,) under the interpretation that has cost least up to that row.

        An interpretation is a way of reading ambiguous cells, such as day first, and its cost is a penalty for unread
        cells and uneven time steps. `alternatives` and `costs` are the times and the running costs, each
        (interpretations, rows). In a tie, the time nearest to the first row wins. `differs` is set on each
        interpretation that gave any other time.
        """
        is_cheapest = costs == costs.min(axis=0)
        distances = np.nan_to_num(np.abs(alternatives), nan=_UNREAD_DISTANCE)
        winners = np.where(is_cheapest, distances, np.inf).argmin(axis=0)
        times = alternatives[winners, np.arange(alternatives.shape[1])]
        for interpretation, own_times in zip(self._interpretations, alternatives, strict=True):
            if not np.array_equal(own_times, times, equal_nan=True):
                interpretation.differs = True
        return times

    def span(self, first: str, last: str) -> tuple[float, float]:
        """Return the range (start, end), on the scale of `read`, from the `first` to the `last` time that a user typed.

        `read` must already have read a time. A `last` that is a bare date includes its whole day. Times in seconds are
        widened slightly against rounding. `InputError` is raised for an unreadable time, or if `last` is the earlier.
        """
        start = self._typed_elapsed(first)
        end = self._typed_elapsed(last)
        is_number = last.replace(".", "", 1).isdigit()
        is_bare_date = self._format.is_calendar and ":" not in last and not is_number
        if is_bare_date and self._parse_typed(last).seconds[0] == 0:
            # The end stops just short of the next midnight, even once the slack has been added.
            end += SECONDS_A_DAY - 2 * _ROUNDING_SLACK
        if end < start:
            raise InputError(f"its last time, {last}, is before its first, {first}.")
        slack = _ROUNDING_SLACK if self.is_seconds else 0.0
        return start - slack, end + slack

    def _typed_elapsed(self, text: str) -> float:
        """Return the time from the log's first readable row to a time that a user typed as `text`.

        If the log has only times of day, the result is within its first 24 hours. `InputError` is raised if only one of
        `text` and the log has a time zone, unless that zone is UTC.
        """
        assert self._best.origin is not None
        first_day, first_seconds = self._best.origin
        log_zone = zone_of(self._example)
        typed_zone = zone_of(text)
        only_one_has_zone = (typed_zone is None) != (log_zone is None)
        is_utc = typed_zone == 0 or log_zone == 0
        if only_one_has_zone and not is_utc:
            raise InputError(f"only one of '{text}' and the log's times has a zone. Write it like '{self._example}'.")

        timestamp = self._parse_typed(text)
        seconds_later = timestamp.seconds[0] - first_seconds
        if self._best.has_dates:
            return (timestamp.day[0] - first_day) * SECONDS_A_DAY + seconds_later
        return seconds_later % SECONDS_A_DAY

    def _parse_typed(self, text: str) -> Timestamps:
        """Return one time that a user typed, as arrays of length 1, or raise `InputError` if it cannot be read.

        The `text` may be spelt like the log's own times. It may also be an unambiguous date such as 2025-03-01 14:30
        if the log has dates or clock times, or a number otherwise. It must include a day if the log's times do, and
        must not if they are only times of day.
        """
        cells = np.array([text], dtype=object)
        attempts = []
        if self._format.parse not in (_parse_datetimes, _parse_timedeltas):
            attempts += self._format.parse(cells, [self._best.name])
        if self._format.is_calendar:
            attempts += read_dates(cells, [None])
        else:
            attempts += _parse_numbers(time_numbers.as_plain, cells, [DECIMAL_POINT])
        for timestamp in attempts:
            if np.isfinite(timestamp.seconds[0]) and np.isfinite(timestamp.day[0]) == self._best.has_dates:
                return timestamp
        raise InputError(f"'{text}' cannot be read as one of the log's times. Write it like '{self._example}'.")

    def _competitors(self) -> list[_Interpretation]:
        """Return the interpretations, other than the best, that read as many cells as it but gave other times.

        An interpretation is a way of reading ambiguous cells, such as day first or with a decimal comma. The list is
        empty if a decimal point was used throughout, since that is too usual to be worth a remark.
        """
        best = self._best
        if best.name == DECIMAL_POINT and not best.differs:
            return []
        others = [each for each in self._interpretations if each is not best]
        return [each for each in others if each.differs and each.n_unread == best.n_unread]

    def notes(self) -> list[str]:
        """Return a note on how ambiguous times were read, such as day first, if the rows' spacing decided it, or []."""
        competitors = self._competitors()
        best = self._best
        if not competitors or any(each.cost == best.cost for each in competitors):
            return []
        return [f"{self.name} is read with {best.name}, which spaces the rows more evenly than {competitors[0].name}."]

    def findings(self) -> list[Finding]:
        """Return warnings about the rows so far: times that could not be read, and a tie between interpretations.

        A tie means that two ways of reading the cells, such as day first and month first, fit equally well but give
        different times.
        """
        findings = []
        best = self._best
        if self._first_unread is not None:
            row, cell = self._first_unread
            message = (
                f"the times of {self.name} cannot be read in {counted(best.n_unread, 'row')} of {self._n_rows:,}, "
                f"such as '{cell[:_MAX_QUOTED_LENGTH]}' in row {row}. A hole in time is not seen there. "
                "Write them like 2025-03-01 14:30:00."
            )
            findings.append(Finding("unread_times", message, self.name, row))
        tied = [each for each in self._competitors() if each.cost == best.cost]
        if tied:
            message = (
                f"the times of {self.name} are ambiguous: they could have {best.name} or {tied[0].name}. The first "
                "was taken, as it gives the shorter steps. If that is wrong, write them like 2025-03-01 14:30:00, or "
                "as plain numbers with no mark between the thousands."
            )
            findings.append(Finding("ambiguous_times", message, self.name))
        return findings
