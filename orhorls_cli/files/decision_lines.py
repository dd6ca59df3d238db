"""This module reads the file of `--keep` or `--reject`: a small CSV that a person edited, often in a spreadsheet.

Each line names a column and a range of rows or times, whose readings the command `clean` must keep or reject.
"""

import csv
import io
import re
from pathlib import Path

from ..errors import InputError
from .opening import reading
from .tables.lines import WINDOWS_1252_FALLBACK, wide_encoding

_POSITION_COLUMNS = {"first_row", "first_time", "row"}
"""The header of the CSV file of `--keep` or `--reject` is recognised by having at least one of these column names."""
_DELIMITERS = ",;\t|"
"""The delimiters that are tried on each line in the search for the header, in this order."""


def header_key(name: str) -> str:
    """Return a column's name in lower case, with one underscore for each run of spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]+", "_", name.strip().lower())


def _find_header(lines: list[str]) -> tuple[int, str] | None:
    """Return the header's index in `lines` and its delimiter, or None if there is no header. Titles may precede it."""
    for index, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            if _POSITION_COLUMNS & set(map(header_key, cells)):
                return index, delimiter
    return None


def read_decision_lines(path: Path) -> list[tuple[int, dict[str, str]]]:
    """Return each line of a `--keep` or `--reject` file as its number, from 1, and its cells by column name.

    The file is a CSV that lists readings to keep or to reject. A name such as "First row" becomes "first_row", and a
    cell that a line lacks is empty. Titles above the header, empty lines, comments that start with # and repeats of the
    header are left out.
    """
    with reading(str(path)):
        content = path.read_bytes()
        encoding = wide_encoding(content) or "utf-8"
        text = content.decode(encoding, WINDOWS_1252_FALLBACK).lstrip("\ufeff")
        lines = io.StringIO(text, newline=None).readlines()
        if not text.strip():
            return []
        header = None if "\0" in text else _find_header(lines)
        if header is None:
            raise InputError(
                f"{path} must be a CSV whose header has column, and first_row and last_row or first_time and "
                "last_time. Keep the header when you delete lines."
            )
        header_index, delimiter = header
        reader = csv.reader(lines[header_index:], delimiter=delimiter, skipinitialspace=True)
        names = list(map(header_key, next(reader)))
        rows = []
        for cells in reader:
            line_number = header_index + reader.line_num
            rows.append((line_number, [cell.strip() for cell in cells]))

    decisions = []
    padding = ["" for _ in names]
    for line_number, cells in rows:
        if not any(cells):
            continue
        is_comment = cells[0].startswith("#") and not any(cells[1:])
        is_header = list(map(header_key, cells)) == names
        if not is_comment and not is_header:
            decisions.append((line_number, dict(zip(names, cells + padding, strict=False))))
    return decisions
