"""Reading dates and clock times in the spellings that people and loggers use.

Cells that differ only in their digits have one *shape*, such as "00 mar 0000 00:00". Each shape is parsed once, and its
fields are then read from all of its cells together. That is as quick as a parser of one fixed format, and a column may
still mix spellings, as it does where a spreadsheet leaves out the clock at midnight.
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
ORDERS = ("day/month/year", "month/day/year", "year/month/day", "hour/minute/second")
"""What three numbers such as 01.02.03 can mean."""

_LONGEST = 80
"""Characters of a cell that are looked at."""
_YEAR_IF_NONE = 2001
_MONTH_PREFIXES = (
    "jan jän ene gen",
    "feb fév fev",
    "mar mär mrz mrt",
    "apr avr abr",
    "may mai mag mei maj",
    "jun juin giu",
    "jul juil lug",
    "aug aoû ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez déc dic",
)
"""In English, German, French, Spanish, Italian, Portuguese and Dutch."""
_FILLER = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)\w*|mo|di|mi|do|fr|sa|so|t|z|at|de|of|st|nd|rd|th|uhr|[年月日]")
_ZONE_HOURS: dict[str, float] = {"z": 0, "utc": 0, "gmt": 0, "ut": 0}
_ZONE_HOURS |= {"wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1}
_ZONE_HOURS |= {"mesz": 2, "eet": 2, "eest": 3, "msk": 3, "ist": 5.5, "sgt": 8, "jst": 9, "kst": 9, "awst": 8}
_ZONE_HOURS |= {"acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "brt": -3, "ast": -4}
_ZONE_HOURS |= {"adt": -3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_ZONE_HOURS |= {"akst": -9, "akdt": -8, "hst": -10}

_AFTER_CLOCK = (
    r"\s*(?:(?P<half>[ap])\.?\s?m\b\.?)?"
    rf"\s*(?:(?P<zone>{'|'.join(_ZONE_HOURS)})(?![a-z]))?"
    r"\s*(?:(?P<sign>[-+])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?(?!0))?"
    r"\s*(?:\[.*\]|\(.*\)|[a-z]+/[a-z_/]+$|[a-z]{3,4}$(?<=t))?"
)
_CLOCKS = (
    r"(?:(?<!0)|^)(?P<hour>00?|^0+(?=:00:00\S*$))[:h](?P<minute>00?)(?::(?P<second>00?)(?:[.,:](?P<fraction>0+))?)?",
    r"(?<=0{8}[t_ -])(?P<hour>00)(?P<minute>00)(?:(?P<second>00)(?:[.,](?P<fraction>0+))?)?",
    r"(?<=\s)(?P<hour>00?)(?:\.(?P<minute>00)(?:\.(?P<second>00))?)?(?=\s*[ap]\.?\s?m\b)",
)
"""With colons, in ISO 8601's basic form, and with only AM or PM to show for it."""
_CLOCK_PATTERNS = [re.compile(clock + _AFTER_CLOCK) for clock in _CLOCKS]
_ELAPSED_DAYS = re.compile(r"\s*(0+) ?d(?:ays?)?,?\s*")
_CLOCK_FIELDS = ("hour", "minute", "second", "fraction")

Span = tuple[int, int]


class Moments(NamedTuple):
    """Times in two parts, so that no digit of a second is lost beside the years. Both arrays are (n,)."""

    day: Array
    """Since 1970. NaN for a clock time with no date."""
    seconds: Array
    """Since that day began in UTC. NaN where the cell cannot be read."""


@dataclass
class _Spelling:
    """Where the fields of one shape are, and what its words say."""

    spans: dict[str, Span] = field(default_factory=dict)
    month: int | None = None
    half: str | None = None
    """"a" or "p", on a clock of 12 hours."""
    zone_hours: float = 0.0
    zone_sign: int = 0


