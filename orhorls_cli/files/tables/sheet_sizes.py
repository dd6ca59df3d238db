"""This module refuses a workbook that would take too much memory, from a scan of its XML before it is loaded.

A sheet is loaded whole, as a rectangle of cells with a copy of the text in each. A small file can therefore need a
great deal of memory, if it has one far-away cell or repeats one long text many times.
"""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path

from ... import limits

_MAX_CELLS = limits.CELLS // 4
"""A sheet is refused if its rows times its columns, up to the last filled cell, exceed this.

A loaded cell takes the memory of four numbers.
"""
_MAX_CHARACTERS = 1 << 29
"""The most characters that a sheet may hold, once each cell has its own copy of a shared or repeated text."""
_READ_BYTES = 1 << 22
"""A workbook's XML is unpacked and scanned this many bytes at a time."""
_SHARED_STRINGS = "xl/sharedStrings.xml"
"""The member of an xlsx archive that holds the texts to which cells refer by index."""
_XLSX_FILLED_ROW = re.compile(rb'<row r="([0-9]+)"[^>]*+(?<!/)>(?:\s*<c\b[^>]*+(?<=/)>)*+\s*<c\b')
"""Matches an xlsx row in which some cell has content, and not just a format. The group is the row's number from 1."""
_XLSX_FAR_CELL = re.compile(rb' r="([A-Z]{2,3})[0-9]+"[^>/]*>')
"""Matches an xlsx cell that has content and lies beyond column Z. The group is the letters of its column."""
_XLSX_SHARED_CELL = re.compile(rb' t="s"[^>]*>\s*<v>([0-9]{1,9})<')
"""Matches an xlsx cell that refers to a shared string. The group is the index of that string."""
_ODS_TAG = re.compile(rb"<(/?)table:(table|table-row|(?:covered-)?table-cell)(?=[\s/>])([^>]*)>")
"""Matches an ods tag of a sheet, row or cell. The groups are a closing tag's slash, the name, and the attributes."""
_ODS_USUAL_ATTRIBUTE_BYTES = 200
"""The attributes of an ods cell can hold its text, so any of their bytes beyond this many are counted as text."""


def _xml_pieces(archive: zipfile.ZipFile, member: str, tag_start: bytes) -> Iterator[bytes]:
    """Yield the unpacked bytes of an archive's `member` in pieces of a few megabytes.

    Where possible, a piece ends just before an occurrence of `tag_start`, so that no such element is split.
    """
    with archive.open(member) as file:
        rest = b""
        while True:
            new_bytes = file.read(_READ_BYTES)
            if not new_bytes:
                break
            text = rest + new_bytes
            last_tag = text.rfind(tag_start)
            cut = last_tag if last_tag > 0 else len(text)
            yield text[:cut]
            rest = text[cut:]
        yield rest


def _shared_string_lengths(archive: zipfile.ZipFile) -> list[int]:
    """Return the length in bytes, markup included, of each shared string of an xlsx workbook, in index order."""
    if _SHARED_STRINGS not in archive.namelist():
        return []
    # The first entry collects the bytes before the first string, and is dropped at the end.
    lengths = [0]
    for piece in _xml_pieces(archive, _SHARED_STRINGS, b"<si>"):
        continued_length, *new_lengths = map(len, piece.split(b"<si>"))
        lengths[-1] += continued_length
        lengths += new_lengths
    return lengths[1:]


def _column_number(letters: bytes) -> int:
    """Return the number, from 1, of the spreadsheet column with these letters: A is 1, Z is 26 and AA is 27."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


def _xlsx_sizes(archive: zipfile.ZipFile) -> Iterator[tuple[int, int]]:
    """Yield the number of cells and the number of characters of shared text, for each sheet of an xlsx workbook.

    The cells are counted as a rectangle of at least 26 columns. Rows and cells that are only formatted do not count.
    """
    string_lengths = _shared_string_lengths(archive)
    for member in archive.namelist():
        if not re.fullmatch(r"xl/worksheets/[^/]+\.xml", member):
            continue
        height = 0
        last_column = b"Z"
        n_characters = 0
        for piece in _xml_pieces(archive, member, b"<row "):
            height = max([height, *map(int, _XLSX_FILLED_ROW.findall(piece))])
            far_columns = _XLSX_FAR_CELL.findall(piece)
            last_column = max([last_column, *far_columns], key=lambda letters: (len(letters), letters))
            indices = map(int, _XLSX_SHARED_CELL.findall(piece))
            n_characters += sum(string_lengths[index] for index in indices if index < len(string_lengths))
        yield height * _column_number(last_column), n_characters


def _repeat_count(attributes: bytes) -> int:
    """Return how many equal rows or cells an ods element with these XML `attributes` stands for."""
    match = re.search(rb'-repeated=["\']([0-9]{1,18})', attributes)
    return int(match[1]) if match else 1


def _ods_size(archive: zipfile.ZipFile) -> tuple[int, int]:
    """Return the number of cells and an estimate of the number of characters in an ods workbook.

    Both are totals over all sheets, because the sheets are loaded together. Each sheet counts as a rectangle up to its
    last filled cell. One XML element may stand for many equal rows or cells, and its text counts once for each.
    """
    n_cells = 0
    n_characters = 0
    # The size of the current sheet, up to its last cell with content.
    height = 0
    width = 0
    # The number, from 1, of the last row and of the last column that the current elements stand for.
    row = 0
    column = 0
    row_repeats = 0
    # The number of cells that get a copy of the text after the latest tag.
    n_copies = 0
    for piece in _xml_pieces(archive, "content.xml", b"<table:table-row"):
        text_start = 0
        for tag in _ODS_TAG.finditer(piece):
            closing_slash, element, attributes = tag.groups()
            n_characters += n_copies * (tag.start() - text_start)
            text_start = tag.end()
            n_copies = 0
            if element == b"table":
                n_cells += height * width
                height = width = row = 0
            elif element == b"table-row" and not closing_slash:
                row_repeats = _repeat_count(attributes)
                row += row_repeats
                column = 0
            elif not closing_slash:
                column_repeats = _repeat_count(attributes)
                column += column_repeats
                has_content = b"value" in attributes or not attributes.endswith(b"/")
                if has_content:
                    height = row
                    width = max(width, column)
                    n_copies = column_repeats * row_repeats
                    n_characters += n_copies * max(len(attributes) - _ODS_USUAL_ATTRIBUTE_BYTES, 0)
        n_characters += n_copies * (len(piece) - text_start)
    return n_cells + height * width, n_characters


def check_size(path: Path, name: str) -> None:
    """Raise an `InputError` about `name` if the xlsx or ods workbook at `path` is too large to load.

    A workbook that is not a zip archive, such as an xls file, is not checked.
    """
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        unpacked_bytes = sum(member.file_size for member in archive.infolist())
        limits.require(f"{name}: bytes when unpacked", unpacked_bytes, limits.UNPACKED)
        is_ods = "content.xml" in archive.namelist()
        sizes = [_ods_size(archive)] if is_ods else _xlsx_sizes(archive)
        for n_cells, n_characters in sizes:
            limits.require(f"{name}: cells between a sheet's corners", n_cells, _MAX_CELLS)
            limits.require(f"{name}: characters of text in its cells", n_characters, _MAX_CHARACTERS)
