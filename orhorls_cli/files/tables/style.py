"""Writing a number as the other cells of its column are written."""

import math
import re
from collections import Counter
from collections.abc import Iterable

import numpy as np

from .cells import SWITCHES, is_number, split_unit

_NUMBER = r"([-+\u2212]?)([0-9][0-9{groupers}]*?)?(?:{mark}([0-9]*))?(?:([eEdD])([-+]?[0-9]+))?"
_CELL = re.compile(r'(\s*)("?\s*)(.*?)(\s*"?\s*)', re.DOTALL)
_ALL_DIGITS = 14
"""With this many significant digits, a column was written with as many as each number needs."""
_MOST_DECIMALS = 9


class Style:
    def __init__(self, cells: Iterable[str], decimal: str) -> None:
        """`cells` are some of the column's own."""
        groupers = ("," if decimal == "." else ".") + " '\u2019\u00a0\u202f\u2009"
        pattern = re.compile(_NUMBER.format(groupers=groupers, mark=re.escape(decimal)))
        numeric = [cell for cell in cells if is_number(split_unit(cell)[0])]
        parts = [found.groups("") for cell in numeric if (found := pattern.fullmatch(split_unit(cell)[0]))]
        powers = [part for part in parts if part[3]]
        self._power = powers[0][3:] if 2 * len(powers) > len(parts) else None
        parts = powers if self._power else [part for part in parts if not part[3]]
        lengths = sorted(len(part[2]) for part in parts) or [6]
        self._decimals, self._decimal = lengths[int(0.9 * len(lengths))], decimal
        self._trimmed = lengths[len(lengths) // 10] < self._decimals or (
            len(set(lengths)) > 1 and not any(part[2][1:].endswith("0") for part in parts)
        )
        self._least = min(lengths[0], 1)
        self._shortest = any(len((part[1] + part[2]).lstrip("0")) >= _ALL_DIGITS for part in parts) and self._trimmed
        signs = Counter(part[0] for part in parts)
        self._plus, self._minus = "+" * (signs["+"] > signs[""]), "\u2212" if signs["\u2212"] else "-"
        self._grouper = next((mark for part in parts for mark in part[1] if mark in groupers), "")
        self._digits = (
            min((len(part[1]) for part in parts), default=0)
            if any(re.match("0[0-9]", part[1]) for part in parts)
            else 0
        )
        self._unit = numeric[0][len(split_unit(numeric[0])[0]) :] if numeric else ""

    def _decimals_for(self, value: float) -> int:
        """The usual ones, or more where the value has more. An estimate comes rounded as its whole column is."""
        needed = len(np.format_float_positional(abs(value), _ALL_DIGITS, fractional=False, trim="-").partition(".")[2])
        is_rounded = needed <= _MOST_DECIMALS
        return max(needed, self._decimals) if is_rounded else self._decimals

    def number(self, value: float) -> str:
        if self._power:
            digits, _, power = f"{abs(value):.{self._decimals}e}".partition("e")
            letter, model = self._power
            power = f"{letter}{int(power):{'+' * (model[0] in '+-')}0{len(model)}}"
        else:
            digits = repr(abs(value)) if self._shortest else f"{abs(value):.{self._decimals_for(value)}f}"
            power = ""
        whole, _, fraction = digits.partition(".")
        if self._trimmed and "e" not in fraction:
            fraction = fraction.rstrip("0").ljust(self._least, "0")
        sign = self._minus if value < 0 and digits.strip("0.") else self._plus
        whole = (
            f"{int(whole):,}".replace(",", self._grouper)
            if self._grouper and whole.isdecimal()
            else whole.zfill(self._digits)
        )
        return f"{sign}{whole}{self._decimal * bool(fraction)}{fraction}{power}"

    def rewrite(self, cell: str, value: float, delimiter: str) -> str:
        """`cell` with another value, or blank for NaN. Its quotes, unit and alignment stay."""
        parts = _CELL.fullmatch(cell)
        assert parts is not None
        indent, opening, old, closing = parts.groups()
        if math.isnan(value):
            new = "NaN" if delimiter.isspace() and delimiter != "\t" else ""
        elif old.lower() in SWITCHES:
            return cell
        else:
            digits, unit = split_unit(old)
            new = self.number(value) + (old[len(digits) :] if unit else self._unit)
        if delimiter in new and not opening:
            opening, closing = '"', '"' + closing
        if len(indent) > 1 and not indent.strip(" "):
            indent = " " * max(len(indent) + len(old) - len(new), 1)
        return indent + opening + new + closing
