"""This module finds which of a log's columns hold its times, from their names and their first rows.

The times may be in one column, or be split into a column of dates and a column of clock times. A column of numbers,
such as counts since 1970, is found only if it is named like a time or is evenly spaced. Numbers that cannot be dates,
such as 0.25, are used as times only if `--time` names them.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .dates import SECONDS_A_DAY, Timestamps
from .times import HEAD_ROWS, Times, parse_if_times

_TIME_NAME = re.compile(r"time|date|stamp|epoch|unix|zeit|datum|fecha|(\b|_)(t|ts|dt|utc|at|when)(\b|_)", re.IGNORECASE)
"""Matches, anywhere in a column's name, a word that suggests times, such as "date", "Zeit" or the "at" of "sent_at"."""
_MIDNIGHT = re.compile(r"[ T]00?:00(:00(\.0+)?)?Z?$")
"""Matches the time 00:00 at the end of a cell, which spreadsheets and datetime types add to a bare date."""
_NUMBER = re.compile(r"[-+]?[0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?\s*[^\W\d]*")
"""Matches a number with a decimal point or comma, which may be followed by a unit, as in "90 s"."""
_MAX_UNNAMED_COLUMNS = 64
"""Only this many columns are searched for times whatever their names. Later ones need a name such as "date"."""
_MIN_EVEN_STEPS = 10
"""A column of numbers needs at least this many row-to-row differences to count as evenly spaced like a clock."""
_MIN_EVEN_SHARE = 0.9
"""A column of numbers is evenly spaced like a clock if over this share of its differences equal their median."""
_MIN_CHANGE_SHARE = 0.5
"""A column of dates is fine enough to time single rows if over this share of its cells differ from the cell before."""
_CELLS_SEARCHED_FOR_DIGITS = 5
"""A text column may hold times in an unknown spelling if there is a digit in this many of its first cells."""


class TimeColumns(NamedTuple):
    """Says which of a log's columns, counted from 0, hold its times."""

    read: list[int]
    """The columns whose cells are joined to give a row's time, with the date first."""
    shown: list[int]
    """The time columns that are copied into the results.

    If `--time` names only a date or only a time of day, the column that was found to supply the other is left out.
    """
    is_given: bool = False
    """True if the user named the time column, and False if it was found by a search."""


def has_time_name(name: str) -> bool:
    """Return whether a column's name suggests that it holds times, as "Timestamp", "t" or "created_at" does."""
    return _TIME_NAME.search(name) is not None


def as_texts(cells: Times) -> Times:
    """Return a column of times (n,) as an object array of text, with "" for a missing time. Text is returned as it is.

    Dates are written in ISO 8601, durations in seconds, and numbers with up to 15 significant digits.
    """
    if cells.dtype == object:
        return cells
    if cells.dtype.kind == "M":
        are_whole_seconds = (cells == cells.astype("M8[s]")).all()
        texts = np.datetime_as_string(cells, unit="s" if are_whole_seconds else None)
        return np.where(np.isnat(cells), "", texts).astype(object)
    if cells.dtype.kind == "m":
        return as_texts(cells / np.timedelta64(1, "s"))
    # Only NaN is not equal to itself.
    return np.array([f"{cell:.15g}" if cell == cell else "" for cell in cells.tolist()], dtype=object)


def joined_times(parts: Sequence[Times]) -> Times:
    """Return one time (n,) for each row, by joining the cells of a date column and of any later columns with spaces.

    `parts` are those columns, with the date first. A time of 00:00 at the end of a date is dropped, so that the real
    time of day can follow. A single column is returned unchanged.
    """
    if len(parts) == 1:
        return parts[0]
    dates, *other_columns = (as_texts(part).tolist() for part in parts)
    without_midnight = {date: _MIDNIGHT.sub("", date) for date in set(dates)}
    bare_dates = [without_midnight[date] for date in dates]
    rows = zip(bare_dates, *other_columns, strict=True)
    return np.array([" ".join(row).strip() for row in rows], dtype=object)


class _TimeCandidate(NamedTuple):
    """Describes a column whose first cells can be read as times."""

    column: int
    """The column's position in the log, counted from 0."""
    has_date: bool
    """True if the cells give a day, as dates and durations do, and False for a bare time of day."""
    has_clock: bool
    """True if the cells give a time of day. Dates that are all at midnight do not."""
    change_share: float
    """The share of the first rows whose time differs from that of the row before."""


def _holds_numbers(head: Times) -> bool:
    """Return whether a column's first cells are numbers, with or without a unit, as opposed to dates or other text.

    Text counts as numbers if over half of its cells are numbers or empty.
    """
    if head.dtype != object:
        return head.dtype.kind != "M"
    n_numbers = sum(not cell or _NUMBER.fullmatch(cell) is not None for cell in head.tolist())
    return 2 * n_numbers > len(head)


def _are_numbers_times(name: str, timestamps: Timestamps) -> bool:
    """Return whether a column of numbers, which can be parsed as these `timestamps`, really holds times.

    A meter's running total can be as large as a count of seconds since 1970. So the column must also have a `name` like
    a time's, or be evenly spaced.
    """
    if has_time_name(name):
        return True
    steps = np.diff(timestamps.day) * SECONDS_A_DAY + np.diff(timestamps.seconds)
    steps = steps[np.isfinite(steps)]
    if len(steps) < _MIN_EVEN_STEPS:
        return False
    median_step = np.median(steps)
    return bool(median_step != 0 and np.mean(np.isclose(steps, median_step)) > _MIN_EVEN_SHARE)


