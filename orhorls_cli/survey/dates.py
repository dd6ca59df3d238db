"""This module parses dates and clock times in the spellings that people and loggers use.

Examples are "2025-03-01T14:30:00.123456789Z", "01.03.2025 14:30", "Mar 1, 2025 2:30 PM", "2025-03-01 14:30 +01:00",
"23:59:50" and "1 days 02:00:00". A time with a zone is converted to UTC. A time without one is taken as it stands, so a
change to summer time looks like a jump of the clock.

A cell's *template* is its text in lower case with every digit replaced by 0, such as "00 mar 0000 00:00". Each template
is parsed once, and its fields are then read from all of its cells together. That is as quick as a parser of one fixed
format, and a column may still mix spellings, as it does where a spreadsheet leaves out the clock at midnight.
"""

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array

SECONDS_A_DAY = 86400
"""A day has this many seconds. Leap seconds are ignored, as in Unix time."""
FIELD_ORDERS = ("day/month/year", "month/day/year", "year/month/day", "hour/minute/second")
"""These are the possible meanings of three short numbers such as 01.02.03. Messages quote these texts."""
COMPACT_DATE_DIGITS = (8, 10, 12, 14)
"""A date without separators has one of these lengths: YYYYMMDD, and then none, some or all of hhmmss."""

_MAX_CELL_LENGTH = 80
"""A cell is cut off just after this many characters before it is parsed as a date, to bound the memory."""
_DEFAULT_YEAR = 2001
"""A date that gives no year is placed in this year, which is not a leap year."""
_CENTURY_PIVOT = 69
"""A two-digit year below this is in the 2000s, and any other is in the 1900s, as POSIX specifies."""
_MONTH_PREFIXES = (
    ("jan", "jän", "ene", "gen"),
    ("feb", "fév", "fev"),
    ("mar", "mär", "mrz", "mrt"),
    ("apr", "avr", "abr"),
    ("may", "mai", "mag", "mei", "maj"),
    ("jun", "juin", "giu"),
    ("jul", "juil", "lug"),
    ("aug", "aoû", "ago"),
    ("sep", "set"),
    ("oct", "okt", "ott", "out"),
    ("nov",),
    ("dec", "dez", "déc", "dic"),
)
"""Each entry lists the ways in which one month's name can start, from January to December.

The languages are English, German, French, Spanish, Italian, Portuguese and Dutch.
"""
_IGNORED_WORD = re.compile(
    r"(mon|tue|wed|thu|fri|sat|sun)\w*|mo|di|mi|do|fr|sa|so|t|z|at|de|of|st|nd|rd|th|uhr|[年月日]"
)
"""Matches a word that may stand in a date but adds nothing to it, such as a weekday, "at", or the "st" of "1st"."""
_ZONE_HOURS: dict[str, float] = {
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "ut": 0,
    "wet": 0,
    "west": 1,
    "bst": 1,
    "cet": 1,
    "cest": 2,
    "mez": 1,
    "mesz": 2,
    "eet": 2,
    "eest": 3,
    "msk": 3,
    "ist": 5.5,
    "sgt": 8,
    "jst": 9,
    "kst": 9,
    "awst": 8,
    "acst": 9.5,
    "acdt": 10.5,
    "aest": 10,
    "aedt": 11,
    "nzst": 12,
    "nzdt": 13,
    "brt": -3,
    "ast": -4,
    "adt": -3,
    "est": -5,
    "edt": -4,
    "cst": -6,
    "cdt": -5,
    "mst": -7,
    "mdt": -6,
    "pst": -8,
    "pdt": -7,
    "akst": -9,
    "akdt": -8,
    "hst": -10,
}
"""Maps the abbreviation of a time zone, in lower case, to the hours by which that zone is ahead of UTC."""

