"""A sheet of a workbook, as lines of text, so that its titles and header are found as a text table's are."""

import datetime
import itertools
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from ... import limits
from ...errors import InputError, listing
from ..columns import matching
from ..source import Selection
from .text import TextTable, open_text

_MOST_CELLS = limits.CELLS // 4
"""A cell takes the memory of four numbers."""
_CHUNK = 8192
_COVER = 8
"""Numbers that a cover sheet may have."""


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ")
    return " ".join(cell.replace("\0", "").split()) if isinstance(cell, str) else str(cell)


def _line(cells: list[Any]) -> str:
    """A lone remark stays a comment, but a header that starts with # or % is quoted."""
    texts = list(map(_text, cells))
    special = tuple("#%") if any(texts[1:]) else ()
    quoted = (
        '"' + text.replace('"', '""') + '"' if '"' in text or text.startswith(special) else text for text in texts
    )
    return "\t".join(quoted) + "\n"


def _chunks(sheet: Any) -> Iterator[bytes]:
    if sheet.start is None:
        return
    rows = sheet.iter_rows()  # it starts at the sheet's first row, but at its first column in use
    while part := list(itertools.islice(rows, _CHUNK)):
        yield "".join(_line([""] * (sheet.end[1] + 1 - len(row)) + row) for row in part).encode(errors="replace")


def _check_size(path: Path, name: str) -> None:
    """A sheet is loaded whole, as a rectangle from its first cell to its last."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        limits.require(
            f"{name}: bytes when unpacked", sum(item.file_size for item in archive.infolist()), limits.UNPACKED
        )
        for member in (member for member in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]+\.xml", member)):
            height, letters = 0, b"Z"
            with archive.open(member) as file:
                while text := file.read(1 << 22):
                    height = max([height, *map(int, re.findall(rb'<row r="([0-9]+)"', text))])
                    wide = re.findall(rb' r="([A-Z]{2,3})[0-9]+"[^>/]*>', text)
                    letters = max([letters, *wide], key=lambda each: (len(each), each))
            width = sum((letter - ord("@")) * 26**place for place, letter in enumerate(reversed(letters)))
            limits.require(f"{name}: cells between a sheet's corners", height * width, _MOST_CELLS)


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

    _check_size(path, name)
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
