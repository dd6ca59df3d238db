"""Working out a text table's delimiter, header and first data line from its first lines."""

import functools
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...survey.time_columns import looks_like_times
from ..columns import is_range, matching
from ..source import Selection
from .cells import (
    SPACES,
    SWITCHES,
    Gaps,
    ends_in_quotes,
    is_complex,
    is_number,
    split,
    split_unit,
    usual_unit,
)
from .comments import RowShape, has_comment_mark, without_mark
from .spellings import Spelling

DELIMITERS = {"semicolon": ";", "tab": "\t", "comma": ",", "pipe": "|", "space": SPACES}
"""In order of preference: a semicolon file's commas are decimal marks."""
IsComment = Callable[[str], bool]
_SETTINGS_ROWS = 20
"""Of a table with at least so many rows, the first lines can be told from the rest by what their columns hold."""


@dataclass
class TextLayout:
    delimiter: str
    names: list[str]
    """One per column, empty where the header gives none."""
    needed: int
    """The columns up to the last that has a name or a value."""
    filled: int
    """The cells that a line usually has, less the empty ones at its end."""
    first_data: int
    """The index of the first line that is data."""
    preamble: list[list[str]]
    """The cells of the lines above the data. Files that were joined repeat them."""
    ignored: int
    """How many of those lines are not the header."""
    unnamed: int | None
    """The column that was taken to have no name, where the header is one name short."""
    spelling: Spelling | None = None
    """Where the lines are translated into a table."""
    shape: RowShape | None = None
    side_notes: frozenset[int] = frozenset()
    """The columns that hold an instrument's settings, beside its first samples."""

    def is_comment(self, line: str) -> bool:
        return has_comment_mark(line) if self.shape is None else self.shape.is_comment(line)

    def holds_settings(self, column: int) -> bool:
        return column in self.side_notes


class _Record(NamedTuple):
    line: int
    """The index of its first line."""
    cells: list[str]


def _numeric(cell: str) -> bool:
    return is_number(cell) or is_complex(cell)


def _delimiter(lines: list[str], chosen: str | None, units: bool, is_comment: IsComment) -> str:
    """The delimiter that leaves the most digits in cells that are numbers."""
    if chosen is not None:
        delimiter = DELIMITERS.get(chosen, "\t" if chosen == "\\t" else chosen)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise InputError(f"--delimiter must be one character, or one of {', '.join(DELIMITERS)}.")
        return delimiter
    if lines and (hint := lines[0].strip().strip('"')).lower().startswith("sep=") and len(hint) == 5:
        return hint[4]
    sample = [line[:4000] for line in lines if line.strip() and not is_comment(line)][-20:]

    def score(delimiter: str) -> int:
        rows = (split(line, delimiter) for line in sample if delimiter == SPACES or delimiter in line)
        cells = (split_unit(cell)[0] if units else cell for row in rows if len(row) > 1 for cell in row)
        cells = (cell for cell in cells if _numeric(cell))
        return sum(character.isdigit() for cell in cells for character in cell)

    best = max(list(DELIMITERS.values())[:-1], key=score)
    if sample and best in sample[-1]:  # a number in a title is no reason to prefer spaces
        sample = [line for line in sample if best in line]
    return max(best, SPACES, key=score)


def _records(lines: list[str], delimiter: str, is_comment: IsComment = has_comment_mark) -> list[_Record]:
    """The records that are no comment and not empty."""
    records, index = [], 0
    while index < len(lines):
        start, text, index = index, lines[index], index + 1
        if not is_comment(text):
            while index < len(lines) and ends_in_quotes(text, delimiter):
                text, index = f"{text} {lines[index]}", index + 1
            if any(cells := split(text, delimiter)):
                records.append(_Record(start, cells))
    return records