_CLOCK_WITH_COLONS = (
    r"(?:(?<!0)|^)(?P<hour>00?|^0+(?=:00:00\S*$))[:h](?P<minute>00?)(?::(?P<second>00?)(?:[.,:](?P<fraction>0+))?)?"
)
"""Matches a time such as 14:30, 14h30, 14:30:05.25 or the duration 100:00:00, with its digits replaced by 0."""
_CLOCK_WITHOUT_SEPARATORS = r"(?<=0{8}[t_ -])(?P<hour>00)(?P<minute>00)(?:(?P<second>00)(?:[.,](?P<fraction>0+))?)?"
"""Matches the time in ISO 8601's basic form, such as the end of 20250301T143005, with its digits replaced by 0."""
_CLOCK_BEFORE_AM_PM = r"(?<=\s)(?P<hour>00?)(?:\.(?P<minute>00)(?:\.(?P<second>00))?)?(?=\s*[ap]\.?\s?m\b)"
"""Matches a time that only a following AM or PM reveals, such as "2 PM" or "2.30 pm", with its digits replaced by 0."""
_AFTER_CLOCK = (
    # AM or PM.
    r"\s*(?:(?P<meridiem>[ap])\.?\s?m\b\.?)?"
    # A known abbreviation of a zone.
    rf"\s*(?:(?P<zone>{'|'.join(_ZONE_HOURS)})(?![a-z]))?"
    # An offset from UTC, such as +01:00.
    r"\s*(?:(?P<sign>[-+])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?(?!0))?"
    # Another name of a zone, which is ignored: one in brackets, one like europe/berlin, or an unknown abbreviation.
    r"\s*(?:\[.*\]|\(.*\)|[a-z]+/[a-z_/]+$|[a-z]{3,4}$(?<=t))?"
)
"""Matches whatever may follow a time of day, in lower case and with its digits replaced by 0. All of it is optional."""
_CLOCK_PATTERNS = [
    re.compile(clock + _AFTER_CLOCK) for clock in (_CLOCK_WITH_COLONS, _CLOCK_WITHOUT_SEPARATORS, _CLOCK_BEFORE_AM_PM)
]
"""These patterns are tried in order to find the time of day, with any zone, in a cell's template.

A template is the cell's text in lower case with every digit replaced by 0, such as "00 mar 0000 00:00".
"""
_ELAPSED_DAYS = re.compile(r"\s*(0+) ?d(?:ays?)?,?\s*")
"""Matches the days of a duration, such as "1 days" in "1 days 02:00:00", with its digits replaced by 0."""
_CLOCK_FIELDS = ("hour", "minute", "second", "fraction")
"""These are the fields of a time of day, in the order in which they are written. The fraction is of a second."""

Span = tuple[int, int]
"""The positions (start, stop) of a field's characters within a cell, as for a slice."""


class Timestamps(NamedTuple):
    """The times of n cells, split into days and seconds so that a float keeps every digit of the second."""

    day: Array
    """The days (n,) since 1970-01-01, or NaN for a clock time that has no date."""
    seconds: Array
    """The seconds (n,) since that day began in UTC, or NaN where the cell cannot be read."""


@dataclass
class _DateFormat:
    """Says where the numeric fields lie, and what the words mean, in all dates that differ only in their digits."""

    spans: dict[str, Span] = field(default_factory=dict)
    """Maps each numeric field that the cells have, such as "year" or "zone_hour", to the positions of its digits."""
    month: int | None = None
    """The month, from 1, if the cells give it by name, and otherwise None."""
    meridiem: str | None = None
    """The letter "a" for AM or "p" for PM on a 12-hour clock, and otherwise None."""
    zone_hours: float = 0.0
    """The hours by which a zone that is given by its abbreviation, such as CET, is ahead of UTC. Otherwise 0."""
    zone_sign: int = 0
    """The sign, 1 or -1, of a numeric offset from UTC such as +01:00, or 0 if the cells have none."""

    def width(self, name: str) -> int:
        """Return the number of digits of the field `name`, or 0 if the cells do not have that field."""
        start, stop = self.spans.get(name, (0, 0))
        return stop - start


def _find_clock(template: str) -> re.Match[str] | None:
    """Return the match of the time of day, with any AM, PM or zone after it, in a cell's template, or None.

    A template is the cell's text in lower case with every digit replaced by 0, such as "00 mar 0000 00:00".
    """
    for pattern in _CLOCK_PATTERNS:
        match = pattern.search(template)
        if match is not None:
            return match
    return None


def _extract_clock(template: str, date_format: _DateFormat) -> str:
    """Record the time of day and the zone of `template` in `date_format`, and return the template without them.

    A template is a cell's text in lower case with every digit replaced by 0, such as "00 mar 0000 00:00". The
    characters of the time and the zone are replaced by spaces, so that the date's fields keep their positions.
    """
    clock = _find_clock(template)
    if clock is None:
        return template
    for name in (*_CLOCK_FIELDS, "zone_hour", "zone_minute"):
        if clock.groupdict().get(name):
            date_format.spans[name] = clock.span(name)
    date_format.meridiem = clock["meridiem"]
    if clock["sign"]:
        date_format.zone_sign = -1 if clock["sign"] == "-" else 1
    elif clock["zone"]:
        date_format.zone_hours = _ZONE_HOURS[clock["zone"]]
    return template[: clock.start()] + " " * len(clock[0]) + template[clock.end() :]


def _month_of(word: str) -> int | None:
    """Return the month, from 1, that a lower-case `word` names or abbreviates, or None if it names none."""
    for number, prefixes in enumerate(_MONTH_PREFIXES, 1):
        if word.startswith(prefixes):
            return number
    return None


