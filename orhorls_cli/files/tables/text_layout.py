"""This module works out the layout of a text table from its first lines: its delimiter, header and first row of data.

Titles, an instrument's settings and a line of units may stand above the data, and settings may also stand beside them.
The steps are:

1. Find the delimiter (`delimiter.py`), and split the lines into records.
2. Take the last records as typical rows of data (`row_profile.py`).
3. Pass over any block of settings, and find the first record with numbers, and no text, in the numeric columns.
4. Choose the header among the records above that one (`header.py`).
5. Move the start of the data up over any samples that have gaps or bad cells.

Where the first line could be either a header or data, an error asks for `--header` or `--no-header`.
"""

from collections.abc import Callable
from dataclasses import dataclass

from ...errors import InputError
from ..columns import matching
from ..source import Selection
from .comments import RowShape, has_comment_mark
from .delimiter import find_delimiter
from .header import choose_header, expected_names, names_in_comments, refuse_doubtful_header, refuse_split_numbers
from .line_formats import LineFormat
from .row_profile import RowProfile, SplitRecord, filled_width, split_records, with_plain_numbers

_MIN_ROWS_BESIDE_SETTINGS = 20
"""An instrument's settings in columns beside the first samples are recognised only among at least this many rows.

An oscilloscope, say, may list its sample rate and range at the left of the data. They fill just the top of their
columns, so enough rows must be seen to show that the rest is empty.
"""
_MIN_SETTING_NAMES = 3
"""A first column that is empty further down is taken for settings if it starts with at least this many names.

Settings are what an instrument lists beside its data, such as "Sample Interval". Only distinct names count.
"""


@dataclass
class TextLayout:
    """The structure of a text table, as its first lines show it."""

    delimiter: str
    """The character between the cells of a line. `SPACES` stands for any run of spaces and tabs."""
    names: list[str]
    """The name of each column, which is empty where the header gives none."""
    used_width: int
    """The number of columns up to the last that has a name or a value."""
    filled_width: int
    """The number of cells that a row of data usually has, not counting empty ones at its end."""
    first_data: int
    """The index of the first line of data, counted from 0 after the lines of `--skip-rows`."""
    preamble: list[list[str]]
    """The cells of each line above the data. Files that were joined repeat these lines, which are then skipped."""
    n_title_lines: int
    """The number of lines above the data that are neither the header, nor comments, nor empty."""
    unnamed_column: int | None
    """The index of the column that was taken to have no name, if the header is one name short. Otherwise None."""
    line_format: LineFormat | None = None
    """The logger's format, such as JSON, from which the lines are translated. None for ordinary delimited text."""
    shape: RowShape | None = None
    """What a row of data looks like, for telling rows from comments. None if the lines are translated."""
    settings_columns: frozenset[int] = frozenset()
    """The indices of the columns that hold an instrument's settings beside its first samples, and no data."""

    def is_comment(self, line: str) -> bool:
        """Return whether `line` is a comment, and not a row of data that merely starts like one."""
        return has_comment_mark(line) if self.shape is None else self.shape.is_comment(line)


def find_layout(
    lines: list[str], selection: Selection, name: str, is_comment: Callable[[str], bool] = has_comment_mark
) -> TextLayout | None:
    """Return the layout of the table whose first `lines` these are, or None if none of them is a row of data.

    A layout that is in doubt raises an `InputError`, which names the file `name` and the command-line option that would
    settle it. The lines for which `is_comment` is True are ignored.
    """
    try:
        delimiter = find_delimiter(lines, selection.delimiter, allow_units=True, is_comment=is_comment)
        records = with_plain_numbers(split_records(lines, delimiter, is_comment))
        return _layout_of_records(lines, records, delimiter, selection, name)
    except InputError:
        # What looked like units, or like words such as "on", may be notes. The second try takes them for text.
        delimiter = find_delimiter(lines, selection.delimiter, allow_units=False, is_comment=is_comment)
        records = split_records(lines, delimiter, is_comment)
        return _layout_of_records(lines, records, delimiter, selection, name)


def find_layout_of_marked_rows(lines: list[str], selection: Selection, name: str) -> TextLayout | None:
    """Return the layout of a table in which every row starts like a comment, as with a first cell such as "#2".

    Returns None unless the first column holds text and the first line, normally the header, has no comment mark.
    """
    layout = find_layout(lines, selection, name, is_comment=lambda line: False)
    if layout is None or layout.shape is None or layout.shape.tags is None or has_comment_mark(lines[0]):
        return None
    return layout


def _find_record_with_names(records: list[SplitRecord], expected: list[str]) -> int:
    """Return the index of the first of the `records` that holds all `expected` names, or 0 if there is none."""
    if expected:
        for index, record in enumerate(records):
            if all(matching(name, record.cells) for name in expected):
                return index
    return 0


def _skip_settings(records: list[SplitRecord], top: int, profile: RowProfile) -> int:
    """Return the index in `records` of the column names below an instrument's settings, or `top` if there are none.

    A record is a line split into cells, and `profile` describes the rows of data. The search starts at `records[top]`.
    A setting such as "Samples,1000,1000" can look like data, because it has a number for each channel. Such a record
    counts as a setting only if a line of column names follows it. Otherwise it is a sample with a note in its first
    cell.
    """
    last_names = top
    for index in range(top, len(records)):
        cells = records[index].cells
        if profile.is_clean_data(cells):
            if not profile.is_setting(cells):
                break
        elif profile.is_heading(cells):
            n_numbers, n_texts = profile.count_numbers_and_texts(cells)
            if n_numbers == 0 and n_texts == len(profile.numeric_columns):
                last_names = index
    has_settings = any(profile.is_clean_data(record.cells) for record in records[top:last_names])
    return last_names if has_settings else top


