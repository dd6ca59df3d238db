"""Reading the file of `--keep` or `--reject`: a small CSV that a person has edited, often in a spreadsheet."""

import csv
import io
import re
from pathlib import Path

from ..errors import InputError
from .opening import reading
from .tables.lines import wide_encoding

_PLACES = {"first_row", "first_time", "row"}
"""A header has one of these."""
_DELIMITERS = ",;\t|"


def header_key(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip().lower())


def _find_header(lines: list[str]) -> tuple[int, str] | None:
    """Its index, and its delimiter. Titles may stand above it."""
    for index, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            if _PLACES & set(map(header_key, cells)):
                return index, delimiter
    return None


def read_decision_lines(path: Path) -> list[tuple[int, dict[str, str]]]:
    """The number of each line that says something, from 1, and its cells by their names."""
    with reading(str(path)):
        content = path.read_bytes()
        text = content.decode(wide_encoding(content) or "utf-8", "orhorls-legacy").lstrip("\ufeff")
        lines = io.StringIO(text, newline=None).readlines()
        if not text.strip():
            return []
        header = None if "\0" in text else _find_header(lines)
        if header is None:
            raise InputError(
                f"{path} must be a CSV whose header has column, and first_row and last_row or first_time and "
                "last_time. Keep the header when you delete lines."
            )
        index, delimiter = header
        reader = csv.reader(lines[index:], delimiter=delimiter, skipinitialspace=True)
        names = list(map(header_key, next(reader)))
        rows = [(index + reader.line_num, [cell.strip() for cell in cells]) for cells in reader]

    found = []
    for number, cells in rows:
        is_comment = bool(cells) and cells[0].startswith("#") and not any(cells[1:])
        if any(cells) and not is_comment and list(map(header_key, cells)) != names:
            found.append((number, dict(zip(names, cells + [""] * len(names), strict=False))))
    return found