def _number_spans(template: str) -> list[Span]:
    """Return the positions (start, stop) of each number in a `template`, in which every digit is 0.

    A first number that is a compact date, such as 20250301 or 202503011200, is split into a year and pairs of digits.
    """
    spans = [match.span() for match in re.finditer("0+", template)]
    if not spans:
        return spans
    start, stop = spans[0]
    if stop - start not in COMPACT_DATE_DIGITS:
        return spans
    year_stop = start + 4
    pairs = [(position, position + 2) for position in range(year_stop, stop, 2)]
    return [(start, year_stop), *pairs, *spans[1:]]


def _date_fields(widths: list[int], date_format: _DateFormat, order: str | None) -> tuple[str, ...] | None:
    """Return the names of a date's first numbers, such as ("day", "year"), or None if they cannot be identified.

    `widths` gives the digits of each number outside the time of day, and a number of four digits is the year.
    `date_format` holds the month's name and the time of day, if any. `order`, one of `FIELD_ORDERS`, settles what the
    widths leave open. If it is None, such a date gives None.
    """
    has_clock = "hour" in date_format.spans
    if date_format.month is not None:
        if widths == [4]:
            return ("year",)
        if len(widths) == 1:
            return ("day",) if has_clock else None
        return ("year", "day") if widths[:1] == [4] else ("day", "year")
    if not widths:
        return ()
    if len(widths) == 2 and 4 in widths:
        return ("year", "month") if widths[0] == 4 else ("month", "year")
    if widths[0] == 4:
        return ("year", "month", "day")

    # Two short numbers, such as 01.02, are a date only beside a time of day. Alone they could be a decimal number.
    min_numbers = 2 if has_clock else 3
    if order is None or len(widths) < min_numbers:
        return None
    fields = tuple(order.split("/"))
    if "hour" in fields and (has_clock or len(widths) > len(_CLOCK_FIELDS)):
        return None
    if len(widths) == 2:
        return tuple(name for name in fields if name != "year")
    return fields


@functools.lru_cache(maxsize=4096)
def _parse_template(template: str, order: str | None) -> _DateFormat | None:
    """Return the format of the cells that have this `template`, or None if they are neither dates nor times.

    A template is a cell's text in lower case with every digit replaced by 0, such as "00 mar 0000 00:00". `order` is
    one of `FIELD_ORDERS`, and says what short numbers such as 01.02.03 mean. If it is None, a template that needs an
    order gives None.
    """
    date_format = _DateFormat()
    date_text = _extract_clock(template, date_format)
    elapsed = _ELAPSED_DAYS.fullmatch(date_text)
    if elapsed is not None:
        date_format.spans["elapsed_days"] = elapsed.span(1)
        return date_format

    for word in re.findall(r"[^\W\d_]+", date_text):
        month = _month_of(word)
        if month is not None:
            date_format.month = month
        elif not _IGNORED_WORD.fullmatch(word):
            return None

    spans = _number_spans(date_text)
    fields = _date_fields([stop - start for start, stop in spans], date_format, order)
    if fields is None or len(spans) < len(fields):
        return None
    if "hour" not in date_format.spans:
        # No time of day was recognised by its separators, so any numbers after the date are taken to be one.
        fields += tuple(name for name in _CLOCK_FIELDS if name not in fields)
    if len(spans) > len(fields):
        return None
    date_format.spans.update(zip(fields, spans, strict=False))
    return date_format if _has_valid_widths(date_format) else None


def _has_valid_widths(date_format: _DateFormat) -> bool:
    """Return whether a date format has numeric fields, with 2 or 4 digits for any year.

    A month, a day, a minute and a second may each have up to 2 digits.
    """
    if not date_format.spans:
        return False
    if any(date_format.width(name) > 2 for name in ("month", "day", "minute", "second")):
        return False
    return "year" not in date_format.spans or date_format.width("year") in (2, 4)


def calendar_days(year: Array, month: Array, day: Array) -> Array:
    """Return the days (n,) since 1970-01-01 of Gregorian dates, or NaN for a date that does not exist.

    The three arrays (n,) hold whole numbers. The month and the day count from 1.
    """
    months_since_1970 = (year - 1970) * 12 + month - 1
    months = months_since_1970.astype(np.int64).view("datetime64[M]")
    month_start = months.astype("datetime64[D]").view(np.int64)
    next_month_start = (months + 1).astype("datetime64[D]").view(np.int64)
    days = month_start + day - 1
    exists = (month >= 1) & (month <= 12) & (day >= 1) & (days < next_month_start)
    return np.where(exists, days, np.nan)


