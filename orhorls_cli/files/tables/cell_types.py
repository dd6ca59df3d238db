"""The cells of a text table as typed columns, for Parquet and HDF5. Importing this module loads pyarrow.

A column is of numbers only if that loses nothing. With a leading zero, a unit or a word in any cell, it stays text.
"""

import re
from collections.abc import Iterable
from typing import Any

import pyarrow as pa

from .cells import number
from .spellings import unquoted
from .values import CellReader

_WHOLE = re.compile(r"-?(?:0|[1-9][0-9]{0,19})")
_LOSSY = re.compile(r"[-+]?(?:0[0-9].*|[0-9]{16,})")
"""A leading zero, or a whole number that a float may round."""
_JSON_GAPS = {"", "null"}
_JSON_FLAGS = {"true": True, "false": False}


class ColumnType:
    """Narrows, as it sees cells, from whole numbers to any numbers to text."""

    def __init__(self, reader: CellReader) -> None:
        self._reader, self._whole, self._real, self._low, self._high = reader, True, True, 0, 0

    def _number(self, cell: str) -> float | None:
        return number(cell, self._reader.decimal or self._reader.usual_mark)

    def see(self, cells: Iterable[str]) -> None:
        for cell in set(cells) if self._whole or self._real else ():
            if self._whole and _WHOLE.fullmatch(cell):
                self._low, self._high = min(self._low, int(cell)), max(self._high, int(cell))
                self._real &= len(cell) < 16
            elif self._number(cell) is not None:
                self._whole, self._real = False, self._real and not _LOSSY.fullmatch(cell)
            elif cell not in self._reader.gaps:
                self._whole = self._real = False

    def settled(self, complete: bool) -> Any:
        """Unless it has seen the `complete` column, small whole numbers may be followed by fractions."""
        if self._whole and (self._low or self._high) and (complete or not self._real):
            if self._low >= -(2**63) and self._high < 2**63:
                return pa.int64()
            if self._low >= 0 and self._high < 2**64:
                return pa.uint64()
        return pa.float64() if self._real else pa.string()

    def typed(self, cells: list[str], kind: Any) -> tuple[Any, int]:
        """The column, and how many of its cells do not fit the type and are null."""
        if kind == pa.string():
            return pa.array(cells, kind), 0
        values: list[Any] = (
            list(map(self._number, cells)) if kind == pa.float64() else [self._integer(cell, kind) for cell in cells]
        )
        lost = sum(value is None and cell not in self._reader.gaps for value, cell in zip(values, cells, strict=True))
        return pa.array(values, kind), lost

    @staticmethod
    def _integer(cell: str, kind: Any) -> int | None:
        low = 0 if kind == pa.uint64() else -(2**63)
        return int(cell) if _WHOLE.fullmatch(cell) and low <= int(cell) < low + 2**64 else None


class JsonType(ColumnType):
    """JSON says what its values are: null is a gap, true and false are flags, and what is quoted is text."""

    def __init__(self, reader: CellReader) -> None:
        super().__init__(reader)
        self._words: set[str] = set()
        """A few of those that it has seen, which is enough to tell whether all are flags."""

    def see(self, cells: Iterable[str]) -> None:
        words = set(cells) - _JSON_GAPS
        if len(self._words) <= len(_JSON_FLAGS):
            self._words |= words
        super().see("text" if word.startswith('"') or word in _JSON_FLAGS else word for word in words)

    def settled(self, complete: bool) -> Any:
        return pa.bool_() if self._words and self._words <= _JSON_FLAGS.keys() else super().settled(complete)

    def typed(self, cells: list[str], kind: Any) -> tuple[Any, int]:
        if kind == pa.string():
            return pa.array([None if cell in _JSON_GAPS else unquoted(cell) for cell in cells], kind), 0
        if kind == pa.bool_():
            lost = sum(cell not in _JSON_FLAGS and cell not in _JSON_GAPS for cell in cells)
            return pa.array(list(map(_JSON_FLAGS.get, cells)), kind), lost
        return super().typed(["" if cell in _JSON_GAPS else cell for cell in cells], kind)
