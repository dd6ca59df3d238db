"""This module reads the first lines of a text table, until they show its layout: delimiter and header.

The layout of a file is judged from its first 200 lines, or from up to 10,000 if those hold no data yet. The layout of a
live pipe is judged as soon as the lines that have arrived allow it, so that its first result is not delayed.
"""

import re

from ... import limits
from ...errors import InputError
from ..columns import pick_columns
from ..source import Selection
from .cells import BOOLEAN_WORDS, GapMarkers, is_number, split_cells, split_unit
from .comments import has_comment_mark
from .line_formats import LineFormat, find_line_format
from .lines import LineReader
from .text_layout import TextLayout, find_layout, find_layout_of_marked_rows

HEAD_LINES = 200
"""A text table's delimiter, header, column names and column types are inferred from this many lines at its start."""
_MAX_PREAMBLE_LINES = 10_000
"""A text file is refused if no row of numbers is found within this many lines at its start."""
_MAX_UNNAMED_WIDTH = 1 << 14
"""A text table of more columns than this is refused, unless `--x` or `--columns` names the ones to read."""
_LIKELY_DELIMITER = re.compile(r"[,;\t|]|(?<=[0-9]) +(?=[-0-9])")
"""Matches what probably separates two cells, for a rough count of the columns before the delimiter is known."""
_PIPE_NAME_LINES = 5
"""On a live pipe of JSON lines or `name=value` pairs, this many lines of data decide which names become columns."""
_MAX_TENTATIVE_LINES = 15
"""Once a pipe has given more lines with digits than this, no more are awaited to settle its delimiter and header.

The best guess is then accepted, or its error is raised.
"""


def read_head(lines: LineReader, name: str, selection: Selection, start_early: bool) -> tuple[TextLayout, list[str]]:
    """Read the start of the file `name`, and return its layout and the lines of data that were read to find that.

    The layout is the delimiter, the column names and where the data start. The lines of `--skip-rows` are dropped
    first. With `start_early`, the layout is judged from the lines that have arrived, instead of waiting for
    `HEAD_LINES` of them. A file with no rows of numbers raises an `InputError`.
    """
    head: list[str] = []
    n_skipped = selection.skip_rows
    while True:
        new_lines = lines.read_lines().split("\n")[:-1]
        n_after_skipped = lines.count - n_skipped
        head += new_lines[max(0, len(new_lines) - n_after_skipped) :]
        is_head_complete = lines.ended or len(head) >= HEAD_LINES
        is_last_try = lines.ended or len(head) >= _MAX_PREAMBLE_LINES
        _check_width(head, name, selection)

        layout = None
        logger_lines = find_line_format(head[:HEAD_LINES]) if selection.delimiter is None else None
        if logger_lines is not None:
            line_format, first_data = logger_lines
            if is_head_complete or (start_early and len(head) - first_data >= _PIPE_NAME_LINES):
                return _start_translating(lines, head, line_format, first_data)
        elif is_head_complete:
            layout = find_layout(head[:HEAD_LINES], selection, name)
            if layout is None:
                layout = find_layout(head[:_MAX_PREAMBLE_LINES], selection, name)
            if layout is None and is_last_try:
                layout = find_layout_of_marked_rows(head[:HEAD_LINES], selection, name)
        elif start_early:
            layout = _find_layout_early(head, name, selection)

        if layout is not None:
            return layout, head[layout.first_data :]
        if is_last_try:
            after = f" after the {n_skipped} lines of --skip-rows" if n_skipped else ""
            problem = "has no rows of numbers" if any(line.strip() for line in head) else "is empty"
            raise InputError(
                f"{name} {problem}{after}. It must be a table or hold arrays: see docs/data.md for the formats."
            )


def _check_width(head: list[str], name: str, selection: Selection) -> None:
    """Raise an `InputError` if the last line of `head` has very many cells and `selection` names no columns.

    Finding the layout of a very wide table takes long, and such a table is of use only if some columns are named.
    """
    if head and selection.columns is None and selection.x is None:
        last_line = head[-1]
        width = 0 if has_comment_mark(last_line) else len(_LIKELY_DELIMITER.findall(last_line))
        limits.require(f"{name}: columns (or name the ones to read)", width, _MAX_UNNAMED_WIDTH)


def _start_translating(
    lines: LineReader, head: list[str], line_format: LineFormat, first_data: int
) -> tuple[TextLayout, list[str]]:
    """Make `lines` translate all further lines from a logger's `line_format` into tab-separated rows.

    Returns the layout of those rows, and the translation of the lines of `head` from the index `first_data` on.
    """
    lines.translate = line_format.as_row
    titles = [line for line in head[:first_data] if line.strip() and not has_comment_mark(line)]
    layout = TextLayout(
        delimiter="\t",
        names=line_format.names,
        used_width=len(line_format.names),
        filled_width=len(line_format.names),
        first_data=first_data,
        preamble=[],
        n_title_lines=len(titles),
        unnamed_column=None,
        line_format=line_format,
    )
    return layout, list(map(line_format.as_row, head[first_data:]))


def _find_layout_early(head: list[str], name: str, selection: Selection) -> TextLayout | None:
    """Return the layout of the first few lines of a pipe, or None to wait for more, as they may be only a title.

    The layout (delimiter, column names and start of the data) is accepted if it has the chosen columns, and its first
    row has a number or a marker of a missing value in each of them. After more than `_MAX_TENTATIVE_LINES` lines with
    digits, any layout is accepted and any error is raised.
    """
    n_lines_with_digits = sum(any(map(str.isdigit, line)) and not has_comment_mark(line) for line in head)
    is_final = n_lines_with_digits > _MAX_TENTATIVE_LINES
    try:
        layout = find_layout(head, selection, name)
        if layout is None or is_final:
            return layout
        inputs, outputs = pick_columns(selection.x, selection.y, layout.names, name)
    except InputError:
        if is_final:
            raise
        return None

    first_row = split_cells(head[layout.first_data], layout.delimiter) if layout.first_data < len(head) else []
    # A cell that the row lacks is given a text that is not a number.
    chosen_cells = [first_row[column] if column < len(first_row) else "?" for column in inputs + outputs]
    gaps = GapMarkers(selection.missing)
    filled_cells = [cell for cell in chosen_cells if cell not in gaps]
    if any(layout.names):
        is_data = all(is_number(split_unit(cell)[0]) or cell.lower() in BOOLEAN_WORDS for cell in filled_cells)
    else:
        # Without a header above them, units and words such as "on" may still be part of a title.
        is_data = all(map(is_number, filled_cells))
    return layout if is_data else None