def _as_candidate(column: int, name: str, head: Times) -> _TimeCandidate | None:
    """Describe the column with this position, `name` and first cells `head`, or return None if it has no times."""
    timestamps = parse_if_times(head)
    if timestamps is None:
        return None
    if _holds_numbers(head) and not _are_numbers_times(name, timestamps):
        return None
    is_read = np.isfinite(timestamps.seconds)
    has_date = bool(np.isfinite(timestamps.day[is_read]).any())
    has_clock = not has_date or bool(timestamps.seconds[is_read].any())
    read_cells = head[is_read]
    n_changes = np.sum(read_cells[1:] != read_cells[:-1])
    change_share = float(n_changes / max(len(head) - 1, 1))
    return _TimeCandidate(column, has_date, has_clock, change_share)


def _date_and_clock(own: _TimeCandidate, candidates: list[_TimeCandidate]) -> list[int] | None:
    """Return the columns [date, clock] if `own` holds only one of the two, and one of the `candidates` has the other.

    The nearest such candidate is taken. The result is None if there is none, or if `own` needs no other column.
    """
    if own.has_date and own.has_clock:
        return None
    complements = [other for other in candidates if other.has_date == own.has_clock and other.has_clock == own.has_date]
    if not complements:
        return None
    nearest = min(complements, key=lambda other: abs(other.column - own.column))
    if not own.has_date:
        return [nearest.column, own.column]
    if own.change_share == 1:
        return None  # Every row has its own date, so the clock column is something else, such as the time of sunrise.
    return [own.column, nearest.column]


def _is_text_with_digits(head: Times) -> bool:
    """Return whether a column's first cells are text with digits but not numbers, as times in an odd spelling are."""
    if head.dtype != object or _holds_numbers(head):
        return False
    return any(re.search("[0-9]", cell) for cell in head[:_CELLS_SEARCHED_FOR_DIGITS])


def _preference(candidate: _TimeCandidate) -> tuple[bool, bool]:
    """Return a sort key that is highest for dates that tell the rows apart, and next for any times that change."""
    has_distinct_dates = candidate.has_date and candidate.change_share > _MIN_CHANGE_SHARE
    return has_distinct_dates, candidate.change_share > 0


def find_times(
    names: Mapping[int, str], head_of: Callable[[int], Times], given: list[int] | None = None
) -> TimeColumns | None:
    """Return the columns that hold a log's times, or None if there are none.

    `names` maps the position of each column that may be considered to its name, and `head_of` returns the first cells
    of the column at a position. `given` lists the columns that the user named, which are always taken.

    Otherwise the first column of dates that mostly change is taken, or else the first column of times that change at
    all, or else the first column of times. A lone date or clock column is completed by the nearest of the other kind.
    If no times can be read, a text column that is named like a time is returned, so that the user is warned about it.
    """
    if given and len(given) > 1:
        return TimeColumns(_date_first(given, head_of), given, is_given=True)

    searched = []
    for position, (column, name) in enumerate(names.items()):
        if position < _MAX_UNNAMED_COLUMNS or has_time_name(name):
            searched.append(column)

    def candidates_among(columns: Iterable[int]) -> list[_TimeCandidate]:
        """Return a description of each of the `columns` whose first cells can be read as times."""
        described = [_as_candidate(column, names[column], head_of(column)) for column in columns]
        return [candidate for candidate in described if candidate is not None]

    if given:
        pair = None
        own = candidates_among(given)
        if own and not (own[0].has_date and own[0].has_clock):
            pair = _date_and_clock(own[0], candidates_among(searched))
        return TimeColumns(given if pair is None else pair, given, is_given=True)

    candidates = candidates_among(searched)
    if not candidates:
        named_like_times = [column for column in searched if has_time_name(names[column])]
        unreadable = [column for column in named_like_times if _is_text_with_digits(head_of(column))]
        return TimeColumns(unreadable[:1], unreadable[:1]) if unreadable else None
    best = max(candidates, key=_preference)
    pair = _date_and_clock(best, candidates)
    columns = [best.column] if pair is None else pair
    return TimeColumns(columns, columns)


def _date_first(columns: list[int], head_of: Callable[[int], Times]) -> list[int]:
    """Return the time `columns` with the first moved to the end if it holds only a time of day, and else unchanged.

    `head_of` returns the first cells of a column.
    """
    timestamps = parse_if_times(head_of(columns[0]))
    starts_with_clock = timestamps is not None and np.isnan(timestamps.day).all()
    return columns[1:] + columns[:1] if starts_with_clock else columns


def has_dates(cells: Times) -> bool:
    """Return whether a column of times (n,) has dates, or durations of the form "1 days 02:00:00", in its first rows.

    Such times cannot start again as a stopwatch does. The test is that some cell gives a day after day 0.
    """
    timestamps = parse_if_times(cells[:HEAD_ROWS])
    return timestamps is not None and bool((timestamps.day > 0).any())


def is_finer_than_rows(cells: Times) -> bool:
    """Return whether a column of times (n,) is fine enough to show how its rows are spaced.

    It is if it has a time of day, or if over half of its cells differ from the one before. A date that many rows share
    is too coarse.
    """
    candidate = _as_candidate(0, "time", cells[:HEAD_ROWS])
    if candidate is None:
        return False
    return candidate.has_clock or bool(np.mean(cells[1:] != cells[:-1]) > _MIN_CHANGE_SHARE)


def looks_like_times(head: Times) -> bool:
    """Return whether most of a column's first non-empty cells, `head`, are dates, clock times or rising durations."""
    return parse_if_times(head) is not None
