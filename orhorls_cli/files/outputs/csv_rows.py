"""CSV that spreadsheets open as plain text and numbers."""

import csv
import io
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import orjson

from ...survey.times import Times

_SPECIAL = re.compile(r'[,"\r]|^[\s=+@-]', re.MULTILINE)
_NUMBER = re.compile(r" *[-+]?[.,]?[0-9][0-9.,' ]*([eEdD][-+]?[0-9]+)? *")
"""With any mark for decimals and thousands."""


def inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(cell, str) and (cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in ("\t", "\r")):
        return "'" + cell
    return cell


def text_rows(rows: Iterable[Iterable[Any]]) -> bytes:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(inert, row) for row in rows)
    return buffer.getvalue().encode(errors="replace")


def value_cell(value: Any) -> bytes:
    """A Python value as a CSV cell. A number stays as it was typed, though it may start with a minus."""
    if value is None or value == "":
        return b""
    if isinstance(value, str) and _NUMBER.fullmatch(value):
        return (f'"{value}"' if "," in value else value).encode()
    return text_rows([[value]])[:-1]


def text_cells(cells: Times) -> list[bytes]:
    """`value_cell` of each, but quicker."""
    if cells.dtype != object:
        return number_lines(cells[:, None])
    joined = "\n".join(cells)
    if not _SPECIAL.search(joined) and joined.count("\n") == len(cells) - 1:
        return joined.encode(errors="replace").split(b"\n")
    return list(map(value_cell, cells.tolist()))


def number_lines(values: Any, gap: bytes = b"nan") -> list[bytes]:
    """Rows of numbers that read back to the same bits, but for the sign of a zero."""
    if not len(values):
        return []
    values, width = np.ascontiguousarray(values + 0), values.shape[1]
    text = np.frombuffer(orjson.dumps(values.ravel(), option=orjson.OPT_SERIALIZE_NUMPY), np.uint8)[1:-1].copy()
    text[np.flatnonzero(text == ord(","))[width - 1 :: width]] = ord("\n")
    lines = text.tobytes().split(b"\n")
    for row in np.unique(np.flatnonzero(np.isnan(values)) // width).tolist():
        lines[row] = lines[row].replace(b"null", gap)
    for row in np.unique(np.flatnonzero(np.isinf(values)) // width).tolist():
        lines[row] = ",".join(map(repr, values[row].tolist())).encode().replace(b"nan", gap)
    return lines


def joined_rows(*columns: list[bytes]) -> bytes:
    parts = ([b","] * (2 * len(columns) - 1) + [b"\n"]) * len(columns[0])
    for at, column in enumerate(columns):
        parts[2 * at :: 2 * len(columns)] = column
    return b"".join(parts)