def _find_settings_columns(data: list[SplitRecord], profile: RowProfile) -> frozenset[int]:
    """Return the columns in which an instrument, such as an oscilloscope, has written settings beside the `data`.

    These are the columns to the left of the numbers that the later rows, which `profile` describes, leave empty,
    provided that the first column is one of them and has several names, such as "Sample Interval", in the earlier rows.
    """
    setting_names = {record.cells[0] for record in data if profile.is_text(record.cells[0])}
    has_enough_evidence = len(setting_names) >= _MIN_SETTING_NAMES and len(data) >= _MIN_ROWS_BESIDE_SETTINGS
    if 0 not in profile.empty_columns or not has_enough_evidence:
        return frozenset()
    return frozenset(column for column in profile.empty_columns if column < profile.numeric_columns[0])


def _find_first_sample(
    records: list[SplitRecord], top: int, first_clean: int, header: SplitRecord | None, profile: RowProfile
) -> int:
    """Return the index of the first of the `records` that is a row of data, which lies from `top` to `first_clean`.

    A record is a line split into cells. `first_clean` is the index of the first with numbers, and no text, in the
    numeric columns of `profile`. Rows with missing values, bad cells or the wrong length can stand above it, so the
    search goes upwards until it meets the `header` or a title.
    """
    first = first_clean
    while first > top:
        above = records[first - 1]
        if header is not None and above.line <= header.line:
            break
        if profile.is_heading(above.cells):
            break
        is_title = header is None and len(above.cells) != profile.width and any(map(profile.is_text, above.cells))
        if is_title:
            break
        first -= 1
    return first


def _is_marked_row(line: str, shape: RowShape) -> bool:
    """Return whether `line` starts with a comment mark but holds a row of data.

    Either its first cell is a text such as "#2", or the row was commented out and must be counted for a warning.
    """
    return has_comment_mark(line) and (not shape.is_comment(line) or shape.is_commented_row(line))


def _header_names(
    header: SplitRecord, lines_above_data: list[str], delimiter: str, profile: RowProfile
) -> tuple[list[str], int | None]:
    """Return the column names in `header`, and the index of the column without a name if the header is one short.

    The names are split afresh from `lines_above_data`, because a name that looks like a number with a unit may have
    lost that unit in `header`.
    """
    written = split_records(lines_above_data[header.line :], delimiter)[0].cells
    n_omitted = len(header.cells) - len(written)
    names = [""] * n_omitted + written
    if len(written) != profile.filled_width - 1:
        return names, None
    lacks_first_name = names[0] != written[0]
    return names, 0 if lacks_first_name else len(written)


def _layout_of_records(
    lines: list[str], records: list[SplitRecord], delimiter: str, selection: Selection, name: str
) -> TextLayout | None:
    """Return the layout of the file `name` from its first `lines` and their `records`, or None if they hold no data.

    `records` are those lines split into cells, without comments and empty lines.
    """
    expected = expected_names(selection)
    # Whatever stands above a line with every name that was asked for is not data, however it looks.
    top = 0 if selection.header is False else _find_record_with_names(records, expected)
    profile = RowProfile(records[top:], selection)
    if not profile.numeric_columns:
        return None
    top = _skip_settings(records, top, profile)
    clean_indices = (index for index in range(top, len(records)) if profile.is_clean_data(records[index].cells))
    first_clean = next(clean_indices, None)
    if first_clean is None:
        return None

    header = choose_header(records[top:first_clean], profile, expected, delimiter)
    first_sample = _find_first_sample(records, top, first_clean, header, profile)
    if header is None and selection.header:
        header = records[first_sample]
        first_sample += 1
    elif header is None and selection.header is None:
        refuse_doubtful_header(records[first_sample:], profile, name)
        if first_sample > 0 and delimiter == ",":
            refuse_split_numbers(records[first_sample - 1], profile, name)

    shape = RowShape(delimiter, range(profile.filled_width, profile.width + 1), profile.numeric_columns, profile.tags)
    first_data = records[first_sample].line if first_sample < len(records) else len(lines)
    if header is None:
        names = names_in_comments(lines[:first_data], delimiter, profile.width, expected)
        unnamed_column = None
        n_title_lines = first_sample
    else:
        # The first rows under the header are not among the records if they start with a comment mark.
        while first_data > header.line + 1 and _is_marked_row(lines[first_data - 1], shape):
            first_data -= 1
        names, unnamed_column = _header_names(header, lines[:first_data], delimiter, profile)
        n_title_lines = first_sample - 1
    if selection.header is False:
        names = []

    used_width = max(filled_width(names), profile.filled_width)
    padded_names = names + ["" for _ in range(profile.width)]
    return TextLayout(
        delimiter=delimiter,
        names=padded_names[: max(profile.width, used_width)],
        used_width=used_width,
        filled_width=profile.filled_width,
        first_data=first_data,
        preamble=[record.cells for record in split_records(lines[:first_data], delimiter)],
        n_title_lines=n_title_lines,
        unnamed_column=unnamed_column,
        shape=shape,
        settings_columns=_find_settings_columns(records[first_sample:], profile),
    )