def _filled(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def _pattern(cell: str) -> str:
    return re.sub("[0-9]+", "0", cell)


class _Body:
    """What the table's later lines look like, against which its first lines are judged."""

    def __init__(self, records: list[_Record], selection: Selection) -> None:
        self._gaps = Gaps(selection.missing)
        latest = [cells for _, cells in records[-200:] if any(map(_numeric, cells[:50]))][-15:]
        self.width = Counter(map(len, reversed(latest))).most_common(1)[0][0] if latest else 0
        self.rows = [cells for cells in latest if len(cells) == self.width]
        self.filled = max(map(_filled, self.rows), default=0)
        votes = (sum(_numeric(row[i]) - self.is_text(row[i]) for row in self.rows) for i in range(self.width))
        self.numeric = [i for i, vote in enumerate(votes) if vote > 0]
        self.empty = [i for i in range(self.width) if not any(row[i] for row in self.rows)]

    def is_text(self, cell: str) -> bool:
        return cell not in self._gaps and not _numeric(cell)

    def tally(self, cells: list[str]) -> tuple[int, int]:
        """How many of the numeric columns hold a number, and how many hold text."""
        held = [cells[i] for i in self.numeric if i < len(cells)]
        return sum(map(_numeric, held)), sum(map(self.is_text, held))

    def is_plain_data(self, cells: list[str]) -> bool:
        numbers, texts = self.tally(cells)
        return 2 * numbers >= len(self.numeric) and not texts and len(cells) > self.numeric[-1]

    def is_setting(self, cells: list[str]) -> bool:
        """Whether the line starts with a name, such as Samples, where the rows have a number, a time or nothing."""
        has_name = self.is_text(cells[0]) and not self.is_stamped(cells)
        return has_name and self.tags is None

    @functools.cached_property
    def tags(self) -> frozenset[str] | None:
        """The first column's cells, if they are text and no times."""
        first = np.array([row[0] for row in self.rows], dtype=object)
        if 0 in self.numeric or not any(map(self.is_text, first)) or looks_like_times(first):
            return None
        return frozenset(first)

    def is_stamped(self, cells: list[str]) -> bool:
        """Whether the line starts with a date or time like those of the data."""
        stamp = _pattern(self.rows[-1][0])
        return 0 not in self.numeric and stamp.count("0") > 1 and _pattern(cells[0]) == stamp

    def is_words(self, cells: list[str]) -> bool:
        """Whether the line is names, units or a title, and so no sample with a bad cell."""
        numbers, texts = self.tally(cells)
        ruled = all(set(cell) <= set("-=_ ") for cell in cells)
        return not self.is_stamped(cells) and (ruled or texts > numbers or (not numbers and self.is_text(cells[0])))

    @property
    def has_points(self) -> bool:
        return any("." in row[i] for row in self.rows for i in self.numeric)

    @property
    def has_row_names(self) -> bool:
        """Whether the first column is text or a count, as a column that a header leaves out is."""
        first = [row[0] for row in self.rows]
        counts = all(map(str.isdecimal, first)) and all(float(b) == float(a) + 1 for a, b in pairwise(first))
        return counts or 0 not in self.numeric


def _wanted(selection: Selection) -> list[str]:
    """The names that the header should hold."""
    lists = (selection.columns,) if selection.columns else (selection.x or "x1", selection.y or "y1")
    items = [item.strip() for text in lists for item in text.split(",") if text]
    return [item for item in items if not is_range(item) and not is_number(item)]


def _choose_header(above: list[_Record], body: _Body, wanted: list[str], delimiter: str) -> _Record | None:
    """The line with the most of the names asked for, then the fullest, then the first: units come second."""

    def fitted(record: _Record) -> _Record | None:
        cells = record.cells
        if len(cells) == body.filled - 1 > 1 and body.has_row_names and not any(map(_numeric, cells)):
            cells = ["", *cells]
        # Between spaces, a name with a space in it would shift the others.
        fits = len(cells) == body.width if delimiter == SPACES else body.numeric[-1] < len(cells)
        numbers, texts = body.tally(cells)
        named = any(matching(item, cells) for item in wanted)
        if len(cells) == body.filled - 1 > 1 and not numbers and (delimiter != "," or body.has_points):
            fits = fits or named or delimiter != SPACES  # one name short
        enough = texts > numbers and 2 * texts > len(body.numeric)
        return _Record(record.line, cells) if fits and _filled(cells) <= body.width + 1 and (named or enough) else None

    def merit(record: _Record) -> tuple[int, int]:
        return sum(bool(matching(item, record.cells)) for item in wanted), len(set(record.cells[1:]) - {""})

    return max(filter(None, map(fitted, above)), key=merit, default=None)


def _as_bare_numbers(records: list[_Record]) -> list[_Record]:
    """The records with plain numbers in the columns whose last cells have a unit, or are switches."""
    latest = [cells for _, cells in records[-15:] if any(map(str.isdigit, "".join(cells[:50])))]
    latest = [cells for cells in latest if len(cells) == len(latest[-1])]
    columns = list(zip(*latest, strict=True))
    units = {i: unit for i, cells in enumerate(columns) if (unit := usual_unit(cells))}
    switches = {
        i for i, cells in enumerate(columns) if 2 * sum(cell.lower() in SWITCHES for cell in cells) > len(cells)
    }

    def bare(record: _Record) -> _Record:
        cells = [
            split_unit(cell)[0] if i in units and cell.endswith(units[i]) else cell
            for i, cell in enumerate(record.cells)
        ]
        if not any(map(_numeric, cells[:50])):  # a header may have a column named On or No
            return record
        return _Record(
            record.line, ["1" if i in switches and cell.lower() in SWITCHES else cell for i, cell in enumerate(cells)]
        )

    return list(map(bare, records)) if units or switches else records


def find_layout(
    lines: list[str], selection: Selection, name: str, is_comment: IsComment = has_comment_mark
) -> TextLayout | None:
    """The layout, or None if no line is data yet."""
    try:
        delimiter = _delimiter(lines, selection.delimiter, True, is_comment)
        return _layout(lines, _as_bare_numbers(_records(lines, delimiter, is_comment)), delimiter, selection, name)
    except InputError:  # what looked like units or switches may be notes
        delimiter = _delimiter(lines, selection.delimiter, False, is_comment)
        return _layout(lines, _records(lines, delimiter, is_comment), delimiter, selection, name)


def find_marked_layout(lines: list[str], selection: Selection, name: str) -> TextLayout | None:
    """For a table under a header, all of whose rows start like comments, as the tag "#2" does."""
    layout = find_layout(lines, selection, name, is_comment=lambda line: False)
    if layout is None or layout.shape is None or layout.shape.tags is None or has_comment_mark(lines[0]):
        return None
    return layout


def _after_settings(records: list[_Record], top: int, body: _Body) -> int:
    """The first record after an instrument's settings, some of which have a number for each channel.

    They end in a line of names. Without one, a name in the first cell is a note beside a sample.
    """
    first = top
    for at in range(top, len(records)):
        cells = records[at].cells
        if body.is_plain_data(cells):
            if not body.is_setting(cells):
                break
        elif body.is_words(cells) and body.tally(cells) == (0, len(body.numeric)):
            first = at
    has_settings = any(body.is_plain_data(cells) for _, cells in records[top:first])
    return first if has_settings else top


def _side_notes(records: list[_Record], body: _Body) -> frozenset[int]:
    """The unused columns at the left, if the first rows have several names there, as an oscilloscope writes."""
    names = {cells[0] for _, cells in records if body.is_text(cells[0])}
    if 0 not in body.empty or len(names) < 3 or len(records) < _SETTINGS_ROWS:
        return frozenset()
    return frozenset(column for column in body.empty if column < body.numeric[0])


def _first_row(records: list[_Record], top: int, first: int, header: _Record | None, body: _Body) -> int:
    """Samples with gaps, bad cells or the wrong length can stand above the `first` plain one."""
    while first > top and (header is None or records[first - 1].line > header.line):
        cells = records[first - 1].cells
        if body.is_words(cells) or (header is None and len(cells) != body.width and any(map(body.is_text, cells))):
            break
        first -= 1
    return first


def _layout(
    lines: list[str], records: list[_Record], delimiter: str, selection: Selection, name: str
) -> TextLayout | None:
    wanted = _wanted(selection)
    # Whatever stands above a line with every name asked for is no data, however it looks.
    named = (at for at, (_, cells) in enumerate(records) if wanted and all(matching(item, cells) for item in wanted))
    top = 0 if selection.header is False else next(named, 0)
    body = _Body(records[top:], selection)
    if not body.numeric:
        return None
    top = _after_settings(records, top, body)
    first = next((at for at in range(top, len(records)) if body.is_plain_data(records[at].cells)), None)
    if first is None:
        return None
    header = _choose_header(records[top:first], body, wanted, delimiter)
    first = _first_row(records, top, first, header, body)
    if header is None and selection.header:
        header = records[first]
        first += 1
    elif header is None and selection.header is None:
        _refuse_doubtful_header(records[first:], body, name)
        if first and delimiter == ",":
            _refuse_split_numbers(records[first - 1], body, name)

    shape = RowShape(delimiter, range(body.filled, body.width + 1), body.numeric, body.tags)
    first_data = records[first].line if first < len(records) else len(lines)
    while header is not None and first_data > header.line + 1 and _is_marked_row(lines[first_data - 1], shape):
        first_data -= 1

    unnamed = None
    if header is None:
        names = _comment_header(lines[:first_data], delimiter, body.width, wanted)
    else:
        typed = _records(lines[header.line : first_data], delimiter)[0].cells  # it may look like numbers with units
        names = [""] * (len(header.cells) - len(typed)) + typed
        if len(typed) == body.filled - 1:
            unnamed = len(typed) if names[0] == typed[0] else 0
    if selection.header is False:
        names = []
    needed = max(_filled(names), body.filled)
    return TextLayout(
        delimiter=delimiter,
        names=(names + [""] * body.width)[: max(body.width, needed)],
        needed=needed,
        filled=body.filled,
        first_data=first_data,
        preamble=[cells for _, cells in _records(lines[:first_data], delimiter)],
        ignored=first - (header is not None),
        unnamed=unnamed,
        shape=shape,
        side_notes=_side_notes(records[first:], body),
    )


def _is_marked_row(line: str, shape: RowShape) -> bool:
    """Whether it starts like a comment but is a row, or was one. It then has to be read, or counted."""
    return has_comment_mark(line) and (not shape.is_comment(line) or shape.is_commented_row(line))


def _comment_header(lines: list[str], delimiter: str, width: int, wanted: list[str]) -> list[str]:
    """Names from the comments above the data, as numpy.savetxt writes them. A line of units may follow them."""
    rows = [split(without_mark(line), delimiter) for line in lines if has_comment_mark(line)]
    fitting = [cells for cells in rows if len(cells) == width and not any(map(_numeric, cells))]
    if not fitting:
        return []
    if len(fitting) > 1 and rows[-2:] == fitting[-2:] and _are_units(fitting[-1]):
        fitting.insert(0, fitting.pop())
    return max(reversed(fitting), key=lambda cells: sum(bool(matching(item, cells)) for item in wanted))


def _are_units(cells: list[str]) -> bool:
    """Names differ from each other. Units repeat, or have signs, or brackets."""
    with_signs = sum(re.search(r"^[\[(]|[/%°]|^-+$|^deg", cell) is not None for cell in cells)
    return len(set(cells)) < len(cells) or 3 * with_signs >= len(cells)


def _refuse_doubtful_header(records: list[_Record], body: _Body, name: str) -> None:
    cells = records[0].cells
    counted = [cell for cell in cells if cell]
    counting = len(counted) > 2 and counted in ([str(i + base) for i in range(len(counted))] for base in (0, 1))
    fractions = any(not cell.lstrip("-").isdigit() for _, row in records[1:3] for cell in row if is_number(cell))
    if (body.tally(cells)[1] and not body.is_stamped(cells)) or (counting and fractions):
        odd = next((cell for cell in counted if not is_number(cell)), counted[0])
        raise InputError(
            f"{name}: the first line of the table ('{odd[:40]}' in column {cells.index(odd) + 1}) could be a header or "
            "data. Say which with --header or --no-header, or pass over a title with --skip-rows."
        )


def _refuse_split_numbers(above: _Record, body: _Body, name: str) -> None:
    if not body.has_points and all(above.cells) and 1 < len(above.cells) < body.filled <= 2 * len(above.cells):
        raise InputError(
            f"{name}: line {above.line + 1} has {len(above.cells)} names, but the data have {body.filled} cells. If "
            "decimal commas split the numbers, save the file with semicolons. If it is a title, give --no-header."
        )
