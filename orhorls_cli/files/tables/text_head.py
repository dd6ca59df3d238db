"""Reading a text table's first lines, until they show its layout."""

import re

from ... import limits
from ...errors import InputError
from ..columns import pick_columns
from ..source import Selection
from .cells import SWITCHES, Gaps, is_number, split, split_unit
from .comments import has_comment_mark
from .lines import Lines
from .spellings import Spelling, find_spelling
from .text_layout import TextLayout, find_layout, find_marked_layout

HEAD_LINES = 200
_MOST_PREAMBLE = 10_000
_WIDEST = 1 << 14
_SPELT = 5
"""Lines of a pipe that show which names a logger writes."""
_TELLING = 15
"""Lines with digits after which a pipe's layout is settled, even if that means refusing it."""


def read_head(lines: Lines, name: str, selection: Selection, prompt: bool) -> tuple[TextLayout, list[str]]:
    """The layout, and the lines of data that were read to find it.

    With `prompt` it is judged from what has arrived, so that a pipe's first row is answered at once.
    """
    head: list[str] = []
    skip = selection.skip_rows
    while True:
        new = lines.more().split("\n")[:-1]
        head += new[max(0, len(new) - (lines.count - skip)) :]
        whole = lines.ended or len(head) >= HEAD_LINES
        _check_width(head, name, selection)
        if selection.delimiter is None and (found := find_spelling(head[:HEAD_LINES])):
            if whole or (prompt and len(head) - found[1] >= _SPELT):
                return _translated(lines, head, *found)
            layout = None
        elif whole:
            tries = (find_layout(head[:end], selection, name) for end in (HEAD_LINES, _MOST_PREAMBLE))
            layout = next(filter(None, tries), None)
            if layout is None and (lines.ended or len(head) >= _MOST_PREAMBLE):
                layout = find_marked_layout(head[:HEAD_LINES], selection, name)
        else:
            layout = _find_early(head, name, selection) if prompt else None
        if layout is not None:
            return layout, head[layout.first_data :]
        if lines.ended or len(head) >= _MOST_PREAMBLE:
            after = f" after the {skip} lines of --skip-rows" if skip else ""
            what = "has no rows of numbers" if any(line.strip() for line in head) else "is empty"
            raise InputError(
                f"{name} {what}{after}. It must be a table or hold arrays: see docs/data.md for the formats."
            )


def _check_width(head: list[str], name: str, selection: Selection) -> None:
    """Finding the layout takes long on a very wide table, which is of use only if some of its columns are named."""
    if head and selection.columns is None and selection.x is None:
        width = 0 if has_comment_mark(head[-1]) else len(re.findall(r"[,;\t|]|(?<=[0-9]) +(?=[-0-9])", head[-1]))
        limits.require(f"{name}: columns (or name the ones to read)", width, _WIDEST)


def _translated(lines: Lines, head: list[str], spelling: Spelling, first: int) -> tuple[TextLayout, list[str]]:
    lines.translate, count = spelling.row, len(spelling.names)
    ignored = sum(bool(line.strip()) and not has_comment_mark(line) for line in head[:first])
    layout = TextLayout("\t", spelling.names, count, count, first, [], ignored, None, spelling)
    return layout, list(map(spelling.row, head[first:]))


def _find_early(head: list[str], name: str, selection: Selection) -> TextLayout | None:
    """The layout of a pipe's first few lines, if they bear it out. They may be no more than a title so far."""
    telling = sum(any(map(str.isdigit, line)) and not has_comment_mark(line) for line in head) > _TELLING
    try:
        if (layout := find_layout(head, selection, name)) is None or telling:
            return layout
        inputs, outputs = pick_columns(selection.x, selection.y, layout.names, name)
    except InputError:
        if telling:
            raise
        return None
    cells = split(head[layout.first_data], layout.delimiter) if layout.first_data < len(head) else []
    chosen, gaps = (
        [cells[column] if column < len(cells) else "?" for column in inputs + outputs],
        Gaps(selection.missing),
    )
    if not any(layout.names):  # without a header, words may still be a title
        return layout if all(is_number(cell) or cell in gaps for cell in chosen) else None
    return (
        layout
        if all(is_number(split_unit(cell)[0]) or cell in gaps or cell.lower() in SWITCHES for cell in chosen)
        else None
    )
