"""This module writes a cell's new value in the same format as the other cells of its column in a text file."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .cells import BOOLEAN_WORDS, THOUSANDS_SEPARATORS, is_number, split_unit

_NUMBER_TEMPLATE = r"([-+\u2212]?)([0-9][0-9{separators}]*?)?(?:{mark}([0-9]*))?(?:([eEdD])([-+]?[0-9]+))?"
"""The pattern of a number, once its thousands separators and decimal mark are filled in. See `_NumberParts`."""
_PADDED_CELL = re.compile(r'(\s*)("?\s*)(.*?)(\s*"?\s*)', re.DOTALL)
"""Matches any cell. The groups are its indent, its opening quote, its content, and its closing quote and spaces."""
_FULL_PRECISION_DIGITS = 14
"""A number with at least this many significant digits shows that its column was written without rounding."""
_MAX_ROUNDED_DECIMALS = 9
"""A new value that needs more decimals than this is taken to be unrounded, and gets its column's usual decimals."""
_DEFAULT_DECIMALS = 6
"""The number of decimals that is written into a column with no other number to imitate."""
_DECIMALS_QUANTILE = 0.9
"""A column's usual number of decimals is this quantile over its cells, so that a few long cells do not decide it."""


class _NumberParts(NamedTuple):
    """The pieces of text that make up a written number, such as -1,234.50e+03. A piece that is absent is empty."""

    sign: str
    """The plus or minus sign in front."""
    integer: str
    """The digits before the decimal mark, with any thousands separators."""
    fraction: str
    """The digits after the decimal mark."""
    exponent_letter: str
    """The letter that starts the exponent: e, E, d or D."""
    exponent: str
    """The digits of the exponent, with their sign if they have one."""


def _split_numbers(cells: list[str], decimal: str, separators: str) -> list[_NumberParts]:
    """Return the parts of each number in `cells` that has the `decimal` mark and only these thousands `separators`."""
    pattern = re.compile(_NUMBER_TEMPLATE.format(separators=separators, mark=re.escape(decimal)))
    matches = (pattern.fullmatch(split_unit(cell)[0]) for cell in cells)
    return [_NumberParts(*match.groups("")) for match in matches if match]


