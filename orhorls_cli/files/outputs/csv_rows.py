"""CSV that spreadsheets open as plain text and numbers."""

import csv
import io
from collections.abc import Iterable
from typing import Any

from ...arrays import Array


def inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(cell, str) and (cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in ("\t", "\r")):
        return "'" + cell
    return cell


def text_rows(rows: Iterable[Iterable[Any]]) -> bytes:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(inert, row) for row in rows)
    return buffer.getvalue().encode(errors="replace")


def number_rows(values: Array, first_row: int | None = None) -> bytes:
    """Rows that read back to the same bits, numbered from `first_row` if that is given."""
    lines = (",".join(map(repr, row)) for row in values.tolist())
    if first_row is not None:
        lines = (f"{number},{line}" for number, line in enumerate(lines, first_row))
    return "".join(line + "\n" for line in lines).encode()
