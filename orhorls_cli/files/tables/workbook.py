"""A sheet of a workbook, as lines of text, so that its titles and header are found as a text table's are."""

import datetime
import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...errors import InputError, listing
from ..columns import matching
from ..source import Selection
from .comments import COMMENT_MARKS
from .sheet_sizes import check_size
from .text import TextTable, open_text

_ODD = re.compile(r'["\t\r\n]|^\s|\s$')
_MOST_LINES = 50
"""Of a cell that keeps them."""
_CHUNK = 8192
_COVER = 8
"""Numbers that a cover sheet may have."""


def _text(cell: Any, timed: bool) -> str:
    """A midnight comes as a bare date. In a `timed` column it gets its time back."""
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ")
    if isinstance(cell, datetime.date):
        return f"{cell}{' 00:00:00' * timed}"
    if not isinstance(cell, str) or not cell.strip():
        return str(cell).strip()
    return cell.replace("\0", "") if len(cell.splitlines()) < _MOST_LINES else " ".join(cell.replace("\0", "").split())


def _line(cells: list[Any], timed: set[int]) -> str:
    """A lone remark stays a comment, but a row that only starts like one is quoted."""
    texts = [_text(cell, at in timed) for at, cell in enumerate(cells)]
    special = COMMENT_MARKS if any(texts[1:]) else ()
    quoted = (
        '"' + text.replace('"', '""') + '"' if _ODD.search(text) or text.startswith(special) else text for text in texts
    )
    return "\t".join(quoted) + "\n"


def _chunks(sheet: Any) -> Iterator[bytes]:
    if sheet.start is None:
        return
    rows, timed = sheet.iter_rows(), set[int]()  # it starts at the sheet's first row, but at its first column in use
    while part := [[""] * (sheet.end[1] + 1 - len(row)) + row for row in itertools.islice(rows, _CHUNK)]:
        timed |= {at for at, cells in enumerate(zip(*part, strict=True)) if datetime.datetime in map(type, cells)}
        yield "".join(_line(row, timed) for row in part).encode(errors="replace")


def _table(book: Any, sheet_name: str, name: str, selection: Selection, whole: bool = False) -> TextTable:
    sheet, where = book.get_sheet_by_name(sheet_name), f"{name}, sheet {sheet_name}"
    chunks, given = _chunks(sheet), 0

    def read(_: int) -> bytes:
        nonlocal given
        given += _CHUNK
        return next(chunks, b"")

    as_text = replace(selection, delimiter="tab", encoding="utf-8")
    table = open_text(read, b"", where, as_text, lambda: min(given / (sheet.total_height + 1), 1.0), whole)
    table.reader.decimal = table.reader.decimal or "."
    return table


def open_workbook(path: Path, name: str, selection: Selection, whole: bool) -> TextTable:
    from python_calamine import CalamineError, CalamineWorkbook, PasswordError, SheetTypeEnum

    check_size(path, name)
    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
    except PasswordError as error:
        raise InputError(f"{name} is protected by a password. Save a copy without one.") from error
    except CalamineError as error:
        raise InputError(f"{name} is no workbook that can be read ({error}). Save the sheet as CSV or xlsx.") from error
    sheets = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if selection.sheet is not None:
        if len(found := matching(selection.sheet, sheets)) != 1:
            raise InputError(f"{name} has no sheet '{selection.sheet}'. Its sheets: {listing(sheets)}.")
        sheets = [sheets[found[0]]]
    if len(sheets) > 1:
        if not (with_table := [sheet for sheet in sheets if _holds_table(book, sheet, selection)]):
            raise InputError(f"{name} has no sheet with a table of numbers. Its sheets: {listing(sheets)}.")
        if len(sheets := with_table) > 1:
            raise InputError(f"{name} has a table in the sheets {listing(sheets)}. Choose one with --sheet.")
    return _table(book, sheets[0], name, selection, whole)


def _holds_table(book: Any, sheet: str, selection: Selection) -> bool:
    """A cover sheet with a date or a few settings on it is none."""
    try:
        table = _table(book, sheet, "", replace(selection, header=False, skip_rows=0))
    except InputError:
        return False
    return (
        sum(len(table.cells(column)) for column in range(len(table.names)) if column not in table.obstacles()) > _COVER
    )
