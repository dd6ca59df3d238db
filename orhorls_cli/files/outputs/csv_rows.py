"""This module formats cells and rows of CSV, so that a spreadsheet opens them as plain text and numbers."""

import csv
import io
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import orjson

from ...survey.times import Times

_FORMULA_STARTS = ("=", "+", "-", "@")
"""A spreadsheet runs a cell as a formula if the cell starts with one of these characters."""
_NEEDS_ESCAPING = re.compile(r'[,"\r]|^[\s=+@-]', re.MULTILINE)
"""In cells that are joined by newlines, this finds any sign that a cell may need quotes, or could run as a formula."""
_NUMBER = re.compile(r" *[-+]?[.,]?[0-9][0-9.,' ]*([eEdD][-+]?[0-9]+)? *")
"""Matches a number written as text, with any of the usual decimal marks and thousands separators."""


def escape_formula(cell: Any) -> Any:
    """Return the cell, with an apostrophe in front if it is text that a spreadsheet would run as a formula."""
    if isinstance(cell, str) and (cell.lstrip()[:1] in _FORMULA_STARTS or cell[:1] in ("\t", "\r")):
        return "'" + cell
    return cell


def text_rows(rows: Iterable[Iterable[Any]]) -> bytes:
    """Return rows of Python values as CSV in UTF-8, with formulas escaped and a newline after each row."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerows(map(escape_formula, row) for row in rows)
    return buffer.getvalue().encode(errors="replace")


def value_cell(value: Any) -> bytes:
    """Return one Python value as a CSV cell in UTF-8. None gives an empty cell.

    Text that spells a number is kept as it was typed: its leading sign is not escaped as the start of a formula.
    """
    if value is None or value == "":
        return b""
    if isinstance(value, str) and _NUMBER.fullmatch(value):
        cell = f'"{value}"' if "," in value else value
        return cell.encode()
    line = text_rows([[value]])
    return line[:-1]


def text_cells(cells: Times) -> list[bytes]:
    """Return each entry of an array (n,) of text or of numbers as a CSV cell in UTF-8.

    Text gives the same cells as `value_cell`, but much faster when no entry needs quoting or escaping.
    """
    if cells.dtype != object:
        return number_lines(cells[:, None])
    joined = "\n".join(cells)
    n_separators = len(cells) - 1
    if not _NEEDS_ESCAPING.search(joined) and joined.count("\n") == n_separators:
        return joined.encode(errors="replace").split(b"\n")
    return list(map(value_cell, cells.tolist()))


def number_lines(values: Any, gap: bytes = b"nan") -> list[bytes]:
    """Return each row of the numbers `values` (rows, columns) as comma-separated text, without a line end.

    Every number reads back to the same bits, except that -0.0 is written as 0.0. NaN is written as `gap`.
    """
    if not len(values):
        return []
    width = values.shape[1]
    values = np.ascontiguousarray(values + 0)  # Adding 0 turns -0.0 into 0.0, and Booleans into integers.

    # orjson formats numbers far faster than Python does. It gives one flat list, "[1.0,2.0,...]", from which the
    # brackets are dropped, and in which the comma after each row becomes a newline.
    flat_list = orjson.dumps(values.ravel(), option=orjson.OPT_SERIALIZE_NUMPY)
    characters = np.frombuffer(flat_list, np.uint8)[1:-1].copy()
    commas = np.flatnonzero(characters == ord(","))
    characters[commas[width - 1 :: width]] = ord("\n")
    lines = characters.tobytes().split(b"\n")

    # orjson writes "null" for both NaN and infinity, so a row with an infinity must be formatted again by Python.
    for row in _rows_with_any(np.isnan(values)):
        lines[row] = lines[row].replace(b"null", gap)
    for row in _rows_with_any(np.isinf(values)):
        line = ",".join(map(repr, values[row].tolist()))
        lines[row] = line.encode().replace(b"nan", gap)
    return lines


def _rows_with_any(mask: Any) -> list[int]:
    """Return the rows of a `mask` (rows, columns) that hold a True. For a sparse mask this beats `any(axis=1)`."""
    return np.unique(np.flatnonzero(mask) // mask.shape[1]).tolist()


def joined_rows(*columns: list[bytes]) -> bytes:
    """Return the CSV text of columns of formatted cells, all of one length, with a newline after each row."""
    # Each row is 2 pieces per column: a cell, and then a comma or the newline. Slices put whole columns in place.
    n_rows = len(columns[0])
    pieces_per_row = 2 * len(columns)
    row_template = [b","] * pieces_per_row
    row_template[-1] = b"\n"
    pieces = row_template * n_rows
    for position, column in enumerate(columns):
        pieces[2 * position :: pieces_per_row] = column
    return b"".join(pieces)
