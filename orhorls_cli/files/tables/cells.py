"""This module splits a line of delimited text into cells, and reads a single cell as a number.

A number may have a decimal point or a decimal comma, digits grouped in thousands, and an exponent with E or, as
Fortran writes it, with D. A unit may follow the number, as in "21.5 °C".
"""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterable

from ...limits import LINE_CHARACTERS

SPACES = " "
"""The delimiter that stands for any run of spaces and tabs."""
MAX_SHOWN_CHARACTERS = 40
"""A message quotes at most this many characters of a cell or of a column's name."""
_GAP_WORDS = frozenset(
    ["", "na", "n/a", "#n/a", "null", "none", "<na>", "unavailable", "unknown"]
    + [sign + word for sign in ("", "+", "-") for word in ("nan", "inf", "infinity", "\u221e")]
)
"""The cells, in lower case, that always mark a missing value. They include NaN and infinity with either sign."""
BOOLEAN_WORDS = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0, "yes": 1.0, "no": 0.0}
"""The number that is read for each word, in lower case, that gives the state of a switch."""
SHEET_ERROR = re.compile(r"#(?:[A-Z\u00a1\u00bf\u00c0-\u00de/0_]{3,12}[!?]|N/[AD]|NV|N/B|GETTING_DATA)|Err:5[0-9]{2}")
"""Matches what a spreadsheet shows for a formula that failed, such as #DIV/0!, in several languages."""
_NUMBER_WITH_UNIT = re.compile(
    r"([-+\u2212]?[0-9.,]*[0-9][.,]?(?:[eE][+-]?[0-9]+)?)"  # the number
    r"\s*"
    r"((?![eEdD][-+]?[0-9])[^\s0-9.,;:|/_'\"=~()+-][^\s,;|\"]{0,11})"  # the unit, which must not be an exponent
)
"""Matches a number that is followed by a unit of up to 12 characters. The groups are the number and the unit."""
THOUSANDS_SEPARATORS = " '\u2019\u00a0\u202f\u2009"
"""The spaces and apostrophes that may group digits in thousands. So may the point or comma that is not the decimal."""


def _ungrouped_pattern(mark: str) -> re.Pattern[str]:
    """Return the pattern of a number with the decimal `mark` and an optional exponent, and no thousands separators."""
    mantissa = rf"[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+"
    return re.compile(rf"[+-]?(?:{mantissa})(?:[eEdD][+-]?[0-9]+)?")


def _grouped_pattern(mark: str, other_mark: str) -> re.Pattern[str]:
    """Return the pattern of a number with the decimal `mark` whose digits are grouped in threes, such as 1,234.5.

    The separator is `other_mark`, a space or an apostrophe. It is the pattern's only group.
    """
    separator = f"([{other_mark}{THOUSANDS_SEPARATORS}])"
    return re.compile(rf"[+-]?[1-9][0-9]{{0,2}}{separator}[0-9]{{3}}(?:\1[0-9]{{3}})*(?:[{mark}][0-9]*)?")


_UNGROUPED_NUMBER = {".": _ungrouped_pattern("."), ",": _ungrouped_pattern(",")}
"""The pattern of a number without thousands separators, for each decimal mark."""
_GROUPED_NUMBER = {".": _grouped_pattern(".", ","), ",": _grouped_pattern(",", ".")}
"""The pattern of a number with thousands separators, for each decimal mark."""
_COMPLEX_NUMBER = re.compile(r"\(?[-+0-9.,eE ]*[0-9.] ?\*?[ijIJ]m?\)?")
"""Matches the usual spellings of a complex number, such as (1+2j), 1+2i and 1 + 2im."""
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"(?=\s|$)|(\S+)')
"""Matches one cell of a line that spaces delimit. Group 1 is the inside of a quoted cell, and group 2 a bare cell."""

# The csv module's own limit on a cell is lower than this program's limit on a line.
csv.field_size_limit(max(csv.field_size_limit(), LINE_CHARACTERS))


