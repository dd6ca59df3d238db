"""What a workbook would take to load, from a scan of its XML. A sheet is loaded whole, as a rectangle of cells."""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

from ... import limits

_MOST_CELLS = limits.CELLS // 4
"""A cell takes the memory of four numbers."""
_MOST_TEXT = 1 << 29
"""Characters, once each cell has its own copy of a shared or repeated text."""
_FILLED_ROW = re.compile(rb'<row r="([0-9]+)"[^>]*+(?<!/)>(?:\s*<c\b[^>]*+(?<=/)>)*+\s*<c\b')
_ODS_TAG = re.compile(rb"<(/?)table:(table|table-row|(?:covered-)?table-cell)(?=[\s/>])([^>]*)>")


def _pieces(archive: zipfile.ZipFile, member: str, before: bytes) -> Iterator[bytes]:
    """Each is cut just before a tag that begins so, if it has one."""
    with archive.open(member) as file:
        rest = b""
        while new := file.read(1 << 22):
            text = rest + new
            cut = found if (found := text.rfind(before)) > 0 else len(text)
            yield text[:cut]
            rest = text[cut:]
        yield rest


def _shared_lengths(archive: zipfile.ZipFile) -> list[int]:
    lengths = [0]
    for piece in (
        _pieces(archive, "xl/sharedStrings.xml", b"<si>") if "xl/sharedStrings.xml" in archive.namelist() else ()
    ):
        first, *others = map(len, piece.split(b"<si>"))
        lengths[-1] += first
        lengths += others
    return lengths[1:]


def _xlsx_sheets(archive: zipfile.ZipFile) -> Iterator[tuple[int, int]]:
    """The cells and the characters of each. A row or a cell that is only formatted is none."""
    lengths = _shared_lengths(archive)
    for member in (member for member in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]+\.xml", member)):
        height, letters, text = 0, b"Z", 0
        for piece in _pieces(archive, member, b"<row "):
            height = max([height, *map(int, _FILLED_ROW.findall(piece))])
            wide = re.findall(rb' r="([A-Z]{2,3})[0-9]+"[^>/]*>', piece)
            letters = max([letters, *wide], key=lambda each: (len(each), each))
            shared = map(int, re.findall(rb' t="s"[^>]*>\s*<v>([0-9]{1,9})<', piece))
            text += sum(lengths[at] for at in shared if at < len(lengths))
        yield height * sum((letter - ord("@")) * 26**place for place, letter in enumerate(reversed(letters))), text


def _repeats(attributes: bytes) -> int:
    return int(found[1]) if (found := re.search(rb'-repeated=["\']([0-9]{1,18})', attributes)) else 1


def _ods_sheets(archive: zipfile.ZipFile) -> Iterator[tuple[int, int]]:
    """The same, for all sheets together, since they are loaded so. An element may stand for many rows or cells."""
    cells = text = height = width = row = rows = column = copies = 0
    for piece in _pieces(archive, "content.xml", b"<table:table-row"):
        end = 0
        for tag in _ODS_TAG.finditer(piece):
            (closing, kind, attributes), text, end = tag.groups(), text + copies * (tag.start() - end), tag.end()
            copies = 0
            if kind == b"table":
                cells, height, width, row = cells + height * width, 0, 0, 0
            elif kind == b"table-row" and not closing:
                row, column = row + (rows := _repeats(attributes)), 0
            elif not closing:
                column += (count := _repeats(attributes))
                if b"value" in attributes or not attributes.endswith(b"/"):
                    height, width, copies = row, max(width, column), count * rows
                    text += copies * max(len(attributes) - 200, 0)
        text += copies * (len(piece) - end)
    yield cells + height * width, text


def check_size(path: Path, name: str) -> None:
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        limits.require(
            f"{name}: bytes when unpacked", sum(item.file_size for item in archive.infolist()), limits.UNPACKED
        )
        for cells, text in (_ods_sheets if "content.xml" in archive.namelist() else _xlsx_sheets)(archive):
            limits.require(f"{name}: cells between a sheet's corners", cells, _MOST_CELLS)
            limits.require(f"{name}: characters of text in its cells", text, _MOST_TEXT)