def _take_clock(shape: str, spelling: _Spelling) -> str:
    """Note the clock and the zone of `shape`. Returns it with blanks in their place."""
    clock = next(filter(None, (pattern.search(shape) for pattern in _CLOCK_PATTERNS)), None)
    if clock is None:
        return shape
    for name in (*_CLOCK_FIELDS, "zone_hour", "zone_minute"):
        if clock.groupdict().get(name):
            spelling.spans[name] = clock.span(name)
    spelling.half = clock["half"]
    if clock["sign"]:
        spelling.zone_sign = -1 if clock["sign"] == "-" else 1
    elif clock["zone"]:
        spelling.zone_hours = _ZONE_HOURS[clock["zone"]]
    return shape[: clock.start()] + " " * len(clock[0]) + shape[clock.end() :]


def _month_of(word: str) -> int | None:
    for number, prefixes in enumerate(_MONTH_PREFIXES, 1):
        if word.startswith(tuple(prefixes.split())):
            return number
    return None


def _number_spans(shape: str) -> list[Span]:
    """Of the runs of digits. A first one such as 20250301 or 202503011200 is split into its fields."""
    spans = [match.span() for match in re.finditer("0+", shape)]
    if not spans:
        return spans
    start, stop = spans[0]
    if stop - start not in (8, 10, 12, 14):
        return spans
    pairs = [(at, at + 2) for at in range(start + 4, stop, 2)]
    return [(start, start + 4), *pairs, *spans[1:]]


def _date_fields(widths: list[int], spelling: _Spelling, order: str | None) -> tuple[str, ...] | None:
    """What the first numbers of a date are, given their `widths` in digits. None if that cannot be said."""
    has_clock = "hour" in spelling.spans
    if spelling.month is not None:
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
    if order is None or len(widths) < (2 if has_clock else 3):
        return None
    fields = tuple(order.split("/"))
    if "hour" in fields and (has_clock or len(widths) > 4):
        return None
    if len(widths) == 2:
        return tuple(name for name in fields if name != "year")
    return fields


@functools.lru_cache(maxsize=4096)
def _spelling(shape: str, order: str | None) -> _Spelling | None:
    """None for a shape that is no time. `order` is one of `ORDERS`, or None to read only what needs none."""
    spelling = _Spelling()
    rest = _take_clock(shape, spelling)
    elapsed = _ELAPSED_DAYS.fullmatch(rest)
    if elapsed is not None:
        spelling.spans["elapsed_days"] = elapsed.span(1)
        return spelling

    for word in re.findall(r"[^\W\d_]+", rest):
        month = _month_of(word)
        if month is None and not _FILLER.fullmatch(word):
            return None
        spelling.month = month or spelling.month

    spans = _number_spans(rest)
    fields = _date_fields([stop - start for start, stop in spans], spelling, order)
    if fields is None or len(spans) < len(fields):
        return None
    if "hour" not in spelling.spans:
        fields += tuple(name for name in _CLOCK_FIELDS if name not in fields)
    if len(spans) > len(fields):
        return None
    spelling.spans.update(zip(fields, spans, strict=False))

    widths = {name: stop - start for name, (start, stop) in spelling.spans.items()}
    is_too_wide = any(widths.get(name, 0) > 2 for name in ("month", "day", "minute", "second"))
    if not widths or is_too_wide or widths.get("year", 4) not in (2, 4):
        return None
    return spelling


def calendar_days(year: Array, month: Array, day: Array) -> Array:
    """Days since 1970, or NaN where the calendar has no such date."""
    months = ((year - 1970) * 12 + month - 1).astype(np.int64).view("datetime64[M]")
    first = months.astype("datetime64[D]").view(np.int64)
    next_first = (months + 1).astype("datetime64[D]").view(np.int64)
    days = first + day - 1
    exists = (month >= 1) & (month <= 12) & (day >= 1) & (days < next_first)
    return np.where(exists, days, np.nan)