def _read_fields(characters: NDArray[Any], date_format: _DateFormat) -> Timestamps:
    """Return the times of n cells that all have this `date_format`, from their code points `characters` (n, length).

    A cell with an impossible date or time gets NaN for its seconds. A leap second (60) and the hour 24 are allowed.
    """

    def number(name: str, default: float = 0.0) -> Array:
        """Return the value (n,) of the field `name` in each cell, or `default` if the cells lack that field."""
        if name not in date_format.spans:
            return np.full(len(characters), float(default))
        value = np.zeros(len(characters))
        for position in range(*date_format.spans[name]):
            digit = characters[:, position] - ord("0")
            value = 10 * value + digit
        return value

    hour = number("hour")
    minute = number("minute")
    second = number("second")
    is_valid = (minute < 60) & (second <= 60)
    if date_format.meridiem is not None:
        half_day_start = 12 if date_format.meridiem == "p" else 0
        hour = np.where(hour <= 12, hour % 12 + half_day_start, hour)
    numeric_offset = 3600 * number("zone_hour") + 60 * number("zone_minute")
    utc_offset = 3600 * date_format.zone_hours + date_format.zone_sign * numeric_offset
    fraction = number("fraction") / 10.0 ** date_format.width("fraction")
    seconds = 3600 * hour + 60 * minute + second - utc_offset + fraction

    if "elapsed_days" in date_format.spans:
        day = number("elapsed_days")
    elif date_format.month is None and "month" not in date_format.spans:
        day = np.full(len(characters), np.nan)
    else:
        year = number("year", _DEFAULT_YEAR)
        if date_format.width("year") == 2:
            year += np.where(year < _CENTURY_PIVOT, 2000, 1900)
        month = number("month", 0 if date_format.month is None else date_format.month)
        day = calendar_days(year, month, number("day", 1))
        is_valid &= np.isfinite(day) & (hour <= 24)
    return Timestamps(day, np.where(is_valid, seconds, np.nan))


def _group_by_template(texts: NDArray[Any]) -> Iterator[tuple[str, Any, NDArray[Any]]]:
    """Yield (template, index of its cells, their code points) for each distinct template among the `texts` (n,).

    A template is a cell in lower case with every digit replaced by 0. The code points have the shape (cells, length).
    """
    longest = max(map(len, texts.tolist()), default=0)
    length = min(longest, _MAX_CELL_LENGTH) + 1
    characters = texts.astype(f"U{length}").view(np.uint32).reshape(len(texts), length)
    zero = np.uint32(ord("0"))
    is_digit = characters - zero <= 9  # The subtraction is unsigned, so a character before "0" becomes huge.
    template_characters = np.where(is_digit, zero, characters)
    templates = template_characters.view(f"U{length}")[:, 0]
    if (template_characters == template_characters[0]).all():
        yield _lower_case(templates[0]), slice(None), characters
        return

    distinct_templates, template_of_row = np.unique(templates, return_inverse=True)
    grouped_rows = np.argsort(template_of_row, kind="stable")
    group_starts = np.bincount(template_of_row).cumsum()[:-1]
    for template, rows in zip(distinct_templates, np.split(grouped_rows, group_starts), strict=True):
        yield _lower_case(template), rows, characters[rows]


def _lower_case(text: str) -> str:
    """Return `text` in lower case with every character in its place. `str.lower` can turn one character into two."""
    return "".join(character.lower()[0] for character in text)


def read_dates(texts: NDArray[Any], orders: list[str | None]) -> list[Timestamps]:
    """Parse the `texts` (n,) as dates or clock times, and return one result for each of the `orders`.

    An order is one of `FIELD_ORDERS`, and says what an ambiguous date such as 01/02/03 means. The order None leaves
    such cells unread. A cell that is not read gets NaN for its seconds.
    """
    results = [Timestamps(np.full(len(texts), np.nan), np.full(len(texts), np.nan)) for _ in orders]
    if not len(texts):
        return results
    for template, rows, characters in _group_by_template(texts):
        for order, result in zip(orders, results, strict=True):
            date_format = _parse_template(template, order)
            if date_format is not None:
                parsed = _read_fields(characters, date_format)
                result.day[rows] = parsed.day
                result.seconds[rows] = parsed.seconds
    return results


def zone_of(text: str) -> float | None:
    """Return the seconds by which the zone of a written time is ahead of UTC, or None if it gives no known zone."""
    template = _lower_case(re.sub("[0-9]", "0", text))
    clock = _find_clock(template)
    if clock is None:
        return None
    if not clock["sign"]:
        return 3600 * _ZONE_HOURS[clock["zone"]] if clock["zone"] else None

    # In `template` every digit is 0, so the real digits are taken from the same positions of `text`.
    hours = int(text[clock.start("zone_hour") : clock.end("zone_hour")])
    minutes = 0
    if clock["zone_minute"]:
        minutes = int(text[clock.start("zone_minute") : clock.end("zone_minute")])
    offset = 3600 * hours + 60 * minutes
    return -offset if clock["sign"] == "-" else offset
