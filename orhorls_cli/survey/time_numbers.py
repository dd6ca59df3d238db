"""Reading times that are written as numbers: compact dates, counts since 1970, and durations with a unit."""

import contextlib
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array
from .dates import SECONDS_A_DAY, Moments, calendar_days

MARKS = ("a decimal point", "a decimal comma")
"""The other mark may then group thousands."""
_UNIT_SECONDS = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1, "sec": 1, "min": 60, "h": 3600}
_UNIT_SECONDS |= {"nanosecond": 1e-9, "microsecond": 1e-6, "millisecond": 1e-3, "second": 1, "minute": 60}
_UNIT_SECONDS |= {"hr": 3600, "hour": 3600, "d": SECONDS_A_DAY, "day": SECONDS_A_DAY}
_UNIT = re.compile(rf"(?<=[0-9])\s*({'|'.join(_UNIT_SECONDS)})s?$")
_GROUPED = {
    MARKS[0]: re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[, '\u2019\u00a0\u202f][0-9]{3})+(?:\.[0-9]*)?"),
    MARKS[1]: re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[. '\u2019\u00a0\u202f][0-9]{3})+(?:,[0-9]*)?"),
}
_EPOCH_SECONDS = (9e8, 2.2e9)
"""From 1998 to 2039. A count since 1970 is known by lying there, in seconds or a thousandth part of them."""
_COMPACT_YEARS = (1800, 2100)


def _number(text: str, mark: str) -> float:
    """A cell's value, in seconds if it has a unit. NaN if it is no number with that decimal mark."""
    unit = _UNIT.search(text)
    digits = text[: unit.start()] if unit else text
    decimal, other = ".," if mark == MARKS[0] else ",."
    if _GROUPED[mark].fullmatch(digits):
        digits = re.sub(rf"[^-+0-9{decimal}]", "", digits)
    if other in digits or "_" in digits:
        return np.nan
    try:
        value = float(digits.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        return np.nan
    return value * _UNIT_SECONDS[unit[1]] if unit else value


def has_units(texts: NDArray[Any]) -> bool:
    return texts.dtype == object and 2 * sum(_UNIT.search(text) is not None for text in texts) > len(texts)


def read_numbers(cells: NDArray[Any], mark: str) -> NDArray[Any]:
    """Integers where all cells are, since a float would round nanoseconds. Otherwise floats, with NaN if unread."""
    if cells.dtype != object:
        return cells.astype(np.int64 if cells.dtype.kind in "iub" else float)
    joined = "".join(cells.tolist())
    if "_" not in joined:  # which Python's own numbers may hold
        with contextlib.suppress(ValueError, OverflowError):
            return cells.astype(np.int64)
        if mark == MARKS[0]:
            with contextlib.suppress(ValueError):
                return cells.astype(float)
    return np.array([_number(text, mark) for text in cells.tolist()], dtype=float)


def as_plain(numbers: NDArray[Any]) -> Moments:
    """In the column's own unit."""
    return Moments(np.zeros(len(numbers)), np.where(np.isfinite(numbers), numbers, np.nan))


def as_epoch(numbers: NDArray[Any], per_second: int) -> Moments:
    """Counts since 1970. A float holds those to about a quarter of a microsecond, so it is rounded to one."""
    with np.errstate(invalid="ignore"):
        day, rest = np.divmod(numbers, SECONDS_A_DAY * per_second)
    seconds = rest / per_second
    return Moments(day.astype(float), seconds.round(6) if numbers.dtype.kind == "f" else seconds)


def as_compact(numbers: NDArray[Any], digits: int) -> Moments:
    """YYYYMMDD, and then as much of hhmmss as that many `digits` hold."""
    is_valid = (numbers >= 10.0 ** (digits - 1)) & (numbers < 10.0**digits)
    stamps = np.where(is_valid, numbers, 0) * 10.0 ** (14 - digits)
    date, clock = np.divmod(stamps, 1e6)
    year = date // 10_000
    day = calendar_days(year, date // 100 % 100, date % 100)
    hour = clock // 10_000
    minute = clock // 100 % 100
    second = clock % 100
    is_valid &= np.isfinite(day) & (year >= _COMPACT_YEARS[0]) & (year <= _COMPACT_YEARS[1])
    is_valid &= (hour <= 24) & (minute < 60) & (second <= 60)
    return Moments(day, np.where(is_valid, 3600 * hour + 60 * minute + second, np.nan))


def compact_digits(known: Array) -> int | None:
    """The length of these numbers, if nearly all of them are compact dates."""
    for digits in (8, 10, 12, 14):
        if np.isfinite(as_compact(known, digits).seconds).mean() > 0.95:
            return digits
    return None


def epoch_unit(known: Array) -> int | None:
    """Counts in a second, if nearly all of these numbers are counts since 1970."""
    for per_second in (1, 10**3, 10**6, 10**9):
        seconds = known / per_second
        if np.mean((seconds > _EPOCH_SECONDS[0]) & (seconds < _EPOCH_SECONDS[1])) > 0.95:
            return per_second
    return None