class GapMarkers:
    """The set of cells that mark a missing value, to be tested with `cell in markers`.

    It holds the empty cell, NaN, infinity, words such as NA, null and unknown, and the user's own markers, all in any
    letter case. It also holds the errors of a spreadsheet, such as #DIV/0!.
    """

    def __init__(self, markers: tuple[str, ...]) -> None:
        """`markers` are the user's own texts that mean a missing value, from `--missing`."""
        self._words = _GAP_WORDS | {text.lower() for text in markers}
        usual_cases = {form for word in self._words for form in (word, word.upper(), word.title())}
        self.spellings = sorted(usual_cases | {"NaN", *markers})
        """The markers in their usual letter cases, for a parser that can only compare cells exactly."""

    def __contains__(self, cell: str) -> bool:
        return cell.lower() in self._words or SHEET_ERROR.fullmatch(cell) is not None


def split_cells(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line, without their double quotes and without the spaces around them."""
    if '"' not in line:
        return line.split() if delimiter == SPACES else [cell.strip() for cell in line.split(delimiter)]
    if delimiter == SPACES:
        return [bare or quoted.replace('""', '"').strip() for quoted, bare in _SPACED_CELL.findall(line)]
    reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(reader)]


def ends_in_quotes(line: str, delimiter: str) -> bool:
    """Return whether a quoted cell is still open at the end of `line`, and so goes on in the next line."""
    if '"' not in line or delimiter == SPACES:
        return False
    # An open quote swallows the line that follows, so the two lines give only one record.
    records = list(csv.reader([line, "end"], delimiter=delimiter, skipinitialspace=True))
    return len(records) == 1


def parse_number(cell: str, decimal: str) -> float | None:
    """Return the value of `cell` with the `decimal` mark "." or ",", or None if it is not such a number.

    Digits may be grouped in thousands, the exponent may start with D, and the sign may be Unicode's minus.
    """
    cell = cell.replace("\u2212", "-")
    if not _UNGROUPED_NUMBER[decimal].fullmatch(cell):
        grouped = _GROUPED_NUMBER[decimal].fullmatch(cell)
        if grouped is None:
            return None
        separator = grouped[1]
        cell = cell.replace(separator, "")
    return float(cell.replace(",", ".").lower().replace("d", "e"))


def is_number(cell: str) -> bool:
    """Return whether `cell` is a real number without a unit, with either a decimal point or a decimal comma."""
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def split_unit(cell: str) -> tuple[str, str]:
    """Return the number and the unit of a cell such as "21.5 °C". Any other cell is returned whole, with unit ""."""
    match = _NUMBER_WITH_UNIT.fullmatch(cell)
    if match is None or not is_number(match[1]) or is_number(cell) or is_complex(cell):
        return cell, ""
    return match[1], match[2]


def usual_unit(cells: Iterable[str]) -> str | None:
    """Return the commonest unit among the `cells` that hold a number, or None if no cell holds one.

    A number without a unit counts for the unit "", which wins if no other unit is more common.
    """
    counts = Counter(unit for number, unit in map(split_unit, cells) if is_number(number))
    return max(counts, key=lambda unit: (counts[unit], unit == ""), default=None)


def is_complex(cell: str) -> bool:
    """Return whether `cell` looks like a complex number, such as 1+2j or 3i."""
    return _COMPLEX_NUMBER.fullmatch(cell) is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark, "." or ",", with which more of the `cells` are numbers. Return None for a tie.

    A cell such as 12, 1,234 or 1.234 is a number with either mark, and so does not help to decide.
    """
    lead_of_point = 0
    for cell in cells:
        lead_of_point += parse_number(cell, ".") is not None
        lead_of_point -= parse_number(cell, ",") is not None
    if lead_of_point == 0:
        return None
    return "." if lead_of_point > 0 else ","


def is_ambiguous(cell: str) -> bool:
    """Return whether `cell`, such as 1,234, is one number with a decimal point and another with a decimal comma."""
    with_point = parse_number(cell, ".")
    with_comma = parse_number(cell, ",")
    return with_point is not None and with_comma is not None and with_point != with_comma and math.isfinite(with_point)
