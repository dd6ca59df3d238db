"""This module reads a sheet of an xlsx, xls or ods workbook. Importing it loads python-calamine.

The sheet is loaded whole and turned into tab-separated lines, so that its titles, header and cells are read by the same
rules as those of a text table.
"""

import datetime
import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook, PasswordError, SheetTypeEnum

from ...errors import InputError, listing
from ..columns import matching
from ..source import Selection
from .comments import COMMENT_MARKS
from .sheet_sizes import check_size
from .text import TextTable, open_text

_NEEDS_QUOTES = re.compile(r'["\t\r\n]|^\s|\s$')
"""Finds what makes a cell need quotes in a tab-separated line: a quote, a tab, a line break, or a space at an end."""
_MAX_CELL_LINES = 50
"""A cell of this many lines or more is joined into one line, because the text reader limits a quoted cell's lines."""
_CHUNK_ROWS = 8192
"""The number of rows of a sheet that are turned into text at a time."""
_MAX_COVER_NUMBERS = 8
"""A sheet with no more cells than this in its numeric columns is taken for a cover sheet, and not for a table."""


def _cell_text(cell: Any, has_clock_times: bool) -> str:
    """Return the value of a sheet's cell as text. A whole number has no decimals, and a date is in ISO order.

    The workbook library gives a time at midnight as a bare date. If other cells of the column have a time of day,
    `has_clock_times` is set, and such a date gets 00:00:00 back.
    """
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ")
    if isinstance(cell, datetime.date):
        return f"{cell} 00:00:00" if has_clock_times else str(cell)
    if not isinstance(cell, str) or not cell.strip():
        return str(cell).strip()
    text = cell.replace("\0", "")
    return text if len(cell.splitlines()) < _MAX_CELL_LINES else " ".join(text.split())


def _row_line(cells: list[Any], clock_columns: set[int]) -> str:
    """Return a sheet's row as one tab-separated line. `clock_columns` are the columns whose dates have a time of day.

    A row with nothing but a remark such as "# note" in its first cell stays a comment. In any other row, a cell that
    starts with a comment mark is quoted, so that the row is read as data.
    """
    texts = [_cell_text(cell, column in clock_columns) for column, cell in enumerate(cells)]
    marks_to_quote = COMMENT_MARKS if any(texts[1:]) else ()
    for column, text in enumerate(texts):
        if _NEEDS_QUOTES.search(text) or text.startswith(marks_to_quote):
            texts[column] = '"' + text.replace('"', '""') + '"'
    return "\t".join(texts) + "\n"


def _text_chunks(sheet: Any) -> Iterator[bytes]:
    """Yield all rows of a python-calamine `sheet` as tab-separated lines in UTF-8, `_CHUNK_ROWS` rows at a time."""
    if sheet.start is None:
        return
    width = sheet.end[1] + 1
    all_rows = sheet.iter_rows()
    clock_columns: set[int] = set()
    while True:
        # The library starts at the sheet's first row but at its first column in use, so rows are padded at the left.
        rows = []
        for row in itertools.islice(all_rows, _CHUNK_ROWS):
            n_unused = width - len(row)
            rows.append([""] * n_unused + row)
        if not rows:
            return
        for column, cells in enumerate(zip(*rows, strict=True)):
            if datetime.datetime in map(type, cells):
                clock_columns.add(column)
        yield "".join(_row_line(row, clock_columns) for row in rows).encode(errors="replace")


def _open_sheet(book: Any, sheet_name: str, name: str, selection: Selection, keep_bytes: bool = False) -> TextTable:
    """Return one sheet of the python-calamine workbook `book` as a text table. `name` is the file's name for messages.

    With `keep_bytes`, the table keeps the text of every cell, so that a copy of the sheet can be written.
    """
    sheet = book.get_sheet_by_name(sheet_name)
    chunks = _text_chunks(sheet)
    n_rows_read = 0

    def read(_size: int) -> bytes:
        nonlocal n_rows_read
        n_rows_read += _CHUNK_ROWS
        return next(chunks, b"")

    def progress() -> float:
        return min(n_rows_read / (sheet.total_height + 1), 1.0)

    as_text = replace(selection, delimiter="tab", encoding="utf-8")
    table = open_text(read, b"", f"{name}, sheet {sheet_name}", as_text, progress, keep_bytes)
    table.reader.decimal = table.reader.decimal or "."
    return table


def _holds_table(book: Any, sheet_name: str, selection: Selection) -> bool:
    """Return whether a sheet of `book` holds a table of numbers, unlike a cover sheet with a date or a few settings."""
    try:
        table = _open_sheet(book, sheet_name, "", replace(selection, header=False, skip_rows=0))
    except InputError:
        return False
    non_numeric = table.non_numeric_columns()
    n_numbers = sum(len(table.cells(column)) for column in range(len(table.names)) if column not in non_numeric)
    return n_numbers > _MAX_COVER_NUMBERS


def _choose_sheet(book: Any, sheets: list[str], name: str, selection: Selection) -> str:
    """Return which of the `sheets` of `book` to read: that of `--sheet`, the only one, or the only one with a table.

    If there is no such sheet, an `InputError` about the file `name` lists the choices.
    """
    if selection.sheet is not None:
        matches = matching(selection.sheet, sheets)
        if len(matches) != 1:
            raise InputError(f"{name} has no sheet '{selection.sheet}'. Its sheets: {listing(sheets)}.")
        return sheets[matches[0]]
    if len(sheets) <= 1:
        return sheets[0]
    with_table = [sheet for sheet in sheets if _holds_table(book, sheet, selection)]
    if not with_table:
        raise InputError(f"{name} has no sheet with a table of numbers. Its sheets: {listing(sheets)}.")
    if len(with_table) > 1:
        raise InputError(f"{name} has a table in the sheets {listing(with_table)}. Choose one with --sheet.")
    return with_table[0]


def open_workbook(path: Path, name: str, selection: Selection, keep_bytes: bool) -> TextTable:
    """Load the workbook at `path`, and return the sheet of `--sheet`, or its only sheet with a table, as a text table.

    `name` is the file's name for messages. With `keep_bytes`, the table keeps the text of every cell for a copy.
    """
    check_size(path, name)
    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
    except PasswordError as error:
        raise InputError(f"{name} is protected by a password. Save a copy without one.") from error
    except CalamineError as error:
        raise InputError(f"{name} is no workbook that can be read ({error}). Save the sheet as CSV or xlsx.") from error
    sheets = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    return _open_sheet(book, _choose_sheet(book, sheets, name, selection), name, selection, keep_bytes)
