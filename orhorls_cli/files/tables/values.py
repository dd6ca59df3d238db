"""This module reads the cells of a table as numbers, using what its other cells show of the decimal mark and units."""

import math
from collections.abc import Iterable

from ..source import Selection
from .cells import (
    BOOLEAN_WORDS,
    GapMarkers,
    decimal_mark,
    is_ambiguous,
    is_complex,
    is_number,
    parse_number,
    split_unit,
)

_NOT_A_NUMBER = "is not a number. Correct it or, if it marks a gap, give it to --missing"
"""The words that follow a quoted cell in the error about a cell that cannot be read at all."""


class BadCellError(Exception):
    """A cell cannot be read. The exception's text follows the quoted cell, and says what is wrong and what to do."""


class AmbiguousCellError(BadCellError):
    """A cell holds a number whose value is in doubt, because of its decimal mark, its unit or an imaginary part.

    Skipping the cell's line would throw away a real reading, so `--bad-lines skip` does not apply to this error.
    """


class CellReader:
    """Reads the text cells of one table as numbers. It learns the decimal mark, and each column's unit, as it goes."""

    def __init__(self, selection: Selection, usual_mark: str = ".") -> None:
        """Take `--missing` and `--decimal` from `selection`. `usual_mark` is the likelier decimal mark for the file."""
        self.gaps = GapMarkers(selection.missing)
        """The cells that mark a missing value."""
        self.decimal = selection.decimal
        """The table's decimal mark, "." or ",". It is None until the user or an unambiguous cell has shown it."""
        self.usual_mark = usual_mark
        """The decimal mark to assume while `decimal` is None: a comma if semicolons delimit cells, else a point."""
        self.units: dict[int, str] = {}
        """The unit of each column that has had a number, by column index. It is "" for numbers without a unit."""
        self.lenient: set[int] = set()
        """The indices of the columns in which a cell that is not a number is read as NaN, and is no error."""
        self._is_mark_given = selection.decimal is not None

    def learn_mark(self, cells: Iterable[str]) -> None:
        """Set `decimal` to the decimal mark that most of `cells` use, unless it is known already or they show none."""
        if not self.decimal:
            self.decimal = decimal_mark(split_unit(cell)[0] for cell in cells)

    def value(self, cell: str, column: int) -> float:
        """Return the number in the trimmed `cell` of `column`, from 0, or NaN for a missing value.

        A cell that cannot be read raises `BadCellError`, unless the column is in `self.lenient`, where it gives NaN.
        """
        try:
            return self._strict_value(cell, column)
        except BadCellError:
            if column in self.lenient:
                return math.nan
            raise

    def _strict_value(self, cell: str, column: int) -> float:
        """Return the number in `cell` of `column`, or NaN if it is missing. Raise `BadCellError` for any other cell.

        Words such as true and off are 1 and 0, except in a column with a unit. All numbers of a column must have the
        same unit, but a zero may leave it out. If the column's unit is not known yet, this cell sets it.
        """
        if cell in self.gaps:
            return math.nan
        if cell.lower() in BOOLEAN_WORDS and not self.units.get(column):
            return BOOLEAN_WORDS[cell.lower()]
        number, unit = split_unit(cell)
        if number in self.gaps:
            return math.nan
        value = self._parse(number)
        column_unit = self.units.setdefault(column, unit)
        is_bare_zero = not unit and value == 0
        if unit != column_unit and not is_bare_zero:
            if not column_unit:
                raise BadCellError(_NOT_A_NUMBER)
            raise AmbiguousCellError(f"is not in the unit '{column_unit}' of the other cells. Make them agree")
        return value

    def _parse(self, number: str) -> float:
        """Return the value of the text `number`, which has no unit, or raise a `BadCellError` that says why not.

        In 1,234 or 1.234, the mark could be a decimal mark or could group thousands. Without `--decimal`, such a number
        is read only if its mark is the table's decimal mark, or is `usual_mark` while that is still unknown.
        """
        decimal = self.decimal or "."
        if not self._is_mark_given and is_ambiguous(number):
            if self.decimal is None and self.usual_mark in number:
                return parse_number(number, self.usual_mark) or 0.0
            if self.decimal is None or decimal not in number:
                raise AmbiguousCellError("could be a decimal or a thousands mark. Give --decimal . or ,")
        value = parse_number(number, decimal)
        if value is not None:
            return value
        if is_complex(number):
            raise AmbiguousCellError("is complex. Put the real and imaginary parts in separate columns")
        if is_number(number):
            raise BadCellError(f"does not use the decimal mark '{decimal}' of the other cells. Make them agree")
        raise BadCellError(_NOT_A_NUMBER)