def _drops_trailing_zeros(numbers: list[_NumberParts], lengths: list[int], usual_length: int) -> bool:
    """Return whether a column's `numbers` were written without zeros at the end of their decimals.

    `lengths` are their numbers of decimals, sorted. The zeros were dropped if more than a tenth of the numbers have
    fewer decimals than `usual_length`, or if the lengths differ and no number ends in a zero after its first decimal.
    """
    if lengths[len(lengths) // 10] < usual_length:
        return True
    has_trailing_zero = any(number.fraction[1:].endswith("0") for number in numbers)
    return len(set(lengths)) > 1 and not has_trailing_zero


class NumberStyle:
    """The format of the numbers in one column of text: decimals, exponent, signs, grouping, zero padding and unit."""

    def __init__(self, cells: Iterable[str], decimal: str) -> None:
        """Infer the format from some of the column's own `cells`. `decimal` is the table's decimal mark."""
        self._decimal_mark = decimal
        other_mark = "," if decimal == "." else "."
        separators = other_mark + THOUSANDS_SEPARATORS
        numeric_cells = [cell for cell in cells if is_number(split_unit(cell)[0])]
        numbers = _split_numbers(numeric_cells, decimal, separators)

        # Scientific notation is used if most numbers have it. Only the numbers in the chosen notation are imitated.
        scientific = [number for number in numbers if number.exponent_letter]
        self._scientific_example = scientific[0] if 2 * len(scientific) > len(numbers) else None
        numbers = scientific if self._scientific_example else [each for each in numbers if not each.exponent_letter]

        lengths = sorted(len(number.fraction) for number in numbers) or [_DEFAULT_DECIMALS]
        self._usual_decimals = lengths[int(_DECIMALS_QUANTILE * len(lengths))]
        self._drops_zeros = _drops_trailing_zeros(numbers, lengths, self._usual_decimals)
        self._min_decimals = min(lengths[0], 1)
        """The decimals that remain when zeros are dropped: 1 if the column writes 2.0, and 0 if it writes 2."""
        significant_digits = (len((number.integer + number.fraction).lstrip("0")) for number in numbers)
        self._is_full_precision = self._drops_zeros and max(significant_digits, default=0) >= _FULL_PRECISION_DIGITS

        signs = Counter(number.sign for number in numbers)
        self._plus = "+" if signs["+"] > signs[""] else ""
        self._minus = "\u2212" if signs["\u2212"] else "-"

        integer_characters = "".join(number.integer for number in numbers)
        self._thousands_separator = next((mark for mark in integer_characters if mark in separators), "")
        is_zero_padded = any(re.match("0[0-9]", number.integer) for number in numbers)
        self._min_integer_digits = min(len(number.integer) for number in numbers) if is_zero_padded else 0

        self._unit = ""
        """The text that follows the column's first number: its unit, with any space before that."""
        if numeric_cells:
            first_number = split_unit(numeric_cells[0])[0]
            self._unit = numeric_cells[0][len(first_number) :]

    def _decimals_for(self, value: float) -> int:
        """Return how many decimals to write for `value`: the column's usual number, or more if the value has more.

        A value that replaces a bad reading is usually rounded to the resolution of its whole column, which may be finer
        than the first cells show. A value of more than `_MAX_ROUNDED_DECIMALS` decimals was not rounded, and gets the
        usual number.
        """
        shortest = np.format_float_positional(abs(value), _FULL_PRECISION_DIGITS, fractional=False, trim="-")
        n_needed = len(shortest.partition(".")[2])
        is_rounded = n_needed <= _MAX_ROUNDED_DECIMALS
        return max(n_needed, self._usual_decimals) if is_rounded else self._usual_decimals

    def format_number(self, value: float) -> str:
        """Return the finite `value` written in the column's format, without its unit."""
        example = self._scientific_example
        exponent = ""
        if example is not None:
            digits, _, power = f"{abs(value):.{self._usual_decimals}e}".partition("e")
            sign_option = "+" if example.exponent[0] in "+-" else ""
            exponent = f"{example.exponent_letter}{int(power):{sign_option}0{len(example.exponent)}}"
        elif self._is_full_precision:
            digits = repr(abs(value))
        else:
            digits = f"{abs(value):.{self._decimals_for(value)}f}"

        integer, _, fraction = digits.partition(".")
        # `repr` may have put an exponent into the fraction, and the zeros of an exponent must stay.
        if self._drops_zeros and "e" not in fraction:
            fraction = fraction.rstrip("0").ljust(self._min_decimals, "0")
        if self._thousands_separator and integer.isdecimal():
            integer = f"{int(integer):,}".replace(",", self._thousands_separator)
        else:
            integer = integer.zfill(self._min_integer_digits)
        rounds_to_zero = not digits.strip("0.")
        sign = self._minus if value < 0 and not rounds_to_zero else self._plus
        mark = self._decimal_mark if fraction else ""
        return f"{sign}{integer}{mark}{fraction}{exponent}"

    def rewrite(self, cell: str, value: float, delimiter: str) -> str:
        """Return the text `cell` with `value` in place of its number, keeping its quotes, unit and right alignment.

        A value of NaN empties the cell, or writes "NaN" if spaces are the `delimiter`. A cell that holds a word such
        as "on" or "false" is never given a number. The new cell is quoted if it contains the delimiter.
        """
        match = _PADDED_CELL.fullmatch(cell)
        assert match is not None
        indent, opening, old, closing = match.groups()
        if math.isnan(value):
            new = "NaN" if delimiter.isspace() and delimiter != "\t" else ""
        elif old.lower() in BOOLEAN_WORDS:
            return cell
        else:
            old_number, old_unit = split_unit(old)
            unit_text = old[len(old_number) :] if old_unit else self._unit
            new = self.format_number(value) + unit_text
        if delimiter in new and not opening:
            opening = '"'
            closing = '"' + closing
        is_right_aligned = len(indent) > 1 and not indent.strip(" ")
        if is_right_aligned:
            indent = " " * max(len(indent) + len(old) - len(new), 1)
        return indent + opening + new + closing
