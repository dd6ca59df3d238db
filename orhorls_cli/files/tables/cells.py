"""Splitting a line into cells, and reading a cell as a number."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterable

from ...limits import LINE_CHARACTERS

SPACES = " "
"""The delimiter that stands for any run of spaces and tabs."""
MISSING = frozenset(
    ["", "na", "n/a", "#n/a", "null", "none", "<na>", "unavailable", "unknown"]
    + [sign + word for sign in ("", "+", "-") for word in ("nan", "inf", "infinity", "\u221e")]
)
SWITCHES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0, "yes": 1.0, "no": 0.0}
SHEET_ERROR = re.compile(r"#(?:[A-Z\u00a1\u00bf\u00c0-\u00de/0_]{3,12}[!?]|N/[AD]|NV|N/B|GETTING_DATA)|Err:5[0-9]{2}")
"""What a spreadsheet shows for a formula that failed, in several languages."""
_WITH_UNIT = re.compile(
    r"([-+\u2212]?[0-9.,]*[0-9][.,]?(?:[eE][+-]?[0-9]+)?)\s*((?![eEdD][-+]?[0-9])[^\s0-9.,;:|/_'\"=~()+-][^\s,;|\"]{0,11})"
)
_GROUPERS = " '\u2019\u00a0\u202f\u2009"
_EXPONENT = r"(?:[eEdD][+-]?[0-9]+)?"
_PLAIN = {mark: re.compile(rf"[+-]?(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+){_EXPONENT}") for mark in ".,"}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}([{other}{_GROUPERS}])[0-9]{{3}}(?:\1[0-9]{{3}})*(?:[{mark}][0-9]*)?")
    for mark, other in (".,", ",.")
}
_COMPLEX = re.compile(r"\(?[-+0-9.,eE ]*[0-9.] ?\*?[ijIJ]m?\)?")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?=\s|$)|(\S+)')

csv.field_size_limit(max(csv.field_size_limit(), LINE_CHARACTERS))


class Gaps:
    """The cells that mark a missing value."""

    def __init__(self, markers: tuple[str, ...]) -> None:
        self._words = MISSING | {text.lower() for text in markers}
        self.spellings = sorted(
            {form for word in self._words for form in (word, word.upper(), word.title())} | {"NaN", *markers}
        )
        """The usual ones, for a parser that compares exactly."""

    def __contains__(self, cell: str) -> bool:
        return cell.lower() in self._words or SHEET_ERROR.fullmatch(cell) is not None


def split(line: str, delimiter: str) -> list[str]:
    """The cells of one line, unquoted and trimmed."""
    if '"' not in line:
        return line.split() if delimiter == SPACES else [cell.strip() for cell in line.split(delimiter)]
    if delimiter == SPACES:
        return [bare or quoted.replace('""', '"').strip() for quoted, bare in _WORD.findall(line)]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def ends_in_quotes(line: str, delimiter: str) -> bool:
    """Whether a quoted cell is still open at the end of `line`, and so goes on in the next."""
    if '"' not in line or delimiter == SPACES:
        return False
    return len(list(csv.reader([line, "end"], delimiter=delimiter, skipinitialspace=True))) == 1


def number(cell: str, decimal: str) -> float | None:
    """The cell's value with the given decimal mark, or None. Digits may be grouped in thousands."""
    cell = cell.replace("\u2212", "-")
    if not _PLAIN[decimal].fullmatch(cell):
        grouped = _GROUPED[decimal].fullmatch(cell)
        if grouped is None:
            return None
        cell = cell.replace(grouped[1], "")
    return float(cell.replace(",", ".").lower().replace("d", "e"))


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None


def split_unit(cell: str) -> tuple[str, str]:
    """The number and the unit of a cell such as "21.5 °C". Any other cell comes back whole, with no unit."""
    parts = _WITH_UNIT.fullmatch(cell)
    if parts is None or not is_number(parts[1]) or is_number(cell) or is_complex(cell):
        return cell, ""
    return parts[1], parts[2]


def usual_unit(cells: Iterable[str]) -> str | None:
    """The unit of most of the cells that hold a number, "" for none. None if there is no such cell."""
    units = Counter(unit for value, unit in map(split_unit, cells) if is_number(value))
    return max(units, key=lambda unit: (units[unit], not unit), default=None)


def is_complex(cell: str) -> bool:
    return _COMPLEX.fullmatch(cell) is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most of the telling cells use. A cell such as 1,234 or 1.234 tells nothing."""
    votes = sum((number(cell, ".") is not None) - (number(cell, ",") is not None) for cell in cells)
    return None if votes == 0 else "." if votes > 0 else ","


def is_ambiguous(cell: str) -> bool:
    point, comma = number(cell, "."), number(cell, ",")
    return point is not None and comma is not None and point != comma and math.isfinite(point)
