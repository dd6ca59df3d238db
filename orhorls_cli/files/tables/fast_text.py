"""The fast road through text: NumPy's parser, for lines that leave nothing to interpret."""

import warnings

import numpy as np

from ...arrays import Array
from .cells import SPACES, ends_in_quotes
from .text_layout import COMMENT_MARKS, TextLayout, is_comment

_SWAP_MARKS = str.maketrans(",.", ".,")


def parse_clean(
    lines: list[str], text: str, layout: TextLayout, columns: list[int], decimal: str | None
) -> Array | None:
    """The chosen columns of `lines`, which joined are `text`. None if any line needs a closer look."""
    delimiter, width, quoted = layout.delimiter, len(layout.names), '"' in text
    if decimal is None and ("." in text or ("," in text and (quoted or delimiter != ","))):
        return None
    if decimal == "," == delimiter or (quoted and (delimiter == SPACES or ends_in_quotes(lines[-1], delimiter))):
        return None
    if (
        0 not in columns
        and any(mark[0] in text and mark in text for mark in COMMENT_MARKS)
        and any(map(is_comment, lines))
    ):
        return None
    if decimal == ",":  # swapped, so that a point in a chosen cell is refused
        lines = text.translate(_SWAP_MARKS).split("\n")
    # With a field for every column NumPy checks each line's length. Unchosen cells go to a spare slot.
    slots = {column: slot for slot, column in enumerate(columns)}
    size = len(columns) + (len(columns) < width)
    record = {
        "names": [str(column) for column in range(width)],
        "formats": ["f8" if column in slots else "U1" for column in range(width)],
        "offsets": [8 * slots.get(column, size - 1) for column in range(width)],
        "itemsize": 8 * size,
    }
    try:
        with warnings.catch_warnings(action="ignore"):
            records = np.loadtxt(
                lines,
                np.dtype(record),  # type: ignore[call-overload]
                comments=None,
                delimiter=None if delimiter == SPACES else delimiter,
                quotechar='"' if quoted else None,
                ndmin=1,
            )
    except ValueError:
        return None
    if quoted and len(records) != len(lines):
        return None
    return records.view(np.float64).reshape(-1, size)[:, : len(columns)]
