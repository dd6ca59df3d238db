"""Splitting a line into cells, and reading a cell as a number."""

import csv
import math
import re
from collections.abc import Iterable

from ...limits import LINE_CHARACTERS

SPACES = " "
"""The delimiter that stands for any run of spaces and tabs."""
MISSING = frozenset(
    ["", "na", "n/a", "#n/a", "null", "none", "<na>"]
    + [sign + word for sign in ("", "+", "-") for word in ("nan", "inf", "infinity", "\u221e")]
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


def is_complex(cell: str) -> bool:
    return _COMPLEX.fullmatch(cell) is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most of the telling cells use. A cell such as 1,234 or 1.234 tells nothing."""
    votes = sum((number(cell, ".") is not None) - (number(cell, ",") is not None) for cell in cells)
    return None if votes == 0 else "." if votes > 0 else ","


def is_ambiguous(cell: str) -> bool:
    point, comma = number(cell, "."), number(cell, ",")
    return point is not None and comma is not None and point != comma and math.isfinite(point)
