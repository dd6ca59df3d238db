"""Which of a log's columns hold its times, going by their first rows."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .dates import SECONDS_A_DAY, Moments
from .times import HEAD_ROWS, Times, first_moments

_TIME_NAME = re.compile(r"time|date|stamp|epoch|unix|zeit|datum|fecha|(\b|_)(t|ts|dt|utc|at|when)(\b|_)", re.IGNORECASE)
_MIDNIGHT = re.compile(r"[ T]00?:00(:00(\.0+)?)?Z?$")
_NUMBER = re.compile(r"[-+]?[0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?\s*[^\W\d]*")
_MOST_UNNAMED = 64
"""Beyond so many columns, only those with a name like a time's are looked at."""


class TimeColumns(NamedTuple):
    read: list[int]
    """The columns that are joined to give a row's time, the date first."""
    shown: list[int]
    """Those that the results repeat. A companion of the column of `--time` is read, but not shown."""
    is_given: bool = False
    """The user named them."""


def has_time_name(name: str) -> bool:
    return _TIME_NAME.search(name) is not None


def as_texts(cells: Times) -> Times:
    if cells.dtype == object:
        return cells
    if cells.dtype.kind == "M":
        texts = np.datetime_as_string(cells, unit="s" if (cells == cells.astype("M8[s]")).all() else None)
        return np.where(np.isnat(cells), "", texts).astype(object)
    if cells.dtype.kind == "m":
        return as_texts(cells / np.timedelta64(1, "s"))
    return np.array([f"{cell:.15g}" if cell == cell else "" for cell in cells.tolist()], dtype=object)


def joined_times(parts: Sequence[Times]) -> Times:
    """One time for each row, from a date and what follows it. A midnight that was added to the date is left out."""
    if len(parts) == 1:
        return parts[0]
    dates, *others = (as_texts(part).tolist() for part in parts)
    bare = {date: _MIDNIGHT.sub("", date) for date in set(dates)}
    rows = zip(map(bare.__getitem__, dates), *others, strict=True)
    return np.array([" ".join(row).strip() for row in rows], dtype=object)


class _Candidate(NamedTuple):
    column: int
    has_date: bool
    has_clock: bool
    changes: float
    """The share of the rows whose time is not that of the row before."""


def _is_number(head: Times) -> bool:
    """Or a number with a unit."""
    if head.dtype != object:
        return head.dtype.kind != "M"
    return 2 * sum(not cell or _NUMBER.fullmatch(cell) is not None for cell in head.tolist()) > len(head)


def _counts_time(name: str, moments: Moments) -> bool:
    """Whether numbers that could be dates are so. A meter's total can be as large, but is not named or spaced alike."""
    if has_time_name(name):
        return True
    steps = np.diff(moments.day) * SECONDS_A_DAY + np.diff(moments.seconds)
    steps = steps[np.isfinite(steps)]
    return len(steps) >= 10 and bool(np.median(steps) != 0 and np.mean(np.isclose(steps, np.median(steps))) > 0.9)


def _candidate(column: int, name: str, head: Times) -> _Candidate | None:
    moments = first_moments(head)
    if moments is None or (_is_number(head) and not _counts_time(name, moments)):
        return None
    is_read = np.isfinite(moments.seconds)
    has_date = bool(np.isfinite(moments.day[is_read]).any())
    has_clock = not has_date or bool(moments.seconds[is_read].any())
    known = head[is_read]
    changes = float(np.sum(known[1:] != known[:-1]) / max(len(head) - 1, 1))
    return _Candidate(column, has_date, has_clock, changes)


def _partner(own: _Candidate, candidates: list[_Candidate]) -> list[int] | None:
    """The date and the clock, where `own` is one of those alone. The nearest column of the other kind is taken."""
    if own.has_date and own.has_clock:
        return None
    others = [each for each in candidates if (each.has_date, each.has_clock) == (own.has_clock, own.has_date)]
    if not others:
        return None
    other = min(others, key=lambda each: abs(each.column - own.column))
    date, clock = (own, other) if own.has_date else (other, own)
    if own is date and date.changes == 1:  # the clock, such as that of sunrise, is not needed
        return None
    return [date.column, clock.column]


def _is_wordy(head: Times) -> bool:
    """Whether the cells are text with digits, as times in an unknown spelling are."""
    return head.dtype == object and not _is_number(head) and any(re.search("[0-9]", cell) for cell in head[:5])


def find_times(
    names: Mapping[int, str], head_of: Callable[[int], Times], given: list[int] | None = None
) -> TimeColumns | None:
    """Among the columns that `names` has. `head_of` gives a column's first cells.

    Columns that are `given` are taken, with a date or a clock beside them if they need one. Otherwise it is the first
    column of dates or clock times that changes. Failing that, it is one with a name like a time's that cannot be read,
    so that the user hears of it.
    """
    if given and len(given) > 1:
        return TimeColumns(_date_first(given, head_of), given, is_given=True)
    looked_at = [column for at, column in enumerate(names) if at < _MOST_UNNAMED or has_time_name(names[column])]

    def candidates(columns: Iterable[int]) -> list[_Candidate]:
        return list(filter(None, (_candidate(column, names[column], head_of(column)) for column in columns)))

    if given:
        own = candidates(given)
        is_whole = not own or (own[0].has_date and own[0].has_clock)
        pair = None if is_whole else _partner(own[0], candidates(looked_at))
        return TimeColumns(pair or given, given, is_given=True)

    found = candidates(looked_at)
    if not found:
        unread = [column for column in looked_at if has_time_name(names[column]) and _is_wordy(head_of(column))]
        return TimeColumns(unread[:1], unread[:1]) if unread else None
    best = max(found, key=lambda each: (each.has_date and each.changes > 0.5, each.changes > 0))
    columns = _partner(best, found) or [best.column]
    return TimeColumns(columns, columns)


def _date_first(columns: list[int], head_of: Callable[[int], Times]) -> list[int]:
    moments = first_moments(head_of(columns[0]))
    starts_with_clock = moments is not None and np.isnan(moments.day).all()
    return columns[1:] + columns[:1] if starts_with_clock else columns


def has_dates(cells: Times) -> bool:
    """Whether these times say the day, and so cannot start again as those of a stopwatch do."""
    moments = first_moments(cells[:HEAD_ROWS])
    return moments is not None and bool((moments.day > 0).any())


def is_finer_than_rows(cells: Times) -> bool:
    """Whether these times are of use for the spacing of the rows. A date that many rows share is not."""
    candidate = _candidate(0, "time", cells[:HEAD_ROWS])
    return candidate is not None and (candidate.has_clock or bool(np.mean(cells[1:] != cells[:-1]) > 0.5))


def looks_like_times(head: Times) -> bool:
    """Whether cells that are no numbers are dates or clock times."""
    return first_moments(head) is not None
