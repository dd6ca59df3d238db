"""This module infers a type for each column of a text table, for a copy as Parquet or HDF5. It loads pyarrow.

A column becomes numeric only if that loses nothing. With a leading zero, a unit or a word in any cell, it stays text.
"""

import re
from collections.abc import Iterable
from typing import Any

import pyarrow as pa

from .cells import parse_number
from .line_formats import unquoted
from .values import CellReader

_INTEGER = re.compile(r"-?(?:0|[1-9][0-9]{0,19})")
"""Matches a whole number of up to 20 digits, with no leading zero and no plus sign."""
_LOSSY_AS_FLOAT = re.compile(r"[-+]?(?:0[0-9].*|[0-9]{16,})")
"""Matches a number that a float64 may not preserve: one with a leading zero, or a whole one of 16 digits or more."""
_MAX_EXACT_LENGTH = 15
"""A whole number of at most this many characters is always exact as a float64."""
_JSON_GAPS = {"", "null"}
"""The cells of JSON lines that mean a missing value: "" for a name that the line lacks, and null."""
_JSON_BOOLEANS = {"true": True, "false": False}
"""The value of each of JSON's two boolean literals."""


class TypeInference:
    """Infers the Arrow type of one column of text: the first of integer, float and string that holds every cell."""

    def __init__(self, reader: CellReader) -> None:
        """`reader` knows the table's decimal mark and its markers of missing values."""
        self._reader = reader
        self._fits_integer = True
        self._fits_float = True
        self._smallest = 0
        self._largest = 0

    def _parse_float(self, cell: str) -> float | None:
        """Return the value of `cell` with the table's decimal mark, or None if the cell is not a bare number."""
        return parse_number(cell, self._reader.decimal or self._reader.usual_mark)

    def observe(self, cells: Iterable[str]) -> None:
        """Rule out the types that cannot hold all of `cells`, and track the integers' range. Missing cells fit any."""
        if not self._fits_integer and not self._fits_float:
            return
        for cell in set(cells):
            if self._fits_integer and _INTEGER.fullmatch(cell):
                value = int(cell)
                self._smallest = min(self._smallest, value)
                self._largest = max(self._largest, value)
                if len(cell) > _MAX_EXACT_LENGTH:
                    self._fits_float = False
            elif self._parse_float(cell) is not None:
                self._fits_integer = False
                if self._fits_float and _LOSSY_AS_FLOAT.fullmatch(cell):
                    self._fits_float = False
            elif cell not in self._reader.gaps:
                self._fits_integer = False
                self._fits_float = False

    def arrow_type(self, has_seen_all: bool) -> Any:
        """Return the Arrow type for the cells observed so far: int64, uint64, float64 or string.

        Unless `has_seen_all` says that the whole column was observed, whole numbers get float64 if that holds them
        exactly, because fractions may follow. A column of only zeros and missing values gets float64 too.
        """
        has_nonzero = self._smallest != 0 or self._largest != 0
        if self._fits_integer and has_nonzero and (has_seen_all or not self._fits_float):
            if self._smallest >= -(2**63) and self._largest < 2**63:
                return pa.int64()
            if self._smallest >= 0 and self._largest < 2**64:
                return pa.uint64()
        return pa.float64() if self._fits_float else pa.string()

    def convert(self, cells: list[str], data_type: Any) -> tuple[Any, int]:
        """Return `cells` as an Arrow array of this `data_type`, and the number that did not fit and became null."""
        if data_type == pa.string():
            return pa.array(cells, data_type), 0
        values: list[Any]
        if data_type == pa.float64():
            values = list(map(self._parse_float, cells))
        else:
            values = [self._parse_integer(cell, data_type) for cell in cells]
        n_lost = sum(value is None and cell not in self._reader.gaps for value, cell in zip(values, cells, strict=True))
        return pa.array(values, data_type), n_lost

    @staticmethod
    def _parse_integer(cell: str, data_type: Any) -> int | None:
        """Return `cell` as an integer, or None if it is not one that `data_type`, Arrow's int64 or uint64, can hold."""
        if not _INTEGER.fullmatch(cell):
            return None
        value = int(cell)
        lowest = 0 if data_type == pa.uint64() else -(2**63)
        return value if lowest <= value < lowest + 2**64 else None


class JsonTypeInference(TypeInference):
    """Infers the type of a column of JSON values: null is missing, true and false are booleans, a string is text."""

    def __init__(self, reader: CellReader) -> None:
        super().__init__(reader)
        self._seen: set[str] = set()
        """Some of the distinct values observed so far: enough to tell whether all of the values are booleans."""

    def observe(self, cells: Iterable[str]) -> None:
        """Rule out the types that cannot hold all of `cells`, in which JSON strings still have their quotes."""
        values = set(cells) - _JSON_GAPS
        if len(self._seen) <= len(_JSON_BOOLEANS):
            self._seen |= values
        # A string or a boolean must rule out the numeric types, so it is shown to the base class as a plain word.
        super().observe("text" if value.startswith('"') or value in _JSON_BOOLEANS else value for value in values)

    def arrow_type(self, has_seen_all: bool) -> Any:
        """Return Arrow's boolean type if all values were true or false, and otherwise the type that text would get."""
        if self._seen and self._seen <= _JSON_BOOLEANS.keys():
            return pa.bool_()
        return super().arrow_type(has_seen_all)

    def convert(self, cells: list[str], data_type: Any) -> tuple[Any, int]:
        """Return the JSON values `cells` as an Arrow array of this `data_type`, and the number that did not fit."""
        if data_type == pa.string():
            texts = [None if cell in _JSON_GAPS else unquoted(cell) for cell in cells]
            return pa.array(texts, data_type), 0
        if data_type == pa.bool_():
            n_lost = sum(cell not in _JSON_BOOLEANS and cell not in _JSON_GAPS for cell in cells)
            return pa.array(list(map(_JSON_BOOLEANS.get, cells)), data_type), n_lost
        return super().convert(["" if cell in _JSON_GAPS else cell for cell in cells], data_type)
