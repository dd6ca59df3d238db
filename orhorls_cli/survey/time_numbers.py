"""This module parses times that are written as numbers.

They are compact dates such as 20250301143000, counts since 1970 in s, ms, µs or ns, durations with a unit such as
"90 s", or plain numbers in the column's own unit.
"""

import contextlib
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array
from .dates import COMPACT_DATE_DIGITS, SECONDS_A_DAY, Timestamps, calendar_days

DECIMAL_POINT = "a decimal point"
"""Names the number format of 1,234.5, in which a comma may group thousands. Messages quote this text."""
DECIMAL_COMMA = "a decimal comma"
"""Names the number format of 1.234,5, in which a point may group thousands. Messages quote this text."""

_SECONDS_PER_UNIT = {
    "ns": 1e-9,
    "us": 1e-6,
    "\u00b5s": 1e-6,  # This is "µs" with the micro sign.
    "\u03bcs": 1e-6,  # This is "μs" with the Greek letter mu.
    "ms": 1e-3,
    "s": 1,
    "sec": 1,
    "min": 60,
    "h": 3600,
    "nanosecond": 1e-9,
    "microsecond": 1e-6,
    "millisecond": 1e-3,
    "second": 1,
    "minute": 60,
    "hr": 3600,
    "hour": 3600,
    "d": SECONDS_A_DAY,
    "day": SECONDS_A_DAY,
}
"""Maps each unit that may follow a duration, in the singular, to its length in seconds."""
_UNIT = re.compile(rf"(?<=[0-9])\s*({'|'.join(_SECONDS_PER_UNIT)})s?$")
"""Matches a unit of time after the last digit of a cell. The group is the unit without any plural "s"."""
_WITH_THOUSANDS_SEPARATORS = {
    DECIMAL_POINT: re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[, '\u2019\u00a0\u202f][0-9]{3})+(?:\.[0-9]*)?"),
    DECIMAL_COMMA: re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[. '\u2019\u00a0\u202f][0-9]{3})+(?:,[0-9]*)?"),
}
"""Maps each decimal mark to a pattern for thousands that are grouped by the other mark, a space or an apostrophe."""
_EARLIEST_EPOCH_SECONDS = 9e8
"""A number is recognised as a count since 1970 only if it stands for more seconds than this, which is in 1998."""
_LATEST_EPOCH_SECONDS = 2.2e9
"""A number is recognised as a count since 1970 only if it stands for fewer seconds than this, which is in 2039."""
_EPOCH_COUNTS_PER_SECOND = (1, 10**3, 10**6, 10**9)
"""A count since 1970 has one of these numbers of units in a second: it is in s, ms, µs or ns."""
_EARLIEST_COMPACT_YEAR = 1800
"""A number such as 20250301 is recognised as a date only if its year is at least this."""
_LATEST_COMPACT_YEAR = 2100
"""A number such as 20250301 is recognised as a date only if its year is at most this."""
_FULL_COMPACT_DIGITS = 14
"""A complete compact date and time, YYYYMMDDhhmmss, has this many digits."""
_MIN_VALID_SHARE = 0.95
"""Numbers are read as dates such as 20250301, or as counts since 1970, if over this share are plausible as such."""


def _parse_number(text: str, decimal_mark: str) -> float:
    """Return the value of a cell, in seconds if it ends in a unit of time, or NaN if it is not a number.

    `decimal_mark` is `DECIMAL_POINT` or `DECIMAL_COMMA`. The other mark may appear only between groups of thousands.
    """
    unit = _UNIT.search(text)
    digits = text[: unit.start()] if unit else text
    own_mark = "." if decimal_mark == DECIMAL_POINT else ","
    other_mark = "," if decimal_mark == DECIMAL_POINT else "."
    if _WITH_THOUSANDS_SEPARATORS[decimal_mark].fullmatch(digits):
        digits = re.sub(rf"[^-+0-9{own_mark}]", "", digits)
    if other_mark in digits or "_" in digits:  # Python's `float` would accept underscores, as in 2025_03_01.
        return np.nan
    try:
        value = float(digits.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return np.nan
    return value * _SECONDS_PER_UNIT[unit[1]] if unit else value


def has_units(cells: NDArray[Any]) -> bool:
    """Return whether the `cells` are text of which over half end in a digit and a unit of time, as "90 s" does."""
    if cells.dtype != object:
        return False
    n_with_unit = sum(_UNIT.search(text) is not None for text in cells)
    return 2 * n_with_unit > len(cells)


def read_numbers(cells: NDArray[Any], decimal_mark: str) -> NDArray[Any]:
    """Return the `cells` (n,), as int64 if they have an integer type or all spell integers, and else as float64.

    Integers are kept because a float would round a count of nanoseconds. Text with a unit of time is converted to
    seconds, and text that is not a number gives NaN. `decimal_mark` is `DECIMAL_POINT` or `DECIMAL_COMMA`.
    """
    if cells.dtype != object:
        return cells.astype(np.int64 if cells.dtype.kind in "iub" else float)
    # NumPy's conversion is much the quickest, but like Python's it would accept underscores, as in 2025_03_01.
    has_underscores = "_" in "".join(cells.tolist())
    if not has_underscores:
        with contextlib.suppress(ValueError, OverflowError):
            return cells.astype(np.int64)
        if decimal_mark == DECIMAL_POINT:
            with contextlib.suppress(ValueError):
                return cells.astype(float)
    return np.array([_parse_number(text, decimal_mark) for text in cells.tolist()], dtype=float)


def as_plain(numbers: NDArray[Any]) -> Timestamps:
    """Return the `numbers` (n,) unchanged as the `seconds` of day 0, whatever their real unit. Infinity becomes NaN."""
    return Timestamps(np.zeros(len(numbers)), np.where(np.isfinite(numbers), numbers, np.nan))


def as_epoch(numbers: NDArray[Any], per_second: int) -> Timestamps:
    """Return the times of `numbers` (n,) that count from 1970-01-01 UTC, with `per_second` counts in a second.

    A float holds such a count only to about a quarter of a microsecond, so floats are rounded to a whole microsecond.
    """
    with np.errstate(invalid="ignore"):
        day, counts_in_day = np.divmod(numbers, SECONDS_A_DAY * per_second)
    seconds = counts_in_day / per_second
    if numbers.dtype.kind == "f":
        seconds = seconds.round(6)
    return Timestamps(day.astype(float), seconds)


def as_compact(numbers: NDArray[Any], digits: int) -> Timestamps:
    """Return the times of `numbers` (n,) that spell the first `digits` digits of YYYYMMDDhhmmss.

    The seconds are NaN for a number of another length, and for one that is not a valid time from 1800 to 2100.
    """
    is_valid = (numbers >= 10.0 ** (digits - 1)) & (numbers < 10.0**digits)
    yyyymmddhhmmss = np.where(is_valid, numbers, 0) * 10.0 ** (_FULL_COMPACT_DIGITS - digits)
    yyyymmdd, hhmmss = np.divmod(yyyymmddhhmmss, 1e6)
    year = yyyymmdd // 10_000
    month = yyyymmdd // 100 % 100
    day = calendar_days(year, month, yyyymmdd % 100)
    hour = hhmmss // 10_000
    minute = hhmmss // 100 % 100
    second = hhmmss % 100
    is_valid &= np.isfinite(day) & (year >= _EARLIEST_COMPACT_YEAR) & (year <= _LATEST_COMPACT_YEAR)
    is_valid &= (hour <= 24) & (minute < 60) & (second <= 60)
    return Timestamps(day, np.where(is_valid, 3600 * hour + 60 * minute + second, np.nan))


def compact_digits(numbers: Array) -> int | None:
    """Return 8, 10, 12 or 14 if over 95% of the finite `numbers` are compact dates with that many digits, or None.

    A compact date is the start of YYYYMMDDhhmmss, written as one number: 20250301 has 8 digits.
    """
    for digits in COMPACT_DATE_DIGITS:
        is_valid = np.isfinite(as_compact(numbers, digits).seconds)
        if is_valid.mean() > _MIN_VALID_SHARE:
            return digits
    return None


def epoch_counts_per_second(numbers: Array) -> int | None:
    """Return 1, 10³, 10⁶ or 10⁹ if the finite `numbers` count s, ms, µs or ns since 1970, and otherwise None.

    The unit is the one that puts over 95% of the numbers between 1998 and 2039.
    """
    for per_second in _EPOCH_COUNTS_PER_SECOND:
        seconds = numbers / per_second
        is_plausible = (seconds > _EARLIEST_EPOCH_SECONDS) & (seconds < _LATEST_EPOCH_SECONDS)
        if np.mean(is_plausible) > _MIN_VALID_SHARE:
            return per_second
    return None
