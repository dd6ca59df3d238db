"""Reading cells as numbers, with what a table's other cells say of its decimal mark and units."""

import math
from collections.abc import Iterable

from ..source import Selection
from .cells import SWITCHES, Gaps, decimal_mark, is_ambiguous, is_complex, is_number, number, split_unit


class BadCellError(Exception):
    """Its text says what is wrong with the cell, and what to do."""


class DoubtfulCellError(BadCellError):
    """The cell is readable, but in more than one way. Skipping its line would be no answer."""


class CellReader:
    def __init__(self, selection: Selection, usual_mark: str = ".") -> None:
        self.gaps, self.decimal = Gaps(selection.missing), selection.decimal
        self._told, self.usual_mark = selection.decimal is not None, usual_mark
        self.units: dict[int, str] = {}
        """By column, once it has had a number."""
        self.lenient: set[int] = set()
        """The columns in which a cell that is no number is a gap, and no error."""

    def learn_mark(self, cells: Iterable[str]) -> None:
        self.decimal = self.decimal or decimal_mark(split_unit(cell)[0] for cell in cells)

    def value(self, cell: str, column: int) -> float:
        try:
            return self._strict_value(cell, column)
        except BadCellError:
            if column in self.lenient:
                return math.nan
            raise

    def _strict_value(self, cell: str, column: int) -> float:
        if cell in self.gaps:
            return math.nan
        if cell.lower() in SWITCHES and not self.units.get(column):
            return SWITCHES[cell.lower()]
        digits, unit = split_unit(cell)
        if digits in self.gaps:
            return math.nan
        value = self._number(digits)
        if unit != (usual := self.units.setdefault(column, unit)) and (unit or value):
            if not usual:
                raise BadCellError("is not a number. Correct it or, if it marks a gap, give it to --missing")
            raise DoubtfulCellError(f"is not in the unit '{usual}' of the other cells. Make them agree")
        return value

    def _number(self, cell: str) -> float:
        decimal = self.decimal or "."
        if not self._told and is_ambiguous(cell):
            # Three digits after the mark could also be a group of thousands.
            if self.decimal is None and self.usual_mark in cell:
                return number(cell, self.usual_mark) or 0.0
            if self.decimal is None or decimal not in cell:
                raise DoubtfulCellError("could be a decimal or a thousands mark. Give --decimal . or ,")
        if (value := number(cell, decimal)) is not None:
            return value
        if is_complex(cell):
            raise DoubtfulCellError("is complex. Put the real and imaginary parts in separate columns")
        if is_number(cell):
            raise BadCellError(f"does not use the decimal mark '{decimal}' of the other cells. Make them agree")
        raise BadCellError("is not a number. Correct it or, if it marks a gap, give it to --missing")