def _moments(characters: NDArray[Any], spelling: _Spelling) -> Moments:
    """Of cells of one shape, whose code points are `characters` (n, length)."""

    def number(name: str, default: float = 0.0) -> Array:
        if name not in spelling.spans:
            return np.full(len(characters), float(default))
        value = np.zeros(len(characters))
        for position in range(*spelling.spans[name]):
            value = 10 * value + (characters[:, position] - ord("0"))
        return value

    def width(name: str) -> int:
        start, stop = spelling.spans.get(name, (0, 0))
        return stop - start

    hour = number("hour")
    minute = number("minute")
    second = number("second")
    is_valid = (minute < 60) & (second <= 60)
    if spelling.half is not None:
        hour = np.where(hour <= 12, hour % 12 + 12 * (spelling.half == "p"), hour)
    zone = 3600 * spelling.zone_hours + spelling.zone_sign * (3600 * number("zone_hour") + 60 * number("zone_minute"))
    seconds = 3600 * hour + 60 * minute + second - zone + number("fraction") / 10.0 ** width("fraction")

    if "elapsed_days" in spelling.spans:
        day = number("elapsed_days")
    elif spelling.month is None and "month" not in spelling.spans:
        day = np.full(len(characters), np.nan)
    else:
        year = number("year", _YEAR_IF_NONE)
        if width("year") == 2:
            year += np.where(year < 69, 2000, 1900)  # as POSIX has it
        day = calendar_days(year, number("month", spelling.month or 0), number("day", 1))
        is_valid &= np.isfinite(day) & (hour <= 24)
    return Moments(day, np.where(is_valid, seconds, np.nan))


def _by_shape(texts: NDArray[Any]) -> Iterator[tuple[str, Any, NDArray[Any]]]:
    """Each shape in lower case, the index of its cells, and their code points (cells, length)."""
    length = min(max(map(len, texts.tolist()), default=0), _LONGEST) + 1
    characters = texts.astype(f"U{length}").view(np.uint32).reshape(len(texts), length)
    is_digit = characters - np.uint32(ord("0")) <= 9
    shapes = np.where(is_digit, np.uint32(ord("0")), characters)
    cells = shapes.view(f"U{length}")[:, 0]
    if (shapes == shapes[0]).all():
        yield _folded(cells[0]), slice(None), characters
        return
    distinct, which = np.unique(cells, return_inverse=True)
    by_shape = np.argsort(which, kind="stable")
    for shape, rows in zip(distinct, np.split(by_shape, np.bincount(which).cumsum()[:-1]), strict=True):
        yield _folded(shape), rows, characters[rows]


def _folded(shape: str) -> str:
    """In lower case, with every character in its place."""
    return "".join(character.lower()[0] for character in shape)


def read_dates(texts: NDArray[Any], orders: list[str | None]) -> list[Moments]:
    """The cells under each of the `orders`, which are among `ORDERS`. None leaves the ambiguous cells unread."""
    results = [Moments(np.full(len(texts), np.nan), np.full(len(texts), np.nan)) for _ in orders]
    if not len(texts):
        return results
    for shape, rows, characters in _by_shape(texts):
        for order, result in zip(orders, results, strict=True):
            spelling = _spelling(shape, order)
            if spelling is not None:
                result.day[rows], result.seconds[rows] = _moments(characters, spelling)
    return results


def zone_of(text: str) -> float | None:
    """The seconds by which a time's zone is ahead of UTC, or None if it names no zone."""
    shape = _folded(re.sub("[0-9]", "0", text))
    clock = next(filter(None, (pattern.search(shape) for pattern in _CLOCK_PATTERNS)), None)
    if clock is None or not (clock["sign"] or clock["zone"]):
        return None
    if not clock["sign"]:
        return 3600 * _ZONE_HOURS[clock["zone"]]
    hours, minutes = (int(text[slice(*clock.span(name))] or 0) for name in ("zone_hour", "zone_minute"))
    return (3600 * hours + 60 * minutes) * (-1 if clock["sign"] == "-" else 1)
